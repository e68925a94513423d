//! The learned class of `lvamp-gmm-diag` beside the white ones, as `method::vamp::informed::axial` defines it.

use pulp::Simd;

use super::{Lines, Mixture, Third, dot, exp, larger};
use crate::kernel::simd::{load, mul_add, store};

/// The lines of a product whose sums stay in registers.
const TILE: usize = 8;

/// A mixture of Gaussians with diagonal covariances.
#[derive(Debug)]
pub(crate) struct Components {
    /// The logarithm of each weight, `[K]`, and the variances, `[K, M]`.
    pub log_weights: Vec<f32>,
    pub variances: Vec<f32>,
    /// The first probabilities of a learned, a strong and a weak row.
    pub first_shares: [f32; 3],
}

/// ln x for a normal x above 0, without a branch or a call, by the series of 2 artanh((m − 1) / (m + 1)).
#[inline(always)]
fn ln(x: f32) -> f32 {
    let exponent = (x.to_bits() as i32).wrapping_sub(std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let mantissa = f32::from_bits(x.to_bits().wrapping_sub((exponent << 23) as u32));
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let square = ratio * ratio;
    let series = 2.0 + square * (2.0 / 3.0 + square * (0.4 + square * (2.0 / 7.0)));
    exponent as f32 * std::f32::consts::LN_2 + ratio * series
}

/// A small matrix, `[rows / TILE][columns][TILE]`, with zeros after its last row.
struct Tiles {
    values: Vec<[f32; TILE]>,
    columns: usize,
}

impl Tiles {
    fn zeros(rows: usize, columns: usize) -> Self {
        Self { values: vec![[0.0; TILE]; rows.div_ceil(TILE) * columns], columns }
    }

    #[inline(always)]
    fn set(&mut self, row: usize, column: usize, value: f32) {
        self.values[row / TILE * self.columns + column][row % TILE] = value;
    }

    /// `out` = this matrix times `lines`. `out` has whole tiles of lines.
    #[inline(always)]
    fn times<S: Simd>(&self, simd: S, lines: &Lines, out: &mut Lines) {
        let (values, stride, out) = (&*lines.values, lines.stride, &mut *out.values);
        for (tile, entries) in self.values.chunks_exact(self.columns).enumerate() {
            for first in (0..lines.rows).step_by(S::F32_LANES) {
                let mut sums = [simd.splat_f32s(0.0); TILE];
                for (line, entries) in entries.iter().enumerate() {
                    let vector = load::<S>(values, line * stride + first);
                    for at in 0..TILE {
                        sums[at] = mul_add(simd, vector, simd.splat_f32s(entries[at]), sums[at]);
                    }
                }
                for at in 0..TILE {
                    store::<S>(out, (tile * TILE + at) * stride + first, sums[at]);
                }
            }
        }
    }
}

pub(in crate::kernel::singular) struct Learned<'a> {
    components: &'a Components,
    /// The power of the class.
    gain: f32,
    /// G / 2, `[K, M]`, and the transposes of G and G².
    halves: Tiles,
    gains: Tiles,
    squares: Tiles,
    /// The logit of each component in each row, and then its probability.
    weights: Lines,
    /// The sums of G and of G² over the components, each weighted by its probability, `[M][N]`.
    factors: Lines,
    seconds: Lines,
    offsets: Vec<f32>,
    by_column: [Vec<f32>; 2],
    by_row: [Vec<f32>; 2],
    /// The share of the active rows that fell in the white classes.
    pub white: f32,
}

impl<'a> Learned<'a> {
    pub fn new(components: &'a Components, columns: usize, rows: usize) -> Self {
        let (count, tiled) =
            (components.log_weights.len(), |lines: usize| Lines::zeros(lines.next_multiple_of(TILE), rows));
        Self {
            components,
            gain: 0.0,
            halves: Tiles::zeros(count, columns),
            gains: Tiles::zeros(columns, count),
            squares: Tiles::zeros(columns, count),
            weights: tiled(count),
            factors: tiled(columns),
            seconds: tiled(columns),
            offsets: vec![0.0; count],
            by_column: [vec![0.0; columns], vec![0.0; columns]],
            by_row: [vec![0.0; rows], vec![0.0; rows]],
            white: 1.0,
        }
    }

    /// After the mixture's own start.
    pub fn start(&mut self, mixture: &mut Mixture) {
        let ([share, strong, weak], zeros) = (self.components.first_shares, vec![0.0; mixture.ones.len()]);
        self.gain = mixture.power.iter().sum::<f32>() / mixture.power.len() as f32;
        mixture.shares = [strong, weak];
        mixture.third = Some(Third { share, likelihood: zeros.clone(), probability: zeros });
    }

