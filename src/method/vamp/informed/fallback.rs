//! Running `vamp` on the samples that the learned prior may not suit, and blending the two estimates.

use burn::tensor::Tensor;

use crate::kernel::singular::Verdict;
use crate::method::vamp::adaptive::Adaptive;
use crate::method::vamp::{FLOOR, LAYERS};
use crate::problem::{Estimate, Problem};
use crate::tensor::{host, tensor};

/// A sample is in doubt if more than this share of its active rows look white,
const MOST_WHITE: f32 = 0.25;
/// or if its check still fell by more than this factor in the last layer,
const MOST_FALL: f32 = 1.1;
/// or if its check is below this share of ‖Y‖². At such an SNR the further layers of `vamp` can gain much.
const LEAST_DEPTH: f32 = 0.005;

/// The power of the ratio of the two checks that gives the odds of the two estimates.
const DECISIVENESS: f64 = 5.0;

/// X, `[T, M, P, N]`, the probabilities of activity, `[T, 1, 1, N]`, and the noise variance, `[T, 1, 1, 1]`.
#[derive(Clone)]
pub(super) struct Answer {
    pub signal: Tensor<4>,
    pub probability: Tensor<4>,
    pub noise: Tensor<4>,
}

impl Answer {
    fn from_fn(each: impl Fn(fn(&Self) -> Tensor<4>) -> Tensor<4>) -> Self {
        Self {
            signal: each(|answer| answer.signal.clone()),
            probability: each(|answer| answer.probability.clone()),
            noise: each(|answer| answer.noise.clone()),
        }
    }

    pub fn sample(&self, t: usize) -> Self {
        Self::from_fn(|field| field(self).narrow(0, t, 1))
    }

    pub fn join(samples: Vec<Self>) -> Self {
        Self::from_fn(|field| Tensor::cat(samples.iter().map(field).collect(), 0))
    }

    pub fn into_estimate(self) -> Estimate {
        Estimate::new(self.signal)
            .with_probability(self.probability.clamp_max(1.0))
            .with_noise_var(self.noise)
    }
}

impl Verdict {
    /// A NaN is in doubt.
    fn is_sure(&self) -> bool {
        self.white <= MOST_WHITE && self.fall <= MOST_FALL && self.check >= LEAST_DEPTH * self.energy
    }

    /// The weight of the network against a blind estimate with this check. The check alone would favour an
    /// overconfident estimate where both fail, so the weight also falls to zero as the rows turn white.
    fn trust(&self, blind_check: f32) -> f64 {
        let odds = ((f64::from(self.check) + FLOOR) / (f64::from(blind_check) + FLOOR)).powf(DECISIVENESS);
        let trust = (1.5 - 2.0 * f64::from(self.white)).clamp(0.0, 1.0) / (1.0 + odds);
        if trust > 1e-6 { trust } else { 0.0 }
    }
}

/// The network's `answer`, with each sample in doubt moved towards the estimate of `blind`.
pub(super) fn resolve(blind: &Adaptive, problem: &Problem, answer: Answer, verdicts: &[Verdict]) -> Estimate {
    let (samples, device) = (verdicts.len(), problem.device().without_autodiff());
    let mut settled: Vec<f32> = verdicts.iter().map(|verdict| f32::from(verdict.steady)).collect();
    let mut rerun: Vec<usize> = (0..samples).filter(|&t| !verdicts[t].is_sure()).collect();
    let answer = if rerun.is_empty() {
        answer
    } else {
        // Where the samples have matrices of their own, the batch stays whole.
        if problem.system.matrices_per_sample > 0 {
            rerun = (0..samples).collect();
        }
        let measurements = rerun.iter().map(|&t| problem.measurements().narrow(0, t, 1)).collect();
        let part = Problem { measurements: Tensor::cat(measurements, 0), noise_var: None, ..problem.clone() };
        let mut pieces: Vec<Answer> = (0..samples).map(|t| answer.sample(t)).collect();
        if let Some((other, checks, steady)) = run(blind, &part) {
            for (at, &t) in rerun.iter().enumerate().filter(|&(_, &t)| !verdicts[t].is_sure()) {
                let (trust, own, other) = (verdicts[t].trust(checks[at]), &pieces[t], other.sample(at));
                pieces[t] = Answer::from_fn(|field| field(own) * trust + field(&other) * (1.0 - trust));
                if trust < 0.5 {
                    settled[t] = steady[at];
                }
            }
        }
        Answer::join(pieces)
    };
    Estimate { settled: Some(tensor(settled, [samples, 1, 1, 1], &device)), ..answer.into_estimate() }
}

/// The blind answer, with the check of each sample and whether it has settled.
fn run(blind: &Adaptive, problem: &Problem) -> Option<(Answer, Vec<f32>, Vec<f32>)> {
    let (Estimate { signal, score, noise_var, settled, .. }, checks) = blind.untuned(problem, LAYERS).ok()?;
    Some((Answer { signal, probability: score?, noise: noise_var? }, host(checks), host(settled?)))
}
