//! The theory of DAMP as a summary, and as curves with their CSV files.

use std::path::Path;

use rayon::prelude::*;

use super::{Axis, Cell, Column, Figure, Point, Role, Series, Table, write_figure};
use crate::experiment::theory::{Case, METHODS, Theory, list};
use crate::method::amp::theory::{self, Both};
use crate::problem::metric::decibels;
use crate::{Result, io};

const RATIO: &str = "Measurement ratio Δ";
const ERROR: &str = "MSE (dB)";

impl std::fmt::Display for Theory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.cases.iter().map(summary).collect::<Vec<_>>().join("\n").trim_end())
    }
}

impl Theory {
    /// Writes `theory.json`, and each curve as CSV, SVG and PNG.
    pub fn write(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        io::write_atomic(&folder.join("theory.json"), format!("{:#}\n", self.to_json()).as_bytes())?;
        write_curves(folder, &self.cases, self.iterations)
    }
}

fn summary(case: &Case) -> String {
    let (levels, slopes) = (case.analysis.levels(), case.analysis.slopes());
    let (ratio, noise_var) = (case.settings.ratio, case.noise_var(case.settings.ratio));
    let critical = case.analysis.critical_ratios();
    let settled = case.analysis.fixed_points(ratio, noise_var);
    let mut rows = Vec::new();
    for (at, method) in METHODS.into_iter().enumerate() {
        let error = match settled[at] {
            0.0 if noise_var == 0.0 => "exact".to_owned(),
            0.0 => "negligible".to_owned(),
            error => format!("{:.2} dB", decibels(error)),
        };
        let cells = [method.to_owned(), format!("{:.5}", critical[at]), error];
        rows.push(cells.map(Cell::text).to_vec());
    }
    let table = Table {
        caption: String::new(),
        columns: vec![
            Column::text("Method"),
            Column::number("Exact above ratio"),
            Column::number(format!("MSE at ratio {ratio}, noise variance {}", list(&[noise_var]))),
        ],
        rows,
    };
    format!(
        "Levels         {}\nProbabilities  {}\nOptimal Q      {}\n\n{}",
        list(&levels.values),
        list(&levels.probabilities),
        list(&slopes),
        table.text()
    )
}

fn write_curves(folder: &Path, cases: &[Case], iterations: usize) -> Result<()> {
    let figures = [
        ("phase-transition", ["ratio", "probability"], transition(cases)),
        ("state-evolution", ["iteration", "mse_db"], evolution(cases, iterations)),
        ("fixed-point", ["ratio", "mse_db"], fixed_points(cases)),
    ];
    for (stem, [x, y], figure) in figures {
        let rows = figure.series.iter().flat_map(|series| {
            let shown = series.points.iter().filter(|point| point.y.is_finite());
            shown.map(|point| {
                let [x, y] = [point.x, point.y].map(|value| Cell::number(value, ""));
                vec![Cell::text(&series.name), x, y]
            })
        });
        let table = Table {
            caption: String::new(),
            columns: vec![Column::text("curve"), Column::number(x), Column::number(y)],
            rows: rows.collect(),
        };
        io::write_atomic(&folder.join(format!("{stem}.csv")), table.csv().as_bytes())?;
        write_figure(folder, stem, &figure.svg()?)?;
    }
    Ok(())
}

/// Two curves in one colour for each prior: soft thresholding with markers, Bayes without.
fn series(priors: Vec<(String, Both<Vec<Point>>)>) -> Vec<Series> {
    let several = priors.len() > 1;
    let pair = |(style, (name, curves)): (usize, (String, Both<Vec<Point>>))| {
        let kinds = [("DAMP", Role::Method), ("Bayes DAMP", Role::Theory)];
        let named = kinds.into_iter().zip(curves);
        named.map(move |((method, role), points)| Series {
            name: if several { format!("{method}, {name}") } else { method.to_owned() },
            style: Some(style),
            points,
            role,
        })
    };
    priors.into_iter().enumerate().flat_map(pair).collect()
}

/// Evaluates both methods at `count` evenly spaced places, up to and with `last`.
fn trace(count: u32, last: f64, at: impl Fn(f64) -> Both<Point> + Sync) -> Both<Vec<Point>> {
    let places = (1..=count).into_par_iter();
    let pairs: Vec<_> = places.map(|place| at(last * f64::from(place) / f64::from(count))).collect();
    [0, 1].map(|method| pairs.iter().map(|pair| pair[method]).collect())
}

/// Figs. 1 and 3. Recovery is exact to the right of a curve.
fn transition(cases: &[Case]) -> Figure {
    let (mut priors, mut pivots) = (Vec::new(), Vec::new());
    // Priors that differ in the pivot's probability alone lie on one curve.
    let mut seen: Vec<String> = Vec::new();
    for Case { analysis, name, .. } in cases {
        let identity = list(&analysis.transition_at(0.3));
        if !seen.contains(&identity) {
            let curves = trace(49, 0.98, |p| analysis.transition_at(p).map(|ratio| Point::new(ratio, p)));
            priors.push((name.clone(), curves));
            pivots.push(analysis.levels().values[analysis.pivot()]);
            seen.push(identity);
        }
    }
    let mut series = series(priors);
    pivots.dedup();
    if pivots == [0.0] {
        let point = |at: u32| {
            let zeros = f64::from(at) / 50.0;
            Point::new(theory::sparse_critical_ratio(1.0 - zeros), zeros)
        };
        series.push(Series {
            name: "AMP for sparse vectors".into(),
            points: (1..50).map(point).collect(),
            role: Role::Bound,
            style: None,
        });
    }
    let symbol = match pivots[..] {
        [_] => list(&pivots),
        _ => "0, or else of the lowest level".to_owned(),
    };
    Figure {
        title: "Exact recovery to the right of each curve".into(),
        x: Axis::linear(RATIO),
        y: Axis::linear(format!("Probability of {symbol}")),
        series,
    }
}

/// The theory of Fig. 4.
fn evolution(cases: &[Case], iterations: usize) -> Figure {
    let curve = |errors: Vec<f64>| {
        let point = |(at, error)| Point::new(at as f64, decibels(error));
        errors.into_iter().enumerate().map(point).collect()
    };
    let prior = |case: &Case| (case.name.clone(), case.evolution(iterations).map(curve));
    Figure {
        title: format!("State evolution at Δ = {}", cases[0].settings.ratio),
        x: Axis::linear("Iteration"),
        y: Axis::linear(ERROR),
        series: series(cases.iter().map(prior).collect()),
    }
}

/// Fig. 2. A curve ends where recovery becomes exact.
fn fixed_points(cases: &[Case]) -> Figure {
    let prior = |case: &Case| {
        let curves = trace(50, case.settings.ratio.max(1.0), |ratio| {
            let errors = case.analysis.fixed_points(ratio, case.noise_var(ratio));
            errors.map(|error| Point::new(ratio, 10.0 * error.log10()))
        });
        (case.name.clone(), curves)
    };
    Figure {
        title: "The error at the fixed point".into(),
        x: Axis::linear(RATIO),
        y: Axis::linear(ERROR),
        series: series(cases.iter().map(prior).collect()),
    }
}
