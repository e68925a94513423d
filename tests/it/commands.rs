//! Generating, training, evaluating, solving and comparing, as a user does them.

use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;

use crate::common::{Folder, metric, project, shared};

/// A quick recipe on the built-in small scenario.
pub const QUICK: &str = "--layers 5 --set train.steps=10 --set train.validation=32";

#[test]
fn the_reference_networks_reach_their_accuracy() {
    let results =
        Folder::new().json("compare reference --set methods=[alpgm,alpgm-mm,lpgm-at,alista-gs,oracle-mmse]");
    let oracle = metric(&results, 0, "oracle-mmse", "nmse");
    // Least squares on K of these pilots has an error of about σ² (1 + K/2L) per entry.
    assert!((oracle - 10.0 * (0.2e-4f64 * 1.115).log10()).abs() < 0.1, "{oracle}");
    for method in ["alpgm", "alpgm-mm", "lpgm-at"] {
        assert!(metric(&results, 0, method, "nmse") < oracle + 0.3, "{method}");
        assert!(
            metric(&results, 0, method, "missed") < 1e-3 && metric(&results, 0, method, "false_alarm") < 1e-3
        );
    }
    assert!(metric(&results, 0, "alista-gs", "nmse") <= -40.5);
}

#[test]
fn the_untuned_solvers_match_an_independent_implementation() {
    let results = Folder::new().json("sweep unfolding/untuned --set evaluate.samples=256");
    for (point, method, expected) in
        [(0, "ista-gs", -23.3), (0, "fista-gs", -23.3), (1, "fista-gs", -22.1), (2, "fista-gs", -22.1)]
    {
        let found = metric(&results, point, method, "nmse");
        assert!((found - expected).abs() < 0.3, "{method} at point {point}: {found}");
    }
}

#[test]
fn a_network_trained_on_measured_channels_holds_on_other_packets() {
    let Some(channels) = shared("wifi/wifi_channels.npy") else {
        return;
    };
    let folder = Folder::new();
    folder.write("channels.npy", std::fs::read(channels).unwrap());
    let results = folder.json("compare measured-channels");
    assert!(metric(&results, 0, "alpgm-mm", "nmse") < metric(&results, 0, "oracle-mmse", "nmse") + 1.0);
}

#[test]
fn the_thread_count_changes_no_byte() {
    let folder = Folder::new();
    for threads in [1, 3] {
        folder.json(&format!("generate small --samples 300 --out {threads}.npz --threads {threads}"));
        folder
            .json(&format!("train small --method alpgm-mm {QUICK} --out fused{threads} --threads {threads}"));
        folder
            .json(&format!("train small --method lpgm-cp {QUICK} --out plain{threads} --threads {threads}"));
    }
    for (a, b) in [("1.npz", "3.npz"), ("fused1", "fused3"), ("plain1", "plain3")] {
        assert!(folder.read(a) == folder.read(b), "{a}");
    }
}

#[test]
fn a_model_scores_alike_on_every_cpu_path_and_from_a_file() {
    let folder = Folder::new();
    folder.json(&format!("train small --method alpgm-mm {QUICK} --out m --backend ndarray"));
    folder.json("generate small --samples 200 --out test.mat");
    let nmse = |options: &str| {
        metric(&folder.json(&format!("eval m --set evaluate.samples=200 {options}")), 0, "alpgm-mm", "nmse")
    };
    let expected = nmse("");
    assert!(expected < -15.0);
    for options in ["--backend ndarray", "--no-fusion", "--backend ndarray --no-fusion", "--data test.mat"] {
        assert!((nmse(options) - expected).abs() < 0.01, "{options}");
    }
}

