//! The fused op against the plain Burn tensor version, on one thread, for ALPGM-MM at the
//! reference setting.
//!
//!     cargo bench --bench fused

use std::time::Instant;

use proxfold::{Config, Model, Result, Runtime, Workbench};

const ROUNDS: usize = 5;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Seconds per sample, and the NMSE.
fn inference(workbench: &Workbench, model: &Model) -> Result<(f64, f64)> {
    let results = workbench.evaluate(model, &model.config())?;
    let seconds = results.to_json()["points"][0]["outcomes"][0]["seconds_per_sample"].as_f64();
    Ok((seconds.unwrap_or(f64::NAN), results.metric("alpgm-mm", "nmse").unwrap_or(f64::NAN)))
}

/// Seconds per step on 16 samples and all 16 layers: drawing the samples, forward, backward and
/// Adam. The difference of two runs leaves out the set-up.
fn training_step(workbench: &Workbench) -> Result<f64> {
    let run = |steps: usize| {
        let config = Config::load("reference")?
            .set("train.schedule", "end-to-end")
            .set("train.rates", [0.03])
            .set("train.validate_every", 1000)
            .set("train.validation", 16)
            .set("train.steps", steps);
        let start = Instant::now();
        workbench.train(&config, "alpgm-mm").map(|_| start.elapsed().as_secs_f64())
    };
    Ok((run(110)? - run(10)?) / 100.0)
}

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global().expect("no pool exists yet");
    let fused = Workbench::new();
    let plain = Workbench::new().with_runtime(Runtime::default().without_fusion());
    let model = fused.train(&Config::load("reference")?, "alpgm-mm")?;

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let ((fast, fast_nmse), (slow, slow_nmse)) = (inference(&fused, &model)?, inference(&plain, &model)?);
        assert!(
            (fast_nmse - slow_nmse).abs() < 0.01,
            "the two versions disagree: {fast_nmse} and {slow_nmse} dB"
        );
        rounds.push([[fast, slow], [training_step(&fused)?, training_step(&plain)?]]);
    }
    println!("{:<22}{:>12}{:>12}{:>8}", format!("median of {ROUNDS}"), "fused", "tensor", "ratio");
    for (task, name) in ["inference, per sample", "training step"].into_iter().enumerate() {
        let [fast, slow] =
            [0, 1].map(|version| 1e6 * median(rounds.iter().map(|round| round[task][version]).collect()));
        let ratio = median(rounds.iter().map(|round| round[task][1] / round[task][0]).collect());
        println!("{name:<22}{fast:>9.0} µs{slow:>9.0} µs{ratio:>7.1}×");
    }
    Ok(())
}
