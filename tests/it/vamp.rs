//! `vamp`, `lvamp`, `auto` and `sbl` through the binary.

use crate::common::{Folder, metric, project, shared};

const SMALL: &str = r#"
methods = ["lvamp", "vamp", "oracle-mmse"]
scenario = { kind = "access", devices = 60, pilot_length = 30, antennas = 2, pilots = "gaussian" }
evaluate = { samples = 128 }
method.vamp = { layers = 4 }
method.lvamp = { layers = 4, train = { steps = 30, validation = 64, validate_every = 15 } }
"#;

/// The NMSE of a stored model above the oracle's, in dB.
fn gap(folder: &Folder, pilots: &str, settings: &str) -> f64 {
    let model = std::fs::read(project(&format!("models/lvamp{pilots}.safetensors"))).unwrap();
    folder.write("model.safetensors", model);
    let results = folder.json(&format!("eval model.safetensors --set evaluate.samples=32 {settings}"));
    metric(&results, 0, "lvamp", "nmse") - metric(&results, 0, "oracle-mmse", "nmse")
}

#[test]
fn training_improves_on_the_fixed_parameters() {
    let folder = Folder::new();
    folder.write("small.toml", SMALL);
    let results = folder.json("compare small.toml --out out");
    let [lvamp, vamp] = ["lvamp", "vamp"].map(|name| metric(&results, 0, name, "nmse"));
    assert!(lvamp < vamp - 0.3, "{lvamp} against {vamp}");
}

#[test]
fn solve_defaults_to_auto_which_is_vamp_where_that_is_plainly_right() {
    let folder = Folder::new();
    folder.json("generate reference --samples 4 --out data.npz");
    for keys in ["", "--iterations 20 --set damping=0.1 --set method.vamp.decorrelate=false"] {
        let [auto, vamp] = ["", "--method vamp"]
            .map(|method| folder.json(&format!("solve data.npz {method} {keys} --out x.npz")));
        assert_eq!(auto["method"], "auto");
        assert!(
            ["nmse_db", "iterations", "noise_var"].iter().all(|key| auto[key] == vamp[key]),
            "{auto} {vamp}"
        );
    }
}

#[test]
fn solve_draws_its_fit() {
    let folder = Folder::new();
    folder.json("generate hard/directions --samples 3 --out data.npz");
    folder.refuses("solve data.npz --out x.npz --plot fit.pdf", &["fit.pdf", ".png"]);
    assert!(!folder.path("x.npz").exists());
    folder.json("solve data.npz --out x.npz --plot fit.svg");
    let drawing = String::from_utf8(folder.read("fit.svg")).unwrap();
    assert!(["Recovered rows", "Truth", "Residual", "NMSE"].iter().all(|words| drawing.contains(words)));
}

#[test]
fn unrolled_sbl_learns() {
    let folder = Folder::new();
    let train = "train hard/directions --method sbl --layers 5 --set train.steps=15 --set train.validation=32 --out m";
    let [trained, untrained] = ["", "--set method.sbl.fit=none --set train.validation=256"]
        .map(|keys| folder.json(&format!("{train} {keys}"))["validation_db"].as_f64().unwrap());
    assert!(trained < untrained - 3.0, "{trained} against {untrained}");
}

#[test]
fn the_stored_models_hold_at_the_corners_of_their_range() {
    let folder = Folder::new();
    for pilots in ["", "-gaussian"] {
        for (snr, activity) in [(10, 0.05), (10, 0.25), (40, 0.05), (40, 0.25)] {
            let settings = format!("--set scenario.snr_db={snr} --set scenario.activity={activity}");
            let gap = gap(&folder, pilots, &settings);
            assert!(gap < 0.5, "{pilots} {settings}: {gap}");
        }
    }
}

/// Reads `../shared`.
#[test]
fn the_stored_models_hold_on_measured_channels() {
    let Some(channels) = shared("wifi/wifi_channels.npy") else {
        return;
    };
    let folder = Folder::new();
    folder.write("channels.npy", std::fs::read(channels).unwrap());
    for pilots in ["", "-gaussian"] {
        let settings = "--set scenario.channel_file=channels.npy --set scenario.snr_db=40";
        let gap = gap(&folder, pilots, settings);
        assert!(gap < 1.0, "{pilots}: {gap}");
    }
}