#[test]
fn training_killed_again_and_again_ends_as_an_unbroken_run() {
    let folder = Folder::new();
    let train = "train small --method alpgm-mm --layers 8 --set train.steps=20 --quiet --resume --out";
    folder.json(&format!("{train} unbroken"));
    let mut kills = 0;
    while !folder.path("broken").exists() {
        let mut child = folder.command(&format!("{train} broken")).stdout(Stdio::null()).spawn().unwrap();
        // Each run is killed some way into the stage after the first that it finishes.
        let checkpoint = || std::fs::read(folder.path("checkpoints/broken.checkpoint")).ok();
        let before = checkpoint();
        while checkpoint() == before && child.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_millis(1));
        }
        std::thread::sleep(Duration::from_millis(kills % 7));
        child.kill().unwrap();
        assert_ne!(child.wait().unwrap().code().filter(|&code| code != 0), Some(2));
        kills += 1;
        if kills == 1 {
            folder.refuses(
                &format!("{train} broken --set scenario.snr_db=20"),
                &["broken.checkpoint", "scenario.snr_db was 30.0 and is now 20.0"],
            );
        }
        assert!(kills < 200);
    }
    assert!(kills > 1 && folder.read("broken") == folder.read("unbroken"));
}

#[test]
fn a_ruinous_rate_is_rolled_back() {
    let folder = Folder::new();
    let trained =
        folder.json(&format!("train small --method step-lpgm {QUICK} --set train.rates=[30] --set method.step-lpgm.guard=false --out m"));
    assert!(trained["rollbacks"].as_u64().unwrap() > 0);
    assert!(metric(&folder.json("eval m"), 0, "step-lpgm", "nmse") < -1.0);
}

#[test]
fn a_saved_model_is_reused_only_under_its_own_settings() {
    let folder = Folder::new();
    let notes = |more: &str| {
        let output = folder
            .run(&format!("compare small --set methods=[alpgm] --set method.alpgm.layers=2 --out r {more}"));
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(notes("").contains("trained in"));
    let first = folder.read("r/models/alpgm.safetensors");
    assert!(notes("--set evaluate.samples=100").contains("reusing"));
    let changed = notes("--set train.batch=8");
    assert!(changed.contains("train.batch was 16 and is now 8") && changed.contains("trained in"));
    assert!(notes("").contains("reusing") && folder.read("r/models/alpgm.safetensors") == first);
    for file in
        ["results.csv", "results.json", "nmse-by-layer.svg", "nmse-by-layer.png", "table.tex", "report.html"]
    {
        assert!(folder.path(&format!("r/{file}")).exists(), "{file}");
    }
}

#[test]
fn the_search_saves_its_grid_and_chooses_among_the_best() {
    let folder = Folder::new();
    folder.json("train small --method lpgm-at --out at.safetensors");
    let grid = &folder.json("inspect at.safetensors")["record"]["grid"];
    let points = grid["points"].as_array().unwrap();
    let (chosen, score) =
        (&points[grid["chosen"].as_u64().unwrap() as usize], |p: &Value| p["score_db"].as_f64());
    let rivals = points.iter().filter(|point| point["samples"] == chosen["samples"]).filter_map(score);
    let (best, chosen) = (rivals.fold(f64::MAX, f64::min), score(chosen).unwrap());
    assert!(chosen < -30.0 && chosen <= best + 0.05);
    assert_eq!(String::from_utf8(folder.read("at-grid.csv")).unwrap().lines().count(), points.len() + 1);
    assert!(folder.read("at-grid.png").starts_with(b"\x89PNG"));
}

#[test]
fn bad_input_is_refused_and_overwrites_nothing() {
    let folder = Folder::new();
    folder.json("generate small --samples 20 --out data.npz");
    folder.json("generate small --samples 20 --set scenario.devices=61 --out other.npz");
    folder.json("generate small --samples 20 --seed 2 --out reseeded.npz");
    folder.json(&format!("train small --method alpgm {QUICK} --out model"));
    folder.write("cut.npz", &folder.read("data.npz")[..5000]);
    folder.write("cut-model", &folder.read("model")[..9000]);
    folder.write("s.csv", "1,0,1\n0,1,1\n");
    folder.write("nan.csv", "1\nnan\n");
    folder.write("typo.toml", "methods = ['alpgm']\n[scenario]\nsnr_bd = 3\n");
    folder.write("out.npz", "precious");
    let data = folder.read("data.npz");
    let cases: [(&str, &[&str]); 17] = [
        ("train typo.toml --method alpgm", &["typo.toml", "snr_bd", "snr_db"]),
        ("train small --method alpgm --set train.stesp=1", &["stesp", "steps"]),
        ("train small --method alpgm --set method.alpgm.treshold=1", &["treshold", "threshold"]),
        ("train small --method alpgm --set method.alpgm.concavity=1", &["concavity", "between 0 and 1"]),
        ("train small --method alpgmm", &["alpgmm", "did you mean"]),
        ("train small --method oracle-ls", &["oracle"]),
        ("train small --method alpgm --layers 0", &["layers"]),
        ("train small --method alpgm --set scenario.activity=10", &["activity"]),
        ("train small --method alpgm --set scenario.devices=1000000000000", &["memory"]),
        ("train --data cut.npz --method alpgm", &["cut.npz"]),
        ("generate small --samples 100000000000", &["memory"]),
        ("solve other.npz --model model", &["other.npz", "61"]),
        ("solve reseeded.npz --model model", &["reseeded.npz", "matrix"]),
        ("solve data.npz --model cut-model", &["cut-model"]),
        ("solve data.npz --method alpgm", &["train"]),
        ("solve nan.csv --matrix s.csv --method fista-gs", &["nan.csv", "NaN"]),
        ("solve data.npz --model model --set layers=9", &["5 layers"]),
    ];
    for (line, words) in cases {
        folder.refuses(&format!("{line} --out out.npz"), words);
    }
    folder.refuses("solve data.npz --method fista-gs --out data.npz", &["also an input"]);
    assert!(folder.read("out.npz") == b"precious" && folder.read("data.npz") == data);
    #[cfg(not(feature = "wgpu"))]
    folder.refuses("eval model --backend wgpu", &["--features wgpu"]);
}

#[test]
fn a_closed_pipe_is_no_error() {
    let folder = Folder::new();
    for line in ["methods", "completions bash", "configs reference"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = folder.command(line).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}");
    }
}

