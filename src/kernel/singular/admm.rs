//! All iterations of ADMM for the (reweighted) group lasso, as `method::admm` defines them.

use pulp::{Simd, WithSimd};

use super::{Lines, Outcome, Products, Singular};
use crate::kernel::simd::{LINE, mul_add, vectors, vectors_mut};
use crate::kernel::unrolled::has_settled;
use crate::observer::Watcher;

/// The constants of one iteration on one sample.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AdmmStep {
    pub rho: f32,
    /// λ / ρ.
    pub threshold: f32,
    /// ε₀, if the weights are renewed before this iteration.
    pub epsilon: Option<f32>,
    pub gain: f32,
    pub lead: f32,
    pub memory: f32,
}

pub(crate) struct Admm<'a> {
    pub basis: &'a Singular,
    /// Of a sample and an iteration.
    pub step: &'a dyn Fn(usize, usize) -> AdmmStep,
    pub nonnegative: bool,
    pub row_weights: Option<&'a [f32]>,
    pub depths: &'a [usize],
    pub tolerance: Option<f32>,
    /// `[T, M, P, L]`.
    pub measurements: &'a [f32],
    pub watcher: &'a Watcher,
}

impl Admm<'_> {
    /// Whether rounding stays small in the recurrence for A C, which each `memory` multiplies.
    pub fn is_stable(memories: &[f32]) -> bool {
        memories
            .iter()
            .try_fold(0.0, |error: f32, m| Some(error * m.abs() + 1.0).filter(|&error| error < 100.0))
            .is_some()
    }

    pub fn run(self) -> Outcome {
        self.basis.set.run(self)
    }
}

impl WithSimd for Admm<'_> {
    type Output = Outcome;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Outcome {
        let (mut reached, mut iterations) =
            (self.basis.room(self.measurements, self.depths.len()), Vec::new());
        let mut state = State::new(self.basis);
        for (t, sample) in
            self.measurements.chunks_exact(self.basis.lines() * self.basis.pilot_length()).enumerate()
        {
            state.start(simd, sample);
            let (mut done, mut rests) = (0, false);
            for (&depth, out) in self.depths.iter().zip(&mut reached) {
                while done < depth && !rests && (done % 32 > 0 || !self.watcher.is_cancelled()) {
                    let step = (self.step)(t, done);
                    state.solve(simd, step);
                    state.shrink(simd, step, self.nonnegative, self.row_weights);
                    done += 1;
                    if let Some(tolerance) = self.tolerance.filter(|_| done > 1) {
                        rests = has_settled(
                            tolerance,
                            done,
                            state.signal.distance(simd, &state.earlier),
                            state.signal.energy(simd),
                        );
                    }
                }
                state.signal.push_to(&mut out.signal);
                out.rows.extend_from_slice(&state.norms[..self.basis.devices()]);
                out.misfit.push(state.misfit.energy(simd) + state.products.unexplained);
            }
            iterations.push(done as u32);
        }
        (reached, iterations)
    }
}

struct State<'a> {
    products: Products<'a>,
    /// C, and this and the last iteration's X.
    point: Lines,
    signal: Lines,
    earlier: Lines,
    /// Uᴴ Y less A times C and X.
    residual: Lines,
    misfit: Lines,
    pull: Lines,
    /// For each row, and on to the end of the last vector: the norm in X, the weight and the shrink factor.
    norms: Vec<f32>,
    weights: Vec<f32>,
    factors: Vec<f32>,
    /// Likewise for each eigenvalue: λ, and the weight of its direction.
    lambda: Vec<f32>,
    filter: Vec<f32>,
}

impl<'a> State<'a> {
    fn new(basis: &'a Singular) -> Self {
        let each = || vec![0.0; basis.devices().next_multiple_of(LINE)];
        Self {
            products: Products::new(basis),
            point: basis.signal(),
            signal: basis.signal(),
            earlier: basis.signal(),
            residual: basis.residual(),
            misfit: basis.residual(),
            pull: basis.residual(),
            norms: each(),
            weights: each(),
            factors: each(),
            lambda: basis.padded_eigenvalues(),
            filter: basis.padded_eigenvalues(),
        }
    }

