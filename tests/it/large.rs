//! Files that `solve` and `eval` read a portion at a time.

use proxfold::{Array, Config, Dataset, Using, Values, Workbench, read_arrays, write_arrays};
use serde_json::json;

use crate::common::{Folder, metric};

fn named<'a>(arrays: &'a [(String, Array)], name: &str) -> &'a Array {
    &arrays.iter().find(|(known, _)| known == name).unwrap().1
}

#[test]
fn a_large_file_gives_what_its_arrays_give_in_memory_and_a_late_nan_costs_no_old_result() {
    let scenario = json!({ "devices": 200, "pilot_length": 64, "antennas": 2, "active": 4, "pilots": "gaussian", "snr_db": [20, 40] });
    let config =
        Config::default().set("scenario", scenario).set("method.alpgm.layers", 4).set("train.steps", 4);
    let (workbench, folder) = (Workbench::new(), Folder::new());
    let mut arrays = workbench.generate(&config, 5401).unwrap();
    let model = workbench.train(&config, "alpgm").unwrap();
    model.save(folder.path("m")).unwrap();
    let data = Dataset::from_arrays(arrays.clone()).unwrap();
    let save = |name: &str, arrays: &[(&str, Array)]| {
        write_arrays(
            folder.path(name),
            &arrays.iter().map(|(name, array)| (*name, array)).collect::<Vec<_>>(),
        )
        .unwrap()
    };
    save("d.npz", &arrays);
    save("d.h5", &arrays);

    let runs = [
        ("d.npz --model m", "x.h5", Using::model(&model)),
        ("d.h5 --method vamp", "x.npz", Using::method("vamp")),
    ];
    for (input, out, using) in runs {
        let summary = folder.json(&format!("solve {input} --out {out}"));
        let (written, whole) =
            (read_arrays(folder.path(out)).unwrap(), workbench.solve_data(&data, &using).unwrap());
        let found = named(&written, "X_hat");
        assert!(found.shape() == [5401, 200, 2] && named(&written, "residual").len() == 5401);
        let distance: f64 =
            (0..found.len()).map(|at| (found.get(at) - whole.estimate.get(at)).norm_sqr()).sum();
        assert!(distance < 1e-6 * 5401.0, "{input}: {distance}");
        assert!((summary["nmse_db"].as_f64().unwrap() - whole.fit.nmse_db().unwrap()).abs() < 1e-3);
    }
    let scored = workbench.evaluate_data(&Using::model(&model), &data, &Config::default()).unwrap();
    let streamed = folder.json("eval m --data d.npz");
    assert_eq!(streamed["points"][0]["samples"], 5401);
    assert!((metric(&streamed, 0, "alpgm", "nmse") - scored.metric("alpgm", "nmse").unwrap()).abs() < 1e-6);

    let (shape, Values::C32(mut y)) = (arrays[1].1.shape().to_vec(), arrays[1].1.clone().into_values())
    else {
        panic!()
    };
    y[5400 * 128].re = f32::NAN;
    arrays[1].1 = Array::new(shape, y).unwrap();
    save("d.npz", &arrays);
    let before = folder.read("x.npz");
    folder
        .refuses("solve d.npz --model m --out x.npz", &["d.npz", "NaN", "counting the samples from number"]);
    assert!(folder.read("x.npz") == before);
}

#[test]
fn later_portions_do_not_take_a_matrix_called_x_for_the_truth() {
    let scenario =
        json!({ "devices": 96, "pilot_length": 64, "antennas": 8, "active": 3, "pilots": "gaussian" });
    let folder = Folder::new();
    let arrays = Workbench::new().generate(&Config::default().set("scenario", scenario), 4101).unwrap();
    write_arrays(folder.path("d.npz"), &[("X", &arrays[0].1), ("Y", &arrays[1].1)]).unwrap();
    let summary = folder.json("solve d.npz --matrix X --method vamp --out x.npz");
    assert!(summary["nmse_db"].is_null());
    let written = read_arrays(folder.path("x.npz")).unwrap();
    let (found, truth) = (named(&written, "X_hat"), &arrays[2].1);
    let last = found.len() - 10 * 96 * 8..found.len();
    assert!(last.map(|at| (found.get(at) - truth.get(at)).norm_sqr()).sum::<f64>() < 0.1);
}
