//! The colours, markers and dashes that tell series apart.

use super::canvas::{Canvas, INK, Pt, Xy, stroke};

/// Hues from the colour-blind-safe palettes of Okabe and Ito and of Paul Tol, leaving out those too
/// pale for a thin line on white.
const COLOURS: [&str; 12] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#332288", "#56b4e9", "#882255", "#999933",
    "#777777", "#117733", "#aa4499",
];

// Outlines relative to a marker's centre, sized to look equally heavy.
const CIRCLE: &str = "m-1.9 0a1.9 1.9 0 1 0 3.8 0a1.9 1.9 0 1 0-3.8 0z";
const SQUARE: &str = "m-1.7-1.7h3.4v3.4h-3.4z";
const DIAMOND: &str = "m0-2.5l2 2.5-2 2.5-2-2.5z";
const UP: &str = "m0-2.5l2.2 3.9h-4.4z";
const DOWN: &str = "m0 2.5l2.2-3.9h-4.4z";
const LEFT: &str = "m-2.5 0l3.9 2.2v-4.4z";
const RIGHT: &str = "m2.5 0l-3.9 2.2v-4.4z";
const CROSS: &str = "m-2-2l4 4m0-4l-4 4";
const PLUS: &str = "m0-2.6v5.2m-2.6-2.6h5.2";
const STAR: &str = "m0-2.7l.65 1.8 1.9.07-1.5 1.17.54 1.84-1.59-1.08-1.59 1.08.54-1.84-1.5-1.17 1.9-.07z";

/// Each outline with whether it is filled. No two agree, so colour is never the only cue.
const MARKERS: [(&str, bool); 17] = [
    (CIRCLE, true),
    (SQUARE, false),
    (UP, true),
    (DIAMOND, false),
    (DOWN, true),
    (CIRCLE, false),
    (SQUARE, true),
    (CROSS, false),
    (DIAMOND, true),
    (UP, false),
    (STAR, true),
    (DOWN, false),
    (PLUS, false),
    (LEFT, true),
    (RIGHT, false),
    (RIGHT, true),
    (LEFT, false),
];

const DASHES: [&str; 5] = ["4.5 2.5", "1.2 1.6", "6 1.8 1.2 1.8", "9 2.5", "4 1.5 1 1.5 1 1.5"];

/// How one series is drawn.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pen {
    pub(super) colour: &'static str,
    width: f64,
    dash: Option<&'static str>,
    marker: Option<(&'static str, bool)>,
}

impl Pen {
    pub(super) fn method(style: usize) -> Self {
        Self { width: 1.0, marker: Some(MARKERS[style % MARKERS.len()]), ..Self::theory(style) }
    }

    pub(super) fn marks(style: usize) -> Self {
        Self { width: 0.0, ..Self::method(style) }
    }

    pub(super) fn theory(style: usize) -> Self {
        Self { colour: COLOURS[style % COLOURS.len()], width: 0.55, dash: None, marker: None }
    }

    pub(super) fn level(style: usize) -> Self {
        Self { width: 1.1, ..Self::theory(style) }
    }

    /// The pen for the bound that has `earlier` bounds before it in its figure.
    pub(super) fn bound(earlier: usize) -> Self {
        Self {
            colour: [INK, "#666666"][earlier / DASHES.len() % 2],
            width: 0.9,
            dash: Some(DASHES[earlier % DASHES.len()]),
            marker: None,
        }
    }

    pub(super) fn has_marker(&self) -> bool {
        self.marker.is_some()
    }

    pub(super) fn line(&self, canvas: &mut Canvas, data: &str) {
        let mut attributes = stroke(self.colour, self.width);
        if let Some(dash) = self.dash {
            attributes += &format!(r#" stroke-dasharray="{dash}""#);
        }
        canvas.path(data, &attributes);
    }

    /// Draws the marker at each place, or a dot if this pen has none.
    pub(super) fn mark(&self, canvas: &mut Canvas, places: &[Xy]) {
        const DOT: &str = "m-.6 0a.6 .6 0 1 0 1.2 0a.6 .6 0 1 0-1.2 0z";
        let (outline, filled) = self.marker.unwrap_or((DOT, true));
        let data: String = places.iter().map(|&(x, y)| format!("M{} {}{outline}", Pt(x), Pt(y))).collect();
        let (fill, width) = match filled {
            true => (self.colour, 0.5),
            false => ("#fff", 0.8),
        };
        let attributes = format!(r#"fill="{fill}" {}"#, stroke(self.colour, width));
        canvas.path(&data, &attributes);
    }
}
