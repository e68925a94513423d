//! The picture of a solved file.

use std::path::Path;

use super::{Axis, Figure, Point, Role, Series, png};
use crate::experiment::Solved;
use crate::{Error, Result, io};

/// Rows weaker than this share of the strongest are drawn at that floor.
const RANGE: f64 = 1e-6;

fn series(name: &str, role: Role, values: impl Iterator<Item = f64>) -> Series {
    let points = values.enumerate().map(|(at, value)| Point::new(at as f64, value)).collect();
    Series { name: name.to_owned(), points, role, style: None }
}

fn decibels(powers: &[f64], floor: f64) -> impl Iterator<Item = f64> {
    powers.iter().map(move |power| 10.0 * power.max(floor).log10())
}

fn largest<'a>(powers: impl Iterator<Item = &'a f64>) -> f64 {
    Some(powers.copied().fold(0.0, f64::max)).filter(|&most| most > 0.0).unwrap_or(1.0)
}

impl Solved {
    /// The row powers and the fit of the first sample and, if there are more, the residual of each.
    fn figures(&self, method: &str) -> Vec<Figure> {
        let (first, several) = (&self.first, self.fit.residual.len() > 1);
        let of_first = if several { " in the first sample" } else { "" };
        let all = || first.powers.iter().chain(first.true_powers.iter().flatten());
        let weakest = all().copied().filter(|&power| power > 0.0).fold(largest(all()), f64::min);
        let floor = (weakest / 10.0).clamp(RANGE * largest(all()), 1e-3 * largest(all()));
        let mut rows = vec![series(method, Role::Theory, decibels(&first.powers, floor))];
        rows.extend(first.true_powers.iter().map(|powers| {
            let marked = decibels(powers, 0.0)
                .map(|level| if level > 10.0 * floor.log10() { level } else { f64::NAN });
            series("Truth", Role::Marks, marked)
        }));
        let floor = 1e-12 * largest(first.measured.iter());
        let fit = vec![
            series("Y", Role::Theory, decibels(&first.measured, floor)),
            series("Residual", Role::Theory, decibels(&first.residual, floor)),
            series("Noise", Role::Bound, decibels(&self.fit.noise_var[..1], floor)),
        ];
        let figure =
            |title: String, x: &str, y: Axis, series| Figure { title, x: Axis::linear(x), y, series };
        let mut figures = vec![
            figure(format!("Recovered rows{of_first}"), "Row of X", Axis::linear("Power (dB)"), rows),
            figure(format!("Fit{of_first}"), "Row of Y", Axis::linear("Power (dB)"), fit),
        ];
        if several {
            let squares: Vec<f64> = self.fit.residual.iter().map(|residual| residual * residual).collect();
            let mut each = vec![series("Residual against Y", Role::Theory, decibels(&squares, 1e-16))];
            each.extend(
                self.fit.nmse_db_by_sample().map(|all| series("NMSE", Role::Theory, all.into_iter())),
            );
            figures.push(figure(
                "Every sample".to_owned(),
                "Sample",
                Axis::linear("Relative energy (dB)"),
                each,
            ));
        }
        figures
    }

    /// Draws the recovered row powers and the fit, as SVG or PNG by the file's extension.
    pub fn plot(&self, path: impl AsRef<Path>) -> Result<()> {
        let (method, path) = (&self.method, path.as_ref());
        let svg = Figure::stacked(&format!("The estimate of {method}"), &self.figures(method));
        io::write_atomic(path, &if is_png(path)? { png(&svg)? } else { svg.into_bytes() })
    }
}

fn is_png(path: &Path) -> Result<bool> {
    match path.extension().map(|extension| extension.to_string_lossy().to_lowercase()).as_deref() {
        Some("png") => Ok(true),
        Some("svg") => Ok(false),
        _ => Err(Error::input("a plot is written as .png or .svg; choose one of those").in_file(path)),
    }
}

/// Refuses an unknown extension or an unwritable place, so that no work is lost to it later.
pub(crate) fn check_plot_output(path: &Path) -> Result<()> {
    is_png(path)?;
    io::check_writable(path)
}
