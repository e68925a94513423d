//! Any samples of a scenario, on demand.

use std::sync::Arc;

use super::{Config, Study, Workbench};
use crate::Result;
use crate::error::ensure;
use crate::io::Array;
use crate::scenario::{self, SampleSource, Split};
use crate::tensor::Runtime;

/// A scenario that is ready to draw from. A sample depends on its split and its index alone, so several
/// readers can share out a stream.
///
/// ```
/// use proxfold::{Config, Split, Workbench};
///
/// let samples = Workbench::new().samples(&Config::load("small")?)?;
/// let arrays = samples.draw(Split::Train, &[7, 1_000_000])?;
/// assert_eq!((arrays[1].0, arrays[1].1.shape()), ("Y", &[2, 31, 4][..]));
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Clone)]
pub struct Samples {
    scenario: Arc<dyn SampleSource>,
    runtime: Runtime,
}

impl std::fmt::Debug for Samples {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "samples with {}", self.scenario.system().dimensions)
    }
}

impl Workbench {
    /// Opens the config's scenario.
    pub fn samples(&self, config: &Config) -> Result<Samples> {
        Ok(Samples { scenario: Study::new(self, config, Some(&[]))?.scenario, runtime: self.runtime.clone() })
    }
}

impl Samples {
    /// How many samples the split has, unless they never end.
    pub fn available(&self, split: Split) -> Option<usize> {
        self.scenario.available(split)
    }

    /// The samples with these indices, as the named arrays of [`Workbench::generate`].
    pub fn draw(&self, split: Split, indices: &[usize]) -> Result<Vec<(&'static str, Array)>> {
        if let Some((all, last)) = self.available(split).zip(indices.iter().max()) {
            ensure!(*last < all, "there is no sample {last} in a split of {all}; indices count from 0");
        }
        scenario::arrays_at(&*self.scenario, split, indices.len(), |at| indices[at], &self.runtime)
    }
}
