//! Finding a problem's arrays and the order of their axes.

use serde_json::{Value, json};

use super::*;
use crate::io::{Bundle, DataFiles, FORMAT_NAME, Known, write_arrays};

const T: usize = 5;
const L: usize = 3;
const N: usize = 4;
const M: usize = 2;

/// Writes the arrays to a file called `name` and loads it with these options.
fn load_with(name: &str, arrays: &[(&str, &Array)], options: Value, known: Option<Known>) -> Result<Bundle> {
    let folder = tempfile::tempdir().unwrap();
    let mut files: DataFiles = serde_json::from_value(options).unwrap();
    write_arrays(files.file.insert(folder.path().join(name)), arrays).unwrap();
    Bundle::load(&files, known)
}

fn load(name: &str, arrays: &[(&str, &Array)]) -> Result<Bundle> {
    load_with(name, arrays, json!({}), None)
}

fn problem() -> [Array; 3] {
    [counting(&[L, N]), counting(&[T, L, M]), counting(&[T, N, M])]
}

#[test]
fn our_own_files_load_in_every_format() {
    let [s, y, x] = problem();
    let r = Array::new([N, M, M], [2.0, 1.0, 1.0, 2.0].repeat(N)).unwrap();
    let (one, halves) = (Array::scalar(1.0), Array::new([2], vec![0.5, 0.5]).unwrap());
    let symbols = counting(&[2]);
    let arrays = [
        ("S", &s),
        ("Y", &y),
        ("X", &x),
        ("R", &r),
        ("noise_var", &one),
        ("alphabet", &symbols),
        ("probabilities", &halves),
        (FORMAT_NAME, &one),
    ];
    for name in ["d.npz", "d.mat", "d.h5", "d.safetensors", "d.csv"] {
        let data = load(name, &arrays).unwrap();
        assert_eq!((&data.matrix, &data.measurements), (&Some(s.clone()), &y), "{name}");
        assert_eq!((data.truth, data.covariances), (Some(x.clone()), Some(r.clone())));
        assert_eq!((data.noise_var, data.probabilities), (Some(vec![1.0]), Some(vec![0.5; 2])));
        assert_eq!(data.alphabet, Some(symbols.clone()));
    }
    let newer = [("S", &s), ("Y", &y), (FORMAT_NAME, &Array::scalar(2.0))];
    assert_refused(load("d.npz", &newer), &["d.npz", "version 2", "newer"]);
}

#[test]
fn matlab_order_is_inferred_and_restored() {
    let [_, y, x] = problem();
    let s = counting(&[T, L, N]);
    let [phi, lmt, nmt] = [&s, &y, &x].map(|array| array.permute(&[1, 2, 0]));
    let data = load("d.mat", &[("phi", &phi), ("y", &lmt), ("x", &nmt), ("D", &Array::scalar(3.0))]).unwrap();
    assert_eq!((data.layout(), &data.measurements), ("LMT", &y));
    assert_eq!((&data.matrix, &data.truth), (&Some(s), &Some(x.clone())));
    assert_eq!(data.restore_layout(x), nmt);
}

#[test]
fn every_given_layout_is_undone_exactly() {
    let [s, y, x] = problem();
    for (layout, axes) in [
        ("tlm", [0, 1, 2]),
        ("T,M,L", [0, 2, 1]),
        ("LTM", [1, 0, 2]),
        ("LxMxT", [1, 2, 0]),
        ("MTL", [2, 0, 1]),
        ("MLT", [2, 1, 0]),
    ] {
        let arrays = [("A", &s), ("Y", &y.permute(&axes)), ("X", &x.permute(&axes))];
        let data = load_with("d.npz", &arrays, json!({"layout": layout}), None).unwrap();
        assert_eq!((&data.measurements, &data.truth), (&y, &Some(x.clone())), "{layout}");
        assert_eq!(&data.restore_layout(x.clone()), arrays[2].1);
    }
    let with = |layout| load_with("d.npz", &[("A", &s), ("Y", &y)], json!({"layout": layout}), None);
    assert_refused(with("TLN"), &["not an axis order"]);
    assert_refused(with("LT"), &["too few letters"]);
    assert_refused(with("LMT"), &["layout = LMT", "does not fit"]);
    assert_refused(load("d.npz", &[("A", &s), ("Y", &y.permute(&[0, 2, 1]))]), &["layout = TML"]);
}

#[test]
fn a_matrix_of_measurements_needs_evidence() {
    let (a, y) = (counting(&[L, N]), counting(&[L, T]));
    let layout = |outcome: Result<Bundle>| outcome.unwrap().layout().to_owned();
    let plain = [("A", &a), ("Y", &y)];
    assert_refused(load("d.npz", &plain), &["`layout = LM` for 1 sample of 5 columns", "layout = LT"]);
    assert_eq!(layout(load("d.npz", &[("S", &a), ("Y", &y)])), "LM");
    assert_eq!(layout(load("d.npz", &[("A", &a), ("Y", &counting(&[T, L]))])), "TL");
    let wide = [("S", &a), ("Y", &counting(&[L, 1000]))];
    assert_refused(load("d.npz", &wide), &["layout = LT"]);
    for (columns, expected) in [(1, "LT"), (T, "LM")] {
        let known = Known { pilot_length: L, devices: N, columns };
        assert_eq!(layout(load_with("d.npz", &plain[1..], json!({}), Some(known))), expected);
    }
    let support =
        |keep: fn(usize) -> bool| Array::new([N, T], (0..N * T).map(keep).collect::<Vec<_>>()).unwrap();
    for (x, expected) in [(support(|k| k < T), "LM"), (support(|k| k % 4 == 0), "LT")] {
        assert_eq!(layout(load("d.npz", &[plain[0], plain[1], ("X", &x)])), expected);
    }
    let data = load("d.npz", &[("A", &a), ("b", &counting(&[L]))]).unwrap();
    assert_eq!(data.restore_layout(counting(&[1, N, 1])).shape(), [N]);
}

