//! Snapshots in files: what `generate` stores beside Y, and reading that or a user's own arrays.

use std::path::Path;
use std::sync::Arc;

use num_complex::Complex64;
use serde_json::{Value, json};

use super::stored::Stored;
use super::{Snapshots, Stream};
use crate::error::ensure;
use crate::io::{Array, ArrayFile};
use crate::problem::Covariances;
use crate::problem::antenna::{Geometry, Sketch, Snapshot, TrueCovariance};
use crate::tensor::Matrix;
use crate::{Error, Result, settings};

const SELECTED: &str = "selected";
const WEIGHTS: &str = "B";
const TRUTH: &str = "covariance_true";
const TRUTH_FROM: &str = "covariance_from";
/// The keys of `[scenario.array]`, as a file names them.
const ARRAY_KEYS: [&str; 6] = [
    "array_antennas",
    "array_spacing",
    "array_positions",
    "array_grid",
    "array_azimuth_deg",
    "array_elevation_deg",
];

/// One fixed sketch, or one for each snapshot of windows of the given length.
pub(super) fn sketch_array(sketches: &[&Sketch], window: Option<usize>) -> Result<(&'static str, Array)> {
    let (outputs, length) = (sketches[0].outputs(), window.unwrap_or(1));
    let samples = sketches.len() / length;
    let matrices: Vec<&Matrix> = sketches.iter().filter_map(|sketch| sketch.matrix()).collect();
    if !matrices.is_empty() {
        let leading = window.map_or(Vec::new(), |_| vec![samples, length]);
        return Ok((WEIGHTS, Matrix::stack(&matrices, &leading, |_| 1.0)?));
    }
    let indices = sketches.chunks(length).flat_map(|window| {
        (0..outputs * length).map(move |at| window[at % length].antennas()[at / length] as f64)
    });
    let shape = window.map_or(vec![outputs], |_| vec![samples, outputs, length]);
    Ok((SELECTED, Array::new(shape, indices.collect::<Vec<_>>())?))
}

/// The array's geometry and the true covariances.
pub(super) fn description(
    geometry: &Geometry,
    truth: &[(usize, Arc<TrueCovariance>)],
) -> Result<Vec<(&'static str, Array)>> {
    let table = settings::tree(&geometry.settings);
    let mut arrays = Vec::new();
    for name in ARRAY_KEYS {
        let array = match &table[&name["array_".len()..]] {
            Value::Array(rows) if rows[0].is_array() => {
                let entry = |at: usize| rows[at / 3][at % 3].as_f64().unwrap_or(0.0);
                Array::new([rows.len(), 3], (0..3 * rows.len()).map(entry).collect::<Vec<_>>())?
            }
            Value::Array(pair) => Array::new([2], pair.iter().filter_map(Value::as_f64).collect::<Vec<_>>())?,
            Value::Number(number) => Array::scalar(number.as_f64().unwrap_or_default()),
            _ => continue,
        };
        arrays.push((name, array));
    }
    let matrices = truth.iter().map(|(_, truth)| truth.covariance.clone()).collect();
    let firsts: Vec<f64> = truth.iter().map(|(first, _)| *first as f64).collect();
    arrays.push((TRUTH, Covariances { matrices }.to_array(|_| 1.0)?));
    arrays.push((TRUTH_FROM, Array::new([truth.len()], firsts)?));
    Ok(arrays)
}

/// Which axis of a matrix of sketches counts the snapshots.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SnapshotAxis {
    /// The first axis.
    Rows,
    /// The second axis.
    Columns,
}

/// The options that describe a file of snapshots.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct SnapshotFiles {
    /// The antennas that were sampled: one list, or an array shaped like Y; by default `selected`
    pub selected: Option<String>,
    /// Sketch matrices: `[m, M]`, or `[snapshots, m, M]`; by default `B`
    pub sketch: Option<String>,
    /// The antenna indices count from 1, as in MATLAB
    pub one_based: bool,
    /// Where a matrix Y has its snapshots; by default rows, if they fit
    pub snapshots_in: Option<SnapshotAxis>,
    /// The noise variance of one entry of Y; 0 for none; by default `noise_var`
    pub noise_var: Option<f64>,
}

enum Sketches {
    Fixed(Sketch),
    Selections(Stored),
    Weights(Stored),
}

