//! All layers of `method::vamp::Adaptive`, which defines and explains every step here.

use pulp::{Simd, WithSimd};

use super::mixture::{Components, Learned, Mixture, Prior};
use super::{Lines, Outcome, Products, Reached, Singular, Verdict};
use crate::kernel::simd::{LINE, dot};
use crate::observer::Watcher;

/// A row that is less likely than this to be active holds a hundred-millionth of its noise, and is
/// left out of A X.
const UNLIKELY: f32 = 1e-4;

/// Rounding in the recurrence for the residual dies out while α stays below a half. Above this α the
/// residual is measured instead, which costs little more, as X is then far from sparse.
const STABLE: f32 = 0.4;

/// The parameters `damping`, `ridge`, `caution`, `odds` and `onsager`.
pub(crate) type VampLayer = [f32; 5];

/// α, from a column's divergence.
#[inline(always)]
pub(super) fn alpha_of(divergence: f32, onsager: f32) -> f32 {
    (divergence * onsager).clamp(1e-6, 0.95)
}

/// The constants of the iteration.
#[derive(Debug, Clone, Copy)]
pub(crate) struct VampStart {
    pub activity: f32,
    pub noise: f32,
    pub floor: f32,
    pub steady: f32,
    pub prior: Prior,
}

pub(crate) struct Vamp<'a> {
    pub basis: &'a Singular,
    pub start: VampStart,
    /// A learned class of rows, which makes it the iteration of `lvamp-gmm-diag`.
    pub components: Option<&'a Components>,
    pub layers: &'a [VampLayer],
    pub depths: &'a [usize],
    /// A sample stops once a step changes X by less than this share of its expected error.
    pub settle: Option<f32>,
    /// Whether the last depth is to have its [`peak`](Reached::peak).
    pub peaks: bool,
    /// Y in its frame, `[T, M, P, L]`.
    pub measurements: &'a [f32],
    pub watcher: &'a Watcher,
}

impl Vamp<'_> {
    pub fn run(self) -> Outcome {
        self.basis.set.run(self)
    }
}

impl WithSimd for Vamp<'_> {
    type Output = Outcome;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Outcome {
        let (mut reached, mut iterations) =
            (self.basis.room(self.measurements, self.depths.len()), Vec::new());
        let mut state = State::new(self.basis, self.start);
        state.learned =
            self.components.map(|known| Learned::new(known, self.basis.columns, self.basis.devices()));
        for sample in self.measurements.chunks_exact(self.basis.lines() * self.basis.pilot_length()) {
            state.start(simd, sample);
            let (mut done, mut rests) = (0, false);
            for (&depth, out) in self.depths.iter().zip(&mut reached) {
                while done < depth && !rests && (done % 32 > 0 || !self.watcher.is_cancelled()) {
                    rests = state.step(simd, self.layers[done], done, self.settle);
                    done += 1;
                }
                state.report(simd, self.peaks && depth == self.layers.len(), out);
            }
            iterations.push(done as u32);
        }
        (reached, iterations)
    }
}

const UNTRIED: Verdict = Verdict { check: f32::MAX, energy: 0.0, white: 1.0, fall: 1.0, steady: false };

pub(super) struct Best {
    signal: Lines,
    probability: Vec<f32>,
    check: f32,
    noise: f32,
    white: f32,
    /// The layer that gave it, from 1.
    pub depth: usize,
}

pub(super) struct State<'a> {
    pub constants: VampStart,
    pub products: Products<'a>,
    pub mixture: Mixture,
    learned: Option<Learned<'a>>,
    /// Z, R, and this and the last layer's X.
    pub message: Lines,
    pub noisy: Lines,
    pub signal: Lines,
    earlier: Lines,
    /// Uᴴ Y less A times Z, R and X.
    pub residual: Lines,
    noisy_residual: Lines,
    misfit: Lines,
    /// The mean square over the parts of each entry of the first, `[M][R]`.
    pub power: Lines,
    /// The variance of the errors in each column of Z, and of R.
    pub variance: Vec<f32>,
    pub noisy_variance: Vec<f32>,
    pub noise: f32,
    pub pace: f32,
    /// The variance that the linear step expects in each column of R.
    expected: Vec<f32>,
    /// Of the last layer.
    last: Verdict,
    pub best: Best,
    /// λ, and two more numbers for each eigenvalue, with zeros to fill the last vector.
    lambda: Vec<f32>,
    scratch: [Vec<f32>; 2],
    ones: Vec<f32>,
}

