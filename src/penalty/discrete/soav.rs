//! The sum of absolute values, J(x) = Σ q_ℓ |x − r_ℓ|, and its proximal map.

use burn::tensor::Tensor;

use super::SymbolLevels;
use crate::parameter::Layer;
use crate::penalty::{Denoised, Denoiser, Penalty};

/// A stretch on which J is linear. Either end may be infinite.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Ramp {
    pub low: f64,
    pub high: f64,
    /// Q, the derivative of J.
    pub slope: f64,
}

impl Ramp {
    /// The ramps of the J whose derivatives below, between and above the levels are the ascending
    /// `slopes` Q₁, …, Q_{L+1}. Infinite outer slopes confine x to the alphabet's range.
    pub fn all(levels: &SymbolLevels, slopes: &[f64]) -> Vec<Self> {
        let edges = [&[f64::NEG_INFINITY], &levels.values[..], &[f64::INFINITY]].concat();
        let stretches = edges.windows(2).zip(slopes);
        let mut ramps: Vec<Self> = stretches
            .filter(|(_, slope)| slope.is_finite())
            .map(|(ends, &slope)| Self { low: ends[0], high: ends[1], slope })
            .collect();
        ramps.dedup_by(|next, kept| {
            let straight = next.slope == kept.slope;
            if straight {
                kept.high = next.high;
            }
            straight
        });
        // A part with a single level, such as the imaginary part of BPSK, is pinned to it.
        if let [only] = levels.values[..] {
            ramps = vec![Self { low: only, high: only, slope: 0.0 }];
        }
        ramps
    }
}

/// The map (7) of Hayakawa and Hayashi: a staircase with a tread at each symbol. As a denoiser it
/// takes the noise's standard deviation for its threshold.
#[derive(Debug, Clone)]
pub(crate) struct Soav {
    /// The ramps of each part, or of both.
    pub parts: Vec<Vec<Ramp>>,
}

impl Soav {
    /// Whether J is constant on the alphabet's range, so that the threshold has no effect.
    pub fn is_box(&self) -> bool {
        self.parts.iter().flatten().all(|ramp| ramp.slope == 0.0)
    }

    /// The map's value and, if `with_slope`, its derivative, both shaped like `v`.
    fn map(&self, v: Tensor<4>, threshold: Tensor<4>, with_slope: bool) -> (Tensor<4>, Tensor<4>) {
        let width = v.dims()[2] / self.parts.len();
        let of_part = |(part, ramps): (usize, &Vec<Ramp>)| {
            let v = v.clone().narrow(2, part * width, width);
            // Each ramp adds its lower end, which the ramp before it has already reached.
            let overlap: f64 = ramps[1..].iter().map(|ramp| ramp.low).sum();
            let mut derivative = v.zeros_like();
            let mut value = derivative.clone() - overlap;
            for ramp in ramps {
                let shifted = v.clone() - threshold.clone() * ramp.slope;
                let held = shifted.clone().clamp(ramp.low, ramp.high);
                if with_slope && ramp.low < ramp.high {
                    derivative = derivative + held.clone().equal(shifted).float();
                }
                value = value + held;
            }
            (value, derivative)
        };
        let (values, derivatives) = self.parts.iter().enumerate().map(of_part).unzip();
        (join(values), join(derivatives))
    }
}

fn join(mut parts: Vec<Tensor<4>>) -> Tensor<4> {
    if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 2) }
}

impl Penalty for Soav {
    fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, _: &Layer) -> Tensor<4> {
        self.map(v, threshold, false).0
    }
}

impl Denoiser for Soav {
    fn denoise(&self, noisy: Tensor<4>, variance: Tensor<4>, _: &Layer) -> Denoised {
        let (signal, derivative) = self.map(noisy, variance.clamp_min(1e-30).sqrt(), true);
        let [samples, columns, parts, rows] = signal.dims();
        let flat = [samples, 1, 1, columns * parts * rows];
        Denoised { signal, divergence: derivative.reshape(flat).mean_dim(3), probability: None }
    }
}
