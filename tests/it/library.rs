//! The library as another crate uses it.

use proxfold::{Complex32, Config, ErrorKind, Model, Values, Workbench};

use crate::common::{Folder, project};

#[test]
fn a_sample_depends_only_on_the_seed_and_its_index() {
    let workbench = Workbench::new();
    let y = |seed: u64, samples| {
        let arrays = workbench.generate(&Config::load("small").unwrap().set("seed", seed), samples).unwrap();
        let Values::C32(values) = arrays[1].1.values().clone() else { panic!("Y is complex") };
        values
    };
    let (few, many) = (y(1, 130), y(1, 300));
    assert!(many.starts_with(&few) && few != y(2, 130));
}

#[test]
fn the_splits_differ() {
    let folder = Folder::new();
    let files = ["train", "validation", "test"].map(|split| {
        folder.json(&format!("generate small --samples 1 --split {split} --out {split}.npz"));
        folder.read(&format!("{split}.npz"))
    });
    assert!(files[0] != files[1] && files[1] != files[2] && files[0] != files[2]);
}

#[test]
fn the_generator_has_the_activity_and_snr_that_it_is_given() {
    for (key, value, active) in
        [("scenario.activity", serde_json::json!(0.2), 12.0), ("scenario.active", 7.into(), 7.0)]
    {
        let config = Config::load("small")
            .unwrap()
            .set(key, value)
            .set("scenario.power_spread_db", 10)
            .set("scenario.snr_db", 13);
        let arrays = Workbench::new().generate(&config, 2000).unwrap();
        let (s, y, x) = (&arrays[0].1, &arrays[1].1, &arrays[2].1);
        let rows = (0..2000 * 60).filter(|row| x.get(row * 4).norm() > 0.0).count();
        assert!((rows as f64 / 2000.0 - active).abs() < 0.25);
        let (mut signal, mut noise) = (0.0, 0.0);
        for at in 0..y.len() {
            let (t, row, column) = (at / (31 * 4), at / 4 % 31, at % 4);
            let clean: proxfold::Complex64 =
                (0..60).map(|n| s.get(row * 60 + n) * x.get((t * 60 + n) * 4 + column)).sum();
            (signal, noise) = (signal + clean.norm_sqr(), noise + (y.get(at) - clean).norm_sqr());
        }
        assert!((10.0 * f64::log10(signal / noise) - 13.0).abs() < 0.15);
    }
}

#[test]
fn a_receiver_gives_what_solve_gives() {
    let (workbench, folder) = (Workbench::new(), Folder::new());
    folder.json("generate reference --samples 5 --out five.npz");
    for name in ["alpgm-mm", "lpgm-at"] {
        let model = Model::load(project(&format!("models/{name}.safetensors"))).unwrap();
        let solved = workbench.solve(&model, &proxfold::DataFiles::new(folder.path("five.npz"))).unwrap();
        let arrays = workbench.generate(&model.config(), 5).unwrap();
        let (Values::C32(y), Values::C32(x), Values::Bool(active)) =
            (arrays[1].1.values(), solved.estimate.values(), solved.active.values())
        else {
            panic!("the arrays are complex and boolean")
        };
        let mut receiver = workbench.receiver(&model).unwrap();
        let mut estimate = vec![Complex32::ZERO; 1500];
        for t in 0..5 {
            assert_eq!(
                receiver.solve(&y[t * 750..][..750], &mut estimate).unwrap(),
                &active[t * 250..][..250]
            );
            assert!(estimate.iter().zip(&x[t * 1500..]).all(|(a, b)| (a - b).norm() < 1e-5));
        }
        assert_eq!(receiver.solve(&y[..749], &mut estimate).unwrap_err().kind(), ErrorKind::Input);
        assert_eq!(
            receiver.solve(&[Complex32::new(f32::NAN, 0.0); 750], &mut estimate).unwrap_err().kind(),
            ErrorKind::Input
        );
    }
}

/// `.ci/run` runs them, which shows that programs written against the first release keep working.
#[test]
fn the_examples_of_the_first_release_are_unchanged() {
    use sha2::Digest;
    for (name, start) in [("new_method", 0xee9c1d71f1c00e0a), ("new_penalty", 0x3b32f5906c5dae49)] {
        let text =
            std::fs::read_to_string(project(&format!("examples/{name}.rs"))).unwrap().replace('\r', "");
        assert_eq!(sha2::Sha256::digest(text)[..8], u64::to_be_bytes(start), "{name}");
    }
}
