//! VAMP and ADMM in the singular basis of a shared matrix, one sample at a time.
//!
//! With A = Uᴴ S, a layer of either takes a product with Aᴴ and one with A. But A Aᴴ is diagonal, so A
//! times a message follows from the layers before and from A X, where X has few rows that count. That
//! leaves one dense product in a layer.

mod admm;
mod mixture;
mod training;
mod vamp;

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use pulp::Simd;

pub(crate) use admm::{Admm, AdmmStep};
pub(crate) use mixture::{Components, Prior};
pub(crate) use training::VampTraining;
pub(crate) use vamp::{Vamp, VampLayer, VampStart};

use super::factors::Factors;
use super::panels::{Panels, stride};
use super::simd::{Aligned, InstructionSet, LINE};
use crate::tensor::Matrix;

/// One signal, `[M · P][rows]`, with room after each line for the products.
struct Lines {
    values: Aligned,
    count: usize,
    rows: usize,
    stride: usize,
}

impl Lines {
    fn zeros(count: usize, rows: usize) -> Self {
        Self { values: Aligned::zeros(count * stride(rows)), count, rows, stride: stride(rows) }
    }

    /// A line with the zeros that fill its last vector, so that a loop over it has no remainder.
    #[inline(always)]
    fn whole(&self, line: usize) -> &[f32] {
        &self.values[line * self.stride..][..self.rows.next_multiple_of(LINE)]
    }

    #[inline(always)]
    fn whole_mut(&mut self, line: usize) -> &mut [f32] {
        &mut self.values[line * self.stride..][..self.rows.next_multiple_of(LINE)]
    }

    /// Sets each line to `factor(column)` times the squared magnitudes of a column of `signal`.
    #[inline(always)]
    fn set_powers(&mut self, signal: &Self, factor: impl Fn(usize) -> f32) {
        let is_complex = signal.count > self.count;
        for column in 0..self.count {
            let (factor, out) = (factor(column), self.whole_mut(column));
            if is_complex {
                for ((out, re), im) in
                    out.iter_mut().zip(signal.whole(2 * column)).zip(signal.whole(2 * column + 1))
                {
                    *out = (re * re + im * im) * factor;
                }
            } else {
                for (out, value) in out.iter_mut().zip(signal.whole(column)) {
                    *out = value * value * factor;
                }
            }
        }
    }

    fn to_vec(&self) -> Vec<f32> {
        let mut values = Vec::with_capacity(self.count * self.rows);
        self.push_to(&mut values);
        values
    }

    fn load(&mut self, sample: &[f32]) {
        sample
            .chunks_exact(self.rows)
            .enumerate()
            .for_each(|(line, values)| self[line].copy_from_slice(values));
    }

    fn push_to(&self, out: &mut Vec<f32>) {
        (0..self.count).for_each(|line| out.extend_from_slice(&self[line]));
    }

    #[inline(always)]
    fn energy<S: Simd>(&self, simd: S) -> f32 {
        let mut sum = 0.0;
        for line in 0..self.count {
            sum += super::simd::dot(simd, &self[line], &self[line]);
        }
        sum
    }

    #[inline(always)]
    fn distance<S: Simd>(&self, simd: S, other: &Self) -> f32 {
        // The room after each line holds zeros.
        let ((own, _), (other, _)) = (S::as_simd_f32s(&self.values), S::as_simd_f32s(&other.values));
        let mut sum = simd.splat_f32s(0.0);
        for (&a, &b) in own.iter().zip(other) {
            let change = simd.sub_f32s(a, b);
            sum = super::simd::mul_add(simd, change, change, sum);
        }
        simd.reduce_sum_f32s(sum)
    }

    /// Sets `out` to the energy of each row over some lines.
    #[inline(always)]
    fn row_energies(&self, lines: std::ops::Range<usize>, out: &mut [f32]) {
        out.fill(0.0);
        for line in lines {
            for (sum, value) in out.iter_mut().zip(self.whole(line)) {
                *sum += value * value;
            }
        }
    }
}

impl Index<usize> for Lines {
    type Output = [f32];

    #[inline(always)]
    fn index(&self, line: usize) -> &[f32] {
        &self.values[line * self.stride..][..self.rows]
    }
}

impl IndexMut<usize> for Lines {
    #[inline(always)]
    fn index_mut(&mut self, line: usize) -> &mut [f32] {
        &mut self.values[line * self.stride..][..self.rows]
    }
}

/// Uᴴ, A = Uᴴ S and Aᴴ, packed.
pub(crate) struct Singular {
    set: InstructionSet,
    rotation: Arc<Panels>,
    rotated: Arc<Panels>,
    adjoint: Arc<Panels>,
    /// U, unless it spans all of Y.
    range: Option<Arc<Panels>>,
    /// λ, the diagonal of A Aᴴ.
    eigenvalues: Vec<f32>,
    columns: usize,
    parts: usize,
}

impl Singular {
    /// From Uᴴ, A and Aᴴ, and from M and P.
    pub fn new(
        matrices: [&Matrix; 3],
        eigenvalues: Vec<f32>,
        [columns, parts]: [usize; 2],
        set: InstructionSet,
    ) -> Self {
        struct Range(Arc<Panels>);
        let spans = eigenvalues.len() == matrices[0].columns() && !eigenvalues.contains(&0.0);
        let range = (!spans)
            .then(|| matrices[0].kept(|| Range(Arc::new(Panels::new(&matrices[0].adjoint())))).0.clone());
        let [rotation, rotated, adjoint] = matrices.map(|matrix| matrix.kept(|| Panels::new(matrix)));
        Self { set, rotation, rotated, adjoint, range, eigenvalues, columns, parts }
    }

