//! The state of a training run between two stages.

use std::path::PathBuf;

use serde_json::Value;

use crate::error::ensure;
use crate::model::{Kind, Model};
use crate::observer::Watcher;
use crate::{Result, settings};

/// A file that holds the state of a training run between two stages, so that a run that is cancelled or
/// killed can go on. It then ends with the same model as an unbroken one.
#[derive(Debug, Clone)]
pub struct Checkpoint {
    pub(crate) path: PathBuf,
    pub(crate) resume: bool,
}

impl Checkpoint {
    /// If `resume` is true and the file exists, training continues from it.
    pub fn new(path: impl Into<PathBuf>, resume: bool) -> Self {
        Self { path: path.into(), resume }
    }

    /// The saved state, if there is one to continue from.
    pub(super) fn restore(&self, watcher: &Watcher) -> Result<Option<Model>> {
        if !self.path.exists() {
            return Ok(None);
        }
        let path = self.path.display();
        let (saved, kind) = match Model::read(&self.path) {
            // Another process that shares the file has just finished with it.
            Err(_) if !self.path.exists() => return Ok(None),
            read => read?,
        };
        ensure!(
            kind == Kind::Checkpoint,
            "{path}: this is a finished model, not a checkpoint; choose another option `checkpoint`"
        );
        if !self.resume {
            watcher.note(format!("starting afresh; option `resume` would have continued from {path}"));
            return Ok(None);
        }
        Ok(Some(saved))
    }

    /// Refuses to continue under other settings than the saved ones.
    pub(super) fn check(
        &self,
        saved: &Model,
        implied: &Value,
        settings: &Value,
        watcher: &Watcher,
    ) -> Result<()> {
        let (path, mut was) = (self.path.display(), saved.settings.clone());
        settings::merge(&mut was["method"], implied);
        let differences = settings::differences(&was, settings);
        ensure!(
            differences.is_empty(),
            "{path}: the checkpoint was made under other settings: {}; restore them, or drop option `resume` to start afresh",
            differences.join("; ")
        );
        watcher.note(format!("resuming from {path} after stage {}", saved.record.stages));
        Ok(())
    }

    /// The fixed matrices follow from the settings, and are large, so they are left out.
    pub(super) fn save(&self, mut model: Model) -> Result<()> {
        (model.system.matrix, model.system.operator, model.system.covariances, model.derived) =
            Default::default();
        model.write(&self.path, Kind::Checkpoint)
    }

    /// Removes the file. Call it once the finished model is safely stored.
    pub fn discard(&self) {
        // Runs that only search leave no file, and a leftover one does no harm.
        let _ = std::fs::remove_file(&self.path);
    }
}
