//! The networks away from the reference setting.

use proxfold::{Complex32, Config, ErrorKind, Model, Values, Workbench};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::commands::QUICK;
use crate::common::{Folder, metric, project};

#[test]
fn brief_training_on_random_problems_neither_diverges_nor_falls_silent() {
    let kinds =
        ["zadoff-chu", "gaussian", "binary", "steering", "fourier", "convolution", "partial-dct", "sparse"];
    let methods = ["alpgm", "alpgm-mm", "lpgm-at", "alista-gs", "step-lpgm"];
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(11);
    for case in 0..40 {
        let (kind, method) = (kinds[case % kinds.len()], methods[case % methods.len()]);
        let length = random.random_range(12..40usize);
        let real = !["zadoff-chu", "steering", "fourier"].contains(&kind) && random.random();
        let scenario = json!({
            "pilots": kind,
            "field": if real { "real" } else { "complex" },
            "pilot_length": length,
            "devices": length * random.random_range(1..6usize),
            "antennas": random.random_range(1..6),
            "active": random.random_range(1..=length / 8),
            "snr_db": random.random_range(15..60),
            "power_spread_db": random.random_range(0..30),
        });
        let config =
            Config::parse("train = { steps = 8, validation = 64, growth = 2 }\nevaluate.samples = 512")
                .unwrap()
                .set("seed", case)
                .set("scenario", &scenario)
                .set(
                    &format!("method.{method}"),
                    json!({ "layers": 6, "search": { "samples": 32, "confirm": 256 } }),
                );
        let workbench = Workbench::new();
        let model = workbench.train(&config, method).unwrap_or_else(|error| panic!("{scenario}: {error}"));
        let results = workbench.evaluate(&model, &config).unwrap();
        let diverged = &results.to_json()["points"][0]["outcomes"][0]["diverged"];
        let nmse = results.metric(method, "nmse").unwrap();
        assert!(nmse < -0.3 && *diverged == 0, "{method} on {scenario}: {nmse} dB, {diverged} diverged");
    }
}

#[test]
fn a_network_learns_to_deconvolve_with_a_ridge_that_it_chooses() {
    let folder = Folder::new();
    let trained =
        folder.json("train hard/deconvolution --method alpgm-mm --layers 10 --set train.steps=20 --out m");
    let (verdict, chosen) = (&trained["verdict"], &trained["chosen"][0]);
    assert!(chosen["key"] == "ridge" && chosen["value"].as_f64().unwrap() > 0.0);
    let [model, oracle] = ["model_db", "oracle_db"].map(|key| verdict[key].as_f64().unwrap());
    assert!(oracle < model && model < -20.0, "{verdict}");
    // The model is read with the ridge that was chosen.
    assert!(metric(&folder.json("eval m"), 0, "alpgm-mm", "nmse") < -18.0);
}

#[test]
fn lpgm_at_comes_near_the_oracle_on_short_pilots() {
    let folder = Folder::new();
    for (config, gap) in [("small", 4.0), ("hard/short-pilots", 1.0)] {
        let results = folder.json(&format!("compare {config} --set methods=[lpgm-at,oracle-mmse]"));
        let [found, oracle] = ["lpgm-at", "oracle-mmse"].map(|name| metric(&results, 0, name, "nmse"));
        assert!(found < oracle + gap, "{config}: {found} against {oracle}");
    }
}

#[test]
fn a_first_threshold_that_silences_every_row_is_lowered() {
    let folder = Folder::new();
    let trained =
        folder.json(&format!("train small --method alpgm {QUICK} --set method.alpgm.threshold=500 --out m"));
    assert!(trained["validation_db"].as_f64().unwrap() < -10.0, "{trained}");
}

#[test]
fn a_model_no_better_than_zero_is_an_error_and_is_not_saved() {
    let folder = Folder::new();
    let output = folder.run(&format!("train small --method alpgm {QUICK} --set scenario.snr_db=-40 --out m"));
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        message.contains("no better than an estimate of zeros") && message.contains("noise"),
        "{message}"
    );
    assert!(output.status.code() == Some(1) && !folder.path("m").exists());
}

#[test]
fn solve_eval_and_a_receiver_agree_on_which_samples_diverged() {
    let folder = Folder::new();
    // Long enough for the crowded samples to blow up, and not the others.
    let keys = "fit=none guard=false ridge=0 step=1 threshold=0.2 layers=30".split(' ');
    let keys: String = keys.map(|key| format!(" --set method.alpgm.{key}")).collect();
    folder.json(&format!("train small --method alpgm --set scenario.active=1 {keys} --out m"));
    folder.write("crowded.toml", "scenario = { devices = 60, pilot_length = 31, antennas = 4, pilots = 'qpsk', activity = [0.05, 0.4] }");
    folder.json("generate crowded.toml --samples 100 --out data.npz");
    let counted =
        folder.json("eval m --data data.npz")["points"][0]["outcomes"][0]["diverged"].as_u64().unwrap();
    assert!((1..100).contains(&counted), "{counted}");
    let message = String::from_utf8(folder.run("solve data.npz --model m --out x.npz").stderr).unwrap();
    assert!(message.contains(&format!("diverged on {counted} of 100")), "{message}");

    let workbench = Workbench::new();
    let arrays = workbench.generate(&Config::load(folder.path("crowded.toml")).unwrap(), 100).unwrap();
    let Values::C32(y) = arrays[1].1.values() else { panic!("Y is complex") };
    let mut receiver = workbench.receiver(&Model::load(folder.path("m")).unwrap()).unwrap();
    let mut x = [Complex32::ZERO; 240];
    let errors = y.chunks(124).filter_map(|y| receiver.solve(y, &mut x).err());
    assert_eq!(errors.filter(|error| error.kind() == ErrorKind::Diverged).count() as u64, counted);
}

/// The files named *-v2 pin the second version of the model format, and must never be made again.
#[test]
fn models_and_checkpoints_with_a_guard_and_a_ridge_still_open() {
    let folder = Folder::new();
    for name in ["v2.toml", "model-v2.safetensors", "checkpoint-v2.checkpoint", "model-v2.json"] {
        folder.write(name, std::fs::read(project("tests/fixtures").join(name)).unwrap());
    }
    let stored: Value = serde_json::from_slice(&folder.read("model-v2.json")).unwrap();
    let found =
        metric(&folder.json("eval model-v2.safetensors --set evaluate.samples=8"), 0, "alpgm-mm", "nmse");
    assert!((found - stored["nmse_db"].as_f64().unwrap()).abs() < 0.01, "{found}");
    let resumed =
        folder.run("train v2.toml --method alpgm-mm --out m --checkpoint checkpoint-v2.checkpoint --resume");
    assert!(resumed.status.success() && String::from_utf8_lossy(&resumed.stderr).contains("resuming"));
}
