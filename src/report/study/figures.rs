//! The figures of the measured results.

use super::Drawing;
use super::tables::with_unit;
use crate::Result;
use crate::experiment::{self, Outcome, Results, Score, SweepAxis};
use crate::method::Fit;
use crate::problem::metric::{Measured, Unit};
use crate::report::{Axis, Figure, HeatMap, Point, Role, Scale, Series};

pub(super) fn axis_label(axis: &SweepAxis) -> String {
    let label = match axis.key.rsplit('.').next().unwrap_or_default() {
        "snr_db" => "SNR (dB)",
        "activity" => "Activity probability",
        "active" => "Active devices K",
        "pilot_length" => "Pilot length L",
        "antennas" => "Antennas M",
        "devices" => "Devices N",
        "pilots" => "Pilots",
        key => key,
    };
    axis.label.clone().unwrap_or_else(|| label.to_owned())
}

/// The drawn axis, and the coordinate of each value on it.
fn drawn_axis(axis: &SweepAxis) -> (Axis, Vec<f64>) {
    let label = axis_label(axis);
    match axis.numbers() {
        Some(numbers) => (if axis.log { Axis::log(label) } else { Axis::linear(label) }, numbers),
        None => {
            let indices = 0..axis.values.len();
            let scale = Scale::Categories(indices.clone().map(|at| axis.name(at)).collect());
            (Axis { label, scale }, indices.map(|at| at as f64).collect())
        }
    }
}

fn score_axis(score: &Score) -> Axis {
    if score.unit == Unit::ErrorRate { Axis::log(with_unit(score)) } else { Axis::linear(with_unit(score)) }
}

fn drawn_point(x: f64, measured: Option<Measured>) -> Point {
    measured.map_or(Point::new(x, f64::NAN), |m| Point { x, y: m.value, interval: Some((m.low, m.high)) })
}

/// A method keeps its colour and marker in every figure of a report.
pub(super) fn series(style: usize, outcome: &Outcome, points: Vec<Point>) -> Series {
    let role = if outcome.is_bound() { Role::Bound } else { Role::Method };
    Series { name: outcome.label.clone(), points, role, style: Some(style) }
}

/// The title and the file-name suffix of a figure that holds the axes from `first` on fixed.
pub(super) fn fixed_at(results: &Results, first: usize, position: &[usize]) -> (String, String) {
    let fixed = || results.axes.iter().zip(position).skip(first);
    let title: Vec<String> =
        fixed().map(|(axis, &at)| format!("{}: {}", axis_label(axis), axis.name(at))).collect();
    let slug = |(axis, &at): (&SweepAxis, &usize)| {
        let clean = |at| {
            axis.name(at)
                .chars()
                .take(40)
                .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
                .collect::<String>()
        };
        let unique =
            (0..axis.values.len()).filter(|&other| clean(other).eq_ignore_ascii_case(&clean(at))).count()
                == 1;
        format!("-{}", if unique { clean(at) } else { format!("no{}", at + 1) })
    };
    (if title.is_empty() { results.title.clone() } else { title.join(", ") }, fixed().map(slug).collect())
}

/// The points, gathered by their values on the axes from `first` on.
fn groups(results: &Results, first: usize) -> Vec<&[experiment::Point]> {
    let first = first.min(results.axes.len());
    results.points.chunk_by(|a, b| a.position[first..] == b.position[first..]).collect()
}

fn score_of<'a>(outcome: &'a Outcome, key: &str) -> Option<&'a Score> {
    outcome.scores.iter().find(|score| score.key == key)
}

fn measured_at(point: &experiment::Point, method: &Outcome, key: &str) -> Option<Measured> {
    score_of(point.outcomes.iter().find(|outcome| outcome.name == method.name)?, key)?.measured
}