    /// Sets the likelihood of each row, and leaves the components' weights in it with their total.
    #[inline(always)]
    fn judge<S: Simd>(&mut self, simd: S, mixture: &mut Mixture) {
        let (columns, [gains, logarithms]) = (mixture.power.len(), &mut self.by_column);
        for (component, variances) in self.components.variances.chunks_exact(columns).enumerate() {
            for (((gain, logarithm), own), noise) in
                gains.iter_mut().zip(&mut *logarithms).zip(variances).zip(&mixture.variance)
            {
                let ratio = own * self.gain / noise;
                (*gain, *logarithm) = (ratio / (ratio + 1.0), ln(ratio + 1.0));
            }
            let spread: f32 = logarithms.iter().sum();
            self.offsets[component] =
                self.components.log_weights[component] - spread * mixture.parts as f32 / 2.0;
            for (column, &gain) in gains.iter().enumerate() {
                self.halves.set(component, column, gain / 2.0);
                self.gains.set(column, component, gain);
                self.squares.set(column, component, gain * gain);
            }
        }
        self.halves.times(simd, &mixture.energy, &mut self.weights);
        let [top, total] = &mut self.by_row;
        top.fill(f32::MIN);
        total.fill(0.0);
        for (component, offset) in self.offsets.iter().enumerate() {
            for (top, logit) in top.iter_mut().zip(&self.weights[component]) {
                *top = larger(*top, logit + offset);
            }
        }
        for (component, offset) in self.offsets.iter().enumerate() {
            for ((weight, total), top) in self.weights[component].iter_mut().zip(&mut *total).zip(&*top) {
                *weight = exp(larger(-30.0, *weight + offset - top));
                *total += *weight;
            }
        }
        if let Some(third) = &mut mixture.third {
            for ((likelihood, top), total) in third.likelihood.iter_mut().zip(&*top).zip(&*total) {
                *likelihood = top + ln(*total);
            }
        }
    }

    /// [`Mixture::denoise`] with this class.
    #[inline(always)]
    pub fn denoise<S: Simd>(
        &mut self,
        simd: S,
        mixture: &mut Mixture,
        (noisy, variances): (&Lines, &[f32]),
        [caution, odds]: [f32; 2],
        out: &mut Lines,
    ) {
        mixture.observe(noisy, variances, caution);
        self.judge(simd, mixture);
        mixture.refit(simd);
        mixture.classify(odds);
        let (counts, parts, [strong, weak, _]) = (mixture.counts(simd), mixture.parts, &mixture.classes);
        let (Some(Third { probability: own, .. }), [squares, scales]) = (&mixture.third, &mut self.by_row)
        else {
            return;
        };
        for (scale, own) in scales.iter_mut().zip(own) {
            *scale = own / *scale;
        }
        self.gains.times(simd, &self.weights, &mut self.factors);
        self.squares.times(simd, &self.weights, &mut self.seconds);
        let (mut power, rows) = (0.0, own.len() as f32);
        for (column, &[high, low]) in mixture.gains.iter().enumerate() {
            let (energy, factors, seconds) =
                (&mixture.energy[column], &mut self.factors[column], &mut self.seconds[column]);
            let learned = dot(simd, factors, scales);
            for (second, scale) in seconds.iter_mut().zip(&*scales) {
                *second *= scale;
            }
            power += (dot(simd, seconds, energy) / parts as f32 + learned) * mixture.variance[column];
            let inputs = seconds.iter().zip(&*scales).zip(strong.iter().zip(weak));
            for ((factor, spread), ((second, scale), (strong, weak))) in
                factors.iter_mut().zip(&mut *squares).zip(inputs)
            {
                *factor = *factor * scale + high * strong + low * weak;
                *spread = second + high * high * strong + low * low * weak - *factor * *factor;
            }
            let spread = (dot(simd, squares, energy) / parts as f32).max(0.0);
            mixture.divergence[column] = (learned + high * counts[0] + low * counts[1] + spread) / rows;
            for line in column * parts..(column + 1) * parts {
                for ((out, noisy), factor) in out[line].iter_mut().zip(&noisy[line]).zip(&*factors) {
                    *out = noisy * factor;
                }
            }
        }
        for ((probability, own), (strong, weak)) in
            mixture.probability.iter_mut().zip(own).zip(strong.iter().zip(weak))
        {
            *probability = own + strong + weak;
        }
        let (count, white) = (dot(simd, own, &mixture.ones), counts[0] + counts[1]);
        self.gain = (power / variances.len() as f32 + self.gain) / (count + 1.0);
        self.white = white / (count + white).max(1e-20);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_logarithm_is_right_to_single_precision() {
        for x in (0..3000).map(|at| 1.01f32.powi(at)) {
            assert!((super::ln(x) - x.ln()).abs() <= 3e-7 * x.ln().max(1.0), "{x}");
        }
    }
}
