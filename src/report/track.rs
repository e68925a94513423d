//! The report of `proxfold track`: its table, Γ over time, and the angular power.

use std::path::Path;

use super::{Axis, Block, Cell, Column, Figure, HeatMap, Page, Point, Section, Series, Table};
use super::{ReportParts, duration, write_figure};
use crate::experiment::track::{History, RECOVERED, Run, Tracked, Tracking};
use crate::{Result, io, settings};

const SNAPSHOT: &str = "Snapshot t";
const AZIMUTH: &str = "Azimuth (degrees)";
const POWER: &str = "Power, relative to the peak";
/// A study of more runs than this is about Γ, and gets no figure of the power for each.
const MOST_PROFILES: usize = 4;

impl Tracked {
    /// The values of some axes at a run, in words.
    fn describe(&self, run: &Run, axes: std::ops::Range<usize>) -> Vec<String> {
        let pairs = self.axes.iter().zip(&run.position).take(axes.end).skip(axes.start);
        let words = pairs
            .map(|(axis, &at)| format!("{}: {}", axis.label.as_ref().unwrap_or(&axis.key), axis.name(at)));
        words.collect()
    }

    /// Columns that no run fills are left out.
    fn table(&self) -> Table {
        let count = |value: usize| Cell::number(value as f64, value.to_string());
        let time = |seconds: f64| Cell::number(seconds, duration(seconds));
        let cells = |run: &Run| {
            let recovery = run.recovery.as_ref();
            let gamma = run.steady_gamma.map(|m| Cell::number(m.value, format!("{:.3}", m.value)));
            let mean = recovery.and_then(|r| r.mean).map(|mean| Cell::number(mean, format!("{mean:.0}")));
            let missed = recovery.filter(|r| r.missed > 0);
            let places = self.axes.iter().zip(&run.position).map(|(axis, &at)| {
                (Column::text(axis.label.as_ref().unwrap_or(&axis.key)), Cell::text(axis.name(at)))
            });
            let figures = [
                ("Estimates", Some(count(run.estimates))),
                ("Steady Γ", gamma),
                ("Recovery", mean),
                ("Longest", recovery.and_then(|r| r.longest).map(count)),
                ("Not recovered", missed.map(|r| Cell::text(format!("{} of {}", r.missed, r.changes)))),
                ("Per snapshot", run.seconds_per_snapshot.map(time)),
                ("Per estimate", Some(time(run.seconds_per_estimate))),
            ];
            let figures = figures.map(|(name, cell)| (Column::number(name), cell.unwrap_or_default()));
            let method = (Column::text("Method"), Cell::text(&run.label));
            places.chain([method]).chain(figures).collect::<Vec<_>>()
        };
        let rows: Vec<_> = self.runs.iter().map(cells).collect();
        let used = || (0..rows[0].len()).filter(|&at| rows.iter().any(|row| row[at].1 != Cell::Empty));
        let mut caption = self.title.clone();
        if self.runs.iter().any(|run| run.recovery.is_some()) {
            caption += &format!(". Recovery counts the snapshots from a change to Γ > {RECOVERED}.");
        }
        Table {
            caption,
            columns: used().map(|at| rows[0][at].0.clone()).collect(),
            rows: rows.iter().map(|row| used().map(|at| row[at].1.clone()).collect()).collect(),
        }
    }

    /// A line for each method and value of the first axis, and a figure for each value of the rest.
    fn gamma_figures(&self) -> Result<Vec<(String, String)>> {
        let several = self.runs.iter().any(|run| run.method != self.runs[0].method);
        let line = |run: &Run| {
            let mut name = self.describe(run, 0..1);
            if several || name.is_empty() {
                name.insert(0, run.label.clone());
            }
            let points = run.gamma.iter().map(|(seen, gamma)| Point {
                x: *seen as f64,
                y: gamma.value,
                interval: (run.trials > 1).then_some((gamma.low, gamma.high)),
            });
            Series { name: name.join(", "), points: points.collect(), ..Series::default() }
        };
        let groups = self.runs.chunk_by(|a, b| a.position.get(1..) == b.position.get(1..));
        let figure = |(number, runs): (usize, &[Run])| {
            let fixed = self.describe(&runs[0], 1..self.axes.len());
            let (stem, title) = match fixed.is_empty() {
                true => ("gamma".to_owned(), self.title.clone()),
                false => (format!("gamma-{number}"), fixed.join(", ")),
            };
            let figure = Figure {
                title,
                x: Axis::linear(SNAPSHOT),
                y: Axis::linear("Γ"),
                series: runs.iter().map(line).collect(),
            };
            Ok((stem, figure.svg()?))
        };
        (1..).zip(groups).filter(|(_, runs)| runs[0].gamma.len() > 1).map(figure).collect()
    }

