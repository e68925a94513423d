//! The legend, set in columns under the plot, where it can cover no data.

use super::canvas::{Anchor, Canvas, LEADING, MARGIN, SMALL, WIDTH, polyline};
use super::frame::Frame;
use super::style::Pen;
use super::text::{longest, width, wrap};

const SAMPLE: f64 = 16.0;
const INDENT: f64 = SAMPLE + 3.5;
const GUTTER: f64 = 8.0;
const ROOM: f64 = WIDTH - 2.0 * MARGIN;

/// Draws a legend from the height `top`, and returns the height at which it ends.
pub(super) fn draw(canvas: &mut Canvas, frame: &Frame, entries: &[(&str, Pen)], top: f64) -> f64 {
    let entries: Vec<(Vec<String>, Pen)> = entries
        .iter()
        .map(|&(name, pen)| (wrap(name, SMALL, ROOM - INDENT, 3), pen))
        .filter(|(lines, _)| !lines.is_empty())
        .collect();
    if entries.is_empty() {
        return top;
    }
    let widths: Vec<f64> = entries
        .iter()
        .map(|(lines, _)| INDENT + longest(lines.iter().map(|line| width(line, SMALL))))
        .collect();
    let columns = |rows: usize| widths.chunks(rows).map(|c| longest(c.iter().copied()));
    let total = |rows: usize| columns(rows).map(|w| w + GUTTER).sum::<f64>() - GUTTER;
    let rows = (1..entries.len()).find(|&rows| total(rows) <= ROOM).unwrap_or(entries.len());

    let (mut x, mut bottom) = (frame.centred(total(rows)), top);
    for (column, width) in entries.chunks(rows).zip(columns(rows)) {
        let mut y = top + 4.0;
        for (lines, pen) in column {
            let level = y + LEADING * SMALL / 2.0;
            pen.line(canvas, &polyline([(x, level), (x + SAMPLE, level)]));
            if pen.has_marker() {
                pen.mark(canvas, &[(x + SAMPLE / 2.0, level)]);
            }
            canvas.lines(lines, (x + INDENT, y), SMALL, Anchor::Start);
            y += lines.len() as f64 * LEADING * SMALL + 1.0;
        }
        bottom = bottom.max(y);
        x += width + GUTTER;
    }
    bottom
}
