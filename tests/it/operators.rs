//! Methods on operators whose matrix is never formed.

use proxfold::{Array, Config, Dataset, FunctionOperator, Model, Using, Workbench};
use serde_json::json;

use crate::common::{Folder, metric};

/// Too large to be filled in for `auto`.
const DCT: &str = "scenario = { pilots = 'partial-dct', field = 'real', devices = 4096, pilot_length = 1280, \
                   antennas = 1, activity = 0.02, matrix_free = true }";

#[test]
fn a_file_describes_its_operator_and_every_family_solves_it() {
    let folder = Folder::new();
    folder.write("dct.toml", DCT);
    folder.json("generate dct.toml --samples 2 --out data.mat");
    assert!(folder.read("data.mat").len() < 100_000);
    let nmse = |options: &str| {
        folder.json(&format!("solve data.mat --out x.npz {options}"))["nmse_db"].as_f64().unwrap()
    };
    let oracle = nmse("--method oracle-mmse");
    for (options, gap) in [
        ("", 1.5),
        ("--method vamp", 1.5),
        ("--method amp-mmv", 3.0),
        ("--method irw-admm", 6.0),
        ("--method admm", 15.0),
        ("--method f-adm", 15.0),
        ("--method fista-gs --refit", 15.0),
    ] {
        let found = nmse(options);
        assert!(oracle < -45.0 && found < oracle + gap, "{options}: {found} against {oracle}");
    }
}

#[test]
fn a_network_trains_on_each_kind_of_operator_and_its_file_rebuilds_it() {
    for (pilots, method, length) in [
        ("partial-dct", "alpgm-mm", 96),
        ("fourier", "lvamp", 96),
        ("sparse", "lpgm-at", 96),
        ("convolution", "admm", 256),
    ] {
        let mut scenario = json!({
            "pilots": pilots, "devices": 256, "pilot_length": length, "antennas": 2, "active": 5, "matrix_free": true,
        });
        if pilots == "convolution" {
            scenario["kernel"] = json!([0.4, 1.0, -0.3]);
        }
        let keys = json!({
            "layers": 6, "search": { "samples": 4, "confirm": 0, "refinements": 1 },
            "train": { "steps": 4, "batch": 4, "validation": 8, "growth": 3, "polish": 0 },
        });
        let mut config = Config::default().set("scenario", scenario).set(&format!("method.{method}"), keys);
        if method.contains("lpgm") {
            config = config.set(&format!("method.{method}.ridge"), 0.01);
        }
        let workbench = Workbench::new();
        let bytes = workbench.train(&config, method).unwrap().to_bytes().unwrap();
        let model = Model::from_bytes(&bytes).unwrap();
        // Neither is told the noise.
        let arrays =
            workbench.generate(&config, 4).unwrap().into_iter().filter(|(name, _)| *name != "noise_var");
        let test = Dataset::from_arrays(arrays).unwrap();
        let [whole, bare] = [test.clone(), model.dataset(test.measurements().clone()).unwrap()]
            .map(|data| workbench.solve_data(&data, &Using::model(&model)).unwrap());
        assert!(
            whole.fit.nmse_db().unwrap() < -8.0 && bytes.len() < 4 * 256 * length,
            "{pilots}: {:?}",
            whole.fit.nmse_db()
        );
        assert!(whole.estimate == bare.estimate, "{pilots}");
    }
}

/// The dense matrix of some arrays, hidden behind two functions.
fn hidden(s: &Array, gain: f64) -> FunctionOperator {
    let (length, size) = (s.shape()[0], s.shape()[1]);
    let product = |adjoint: bool| {
        let s = s.clone();
        move |x: Array| {
            let (rows, inner, count) = (if adjoint { size } else { length }, x.shape()[0], x.shape()[1]);
            let entry =
                |i: usize, k: usize| if adjoint { s.get(k * size + i).conj() } else { s.get(i * size + k) };
            let sum = |at: usize| {
                (0..inner).map(|k| entry(at / count, k) * x.get(k * count + at % count) * gain).sum()
            };
            Array::new([rows, count], (0..rows * count).map(sum).collect::<Vec<proxfold::Complex64>>()).ok()
        }
    };
    FunctionOperator::new([length, size], true, product(false), product(true))
}

#[test]
fn an_operator_of_ones_own_gives_what_its_matrix_gives() {
    let workbench = Workbench::new();
    for length in [31, 80] {
        let config =
            Config::load("small").unwrap().set("scenario.pilot_length", length).set("scenario.active", 5);
        let dense = Dataset::from_arrays(workbench.generate(&config, 4).unwrap()).unwrap();
        let own = Dataset::new(hidden(dense.matrix().unwrap(), 1.0), dense.measurements().clone()).unwrap();
        let own = own.with_truth(dense.truth().unwrap().clone()).unwrap();
        // `somp` needs the matrix, which is filled in for it.
        for (method, gap) in [("oracle-mmse", 0.01), ("somp", 0.01), ("vamp", 0.5), ("admm", 2.0)] {
            let nmse =
                |data| workbench.solve_data(data, &Using::method(method)).unwrap().fit.nmse_db().unwrap();
            assert!(
                (nmse(&own) - nmse(&dense)).abs() < gap,
                "{method}, L = {length}: {}, {}",
                nmse(&own),
                nmse(&dense)
            );
        }
    }
}

#[test]
fn a_model_knows_an_operator_that_it_cannot_store() {
    let (workbench, config) = (Workbench::new(), Config::load("small").unwrap());
    let dense = Dataset::from_arrays(workbench.generate(&config, 10).unwrap()).unwrap();
    let data =
        |gain| Dataset::new(hidden(dense.matrix().unwrap(), gain), dense.measurements().clone()).unwrap();
    let labelled = data(1.0).with_truth(dense.truth().unwrap().clone()).unwrap();
    let model = workbench.untrained(&Config::default().with_data(labelled), "step-lpgm").unwrap();
    let model = Model::from_bytes(&model.to_bytes().unwrap()).unwrap();
    let solve = |data: Dataset| workbench.solve_data(&data, &Using::model(&model));
    solve(data(1.0)).unwrap();
    assert!(solve(data(-1.0)).unwrap_err().to_string().contains("not the one"));
    assert!(
        solve(model.dataset(dense.measurements().clone()).unwrap())
            .unwrap_err()
            .to_string()
            .contains("pass it")
    );
}

#[test]
fn a_scenario_too_large_for_its_matrix_runs_without_one() {
    let folder = Folder::new();
    let sizes =
        "--set scenario.devices=1048576 --set scenario.pilot_length=262144 --set scenario.activity=0.01";
    folder.write("dct.toml", DCT.replace(", matrix_free = true", ""));
    let keys = "--set methods=[vamp,oracle-mmse] --set method.vamp.layers=12 --set method.vamp.fit=none";
    let results =
        folder.json(&format!("compare dct.toml {sizes} {keys} --set evaluate={{samples=1,by_layer=false}}"));
    assert!(metric(&results, 0, "vamp", "nmse") < metric(&results, 0, "oracle-mmse", "nmse") + 1.0);
}
