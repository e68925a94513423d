//! Thresholds that suit the data. One that leaves every row at zero passes no gradient, so training
//! could never lower it.

use super::Trainer;
use crate::Result;
use crate::parameter::{Network, Parameter};
use crate::tensor::{host, sample_energy, tensor};

/// The thresholds are tried at these powers of two times their values.
const OCTAVES: std::ops::RangeInclusive<i32> = -14..=6;

/// Another scale must beat the given one by this much.
const MARGIN_DB: f64 = 0.5;

impl Trainer<'_> {
    /// The network with all its thresholds scaled alike, to where it validates best without being
    /// silent. A threshold that the user gave stays unless it is silent.
    pub(super) fn scaled_to_the_data(&self, network: Network) -> Result<Network> {
        let solver = self.job.solver;
        let thresholds: Vec<bool> = solver.parameters.iter().map(Parameter::is_threshold).collect();
        let given = solver.parameters.iter().any(|p| p.is_threshold() && solver.options.contains_key(p.name));
        let silent = self.is_silent(&network)?;
        if !thresholds.contains(&true) || (given && !silent) {
            return Ok(network);
        }
        let table = network.table.val();
        let own = if silent { f64::INFINITY } else { self.validate(&network)?.loss_db - MARGIN_DB };
        let mut best = (own, network.clone());
        // From the top, where most rows are zero and a layer is cheap.
        for octave in OCTAVES.rev().filter(|&octave| octave != 0) {
            let shift = thresholds.iter().map(|&is| f32::from(is) * octave as f32 * std::f32::consts::LN_2);
            let shift = tensor(shift.collect(), [1, thresholds.len()], &table.device());
            let scaled = network.with_table(table.clone() + shift);
            if self.is_silent(&scaled)? {
                continue;
            }
            let loss_db = self.validate(&scaled)?.loss_db;
            if loss_db < best.0 {
                best = (loss_db, scaled);
            } else if octave < -2 && best.0.is_finite() && loss_db > best.0 + 2.0 * MARGIN_DB {
                break;
            }
        }
        Ok(best.1)
    }

    /// Whether the output is zero on most samples of the first batch that have any signal.
    pub(super) fn is_silent(&self, network: &Network) -> Result<bool> {
        let Some(batch) = self.validation.first() else {
            return Ok(false);
        };
        let energies = host(sample_energy(self.job.solver.forward(&batch.problem, network, 0)?));
        let occupied = || (0..energies.len()).filter(|&t| batch.truth.signal.energy(t) > 0.0);
        Ok(2 * occupied().filter(|&t| energies[t] == 0.0).count() > occupied().count())
    }
}
