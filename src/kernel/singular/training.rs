//! VAMP's layers as a node of Burn's graph, with the gradient by their parameters.

use std::sync::{Arc, OnceLock};

use burn::tensor::Tensor;
use pulp::{Simd, WithSimd};

use super::mixture::Gradients;
use super::vamp::{State, alpha_of};
use super::{Lines, Reached, Singular, VampLayer, VampStart};
use crate::kernel::simd::dot;
use crate::kernel::{self, CpuOp, Output};

pub(crate) struct VampTraining {
    pub basis: Arc<Singular>,
    pub start: VampStart,
}

struct Call {
    run: VampTraining,
    reached: OnceLock<Reached>,
}

impl VampTraining {
    /// Takes Y in its frame and a row of parameters for each layer. Gives X and the probabilities, which
    /// carry the gradient by the parameters, and all else that was reached.
    pub fn run(self, measurements: Tensor<4>, layers: Tensor<2>) -> ([Tensor<4>; 2], Reached) {
        let dims = [measurements.dims()[0], self.basis.columns, self.basis.parts, self.basis.devices()];
        let (lines, call) = (self.basis.lines(), Call { run: self, reached: OnceLock::new() });
        let both = kernel::run(&call, measurements, layers);
        let outputs = [both.clone().narrow(2, 0, lines).reshape(dims), both.narrow(2, lines, 1)];
        (outputs, call.reached.into_inner().unwrap_or_default())
    }
}

/// What a layer started from, and its R.
struct Record {
    message: Vec<f32>,
    residual: Vec<f32>,
    variance: Vec<f32>,
    noise: f32,
    pace: f32,
    shares: [f32; 2],
    power: Vec<f32>,
    noisy: Vec<f32>,
    noisy_variance: Vec<f32>,
}

struct Forward<'a>(&'a VampTraining, &'a [VampLayer], &'a [f32]);

impl WithSimd for Forward<'_> {
    /// With each sample's layers up to its best, and the energy of its Y outside the basis.
    type Output = (Reached, Vec<(Vec<Record>, f32)>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self(VampTraining { basis, start }, layers, measurements) = self;
        let (mut state, mut reached, mut tapes) = (State::new(basis, *start), Reached::default(), Vec::new());
        for sample in measurements.chunks_exact(basis.lines() * basis.pilot_length()) {
            state.start(simd, sample);
            let mut tape = Vec::new();
            for (index, &layer) in layers.iter().enumerate() {
                let (message, residual, variance) =
                    (state.message.to_vec(), state.residual.to_vec(), state.variance.clone());
                let (noise, pace, shares, power) =
                    (state.noise, state.pace, state.mixture.shares, state.mixture.power.clone());
                state.step(simd, layer, index, None);
                let (noisy, noisy_variance) = (state.noisy.to_vec(), state.noisy_variance.clone());
                tape.push(Record {
                    message,
                    residual,
                    variance,
                    noise,
                    pace,
                    shares,
                    power,
                    noisy,
                    noisy_variance,
                });
            }
            state.report(simd, false, &mut reached);
            tape.truncate(state.best.depth);
            tapes.push((tape, state.products.unexplained));
        }
        (reached, tapes)
    }
}

impl CpuOp for Call {
    fn forward(&self, measurements: &[f32], table: &[f32], _: [bool; 2]) -> Output {
        let (basis, start, layers) = (self.run.basis.clone(), self.run.start, table.as_chunks().0.to_vec());
        let (mut reached, tapes) = basis.set.run(Forward(&self.run, &layers, measurements));
        let dims @ [.., lines, rows] = [tapes.len(), 1, basis.lines() + 1, basis.devices()];
        let (signals, probabilities) =
            (std::mem::take(&mut reached.signal), std::mem::take(&mut reached.rows));
        let samples = signals.chunks((lines - 1) * rows).zip(probabilities.chunks(rows));
        let values = samples.flat_map(<[&[f32]; 2]>::from).collect::<Vec<_>>().concat();
        self.reached.get_or_init(|| reached);
        let pullback = move |gradient: &[f32]| {
            let mut by_layers = vec![[0.0; 5]; layers.len()];
            for ((tape, unexplained), gradient) in tapes.iter().zip(gradient.chunks(lines * rows)) {
                let mut backward = Backward::new(&basis, start);
                backward.state.products.unexplained = *unexplained;
                basis.set.run(Sweep { backward, tape, layers: &layers, gradient, out: &mut by_layers });
            }
            [Vec::new(), by_layers.concat()]
        };
        Output { dims, values, pullback: Some(Arc::new(pullback)) }
    }
}

