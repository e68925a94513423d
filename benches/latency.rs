//! One sample at a time through a `Receiver`, against the batched time per sample, on one thread.
//!
//!     cargo bench --bench latency

use std::time::Instant;

use proxfold::{Complex32, Config, Result, Values, Workbench};

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global().expect("no pool exists yet");
    let workbench = Workbench::new();
    let model = workbench.train(&Config::load("reference")?, "alpgm-mm")?;
    let arrays = workbench.generate(&model.config(), 2048)?;
    let Some(Values::C32(measurements)) =
        arrays.iter().find(|(name, _)| *name == "Y").map(|(_, y)| y.values())
    else {
        panic!("the reference scenario is complex");
    };
    let sizes = model.dimensions();
    let mut receiver = workbench.receiver(&model)?;
    let mut estimate = vec![Complex32::ZERO; sizes.devices * sizes.columns];
    let mut times = Vec::with_capacity(5 * 2048);
    let mut batched = Vec::new();
    for _ in 0..5 {
        for sample in measurements.chunks(sizes.pilot_length * sizes.columns) {
            let start = Instant::now();
            receiver.solve(sample, &mut estimate)?;
            times.push(1e6 * start.elapsed().as_secs_f64());
        }
        let results = workbench.evaluate(&model, &model.config())?.to_json();
        batched.extend(
            results["points"][0]["outcomes"][0]["seconds_per_sample"].as_f64().map(|seconds| 1e6 * seconds),
        );
    }
    times.sort_by(f64::total_cmp);
    batched.sort_by(f64::total_cmp);
    let (median, tail, batched) = (times[times.len() / 2], times[times.len() * 99 / 100], batched[2]);
    println!("one sample: median {median:.1} µs, 99th percentile {tail:.1} µs");
    println!("batched: {batched:.1} µs per sample; one sample takes {:.2}× that", median / batched);
    Ok(())
}
