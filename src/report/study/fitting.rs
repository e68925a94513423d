//! How the methods were fitted: parameters by layer, training curves and search grids.

use super::figures::{fixed_at, series};
use crate::Result;
use crate::experiment::{self, Outcome, Results};
use crate::method::Fit;
use crate::model::Grid;
use crate::report::{Axis, Block, Cell, Column, Figure, HeatMap, Point, Series, Table};

/// The page shows the fitting at no more points than this; `results.json` has them all.
const MOST_POINTS: usize = 4;

/// Evenly spread points whose models differ, with a prefix for the titles of their figures.
fn shown(results: &Results) -> Vec<(&experiment::Point, String)> {
    let mut points: Vec<_> = results.points.iter().collect();
    points.dedup_by(|a, b| {
        a.outcomes.iter().map(|o| &o.parameters).eq(b.outcomes.iter().map(|o| &o.parameters))
    });
    let prefix = |point: &experiment::Point| match points.len() {
        1 => String::new(),
        _ => format!("{}. ", fixed_at(results, 0, &point.position).0),
    };
    points
        .iter()
        .step_by(points.len().div_ceil(MOST_POINTS).max(1))
        .map(|point| (*point, prefix(point)))
        .collect()
}

/// A log axis for positive values that span more than a decade.
fn axis_for(label: &str, values: impl Iterator<Item = f64>) -> Axis {
    let (low, high) =
        values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), v| (low.min(v), high.max(v)));
    if low > 0.0 && high > 10.0 * low { Axis::log(label) } else { Axis::linear(label) }
}

pub(super) fn parameters(results: &Results) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    for (point, prefix) in shown(results) {
        let mut figures: Vec<(&String, Vec<Series>)> = Vec::new();
        for (style, outcome) in
            point.outcomes.iter().enumerate().filter(|(_, o)| o.fit == Fit::Train && o.failure.is_none())
        {
            for (name, values) in &outcome.parameters {
                let points = values.iter().enumerate().map(|(at, &value)| Point::new(at as f64 + 1.0, value));
                let line = series(style, outcome, points.collect());
                match figures.iter_mut().find(|(known, _)| *known == name) {
                    Some((_, lines)) => lines.push(line),
                    None => figures.push((name, vec![line])),
                }
            }
        }
        for (name, series) in figures {
            let y = axis_for(name, series.iter().flat_map(|line| &line.points).map(|point| point.y));
            blocks.push(Block::Svg(
                Figure { title: format!("{prefix}Learned {name}"), x: Axis::linear("Layer"), y, series }
                    .svg()?,
            ));
        }
    }
    Ok(blocks)
}

pub(super) fn training(results: &Results) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    for (point, prefix) in shown(results) {
        let curve = |(style, outcome): (usize, &Outcome)| {
            let points: Vec<Point> =
                outcome.record.validations.iter().map(|v| Point::new(v.step as f64, v.nmse_db)).collect();
            (!points.is_empty()).then(|| series(style, outcome, points))
        };
        let series: Vec<Series> = point.outcomes.iter().enumerate().filter_map(curve).collect();
        if !series.is_empty() {
            let (x, y) = (Axis::linear("Optimiser step"), Axis::linear("Validation NMSE (dB)"));
            blocks
                .push(Block::Svg(Figure { title: format!("{prefix}Training curves"), x, y, series }.svg()?));
        }
    }
    Ok(blocks)
}

pub(super) fn tuning(results: &Results) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    for (point, prefix) in shown(results) {
        let fixed = point.outcomes.iter().filter(|outcome| outcome.fit != Fit::Train);
        let rows = fixed.flat_map(|outcome| {
            outcome.parameters.iter().filter_map(move |(name, values)| {
                let searched = outcome.record.grid.as_ref().is_some_and(|grid| grid.names.contains(name));
                let value = Cell::number(*values.first()?, format!("{:.3e}", values[0]));
                Some(vec![
                    Cell::text(&outcome.label),
                    Cell::text(name),
                    value,
                    Cell::text(if searched { "search" } else { "fixed" }),
                ])
            })
        });
        let columns = vec![
            Column::text("Method"),
            Column::text("Constant"),
            Column::number("Value"),
            Column::text("From"),
        ];
        let table = Table { caption: format!("{prefix}Constants"), columns, rows: rows.collect() };
        blocks.extend((!table.rows.is_empty()).then_some(Block::Table(table)));
        for outcome in &point.outcomes {
            if let Some(grid) = &outcome.record.grid {
                blocks.push(Block::Svg(grid_figure(&format!("{prefix}{}", outcome.label), grid)?));
            }
        }
    }
    Ok(blocks)
}

/// The search as a curve for one constant. For more, a heat map of the coarse lattice over the
/// first and last constant, each cell at its best over the others.
pub(crate) fn grid_figure(title: &str, grid: &Grid) -> Result<String> {
    let (title, value_label) =
        (format!("{title}: grid search"), format!("Validation {} (dB)", grid.objective));
    let (width, last) = (grid.names.len(), grid.names.len().saturating_sub(1));
    let points = || {
        grid.points
            .iter()
            .filter(|point| width > 0 && point.values.len() == width && (point.coarse || width == 1))
    };
    let coordinates = |at: usize| {
        let mut values: Vec<f64> = points().map(|point| point.values[at]).collect();
        values.sort_by(f64::total_cmp);
        values.dedup();
        let label = grid.names.get(at).cloned().unwrap_or_default();
        (if values.iter().all(|&value| value > 0.0) { Axis::log(label) } else { Axis::linear(label) }, values)
    };
    let ((x, xs), (y, ys)) = (coordinates(0), coordinates(last));
    if width <= 1 {
        let points =
            points().map(|point| Point::new(point.values[0], point.score_db.unwrap_or(f64::NAN))).collect();
        let series = vec![Series { name: "Points tried".into(), points, ..Series::default() }];
        return Figure { title, x, y: Axis::linear(value_label), series }.svg();
    }
    let mut values = vec![f64::NAN; xs.len() * ys.len()];
    for point in points() {
        let index = |values: &[f64], at: usize| values.partition_point(|&value| value < point.values[at]);
        let cell = &mut values[index(&ys, last) * xs.len() + index(&xs, 0)];
        *cell = cell.min(point.score_db.unwrap_or(f64::NAN));
    }
    let mark =
        grid.points.get(grid.chosen).and_then(|point| Some((*point.values.first()?, *point.values.last()?)));
    HeatMap { title, x, y, value_label, xs, ys, values, mark }.svg()
}