/// A file of snapshots, checked as far as can be without reading them all.
pub(crate) struct Recording {
    /// The files of the measurements and of the sketches.
    names: [String; 2],
    geometry: Arc<Geometry>,
    /// `[snapshots, m]` or `[windows, m, T]`.
    measurements: Stored,
    sketches: Sketches,
    index_base: usize,
    /// One for all, or one for each row of the measurements.
    noise_var: Vec<f64>,
    truth: Vec<(usize, Arc<TrueCovariance>)>,
}

fn reals(array: &Array) -> Vec<f64> {
    (0..array.len()).map(|at| array.get(at).re).collect()
}

/// The array of one of these names in the main file.
fn beside(file: Option<&ArrayFile>, names: &[&str]) -> Result<Option<Array>> {
    let Some(file) = file else { return Ok(None) };
    let name = file.find(names, |_| true, "")?;
    name.map(|name| file.read(&name)).transpose()
}

/// The file's own description of the array, with the keys of `given` laid over it.
fn read_geometry(file: Option<&ArrayFile>, given: &Value) -> Result<Geometry> {
    let number = |&x: &f64| {
        if x.fract() == 0.0 && x.abs() < 1e15 { json!(x as i64) } else { json!(x) }
    };
    let list = |values: &[f64]| values.iter().map(number).collect::<Value>();
    let mut table = json!({});
    for name in ARRAY_KEYS {
        let Some(array) = beside(file, &[name])? else {
            continue;
        };
        let (key, values) = (&name["array_".len()..], reals(&array));
        table[key] = match (key, &values[..]) {
            ("positions", [_, ..]) => {
                values.chunks(array.shape().get(1).copied().unwrap_or(1)).map(list).collect()
            }
            (_, [one]) => number(one),
            _ => list(&values),
        };
    }
    if !given.is_null() {
        settings::merge(&mut table, given);
    }
    ensure!(
        !table["antennas"].is_null() || !table["positions"].is_null(),
        "the file does not describe the array; pass option `antennas = 64` for a linear one or option `antennas = 8x8` \
         for a rectangular one, or give `array_positions`"
    );
    Geometry::new(&settings::parse(&table, "array")?)
}

fn read_truth(file: Option<&ArrayFile>, antennas: usize) -> Result<Vec<(usize, Arc<TrueCovariance>)>> {
    let Some(array) = beside(file, &[TRUTH])? else {
        return Ok(Vec::new());
    };
    let firsts = beside(file, &[TRUTH_FROM])?.map_or(vec![0.0], |array| reals(&array));
    ensure!(
        array.shape().ends_with(&[antennas; 2]) && array.len() == firsts.len() * antennas * antennas,
        "`{TRUTH}` has shape {:?}; it needs a {antennas}×{antennas} matrix for each entry of `{TRUTH_FROM}`",
        array.shape()
    );
    ensure!(
        firsts.first() == Some(&0.0) && firsts.is_sorted_by(|a, b| a < b),
        "`{TRUTH_FROM}` must ascend from 0"
    );
    array.check_finite(TRUTH)?;
    let stack = array.reshape([firsts.len(), antennas, antennas])?;
    let covariances = Covariances::from_array(&stack, |_| 1.0).map_err(|e| e.context(TRUTH))?;
    let pairs = firsts.into_iter().zip(covariances.matrices);
    pairs
        .map(|(first, matrix)| {
            ensure!(
                (0..antennas).any(|i| matrix[(i, i)].re > 0.0),
                "`{TRUTH}` holds a matrix of zeros; leave it out"
            );
            Ok((first as usize, Arc::new(TrueCovariance::new(matrix)?)))
        })
        .collect()
}

fn weights(entries: &[Complex64], antennas: usize) -> Result<Sketch> {
    let matrix = Matrix::from_fn(entries.len() / antennas, antennas, true, |i, j| entries[i * antennas + j]);
    let energy: f64 = entries.iter().map(Complex64::norm_sqr).sum::<f64>() / matrix.rows() as f64;
    ensure!(
        (0.25..=4.0).contains(&energy),
        "the rows of the sketch matrix have a mean squared norm of {energy:.3e}; \
         scale it and Y (and the noise variance) so that they have unit norm"
    );
    let bound = matrix.norm_squared()?;
    Ok(Sketch::Weights(Arc::new(matrix), bound))
}

