//! `vamp` and `lvamp` through the binary.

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
fn solve_defaults_to_vamp() {
    let folder = Folder::new();
    folder.write("small.toml", SMALL);
    folder.json("generate small.toml --samples 4 --out data.npz");
    folder.json("solve data.npz --out default.safetensors");
    folder.json("solve data.npz --method vamp --out named.safetensors");
    assert_eq!(folder.read("default.safetensors"), folder.read("named.safetensors"));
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
