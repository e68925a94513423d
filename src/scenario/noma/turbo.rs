//! The rate-1/3 turbo code of LTE (3GPP TS 36.212, Section 5.1.3.2), with max-log-MAP decoding.
//!
//! A codeword is (systematic, parity 1, parity 2) for each information bit, then three (input,
//! parity) pairs that terminate the first encoder and three that terminate the second.

use super::interleaver;

const STATES: usize = 8;
const TAIL: usize = 3;
const ITERATIONS: usize = 8;
/// Max-log-MAP overstates its extrinsic information; this factor wins back most of the loss.
const EXTRINSIC_SCALE: f32 = 0.75;

/// The feedback 1 + D² + D³ of a state, whose highest bit is the newest.
fn feedback(state: usize) -> bool {
    (state ^ state >> 1) & 1 == 1
}

/// The next state and the parity bit, 1 + D + D³.
fn transition(state: usize, input: bool) -> (usize, bool) {
    let entering = usize::from(input != feedback(state));
    (entering << 2 | state >> 1, (entering ^ state >> 2 ^ state) & 1 == 1)
}

/// (input, parity) at each step of one constituent encoder, its tail included.
fn convolve(bits: impl Iterator<Item = bool>) -> Vec<(bool, bool)> {
    let mut state = 0;
    let step = |bit: Option<bool>| {
        let (input, parity);
        input = bit.unwrap_or(feedback(state));
        (state, parity) = transition(state, input);
        (input, parity)
    };
    bits.map(Some).chain([None; TAIL]).map(step).collect()
}

/// The posterior log-likelihood ratio of each input, given those of (input, parity) at each step
/// of a trellis that begins and ends in state 0.
fn posterior(steps: &[(f32, f32)]) -> Vec<f32> {
    let branches = |(input, parity): (f32, f32)| {
        (0..2 * STATES).map(move |branch| {
            let (state, bit) = (branch / 2, branch % 2 == 1);
            let (next, check) = transition(state, bit);
            (state, bit, next, -input * f32::from(bit) - parity * f32::from(check))
        })
    };
    let unreachable = [f32::NEG_INFINITY; STATES];
    let mut origin = unreachable;
    origin[0] = 0.0;
    let mut forward = vec![origin];
    for (at, &step) in steps.iter().enumerate() {
        let mut reached = unreachable;
        for (state, _, next, gain) in branches(step) {
            reached[next] = reached[next].max(forward[at][state] + gain);
        }
        forward.push(reached);
    }
    let (mut backward, mut ratios) = (origin, vec![0.0; steps.len()]);
    for (at, &step) in steps.iter().enumerate().rev() {
        let (mut earlier, mut best) = (unreachable, [f32::NEG_INFINITY; 2]);
        for (state, bit, next, gain) in branches(step) {
            let onward = gain + backward[next];
            earlier[state] = earlier[state].max(onward);
            best[usize::from(bit)] = best[usize::from(bit)].max(forward[at][state] + onward);
        }
        (backward, ratios[at]) = (earlier, best[0] - best[1]);
    }
    ratios
}

#[derive(Debug)]
pub(super) struct TurboCode {
    /// The second encoder reads bit `order[i]` at step i.
    order: Vec<usize>,
}

impl TurboCode {
    /// The code for blocks of `bits` information bits, if LTE has that size.
    pub fn new(bits: usize) -> Option<Self> {
        interleaver::permutation(bits).map(|order| Self { order })
    }

    pub fn information_bits(&self) -> usize {
        self.order.len()
    }

    pub fn coded_bits(&self) -> usize {
        3 * self.order.len() + 4 * TAIL
    }

    pub fn encode(&self, bits: &[bool]) -> Vec<bool> {
        let first = convolve(bits.iter().copied());
        let second = convolve(self.order.iter().map(|&at| bits[at]));
        let body = (0..bits.len()).flat_map(|at| [bits[at], first[at].1, second[at].1]);
        let tails = first[bits.len()..].iter().chain(&second[bits.len()..]);
        body.chain(tails.flat_map(|&(input, parity)| [input, parity])).collect()
    }

    /// The information bits, from a log-likelihood ratio for each coded bit (positive for 0).
    /// Max-log-MAP is blind to a common factor, so the ratios need no noise variance.
    pub fn decode(&self, ratios: &[f32]) -> Vec<bool> {
        let bits = self.information_bits();
        let mut extrinsic = vec![0.0; bits];
        let mut decisions = [vec![false; bits], vec![true; bits]];
        for half in 0..2 * ITERATIONS {
            let encoder = half % 2;
            let source = |step: usize| [step, self.order[step]][encoder];
            let body = (0..bits).map(|step| {
                let input = ratios[3 * source(step)] + extrinsic[source(step)];
                (input, ratios[3 * step + 1 + encoder])
            });
            let tail = ratios[3 * bits + 2 * TAIL * encoder..][..2 * TAIL].chunks_exact(2);
            let steps: Vec<_> = body.chain(tail.map(|pair| (pair[0], pair[1]))).collect();
            for (step, ratio) in posterior(&steps).into_iter().take(bits).enumerate() {
                extrinsic[source(step)] = EXTRINSIC_SCALE * (ratio - steps[step].0);
                decisions[encoder][source(step)] = ratio < 0.0;
            }
            if half >= 3 && decisions[0] == decisions[1] {
                break;
            }
        }
        let [_, last] = decisions;
        last
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::scenario::random;

    /// The example in the documentation of the `pccc` crate, which implements the same code.
    #[test]
    fn the_encoder_agrees_with_another_implementation() {
        let code = TurboCode { order: vec![3, 0, 1, 2] };
        let coded = code.encode(&[true, false, false, true]);
        let text: String = coded.iter().map(|&bit| if bit { '1' } else { '0' }).collect();
        assert_eq!(text, "111010010100101100011100");
    }

    fn failures(bits: usize, eb_n0_db: f64, blocks: usize) -> usize {
        let (code, random) = (TurboCode::new(bits).unwrap(), &mut random::stream(1, "test", 0));
        let rate = bits as f64 / code.coded_bits() as f64;
        let deviation = (2.0 * rate * 10f64.powf(eb_n0_db / 10.0)).sqrt().recip();
        let fails = |_: &usize| {
            let sent: Vec<bool> = (0..bits).map(|_| random.random()).collect();
            let received = |bit| 1.0 - 2.0 * f64::from(bit) + deviation * random::normal(random);
            let ratios = code.encode(&sent).into_iter().map(received);
            code.decode(&ratios.map(|ratio| ratio as f32).collect::<Vec<_>>()) != sent
        };
        (0..blocks).filter(fails).count()
    }

    /// At rate 1/3 no code works below −0.5 dB, and a long turbo code works about 1.5 dB above that.
    #[test]
    fn the_waterfall_lies_near_the_shannon_limit() {
        assert_eq!(failures(1024, -0.7, 10), 10);
        assert_eq!(failures(1024, 1.3, 30), 0);
        assert!(failures(40, 3.5, 1000) < 15);
    }
}