/// One sample's way back through its layers.
struct Sweep<'a> {
    backward: Backward<'a>,
    tape: &'a [Record],
    layers: &'a [VampLayer],
    /// By X and then by the probabilities.
    gradient: &'a [f32],
    out: &'a mut [VampLayer],
}

impl WithSimd for Sweep<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { mut backward, tape, layers, gradient, out } = self;
        let (by_signal, mut by_probability) = gradient.split_at(backward.signal.count * backward.signal.rows);
        backward.signal.load(by_signal);
        for (index, record) in tape.iter().enumerate().rev() {
            let (layer @ [_, ridge, caution, odds, _], out) = (layers[index], &mut out[index]);
            backward.replay(simd, record, layer, index);
            if index + 1 < tape.len() {
                backward.pass_message(simd, record, layer, out);
            }
            let Backward { state, prior, signal, noisy, noisy_variance, .. } = &mut backward;
            let earlier = (&mut state.mixture, (record.shares, &record.power[..]));
            out[3] += prior.denoise(simd, earlier, &state.noisy, [signal, noisy], by_probability) / odds;
            by_probability = &[];
            for (column, gradient) in prior.variance.iter().enumerate() {
                noisy_variance[column] += gradient * caution;
                out[2] += gradient * record.noisy_variance[column];
            }
            out[1] += backward.linear_step(simd, ridge) / ridge;
            if index > 0 {
                backward.refit(simd, record);
            }
        }
    }
}

/// Every field but the first and the last is the gradient by the state's field of that name.
struct Backward<'a> {
    state: State<'a>,
    prior: Gradients,
    message: Lines,
    noisy: Lines,
    signal: Lines,
    residual: Lines,
    power: Lines,
    variance: Vec<f32>,
    noisy_variance: Vec<f32>,
    noise: f32,
    /// A number for each eigenvalue.
    scratch: [Vec<f32>; 4],
}

impl<'a> Backward<'a> {
    fn new(basis: &'a Singular, start: VampStart) -> Self {
        let (columns, rank) = (basis.columns, basis.eigenvalues.len());
        Self {
            state: State::new(basis, start),
            prior: Gradients::new(columns, basis.devices()),
            message: basis.signal(),
            noisy: basis.signal(),
            signal: basis.signal(),
            residual: basis.residual(),
            power: Lines::zeros(columns, rank),
            variance: vec![0.0; columns],
            noisy_variance: vec![0.0; columns],
            noise: 0.0,
            scratch: [vec![0.0; rank], vec![0.0; rank], vec![0.0; rank], vec![1.0; rank]],
        }
    }

    /// Brings the state to where the layer had denoised R. That takes no product.
    #[inline(always)]
    fn replay<S: Simd>(
        &mut self,
        simd: S,
        record: &Record,
        [_, _, caution, odds, _]: VampLayer,
        index: usize,
    ) {
        let state = &mut self.state;
        state.residual.load(&record.residual);
        state.noisy.load(&record.noisy);
        state.variance.copy_from_slice(&record.variance);
        state.mixture.power.copy_from_slice(&record.power);
        (state.noise, state.mixture.shares) = (record.noise, record.shares);
        state.measure();
        if index > 0 {
            state.refit(simd);
        }
        state.mixture.denoise(simd, &state.noisy, &record.noisy_variance, [caution, odds], &mut state.signal);
    }

