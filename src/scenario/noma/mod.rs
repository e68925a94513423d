//! Grant-free NOMA data frames (Cirik, Balasubramanya and Lampe, Sections II and IV).
//!
//! In each slot y = H x + z. Entry (l, n) of H is chip l of user n's unit-norm spreading sequence
//! times a CN(0, 1) gain, and x holds a unit-power QPSK symbol for each active user. The slots are
//! the columns of X. The SNR is E‖H x‖² / E‖z‖².

mod interleaver;
mod metrics;
mod turbo;

use std::f64::consts::FRAC_1_SQRT_2;
use std::sync::Arc;

use burn::tensor::Device;
use num_complex::Complex64;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::pilots::Pilots;
use super::random::{self, Random};
use super::{Kind, SampleSource, ScenarioSettings, Span, Split, kind};
use crate::error::ensure;
use crate::problem::metric::{self, Metric};
use crate::problem::{Batch, Dimensions, Operator, Problem, System, Truth};
use crate::tensor::{Matrix, Signals};
use crate::{Error, Result, io};
use turbo::TurboCode;

pub(super) const KINDS: &[Kind] = &[kind::<Settings>("noma")];

/// How often the subcarriers' gains are drawn anew.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Fading {
    PerSlot,
    PerSample,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    users: usize,
    subcarriers: usize,
    slots: usize,
    active: usize,
    spreading: Pilots,
    fading: Fading,
    snr_db: Span,
    /// The probability that an active user hands over to an idle one between two slots.
    turnover: f64,
    /// The probability that a user sends its last symbol again.
    repetition: f64,
    /// Each user's slots carry one turbo-coded block of this many information bits.
    block_bits: Option<usize>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            users: 108,
            subcarriers: 72,
            slots: 7,
            active: 12,
            spreading: Pilots::Binary,
            fading: Fading::PerSlot,
            snr_db: Span::at(0.0),
            turnover: 0.0,
            repetition: 0.0,
            block_bits: None,
        }
    }
}

impl Settings {
    fn code(&self, bits: usize) -> Result<TurboCode> {
        let code = TurboCode::new(bits).ok_or_else(|| {
            let nearest = interleaver::sizes().min_by_key(|size| size.abs_diff(bits));
            Error::input(format!(
                "scenario.block_bits is {bits}, which is no block size of the LTE turbo code; \
                 the nearest is {}",
                nearest.unwrap_or_default()
            ))
        })?;
        let needed = code.coded_bits().div_ceil(2);
        ensure!(
            self.slots >= needed,
            "a block of {bits} bits takes {needed} QPSK symbols; set scenario.slots to at least that"
        );
        ensure!(
            self.turnover == 0.0 && self.repetition == 0.0,
            "a code block fills all of a user's slots, so scenario.turnover and scenario.repetition \
             must be 0 with block_bits"
        );
        Ok(code)
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, seed: u64) -> Result<Arc<dyn SampleSource>> {
        ensure!(
            self.users > 0 && self.subcarriers > 0 && self.slots > 0,
            "scenario.users, scenario.subcarriers and scenario.slots must be at least 1"
        );
        ensure!(
            self.active <= self.users,
            "scenario.active must be at most the number of users, {}",
            self.users
        );
        ensure!(
            (0.0..=1.0).contains(&self.turnover) && (0.0..=1.0).contains(&self.repetition),
            "scenario.turnover and scenario.repetition are probabilities, between 0 and 1"
        );
        ensure!(self.snr_db.low >= -100.0, "scenario.snr_db must be at least -100");
        let code = self.block_bits.map(|bits| self.code(bits)).transpose()?;
        let dimensions =
            Dimensions { pilot_length: self.subcarriers, devices: self.users, columns: self.slots, parts: 2 };
        let matrices_per_sample = match self.fading {
            Fading::PerSlot => self.slots,
            Fading::PerSample => 1,
        };
        let (length, users) = (self.subcarriers as f64, self.users as f64);
        io::check_memory(
            128.0 * (users + length) * (length * matrices_per_sample as f64 + self.slots as f64),
            &format!("a scenario with {dimensions}"),
        )?;
        let random = &mut random::stream(seed, "spreading", 0);
        Ok(Arc::new(Noma {
            sequences: (self.spreading).draw(self.subcarriers, self.users, 2, random)?,
            system: Arc::new(System { matrices_per_sample, ..System::new(dimensions) }),
            code: code.map(Arc::new),
            settings: self.clone(),
            seed,
        }))
    }
}

struct Noma {
    settings: Settings,
    seed: u64,
    system: Arc<System>,
    sequences: Matrix,
    code: Option<Arc<TurboCode>>,
}

