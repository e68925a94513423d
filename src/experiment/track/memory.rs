//! Tracking on arrays in memory.

use std::sync::{Mutex, PoisonError};

use serde_json::Value;

use super::{Destination, Request, Tracked};
use crate::experiment::{Config, Workbench};
use crate::io::Array;
use crate::model::Model;
use crate::scenario::subspace::Snapshots;
use crate::{Result, settings};

/// What [`Workbench::track_data`] gives. Printing it gives the table.
#[derive(Debug)]
pub struct Tracking {
    pub(crate) tracked: Tracked,
    /// For each method at each point of the sweep, the arrays that `proxfold track` writes, such as `power`,
    /// `covariance` and `subspace`. Their first axis counts the estimates.
    pub arrays: Vec<Vec<(&'static str, Array)>>,
}

impl Tracking {
    /// Everything but the arrays, as in `track.json`.
    pub fn to_json(&self) -> Value {
        settings::tree(&self.tracked)
    }
}

impl Workbench {
    /// Follows an array's angular power, covariance and dominant subspace through `snapshots`, or through the
    /// config's generated ones. A model takes the place of the config's methods.
    ///
    /// ```
    /// use proxfold::{Array, Complex32, Config, Snapshots, Workbench};
    ///
    /// // A plane wave from straight ahead.
    /// let y = Array::new([20, 8], vec![Complex32::ONE; 160])?;
    /// let snapshots = Snapshots::new(y).with("noise_var", Array::scalar(0.01));
    /// let config = Config::default().set("scenario.array.antennas", 8).set("track.window", 10);
    /// let tracking = Workbench::new().track_data(&config, Some(&snapshots), None)?;
    /// assert!(tracking.arrays[0].iter().any(|(name, array)| (*name, array.shape()[0]) == ("power", 2)));
    /// # Ok::<(), proxfold::Error>(())
    /// ```
    pub fn track_data(
        &self,
        config: &Config,
        snapshots: Option<&Snapshots>,
        model: Option<&Model>,
    ) -> Result<Tracking> {
        let kept = std::sync::Arc::new(Mutex::default());
        let destination = &Destination::Memory(kept.clone());
        let tracked = self.track(config, &Request { data: None, snapshots, model, destination })?;
        let mut arrays = std::mem::take(&mut *kept.lock().unwrap_or_else(PoisonError::into_inner));
        arrays.resize(tracked.runs.len(), Vec::new());
        Ok(Tracking { tracked, arrays })
    }
}