impl<'a> State<'a> {
    pub fn new(basis: &'a Singular, constants: VampStart) -> Self {
        let (columns, rank, rows) = (basis.columns, basis.eigenvalues.len(), basis.devices());
        let whole = rank.next_multiple_of(LINE);
        Self {
            constants,
            products: Products::new(basis),
            mixture: Mixture::new(constants.prior, [columns, basis.parts, rows]),
            message: basis.signal(),
            noisy: basis.signal(),
            signal: basis.signal(),
            earlier: basis.signal(),
            residual: basis.residual(),
            noisy_residual: basis.residual(),
            misfit: basis.residual(),
            power: Lines::zeros(columns, rank),
            variance: vec![0.0; columns],
            noisy_variance: vec![0.0; columns],
            noise: 0.0,
            pace: 0.0,
            learned: None,
            expected: vec![0.0; columns],
            last: UNTRIED,
            best: Best {
                signal: basis.signal(),
                probability: vec![0.0; rows],
                check: 0.0,
                noise: 0.0,
                white: 1.0,
                depth: 0,
            },
            lambda: basis.padded_eigenvalues(),
            scratch: [vec![0.0; whole], vec![0.0; whole]],
            ones: vec![1.0; rank.max(rows)],
        }
    }

    #[inline(always)]
    pub fn start<S: Simd>(&mut self, simd: S, sample: &[f32]) {
        let (basis, VampStart { activity, noise, floor, .. }) = (self.products.basis, self.constants);
        self.products.load(simd, sample);
        self.residual.values.copy_from_slice(&self.products.measurements.values);
        self.measure();
        let ones = &self.ones[..basis.eigenvalues.len()];
        let trace = dot(simd, &basis.eigenvalues, ones).max(floor);
        for column in 0..basis.columns {
            self.variance[column] = dot(simd, &self.power[column], ones) / trace + floor;
        }
        self.mixture.start(activity, &self.variance);
        self.learned.iter_mut().for_each(|learned| learned.start(&mut self.mixture));
        for signal in [&mut self.message, &mut self.signal, &mut self.best.signal] {
            signal.values.fill(0.0);
        }
        self.best.probability.fill(0.0);
        (self.noise, self.pace, self.last, self.best.white) = (noise, 1.0, UNTRIED, 1.0);
        (self.best.check, self.best.noise, self.best.depth) = (f32::MAX, 1.0, 0);
    }

    #[inline(always)]
    pub fn measure(&mut self) {
        let share = (self.products.basis.parts as f32).recip();
        self.power.set_powers(&self.residual, |_| share);
    }

    /// Refits the variances to the residual.
    #[inline(always)]
    pub fn refit<S: Simd>(&mut self, simd: S) {
        let (basis, floor, [shares, kept]) = (self.products.basis, self.constants.floor, &mut self.scratch);
        let (lambda, rank) = (&self.lambda[..], basis.eigenvalues.len());
        let ones = &self.ones[..rank];
        let mut energy = self.products.unexplained / basis.parts as f32;
        let mut count = (basis.columns * (basis.pilot_length() - rank)) as f32;
        for (column, variance) in self.variance.iter_mut().enumerate() {
            let ratio = *variance / self.noise;
            for (((share, kept), lambda), power) in
                shares.iter_mut().zip(&mut *kept).zip(lambda).zip(self.power.whole(column))
            {
                *share = (lambda * ratio + 1.0).recip();
                *kept = power * *share * *share;
            }
            let surprise = dot(simd, kept, lambda) / self.noise / dot(simd, shares, lambda).max(1e-20);
            *variance = *variance * surprise.max(floor).sqrt() + floor;
            energy += dot(simd, &kept[..rank], ones);
            count += dot(simd, &shares[..rank], ones);
        }
        self.noise = energy / count + floor;
    }

