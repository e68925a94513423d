//! From `generate` to `train` to `solve`, with no file.
//!
//!     cargo run --release --example in_memory

use proxfold::{Config, Dataset, Result, Split, Using, Workbench};

fn main() -> Result<()> {
    let (workbench, scenario) = (Workbench::new(), Config::load("small")?);
    // Your own arrays would enter through `Dataset::new(s, y)?.with_truth(x)?`.
    let train = Dataset::from_arrays(workbench.generate_split(&scenario, Split::Train, Some(2048))?)?;
    let test = Dataset::from_arrays(workbench.generate(&scenario, 256)?)?;

    let config = Config::default().with_data(train).set("method.alpgm-mm.layers", 10);
    let model = workbench.train(&config, "alpgm-mm")?;

    for using in [Using::model(&model), Using::default(), Using::method("fista-gs").set("refit", true)] {
        let solved = workbench.solve_data(&test, &using)?;
        let nmse = solved.fit.nmse_db().unwrap_or(0.0);
        println!("{:>9}: X_hat {:?}, {nmse:.1} dB", solved.method, solved.estimate.shape());
        assert!(nmse < -15.0);
    }
    println!("{}", workbench.evaluate_data(&Using::model(&model), &test, &Config::default())?);
    Ok(())
}
