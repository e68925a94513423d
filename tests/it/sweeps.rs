//! Sweeps, their shards and their reports.

use serde_json::Value;

use crate::common::{Folder, metric};

const SWEEP: &str = r#"
title = "<script>alert(1)</script> 100% & more"
methods = ["alpgm", "fista-gs", "oracle-mmse"]
scenario = { devices = 40, pilot_length = 23, antennas = 2 }
train = { steps = 5, validation = 16 }
search = { points = 2, refinements = 0 }
evaluate.samples = 64
method.alpgm = { layers = 3, label = "=cmd|<b>" }

[[sweep.axis]]
key = "scenario.snr_db"
values = [10, 20, 30]

[[sweep.axis]]
key = "scenario.pilots"
values = ["zadoff-chu", "gaussian"]
"#;

fn prepared() -> Folder {
    let folder = Folder::new();
    folder.write("s.toml", SWEEP);
    folder
}

fn without_timings(mut results: Value) -> Value {
    for point in results["points"].as_array_mut().unwrap() {
        for outcome in point["outcomes"].as_array_mut().unwrap() {
            (outcome["seconds_per_sample"], outcome["fit_seconds"]) = (Value::Null, Value::Null);
        }
    }
    results
}

#[test]
fn merged_shards_equal_the_whole_sweep_and_wrong_ones_are_named() {
    let folder = prepared();
    let whole = without_timings(folder.json("sweep s.toml --out whole"));
    for shard in 1..=4 {
        folder.json(&format!("sweep s.toml --shard {shard}/4 --out part{shard}"));
    }
    assert_eq!(without_timings(folder.json("merge part3 part1 part4 part2 --out merged")), whole);
    assert!(folder.read("merged/nmse-gaussian.svg") == folder.read("whole/nmse-gaussian.svg"));

    folder.json("sweep s.toml --shard 4/4 --set seed=2 --out foreign");
    folder.refuses("merge part1 part2 part4 --out x", &["missing", "shard-3-of-4.json"]);
    folder.refuses("merge part1 part2 part3 part4 part2 --out x", &["repeated", "shard-2-of-4.json"]);
    folder.refuses(
        "merge foreign part1 part2 part3 --out x",
        &["foreign/shard-4-of-4.json: this shard belongs to another sweep"],
    );
    assert!(!folder.path("x").exists());

    let page = String::from_utf8(folder.read("whole/report.html")).unwrap();
    assert!(!page.contains("<script") && !page.contains("<b>") && page.contains("&lt;script&gt;"));
    assert!(["Learned threshold", "Training curves", "grid search"].iter().all(|words| page.contains(words)));
}

#[test]
fn finished_points_are_kept_and_stale_ones_are_not_used() {
    let folder = prepared();
    folder.json("sweep s.toml --shard 1/2 --out r");
    let kept = |line: &str| {
        String::from_utf8(folder.run(line).stderr).unwrap().matches("kept from an earlier run").count()
    };
    assert_eq!(kept("sweep s.toml --out r"), 3);
    assert_eq!(kept("sweep s.toml --out r --set evaluate.samples=32"), 0);
}

#[test]
fn under_mismatch_every_point_has_the_same_parameters() {
    let folder = prepared();
    let parameters = |mode: &str| {
        let results = folder.json(&format!("sweep s.toml --set sweep.mode={mode}"));
        assert!(
            metric(&results, 0, "oracle-mmse", "nmse") > metric(&results, 2, "oracle-mmse", "nmse") + 18.0
        );
        [0, 5].map(|point| results["points"][point]["outcomes"][0]["parameters"].clone())
    };
    let ([first, last], [retrained_first, retrained_last]) = (parameters("mismatch"), parameters("retrain"));
    assert!(first == last && retrained_first != retrained_last);
}

#[test]
fn a_bad_axis_or_method_is_refused_before_any_work() {
    let folder = prepared();
    for (from, to, words) in [
        ("scenario.snr_db", "scenario.snr", &["snr", "snr_db"][..]),
        ("\"gaussian\"]", "\"gausian\"]", &["gausian", "gaussian"]),
        ("[10, 20, 30]", "[10, 20, \"loud\"]", &["loud"]),
        ("[10, 20, 30]", "[]", &["values"]),
        ("scenario.snr_db", "method.pgm.layers", &["same experiment"]),
        ("\"fista-gs\"", "\"map-admm\"", &["map-admm", "covariances"]),
    ] {
        folder.write("bad.toml", SWEEP.replace(from, to));
        folder.refuses("sweep bad.toml --out r", words);
    }
    folder.refuses(
        "sweep s.toml --out r --set methods=[lpgm-cp] --set sweep.mode=mismatch",
        &["lpgm-cp", "retrain"],
    );
    assert!(!folder.path("r").exists());
}

#[test]
fn a_failing_point_is_reported_and_costs_no_other() {
    let folder = prepared();
    let axis = "key = \"method.alpgm.step\"\nvalues = [1, 1e30, 0.5]";
    folder.write("f.toml", SWEEP.replace("key = \"scenario.snr_db\"\nvalues = [10, 20, 30]", axis));
    let output = folder.run("sweep f.toml --out r --json --set method.alpgm.guard=false");
    assert_eq!(output.status.code(), Some(1));
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.contains("diverged") && message.contains("method.alpgm.step = 1e+30"), "{message}");
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(metric(&results, 2, "alpgm", "nmse") < -3.0 && metric(&results, 1, "fista-gs", "nmse") < -3.0);
    assert!(folder.path("r/report.html").exists());
}

#[test]
fn runs_stop_on_an_interval_or_an_error_count() {
    let folder = prepared();
    let run = |rule: &str| {
        let options = "--set methods=[fista-gs] --set scenario.snr_db=5 --set evaluate.samples=1000000";
        let point = folder
            .json(&format!("compare s.toml {options} --set evaluate.by_layer=false --set {rule}"))["points"]
            [0]
        .clone();
        (point["samples"].as_f64().unwrap(), point["outcomes"][0]["scores"].clone())
    };
    let (samples, scores) = run("evaluate.interval_db=0.05");
    let half_width =
        scores[0]["measured"]["high"].as_f64().unwrap() - scores[0]["measured"]["value"].as_f64().unwrap();
    assert!(samples < 100_000.0 && (0.035..=0.05).contains(&half_width), "{samples} {half_width}");
    let (samples, scores) = run("evaluate.errors=5000");
    let misses = scores[1]["measured"]["value"].as_f64().unwrap() * samples * 4.0;
    assert!((4800.0..8000.0).contains(&misses), "{misses}");
}

#[test]
fn every_built_in_config_is_valid() {
    let folder = Folder::new();
    let configs = folder.json("configs");
    assert!(configs.as_array().unwrap().len() > 10);
    for config in configs.as_array().unwrap() {
        let (name, command) = (config["name"].as_str().unwrap(), config["command"].as_str().unwrap());
        let text = String::from_utf8(folder.run(&format!("configs {name}")).stdout).unwrap();
        if text.contains("_file = ") {
            folder.refuses(&format!("{command} {name} --check"), &["no such file"]);
        } else if ["compare", "sweep"].contains(&command) {
            folder.json(&format!("{command} {name} --check"));
        }
    }
}