    /// From Z to R, with its residual and variances.
    #[inline(always)]
    fn linear_step<S: Simd>(&mut self, simd: S, ridge: f32) {
        let (basis, [weights, response]) = (self.products.basis, &mut self.scratch);
        let (lambda, rank, devices) = (&self.lambda[..], basis.eigenvalues.len(), basis.devices() as f32);
        for (column, &variance) in self.variance.iter().enumerate() {
            let shift = self.noise * ridge / variance;
            for (weight, lambda) in weights.iter_mut().zip(lambda) {
                *weight = (lambda + shift).recip();
            }
            weights[rank..].fill(0.0);
            let seen = dot(simd, weights, lambda).max(1e-20);
            let unseen = dot(simd, &weights[..rank], &self.ones[..rank]) * shift + (devices - rank as f32);
            let gain = devices / seen;
            for ((weight, response), lambda) in weights.iter_mut().zip(&mut *response).zip(lambda) {
                *weight *= gain;
                *response = lambda * *weight * *weight;
            }
            let (measured, expected) =
                (dot(simd, response, self.power.whole(column)) / devices, variance * unseen / seen);
            (self.noisy_variance[column], self.expected[column]) =
                (measured / (expected + variance), expected);
            for line in column * basis.parts..(column + 1) * basis.parts {
                let outputs = self.misfit.whole_mut(line).iter_mut().zip(self.noisy_residual.whole_mut(line));
                for ((((pull, left), residual), weight), lambda) in
                    outputs.zip(self.residual.whole(line)).zip(&*weights).zip(lambda)
                {
                    *pull = -residual * weight;
                    *left = residual + *pull * lambda;
                }
            }
        }
        let floor = self.constants.floor;
        let mean = self.noisy_variance.iter().sum::<f32>() / basis.columns as f32 + floor;
        for (surprise, expected) in self.noisy_variance.iter_mut().zip(&self.expected) {
            let factor = if self.learned.is_some() { (mean * (*surprise + floor)).sqrt() } else { *surprise };
            *surprise = factor * expected + floor;
        }
        self.products.subtract_back(simd, &self.misfit, Some(&self.message), &mut self.noisy);
    }

    /// Moves Z and its residual, and leaves the residual of X in `misfit`.
    #[inline(always)]
    fn pass_message<S: Simd>(&mut self, simd: S, onsager: f32, step: f32) {
        let (parts, kept) = (self.products.basis.parts, 1.0 - step);
        let recurs =
            self.mixture.divergence.iter().all(|&divergence| alpha_of(divergence, onsager) <= STABLE);
        for line in 0..self.message.count {
            let alpha = alpha_of(self.mixture.divergence[line / parts], onsager);
            let reach = step / (1.0 - alpha);
            for ((z, x), r) in self
                .message
                .whole_mut(line)
                .iter_mut()
                .zip(self.signal.whole(line))
                .zip(self.noisy.whole(line))
            {
                *z = *z * kept + (x - alpha * r) * reach;
            }
        }
        if recurs {
            self.products.residual(simd, &self.signal, &self.mixture.probability, UNLIKELY, &mut self.misfit);
        } else {
            self.products.residual(
                simd,
                &self.message,
                &self.ones[..self.message.rows],
                0.0,
                &mut self.misfit,
            );
        }
        for line in 0..self.message.count {
            let alpha = alpha_of(self.mixture.divergence[line / parts], onsager);
            let reach = step / (1.0 - alpha);
            let all = self
                .residual
                .whole_mut(line)
                .iter_mut()
                .zip(self.misfit.whole_mut(line))
                .zip(self.noisy_residual.whole(line));
            if recurs {
                for ((z, x), r) in all {
                    *z = *z * kept + (*x - alpha * r) * reach;
                }
            } else {
                for ((z, x), r) in all {
                    (*z, *x) = (*x, (*x - *z * kept) / reach + alpha * r);
                }
            }
        }
        for (column, variance) in self.variance.iter_mut().enumerate() {
            let alpha = alpha_of(self.mixture.divergence[column], onsager);
            let deviation =
                (self.noisy_variance[column] * alpha / (1.0 - alpha)).sqrt() * step + variance.sqrt() * kept;
            *variance = deviation * deviation;
        }
    }

