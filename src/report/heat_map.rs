//! Heat maps.

use std::collections::BTreeMap;

use plotters::style::colors::colormaps::ViridisRGB;

use super::axis::{Axis, Range, Room};
use super::canvas::{Anchor, Canvas, INK, LEADING, MARGIN, Pt, SMALL, polyline, stroke};
use super::frame::{Frame, GAP, HEIGHT, LABEL, TICK, rectangle};
use super::text::wrap;
use crate::{Error, Result};

/// The number of colours. Neighbours differ by about the least that the eye can see.
const LEVELS: usize = 128;
/// Cell edges snap to at most this many steps along an axis, finer than a printer's dots.
const STEPS: usize = 2000;
const BAR_GAP: f64 = 7.0;
const BAR_WIDTH: f64 = 7.0;

/// Values on a grid, shown in the viridis colours.
#[derive(Debug, Clone, Default)]
pub(crate) struct HeatMap {
    pub(crate) title: String,
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    /// The label of the colour bar.
    pub(crate) value_label: String,
    /// The columns' coordinates, in any order and at any spacing.
    pub(crate) xs: Vec<f64>,
    /// The rows' coordinates, likewise.
    pub(crate) ys: Vec<f64>,
    /// Row-major, `[ys][xs]`. NaN leaves a cell blank; an infinity takes the colour of its end.
    pub(crate) values: Vec<f64>,
    /// A point to ring, such as the best one.
    pub(crate) mark: Option<(f64, f64)>,
}

impl HeatMap {
    /// The map as an SVG document.
    pub(crate) fn svg(&self) -> Result<String> {
        let (width, height, count) = (self.xs.len(), self.ys.len(), self.values.len());
        if width.checked_mul(height) != Some(count) {
            return Err(Error::failure(format!(
                "the heat map `{}` has {count} values for {height} rows of {width}",
                self.title
            )));
        }
        let (x, columns) = Cells::along(&self.x, &self.xs);
        let (y, rows) = Cells::along(&self.y, &self.ys);
        let value_axis = Axis::default();
        let values = Range::new(&value_axis, self.values.iter().copied());
        let ticks = values.ticks(Room::Up(HEIGHT));
        let label = wrap(&self.value_label, LABEL, HEIGHT, 3);
        let label_offset = BAR_GAP + BAR_WIDTH + GAP + ticks.width() + 2.0;
        let reserved = label_offset + label.len() as f64 * LEADING * LABEL;
        let frame = Frame::new(&self.title, x, y, reserved);

        let mut canvas = Canvas::default();
        // Half the colours make a large map's runs twice as long, and its file half the size.
        let stride = if count > 10_000 { 2 } else { 1 };
        let level = |row: usize, column: usize| {
            let fraction = values.fraction(self.values[row * width + column]);
            let level = ((fraction * LEVELS as f64) as usize).min(LEVELS - 1);
            (!fraction.is_nan()).then_some(level - level % stride)
        };
        let span = [frame.left, frame.right];
        paint(&mut canvas, &frame, span, &columns, &rows, level);

        let (left, right) = (frame.right + BAR_GAP, frame.right + BAR_GAP + BAR_WIDTH);
        let (one, all) = (Cells::even(0..1), Cells::even(0..LEVELS));
        paint(&mut canvas, &frame, [left, right], &one, &all, |i, _| Some(i));
        let mut outline = rectangle(left, frame.top, right, frame.bottom);
        for tick in &ticks.major {
            let y = frame.up(tick.at);
            outline += &polyline([(right, y), (right + TICK, y)]);
            canvas.label(&tick.label, (right + GAP, y), SMALL, Anchor::Start, 0.0);
        }
        canvas.path(&outline, &stroke(INK, 0.6));
        canvas.upright_lines(&label, (frame.right + label_offset, frame.up(0.5)), LABEL);

        let bottom = frame.draw(&mut canvas);
        self.draw_mark(&mut canvas, &frame);
        Ok(canvas.finish(&self.title, bottom + MARGIN))
    }

    /// A white ring edged in black, which shows on every colour.
    fn draw_mark(&self, canvas: &mut Canvas, frame: &Frame) {
        let inside = |range: &Range, value| (0.0..=1.0).contains(&range.fraction(value));
        if let Some((x, y)) = self.mark
            && inside(&frame.x, x)
            && inside(&frame.y, y)
        {
            let (x, y) = frame.place(x, y);
            let ring = format!("M{} {}m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0z", Pt(x), Pt(y));
            canvas.path(&ring, &stroke(INK, 2.0));
            canvas.path(&ring, &stroke("#fff", 1.1));
        }
    }
}

