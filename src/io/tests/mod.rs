//! Tests of the file layer as a whole. `tests/fixtures/io/make.py` made the fixtures.

mod csv;
mod dataset;
mod formats;
mod hdf5;
mod hostile;
mod samples;
mod tables;
mod writing;

use std::fmt::Debug;
use std::path::{Path, PathBuf};

use num_complex::{Complex32, Complex64};

use super::{Array, ArrayFile};
use crate::Result;
use crate::error::ErrorKind;

/// The crate's root, also when `fuzz/` builds these tests.
fn root() -> &'static Path {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    folders.find(|folder| folder.join("src/io").is_dir()).unwrap()
}

fn fixture(name: &str) -> PathBuf {
    root().join("tests/fixtures/io").join(name)
}

fn open_bytes(name: &str, bytes: impl Into<Vec<u8>>) -> Result<ArrayFile> {
    ArrayFile::from_bytes(Path::new(name), bytes.into())
}

/// 0, 1, 2, ... in C order.
fn counting(shape: &[usize]) -> Array {
    let values: Vec<f64> = (0..shape.iter().product()).map(|k: usize| k as f64).collect();
    Array::new(shape, values).unwrap()
}

/// One array of each kind, in the pattern of the fixtures.
fn every_kind() -> Vec<(String, Array)> {
    let all = || (0..24_u8).map(f32::from);
    let cube = |values: super::Values| Array::new([2, 3, 4], values).unwrap();
    let arrays = [
        ("mask", cube(all().map(|k| k > 0.0).collect::<Vec<_>>().into())),
        ("single", cube(all().collect::<Vec<_>>().into())),
        ("wide", cube(all().map(|k| Complex64::new(k.into(), (-2.0 * k).into())).collect::<Vec<_>>().into())),
        ("narrow", cube(all().map(|k| Complex32::new(k, -2.0 * k)).collect::<Vec<_>>().into())),
        ("double", counting(&[2, 3])),
        ("empty", counting(&[0, 3])),
    ];
    arrays.map(|(name, array)| (name.to_owned(), array)).into()
}

fn borrowed(arrays: &[(String, Array)]) -> Vec<(&str, &Array)> {
    arrays.iter().map(|(name, array)| (name.as_str(), array)).collect()
}

fn entries(array: &Array) -> Vec<Complex64> {
    (0..array.len()).map(|i| array.get(i)).collect()
}

/// Asserts an input error whose message has all of `words`.
#[track_caller]
fn assert_refused<T: Debug>(outcome: Result<T>, words: &[&str]) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Input, "{error}");
    for word in words {
        assert!(error.to_string().contains(word), "no `{word}` in: {error}");
    }
}

#[test]
fn permute_moves_each_entry_where_its_index_says() {
    let moved = counting(&[2, 3, 4]).permute(&[2, 0, 1]);
    assert_eq!(moved.shape(), [4, 2, 3]);
    for (at, value) in entries(&moved).into_iter().enumerate() {
        let (k, i, j) = (at / 6, at / 3 % 2, at % 3);
        assert_eq!(value.re, (12 * i + 4 * j + k) as f64);
    }
    assert_eq!(counting(&[0, 3]).permute(&[1, 0]).shape(), [3, 0]);
    assert_eq!(Array::scalar(2.0).permute(&[]), Array::scalar(2.0));
}

#[test]
fn arrays_check_their_size_and_name_a_bad_entry() {
    assert_refused(Array::new([2, 2], vec![1.0]), &["needs 4 values"]);
    assert_refused(Array::new([0, usize::MAX, 2], Vec::<f64>::new()), &["larger"]);
    let array = Array::new([2, 3], vec![0.0, 0.0, 0.0, 0.0, 0.0, f64::NAN]).unwrap();
    assert_refused(array.check_finite("Y"), &["`Y` is NaN", "[1, 2]"]);
}
