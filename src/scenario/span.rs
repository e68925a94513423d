//! A setting that is one number, or a range that each sample draws from.

use rand::RngExt;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use super::random::Random;

/// `x`, `[low, high]`, or `"inf"` (JSON has no infinite number).
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Span {
    pub low: f64,
    pub high: f64,
}

impl Span {
    pub const fn at(value: f64) -> Self {
        Self { low: value, high: value }
    }

    /// A uniform draw. A single number uses up a draw too, so that the rest of the sample is the
    /// same whichever form the setting has.
    pub fn draw(self, random: &mut Random) -> f64 {
        let position: f64 = random.random();
        if self.low == self.high { self.low } else { self.low + position * (self.high - self.low) }
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.low, self.high) {
            (f64::INFINITY, _) => json!("inf"),
            (low, high) if low == high => json!(low),
            (low, high) => json!([low, high]),
        }
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let span = match &value {
            Value::Number(number) => number.as_f64().map(Self::at),
            Value::String(text) if text == "inf" => Some(Self::at(f64::INFINITY)),
            Value::Array(ends) if ends.len() == 2 => {
                let ends = ends[0].as_f64().zip(ends[1].as_f64());
                ends.map(|(low, high)| Self { low, high }).filter(|span| span.low <= span.high)
            }
            _ => None,
        };
        span.ok_or_else(|| D::Error::custom(format!("{value} is neither a number nor a range [low, high]")))
    }
}