    #[inline(always)]
    fn start<S: Simd>(&mut self, simd: S, sample: &[f32]) {
        self.products.load(simd, sample);
        self.residual.values.copy_from_slice(&self.products.measurements.values);
        self.misfit.values.copy_from_slice(&self.products.measurements.values);
        self.point.values.fill(0.0);
        self.signal.values.fill(0.0);
        self.norms.fill(0.0);
        self.weights.fill(1.0);
    }

    /// C ← X + m (X − C) + Δ(X + r (X − C)).
    #[inline(always)]
    fn solve<S: Simd>(&mut self, simd: S, AdmmStep { rho, gain, lead, memory, .. }: AdmmStep) {
        for (weight, lambda) in self.filter.iter_mut().zip(&self.lambda) {
            *weight = -gain / (lambda + rho);
        }
        self.filter[self.pull.rows..].fill(0.0);
        let (lead, memory) = (simd.splat_f32s(lead), simd.splat_f32s(memory));
        for line in 0..self.point.count {
            let outputs = vectors_mut::<S>(self.pull.whole_mut(line))
                .iter_mut()
                .zip(vectors_mut::<S>(self.residual.whole_mut(line)));
            let constants = vectors::<S>(&self.filter).iter().zip(vectors::<S>(&self.lambda));
            for (((pull, c), &x), (&weight, &lambda)) in
                outputs.zip(vectors::<S>(self.misfit.whole(line))).zip(constants)
            {
                let gap = simd.sub_f32s(x, *c);
                *pull = simd.mul_f32s(mul_add(simd, lead, gap, x), weight);
                *c = mul_add(simd, *pull, lambda, mul_add(simd, memory, gap, x));
            }
            for (c, &x) in vectors_mut::<S>(self.point.whole_mut(line))
                .iter_mut()
                .zip(vectors::<S>(self.signal.whole(line)))
            {
                *c = mul_add(simd, memory, simd.sub_f32s(x, *c), x);
            }
        }
        self.products.subtract_back(simd, &self.pull, None, &mut self.point);
    }

    /// X ← shrink(C), with its residual.
    #[inline(always)]
    fn shrink<S: Simd>(
        &mut self,
        simd: S,
        AdmmStep { threshold, epsilon, .. }: AdmmStep,
        nonnegative: bool,
        given: Option<&[f32]>,
    ) {
        if let Some(epsilon) = epsilon {
            for (weight, norm) in self.weights.iter_mut().zip(&self.norms) {
                *weight = epsilon / (norm + epsilon);
            }
        }
        std::mem::swap(&mut self.signal, &mut self.earlier);
        for line in (0..self.signal.count).filter(|_| nonnegative) {
            let is_real = line % self.products.basis.parts == 0;
            for (value, &given) in self.signal.whole_mut(line).iter_mut().zip(self.point.whole(line)) {
                *value = if !is_real || given < 0.0 { 0.0 } else { given };
            }
        }
        let projected = if nonnegative { &self.signal } else { &self.point };
        projected.row_energies(0..self.signal.count, &mut self.factors);
        for (limit, weight) in self.norms.iter_mut().zip(&self.weights) {
            *limit = threshold * weight;
        }
        for (limit, weight) in self.norms.iter_mut().zip(given.unwrap_or_default()) {
            *limit *= weight;
        }
        // The comparisons let a NaN through, so that divergence is not mistaken for an empty support.
        for (norm, factor) in self.norms.iter_mut().zip(&mut self.factors) {
            let length = if *factor < 1e-24 { 1e-24 } else { *factor }.sqrt();
            *norm = if length < *norm { 0.0 } else { length - *norm };
            *factor = *norm / length;
        }
        for line in 0..self.signal.count {
            let inputs = vectors::<S>(self.point.whole(line)).iter().zip(vectors::<S>(&self.factors));
            for (value, (&given, &factor)) in
                vectors_mut::<S>(self.signal.whole_mut(line)).iter_mut().zip(inputs)
            {
                *value = simd.mul_f32s(if nonnegative { *value } else { given }, factor);
            }
        }
        self.products.residual(simd, &self.signal, &self.norms, 0.0, &mut self.misfit);
    }
}
