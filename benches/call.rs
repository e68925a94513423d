//! The Rust calls that `benches/bindings.py` sets the Python package against, on one thread.
//!
//!     cargo bench --bench call
//!
//! With `-- --serve MODEL` it prints its process id, and then runs each case that a line of its input names.

use std::hint::black_box;
use std::time::Instant;

use proxfold::{Complex32, Model, Result, Using, Values, Workbench};

const SAMPLES: usize = 2048;

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global().expect("no pool exists yet");
    let served = std::env::args().skip_while(|argument| argument != "--serve").nth(1);
    let model = Model::load(served.as_deref().unwrap_or("models/alpgm-mm.safetensors"))?;
    let workbench = Workbench::new();
    let measurements = workbench.generate(&model.config(), SAMPLES)?.swap_remove(1).1;
    let (data, sizes) = (model.dataset(measurements.clone())?, model.dimensions());
    let Values::C32(values) = measurements.values() else { panic!("the reference scenario is complex") };
    let mut receiver = workbench.receiver(&model)?;
    let mut estimate = vec![Complex32::ZERO; sizes.devices * sizes.columns];
    let mut run = |case: &str| match case {
        "batch" => workbench.solve_data(&data, &Using::model(&model)).map(|solved| drop(black_box(solved))),
        _ => (values.chunks(values.len() / SAMPLES))
            .try_for_each(|sample| receiver.solve(sample, black_box(&mut estimate)).map(drop)),
    };
    if served.is_some() {
        println!("{}", std::process::id());
        return std::io::stdin().lines().map_while(|line| line.ok()).try_for_each(|case| {
            run(&case)?;
            println!("done");
            Ok(())
        });
    }
    for case in ["batch", "single"] {
        run(case)?;
        let start = Instant::now();
        run(case)?;
        println!("{case}: {:.1} µs per sample", 1e6 * start.elapsed().as_secs_f64() / SAMPLES as f64);
    }
    Ok(())
}