    /// From the next message and its variances back to this one, X, R and the divergences.
    #[inline(always)]
    fn pass_message<S: Simd>(
        &mut self,
        simd: S,
        record: &Record,
        [damping, .., onsager]: VampLayer,
        out: &mut VampLayer,
    ) {
        let (state, rows) = (&self.state, self.message.rows);
        let (parts, step) = (state.products.basis.parts, (1.0 - damping).max(0.01) * record.pace);
        let mut by_step = 0.0;
        for (column, &divergence) in state.mixture.divergence.iter().enumerate() {
            let alpha = alpha_of(divergence, onsager);
            let (reach, mut along) = (step / (1.0 - alpha), [0.0; 3]);
            for line in column * parts..(column + 1) * parts {
                let signals =
                    [&record.message[line * rows..][..rows], &state.signal[line], &state.noisy[line]];
                for at in 0..3 {
                    along[at] += dot(simd, &self.message[line], signals[at]);
                }
                for ((z, x), r) in
                    self.message[line].iter_mut().zip(&mut self.signal[line]).zip(&mut self.noisy[line])
                {
                    (*z, *x, *r) = (*z * (1.0 - step), *z * reach, -*z * reach * alpha);
                }
            }
            let (by_reach, noisy_variance) = (along[1] - alpha * along[2], record.noisy_variance[column]);
            let [fresh, old] =
                [noisy_variance * alpha / (1.0 - alpha), state.variance[column]].map(f32::sqrt);
            let by_deviation = 2.0 * (fresh * step + old * (1.0 - step)) * self.variance[column];
            by_step += by_reach / (1.0 - alpha) - along[0] + by_deviation * (fresh - old);
            self.variance[column] = by_deviation * (1.0 - step) / (2.0 * old);
            let by_logarithm = by_deviation * step * fresh / 2.0;
            self.noisy_variance[column] = by_logarithm / noisy_variance;
            let by_alpha = (by_logarithm / alpha + by_reach * reach) / (1.0 - alpha) - reach * along[2];
            let by_alpha = if alpha == divergence * onsager { by_alpha } else { 0.0 };
            self.prior.divergence[column] = by_alpha * onsager;
            out[4] += by_alpha * divergence;
        }
        out[0] -= if damping < 0.99 { by_step * record.pace } else { 0.0 };
    }

    /// From R and its variances back to Z, its residual and the variances. Returns the gradient by the
    /// logarithm of the ridge.
    #[inline(always)]
    fn linear_step<S: Simd>(&mut self, simd: S, ridge: f32) -> f32 {
        let (state, [plain, by_weights, squares, ones]) = (&mut self.state, &mut self.scratch);
        let basis = state.products.basis;
        let (lambda, devices, mut by_ridge) = (&basis.eigenvalues[..], basis.devices() as f32, 0.0);
        for (z, r) in self.message.values.iter_mut().zip(self.noisy.values.iter()) {
            *z += r;
        }
        state.products.image(simd, &self.noisy, &mut self.residual);
        for (column, &variance) in state.variance.iter().enumerate() {
            let (shift, power) = (state.noise * ridge / variance, &state.power[column]);
            for ((plain, square), lambda) in plain.iter_mut().zip(&mut *squares).zip(lambda) {
                *plain = (lambda + shift).recip();
                *square = lambda * *plain * *plain;
            }
            let seen = dot(simd, plain, lambda).max(1e-20);
            let (gain, unseen) =
                (devices / seen, dot(simd, plain, ones) * shift + (devices - lambda.len() as f32));
            // The variance of R is gain² Σ power λ plain² times unseen / N².
            let common = self.noisy_variance[column] * (gain / devices).powi(2);
            let (by_unseen, by_sum) = (common * dot(simd, squares, power), common * unseen);
            for (((by_weight, by_power), square), (power, lambda)) in by_weights
                .iter_mut()
                .zip(&mut self.power[column])
                .zip(&*squares)
                .zip(power.iter().zip(lambda))
            {
                (*by_weight, *by_power) =
                    (2.0 * by_sum * power * square * (lambda + shift) / gain, by_sum * square);
            }
            for line in column * basis.parts..(column + 1) * basis.parts {
                let inputs = state.residual[line].iter().zip(&*plain);
                for ((by_weight, gradient), (residual, plain)) in
                    by_weights.iter_mut().zip(&mut self.residual[line]).zip(inputs)
                {
                    *by_weight += *gradient * residual;
                    *gradient *= gain * plain;
                }
            }
            let by_seen = -dot(simd, by_weights, plain) * gain / seen;
            for (by_weight, plain) in by_weights.iter_mut().zip(&*plain) {
                *by_weight *= plain;
            }
            let by_logarithm = shift
                * ((by_unseen - by_seen) * dot(simd, squares, ones) - gain * dot(simd, by_weights, plain));
            self.variance[column] -= by_logarithm / variance;
            by_ridge += by_logarithm;
        }
        self.noise += by_ridge / state.noise;
        by_ridge
    }

