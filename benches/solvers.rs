//! Time per sample of the ADMM solvers and their baselines, with their default constants, on one thread.
//!
//!     cargo bench --bench solvers

use proxfold::{Config, Result, Workbench};

fn main() -> Result<()> {
    rayon::ThreadPoolBuilder::new().num_threads(1).build_global().expect("no pool exists yet");
    let access = ["admm", "irw-admm", "map-admm", "map-admm-mmse", "f-adm", "sparrow", "somp", "t-sbl"];
    let noma = ["admm-mud", "admm-mud-slotwise", "admm-mud-dynamic", "sisd", "m-focuss"];
    let folder = tempfile::tempdir().expect("a temporary folder");
    for (name, methods) in [("correlated/paper", &access[..]), ("noma/uncoded", &noma[..])] {
        let mut config = Config::load(name)?
            .set("methods", methods)
            .set("evaluate.samples", 48)
            .set("evaluate.by_layer", false);
        for method in methods {
            config = config.set(&format!("method.{method}.fit"), "none");
        }
        println!("{}\n", Workbench::new().compare(&config, &folder)?);
    }
    Ok(())
}
