//! The wgpu backend through the binary. `.ci/wgpu` runs these.

use crate::common::{Folder, metric};

#[test]
fn a_model_from_any_backend_scores_alike_on_the_others() {
    let (folder, backends) = (Folder::new(), ["wgpu", "flex", "ndarray"]);
    for trained in backends {
        let recipe = "--layers 4 --set train.steps=4 --set train.rates=[0.1] --set train.validation=16";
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
