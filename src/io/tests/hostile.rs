//! Damaged files and files that lie about their size.

use std::io::Write;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::io::{Container, mat, npy, npz};

const FIXTURES: [&str; 14] = [
    "cube.npy",
    "types.npz",
    "types.safetensors",
    "v4.mat",
    "v5.mat",
    "v7.mat",
    "v73.mat",
    "octave.mat",
    "octave.h5",
    "h5py.h5",
    "links.h5",
    "latest.h5",
    "proxfold_v1.cube.csv",
    "proxfold_v1.model",
];

/// Opens and reads everything; any error must blame the input. Returns the arrays that read.
fn read_all(name: &str, bytes: &[u8]) -> Vec<(String, Array)> {
    let check = |error: crate::Error| assert_eq!(error.kind(), ErrorKind::Input, "{error}");
    let Ok(file) = open_bytes(name, bytes).map_err(check) else {
        return Vec::new();
    };
    // A changed length can make a sparse matrix honestly huge, which only costs time.
    let small = |shape: &[usize]| shape.iter().map(|&n| n as f64).product::<f64>() < 1e6;
    (file.entries().iter().filter(|entry| small(&entry.shape)))
        .filter_map(|entry| Some((entry.name.clone(), file.read(&entry.name).map_err(check).ok()?)))
        .collect()
}

#[test]
fn a_truncated_file_never_gives_other_values() {
    for name in FIXTURES {
        let bytes = std::fs::read(fixture(name)).unwrap();
        let whole = read_all(name, &bytes);
        for length in (0..bytes.len()).step_by(1 + bytes.len() / 1500) {
            let part = read_all(name, &bytes[..length]);
            // Text has no length of its own: cutting its last number leaves a valid table.
            assert!(
                name.ends_with("csv") || part.iter().all(|entry| whole.contains(entry)),
                "{name} cut at {length}"
            );
        }
    }
}

#[test]
fn mutated_files_are_read_or_refused() {
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    let mut below = |n: usize| rng.next_u32() as usize % n;
    for name in FIXTURES {
        let original = std::fs::read(fixture(name)).unwrap();
        let (whole, mut harmed) = (read_all(name, &original), 0);
        for _ in 0..if name.ends_with("npz") { 100 } else { 600 } {
            let mut bytes = original.clone();
            for _ in 0..=below(4) {
                let at = below(bytes.len() - 4);
                match below(4) {
                    0 => bytes[at] ^= 1 << below(8),
                    1 => bytes[at] = below(256) as u8,
                    2 => bytes[at..at + 4]
                        .copy_from_slice(&[0, u32::MAX, i32::MAX as u32][below(3)].to_le_bytes()),
                    _ => drop(bytes.remove(at)),
                }
            }
            harmed += usize::from(read_all(name, &bytes) != whole);
        }
        assert!(harmed > 20, "the mutations of {name} missed its content");
    }
}

#[test]
fn any_changed_byte_of_a_container_is_caught() {
    let container = Container { metadata: serde_json::json!({"kind": "model"}), arrays: every_kind() };
    let mut bytes = container.to_bytes().unwrap();
    for at in 0..bytes.len() {
        bytes[at] ^= 1;
        assert_refused(Container::from_bytes(&bytes), &[]);
        bytes[at] ^= 1;
    }
    assert_eq!(Container::from_bytes(&bytes).unwrap(), container);
}

fn replaced(bytes: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let at = bytes.windows(old.len()).position(|window| window == old).unwrap();
    [&bytes[..at], new, &bytes[at + new.len()..]].concat()
}

#[test]
fn headers_that_claim_more_than_the_file_holds() {
    let array = counting(&[2, 3]);
    let huge = |bytes: &[u8]| replaced(bytes, b"(2, 3)", b"(99999, 99999)}");
    assert_refused(open_bytes("a.npy", huge(&npy::to_bytes(&array))), &["claims 79998400008 bytes"]);

    let archive = huge(&npz::to_bytes(&[("a", &array), ("b", &array)]).unwrap());
    let file = open_bytes("a.npz", archive).unwrap();
    assert_refused(file.read("a"), &["claims"]);
    assert_eq!(file.read("b").unwrap(), array);

    let v5 = mat::write::to_bytes(&[("a", &array)]).unwrap();
    let v5 = replaced(&v5, &[2, 0, 0, 0, 3, 0, 0, 0], &[0, 0, 1, 0, 0, 0, 1, 0]);
    assert_refused(open_bytes("a.mat", v5).unwrap().read("a"), &["claims"]);

    let v4 = [0, 1 << 30, 1 << 30, 0, 2].map(u32::to_le_bytes).concat();
    assert_refused(open_bytes("a.mat", [&v4[..], b"a\0"].concat()), &["claims"]);
    assert_refused(open_bytes("a.safetensors", b"\xff\xff\xff\x7f\0\0\0\0{}"), &["claims"]);
}

#[test]
fn a_compressed_variable_cannot_claim_more_than_deflate_can_give() {
    let plain = mat::write::to_bytes(&[("a", &counting(&[2, 3]))]).unwrap();
    let mut packer = ZlibEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(&[&plain[128..132], &u32::MAX.to_le_bytes(), &plain[136..]].concat()).unwrap();
    let packed = packer.finish().unwrap();
    let tag = [15, packed.len() as u32].map(u32::to_le_bytes).concat();
    assert_refused(open_bytes("a.mat", [&plain[..128], &tag, &packed].concat()), &["claims"]);
}

#[test]
fn a_sparse_matrix_too_large_to_fill_in_is_refused() {
    let header = [2, 1, 3, 0, 2].map(u32::to_le_bytes).concat();
    let shape = [1e8, 1e8, 0.0].map(f64::to_le_bytes).concat();
    let file = open_bytes("a.mat", [&header[..], b"a\0", &shape].concat()).unwrap();
    assert_refused(file.read("a"), &["memory"]);
}

#[test]
fn checksums_of_compressed_data_are_compared() {
    let mut bytes = std::fs::read(fixture("v7.mat")).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    assert!(read_all("v7.mat", &bytes).iter().all(|entry| entry.0 != "runs(2).Y"));
    let archive = npz::to_bytes(&[("a", &Array::scalar(1.5))]).unwrap();
    let archive = replaced(&archive, &1.5_f64.to_le_bytes(), &2.5_f64.to_le_bytes());
    assert_refused(open_bytes("a.npz", archive).unwrap().read("a"), &["damaged"]);
}