#[test]
fn every_command_shows_an_example() {
    let folder = Folder::new();
    let help = |line: &str| String::from_utf8(folder.run(line).stdout).unwrap();
    let overview = help("--help");
    let listed =
        overview.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listed
        .filter(|line| !line.starts_with("    "))
        .filter_map(|line| line.split_whitespace().next())
        .collect();
    assert!(commands.len() > 12);
    for command in commands.into_iter().filter(|command| *command != "help") {
        assert!(help(&format!("{command} --help")).contains(&format!("  proxfold {command} ")), "{command}");
    }
}

/// These files were written by the first version of each format, and must never be made again.
#[test]
fn files_of_the_first_release_still_open() {
    let folder = Folder::new();
    for name in [
        "model-v1.safetensors",
        "checkpoint-v1.checkpoint",
        "dataset-v1.npz",
        "results-v1.json",
        "shard-v1.json",
    ] {
        folder.write(name, std::fs::read(project("tests/fixtures").join(name)).unwrap());
    }
    let stored: Value = folder.json("inspect results-v1.json");
    let expected = metric(&stored, 0, "alpgm-mm", "nmse");
    for options in ["--set evaluate.samples=8", "--data dataset-v1.npz"] {
        let found =
            metric(&folder.json(&format!("eval model-v1.safetensors {options}")), 0, "alpgm-mm", "nmse");
        assert!((found - expected).abs() < 0.01, "{options}: {found}");
    }
    assert_eq!(folder.json("merge shard-v1.json --out merged")["points"].as_array().unwrap().len(), 2);
    let config = project("tests/fixtures/v1.toml");
    folder.write("v1.toml", std::fs::read(config).unwrap());
    let resumed =
        folder.run("train v1.toml --method alpgm-mm --out m --checkpoint checkpoint-v1.checkpoint --resume");
    assert!(resumed.status.success() && String::from_utf8_lossy(&resumed.stderr).contains("resuming"));
}