fn selection(entries: &[Complex64], base: usize, antennas: usize) -> Result<Sketch> {
    ensure!(entries.iter().all(|index| index.im == 0.0), "an antenna index is complex");
    let indices: Vec<f64> = entries.iter().map(|index| index.re).collect();
    Sketch::selection(&indices, base, antennas).map_err(|error| {
        let hint = if base == 0 && indices.contains(&(antennas as f64)) {
            " (pass option `one_based` if they count from 1)"
        } else {
            ""
        };
        Error::input(format!("{error}{hint}"))
    })
}

impl Recording {
    /// `spec` is `FILE` or `FILE:NAME`, and `array` holds keys of `[scenario.array]`.
    pub fn open(spec: &str, options: &SnapshotFiles, array: &Value) -> Result<Self> {
        let (measurements, file) = Stored::open(spec, &["Y", "measurements", "snapshots"], "")?;
        let side = |spec: &Option<String>, name: &str, flag: &str| match spec {
            Some(spec) => Stored::open(spec, &[name], flag).map(|(stored, _)| Some(stored)),
            None if options.selected.is_some() || options.sketch.is_some() => Ok(None),
            None => Ok(beside(file.as_ref(), &[name])?.map(|array| Stored::Memory(array.into()))),
        };
        let sides =
            [side(&options.selected, SELECTED, "selected")?, side(&options.sketch, WEIGHTS, "sketch")?];
        Self::check(spec, measurements, sides, file.as_ref(), options, array)
            .map_err(|error| error.in_file(Path::new(spec)))
    }

    /// [`open`](Self::open) for arrays in memory.
    pub fn given(snapshots: &Snapshots, array: &Value) -> Result<Self> {
        const NAME: &str = "the data";
        let file = ArrayFile::in_memory(NAME, &snapshots.beside);
        let side = |name| beside(Some(&file), &[name]);
        let sides = [side(SELECTED)?, side(WEIGHTS)?].map(|side| side.map(|a| Stored::Memory(a.into())));
        let (one_based, snapshots_in) = (snapshots.one_based, snapshots.axis);
        let options = SnapshotFiles { one_based, snapshots_in, ..SnapshotFiles::default() };
        let measurements = Stored::Memory(snapshots.measurements.clone());
        Self::check(NAME, measurements, sides, Some(&file), &options, array)
    }

