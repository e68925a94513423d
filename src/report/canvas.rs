//! SVG elements. Lengths are points, with y downwards.
//!
//! Nothing here has an id or a style sheet, so any number of drawings can share one HTML page.

use std::fmt;

use super::text::{escape, width};

/// The width of a column of an IEEE paper: 3.5 inches.
pub(super) const WIDTH: f64 = 252.0;
/// The space left clear around a drawing.
pub(super) const MARGIN: f64 = 3.0;
/// The colour of text, axes and bounds.
pub(super) const INK: &str = "#1a1a1a";
/// The font size of tick labels and legends.
pub(super) const SMALL: f64 = 7.0;
/// The distance between baselines, over the font size.
pub(super) const LEADING: f64 = 1.25;
/// The size of an exponent over that of its base.
const EXPONENT: f64 = 0.75;

/// A position on the canvas.
pub(super) type Xy = (f64, f64);

/// Prints a length to a hundredth of a point.
pub(super) struct Pt(pub(super) f64);

impl fmt::Display for Pt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", (self.0 * 100.0).round() / 100.0 + 0.0)
    }
}

/// A line of text that may end in an exponent.
#[derive(Debug, Clone)]
pub(super) struct Label {
    pub(super) text: String,
    pub(super) exponent: String,
}

impl Label {
    pub(super) fn plain(text: impl Into<String>) -> Self {
        Self { text: text.into(), exponent: String::new() }
    }

    pub(super) fn width(&self, size: f64) -> f64 {
        width(&self.text, size) + width(&self.exponent, size * EXPONENT)
    }
}

/// Which part of a text lies at its position.
#[derive(Debug, Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

/// Path data for the line through `points`.
pub(super) fn polyline(points: impl IntoIterator<Item = Xy>) -> String {
    let mut data = String::new();
    for (x, y) in points {
        data.push(if data.is_empty() { 'M' } else { 'L' });
        data += &format!("{} {}", Pt(x), Pt(y));
    }
    data
}

/// Attributes for a line of the given colour and width.
pub(super) fn stroke(colour: &str, width: f64) -> String {
    format!(r#"stroke="{colour}" stroke-width="{width}""#)
}

/// A drawing in progress; later elements cover earlier ones.
#[derive(Debug, Default)]
pub(super) struct Canvas {
    body: String,
}

impl Canvas {
    /// Adds a path, unfilled unless `attributes` say otherwise.
    pub(super) fn path(&mut self, data: &str, attributes: &str) {
        if !data.is_empty() {
            self.body += &format!("<path d=\"{data}\" {attributes}/>\n");
        }
    }

    /// Groups what `draw` adds under common attributes.
    pub(super) fn group(&mut self, attributes: &str, draw: impl FnOnce(&mut Self)) {
        self.body += &format!("<g {attributes}>\n");
        draw(self);
        self.body += "</g>\n";
    }

    /// Adds text with its digits centred on the height of `at`, turned anticlockwise by `degrees`.
    pub(super) fn label(&mut self, label: &Label, at: Xy, size: f64, anchor: Anchor, degrees: f64) {
        let anchor = match anchor {
            Anchor::Start => "start",
            Anchor::Middle => "middle",
            Anchor::End => "end",
        };
        let (x, y, baseline) = (Pt(at.0), Pt(at.1), Pt(at.1 + 0.36 * size));
        self.body += &format!(
            r#"<text x="{x}" y="{baseline}" font-size="{size}" text-anchor="{anchor}" fill="{INK}""#
        );
        if degrees != 0.0 {
            self.body += &format!(r#" transform="rotate({} {x} {y})""#, -degrees);
        }
        self.body += &format!(">{}", escape(&label.text));
        if !label.exponent.is_empty() {
            let (rise, size) = (Pt(-0.4 * size), Pt(EXPONENT * size));
            let exponent = escape(&label.exponent);
            self.body += &format!(r#"<tspan dy="{rise}" font-size="{size}">{exponent}</tspan>"#);
        }
        self.body += "</text>\n";
    }

    /// Adds lines of text whose block starts at the height of `top`.
    pub(super) fn lines(&mut self, lines: &[String], top: Xy, size: f64, anchor: Anchor) {
        for (i, line) in lines.iter().enumerate() {
            let y = top.1 + (i as f64 + 0.5) * LEADING * size;
            self.label(&Label::plain(line), (top.0, y), size, anchor, 0.0);
        }
    }

    /// Adds centred lines of text that read upwards, in a block that starts at `left`.
    pub(super) fn upright_lines(&mut self, lines: &[String], left: Xy, size: f64) {
        for (i, line) in lines.iter().enumerate() {
            let x = left.0 + (i as f64 + 0.5) * LEADING * size;
            self.label(&Label::plain(line), (x, left.1), size, Anchor::Middle, 90.0);
        }
    }

    /// Adds another drawing, moved down by `depth`.
    pub(super) fn place(&mut self, other: Self, depth: f64) {
        self.body += &format!("<g transform=\"translate(0 {})\">\n{}</g>\n", Pt(depth), other.body);
    }

    /// The finished document, on white.
    pub(super) fn finish(self, title: &str, height: f64) -> String {
        let (height, title, body) = (height.ceil(), escape(title), self.body);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}pt\" height=\"{height}pt\" \
             viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" fill=\"none\" stroke-linejoin=\"round\" \
             font-family=\"DejaVu Sans, Verdana, Arial, sans-serif\" \
             text-rendering=\"geometricPrecision\">\n<title>{title}</title>\n\
             <rect width=\"{WIDTH}\" height=\"{height}\" fill=\"#fff\"/>\n{body}</svg>\n"
        )
    }
}