/// Adds a figure unless it would be empty, as an error rate's is when no one made an error.
fn push(
    drawings: &mut Vec<Drawing>,
    stem: String,
    mut figure: Figure,
    range: Option<[f64; 2]>,
) -> Result<()> {
    for point in figure.series.iter_mut().flat_map(|series| &mut series.points) {
        if range.is_some_and(|[low, high]| point.y < low || point.y > high) {
            *point = Point::new(point.x, f64::NAN);
        }
    }
    let log = matches!(figure.y.scale, Scale::Log);
    figure
        .series
        .retain(|series| series.points.iter().any(|point| point.y.is_finite() && (!log || point.y > 0.0)));
    if !figure.series.is_empty() {
        drawings.push((stem, figure.svg()?));
    }
    Ok(())
}

/// Whether a method answers in one go with nothing to set, as a user's function does.
fn is_direct(outcome: &Outcome) -> bool {
    !outcome.is_bound() && outcome.layers == 1 && outcome.fit == Fit::None && outcome.parameters.is_empty()
}

fn by_layer(results: &Results, point: &experiment::Point, template: &Score) -> Figure {
    let mut all = Vec::new();
    for (style, outcome) in point.outcomes.iter().enumerate() {
        let Some(score) = score_of(outcome, &template.key) else {
            continue;
        };
        let mut points: Vec<Point> =
            score.by_layer.iter().map(|&(layer, m)| drawn_point(layer as f64, Some(m))).collect();
        if points.is_empty() {
            points.push(drawn_point(1.0, score.measured));
        }
        let drawn = series(style, outcome, points);
        all.push(if is_direct(outcome) { Series { role: Role::Level, ..drawn } } else { drawn });
        if template.key == "nmse" && !outcome.predicted.is_empty() {
            let points =
                outcome.predicted.iter().enumerate().map(|(at, &value)| Point::new(at as f64 + 1.0, value));
            all.push(Series {
                name: format!("{}, theory", outcome.label),
                role: Role::Theory,
                ..series(style, outcome, points.collect())
            });
        }
    }
    let title = fixed_at(results, 0, &point.position).0;
    Figure { title, x: Axis::linear("Layer or iteration"), y: score_axis(template), series: all }
}

/// The same against the time that each depth takes, which sets cheap layers beside costly ones.
fn by_time(results: &Results, point: &experiment::Point, template: &Score) -> Figure {
    let line = |(style, outcome): (usize, &Outcome)| {
        let score = score_of(outcome, &template.key)?;
        let at = |seconds: f64, measured| drawn_point(1e3 * seconds, measured);
        let mut points: Vec<Point> = score
            .by_layer
            .iter()
            .filter_map(|&(depth, m)| Some(at(outcome.seconds_at(depth)?, Some(m))))
            .collect();
        if points.is_empty() {
            points.push(at(outcome.seconds_per_sample?, score.measured));
        }
        Some(series(style, outcome, points))
    };
    Figure {
        title: fixed_at(results, 0, &point.position).0,
        x: Axis::log("Time per sample (ms)"),
        y: score_axis(template),
        series: point.outcomes.iter().enumerate().filter_map(line).collect(),
    }
}

fn detection(results: &Results, point: &experiment::Point) -> Figure {
    let curve = |(style, outcome): (usize, &Outcome)| {
        let points = outcome.detection_curve.iter().filter(|(x, y)| *x > 0.0 && *y > 0.0);
        series(style, outcome, points.map(|&(x, y)| Point::new(x, y)).collect())
    };
    Figure {
        title: fixed_at(results, 0, &point.position).0,
        x: Axis::log("False-alarm rate"),
        y: Axis::log("Missed-detection rate"),
        series: point.outcomes.iter().enumerate().map(curve).collect(),
    }
}

