//! The samples of a large file, scored in order with only a portion of them in memory.

use std::sync::{Arc, Mutex, PoisonError};

use burn::tensor::Device;

use super::{DataScenario, SampleSource, Split};
use crate::io::Portions;
use crate::problem::metric::Metric;
use crate::problem::{Batch, System};
use crate::{Error, Result};

/// A portion is one wave of the evaluation, so no batch spans two.
pub(crate) struct Streamed {
    /// Some first samples, which have set the units.
    head: DataScenario,
    samples: usize,
    window: Mutex<Window>,
}

struct Window {
    portions: Portions,
    /// The index of the portion's first sample, and the portion.
    current: Option<(usize, Arc<DataScenario>)>,
}

impl Streamed {
    pub fn new(head: DataScenario, portions: Portions) -> Self {
        Self { head, samples: portions.samples(), window: Mutex::new(Window { portions, current: None }) }
    }

    fn portion_of(&self, index: usize) -> Result<(usize, Arc<DataScenario>)> {
        let mut window = self.window.lock().unwrap_or_else(PoisonError::into_inner);
        let count = self.system().wave() * self.system().chunk();
        loop {
            match window.current.take() {
                Some((first, data)) if (first..first + data.samples()).contains(&index) => {
                    return Ok(window.current.insert((first, data)).clone());
                }
                _ => {}
            }
            let first = window.portions.done();
            let next = window.portions.next(count)?.filter(|_| index >= first);
            let next = next.ok_or_else(|| Error::failure("a large file can be read in order only"))?;
            window.current = Some((first, Arc::new(self.head.continued(next))));
        }
    }
}

impl SampleSource for Streamed {
    fn system(&self) -> &Arc<System> {
        self.head.system()
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let (first, data) = self.portion_of(indices[0])?;
        data.batch(split, &indices.iter().map(|index| index - first).collect::<Vec<_>>(), device)
    }

    fn available(&self, split: Split) -> Option<usize> {
        Some(if split == Split::Test { self.samples } else { 0 })
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        self.head.metrics()
    }
}
