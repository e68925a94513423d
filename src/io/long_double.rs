//! Floats of 16 bytes.
//!
//! NumPy calls them all `float128`, though they are x87's 80 bits with padding on x86, IEEE quadruple
//! precision on ARM, RISC-V and IBM Z, and pairs of doubles on POWER. Only the bits can tell.

use crate::{Error, Result};

const BIAS: i32 = 16383;
/// The exponent of infinity and NaN.
const SPECIAL: i32 = 0x7fff;

/// `significand` × 2^(`exponent` − `BIAS`), in two steps so that neither factor leaves the range.
fn scaled(negative: bool, significand: f64, exponent: i32) -> f64 {
    let power = (exponent - BIAS).clamp(-2000, 2000);
    let magnitude = significand * 2f64.powi(power / 2) * 2f64.powi(power - power / 2);
    if negative { -magnitude } else { magnitude }
}

/// The nearest double to an x87 extended float. NaN marks what x87 itself would reject.
pub(super) fn extended(bits: u128) -> f64 {
    let (significand, exponent) = (bits as u64, (bits >> 64) as i32 & SPECIAL);
    let fraction = match exponent {
        0 if significand == 0 => 0.0,
        SPECIAL if significand == 1 << 63 => f64::INFINITY,
        _ if exponent == SPECIAL || significand >> 63 == 0 => f64::NAN,
        _ => significand as f64 / 2f64.powi(63),
    };
    scaled(bits >> 79 & 1 == 1, fraction, exponent)
}

/// The nearest double to an IEEE quadruple-precision float.
pub(super) fn quadruple(bits: u128) -> f64 {
    let (fraction, exponent) = (bits & ((1 << 112) - 1), (bits >> 112) as i32 & SPECIAL);
    let significand = match exponent {
        0 => 0.0,
        SPECIAL if fraction == 0 => f64::INFINITY,
        SPECIAL => f64::NAN,
        _ => (fraction | 1 << 112) as f64 / 2f64.powi(112),
    };
    scaled(bits >> 127 == 1, significand, exponent)
}

/// x87 stores the leading bit, which is set in all but zero. The padding may hold anything.
fn may_be_extended(bits: u128) -> bool {
    if (bits >> 64) as i32 & SPECIAL == 0 { bits as u64 == 0 } else { bits >> 63 & 1 == 1 }
}

/// Any bits are a quadruple, but few are one that a double can hold.
fn may_be_quadruple(bits: u128) -> bool {
    let exponent = (bits >> 112) as i32 & SPECIAL;
    bits << 1 == 0 || (exponent == SPECIAL && bits << 17 == 0) || (exponent - BIAS).abs() <= 1074
}

/// The second double of a pair is what rounding took from the first.
fn may_be_pair(bits: u128) -> bool {
    let [high, low] = [bits as u64, (bits >> 64) as u64].map(f64::from_bits);
    let is_rest = low == 0.0 || low.abs() > 1e-60 && high + low == high;
    is_rest && (high == 0.0 || is_everyday(high))
}

/// A size that stray bits seldom have.
fn is_everyday(value: f64) -> bool {
    (1e-20..1e20).contains(&value.abs())
}

/// How to read the long doubles of one NumPy array, if their bits leave only one way.
pub(super) fn recognise(all: &[u128]) -> Result<fn(u128) -> f64> {
    let fits = |test: fn(u128) -> bool| all.iter().all(|&bits| test(bits));
    // The low bits of a quadruple may pass for an everyday x87 number, but hardly those of two.
    let mut everyday = all.iter().map(|&bits| extended(bits)).filter(|&value| is_everyday(value));
    let varied = everyday.next().is_some_and(|first| everyday.any(|value| value != first));
    match (fits(may_be_extended), fits(may_be_quadruple), fits(may_be_pair)) {
        (true, ..) if varied || fits(|bits| extended(bits) == quadruple(bits)) => Ok(extended),
        (true, false, false) => Ok(extended),
        (false, true, false) => Ok(quadruple),
        _ => Err(Error::input(
            "its long doubles may be in quadruple precision or in another machine's format, and the file \
             does not say which; on the machine that wrote it, convert the array with `.astype(float)` \
             or `.astype(complex)`",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn as_quadruple(value: f64) -> u128 {
        let bits = u128::from(value.to_bits());
        let exponent = (bits >> 52 & 0x7ff) + 16383 - 1023;
        if value == 0.0 { 0 } else { bits >> 63 << 127 | exponent << 112 | (bits & ((1 << 52) - 1)) << 60 }
    }

    fn as_extended(value: f64, padding: u128) -> u128 {
        let bits = as_quadruple(value);
        let significand = if value == 0.0 { 0 } else { 1 << 63 | bits << 16 >> 65 };
        padding << 80 | bits >> 112 << 64 | significand
    }

    fn read(all: &[u128]) -> Option<Vec<f64>> {
        recognise(all).ok().map(|convert| all.iter().map(|&bits| convert(bits)).collect())
    }

    #[test]
    fn each_format_is_told_by_its_bits() {
        let values = [0.0, 0.1, -1.0 / 3.0, 2.0, 1e300, -3e-300];
        assert_eq!(read(&values.map(as_quadruple)).unwrap(), values);
        for padding in [0, 0x7ffd_1234, 0x3ff0_0000_0000, 0xffff_ffff_ffff] {
            assert_eq!(read(&values.map(|value| as_extended(value, padding))).unwrap(), values);
        }
        assert_eq!(read(&[0, 0]).unwrap(), [0.0; 2]);
        assert_eq!(read(&[as_extended(0.0, 0x7ffd_1234)]).unwrap(), [0.0]);
        assert_eq!(read(&[as_extended(1.5, 0)]).unwrap(), [1.5]);
        assert_eq!(quadruple(0xffff << 112), f64::NEG_INFINITY);
    }

    #[test]
    fn bits_that_fit_several_formats_or_none_are_refused() {
        // As x87 numbers these are zeros with stray padding.
        assert_eq!(read(&[1.0, -1.0, 0.5].map(as_quadruple)), None);
        let pair = |high: f64, low: f64| u128::from(low.to_bits()) << 64 | u128::from(high.to_bits());
        assert_eq!(read(&[pair(1.0, 0.0), pair(-2.0, 0.0)]), None);
        assert_eq!(read(&[pair(0.1, -5.5e-18), pair(-0.3, 1.1e-17)]), None);
    }

    #[test]
    fn a_lone_quadruple_is_never_misread() {
        for value in (1..20_000).map(|k| f64::from(k).sqrt() - 70.0) {
            assert!(read(&[as_quadruple(value)]).is_none_or(|found| found == [value]), "{value}");
        }
    }
}
