//! What surrounds the data of any plot: title, box, grid, ticks and axis labels.

use std::f64::consts::FRAC_1_SQRT_2;

use super::axis::{Range, Room, Scale, Ticks};
use super::canvas::{Anchor, Canvas, INK, LEADING, MARGIN, SMALL, WIDTH, Xy, polyline, stroke};
use super::text::{longest, width, wrap};

/// The height of the box that holds the data.
pub(super) const HEIGHT: f64 = 142.0;
/// The font size of axis labels.
pub(super) const LABEL: f64 = 8.0;
/// The length of a labelled tick.
pub(super) const TICK: f64 = 2.5;
/// From the box to the tick labels.
pub(super) const GAP: f64 = TICK + 2.0;
const TITLE: f64 = 8.5;

/// How the labels under the x axis are set.
enum Setting {
    Level,
    /// The lines of each label.
    Wrapped(Vec<Vec<String>>),
    Slanted,
}

impl Setting {
    fn choose(scale: &Scale, ticks: &Ticks, length: f64) -> Self {
        let Scale::Categories(names) = scale else {
            return Self::Level;
        };
        let room = length / names.len().max(1) as f64 - 4.0;
        let lines: Vec<_> = names.iter().map(|n| wrap(n, SMALL, room, 4)).collect();
        let mut words = names.iter().flat_map(|name| name.split(' '));
        let fits = names.len() == ticks.major.len()
            && lines.iter().all(|lines| lines.len() <= 3)
            && words.all(|word| width(word, SMALL) <= room);
        if fits { Self::Wrapped(lines) } else { Self::Slanted }
    }

    fn height(&self, ticks: &Ticks) -> f64 {
        match self {
            Self::Level => LEADING * SMALL,
            Self::Wrapped(all) => LEADING * SMALL * longest(all.iter().map(|l| l.len() as f64)),
            Self::Slanted => FRAC_1_SQRT_2 * (ticks.width() + SMALL),
        }
    }
}

/// The layout of a plot.
pub(super) struct Frame<'a> {
    pub(super) x: Range<'a>,
    pub(super) y: Range<'a>,
    pub(super) left: f64,
    pub(super) right: f64,
    pub(super) top: f64,
    pub(super) bottom: f64,
    x_ticks: Ticks,
    y_ticks: Ticks,
    setting: Setting,
    title: Vec<String>,
    y_label: Vec<String>,
}

impl<'a> Frame<'a> {
    /// Lays a plot out across the canvas, less a strip of width `reserved` on the right.
    pub(super) fn new(title: &str, x: Range<'a>, y: Range<'a>, reserved: f64) -> Self {
        let title = wrap(title, TITLE, WIDTH - 2.0 * MARGIN, 5);
        let y_label = wrap(&y.axis.label, LABEL, HEIGHT, 3);
        let y_ticks = y.ticks(Room::Up(HEIGHT));
        let top = MARGIN + title.len() as f64 * LEADING * TITLE + 4.0;
        let mut left = MARGIN + y_label.len() as f64 * LEADING * LABEL + y_ticks.width() + GAP + 2.0;
        let mut right = WIDTH - MARGIN - reserved;
        let x_ticks = x.ticks(Room::Across(right - left));
        let setting = Setting::choose(&x.axis.scale, &x_ticks, right - left);
        // Labels at the ends may overhang the box, but not the canvas.
        for tick in &x_ticks.major {
            let (at, width) = (tick.at, tick.label.width(SMALL));
            match setting {
                Setting::Level if at > 0.5 => {
                    right = right.min(left + (WIDTH - 1.0 - width / 2.0 - left) / at);
                }
                Setting::Slanted if at < 0.5 => {
                    let reach = MARGIN + FRAC_1_SQRT_2 * width;
                    left = left.max((reach - at * right) / (1.0 - at));
                }
                _ => {}
            }
        }
        Self { x, y, left, right, top, bottom: top + HEIGHT, x_ticks, y_ticks, setting, title, y_label }
    }