    fn drawings(&self) -> Result<Vec<(String, String)>> {
        let mut drawings = self.gamma_figures()?;
        for run in self.runs.iter().filter(|_| self.runs.len() <= MOST_PROFILES) {
            let (stem, title) = match &*run.name {
                "" => ("power".to_owned(), self.title.clone()),
                name => (format!("power-{name}"), format!("{} {}", run.label, run.place)),
            };
            drawings.extend(power_figure(&run.history, title)?.map(|svg| (stem, svg)));
        }
        Ok(drawings)
    }

    /// Writes `track.json`, `track.csv`, each figure as SVG and PNG, and `report.html`.
    pub(crate) fn write(&self, folder: &Path) -> Result<()> {
        let write = |name: &str, text: String| io::write_atomic(&folder.join(name), text.as_bytes());
        write("track.json", format!("{:#}\n", settings::tree(self)))?;
        write("track.csv", self.table().csv())?;
        let mut results = vec![Block::Table(self.table())];
        for (stem, svg) in self.drawings()? {
            write_figure(folder, &stem, &svg)?;
            results.push(Block::Svg(svg));
        }
        results.push(Block::Code { summary: "The config".into(), body: format!("{:#}", self.config) });
        let page = Page {
            title: self.title.clone(),
            summary: format!("proxfold {}. Intervals are 95%, over trials.", self.proxfold_version),
            sections: vec![Section { heading: "Tracking".into(), blocks: results }],
        };
        write("report.html", page.html())
    }
}

impl std::fmt::Display for Tracked {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.table().text().trim_end())
    }
}

impl Tracking {
    /// The table, the CSV file and the figures of [`write`](Self::write), in memory.
    pub fn parts(&self) -> Result<ReportParts> {
        let (table, figures) = (self.tracked.table(), self.tracked.drawings()?);
        Ok(ReportParts {
            html: table.html(),
            latex: table.latex(),
            csv: table.csv(),
            csv_by_layer: None,
            figures,
        })
    }

    /// Writes what `proxfold track` writes to a folder: the report, and an npy file for each array.
    pub fn write(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        for (run, arrays) in self.tracked.runs.iter().zip(&self.arrays) {
            for (name, array) in arrays {
                io::write_arrays(folder.join(&run.name).join(format!("{name}.npy")), &[(name, array)])?;
            }
        }
        self.tracked.write(folder)
    }
}

impl std::fmt::Display for Tracking {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(&self.tracked, f)
    }
}

/// The power over angle and time; for one estimate, or a grid with two axes, over angle alone.
fn power_figure(history: &History, title: String) -> Result<Option<String>> {
    let History { angles_deg, grid, profiles } = history;
    let Some((_, latest)) = profiles.last() else {
        return Ok(None);
    };
    let peak = profiles.iter().flat_map(|(_, power)| power).fold(f64::MIN_POSITIVE, |a, &b| a.max(b));
    let azimuths = || angles_deg.iter().map(|angles| angles[0]);
    let value_label = POWER.to_owned();
    let svg = if grid[1] > 1 {
        // The points of such a grid are not evenly spaced in either angle.
        let indices = |count: usize| (0..count).map(|at| at as f64).collect();
        let cell = |at: usize| latest[at % grid[0] * grid[1] + at / grid[0]] / peak;
        let map = HeatMap {
            x: Axis::linear("Horizontal grid point"),
            y: Axis::linear("Vertical grid point"),
            xs: indices(grid[0]),
            ys: indices(grid[1]),
            values: (0..latest.len()).map(cell).collect(),
            mark: None,
            title,
            value_label,
        };
        map.svg()
    } else if profiles.len() > 1 {
        let row = |point: usize| profiles.iter().map(move |(_, power)| power[point] / peak);
        let map = HeatMap {
            x: Axis::linear(SNAPSHOT),
            y: Axis::linear(AZIMUTH),
            xs: profiles.iter().map(|(seen, _)| *seen as f64).collect(),
            ys: azimuths().collect(),
            values: (0..grid[0]).flat_map(row).collect(),
            mark: None,
            title,
            value_label,
        };
        map.svg()
    } else {
        let points = azimuths().zip(latest).map(|(angle, power)| Point::new(angle, power / peak));
        let figure = Figure {
            x: Axis::linear(AZIMUTH),
            y: Axis::linear(value_label),
            series: vec![Series { points: points.collect(), ..Series::default() }],
            title,
        };
        figure.svg()
    };
    svg.map(Some)
}
