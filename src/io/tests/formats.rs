//! Files that other programs wrote.

use std::f64::consts::FRAC_PI_4;
use std::io::Write;

use super::*;
use crate::io::{Container, read_array, split_spec};

/// Checks every entry against the fixtures' pattern and returns the names.
pub(super) fn check_pattern(name: &str, format: &str) -> Vec<String> {
    let file = ArrayFile::open(&fixture(name)).unwrap();
    assert_eq!(file.format(), format);
    for entry in file.entries() {
        assert_eq!(entry.unsupported.is_some(), entry.name.contains("no_"), "{name}: {entry:?}");
        if entry.unsupported.is_some() {
            assert_refused(file.read(&entry.name), &[name, &entry.name]);
            continue;
        }
        let array = file.read(&entry.name).unwrap();
        assert_eq!(array.shape(), entry.shape);
        assert!(matches!(array.shape(), [] | [0, _] | [2, 3] | [2, 3, 4]), "{name}: {entry:?}");
        assert_eq!(array.is_complex(), entry.dtype.contains("complex"), "{name}: {entry:?}");
        let logical = entry.dtype.contains("bool") || entry.name == "mask";
        let expected = (0..array.len()).map(|k| k as f64).map(|k| match array.is_complex() {
            true => Complex64::new(k, -2.0 * k),
            false => (if logical { k.min(1.0) } else { k }).into(),
        });
        assert_eq!(entries(&array), expected.collect::<Vec<_>>(), "{name}: {entry:?}");
    }
    file.entries().iter().map(|entry| entry.name.clone()).collect()
}

#[test]
fn numpy_types_in_both_byte_orders_and_memory_orders() {
    assert_eq!(check_pattern("types.npz", "npz").len(), 35);
    assert_eq!(check_pattern("cube.npy", "npy"), ["cube"]);
    assert_eq!(check_pattern("types.safetensors", "safetensors").len(), 6);
    let file = ArrayFile::open(&fixture("types.npz")).unwrap();
    assert_refused(file.read("no_pickle"), &["never loaded"]);
    for (name, dtype) in [("i2", "float64"), ("f2", "float32"), ("c8", "complex64")] {
        assert_eq!(file.read(&format!("little_{name}")).unwrap().dtype(), dtype);
    }
}

#[test]
fn mat_files_from_scipy_and_octave() {
    assert_eq!(check_pattern("v4.mat", "MAT v4").len(), 6);
    assert_eq!(check_pattern("octave.mat", "MAT v5-v7").len(), 6);
    for name in ["v5.mat", "v7.mat"] {
        let names = check_pattern(name, "MAT v5-v7");
        assert_eq!(names[9..], ["s.no_text", "s.inner.cube", "s.empty", "runs(1).Y", "runs(2).Y"]);
    }
}

#[test]
fn hdf5_in_three_conventions() {
    assert_eq!(check_pattern("v73.mat", "MAT v7.3"), ["empty", "logical", "no_text", "s.cube", "sparse"]);
    assert_eq!(check_pattern("h5py.h5", "HDF5"), ["bool", "group.cube", "no_text"]);
    assert_eq!(check_pattern("octave.h5", "HDF5"), ["flat", "s.turned"]);
}

#[test]
fn our_version_1_files_still_open() {
    assert_eq!(check_pattern("proxfold_v1.csv", "CSV"), ["mask", "cube"]);
    let container = Container::read(&fixture("proxfold_v1.model")).unwrap();
    assert_eq!(container.metadata["kind"], "fixture");
    assert_eq!(container.get("cube"), Some(&every_kind()[3].1));
}

#[test]
fn content_outranks_the_extension() {
    let bytes = std::fs::read(fixture("v7.mat")).unwrap();
    assert_eq!(open_bytes("data.npz", bytes).unwrap().format(), "MAT v5-v7");
    assert_eq!(open_bytes("ascii.mat", " 1.0e0  2.0e0\n").unwrap().format(), "CSV");
    assert_refused(open_bytes("a.npy", b"\x80\x04\x95"), &["pickle"]);
    assert_refused(open_bytes("a.mat", "# Created by Octave 7"), &["save -v7"]);
    assert_refused(open_bytes("a.mat", "<html>404</html>"), &["a.mat", "damaged"]);
    assert_refused(open_bytes("a.npz", ""), &["empty"]);
}

