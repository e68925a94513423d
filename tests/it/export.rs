//! Exports. `tests/interop/` runs them in NumPy, Octave and onnxruntime.

use serde_json::Value;

use crate::commands::QUICK;
use crate::common::Folder;

#[test]
fn every_format_holds_the_same_names_and_json_the_trained_values() {
    let folder = Folder::new();
    folder.json(&format!("train small --method alpgm-mm {QUICK} --out m"));
    folder.json("export m --out m.json");
    let exported: Value = serde_json::from_slice(&folder.read("m.json")).unwrap();
    let trained = &folder.json("inspect m")["parameters"];
    for (symbol, name) in
        [("gamma", "step"), ("theta", "threshold"), ("kappa", "concavity"), ("beta", "momentum")]
    {
        assert_eq!(exported[name], trained[name]);
        assert!((0..5).all(|k| {
            (exported[symbol][k].as_f64().unwrap() - trained[name][k].as_f64().unwrap()).abs() < 1e-6
        }));
    }
    assert_eq!(exported["B"]["imag"][59].as_array().unwrap().len(), 31);
    for extension in ["npz", "mat", "safetensors"] {
        folder.json(&format!("export m --out m.{extension}"));
        let listed = folder.json(&format!("inspect m.{extension}"));
        let names: Vec<&str> = listed["arrays"]
            .as_array()
            .unwrap()
            .iter()
            .map(|array| array["name"].as_str().unwrap())
            .collect();
        assert!(
            names.iter().all(|name| exported.get(name).is_some())
                && names.len() + 2 == exported.as_object().unwrap().len()
        );
    }
    folder.refuses("export m --out m.pt", &["m.pt", "onnx"]);
}
