//! A user's recovery problem, gathered from their files and put in proxfold's axis order.

mod given;
mod infer;
mod portions;
mod side;
mod sources;
mod tables;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Array;
use super::layout::Layout;
use super::memory::check_room;
use crate::Result;
use infer::Shapes;
pub(crate) use portions::Portions;
use sources::{Found, Sensing, Source, Sources};
use tables::Opener;

/// Where the arrays of a recovery problem are.
///
/// Each array is given as `FILE`, as `FILE:NAME`, or as a bare `NAME` inside [`file`](Self::file).
/// One that is not given is looked for in that file under its usual names; `none` leaves it out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DataFiles {
    /// The main file: npz, MAT, safetensors, HDF5, npy or CSV.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<PathBuf>,
    /// The pilots or sensing matrix, L×N (usual names: S, A, Phi, D, H)
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matrix: Option<String>,
    /// The measurements, T×L×M or as `layout` says (usual name: Y)
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measurements: Option<String>,
    /// The true signals, ordered like the measurements, or `none` (usual name: X)
    #[serde(skip_serializing_if = "Option::is_none")]
    pub truth: Option<String>,
    /// The channel covariances, N×M×M (usual name: R)
    #[serde(skip_serializing_if = "Option::is_none")]
    pub covariances: Option<String>,
    /// The noise variance of one measurement, in place of the file's `noise_var`
    #[serde(skip_serializing_if = "Option::is_none")]
    pub noise_var: Option<f64>,
    /// The symbols of a discrete signal: an array, or a list such as -1,0,1
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alphabet: Option<String>,
    /// The probability of each symbol: an array, or a list such as 0.1,0.8,0.1
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probabilities: Option<String>,
    /// The axis order of the measurements, from T (samples), L (measurements) and M (columns):
    /// TLM, LMT, LT, TL, LM and so on
    #[serde(skip_serializing_if = "Option::is_none")]
    pub layout: Option<String>,
}

impl DataFiles {
    /// One file that holds the arrays under their usual names.
    pub fn new(file: impl Into<PathBuf>) -> Self {
        Self { file: Some(file.into()), ..Self::default() }
    }

    /// Whether nothing at all is given.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The sizes that a model was trained for, or that an operator has. Unknown `columns` are 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Known {
    pub pilot_length: usize,
    pub devices: usize,
    pub columns: usize,
}

impl Known {
    fn of_operator(shape: &Array, model: Option<Self>) -> Result<Self> {
        let length =
            |at: usize| Some(shape.get(at).re).filter(|n| n.fract() == 0.0 && (1.0..4e9).contains(n));
        let lengths = (shape.len() == 2).then(|| length(0).zip(length(1))).flatten();
        let (rows, devices) = lengths.ok_or_else(|| crate::Error::input("`S_shape` must hold L and N"))?;
        let columns = model.map_or(0, |model| model.columns);
        Ok(Self { pilot_length: rows as usize, devices: devices as usize, columns })
    }
}

/// Finite, non-empty arrays whose shapes agree.
#[derive(Clone, Debug)]
pub(crate) struct Bundle {
    /// `[L, N]`, `[T, L, N]`, or `[T, M, L, N]` when it differs by column too.
    pub matrix: Option<Array>,
    /// The arrays that describe an operator in place of the matrix; empty if there is none.
    pub described: Vec<(String, Array)>,
    /// `[T, L, M]`.
    pub measurements: Array,
    /// `[T, N, M]`.
    pub truth: Option<Array>,
    /// One entry, or one for each sample.
    pub noise_var: Option<Vec<f64>>,
    /// `[N, M, M]`.
    pub covariances: Option<Array>,
    /// `[Q]`.
    pub alphabet: Option<Array>,
    /// `Q` entries that sum to 1.
    pub probabilities: Option<Vec<f64>>,
    /// The file of the measurements, for messages.
    pub name: String,
    /// What was passed over in the files, to be shown to the user.
    pub notes: Vec<String>,
    layout: Layout,
    /// Of files in which one matrix serves all samples.
    shared: Option<Shared>,
}

