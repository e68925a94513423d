//! Reading and writing a range of samples at a time.

use std::fs;

use super::*;
use crate::io::{DiskFile, FORMAT_NAME, SampleReader, SampleWriter, npy, npz};

/// All ranges of `step` samples.
fn ranges(mut reader: SampleReader, step: usize) -> Result<Vec<Array>> {
    std::iter::from_fn(|| reader.read(step).transpose()).collect()
}

fn reader(path: &Path, name: &str) -> SampleReader {
    DiskFile::open(path).unwrap().unwrap().samples(name).unwrap().unwrap()
}

#[test]
fn ranges_join_to_the_array_that_is_read_whole() {
    for (name, streams) in [
        ("types.npz", 14),
        ("problem/clean.npz", 3),
        ("cube.npy", 0),
        ("latest.h5", 12),
        ("links.h5", 3),
        ("problem/chunks.h5", 2),
        ("v73.mat", 0),
    ] {
        let (whole, disk) = (ArrayFile::open(&fixture(name)).unwrap(), DiskFile::open(&fixture(name)));
        let (disk, mut streamed) = (disk.unwrap().unwrap(), 0);
        assert_eq!((disk.arrays().entries(), disk.arrays().format()), (whole.entries(), whole.format()));
        for entry in whole.entries() {
            assert_eq!(disk.arrays().read(&entry.name), whole.read(&entry.name));
            for step in [1, 3, usize::MAX] {
                let Some(reader) = disk.samples(&entry.name).unwrap() else { continue };
                assert_eq!(reader.shape(), entry.shape);
                let (ranges, array) = (ranges(reader, step).unwrap(), whole.read(&entry.name).unwrap());
                assert_eq!(ranges.len(), entry.shape[0].div_ceil(step));
                assert!(ranges.iter().all(|range| range.dtype() == array.dtype()));
                assert_eq!(ranges.iter().flat_map(entries).collect::<Vec<_>>(), entries(&array), "{entry:?}");
                streamed += usize::from(step == 1);
            }
        }
        assert_eq!(streamed, streams, "{name}");
    }
    for name in ["v7.mat", "proxfold_v1.csv", "absent.npz", "problem"] {
        assert!(DiskFile::open(&fixture(name)).unwrap().is_none());
    }
}

#[test]
fn damage_shows_no_later_than_the_last_range() {
    let folder = tempfile::tempdir().unwrap();
    let (path, array) = (folder.path().join("a.npz"), counting(&[4, 2]));
    let mut bytes = npz::to_bytes(&[("a", &array)]).unwrap();
    let one = bytes.windows(8).position(|window| window == 1_f64.to_le_bytes()).unwrap();
    bytes[one] ^= 1;
    fs::write(&path, bytes).unwrap();
    let mut reader = reader(&path, "a");
    assert!(reader.read(3).is_ok());
    for _ in 0..2 {
        assert_refused(reader.read(3), &["a.npz", "`a`", "checksum"]);
    }
    fs::write(&path, &npy::to_bytes(&array)[..150]).unwrap();
    assert_refused(DiskFile::open(&path).map(drop), &["a.npz", "cut short"]);
}

#[test]
fn appended_samples_read_back_whole() {
    let folder = tempfile::tempdir().unwrap();
    let arrays = every_kind();
    let (by_sample, mark) = (&borrowed(&arrays)[..5], Array::scalar(1.0));
    let whole = [(FORMAT_NAME, &mark), ("leer_ü", &arrays[5].1)];
    for name in ["new/out.npz", "out.h5"] {
        let path = folder.path().join(name);
        let mut writer = SampleWriter::create(&path, 6).unwrap().unwrap();
        (0..3).for_each(|_| writer.append(by_sample).unwrap());
        assert!(!path.exists());
        assert_eq!(writer.finish(&whole).unwrap(), path);
        let file = ArrayFile::open(&path).unwrap();
        assert_eq!(file.entries().len(), 7);
        for &(name, array) in by_sample {
            assert_eq!(entries(&file.read(name).unwrap()), entries(array).repeat(3), "{name}");
            assert_eq!(ranges(reader(&path, name), 2).unwrap(), vec![array.clone(); 3], "{name}");
        }
        whole.iter().for_each(|&(name, array)| assert_eq!(&file.read(name).unwrap(), array));
    }
}

#[test]
fn a_file_can_be_rewritten_while_it_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let (path, array) = (folder.path().join("a.npy"), counting(&[5, 3]));
    fs::write(&path, npy::to_bytes(&array)).unwrap();
    let mut writer = SampleWriter::create(&path, 5).unwrap().unwrap();
    let mut reader = reader(&path, "a");
    while let Some(range) = reader.read(2).unwrap() {
        writer.append(&[("X", &range)]).unwrap();
    }
    drop(reader);
    writer.finish(&[(FORMAT_NAME, &Array::scalar(1.0))]).unwrap();
    assert_eq!(fs::read(&path).unwrap(), npy::to_bytes(&array));
}

#[test]
fn an_unfinished_file_leaves_the_old_one_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let (path, two) = (folder.path().join("out.npz"), counting(&[2, 3]));
    fs::write(&path, "old").unwrap();
    let started = || {
        let mut writer = SampleWriter::create(&path, 4).unwrap().unwrap();
        writer.append(&[("X", &two)]).map(|()| writer).unwrap()
    };
    assert!(started().finish(&[]).unwrap_err().to_string().contains("only 2 of 4"));
    let single = Array::new([2, 3], vec![0.0_f32; 6]).unwrap();
    for wrong in [("Y", &two), ("X", &counting(&[2, 4])), ("X", &counting(&[3, 3])), ("X", &single)] {
        let mut writer = started();
        assert!(writer.append(&[wrong]).is_err() && writer.append(&[("X", &two)]).is_err());
    }
    let mut writer = started();
    writer.append(&[("X", &two)]).unwrap();
    assert_refused(writer.finish(&[("X", &two)]), &["both be called `X`"]);
    let mut writer = SampleWriter::create(&path.with_extension("npy"), 2).unwrap().unwrap();
    assert_refused(writer.append(&[("X", &two), ("p", &two)]), &["holds one array", "X, p"]);
    drop(writer);
    assert!(SampleWriter::create(&path.with_extension("mat"), 2).unwrap().is_none());
    assert_eq!((fs::read(&path).unwrap(), fs::read_dir(&folder).unwrap().count()), (b"old".to_vec(), 1));
}
