//! Working out which axis of a user's arrays is which.

use super::Known;
use super::sources::Found;
use crate::error::ensure;
use crate::io::Array;
use crate::io::layout::Layout;
use crate::{Error, Result};

/// A lone `Y` with more columns than this, and than unknowns, is likely a set of signals.
const MANY_COLUMNS: usize = 64;

/// The evidence.
pub(super) struct Shapes<'a> {
    pub measurements: &'a Found,
    pub matrix: Option<&'a Found>,
    pub truth: Option<&'a Found>,
    pub covariances: Option<&'a Found>,
    pub known: Option<Known>,
}

/// One way to read all the shapes without contradiction.
pub(super) struct Reading {
    pub layout: Layout,
    matrix_layout: Layout,
    pub samples: usize,
    pub rows: usize,
    pub devices: usize,
    pub columns: usize,
}

impl Reading {
    /// The matrix in proxfold's order. A stack of one matrix serves all samples.
    pub(super) fn matrix(&self, array: Array) -> Result<Array> {
        let order = match self.matrix_layout.lengths(array.shape(), "TM").as_deref() {
            Some([1, 1]) => "LN",
            Some([_, 1]) => "TLN",
            _ => "TMLN",
        };
        self.matrix_layout.convert(array, order)
    }
}

impl Shapes<'_> {
    /// The reading in the `given` layout, or else the only one that the evidence leaves.
    pub(super) fn settle(&self, given: Option<Layout>) -> Result<Reading> {
        let y = self.measurements;
        if let Some(matrix) = self.matrix {
            ensure!(
                (2..=4).contains(&matrix.shape().len()),
                "the matrix {matrix} must be L×N, or a stack of such matrices; \
                 name another array with option `matrix`"
            );
        }
        if let Some(layout) = given {
            ensure!(
                layout.lengths(y.shape(), "").is_some(),
                "option `layout = {layout}` has too few letters for {y}; give one for each axis"
            );
            let reading =
                self.read_as(&layout).map_err(|e| e.context(format!("with option `layout = {layout}`")))?;
            return self.check_truth(&reading).map(|()| reading);
        }
        let mut layouts = Layout::usual(y.shape().len());
        if y.marked {
            // MATLAB turns [T, L, 1] into [T, L] when it saves one of our files again.
            layouts.retain(|layout| matches!(layout.letters(), "TLM" | "LM" | "TL" | "L"));
        }
        ensure!(!layouts.is_empty(), "{y} has more than three axes; reshape it to T×L×M");

        let attempts: Vec<Result<Reading>> = layouts.iter().map(|layout| self.read_as(layout)).collect();
        if attempts.iter().all(Result::is_err) {
            return Err(self.no_reading(attempts));
        }
        let mut readings: Vec<Reading> = attempts.into_iter().flatten().collect();
        prefer(&mut readings, |reading| self.check_truth(reading).is_ok());
        self.check_truth(&readings[0])?;
        self.narrow(&mut readings);

        let first = &readings[0];
        let alike = |other: &Reading| {
            // With one sample of one column, the order of the axes moves no entry.
            (other.samples, other.columns, first.samples, first.columns) == (1, 1, 1, 1)
        };
        let position = |reading: &Reading| reading.layout.letters().find('L');
        // proxfold's names promise proxfold's order, except that MATLAB's order is as likely there.
        let documented = y.own_name
            && (first.layout.letters() == Layout::OWN || first.columns <= first.devices.max(MANY_COLUMNS))
            && self.matrix.is_none_or(|matrix| matrix.own_name)
            && matches!(first.layout.letters(), "TLM" | "LM")
            && (!y.from_matlab || readings.iter().all(|other| position(other) == position(first)));
        if y.marked || documented || readings[1..].iter().all(alike) {
            return Ok(readings.swap_remove(0));
        }
        let choices: Vec<String> = readings.iter().map(|r| r.layout.explain(y.shape())).collect();
        Err(Error::input(format!("{y} can be read in more than one way; add {}", choices.join(", or "))))
    }

    /// Drops the readings that the model, the covariances or the true support speak against.
    fn narrow(&self, readings: &mut Vec<Reading>) {
        if let Some(known) = self.known {
            prefer(readings, |reading| reading.columns == known.columns);
        }
        if let Some(covariances) = self.covariances {
            prefer(readings, |r| super::side::covariance_layout(covariances, r).is_some());
        }
        if let Some(joint) = self.truth.and_then(|truth| shares_support(&truth.array))
            && readings.iter().all(|reading| matches!(reading.layout.letters(), "LM" | "LT"))
        {
            prefer(readings, |reading| (reading.layout.letters() == "LM") == joint);
        }
    }

    /// Reads the measurements in `layout` and finds an order of the matrix that agrees.
    fn read_as(&self, layout: &Layout) -> Result<Reading> {
        let y = self.measurements;
        let lengths = layout.lengths(y.shape(), Layout::OWN).unwrap_or(vec![0; 3]);
        let (samples, rows, columns) = (lengths[0], lengths[1], lengths[2]);
        let reading = |matrix_layout, devices| Reading {
            layout: layout.clone(),
            matrix_layout,
            samples,
            rows,
            devices,
            columns,
        };
        let Some(matrix) = self.matrix else {
            let (expected, devices) = self.known.map_or((0, 0), |k| (k.pilot_length, k.devices));
            ensure!(
                rows == expected,
                "{y} does not fit the model or the operator, which takes L = {expected} measurements; \
                 use one that was made for this data"
            );
            return Ok(reading(Layout::new("LN"), devices));
        };
        for order in layout.of_matrix(matrix.shape().len()) {
            if let Some(&[t, m, l, n]) = order.lengths(matrix.shape(), "TMLN").as_deref()
                && l == rows
                && [(1, 1), (samples, 1), (samples, columns)].contains(&(t, m))
            {
                return Ok(reading(order, n));
            }
        }
        let advice = match *matrix.shape() {
            [l, n] if y.shape().contains(&n) && !y.shape().contains(&l) => {
                format!("the matrix has {l} rows, and needs one for each measurement; transpose it")
            }
            [l, _] => format!(
                "the matrix has {l} rows, so the measurements need L = {l}; check option `matrix` and option `measurements`"
            ),
            _ => "a stack of matrices must be T×L×N or L×N×T (T×M×L×N or L×N×M×T when it differs \
                  by column), with the T, L and M of the measurements"
                .to_owned(),
        };
        Err(Error::input(format!("{y} does not fit {matrix}: {advice}")))
    }

    /// Why no usual order fits, or the unusual orders that would.
    fn no_reading(&self, mut attempts: Vec<Result<Reading>>) -> Error {
        let y = self.measurements;
        let choices: Vec<String> = (["TLM", "LMT", "TML", "MTL"].into_iter().map(Layout::new))
            .filter(|layout| y.shape().len() == 3 && self.read_as(layout).is_ok())
            .map(|layout| layout.explain(y.shape()))
            .collect();
        match attempts.swap_remove(0) {
            Err(error) if choices.is_empty() => error,
            _ => Error::input(format!(
                "{y} is not in an order that proxfold assumes; add {}",
                choices.join(", or ")
            )),
        }
    }

    fn check_truth(&self, reading: &Reading) -> Result<()> {
        let Some(truth) = self.truth else {
            return Ok(());
        };
        let Reading { layout, samples, devices, columns, .. } = reading;
        let own = [*samples, *devices, *columns];
        let expected = Layout::new(Layout::OWN).lengths(&own, layout.letters()).unwrap_or_default();
        ensure!(
            layout.lengths(truth.shape(), Layout::OWN).is_some_and(|lengths| lengths == own),
            "the truth {truth} should be {expected:?} to go with {} and N = {devices} unknowns; \
             reorder it, name another array with option `truth`, or pass option `truth = none`",
            self.measurements
        );
        Ok(())
    }
}

/// Keeps the readings that pass the test, unless none does.
fn prefer(readings: &mut Vec<Reading>, test: impl Fn(&Reading) -> bool) {
    if readings.iter().any(&test) {
        readings.retain(test);
    }
}

/// Whether the columns of a matrix are one jointly sparse signal (`true`) or separate sparse
/// signals (`false`). A matrix without zeros says neither.
fn shares_support(truth: &Array) -> Option<bool> {
    let &[rows, columns] = truth.shape() else {
        return None;
    };
    let filled = |row: usize| (0..columns).filter(|c| truth.get(row * columns + c) != 0.0.into()).count();
    let counts: Vec<usize> = (0..rows).map(filled).filter(|&count| count > 0).collect();
    let fill = counts.iter().sum::<usize>() as f64 / (counts.len() * columns) as f64;
    match fill {
        1.0 if counts.len() < rows => Some(true),
        ..0.75 => Some(false),
        _ => None,
    }
}