    /// One layer. Returns whether the sample has come to rest.
    #[inline(always)]
    pub fn step<S: Simd>(&mut self, simd: S, layer: VampLayer, index: usize, settle: Option<f32>) -> bool {
        let (basis, [damping, ridge, caution, odds, onsager]) = (self.products.basis, layer);
        if index > 0 {
            self.measure();
            self.refit(simd);
        }
        self.linear_step(simd, ridge);
        std::mem::swap(&mut self.signal, &mut self.earlier);
        let Self { mixture, noisy, noisy_variance, signal, .. } = self;
        match &mut self.learned {
            Some(learned) => learned.denoise(simd, mixture, (noisy, noisy_variance), [caution, odds], signal),
            None => mixture.denoise(simd, noisy, noisy_variance, [caution, odds], signal),
        }
        self.pass_message(simd, onsager, (1.0 - damping).max(0.01) * self.pace);

        let (divergence, devices) = (&self.mixture.divergence, basis.devices() as f32);
        let fitted = divergence.iter().sum::<f32>() / basis.columns as f32 * devices;
        let misfit = self.misfit.energy(simd) + self.products.unexplained;
        let check = misfit / (1.0 - fitted / basis.pilot_length() as f32).max(0.05).powi(2);
        let (energy, white) =
            (self.products.energy, self.learned.as_ref().map_or(1.0, |learned| learned.white));
        if check <= self.best.check && misfit <= energy {
            self.best.white = white;
            self.best.signal.values.copy_from_slice(&self.signal.values);
            self.best.probability.copy_from_slice(&self.mixture.probability);
            (self.best.check, self.best.noise, self.best.depth) = (check, self.noise, index + 1);
        }
        let error = dot(simd, divergence, &self.noisy_variance) * devices * basis.parts as f32;
        let rests = match settle {
            Some(share) => {
                index > 0
                    && self.signal.distance(simd, &self.earlier) <= share * error * self.pace * self.pace
            }
            None => false,
        };
        self.pace = (self.pace * if check > self.last.check * 1.02 { 0.5 } else { 1.15 }).clamp(0.1, 1.0);
        let steady = misfit <= energy && check <= self.constants.steady * self.best.check;
        self.last = Verdict { check, energy, white, fall: self.last.check / check, steady };
        rests
    }

    /// Appends the best estimate so far, or zero if that fits better. A learned prior prefers its last
    /// layer, if that is steady.
    #[inline(always)]
    pub fn report<S: Simd>(&mut self, simd: S, with_peak: bool, out: &mut Reached) {
        let Self { products, best, misfit: left, last, .. } = self;
        let (signal, probability, noise, verdict) = match self.learned.is_some() && last.steady {
            true => (&self.signal, &self.mixture.probability, self.noise, *last),
            false => (
                &best.signal,
                &best.probability,
                best.noise,
                Verdict { check: best.check, white: best.white, ..*last },
            ),
        };
        products.residual(simd, signal, probability, UNLIKELY, left);
        let (misfit, energy) = (left.energy(simd) + products.unexplained, products.energy);
        let (fits, starts) = (misfit <= energy, [out.signal.len(), out.rows.len()]);
        signal.push_to(&mut out.signal);
        out.rows.extend_from_slice(probability);
        out.verdicts.push(verdict);
        if !fits {
            best.depth = 0;
            out.signal[starts[0]..].fill(0.0);
            out.rows[starts[1]..].fill(0.0);
            left.values.copy_from_slice(&products.measurements.values);
        }
        out.misfit.push(misfit.min(energy));
        out.noise.push(noise);
        out.settled.push(f32::from(fits && last.check <= best.check * self.constants.steady + energy * 1e-9));
        if with_peak {
            // The next layer overwrites both buffers before it reads them.
            let (matched, energies) = (&mut self.noisy, &mut self.mixture.probability);
            matched.values.fill(0.0);
            products.subtract_back(simd, left, None, matched);
            matched.row_energies(0..matched.count, energies);
            out.peak.push(energies.iter().copied().fold(0.0, f32::max));
        }
    }
}
