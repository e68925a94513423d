//! All iterations of ADMM for the (reweighted) group lasso, as `method::admm` defines them.

use pulp::{Simd, WithSimd};

use super::{Lines, Outcome, Products, Reached, Singular};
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
        let (mut reached, mut iterations) = (vec![Reached::default(); self.depths.len()], Vec::new());
        let mut state = State::new(self.basis);
        for (t, sample) in
            self.measurements.chunks_exact(self.basis.lines() * self.basis.pilot_length()).enumerate()
        {
            state.start(simd, sample);
            let (mut done, mut rests) = (0, false);
            for (&depth, out) in self.depths.iter().zip(&mut reached) {
                while done < depth && !rests && (done % 32 > 0 || !self.watcher.is_cancelled()) {
                    let step = (self.step)(t, done);
                    state.solve(step);
                    state.shrink(step, self.nonnegative, self.row_weights);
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
                out.rows.extend_from_slice(&state.norms);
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
    /// For each row: the norm in X, the weight and the shrink factor.
    norms: Vec<f32>,
    weights: Vec<f32>,
    factors: Vec<f32>,
    /// For each eigenvalue.
    filter: Vec<f32>,
}

impl<'a> State<'a> {
    fn new(basis: &'a Singular) -> Self {
        let each = || vec![0.0; basis.devices()];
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
            filter: basis.eigenvalues.clone(),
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
    fn solve(&mut self, AdmmStep { rho, gain, lead, memory, .. }: AdmmStep) {
        let lambda = &self.products.basis.eigenvalues;
        for (weight, lambda) in self.filter.iter_mut().zip(lambda) {
            *weight = gain / (lambda + rho);
        }
        for line in 0..self.point.count {
            let outputs = self.pull[line].iter_mut().zip(&mut self.residual[line]);
            for ((((pull, c), x), weight), lambda) in
                outputs.zip(&self.misfit[line]).zip(&self.filter).zip(lambda)
            {
                *pull = -(x + lead * (x - *c)) * weight;
                *c = x + memory * (x - *c) + *pull * lambda;
            }
            for (c, x) in self.point[line].iter_mut().zip(&self.signal[line]) {
                *c = x + memory * (x - *c);
            }
        }
        self.products.subtract_back(&self.pull, None, &mut self.point);
    }

    /// X ← shrink(C), with its residual.
    #[inline(always)]
    fn shrink(
        &mut self,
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
        for line in 0..self.signal.count {
            self.signal[line].copy_from_slice(&self.point[line]);
        }
        for line in (0..self.signal.count).filter(|_| nonnegative) {
            let is_real = line % self.products.basis.parts == 0;
            for value in &mut self.signal[line] {
                *value = if !is_real || *value < 0.0 { 0.0 } else { *value };
            }
        }
        self.signal.row_energies(0..self.signal.count, &mut self.factors);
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
            for (value, factor) in self.signal[line].iter_mut().zip(&self.factors) {
                *value *= factor;
            }
        }
        self.products.residual(&self.signal, &self.norms, 0.0, &mut self.misfit);
    }
}
