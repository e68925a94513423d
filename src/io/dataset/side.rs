//! Checks on side information: noise variance, covariances and the discrete prior.

use super::infer::Reading;
use super::sources::Found;
use crate::error::ensure;
use crate::io::Array;
use crate::io::layout::Layout;
use crate::io::memory::check_array_room;
use crate::{Error, Result};

/// Rounding in single precision or in printed digits stays below this relative error.
const TOLERANCE: f64 = 1e-3;

fn check_vector(found: &Found) -> Result<()> {
    let long_axes = found.shape().iter().filter(|&&length| length > 1).count();
    ensure!(long_axes <= 1, "{found} must be a vector; flatten it");
    Ok(())
}

fn non_negative(found: &Found) -> Result<Vec<f64>> {
    check_vector(found)?;
    let check = |i| {
        let value = found.array.get(i);
        let shown = if value.im == 0.0 { value.re.to_string() } else { value.to_string() };
        ensure!(
            value.im == 0.0 && value.re >= 0.0,
            "{found} holds {shown}; it must be real and not negative (and not in dB)"
        );
        Ok(value.re)
    };
    (0..found.array.len()).map(check).collect()
}

pub(super) fn noise_var(found: Option<Found>, samples: usize) -> Result<Option<Vec<f64>>> {
    let Some(found) = found else { return Ok(None) };
    ensure!(
        [1, samples].contains(&found.array.len()),
        "{found} must be one variance, or one for each of the {samples} samples; \
         option `noise_var` overrides it"
    );
    non_negative(&found).map(Some)
}

pub(super) fn prior(
    alphabet: Option<Found>,
    probabilities: Option<Found>,
) -> Result<(Option<Array>, Option<Vec<f64>>)> {
    let Some(alphabet) = alphabet else {
        return match probabilities {
            None => Ok((None, None)),
            Some(found) => Err(Error::input(format!(
                "{found} has no symbols to go with; give option `alphabet`, or pass option `probabilities = none`"
            ))),
        };
    };
    check_vector(&alphabet)?;
    let symbols = alphabet.array.len();
    let normalise = |found: Found| {
        let values = non_negative(&found)?;
        ensure!(
            values.len() == symbols,
            "{found} needs one entry for each of the {symbols} symbols of {alphabet}"
        );
        let sum: f64 = values.iter().sum();
        ensure!((sum - 1.0).abs() <= 10.0 * TOLERANCE, "{found} sums to {sum}; it must sum to 1");
        // Leave alone what is right to rounding, so that our own files read back exactly.
        let scale = if (sum - 1.0).abs() < 1e-12 { 1.0 } else { sum };
        Ok(values.iter().map(|value| value / scale).collect())
    };
    let probabilities = probabilities.map(normalise).transpose()?;
    Ok((Some(alphabet.array.reshape([symbols])?), probabilities))
}

/// The order of a stack of covariances, with I and J for the rows and columns of each.
pub(super) fn covariance_layout(found: &Found, reading: &Reading) -> Option<Layout> {
    let (n, m) = (reading.devices, reading.columns);
    let mut orders = ["NIJ", "IJN"].map(Layout::new);
    if reading.layout.letters().ends_with('T') {
        orders.reverse();
    }
    orders.into_iter().find(|order| {
        order
            .lengths(found.shape(), "NIJ")
            .is_some_and(|lengths| lengths == [n, m, m] || lengths == [1, m, m])
    })
}

/// The covariances as `[N, M, M]`. A single matrix serves every device.
pub(super) fn covariances(found: Found, reading: &Reading) -> Result<Array> {
    let (n, m, label) = (reading.devices, reading.columns, found.to_string());
    let fix = "name another array with option `covariances`, or pass option `covariances = none`";
    let layout = covariance_layout(&found, reading).ok_or_else(|| {
        Error::input(format!(
            "the covariances {label} should be [{n}, {m}, {m}], [{m}, {m}, {n}] or [{m}, {m}]; {fix}"
        ))
    })?;
    let stack = layout.convert(found.array, "NIJ")?;
    for device in 0..stack.shape()[0] {
        let at = |i: usize, j: usize| stack.get((device * m + i) * m + j);
        let slack = TOLERANCE * (0..m).map(|i| at(i, i).norm()).fold(0.0, f64::max);
        let hermitian = |i| (0..=i).all(|j| (at(i, j) - at(j, i).conj()).norm() <= slack);
        ensure!(
            (0..m).all(|i| hermitian(i) && at(i, i).re >= 0.0),
            "matrix {device} (counting from 0) of {label} is not Hermitian with a non-negative \
             diagonal, so it is no covariance; {fix}"
        );
    }
    if stack.shape()[0] == n {
        return Ok(stack);
    }
    check_array_room(n.saturating_mul(m * m), 16)?;
    let repeated = (0..n * m * m).map(|i| stack.get(i % (m * m)));
    if stack.is_complex() {
        Array::new([n, m, m], repeated.collect::<Vec<_>>())
    } else {
        Array::new([n, m, m], repeated.map(|z| z.re).collect::<Vec<_>>())
    }
}
