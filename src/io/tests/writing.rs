//! What we write reads back, and a failed write harms nothing.

use std::fs;

use serde_json::json;

use super::*;
use crate::io::{Container, check_array_output, check_writable, write_arrays, write_atomic};

#[test]
fn every_format_reads_back_and_repeats_its_bytes() {
    let (folder, arrays) = (tempfile::tempdir().unwrap(), every_kind());
    for extension in ["npz", "MAT", "h5", "safetensors", "csv"] {
        let path = folder.path().join(format!("new/out.{extension}"));
        let write = || -> Vec<_> {
            let paths = write_arrays(&path, &borrowed(&arrays)).unwrap();
            paths.iter().map(|path| fs::read(path).unwrap()).collect()
        };
        assert_eq!(write(), write());
        let file = ArrayFile::open(&path).unwrap();
        for (name, array) in &arrays {
            let back = file.read(name).unwrap();
            assert_eq!((back.shape(), entries(&back)), (array.shape(), entries(array)));
            assert!(extension == "csv" || back == *array, "{extension}: {name}");
        }
    }
}

#[test]
fn single_arrays_keep_every_bit() {
    let folder = tempfile::tempdir().unwrap();
    let values = [0.1, -1e-300, f64::MAX, 1.0 / 3.0].map(|x| Complex64::new(x, -x));
    let array = Array::new([4, 1], values.to_vec()).unwrap();
    for name in ["x.npy", "x.csv"] {
        let path = folder.path().join(name);
        let mark = (crate::io::FORMAT_NAME, &Array::scalar(1.0));
        assert_eq!(write_arrays(&path, &[("X", &array), mark]).unwrap(), std::slice::from_ref(&path));
        assert_eq!(ArrayFile::open(&path).unwrap().read("x").unwrap(), array);
    }
    let two = [("X", &array), ("Y", &array)];
    assert_refused(write_arrays(folder.path().join("x.npy"), &two), &["one array", ".npz"]);
}

#[test]
fn names_are_made_fit_for_matlab() {
    let (folder, array) = (tempfile::tempdir().unwrap(), counting(&[1, 2]));
    let path = folder.path().join("a.mat");
    write_arrays(&path, &[("0.step", &array)]).unwrap();
    assert_eq!(ArrayFile::open(&path).unwrap().read("x0_step").unwrap(), array);
    assert_refused(write_arrays(&path, &[("a.b", &array), ("a_b", &array)]), &["`a_b`"]);
}

#[test]
fn a_container_round_trips_and_is_told_from_plain_safetensors() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model");
    let container =
        Container { metadata: json!({"z": 0.1, "a": ["\"é\"", u64::MAX]}), arrays: every_kind() };
    container.write(&path).unwrap();
    assert!(Container::is_container(&path));
    assert_eq!(Container::read(&path).unwrap(), container);
    for name in ["types.safetensors", "cube.npy"] {
        assert!(!Container::is_container(&fixture(name)));
        assert_refused(Container::read(&fixture(name)), &[name, "not a proxfold model"]);
    }
}

#[test]
fn bad_places_are_refused_and_nothing_is_left_behind() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::write(at("file"), "old").unwrap();
    assert_refused(check_array_output(&at("a.xlsx")), &["a.xlsx", ".npz"]);
    assert_refused(check_writable(folder.path()), &["name of a file"]);
    assert_refused(check_writable(&at("new/")), &["name of a file"]);
    assert_refused(check_writable(&at("file/below.npz")), &["below.npz"]);
    check_array_output(&at("not/yet/there.npz")).unwrap();
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn links_and_permissions_survive() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let mode = |name: &str| fs::metadata(at(name)).unwrap().permissions().mode() & 0o777;
    symlink("target", at("link")).unwrap();
    write_atomic(&at("link"), b"first").unwrap();
    fs::write(at("plain"), "").unwrap();
    assert_eq!(mode("target"), mode("plain"));
    fs::set_permissions(at("target"), fs::Permissions::from_mode(0o640)).unwrap();
    write_atomic(&at("link"), b"second").unwrap();
    assert!(at("link").is_symlink());
    assert_eq!((fs::read(at("target")).unwrap(), mode("target")), (b"second".into(), 0o640));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_replaces_none_of_a_set_of_files() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::write(at("out.S.csv"), "old").unwrap();
    std::os::unix::fs::symlink("/dev/full", at("out.Y.csv")).unwrap();
    let array = counting(&[2, 2]);
    let error = write_arrays(at("out.csv"), &[("S", &array), ("Y", &array)]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Failure, "{error}");
    assert_eq!(fs::read_to_string(at("out.S.csv")).unwrap(), "old");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}
