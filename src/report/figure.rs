//! Line plots.

use super::axis::{Axis, Range, Scale};
use super::canvas::{Canvas, MARGIN, Xy, polyline, stroke};
use super::frame::Frame;
use super::legend;
use super::style::Pen;
use crate::Result;

/// Beyond this many points, a series has thinned markers and a band in place of error bars.
const DENSE: usize = 25;
/// The distance between thinned markers.
const MARKER_PITCH: f64 = 24.0;

/// One measurement.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Point {
    pub(crate) x: f64,
    pub(crate) y: f64,
    /// The lower and upper limits of `y`.
    pub(crate) interval: Option<(f64, f64)>,
}

impl Point {
    pub(crate) fn new(x: f64, y: f64) -> Self {
        let interval = None;
        Self { x, y, interval }
    }
}

/// What a series stands for, which decides how it is drawn.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// A line with markers.
    #[default]
    Method,
    /// An oracle: a dark dashed line. A single point spans the whole width, whatever its `x`.
    Bound,
    /// A prediction: a thin line in the colour of its style.
    Theory,
    /// A method without layers: a single point, drawn as a line across the whole width.
    Level,
    /// Markers alone.
    Marks,
}

/// A curve, joined in the order of its points. A point that the axes cannot show breaks the line.
#[derive(Debug, Clone, Default)]
pub(crate) struct Series {
    /// The legend's entry; a series without a name has none.
    pub(crate) name: String,
    pub(crate) points: Vec<Point>,
    pub(crate) role: Role,
    /// Fixes colour and marker across figures. The default is the series' position.
    pub(crate) style: Option<usize>,
}

impl Series {
    fn spans_width(&self) -> bool {
        matches!(self.role, Role::Bound | Role::Level) && self.points.len() == 1
    }
}

/// A line plot, one column of a paper wide.
#[derive(Debug, Clone, Default)]
pub(crate) struct Figure {
    pub(crate) title: String,
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    pub(crate) series: Vec<Series>,
}

impl Figure {
    /// The figure as an SVG document.
    pub(crate) fn svg(&self) -> Result<String> {
        let (canvas, height) = self.draw();
        Ok(canvas.finish(&self.title, height))
    }

    /// Figures one below the other, as an SVG document.
    pub(crate) fn stacked(title: &str, figures: &[Self]) -> String {
        let (mut whole, mut depth) = (Canvas::default(), 0.0);
        for (canvas, height) in figures.iter().map(Self::draw) {
            whole.place(canvas, depth);
            depth += height;
        }
        whole.finish(title, depth)
    }

    /// The drawing and its height.
    fn draw(&self) -> (Canvas, f64) {
        let frame = self.frame();
        let pens = self.pens();
        let curves: Vec<Curve> = self.series.iter().map(|s| self.curve(s, &frame)).collect();
        let mut canvas = Canvas::default();
        frame.draw_grid(&mut canvas);
        for (curve, pen) in curves.iter().zip(&pens) {
            curve.draw_intervals(&mut canvas, pen, &frame);
        }
        // Bounds go on top: a good method would otherwise hide the bound that it reaches.
        let mut order: Vec<usize> = (0..curves.len()).collect();
        order.sort_by_key(|&i| self.series[i].role == Role::Bound);
        for i in order {
            curves[i].draw(&mut canvas, &pens[i], (i as f64 + 0.5) / pens.len() as f64);
        }
        let bottom = frame.draw(&mut canvas);
        let names = self.series.iter().map(|series| series.name.as_str());
        let entries: Vec<_> = names.zip(pens).collect();
        let bottom = legend::draw(&mut canvas, &frame, &entries, bottom);
        (canvas, bottom + MARGIN)
    }

