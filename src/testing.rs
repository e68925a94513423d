//! Small problems for unit tests.

use serde_json::Value;

use crate::experiment::Study;
use crate::problem::Batch;
use crate::scenario::Split;
use crate::tensor::Runtime;
use crate::{Config, Workbench};

/// The scenario and the untrained solvers of a config given as JSON.
pub(crate) fn study(config: Value, runtime: Runtime) -> Study {
    Study::new(&Workbench::new().with_runtime(runtime), &Config::from_tree("test", config), None).unwrap()
}

/// The first test samples of a study.
pub(crate) fn batch(study: &Study, samples: usize, runtime: &Runtime) -> Batch {
    let indices: Vec<usize> = (0..samples).collect();
    study.scenario.batch(Split::Test, &indices, runtime.device()).unwrap()
}

/// ‖a − b‖ / ‖b‖, or ‖a‖ where b is zero.
pub(crate) fn relative_error(a: &[f32], b: &[f32]) -> f64 {
    assert_eq!(a.len(), b.len());
    let distance: f64 = a.iter().zip(b).map(|(&a, &b)| f64::from(a - b).powi(2)).sum();
    let size: f64 = b.iter().map(|&b| f64::from(b).powi(2)).sum();
    (distance / if size > 0.0 { size } else { 1.0 }).sqrt()
}

/// A path under `../shared/data`. Where it is absent, says that the test is skipped.
pub(crate) fn shared(path: &str) -> Option<std::path::PathBuf> {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data").join(path);
    if !path.exists() {
        // Written past the test harness, which would hide the output of a passing test.
        let note = format!("SKIPPED: {} is absent\n", path.display());
        std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
    }
    path.exists().then_some(path)
}
