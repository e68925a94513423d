//! Fitting a mixture of Gaussians to the rows of X. A row is a column vector here, so C = E[x xᴴ].

mod array;
mod axes;
mod em;

use std::borrow::Cow;

use serde_json::Value;

use self::array::Shape;
pub(super) use self::em::{DiagonalMixture, FullMixture};
use crate::error::ensure;
use crate::method::Setup;
use crate::observer::Watcher;
use crate::parameter::Rows;
use crate::scenario::random::{self, Random};
use crate::tensor::dense;
use crate::tensor::linalg::{self, Mat};
use crate::{Error, Result};

const MOST_COMPONENTS: usize = 1024;

/// The full covariances that learned axes are fitted to.
const AXES_COMPONENTS: usize = 32;

/// The rows that one diagonal component needs, and those that a full one needs for each column.
const ROWS_PER_DIAGONAL: usize = 32;
const ROWS_PER_COLUMN: usize = 4;

/// With the symmetries of an array, a row is worth this many.
const ARRAY_WORTH: usize = 4;

/// The most rows that are held out to tell whether the columns form an array.
const HELD_OUT: usize = 400;

#[derive(Debug, Clone, Copy)]
enum Geometry {
    Unknown,
    None,
    Array(Shape),
}

/// The keys that decide the fit.
#[derive(Debug)]
pub(super) struct Settings {
    pub components: usize,
    pub parts: usize,
    geometry: Geometry,
}

impl Settings {
    pub fn read(setup: &mut Setup, components: usize) -> Result<Self> {
        let components = setup.option("components", components)?;
        ensure!(
            (1..=MOST_COMPONENTS).contains(&components),
            "components must lie between 1 and {MOST_COMPONENTS}"
        );
        Ok(Self { components, ..Self::without_components(setup)? })
    }

    pub fn without_components(setup: &mut Setup) -> Result<Self> {
        let (array, dimensions) = (setup.option("array", Value::from("auto"))?, setup.dimensions());
        let geometry = match (array.as_str(), serde_json::from_value::<Vec<usize>>(array.clone()).as_deref())
        {
            (Some("auto"), _) if dimensions.parts == 2 && dimensions.columns > 1 => Geometry::Unknown,
            (Some("auto" | "none"), _) => Geometry::None,
            (_, Ok(&[length])) => Geometry::Array(Shape([1, length])),
            (_, Ok(&[rows, columns])) => Geometry::Array(Shape([rows, columns])),
            _ => {
                return Err(Error::input(format!(
                    "array is {array}; it must be \"auto\", \"none\", [length] or [rows, columns]"
                )));
            }
        };
        if let Geometry::Array(Shape([rows, columns])) = geometry {
            ensure!(
                rows.checked_mul(columns) == Some(dimensions.columns),
                "array is {array}, but the rows of X have M = {} entries; give a shape of that size, or \"auto\"",
                dimensions.columns
            );
            ensure!(
                dimensions.parts == 2,
                "the channels of an array are complex, and these are real; drop `array`"
            );
        }
        Ok(Self { components: AXES_COMPONENTS, parts: dimensions.parts, geometry })
    }
}

/// A full mixture, with what it was fitted to.
struct Fitted<'a> {
    shape: Option<Shape>,
    rows: Cow<'a, Mat>,
    /// How many independent rows those are worth.
    worth: usize,
    /// The unitary matrix in whose coordinates the fit began.
    start: Mat,
    mixture: FullMixture,
}

/// The rows that the mean covariance counts for in each component. The fewer there are, the more it counts.
fn shrinkage(rows: &Mat, worth: usize) -> f64 {
    rows.ncols() as f64 / worth as f64 * (rows.nrows().pow(2) as f64 / worth as f64).max(1.0)
}

/// One fit.
pub(super) struct Task<'a> {
    settings: &'a Settings,
    rows: &'a Rows,
    random: Random,
    watcher: &'a Watcher,
}

impl<'a> Task<'a> {
    pub fn new(settings: &'a Settings, rows: &'a Rows, seed: u64, watcher: &'a Watcher) -> Self {
        Self { settings, rows, random: random::stream(seed, "mixture", 0), watcher }
    }

    /// The mixture with full covariances.
    pub fn full(mut self) -> Result<FullMixture> {
        let mixture = self.best(self.settings.components)?.mixture;
        self.note_if_fewer(mixture.weights.len());
        Ok(mixture)
    }