/// Gray mapping: a bit on each axis, with 0 positive.
fn qpsk(first: bool, second: bool) -> Complex64 {
    let level = |bit| if bit { -FRAC_1_SQRT_2 } else { FRAC_1_SQRT_2 };
    Complex64::new(level(first), level(second))
}

impl Noma {
    /// Who sends what in each slot.
    fn draw_symbols(&self, random: &mut Random) -> Vec<Vec<(usize, Complex64)>> {
        let settings = &self.settings;
        let users = random::subset(random, settings.users, settings.active);
        if let Some(code) = &self.code {
            let block = |_| {
                let bits = (0..code.information_bits()).map(|_| random.random());
                code.encode(&bits.collect::<Vec<bool>>())
            };
            let blocks: Vec<Vec<bool>> = (0..users.len()).map(block).collect();
            // Slots beyond the codeword's end carry its beginning again.
            let slot = |slot: usize| {
                let at = 2 * slot % code.coded_bits();
                let symbols = blocks.iter().map(|bits| qpsk(bits[at], bits[at + 1]));
                users.iter().copied().zip(symbols).collect()
            };
            return (0..settings.slots).map(slot).collect();
        }
        let fresh = |random: &mut Random| qpsk(random.random(), random.random());
        let mut idle: Vec<usize> = (0..settings.users).filter(|n| !users.contains(n)).collect();
        let mut slots: Vec<Vec<_>> = vec![users.iter().map(|&n| (n, fresh(random))).collect()];
        for slot in 1..settings.slots {
            let (mut senders, mut left) = (slots[slot - 1].clone(), Vec::new());
            for (user, symbol) in &mut senders {
                let leaves = random.random::<f64>() < settings.turnover && !idle.is_empty();
                if leaves {
                    let joins = idle.swap_remove(random.random_range(0..idle.len() as u64) as usize);
                    left.push(std::mem::replace(user, joins));
                }
                if leaves || random.random::<f64>() >= settings.repetition {
                    *symbol = fresh(random);
                }
            }
            idle.extend(left);
            slots.push(senders);
        }
        slots
    }
}

impl SampleSource for Noma {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let (settings, dimensions) = (&self.settings, self.system.dimensions);
        let each = self.system.matrices_per_sample;
        let mut truth = Truth::new(Signals::zeros(dimensions.signal(indices.len())));
        let mut y = Signals::zeros(dimensions.measurements(indices.len()));
        let (mut channels, mut noise_var) = (Vec::new(), Vec::new());
        for (t, &index) in indices.iter().enumerate() {
            let random = &mut random::sample_stream(self.seed, split, index);
            let snr = 10f64.powf(settings.snr_db.draw(random) / 10.0);
            channels.extend((0..each).map(|_| {
                Matrix::from_fn(settings.subcarriers, settings.users, true, |chip, user| {
                    self.sequences.get(chip, user) * random::gaussian(random, 2)
                })
            }));
            for (slot, senders) in self.draw_symbols(random).into_iter().enumerate() {
                let channel: &Matrix = &channels[t * each + slot % each];
                for &(user, symbol) in &senders {
                    truth.signal.set(t, user, slot, symbol);
                }
                for chip in 0..settings.subcarriers {
                    let terms = senders.iter().map(|&(n, symbol)| channel.get(chip, n) * symbol);
                    y.set(t, chip, slot, terms.sum());
                }
            }
            // With no active user, the noise is what one would have.
            let variance = settings.active.max(1) as f64 / settings.subcarriers as f64 / snr;
            random::add_noise(random, y.sample_mut(t), variance, 2);
            noise_var.push(variance as f32);
        }
        if let Some(code) = &self.code {
            truth.detail = Some(code.clone());
        }
        let operator = Operator::varying(channels, each);
        let problem = Problem::new(&self.system, operator, y, Some(noise_var), device);
        Ok(Batch { problem, truth })
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        let blocks = self.code.iter().map(|_| metrics::BLOCK_ERRORS);
        let others = [metrics::SYMBOL_ERRORS, metric::NMSE, metric::MISSED, metric::FALSE_ALARM];
        blocks.chain(others).collect()
    }

    /// Block errors are too coarse to tune on, and so are the misses of users that send in a slot or
    /// two. What counts there is the quality of the soft symbols.
    fn objective(&self) -> &dyn Metric {
        if self.code.is_some() {
            metrics::DISTORTION
        } else if self.settings.turnover > 0.0 {
            metric::NMSE
        } else {
            metrics::SYMBOL_ERRORS
        }
    }
}