    fn frame(&self) -> Frame<'_> {
        let (mut xs, mut ys) = (Vec::new(), Vec::new());
        for series in &self.series {
            for point in &series.points {
                if !series.spans_width() {
                    xs.push(point.x);
                }
                if self.shows(series, point) {
                    ys.push(point.y);
                    // A limit that is zero but for rounding must not add decades to a log axis.
                    let counts = |&end: &f64| self.y.scale != Scale::Log || end > 0.01 * point.y;
                    let ends = point.interval.into_iter().flat_map(<[f64; 2]>::from);
                    ys.extend(ends.filter(counts));
                }
            }
        }
        let x = Range::new(&self.x, xs).padded(0.03);
        let y = Range::new(&self.y, ys).padded(0.05);
        Frame::new(&self.title, x, y, 0.0)
    }

    fn shows(&self, series: &Series, point: &Point) -> bool {
        self.y.scale.shows(point.y) && (series.spans_width() || self.x.scale.shows(point.x))
    }

    fn pens(&self) -> Vec<Pen> {
        let mut bounds = 0;
        let pen = |(i, series): (usize, &Series)| match series.role {
            Role::Method => Pen::method(series.style.unwrap_or(i)),
            Role::Marks => Pen::marks(series.style.unwrap_or(i)),
            Role::Level => Pen::level(series.style.unwrap_or(i)),
            Role::Theory => Pen::theory(series.style.unwrap_or(i)),
            Role::Bound => {
                bounds += 1;
                Pen::bound(bounds - 1)
            }
        };
        self.series.iter().enumerate().map(pen).collect()
    }

    fn curve(&self, series: &Series, frame: &Frame) -> Curve {
        let place = |point: &Point| Placed {
            at: frame.place(point.x, point.y),
            limits: point
                .interval
                .filter(|(low, high)| !low.is_nan() && !high.is_nan())
                .map(|(low, high)| [low, high].map(|y| frame.place(point.x, y).1)),
        };
        let mut runs: Vec<Vec<Placed>> = series
            .points
            .split(|point| !self.shows(series, point))
            .filter(|run| !run.is_empty())
            .map(|run| run.iter().map(place).collect())
            .collect();
        if series.role == Role::Marks {
            runs = runs.into_iter().flatten().map(|point| vec![point]).collect();
        }
        if series.spans_width()
            && let Some(run) = runs.first_mut()
        {
            let Placed { at, limits } = run[0];
            let ends = [(frame.left, at.1), (frame.right, at.1)];
            *run = ends.map(|at| Placed { at, limits }).to_vec();
        }
        let dense = series.spans_width() || runs.iter().map(Vec::len).sum::<usize>() > DENSE;
        Curve { runs, dense }
    }
}

/// A point on the canvas, with the heights of its interval's ends.
#[derive(Clone, Copy)]
struct Placed {
    at: Xy,
    limits: Option<[f64; 2]>,
}

/// A series on the canvas, as unbroken runs of points.
struct Curve {
    runs: Vec<Vec<Placed>>,
    dense: bool,
}

impl Curve {
    fn draw_intervals(&self, canvas: &mut Canvas, pen: &Pen, frame: &Frame) {
        let (mut bands, mut bars) = (String::new(), String::new());
        let runs = self.runs.iter();
        for stretch in runs.flat_map(|run| run.split(|point| point.limits.is_none())) {
            let intervals = stretch.iter().filter_map(|p| Some((p.at.0, p.limits?)));
            if self.dense && stretch.len() > 1 {
                let lower = intervals.clone().map(|(x, [low, _])| (x, low));
                let upper = intervals.rev().map(|(x, [_, high])| (x, high));
                bands += &(polyline(simplify(lower.chain(upper))) + "Z");
                continue;
            }
            // A bar shorter than the marker would only blur its shape.
            for (x, ends) in intervals.filter(|(_, [low, high])| (low - high).abs() > 3.0) {
                bars += &polyline(ends.map(|y| (x, y)));
                // An end that the box cuts off has no cap.
                for y in ends {
                    if y > frame.top + 0.01 && y < frame.bottom - 0.01 {
                        bars += &polyline([(x - 1.6, y), (x + 1.6, y)]);
                    }
                }
            }
        }
        let tint = format!(r#"fill="{}" fill-opacity="0.18""#, pen.colour);
        canvas.path(&bands, &tint);
        canvas.path(&bars, &stroke(pen.colour, 0.55));
    }

    /// Draws line and markers. `phase`, from 0 to 1, staggers thinned markers between series.
    fn draw(&self, canvas: &mut Canvas, pen: &Pen, phase: f64) {
        let (mut line, mut marks) = (String::new(), Vec::<Xy>::new());
        for run in &self.runs {
            let mut places = run.iter().map(|point| point.at);
            line += &polyline(simplify(places.clone()));
            if run.len() == 1 || (pen.has_marker() && !self.dense) {
                marks.extend(places);
            } else if pen.has_marker() {
                let (start, first) = (run[0].at, marks.len());
                let (mut last, mut pitch) = (start, phase * MARKER_PITCH);
                // Height counts for less, so that a noisy curve is not buried in markers.
                let far = |a: Xy, b: Xy| (a.0 - b.0).hypot(0.3 * (a.1 - b.1));
                while let Some(at) = places.find(|&at| far(at, last) >= pitch) {
                    marks.push(at);
                    (last, pitch) = (at, MARKER_PITCH);
                }
                if marks.len() == first {
                    marks.push(start);
                }
            }
        }
        pen.line(canvas, &line);
        pen.mark(canvas, &marks);
    }
}

/// Drops points that lie within a printer's dot of the one before.
fn simplify(points: impl Iterator<Item = Xy>) -> Vec<Xy> {
    let mut points: Vec<Xy> = points.collect();
    points.dedup_by(|a, b| (a.0 - b.0).hypot(a.1 - b.1) < 0.12);
    points
}