/// A metric against the first axis, with a line for each method at each value of the second.
fn against_axis(
    results: &Results,
    group: &[experiment::Point],
    methods: &[Outcome],
    template: &Score,
    title: String,
) -> Figure {
    let (x, xs) = drawn_axis(&results.axes[0]);
    let lines: Vec<_> = group.chunk_by(|a, b| a.position[1..] == b.position[1..]).collect();
    let mut all = Vec::new();
    for line in &lines {
        for method in methods {
            let mut points: Vec<Point> = line
                .iter()
                .map(|p| drawn_point(xs[p.position[0]], measured_at(p, method, &template.key)))
                .collect();
            points.sort_by(|a, b| a.x.total_cmp(&b.x));
            let mut drawn = series(all.len(), method, points);
            if lines.len() > 1 {
                let axis = &results.axes[1];
                let value = axis.name(line[0].position[1]);
                let value = if axis.names.is_none() && axis.numbers().is_some() {
                    format!("{} = {value}", axis_label(axis))
                } else {
                    value
                };
                drawn.name = if methods.len() > 1 { format!("{}, {value}", drawn.name) } else { value };
            }
            all.push(drawn);
        }
    }
    Figure { title, x, y: score_axis(template), series: all }
}

fn heat_map(results: &Results, group: &[experiment::Point], method: &Outcome, template: &Score) -> HeatMap {
    let ((x, xs), (y, ys)) = (drawn_axis(&results.axes[0]), drawn_axis(&results.axes[1]));
    let mut values = vec![f64::NAN; xs.len() * ys.len()];
    for point in group {
        let measured = measured_at(point, method, &template.key);
        values[point.position[1] * xs.len() + point.position[0]] = measured.map_or(f64::NAN, |m| m.value);
    }
    HeatMap {
        title: method.label.clone(),
        x,
        y,
        value_label: with_unit(template),
        xs,
        ys,
        values,
        mark: None,
    }
}

pub(super) fn all(results: &Results) -> Result<Vec<Drawing>> {
    let mut drawings = Vec::new();
    let Some(methods) =
        results.points.iter().map(|point| &point.outcomes).find(|outcomes| !outcomes.is_empty())
    else {
        return Ok(drawings);
    };
    let report = &results.report;
    let chosen = methods[0]
        .scores
        .iter()
        .filter(|score| report.metrics.is_empty() || report.metrics.contains(&score.key));
    for (rank, template) in chosen.enumerate() {
        let (key, range) = (&template.key, report.range_db.filter(|_| template.unit == Unit::Decibel));
        let two = results.axes.len() > 1;
        let first_fixed = if two && (report.overlay || report.heat_map) { 2 } else { 1 };
        for group in groups(results, first_fixed).into_iter().filter(|_| !results.axes.is_empty()) {
            let (title, suffix) = fixed_at(results, first_fixed, &group[0].position);
            if two && report.heat_map {
                for method in methods {
                    drawings.push((
                        format!("{key}-{}{suffix}", method.name),
                        heat_map(results, group, method, template).svg()?,
                    ));
                }
            } else {
                push(
                    &mut drawings,
                    format!("{key}{suffix}"),
                    against_axis(results, group, methods, template, title),
                    range,
                )?;
            }
        }
        // Decisions before the last layer say little, so only the headline is drawn by default.
        for point in results.points.iter().filter(|_| rank == 0 || !report.metrics.is_empty()) {
            if point
                .outcomes
                .iter()
                .flat_map(|outcome| &outcome.scores)
                .any(|score| !score.by_layer.is_empty())
                || results.axes.is_empty() && point.outcomes.iter().any(is_direct)
            {
                let suffix = fixed_at(results, 0, &point.position).1;
                push(
                    &mut drawings,
                    format!("{key}-by-layer{suffix}"),
                    by_layer(results, point, template),
                    range,
                )?;
                push(
                    &mut drawings,
                    format!("{key}-by-time{suffix}"),
                    by_time(results, point, template),
                    range,
                )?;
            }
        }
    }
    for point in &results.points {
        push(
            &mut drawings,
            format!("detection{}", fixed_at(results, 0, &point.position).1),
            detection(results, point),
            None,
        )?;
    }
    Ok(drawings)
}
