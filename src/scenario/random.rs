//! Random streams that depend on the seed and their purpose alone.

use num_complex::Complex64;
use rand::{RngExt, SeedableRng};

use super::Split;
use super::normal::Normal;

/// ChaCha's output is specified, so a seed gives the same stream on every machine.
pub(crate) type Random = rand_chacha::ChaCha8Rng;

/// Stream number `index` for a purpose of at most 24 bytes, such as `"pilots"`.
pub(crate) fn stream(seed: u64, purpose: &str, index: usize) -> Random {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&seed.to_le_bytes());
    key[8..][..purpose.len()].copy_from_slice(purpose.as_bytes());
    let mut random = Random::from_seed(key);
    random.set_stream(index as u64);
    random
}

/// The stream of one sample.
pub(crate) fn sample_stream(seed: u64, split: Split, index: usize) -> Random {
    let purpose = match split {
        Split::Train => "train",
        Split::Validation => "validation",
        Split::Test => "test",
    };
    stream(seed, purpose, index)
}

/// N(0, 1).
#[inline]
pub(crate) fn normal(random: &mut Random) -> f64 {
    Normal::get().draw(random)
}

/// A draw of unit variance: N(0, 1) for one part, CN(0, 1) for two.
#[inline]
pub(crate) fn gaussian(random: &mut Random, parts: usize) -> Complex64 {
    if parts == 2 {
        Complex64::new(normal(random), normal(random)) * std::f64::consts::FRAC_1_SQRT_2
    } else {
        normal(random).into()
    }
}

/// Adds white noise whose (real or complex) entries have the given variance.
pub(crate) fn add_noise(random: &mut Random, values: &mut [f32], variance: f64, parts: usize) {
    let deviation = (variance / parts as f64).sqrt();
    let normal = Normal::get();
    values.iter_mut().for_each(|value| *value += (deviation * normal.draw(random)) as f32);
}

/// `count` distinct indices below `size`, in ascending order.
pub(crate) fn subset(random: &mut Random, size: usize, count: usize) -> Vec<usize> {
    // A shuffle of the first `count` places, which remembers only the entries that have moved.
    let mut moved = std::collections::BTreeMap::new();
    let draw = |at: usize| {
        let place = random.random_range(at as u64..size as u64) as usize;
        let own = moved.remove(&at).unwrap_or(at);
        if place == at { own } else { moved.insert(place, own).unwrap_or(place) }
    };
    let mut indices: Vec<usize> = (0..count).map(draw).collect();
    indices.sort_unstable();
    indices
}

/// Like [`subset`], with neighbours at least `distance` apart. If `count` do not fit, as many as do.
pub(crate) fn separated(random: &mut Random, size: usize, count: usize, distance: usize) -> Vec<usize> {
    let (count, gap) = (count.min(size.div_ceil(distance)), distance - 1);
    let packed = subset(random, size - count.saturating_sub(1) * gap, count);
    packed.into_iter().enumerate().map(|(rank, index)| index + rank * gap).collect()
}