    /// F, in whose coordinates F x the rows are most nearly a diagonal mixture, and that mixture.
    pub fn diagonal(mut self) -> Result<(Mat, DiagonalMixture)> {
        let (axes, turned, worth) = self.turned()?;
        let count = (worth / ROWS_PER_DIAGONAL).clamp(1, self.settings.components);
        self.note_if_fewer(count);
        let em = em::Em {
            parts: self.settings.parts,
            shrinkage: shrinkage(&turned, worth),
            watcher: self.watcher,
        };
        Ok((axes, em.diagonal(&turned, count, &mut self.random)?.0))
    }

    /// F, and the rows in its coordinates.
    pub fn axes(mut self) -> Result<(Mat, Mat)> {
        let (axes, turned, worth) = self.turned()?;
        if worth < ROWS_PER_DIAGONAL * turned.nrows() {
            self.watcher.note(format_args!(
                "the training X has only {} different non-zero rows, which a network may learn by heart; \
                 supply more, or use the method `lvamp-gmm`",
                self.rows.distinct
            ));
        }
        Ok((axes, turned))
    }

    fn turned(&mut self) -> Result<(Mat, Mat, usize)> {
        let Fitted { rows, worth, start, mixture, .. } = self.best(AXES_COMPONENTS)?;
        let axes = axes::common(&mixture, start, self.watcher)?;
        let turned = linalg::product(&axes, &rows);
        Ok((axes, turned, worth))
    }

    fn note_if_fewer(&self, count: usize) {
        if count < self.settings.components {
            self.watcher.note(format_args!(
                "the training X has only {} different non-zero rows, so the mixture has {count} of its {} \
                 components; more rows would give a better prior",
                self.rows.distinct, self.settings.components
            ));
        }
    }

    /// The fit for the given geometry. An unknown one is an array if that explains held-out rows better.
    fn best(&mut self, components: usize) -> Result<Fitted<'a>> {
        let (all, total) = (&self.rows.vectors, self.rows.vectors.ncols());
        let held = HELD_OUT.min(total / 5);
        let shape = match self.settings.geometry {
            Geometry::Array(shape) => Some(shape),
            Geometry::Unknown if held > 0 => {
                let (rest, held_out) = all.split_at_col(total - held);
                let (rest, held_out) = (rest.to_owned(), held_out.to_owned());
                let array = self.fit(Cow::Borrowed(&rest), Some(Shape::likeliest(&rest)), components)?;
                let plain = self.fit(Cow::Borrowed(&rest), None, components)?;
                let score = |fitted: &Fitted| fitted.mixture.log_likelihood(&held_out, self.settings.parts);
                let winner = if score(&array)? > score(&plain)? { array } else { plain };
                if let Some(shape) = winner.shape {
                    self.watcher.note(format_args!("the channels are fitted as those of {shape}"));
                }
                // So few rows are not worth a second fit.
                if held * 20 <= total {
                    return Ok(Fitted { rows: Cow::Owned(winner.rows.into_owned()), ..winner });
                }
                winner.shape
            }
            _ => None,
        };
        self.fit(Cow::Borrowed(all), shape, components)
    }

    fn fit<'r>(&mut self, rows: Cow<'r, Mat>, shape: Option<Shape>, components: usize) -> Result<Fitted<'r>> {
        let distinct = self.rows.distinct.min(rows.ncols());
        let (rows, start, worth) = match shape {
            Some(shape) => (
                Cow::Owned(shape.augmented(&rows, &mut self.random)),
                shape.fourier(),
                ARRAY_WORTH * distinct,
            ),
            None => {
                let (_, axes) = linalg::hermitian_eigen(&dense::outer_lower(Mat::as_ref(&rows)))?;
                (rows, linalg::adjoint(&axes), distinct)
            }
        };
        let count = (worth / (ROWS_PER_COLUMN * rows.nrows())).clamp(1, components);
        let em =
            em::Em { parts: self.settings.parts, shrinkage: shrinkage(&rows, worth), watcher: self.watcher };
        let (_, memberships) = em.diagonal(&linalg::product(&start, &rows), count, &mut self.random)?;
        Ok(Fitted { mixture: em.full(&rows, memberships)?, shape, rows, worth, start })
    }
}