    /// From the refitted variances back to the recorded ones, and from the residual back to Z.
    #[inline(always)]
    fn refit<S: Simd>(&mut self, simd: S, record: &Record) {
        let (state, [shares, kept, terms, ones]) = (&mut self.state, &mut self.scratch);
        let (basis, floor) = (state.products.basis, state.constants.floor);
        let lambda = &basis.eigenvalues[..];
        let mut count = (basis.columns * (basis.pilot_length() - lambda.len())) as f32;
        for variance in &record.variance {
            for (share, lambda) in shares.iter_mut().zip(lambda) {
                *share = (lambda * (variance / record.noise) + 1.0).recip();
            }
            count += dot(simd, shares, ones);
        }
        let by_energy = std::mem::take(&mut self.noise) / count;
        let by_count = -by_energy * (state.noise - floor);
        for (column, &variance) in record.variance.iter().enumerate() {
            let (ratio, power) = (variance / record.noise, &state.power[column]);
            for (((share, kept), lambda), power) in shares.iter_mut().zip(&mut *kept).zip(lambda).zip(power) {
                *share = (lambda * ratio + 1.0).recip();
                *kept = power * *share * *share;
            }
            let expected = dot(simd, shares, lambda).max(1e-20);
            let surprise = dot(simd, kept, lambda) / record.noise / expected;
            let root = surprise.max(floor).sqrt();
            let by_surprise =
                if surprise > floor { self.variance[column] * variance / (2.0 * root) } else { 0.0 };
            let (by_seen, by_expected) =
                (by_surprise / record.noise / expected, -by_surprise * surprise / expected);
            let outputs = terms.iter_mut().zip(&mut self.power[column]);
            for ((term, by_power), ((share, kept), lambda)) in
                outputs.zip(shares.iter().zip(&*kept).zip(lambda))
            {
                let by_kept = by_energy + by_seen * lambda;
                *by_power += by_kept * share * share;
                // The share falls by share (1 − share) for each unit of the logarithm of the ratio.
                *term = (2.0 * kept * by_kept + (by_count + by_expected * lambda) * share)
                    * (lambda * ratio * share);
            }
            let by_logarithm = -dot(simd, terms, ones);
            self.variance[column] = self.variance[column] * root + by_logarithm / variance;
            self.noise -= (by_logarithm + by_surprise * surprise) / record.noise;
            for line in column * basis.parts..(column + 1) * basis.parts {
                for ((gradient, residual), by_power) in
                    self.residual[line].iter_mut().zip(&state.residual[line]).zip(&self.power[column])
                {
                    *gradient += 2.0 / basis.parts as f32 * by_power * residual;
                }
            }
        }
        state.products.subtract_back(simd, &self.residual, None, &mut self.message);
    }
}