    fn lines(&self) -> usize {
        self.columns * self.parts
    }

    fn devices(&self) -> usize {
        self.rotated.columns
    }

    fn pilot_length(&self) -> usize {
        self.rotation.columns
    }

    /// λ, with zeros to fill the last vector.
    fn padded_eigenvalues(&self) -> Vec<f32> {
        let mut padded = self.eigenvalues.clone();
        padded.resize(padded.len().next_multiple_of(LINE), 0.0);
        padded
    }

    /// Room for the signals of these measurements, `[T, M, P, L]`, at so many depths.
    fn room(&self, measurements: &[f32], depths: usize) -> Vec<Reached> {
        let size = measurements.len() / self.pilot_length() * self.devices();
        (0..depths).map(|_| Reached { signal: Vec::with_capacity(size), ..Reached::default() }).collect()
    }

    /// A zero signal with the rows of X.
    fn signal(&self) -> Lines {
        Lines::zeros(self.lines(), self.devices())
    }

    /// A zero signal with the rows of Uᴴ Y.
    fn residual(&self) -> Lines {
        Lines::zeros(self.lines(), self.eigenvalues.len())
    }
}

/// The products on one sample.
struct Products<'a> {
    basis: &'a Singular,
    factors: Factors,
    /// Y, and Uᴴ Y.
    given: Lines,
    measurements: Lines,
    /// ‖Y‖², and the part of it that the basis leaves out.
    energy: f32,
    unexplained: f32,
}

impl<'a> Products<'a> {
    fn new(basis: &'a Singular) -> Self {
        let (lines, length) = (basis.lines(), basis.pilot_length());
        let factors = Factors::new(basis.devices().max(length), lines, basis.rotated.planes);
        let (given, measurements) = (Lines::zeros(lines, length), basis.residual());
        Self { basis, factors, given, measurements, energy: 0.0, unexplained: 0.0 }
    }

    /// Takes `sign` times `signal` as the right-hand side.
    #[inline(always)]
    fn take<S: Simd>(simd: S, factors: &mut Factors, sign: f32, signal: &Lines) {
        factors.set_lines(simd, sign, &signal.values, [signal.count, signal.rows, signal.stride]);
    }

    /// Turns to a new sample.
    #[inline(always)]
    fn load<S: Simd>(&mut self, simd: S, sample: &[f32]) {
        let Self { basis, factors, given, measurements, .. } = self;
        given.load(sample);
        self.energy = given.energy(simd);
        Self::take(simd, factors, 1.0, given);
        basis.rotation.product(basis.set, factors, None, &mut measurements.values);
        if let Some(range) = &basis.range {
            Self::take(simd, factors, -1.0, measurements);
            range.add_product(basis.set, factors, &mut given.values);
            self.unexplained = given.energy(simd);
        }
    }

    /// `out` = Uᴴ Y − A X, over the rows of X whose weight exceeds `least`.
    #[inline(always)]
    fn residual<S: Simd>(&mut self, simd: S, signal: &Lines, weights: &[f32], least: f32, out: &mut Lines) {
        self.factors.set_chosen(
            simd,
            (weights, least),
            &signal.values,
            [signal.count, signal.rows, signal.stride],
        );
        let Self { basis, factors, measurements, .. } = self;
        basis.rotated.product(basis.set, factors, Some(&measurements.values), &mut out.values);
    }

    /// `out` = A X.
    #[inline(always)]
    fn image<S: Simd>(&mut self, simd: S, signal: &Lines, out: &mut Lines) {
        Self::take(simd, &mut self.factors, 1.0, signal);
        self.basis.rotated.product(self.basis.set, &mut self.factors, None, &mut out.values);
    }

    /// `out` = `base` − Aᴴ R. Without a base, `out` is its own.
    #[inline(always)]
    fn subtract_back<S: Simd>(&mut self, simd: S, residual: &Lines, base: Option<&Lines>, out: &mut Lines) {
        let Self { basis, factors, .. } = self;
        Self::take(simd, factors, -1.0, residual);
        match base {
            Some(base) => basis.adjoint.product(basis.set, factors, Some(&base.values), &mut out.values),
            None => basis.adjoint.add_product(basis.set, factors, &mut out.values),
        }
    }
}

/// What a batch has come to at one depth, sample after sample.
#[derive(Debug, Default, Clone)]
pub(crate) struct Reached {
    /// `[T, M, P, N]`.
    pub signal: Vec<f32>,
    /// `[T, N]`: each row's probability under VAMP, and its norm under ADMM.
    pub rows: Vec<f32>,
    /// ‖Y − S X‖².
    pub misfit: Vec<f32>,
    /// From VAMP alone: the noise variance of a real number, and 1 for a sample that has come to rest.
    pub noise: Vec<f32>,
    pub settled: Vec<f32>,
    pub verdicts: Vec<Verdict>,
    /// The largest energy of a row of Sᴴ (Y − S X), if it is asked for.
    pub peak: Vec<f32>,
}

/// How VAMP fared on one sample.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Verdict {
    /// The residual check of its estimate, and ‖Y‖², both in the frame.
    pub check: f32,
    pub energy: f32,
    /// Under a learned prior, the share of the active rows that fell in the white classes.
    pub white: f32,
    /// The factor by which the check fell in the last layer.
    pub fall: f32,
    /// Whether the last layer fits Y better than zero does, and is not far behind the best.
    pub steady: bool,
}

/// A batch at each of the depths, and the layers that each sample took.
pub(crate) type Outcome = (Vec<Reached>, Vec<u32>);
