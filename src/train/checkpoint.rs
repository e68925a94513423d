//! The state of a training run between two stages.

use std::path::PathBuf;

use serde_json::Value;

use crate::error::ensure;
use crate::model::{Kind, Model};
use crate::progress::Progress;
use crate::{Result, settings};

pub(crate) struct Checkpoint {
    pub path: PathBuf,
    /// Whether to continue from the file if it exists.
    pub resume: bool,
}

impl Checkpoint {
    /// The saved state, if there is one to continue from.
    pub(super) fn restore(&self, progress: Progress) -> Result<Option<Model>> {
        if !self.path.exists() {
            return Ok(None);
        }
        let path = self.path.display();
        let (saved, kind) = Model::read(&self.path)?;
        ensure!(
            kind == Kind::Checkpoint,
            "{path}: this is a finished model, not a checkpoint; choose another --checkpoint"
        );
        if !self.resume {
            progress.note(format!("starting afresh; --resume would have continued from {path}"));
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
        progress: Progress,
    ) -> Result<()> {
        let (path, mut was) = (self.path.display(), saved.settings.clone());
        settings::merge(&mut was["method"], implied);
        let differences = settings::differences(&was, settings);
        ensure!(
            differences.is_empty(),
            "{path}: the checkpoint was made under other settings: {}; restore them, or drop --resume to start afresh",
            differences.join("; ")
        );
        progress.note(format!("resuming from {path} after stage {}", saved.record.stages));
        Ok(())
    }

    /// The fixed matrices follow from the settings, and are large, so they are left out.
    pub(super) fn save(&self, mut model: Model) -> Result<()> {
        (model.system.matrix, model.system.covariances, model.derived) = Default::default();
        model.write(&self.path, Kind::Checkpoint)
    }

    /// Call it once the finished model is safely stored.
    pub fn discard(&self) {
        // Runs that only search leave no file, and a leftover one does no harm.
        let _ = std::fs::remove_file(&self.path);
    }
}