    fn check(
        name: &str,
        mut measurements: Stored,
        sides: [Option<Stored>; 2],
        file: Option<&ArrayFile>,
        options: &SnapshotFiles,
        array: &Value,
    ) -> Result<Self> {
        let geometry = Arc::new(read_geometry(file, array)?);
        let (antennas, index_base) = (geometry.antennas(), usize::from(options.one_based));
        let shape = measurements.shape().to_vec();
        ensure!(
            (2..=3).contains(&shape.len()) && !shape.contains(&0),
            "the snapshots have shape {shape:?}; they need [snapshots, m] or [windows, m, T]"
        );
        let entries = |stored: &Stored| -> Result<Vec<Complex64>> {
            let array = stored.whole()?;
            array.check_finite("the sketch")?;
            Ok((0..array.len()).map(|at| array.get(at)).collect())
        };
        let is_list = |shape: &[usize]| shape.iter().filter(|&&length| length != 1).count() <= 1;
        let (mut sketches, outputs) = match sides {
            [Some(_), Some(_)] => {
                return Err(Error::input(format!(
                    "there are both `{SELECTED}` and `{WEIGHTS}`; choose with option `selected` or option `sketch`"
                )));
            }
            [Some(lists), _] if lists.shape() == shape => (Sketches::Selections(lists), None),
            [Some(list), _] => {
                ensure!(
                    is_list(list.shape()),
                    "the antenna indices have shape {:?}; they need that of the snapshots, {shape:?}, or to be one list",
                    list.shape()
                );
                let sketch = selection(&entries(&list)?, index_base, antennas)?;
                (Sketches::Fixed(sketch.clone()), Some(sketch.outputs()))
            }
            [_, Some(matrices)] => match *matrices.shape() {
                [outputs, width] if outputs > 0 && width == antennas => {
                    (Sketches::Fixed(weights(&entries(&matrices)?, antennas)?), Some(outputs))
                }
                [_, .., outputs, width] if width == antennas => (Sketches::Weights(matrices), Some(outputs)),
                ref other => {
                    return Err(Error::input(format!(
                        "the sketch matrices have shape {other:?}; they need [m, {antennas}] or [snapshots, m, {antennas}]"
                    )));
                }
            },
            [None, None] => (Sketches::Fixed(Sketch::Selection((0..antennas).collect())), Some(antennas)),
        };

        let fits = |length: usize| outputs.map_or(length <= antennas, |outputs| length == outputs);
        let by_columns = match options.snapshots_in {
            Some(axis) => axis == SnapshotAxis::Columns,
            None => !fits(shape[1]) && fits(shape[0]),
        };
        if by_columns && shape.len() == 2 {
            measurements = measurements.transposed()?;
            if let Sketches::Selections(lists) = &mut sketches {
                *lists = lists.transposed()?;
            }
        }
        let rows = measurements.shape()[0];
        ensure!(
            fits(measurements.shape()[1]),
            "the snapshots have shape {shape:?}, but each should have {} entries; \
             check option `antennas`, option `snapshots_in`, and option `selected` or option `sketch`",
            outputs.map_or(format!("at most {antennas}"), |outputs| outputs.to_string())
        );

        let noise_var = match options.noise_var {
            Some(variance) => vec![variance],
            None => beside(file, &["noise_var", "noise_variance", "noiseVar", "sigma2"])?
                .map(|array| reals(&array))
                .ok_or_else(|| {
                    Error::input(
                        "the noise variance is unknown; pass option `noise_var`, with 0 for noise-free data",
                    )
                })?,
        };
        ensure!(
            [1, rows].contains(&noise_var.len())
                && noise_var.iter().all(|v| (0.0..f64::INFINITY).contains(v)),
            "the noise variance must be one number, or {rows} of them, finite and at least 0"
        );
        let this = Self {
            names: [name, options.selected.as_deref().or(options.sketch.as_deref()).unwrap_or(name)]
                .map(str::to_owned),
            truth: read_truth(file, antennas)?,
            geometry,
            measurements,
            sketches,
            index_base,
            noise_var,
        };
        if let Sketches::Weights(matrices) = &this.sketches {
            let count: usize = matrices.shape().iter().rev().skip(2).product();
            ensure!(
                count == this.length(),
                "there are {count} sketch matrices for {} snapshots; give one for each, or one for all",
                this.length()
            );
        }
        Ok(this)
    }

    /// T, if the file is cut into windows.
    pub fn window(&self) -> Option<usize> {
        self.measurements.shape().get(2).copied()
    }

    fn length(&self) -> usize {
        self.measurements.shape()[0] * self.window().unwrap_or(1)
    }

    /// The first `length` snapshots, or all of them.
    pub fn stream(&self, length: Option<usize>) -> Result<Stream<'_>> {
        let (outputs, antennas) = (self.measurements.shape()[1], self.geometry.antennas());
        let length = self.length().min(length.unwrap_or(usize::MAX));
        let mut measurements = self.measurements.entries(outputs, true)?;
        let mut sketch: Box<dyn FnMut() -> Result<Sketch>> = match &self.sketches {
            Sketches::Fixed(sketch) => Box::new(|| Ok(sketch.clone())),
            Sketches::Selections(lists) => {
                let mut next = lists.entries(outputs, true)?;
                Box::new(move || selection(&next()?, self.index_base, antennas))
            }
            Sketches::Weights(matrices) => {
                let mut next = matrices.entries(outputs * antennas, false)?;
                Box::new(move || weights(&next()?, antennas))
            }
        };
        let read = move |at: usize| {
            let place = |file: usize| format!("{}: snapshot {at} (counting from 0)", self.names[file]);
            Ok(Snapshot {
                measurements: measurements().map_err(|error| error.context(place(0)))?,
                sketch: sketch().map_err(|error| error.context(place(1)))?,
                noise_var: self.noise_var[at / self.window().unwrap_or(1) % self.noise_var.len()],
            })
        };
        Ok(Stream {
            geometry: self.geometry.clone(),
            truth: self.truth.clone(),
            snapshots: Box::new((0..length).map(read)),
            outputs,
            length,
        })
    }
}
