//! Subspace estimation and `proxfold track`, through the binary.

use serde_json::Value;

use crate::common::{Folder, metric, project};

const SMALL: &str = r#"
methods = ["fbs-nesterov"]
[scenario]
kind = "subspace"
snapshots = 20
rf_chains = 6
changes = [{ at = 30, clusters = [{ azimuth_deg = [-40, -20] }] }]
array = { antennas = 12 }
"#;

fn small() -> Folder {
    let folder = Folder::new();
    folder.write("small.toml", SMALL);
    folder
}

fn gammas(results: &Value) -> Vec<f64> {
    let curve = results["runs"][0]["gamma"].as_array().unwrap();
    curve.iter().map(|point| point[1]["value"].as_f64().unwrap()).collect()
}

/// An npy file of doubles or, with `c16`, of pairs of them.
fn npy(kind: &str, shape: &str, values: impl IntoIterator<Item = f64>) -> Vec<u8> {
    let header = format!("{{'descr': '<{kind}', 'fortran_order': False, 'shape': ({shape}), }}");
    let header = format!("{header:117}\n");
    let numbers = values.into_iter().flat_map(f64::to_le_bytes);
    b"\x93NUMPY\x01\x00\x76\x00".iter().copied().chain(header.bytes()).chain(numbers).collect()
}

fn doubles(npy: &[u8]) -> Vec<f64> {
    let start = 10 + usize::from(u16::from_le_bytes([npy[8], npy[9]]));
    npy[start..].as_chunks().0.iter().copied().map(f64::from_le_bytes).collect()
}

/// 60 snapshots of one wave from 30° on 3 of 8 antennas: a recording of a user's own.
fn recording(folder: &Folder) {
    let antenna = |t: usize, k: usize| ((t + [0, 1, 3][k]) % 8) as f64;
    let parts = |t: usize, k: usize| {
        let phase = std::f64::consts::FRAC_PI_2 * antenna(t, k) + (t * t) as f64;
        [phase.cos(), phase.sin()]
    };
    let rows = || (0..180).map(|at| (at / 3, at % 3));
    let columns = || (0..180).map(|at| (at % 60, at / 60));
    folder.write("y.npy", npy("c16", "60, 3", rows().flat_map(|(t, k)| parts(t, k))));
    folder.write("s.npy", npy("f8", "60, 3", rows().map(|(t, k)| antenna(t, k))));
    folder.write("yt.npy", npy("c16", "3, 60", columns().flat_map(|(t, k)| parts(t, k))));
    folder.write("st.npy", npy("f8", "3, 60", columns().map(|(t, k)| antenna(t, k) + 1.0)));
}

#[test]
fn gamma_is_that_of_the_paper_and_the_tracker_recovers_within_a_window() {
    let folder = Folder::new();
    let results =
        folder.json("compare subspace/fig3 --set evaluate.samples=30 --set evaluate.by_layer=false");
    let gamma = metric(&results, 0, "fbs-nesterov", "gamma");
    assert!((gamma - 0.95).abs() < 0.02, "{gamma}");

    let results = folder.json("track subspace/fig7 --every 10 --set track.simplified=false --out x.mat");
    let (recovery, curve) = (&results["runs"][0]["recovery"], gammas(&results));
    assert!(curve[19] > 0.8 && curve[20] < 0.1, "{curve:?}");
    assert!(recovery["missed"] == 0 && recovery["longest"].as_u64().unwrap() <= 100);
}

#[test]
fn a_generated_file_tracks_as_its_config_does() {
    let folder = small();
    let variants = [
        "",
        "--set scenario.time_varying=false",
        "--set scenario.sketch=phase-shift",
        "--set scenario.sketch=phase-shift --set scenario.time_varying=false",
        "--set scenario.array.antennas=[4,3] --set scenario.snr_db=[0,20]",
    ];
    for (variant, format) in variants.iter().zip(["npz", "mat", "h5", "safetensors", "mat"]) {
        folder.json(&format!("generate small.toml --samples 4 --out y.{format} {variant}"));
        let direct = gammas(&folder.json(&format!("track small.toml --out a.npz {variant}")));
        let read = gammas(&folder.json(&format!("track y.{format} --out b.npz")));
        assert_eq!((direct.len(), read.len()), (4, 4));
        // A file's phase shifts get their exact norm, and so a slightly different step.
        let tolerance = if variant.contains("phase") { 0.05 } else { 1e-3 };
        for (a, b) in direct.iter().zip(&read) {
            assert!((a - b).abs() < tolerance, "{variant}: {direct:?} {read:?}");
        }
    }
}

