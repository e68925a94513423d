//! The residual check of every layer: it sets each sample's pace, and picks the layer that it returns.

use std::rc::Rc;

use burn::tensor::{Device, Tensor};

use super::Output;
use super::fallback::Answer;
use crate::kernel::singular::Verdict;
use crate::method::vamp::adaptive::{STEADY, Setting};
use crate::problem::Problem;
use crate::tensor::{host, sample_energy, tensor};

/// One layer as one sample sees it.
#[derive(Clone)]
struct Candidate {
    /// That of the whole batch.
    answer: Rc<Answer>,
    /// ‖Y − S X‖² / (1 − α N / L)².
    check: f32,
    /// The share of the active rows that fell in the white classes.
    white: f32,
}

struct Track {
    /// ‖Y‖².
    energy: f32,
    pace: f32,
    /// The checks of the last layer but one, and of the last.
    checks: [f32; 2],
    best: Candidate,
    /// The last layer, if it fits Y better than zero does and is not far behind the best.
    steady: Option<Candidate>,
}

impl Track {
    fn kept(&self) -> &Candidate {
        self.steady.as_ref().unwrap_or(&self.best)
    }
}

pub(super) struct Guard {
    tracks: Vec<Track>,
    /// N / L.
    load: f32,
    device: Device,
}

impl Guard {
    pub fn new(problem: &Problem, setting: &Setting) -> Self {
        let (samples, dimensions) = (problem.samples(), problem.dimensions());
        let device = problem.device().without_autodiff();
        let zero = Answer {
            signal: problem.zeros(),
            probability: Tensor::zeros([samples, 1, 1, dimensions.devices], &device),
            noise: Tensor::ones([samples, 1, 1, 1], &device),
        };
        let best = Candidate { answer: Rc::new(zero), check: f32::MAX, white: 1.0 };
        let track =
            |energy| Track { energy, pace: 1.0, checks: [f32::MAX; 2], best: best.clone(), steady: None };
        Self {
            tracks: host(setting.energy.clone()).into_iter().map(track).collect(),
            load: dimensions.devices as f32 / dimensions.pilot_length as f32,
            device,
        }
    }

    pub fn pace(&self) -> Tensor<4> {
        let paces = self.tracks.iter().map(|track| track.pace).collect();
        tensor(paces, [self.tracks.len(), 1, 1, 1], &self.device)
    }

    /// Scores a layer. No comparison holds for a NaN, so a layer that has one is never kept.
    pub fn offer(&mut self, setting: &Setting, Output { answer, divergence, white }: Output) {
        let residual = setting.basis.residual(answer.signal.clone().without_autodiff());
        let misfits = host(sample_energy(residual) + setting.unexplained.clone());
        let active = answer.probability.clone().without_autodiff().sum_dim(3);
        let (divergences, white, active) = (host(divergence), host(white), host(active));
        let answer = Rc::new(answer);
        for (t, track) in self.tracks.iter_mut().enumerate() {
            let freedom = (1.0 - divergences[t] * self.load).clamp(0.05, 1.0);
            let check = misfits[t] / (freedom * freedom);
            let candidate =
                Candidate { answer: answer.clone(), check, white: white[t] / active[t].max(1e-20) };
            let fits = misfits[t] <= track.energy;
            if fits && check <= track.best.check {
                track.best = candidate.clone();
            }
            track.steady = (fits && check <= STEADY as f32 * track.best.check).then_some(candidate);
            // A sample whose check rises halves its steps, and regains them slowly.
            let factor = if check > 1.02 * track.checks[1] { 0.5 } else { 1.15 };
            (track.pace, track.checks) = ((track.pace * factor).clamp(0.1, 1.0), [track.checks[1], check]);
        }
    }

    /// Each sample's last layer if it is steady, and otherwise its best.
    pub fn answer(&self) -> Answer {
        let first = &self.tracks[0].kept().answer;
        if self.tracks.iter().all(|track| Rc::ptr_eq(&track.kept().answer, first)) {
            return Answer::clone(first);
        }
        Answer::join(self.tracks.iter().enumerate().map(|(t, track)| track.kept().answer.sample(t)).collect())
    }

    pub fn verdicts(&self) -> Vec<Verdict> {
        let verdict = |track: &Track| Verdict {
            check: track.kept().check,
            white: track.kept().white,
            fall: track.checks[0] / track.checks[1],
            energy: track.energy,
            steady: track.steady.is_some(),
        };
        self.tracks.iter().map(verdict).collect()
    }
}