/// The columns or rows of a grid, in ascending order, with their edges in whole steps.
struct Cells {
    /// Each cell's index in the data, start and end.
    spans: Vec<(usize, usize, usize)>,
    steps: usize,
}

impl Cells {
    fn even(indices: impl Iterator<Item = usize>) -> Self {
        let spans: Vec<_> = indices.enumerate().map(|(k, i)| (i, k, k + 1)).collect();
        let steps = spans.len().max(1);
        Self { spans, steps }
    }

    /// Cells that meet halfway between `centres` on the axis' scale, and the range that they fill.
    fn along<'a>(axis: &'a Axis, centres: &[f64]) -> (Range<'a>, Self) {
        let mut range = Range::new(axis, centres.iter().copied());
        let mut sorted: Vec<(usize, f64)> = (0..centres.len())
            .filter(|&i| axis.scale.shows(centres[i]))
            .map(|i| (i, range.coordinate(centres[i])))
            .collect();
        sorted.sort_by(|a, b| a.1.total_cmp(&b.1));
        let least_gap = 1e-6 * (range.high - range.low);
        sorted.dedup_by(|a, b| a.1 - b.1 < least_gap);
        let n = sorted.len();
        if n > 1 {
            range.low = range.low.min(1.5 * sorted[0].1 - 0.5 * sorted[1].1);
            range.high = range.high.max(1.5 * sorted[n - 1].1 - 0.5 * sorted[n - 2].1);
        }
        let edge = |k: usize| match k {
            0 => 0.0,
            k if k == n => 1.0,
            k => range.along((sorted[k - 1].1 + sorted[k].1) / 2.0),
        };
        let even = (1..n).all(|k| (edge(k) * n as f64 - k as f64).abs() < 0.01);
        let cells = if even && n <= STEPS {
            Self::even(sorted.iter().map(|&(i, _)| i))
        } else {
            let step = |k: usize| (edge(k) * STEPS as f64).round() as usize;
            let spans = (0..n).map(|k| (sorted[k].0, step(k), step(k + 1)));
            Self { spans: spans.filter(|(_, start, end)| end > start).collect(), steps: STEPS }
        };
        (range, cells)
    }
}

/// Fills the frame's height between `left` and `right` with the colour `level(row, column)`.
///
/// A run of equal cells is one rectangle, and all those of one colour share a path: about a dozen
/// bytes for each run. Crisp edges leave no seams.
fn paint(
    canvas: &mut Canvas,
    frame: &Frame,
    [left, right]: [f64; 2],
    columns: &Cells,
    rows: &Cells,
    level: impl Fn(usize, usize) -> Option<usize>,
) {
    // For each colour: the path data, and the corner at which it ends.
    let mut paths: BTreeMap<usize, (String, i64, i64)> = BTreeMap::new();
    for &(row, low, high) in &rows.spans {
        let (low, high) = (low as i64, high as i64);
        for run in columns.spans.chunk_by(|a, b| level(row, a.0) == level(row, b.0)) {
            let Some(level) = level(row, run[0].0) else {
                continue;
            };
            let (start, end) = (run[0].1 as i64, run[run.len() - 1].2 as i64);
            let (data, last_x, last_y) = paths.entry(level).or_default();
            let (dx, dy) = (start - *last_x, low - *last_y);
            let (width, height) = (end - start, high - low);
            let gap = if dy < 0 { "" } else { " " };
            *data += &format!("m{dx}{gap}{dy}h{width}v{height}h-{width}");
            (*last_x, *last_y) = (start, high);
        }
    }
    let placement = format!(
        r#"transform="matrix({:.6} 0 0 {:.6} {left:.3} {:.3})" shape-rendering="crispEdges""#,
        (right - left) / columns.steps as f64,
        -HEIGHT / rows.steps as f64,
        frame.bottom
    );
    canvas.group(&placement, |canvas| {
        for (level, (data, ..)) in &paths {
            let rgb = ViridisRGB::get_color(*level as f64 / (LEVELS - 1) as f64);
            let fill = format!("fill=\"#{:02x}{:02x}{:02x}\"", rgb.0, rgb.1, rgb.2);
            canvas.path(data, &fill);
        }
    });
}