#[test]
fn the_first_file_format_still_opens() {
    let folder = Folder::new();
    folder.write("v1.npz", std::fs::read(project("tests/fixtures/subspace/snapshots_v1.npz")).unwrap());
    assert!(gammas(&folder.json("track v1.npz --whole --out x.npz"))[0] > 0.9);
}

#[test]
fn a_users_arrays_give_the_direction_of_their_wave() {
    let folder = Folder::new();
    recording(&folder);
    let common = "--antennas 8 --noise-var 0 --rank 1";
    folder.json(&format!("track y.npy --selected s.npy {common} --window 20 --every 25 --out a"));
    assert_eq!(doubles(&folder.read("a/window_end.npy")), [25.0, 50.0, 60.0]);
    assert_eq!(doubles(&folder.read("a/covariance.npy")).len(), 3 * 8 * 8 * 2);
    // The response to 30° at half a wavelength advances by a quarter turn from antenna to antenna.
    let u = &doubles(&folder.read("a/subspace.npy"))[32..];
    let turn = (u[3] * u[0] - u[2] * u[1]).atan2(u[2] * u[0] + u[3] * u[1]);
    assert!((turn.to_degrees() - 90.0).abs() < 0.1, "{u:?}");
    assert!(folder.path("a/power.png").exists() && folder.path("a/report.html").exists());

    folder.json(&format!("track y.npy --selected s.npy {common} --whole --simplified --out b"));
    folder.json(&format!("track yt.npy --selected st.npy --one-based {common} --whole --out c"));
    assert_eq!(folder.read("b/power.npy"), folder.read("c/power.npy"));
    let strongest = doubles(&folder.read("b/dominant.npy"))[0] as usize;
    assert!((doubles(&folder.read("b/angles_deg.npy"))[2 * strongest] - 30.0).abs() < 1e-9);
}

#[test]
fn every_method_and_a_trained_model_can_track() {
    let folder = small();
    let short =
        "--set train.steps=10 --set search.points=2 --set search.refinements=0 --set search.samples=4";
    folder.json(&format!(
        "train small.toml --method fbs-nesterov --layers 4 --out m.safetensors --set scenario.changes=[] {short}"
    ));
    for choice in ["--model m.safetensors", "--method fbs --no-fusion", "--method svt", "--method petrels"] {
        let results = folder.json(&format!("track small.toml {choice} --window 60 --out x.npz"));
        assert!(gammas(&results)[3] > 0.7, "{choice}: {:?}", gammas(&results));
    }
}

#[test]
fn bad_input_is_refused_and_divergence_is_named() {
    let folder = small();
    recording(&folder);
    let keys = [
        ("scenario.selected=[0,12]", "index 12 is out of range"),
        ("scenario.selected=[-1]", "from 0 to 11"),
        ("scenario.selected=[3,3]", "selected twice"),
        ("scenario.rf_chains=13", "rf_chains"),
        ("scenario.array.grid=11", "array.grid"),
        ("scenario.array.antennas=0", "at least 1"),
        ("scenario.array.antennas=100000000", "memory"),
        ("scenario.snapshots=0", "at least 1"),
        ("scenario.clusters=[{azimuth_deg=[30,10]}]", "azimuth_deg"),
        ("track.evry=2", "did you mean `every`"),
        ("track.rank=13", "track.rank"),
    ];
    for (key, words) in keys {
        folder.refuses(&format!("track small.toml --set {key}"), &["small.toml", words]);
    }
    let own = "track y.npy --antennas 8 --noise-var 1";
    folder.write("nan.npy", npy("f8", "2, 8", (0..16).map(|at| 0.0 / f64::from(at - 9))));
    folder.refuses("track y.npy --noise-var 1", &["y.npy", "--antennas"]);
    folder.refuses("track y.npy --antennas 8 --selected s.npy", &["y.npy", "--noise-var"]);
    folder.refuses(own, &["y.npy", "8 entries", "--selected"]);
    folder.refuses(&format!("{own} --selected s.npy --one-based"), &["s.npy: snapshot 0", "from 1 to 8"]);
    folder.refuses("track yt.npy --antennas 8 --noise-var 1 --selected st.npy", &["--one-based"]);
    folder.refuses("track nan.npy --antennas 8 --noise-var 1 --every 1 --out n", &["snapshot 1", "NaN"]);
    assert_eq!(std::fs::read_dir(folder.path("n")).unwrap().count(), 0);
    folder.refuses("track reference", &["subspace"]);
    folder.refuses("track subspace/fig5 --out x.npz", &["9 runs"]);
    folder.refuses("compare reference --set methods=[svt]", &["svt", "subspace"]);

    let output = folder.run("track small.toml --set method.fbs-nesterov.step=50");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("diverged"));
}