#[test]
fn arrays_are_found_by_name_or_by_being_alone() {
    let spec = |tail: &str| format!("{}{tail}", fixture("v7.mat").display());
    assert_eq!(read_array(&spec(":s.inner.cube"), &[]).unwrap().shape(), [2, 3, 4]);
    assert_eq!(read_array(&spec(""), &["Phi", "CUBE"]).unwrap().shape(), [2, 3, 4]);
    assert_refused(read_array(&spec(":dubble"), &[]), &["did you mean `double`"]);
    assert_refused(read_array(&spec(""), &["Y"]), &["runs(1).Y", "runs(2).Y", "FILE:NAME"]);
    assert_refused(read_array(&spec(""), &["Phi"]), &["no array is called Phi", "double [2, 3]"]);
    assert!(read_array(fixture("cube.npy").to_str().unwrap(), &["S"]).is_ok());
    assert_eq!(split_spec(r"C:\data\a.mat"), (r"C:\data\a.mat".into(), None));
    assert_eq!(split_spec(r"C:\a.mat:s.Y"), (r"C:\a.mat".into(), Some("s.Y".into())));
}

/// Reads `../shared/data/matlab`: SciPy's test files, written by MATLAB 4 to 8. The expected
/// values are those that `scipy.io.loadmat` and h5py give.
#[test]
fn files_that_matlab_wrote() {
    let folder = root().join("../shared/data/matlab");
    let Ok(listing) = std::fs::read_dir(&folder) else {
        // Unlike `eprintln!`, this is not captured by the test harness.
        return writeln!(std::io::stderr(), "skipped: {} is absent", folder.display()).unwrap();
    };
    let angles = || (0..9).map(|k| f64::from(k) * FRAC_PI_4);
    let real = |values: &[f64]| values.iter().map(Complex64::from).collect::<Vec<_>>();
    let corner = real(&[1., 2., 3., 4., 5., 2., 0., 0., 0., 0., 3., 0., 0., 0., 0.]);
    let roots = real(&[2_f64.sqrt(), 1_f64.exp(), std::f64::consts::PI]);
    let (mut read, mut unsupported) = (0, 0);
    for path in listing.map(|entry| entry.unwrap().path()) {
        if path.extension().is_none_or(|extension| extension != "mat") {
            continue;
        }
        let file = ArrayFile::open(&path).unwrap();
        for entry in file.entries() {
            let (shape, values): (&[usize], Vec<Complex64>) = match entry.name.as_str() {
                "testdouble" | "theta" => (&[1, 9], angles().map(Complex64::from).collect()),
                "testcomplex" => (&[1, 9], angles().map(Complex64::cis).collect()),
                "testmatrix" | "a" => (&[3, 5], corner.clone()),
                "testsparsecomplex" => (&[3, 5], [&[Complex64::new(1.0, 1.0)], &corner[1..]].concat()),
                "test3dmatrix" => (
                    &[2, 3, 4],
                    (0..24).map(|k| f64::from(1 + k / 12 + 2 * (k / 4 % 3) + 6 * (k % 4)).into()).collect(),
                ),
                "testbools" => (&[2, 1], real(&[1.0, 0.0])),
                "floats" => (&[2, 2], real(&[2.0, 3.0, 3.0, 4.0])),
                "teststruct.doublefield" => (&[1, 3], roots.clone()),
                "teststruct.complexfield" => {
                    (&[1, 3], roots.iter().map(|x| x * Complex64::new(1.0, 1.0)).collect())
                }
                _ => {
                    assert!(matches!(&*entry.dtype, "cell" | "char"), "{entry:?}");
                    assert_refused(file.read(&entry.name), &[&entry.name]);
                    unsupported += 1;
                    continue;
                }
            };
            let array = file.read(&entry.name).unwrap();
            assert_eq!(array.shape(), shape, "{path:?}");
            let close = entries(&array).iter().zip(values).all(|(a, b)| (a - b).norm() < 1e-14);
            assert!(close, "{path:?}: {array:?}");
            read += 1;
        }
    }
    assert_eq!((read, unsupported), (26, 6));
}