    /// The canvas position of a data point, moved to the box's edge if it lies outside.
    pub(super) fn place(&self, x: f64, y: f64) -> Xy {
        (self.across(self.x.fraction(x)), self.up(self.y.fraction(y)))
    }

    fn across(&self, fraction: f64) -> f64 {
        self.left + fraction.clamp(0.0, 1.0) * (self.right - self.left)
    }

    /// The canvas height of a fraction of the way up the box.
    pub(super) fn up(&self, fraction: f64) -> f64 {
        self.bottom - fraction.clamp(0.0, 1.0) * HEIGHT
    }

    /// Path data for a line at each major or minor tick: upright ones between the heights `ys`, and
    /// level ones between `xs`.
    fn rules(&self, major: bool, xs: [f64; 2], ys: [f64; 2]) -> String {
        let places = |ticks: &Ticks| match major {
            true => ticks.major.iter().map(|tick| tick.at).collect(),
            false => ticks.minor.clone(),
        };
        let upright = places(&self.x_ticks).into_iter();
        let level = places(&self.y_ticks).into_iter();
        upright
            .map(|at| polyline(ys.map(|y| (self.across(at), y))))
            .chain(level.map(|at| polyline(xs.map(|x| (x, self.up(at))))))
            .collect()
    }

    pub(super) fn draw_grid(&self, canvas: &mut Canvas) {
        let (xs, ys) = ([self.left, self.right], [self.top, self.bottom]);
        canvas.path(&self.rules(false, xs, ys), &stroke("#eeeeee", 0.3));
        canvas.path(&self.rules(true, xs, ys), &stroke("#d9d9d9", 0.4));
    }

    /// Draws all but the grid, and returns the height at which it ends.
    pub(super) fn draw(&self, canvas: &mut Canvas) -> f64 {
        let (left, right, top, bottom) = (self.left, self.right, self.top, self.bottom);
        canvas.path(&rectangle(left, top, right, bottom), &stroke(INK, 0.6));
        for (major, length, width) in [(true, TICK, 0.6), (false, 0.55 * TICK, 0.4)] {
            let ticks = self.rules(major, [left - length, left], [bottom, bottom + length]);
            canvas.path(&ticks, &stroke(INK, width));
        }
        for tick in &self.y_ticks.major {
            let at = (left - GAP, self.up(tick.at));
            canvas.label(&tick.label, at, SMALL, Anchor::End, 0.0);
        }
        let under = bottom + GAP;
        for (i, tick) in self.x_ticks.major.iter().enumerate() {
            let (x, label) = (self.across(tick.at), &tick.label);
            match &self.setting {
                Setting::Level => canvas.label(label, (x, under + 4.0), SMALL, Anchor::Middle, 0.0),
                Setting::Wrapped(all) => canvas.lines(&all[i], (x, under), SMALL, Anchor::Middle),
                Setting::Slanted => canvas.label(label, (x, under + 1.5), SMALL, Anchor::End, 45.0),
            }
        }
        let under = under + self.setting.height(&self.x_ticks) + 1.5;
        let x_label = wrap(&self.x.axis.label, LABEL, right - left, 3);
        let centre = (left + right) / 2.0;
        canvas.lines(&x_label, (centre, under), LABEL, Anchor::Middle);
        canvas.upright_lines(&self.y_label, (MARGIN, self.up(0.5)), LABEL);
        let title = longest(self.title.iter().map(|line| width(line, TITLE)));
        let at = (self.centred(title) + title / 2.0, MARGIN);
        canvas.lines(&self.title, at, TITLE, Anchor::Middle);
        under + x_label.len() as f64 * LEADING * LABEL
    }

    /// The left edge of a block of this `width`, as nearly centred on the box as the canvas allows.
    pub(super) fn centred(&self, width: f64) -> f64 {
        ((self.left + self.right - width) / 2.0).min(WIDTH - MARGIN - width).max(MARGIN)
    }
}

/// Path data for a rectangle.
pub(super) fn rectangle(left: f64, top: f64, right: f64, bottom: f64) -> String {
    polyline([(left, top), (right, top), (right, bottom), (left, bottom)]) + "Z"
}
