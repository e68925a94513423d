//! Axes: their range, and the choice and wording of their ticks.

use super::canvas::{Label, SMALL};
use super::text::{longest, shorten};

/// A labelled axis.
#[derive(Debug, Clone, Default)]
pub(crate) struct Axis {
    /// The quantity and its unit.
    pub(crate) label: String,
    pub(crate) scale: Scale,
}

impl Axis {
    pub(crate) fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), scale: Scale::Linear }
    }

    pub(crate) fn log(label: impl Into<String>) -> Self {
        Self { label: label.into(), scale: Scale::Log }
    }
}

/// How values are spread along an axis.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum Scale {
    #[default]
    Linear,
    /// Only positive values are drawn.
    Log,
    /// A value is an index into these names.
    Categories(Vec<String>),
}

impl Scale {
    /// Whether `value` has a place on this scale.
    pub(super) fn shows(&self, value: f64) -> bool {
        value.is_finite() && (*self != Self::Log || value > 0.0)
    }
}

/// A labelled place on an axis, as a fraction of its length.
#[derive(Debug, Clone)]
pub(super) struct Tick {
    pub(super) at: f64,
    pub(super) label: Label,
}

/// The labelled ticks of an axis, and the places of the unlabelled ones.
#[derive(Debug, Clone, Default)]
pub(super) struct Ticks {
    pub(super) major: Vec<Tick>,
    pub(super) minor: Vec<f64>,
}

impl Ticks {
    /// The width of the widest label.
    pub(super) fn width(&self) -> f64 {
        longest(self.major.iter().map(|tick| tick.label.width(SMALL)))
    }
}

/// The direction and length of an axis, which limit the number of its labels.
#[derive(Debug, Clone, Copy)]
pub(super) enum Room {
    Across(f64),
    Up(f64),
}

impl Room {
    fn holds(self, ticks: &[Tick]) -> bool {
        ticks.windows(2).all(|pair| {
            let gap = pair[1].at - pair[0].at;
            match self {
                Self::Up(length) => gap * length >= 2.1 * SMALL,
                Self::Across(length) => {
                    let labels = (pair[0].label.width(SMALL) + pair[1].label.width(SMALL)) / 2.0;
                    gap * length >= (labels + SMALL).max(2.7 * SMALL)
                }
            }
        })
    }
}

/// The range of an axis.
///
/// It is held in *coordinates*: decades on a log scale, and otherwise values over a power of ten
/// that keeps the arithmetic clear of overflow and underflow.
#[derive(Debug, Clone)]
pub(super) struct Range<'a> {
    pub(super) axis: &'a Axis,
    pub(super) low: f64,
    pub(super) high: f64,
    power: i32,
    integers: bool,
}

impl<'a> Range<'a> {
    /// The least range of positive length that holds those `values` which the scale shows.
    pub(super) fn new(axis: &'a Axis, values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.retain(|&v| axis.scale.shows(v));
        if let Scale::Categories(names) = &axis.scale {
            values.extend([-0.5, names.len().max(1) as f64 - 0.5]);
        }
        if values.is_empty() {
            values.extend([if axis.scale == Scale::Log { 0.1 } else { 0.0 }, 1.0]);
        }
        let least = values.iter().copied().fold(f64::INFINITY, f64::min);
        let most = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let power = power_for(least.abs().max(most.abs()));
        let integers = power == 0 && values.iter().all(|v| v.fract() == 0.0);
        let mut range = Self { axis, low: 0.0, high: 0.0, power, integers };
        let (low, high) = (range.coordinate(least), range.coordinate(most));
        let size = low.abs().max(high.abs());
        let spread = match axis.scale {
            Scale::Log if high - low < 1e-6 => 1.0,
            Scale::Log => 0.0,
            _ if high - low > 1e-7 * size.max(1e-9) => 0.0,
            _ if integers || size < 1e-9 => 1.0,
            _ => 0.1 * size,
        };
        (range.low, range.high) = (low - spread, high + spread);
        range
    }

    /// Adds a `share` of the length at each end, so that markers clear the frame.
    pub(super) fn padded(mut self, share: f64) -> Self {
        if !matches!(self.axis.scale, Scale::Categories(_)) {
            let pad = share * (self.high - self.low);
            (self.low, self.high) = (self.low - pad, self.high + pad);
        }
        self
    }

    pub(super) fn coordinate(&self, value: f64) -> f64 {
        match self.axis.scale {
            Scale::Log => value.max(0.0).log10(),
            _ => value / 10f64.powi(self.power),
        }
    }

    /// Where `value` lies: 0 at the start of the axis, 1 at its end, and beyond them if outside.
    pub(super) fn fraction(&self, value: f64) -> f64 {
        self.along(self.coordinate(value))
    }

    /// As [`Self::fraction`], for a coordinate.
    pub(super) fn along(&self, coordinate: f64) -> f64 {
        (coordinate - self.low) / (self.high - self.low)
    }

    /// As many round ticks as `room` holds.
    pub(super) fn ticks(&self, room: Room) -> Ticks {
        match &self.axis.scale {
            Scale::Linear => self.even_ticks(self.low, self.high, self.power, room),
            Scale::Log => self.log_ticks(room),
            Scale::Categories(names) => self.named_ticks(names, room),
        }
    }

