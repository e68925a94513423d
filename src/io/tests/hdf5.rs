//! Sound HDF5 files that use more than h5py's defaults.

use super::formats::check_pattern;
use super::*;
use crate::io::{Bundle, DataFiles, read_array};

#[test]
fn the_latest_format_with_every_chunk_index_and_number_type() {
    let names = check_pattern("latest.h5", "HDF5").join(" ");
    assert_eq!(names, "bool fixed growing long named native native_big plain_tree quad single soft tree");
    assert_eq!(check_pattern("crowded.h5", "HDF5").len(), 151);
}

#[test]
fn links_are_followed_or_named() {
    let names = check_pattern("links.h5", "HDF5").join(" ");
    assert_eq!(
        names,
        "chain no_end no_storage no_target no_values no_virtual outer.no_external run.flat run.near"
    );
    let read = |name: &str| read_array(&format!("{}{name}", fixture("links.h5").display()), &["flat"]);
    for name in ["", ":current.flat", ":other.flat"] {
        assert_eq!(read(name), Ok(counting(&[2, 3])), "{name}");
    }
    for (name, words) in [
        (":no_virtual", ["virtual datasets are not supported", "save a plain copy"]),
        (":no_external", ["`/Y` in elsewhere.h5", "name that file"]),
        (":no_storage", ["external files", "save a plain copy"]),
        (":no_target", ["`/gone`", "nothing"]),
        (":no_end", ["`/no_end`", "nothing"]),
        (":no_values", ["neither shape nor values", "save an array"]),
    ] {
        assert_refused(read(name), &words);
    }
}

#[test]
fn what_was_never_written_is_the_fill_value() {
    let file = ArrayFile::open(&fixture("unwritten.h5")).unwrap();
    let full = |value: f64| Array::new([400, 2, 3], vec![value; 2400]);
    assert_eq!((file.read("none"), file.read("filled")), (full(0.0), full(7.0)));
    let mut expected = vec![Complex64::ZERO; 2400];
    expected[18..24].copy_from_slice(&entries(&counting(&[6])));
    assert_eq!(entries(&file.read("some").unwrap()), expected);
    assert_refused(file.read("zstd"), &["Zstandard", "not supported", "default settings"]);
}

#[test]
fn a_user_block_may_be_added_afterwards() {
    let bytes = [vec![b' '; 1 << 16], std::fs::read(fixture("latest.h5")).unwrap()].concat();
    assert_eq!(open_bytes("a.h5", bytes).unwrap().read("tree"), Ok(counting(&[2, 3, 4])));
}

#[test]
fn a_file_that_is_cut_short_or_changed_is_still_called_damaged() {
    let mut bytes = std::fs::read(fixture("latest.h5")).unwrap();
    assert_refused(open_bytes("a.h5", &bytes[..bytes.len() - 1]), &["cut short"]);
    let header = bytes.windows(4).position(|window| window == b"OHDR").unwrap();
    bytes[header + 12] ^= 1;
    assert_refused(open_bytes("a.h5", bytes), &["damaged", "checksum"]);
}

#[test]
fn one_problem_however_h5py_saved_it() {
    let load = |name: &str| {
        let layout = Some(if name == "chunks.h5" { "TLM" } else { "LM" }.to_owned());
        Bundle::load(&DataFiles { layout, ..DataFiles::new(fixture("problem").join(name)) }, None).unwrap()
    };
    let clean = load("clean.npz");
    for name in ["latest.h5", "link.h5", "userblock.h5"] {
        let data = load(name);
        assert_eq!((&data.matrix, &data.measurements), (&clean.matrix, &clean.measurements), "{name}");
    }
    let mut expected = vec![Complex64::ZERO; 400 * 16];
    expected[48..64].copy_from_slice(&entries(&clean.measurements));
    assert_eq!(entries(&load("chunks.h5").measurements), expected);
}