/// What later portions of a file need to know of the matrix, in place of reading it again.
#[derive(Clone, Debug)]
struct Shared {
    sizes: Known,
    source: Option<Source>,
}

impl Bundle {
    /// Reads and checks the arrays. `known` settles layouts and stands in for an absent matrix.
    pub(crate) fn load(files: &DataFiles, known: Option<Known>) -> Result<Self> {
        tables::settle(&portions::Cut::default(), &|opener| Self::load_with(files, known, None, opener))
    }

    /// With `shared`, it leaves out the matrix and the covariances.
    fn load_with(
        files: &DataFiles,
        known: Option<Known>,
        shared: Option<&Shared>,
        opener: &Opener,
    ) -> Result<Self> {
        let layout = files.layout.as_deref().map(Layout::parse).transpose()?;
        let sources = Sources::open(files, opener)?;
        let measurements = sources.measurements()?;
        let sensing = if shared.is_none() { sources.matrix(known.is_none())? } else { None };
        let (matrix, described) = match sensing {
            Some(Sensing::Matrix(found)) => (Some(found), Vec::new()),
            Some(Sensing::Described(arrays)) => (None, arrays),
            None => (None, Vec::new()),
        };
        let known = match described.iter().find(|(name, _)| name == "S_shape") {
            Some((_, shape)) => {
                Some(Known::of_operator(shape, known).map_err(|e| e.context(&measurements.file))?)
            }
            None => shared.map(|shared| shared.sizes).or(known),
        };
        let source = matrix.as_ref().map(Found::source).or_else(|| shared?.source.clone());
        let truth = sources.truth([Some(&measurements.source()), source.as_ref()])?;
        let covariances = if shared.is_none() { sources.covariances()? } else { None };
        let shapes = Shapes {
            measurements: &measurements,
            matrix: matrix.as_ref(),
            truth: truth.as_ref(),
            covariances: covariances.as_ref(),
            known,
        };
        let reading = shapes.settle(layout)?;
        let (alphabet, probabilities) = side::prior(sources.alphabet()?, sources.probabilities()?)?;
        let noise_var = side::noise_var(sources.noise_var()?, reading.samples)?;
        if reading.layout.letters() != Layout::OWN {
            let arrays = [Some(&measurements), matrix.as_ref(), truth.as_ref()];
            let largest = arrays.iter().flatten().map(|found| found.array.bytes()).max();
            check_room(largest.unwrap_or(0) as f64, "reordering the arrays")?;
        }
        let matrix = matrix.map(|found| reading.matrix(found.array)).transpose()?;
        let sizes = Known { pilot_length: reading.rows, devices: reading.devices, columns: reading.columns };
        Ok(Self {
            shared: matrix
                .as_ref()
                .is_none_or(|matrix| matrix.shape().len() == 2)
                .then_some(Shared { sizes, source }),
            name: measurements.file,
            matrix,
            measurements: reading.layout.convert(measurements.array, Layout::OWN)?,
            truth: truth.map(|found| reading.layout.convert(found.array, Layout::OWN)).transpose()?,
            covariances: covariances.map(|found| side::covariances(found, &reading)).transpose()?,
            described,
            noise_var,
            alphabet,
            probabilities,
            notes: Vec::new(),
            layout: reading.layout,
        })
    }

    /// The axis order in which the measurements were read, as [`DataFiles::layout`] spells it.
    pub(crate) fn layout(&self) -> &str {
        self.layout.letters()
    }

    /// Puts an estimate `[T, N, M]` in the axis order of the user's measurements.
    pub(crate) fn restore_layout(&self, estimate: Array) -> Array {
        (Layout::new(Layout::OWN).convert(estimate, self.layout.letters()))
            .expect("an estimate has the samples and columns of its measurements")
    }
}
