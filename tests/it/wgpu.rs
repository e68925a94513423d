//! The wgpu backend through the binary. `.ci/wgpu` runs these.

use proxfold::{Backend, Runtime};

use crate::common::{Folder, metric};

/// A config and its method in each family.
const FAMILIES: [(&str, &str); 4] = [
    ("small", "admm"),
    ("small", "lvamp"),
    ("subspace/unrolled --set scenario.array.antennas=32 --set scenario.snapshots=20", "fbs-nesterov"),
    ("discrete/unrolled-small", "damp-bayes"),
];

#[test]
fn a_model_from_any_backend_scores_alike_on_the_others() {
    let (folder, backends) = (Folder::new(), ["wgpu", "flex", "ndarray"]);
    for trained in backends {
        let recipe = "--layers 4 --set train.steps=4 --set train.rates=[0.1] --set train.validation=16 \
                      --set train.polish=0";
        folder.json(&format!("train small --method alpgm-mm {recipe} --backend {trained} --out m"));
        let scores = backends.map(|backend| {
            metric(
                &folder.json(&format!("eval m --set evaluate.samples=128 --backend {backend}")),
                0,
                "alpgm-mm",
                "nmse",
            )
        });
        println!("trained on {trained}: {scores:?} dB on {backends:?}");
        assert!(scores.iter().all(|score| *score < -10.0 && (score - scores[0]).abs() < 0.01));
    }
    folder.json("generate small --samples 4 --out data.npz");
    let detected = backends.map(|backend| {
        folder.json(&format!("solve data.npz --model m --backend {backend} --out x.npz"))["mean_active"]
            .clone()
    });
    assert!(detected[0] == detected[1]);
}

#[test]
fn every_family_scores_alike_on_all_backends_fixed_and_unrolled() {
    let folder = Folder::new();
    let recipe = "--set train.steps=2 --set train.rates=[0.05] --set train.schedule=end-to-end \
                  --set train.search_first=false --set train.batch=4 --set train.validation=16";
    for (config, method) in FAMILIES {
        for fit in ["none", "train"] {
            let keys = format!(
                "{config} --set methods=[tested] --set method.tested.base={method} --set method.tested.layers=5 \
                 --set method.tested.fit={fit} --set evaluate.samples=16 {recipe}"
            );
            let scores = ["wgpu", "flex", "ndarray"].map(|backend| {
                let results = folder.json(&format!("compare {keys} --backend {backend} --out {backend}"));
                metric(&results, 0, "tested", "nmse")
            });
            println!("{method}, fit {fit}: {scores:?} dB on wgpu, flex and ndarray");
            assert!(scores.iter().all(|score| *score < -0.5 && (score - scores[0]).abs() < 0.01));
        }
    }
}

#[test]
fn a_wgpu_run_names_its_adapter() {
    let adapter = Runtime::new(Backend::Wgpu).unwrap().adapter().unwrap().to_owned();
    let output = Folder::new().command("methods --backend wgpu").current_dir(".").output().unwrap();
    assert!(adapter.contains("Vulkan") && String::from_utf8_lossy(&output.stderr).contains(&adapter));
}

#[test]
fn without_an_adapter_the_error_says_what_to_do() {
    let mut command = Folder::new().command("methods --backend wgpu");
    command.current_dir(std::env::temp_dir()).envs(
        ["VK_ICD_FILENAMES", "VK_DRIVER_FILES", "__EGL_VENDOR_LIBRARY_FILENAMES"].map(|name| (name, "none")),
    );
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && message.contains("--backend flex") && !message.contains("panic"),
        "{message}"
    );
}