    /// Evenly spaced values from `low` to `high`, which are in units of ten to the `power`.
    fn even_ticks(&self, low: f64, high: f64, power: i32, room: Room) -> Ticks {
        let finest = ((high - low) / 12.0).log10().floor() as i32;
        let finest = if self.integers { finest.max(0) } else { finest };
        let mut major = Vec::new();
        'search: for decade in finest..finest + 3 {
            for digit in [1.0, 2.0, 2.5, 5.0] {
                if digit == 2.5 && decade < 1 {
                    continue;
                }
                let step = digit * 10f64.powi(decade);
                let first = (low / step - 1e-9).ceil() as i64;
                let last = (high / step + 1e-9).floor() as i64;
                if last - first > 12 {
                    continue;
                }
                let tick = |k: i64| {
                    let value = k as f64 * step;
                    let at = match self.axis.scale {
                        Scale::Log => self.along(value.log10() + f64::from(power)),
                        _ => self.along(value),
                    };
                    let label = number(value, (-decade).max(0) as usize, power);
                    Tick { at, label }
                };
                major = (first..=last).map(tick).collect();
                major.retain(|tick| tick.at.is_finite());
                if room.holds(&major) {
                    break 'search;
                }
            }
        }
        let minor = Vec::new();
        Ticks { major, minor }
    }

    /// Powers of ten; where the range holds fewer than two, their multiples as well.
    fn log_ticks(&self, room: Room) -> Ticks {
        let multiples = |digits: &[u8]| -> Vec<(u8, i32, f64)> {
            (self.low.floor() as i32..=self.high.ceil() as i32)
                .flat_map(|power| digits.iter().map(move |&digit| (digit, power)))
                .map(|(d, p)| (d, p, self.along(f64::from(d).log10() + f64::from(p))))
                .filter(|(_, _, at)| (-1e-9..=1.0 + 1e-9).contains(at))
                .collect()
        };
        let places = |marks: &[(u8, i32, f64)]| marks.iter().map(|m| m.2).collect();
        let between = multiples(&[2, 3, 4, 5, 6, 7, 8, 9]);
        let decades = multiples(&[1]);
        if decades.len() >= 2 {
            let every = |stride: i32| -> Vec<Tick> {
                let kept = decades.iter().filter(|(_, power, _)| power % stride == 0);
                kept.map(|&(_, power, at)| Tick { at, label: power_of_ten("", power) }).collect()
            };
            let strides = [1, 2, 3, 5, 10, 20, 50, 100].into_iter();
            let major = strides.map(every).find(|ticks| room.holds(ticks));
            let minor = match decades.len() {
                ..=8 => places(&between),
                9..=30 => places(&decades),
                _ => Vec::new(),
            };
            let major = major.unwrap_or_else(|| every(200));
            return Ticks { major, minor };
        }
        let marks = multiples(&[1, 2, 5]);
        if marks.len() < 3 {
            let value = |decades: f64| 10f64.powf(decades - f64::from(self.power));
            return self.even_ticks(value(self.low), value(self.high), self.power, room);
        }
        let tick = |&(digit, power, at): &(u8, i32, f64)| {
            let label = match (self.power, digit) {
                (0, _) => {
                    let value = f64::from(digit) * 10f64.powi(power);
                    number(value, (-power).max(0) as usize, 0)
                }
                (_, 1) => power_of_ten("", power),
                _ => number(f64::from(digit), 0, power),
            };
            Tick { at, label }
        };
        Ticks { major: marks.iter().map(tick).collect(), minor: places(&between) }
    }

    /// Every name, or every few where even slanted names would touch.
    fn named_ticks(&self, names: &[String], room: Room) -> Ticks {
        let pitch = match room {
            Room::Across(length) => length / (1.6 * SMALL),
            Room::Up(length) => length / (1.15 * SMALL),
        } * (self.fraction(1.0) - self.fraction(0.0));
        let stride = ((1.0 / pitch).ceil() as usize).max(1);
        let tick = |(i, name): (usize, &String)| Tick {
            at: self.fraction(i as f64),
            label: Label::plain(shorten(name, SMALL, 80.0)),
        };
        let mut major: Vec<Tick> = names.iter().enumerate().step_by(stride).map(tick).collect();
        major.retain(|tick| (0.0..=1.0).contains(&tick.at));
        let minor = Vec::new();
        Ticks { major, minor }
    }
}

/// The power of ten to take out of numbers of this size; zero if they read well in full.
fn power_for(size: f64) -> i32 {
    if size == 0.0 || (1e-3..1e6).contains(&size) {
        0
    } else {
        (size.log10().floor() as i32).clamp(-307, 307)
    }
}

/// `value` times ten to the `power`, with a true minus sign.
fn number(value: f64, decimals: usize, power: i32) -> Label {
    if value == 0.0 {
        return Label::plain("0");
    }
    let digits = format!("{value:.decimals$}").replace('-', "−");
    match power {
        0 => Label::plain(digits),
        _ => power_of_ten(&format!("{digits}×"), power),
    }
}

fn power_of_ten(prefix: &str, power: i32) -> Label {
    Label { text: format!("{prefix}10"), exponent: power.to_string().replace('-', "−") }
}