#[test]
fn as_many_samples_as_measurements() {
    let (s, y) = (counting(&[L, N]), counting(&[L, L, M]));
    let (mark, own) = (Array::scalar(1.0), [("S", &s), ("Y", &y)]);
    assert_eq!(load("d.npz", &own).unwrap().layout(), "TLM");
    assert_refused(load("d.mat", &own), &["layout = TLM", "layout = LMT"]);
    assert_eq!(load("d.mat", &[own[0], own[1], (FORMAT_NAME, &mark)]).unwrap().layout(), "TLM");
    assert_eq!(load("d.mat", &[own[0], own[1], ("X", &counting(&[N, L, M]))]).unwrap().layout(), "LMT");
}

#[test]
fn a_matrix_for_each_column() {
    let (s, y) = (counting(&[T, M, L, N]), counting(&[T, L, M]));
    assert_eq!(load("d.npz", &[("S", &s), ("Y", &y)]).unwrap().matrix, Some(s));
}

#[test]
fn arrays_in_separate_files_and_under_other_names() {
    let (folder, [s, y, x]) = (tempfile::tempdir().unwrap(), problem());
    let at = |name: &str| folder.path().join(name).display().to_string();
    write_arrays(at("p.mat"), &[("first", &y), ("second", &s), ("signal", &x)]).unwrap();
    write_arrays(at("rx.csv"), &[("Y", &y)]).unwrap();
    let load = |options| Bundle::load(&serde_json::from_value(options).unwrap(), None);
    for options in [
        json!({"file": at("rx.csv"), "matrix": at("p.mat:second"), "truth": at("p.mat:signal")}),
        json!({"file": at("p.mat"), "matrix": "second", "measurements": at("rx.csv"), "truth": "Signal"}),
        json!({"measurements": at("p.mat:first"), "matrix": "second", "truth": "signal"}),
    ] {
        let data = load(options).unwrap();
        assert_eq!(
            (data.matrix, data.measurements, data.truth),
            (Some(s.clone()), y.clone(), Some(x.clone()))
        );
    }
    assert_refused(load(json!({"file": at("rx.csv")})), &["rx.csv", "option `matrix"]);
    assert_refused(load(json!({"file": at("p.mat")})), &["option `measurements", "first [5, 3, 2]"]);
    assert_refused(load(json!({"file": at("p.mat:first"), "matrix": "secnd"})), &["`second`?"]);
    assert_refused(load(json!({"file": at("rx.csv"), "matrix": "gone.npy"})), &["no such file"]);
    assert_refused(load(json!({})), &["option `measurements"]);
}

#[test]
fn bad_arrays_are_named_with_the_fix() {
    let [s, y, x] = problem();
    let with = |extra: (&str, &Array)| load("d.npz", &[("A", &s), ("Y", &y), extra]);
    assert_refused(with(("H", &s)), &["A [3, 4], H [3, 4]", "option `matrix"]);
    assert_refused(with(("X", &y)), &["should be [5, 4, 2]", "truth = none"]);
    assert_refused(with(("X", &counting(&[0, N, M]))), &["`X`", "empty"]);
    assert_refused(with(("R", &counting(&[N, M, M]))), &["`R`", "Hermitian"]);
    assert_refused(with(("R", &x)), &["[4, 2, 2]", "option `covariances"]);
    assert_refused(with(("sigma2", &Array::scalar(-3.0))), &["`sigma2`", "negative"]);
    assert_refused(with(("noise_var", &counting(&[2]))), &["5 samples"]);
    let infinite = Array::new([L, N], vec![f64::INFINITY; L * N]).unwrap();
    assert_refused(with(("S", &infinite)), &["d.npz", "`S` is infinite at index [0, 0]"]);
    assert_refused(load("d.npz", &[("A", &s.permute(&[1, 0])), ("Y", &y)]), &["transpose"]);
    assert_refused(load("d.npz", &[("A", &s)]), &["option `measurements"]);
    let known = Known { pilot_length: 9, devices: N, columns: M };
    assert_refused(load_with("d.npz", &[("Y", &y)], json!({}), Some(known)), &["L = 9"]);
}

#[test]
fn side_information_from_options() {
    let [s, y, _] = problem();
    let shared = Array::new([M, M], vec![1.0, 0.5, 0.5, 1.0]).unwrap();
    let with =
        |options| load_with("d.npz", &[("S", &s), ("Y", &y), ("X", &y), ("C", &shared)], options, None);
    let data = with(json!({"truth": "none", "covariances": "C", "noise_var": 0.1, "alphabet": "-1, 0, 1+1i", "probabilities": "0.333,0.333,0.333"})).unwrap();
    assert_eq!(entries(&data.covariances.unwrap()), entries(&shared).repeat(N));
    assert_eq!(data.alphabet.unwrap().get(2), Complex64::new(1.0, 1.0));
    assert!((data.probabilities.unwrap()[0] - 1.0 / 3.0).abs() < 1e-15);
    assert_eq!((data.noise_var, data.truth), (Some(vec![0.1]), None));
    assert_refused(with(json!({"truth": "none", "alphabet": "0,1", "probabilities": "1,1"})), &["sum to 1"]);
}
