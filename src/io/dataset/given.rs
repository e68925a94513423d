//! Checks on arrays that come from memory, and so have proxfold's own order.

use super::{Bundle, Known};
use crate::error::ensure;
use crate::io::Array;
use crate::io::layout::Layout;
use crate::{Error, Result};

fn check(array: &Array, name: &str) -> Result<()> {
    ensure!(!array.is_empty(), "{name} has shape {:?}, and so is empty", array.shape());
    array.check_finite(name)
}

fn reals(array: &Array, name: &str) -> Result<Vec<f64>> {
    check(array, name)?;
    let values = || (0..array.len()).map(|at| array.get(at));
    ensure!(values().all(|value| value.im == 0.0 && value.re >= 0.0), "{name} must be real and not negative");
    Ok(values().map(|value| value.re).collect())
}

impl Bundle {
    /// Y, with a matrix or else with the `known` sizes of an operator or a model.
    pub(crate) fn given(matrix: Option<Array>, measurements: Array, known: Option<Known>) -> Result<Self> {
        check(&measurements, "Y")?;
        let (rows, stack) = match matrix.as_ref().map(Array::shape) {
            None => (known.map_or(0, |known| known.pilot_length), Vec::new()),
            Some([stack @ .., rows, _]) if stack.len() <= 2 => (*rows, stack.to_vec()),
            Some(shape) => {
                return Err(Error::input(format!(
                    "S has shape {shape:?}; it must be [L, N], or [T, L, N] if it differs by sample"
                )));
            }
        };
        matrix.iter().try_for_each(|matrix| check(matrix, "S"))?;
        let shape = measurements.shape();
        let is_single =
            known.is_some_and(|known| known.columns == 1) || stack.first().is_some_and(|&t| t > 1);
        let layout = Layout::new(match *shape {
            [_, length, _] if length == rows => "TLM",
            [_, length] if length == rows && (is_single || shape[0] != rows) => "TL",
            [length, _] if length == rows => "LM",
            [length] if length == rows => "L",
            _ => {
                return Err(Error::input(format!(
                    "Y has shape {shape:?}, and S has L = {rows} rows; Y must be [T, L, M], or [L, M] for one sample"
                )));
            }
        });
        let measurements = layout.convert(measurements, Layout::OWN)?;
        let (samples, columns) = (measurements.shape()[0], measurements.shape()[2]);
        ensure!(
            stack.iter().all(|&length| length == 1) || [samples, columns].starts_with(&stack),
            "S holds {stack:?} matrices, and Y has {samples} samples of {columns} columns; give one matrix for each sample"
        );
        let shared = |matrix: Array| {
            let shape = matrix.shape()[stack.len()..].to_vec();
            if stack.iter().all(|&length| length == 1) { matrix.reshape(shape) } else { Ok(matrix) }
        };
        Ok(Self {
            shared: None,
            matrix: matrix.map(shared).transpose()?,
            described: Vec::new(),
            truth: None,
            noise_var: None,
            covariances: None,
            alphabet: None,
            probabilities: None,
            name: "the data".to_owned(),
            notes: Vec::new(),
            measurements,
            layout,
        })
    }

    /// X, in the order of Y.
    pub(crate) fn set_truth(&mut self, truth: Array, devices: usize) -> Result<()> {
        check(&truth, "X")?;
        let own = [self.measurements.shape()[0], devices, self.measurements.shape()[2]];
        let expected = Layout::new(Layout::OWN).lengths(&own, self.layout()).unwrap_or_default();
        ensure!(
            truth.shape() == expected || truth.shape() == own,
            "X has shape {:?}; to go with S and Y it must be {expected:?}",
            truth.shape()
        );
        self.truth =
            Some(if truth.shape() == own { truth } else { self.layout.convert(truth, Layout::OWN)? });
        Ok(())
    }

    pub(crate) fn set_noise_var(&mut self, variances: &Array) -> Result<()> {
        let samples = self.measurements.shape()[0];
        ensure!(
            [1, samples].contains(&variances.len()),
            "noise_var has {} entries; give one, or one for each of the {samples} samples",
            variances.len()
        );
        self.noise_var = Some(reals(variances, "noise_var")?);
        Ok(())
    }

    pub(crate) fn set_covariances(&mut self, covariances: Array, devices: usize) -> Result<()> {
        check(&covariances, "R")?;
        let expected = [devices, self.measurements.shape()[2], self.measurements.shape()[2]];
        ensure!(
            covariances.shape() == expected,
            "R has shape {:?}; it must be {expected:?}",
            covariances.shape()
        );
        self.covariances = Some(covariances);
        Ok(())
    }

    pub(crate) fn set_alphabet(&mut self, symbols: Array, probabilities: Option<&Array>) -> Result<()> {
        check(&symbols, "alphabet")?;
        self.probabilities = probabilities.map(|array| reals(array, "probabilities")).transpose()?;
        let count = symbols.len();
        self.alphabet = Some(symbols.reshape([count])?);
        Ok(())
    }
}
