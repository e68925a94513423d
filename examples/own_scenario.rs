//! A scenario and a metric of one's own in `compare`: sparse signals behind a coarse converter.
//!
//!     cargo run --release --example own_scenario

use proxfold::{
    Array, Config, Draw, Metric, Result, Sample, Scenario, ScenarioSetup, Scored, Sensing, Unit, Workbench,
};

const LENGTH: usize = 40;
const SIZE: usize = 80;

struct Quantised {
    matrix: Array,
    active: usize,
    /// The distance between two levels of the converter.
    spacing: f64,
}

impl Quantised {
    /// `active` and `bits` become keys of `[scenario]`, which a sweep can vary.
    fn new(setup: &mut ScenarioSetup) -> Result<Self> {
        let (active, bits) = (setup.option("active", 5)?, setup.option("bits", 6)?);
        let mut draw = setup.draw();
        let entries: Vec<f64> = (0..LENGTH * SIZE).map(|_| draw.normal()).collect();
        let spacing = 8.0 * (active as f64).sqrt() / 2f64.powi(bits);
        Ok(Self { matrix: Array::new([LENGTH, SIZE], entries)?, active, spacing })
    }
}

impl Scenario for Quantised {
    fn sensing(&self) -> Option<Sensing> {
        Some(self.matrix.clone().into())
    }

    fn sample(&self, draw: &mut Draw) -> Result<Sample> {
        let mut x = vec![0.0; SIZE];
        for row in draw.subset(SIZE, self.active) {
            x[row] = if draw.uniform() < 0.5 { -1.0 } else { 1.0 } * (0.5 + draw.uniform());
        }
        let convert = |row: usize| {
            let voltage: f64 = (0..SIZE).map(|n| self.matrix.get(row * SIZE + n).re * x[n]).sum();
            (voltage / self.spacing).round() * self.spacing
        };
        let y: Vec<f64> = (0..LENGTH).map(convert).collect();
        Ok(Sample::measured(Array::list(x), Array::list(y), Some(self.spacing.powi(2) / 12.0)))
    }
}

/// The share of samples in which every row is decided rightly.
struct ExactSupport;

impl Metric for ExactSupport {
    fn key(&self) -> &str {
        "exact_support"
    }

    fn unit(&self) -> Unit {
        Unit::Share
    }

    fn score(&self, sample: &Scored) -> (f64, f64) {
        (f64::from(sample.detected() == sample.active()), 1.0)
    }
}

fn main() -> Result<()> {
    let workbench = Workbench::new().with_scenario("quantised", Quantised::new).with_metric(ExactSupport);
    let config = Config::parse(
        "methods = ['alpgm-mm', 'vamp', 'oracle-mmse']
         scenario = { kind = 'quantised', bits = 5 }
         evaluate.samples = 512
         method.alpgm-mm.layers = 10",
    )?;
    let folder = tempfile::tempdir().expect("a temporary folder");
    let results = workbench.compare(&config, &folder)?;
    results.write(&folder)?;
    println!("{results}");
    assert!(results.metric("alpgm-mm", "nmse").is_some_and(|nmse| nmse < -20.0));
    assert!(results.metric("vamp", "exact_support").is_some_and(|share| share > 0.8));
    Ok(())
}
