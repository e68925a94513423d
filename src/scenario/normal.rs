//! The normal numbers of `rand_distr`, bit for bit, with the common case inlined.
//!
//! Its ziggurat takes one random word: 8 bits choose a layer, and 52 a place across it. In 99 cases of 100
//! that place is the answer. A call costs three times that arithmetic, and a training sample takes two thousand.

use std::convert::Infallible;
use std::sync::LazyLock;

use rand::{Rng, RngExt, TryRng};
use rand_distr::StandardNormal;

use super::random::Random;

/// The half-width of each layer, from the widest on, and then 0.
pub(super) struct Normal([f64; 257]);

/// A word that has been drawn already, and then those of a stream. Without a stream, all others are 2⁶⁴ − 1.
struct Resumed<'a>(Option<u64>, Option<&'a mut Random>);

impl TryRng for Resumed<'_> {
    type Error = Infallible;

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(self.0.take().unwrap_or_else(|| self.1.as_mut().map_or(u64::MAX, |random| random.next_u64())))
    }

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.try_next_u64().map(|word| word as u32)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        rand::rand_core::utils::fill_bytes_via_next_word(bytes, || self.try_next_u64())
    }
}

impl Normal {
    /// The crate keeps its table private, so each width is read off a draw at a quarter of it.
    pub fn get() -> &'static Self {
        static NORMAL: LazyLock<Normal> = LazyLock::new(|| {
            let width =
                |layer: u64| 4.0 * Resumed(Some(5 << 61 | layer), None).sample::<f64, _>(StandardNormal);
            Normal(std::array::from_fn(|layer| if layer < 256 { width(layer as u64) } else { 0.0 }))
        });
        &NORMAL
    }

    #[inline(always)]
    pub fn draw(&self, random: &mut Random) -> f64 {
        let word = random.next_u64();
        let (layer, across) = (word as u8 as usize, f64::from_bits(word >> 12 | 2f64.to_bits()) - 3.0);
        let value = across * self.0[layer];
        if value.abs() < self.0[layer + 1] {
            value
        } else {
            Resumed(Some(word), Some(random)).sample(StandardNormal)
        }
    }
}

#[test]
fn the_draws_and_the_stream_after_them_are_those_of_the_crate() {
    let [mut own, mut theirs] = [(); 2].map(|()| super::random::stream(1, "test", 0));
    for _ in 0..1_000_000 {
        assert_eq!(Normal::get().draw(&mut own), theirs.sample::<f64, _>(StandardNormal));
    }
    assert_eq!(own.next_u64(), theirs.next_u64());
}
