//! FBS through the FFT against the dense operator, and the time that tracking takes per snapshot.
//!
//!     cargo bench --bench fourier
//!
//! Everything runs on one thread, and each time is the least of several runs.

use std::error::Error;
use std::process::Command;

use proxfold::{Config, Workbench};
use serde_json::Value;

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

const SIZES: [usize; 3] = [64, 256, 1024];
const ITERATIONS: usize = 20;
const REPEATS: usize = 3;

const COMPARISON: &str = r#"
methods = ["fft", "dense"]
scenario = { kind = "subspace", snapshots = 100 }
evaluate = { samples = 1, by_layer = false }
method.fft = { base = "fbs-nesterov", fit = "none", transform = "fft" }
method.dense = { base = "fbs-nesterov", fit = "none", transform = "dense" }
"#;

fn number(value: &Value) -> Outcome<f64> {
    Ok(value.as_f64().ok_or("the results lack a time")?)
}

fn least<const N: usize>(measure: impl Fn() -> Outcome<[f64; N]>) -> Outcome<[f64; N]> {
    (0..REPEATS).try_fold([f64::INFINITY; N], |best, _| {
        let times = measure()?;
        Ok(std::array::from_fn(|at| best[at].min(times[at])))
    })
}

/// Seconds for a whole iteration on one window, through the FFT and through the matrix.
fn iteration(antennas: usize) -> Outcome<[f64; 2]> {
    let config = Config::parse(COMPARISON)?
        .set("scenario.array.antennas", antennas)
        .set("method.fft.layers", ITERATIONS)
        .set("method.dense.layers", ITERATIONS);
    let results = Workbench::new().compare(&config, tempfile::tempdir()?)?.to_json();
    let time = |at: usize| number(&results["points"][0]["outcomes"][at]["seconds_per_sample"]);
    Ok([time(0)?, time(1)?].map(|seconds| seconds / ITERATIONS as f64))
}

/// Seconds to take in a snapshot, and to make a simplified estimate.
fn tracking(antennas: usize) -> Outcome<[f64; 2]> {
    let folder = tempfile::tempdir()?;
    // As in the tests, `PROXFOLD_BIN` names another build.
    let binary = std::env::var_os("PROXFOLD_BIN").unwrap_or(env!("CARGO_BIN_EXE_proxfold").into());
    let output = Command::new(binary)
        .args("track subspace/fig7 --every 100 --rank 16 --threads 1 --json --out x.npz".split(' '))
        .arg(format!("--antennas={antennas}"))
        .arg(format!("--set=scenario.rf_chains={}", antennas / 4))
        .arg("--set=scenario.changes=[]")
        .current_dir(&folder)
        .output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    let run = &serde_json::from_slice::<Value>(&output.stdout)?["runs"][0];
    Ok([number(&run["seconds_per_snapshot"])?, number(&run["seconds_per_estimate"])?])
}

fn main() -> Outcome<()> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
    println!("T = 100, G = 2M, m = M/4; milliseconds");
    println!("    M  FFT iteration  dense iteration  ratio  tracked snapshot  simplified estimate");
    for antennas in SIZES {
        let [fft, dense] = pool.install(|| least(|| iteration(antennas)))?.map(|s| s * 1e3);
        let [snapshot, estimate] = least(|| tracking(antennas))?.map(|s| s * 1e3);
        let ratio = dense / fft;
        println!("{antennas:5}{fft:15.3}{dense:17.3}{ratio:7.1}{snapshot:18.3}{estimate:21.3}");
    }
    Ok(())
}
