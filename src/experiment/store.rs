//! Fitted models kept in an output folder, and reused when their settings match.

use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::{Value, json};

use super::Workbench;
use crate::method::Fit;
use crate::model::Model;
use crate::train::{Checkpoint, Job};
use crate::{Error, Result, io, settings};

pub(super) struct Store<'a> {
    pub workbench: &'a Workbench,
    pub folder: &'a Path,
    /// Whether the current model of a method is `NAME.safetensors`. All others, and all the models
    /// of a sweep, carry the fingerprint of their settings in their names.
    pub plain_names: bool,
}

impl Store<'_> {
    fn path(&self, folder: &str, name: &str, settings: &Value, extension: &str) -> PathBuf {
        self.folder.join(folder).join(format!("{name}-{}.{extension}", settings::fingerprint(settings)))
    }

    /// The job's model and the seconds that fitting it took, unless there is nothing to fit.
    pub fn obtain(&self, job: &Job) -> Result<Option<(Model, Option<f64>)>> {
        if job.solver.fit == Fit::None {
            return Ok(None);
        }
        let (name, watcher) = (&job.solver.name, self.workbench.watcher());
        let keyed = self.path("models", name, &job.settings, "safetensors");
        let path = if self.plain_names {
            keyed.with_file_name(format!("{name}.safetensors"))
        } else {
            keyed.clone()
        };
        // Time differs from run to run, so it stays out of the model file.
        let timing = self.path("cache", name, &job.settings, "json");

        if let Some(saved) = self.load(&path) {
            let differences = settings::differences(&saved.settings, &job.settings);
            if differences.is_empty() {
                return Ok(Some(self.reuse(saved, &path, &timing)));
            }
            let aside = self.path("models", name, &saved.settings, "safetensors");
            rename(&path, &aside)?;
            watcher.note(format!(
                "{name}: the saved model does not match ({}); kept as {}",
                differences.join("; "),
                aside.display()
            ));
        }
        if let Some(saved) = self.load(&keyed).filter(|saved| saved.settings == job.settings) {
            rename(&keyed, &path)?;
            return Ok(Some(self.reuse(saved, &path, &timing)));
        }

        let checkpoint =
            Checkpoint { path: self.path("cache", name, &job.settings, "checkpoint"), resume: true };
        let unbroken = !checkpoint.path.exists();
        let start = Instant::now();
        let model = job.run(&self.workbench.runtime, Some(&checkpoint))?;
        let seconds = unbroken.then(|| start.elapsed().as_secs_f64());
        io::write_atomic(&timing, json!({ "seconds": seconds }).to_string().as_bytes())?;
        model.save(&path)?;
        checkpoint.discard();
        if self.plain_names {
            let verb = if job.solver.fit == Fit::Train { "trained" } else { "tuned" };
            watcher.note(format!("{name}: {verb} in {:.1} s", start.elapsed().as_secs_f64()));
        }
        Ok(Some((model, seconds)))
    }

    /// A file that no longer opens is set aside, so that the model is fitted again.
    fn load(&self, path: &Path) -> Option<Model> {
        let unreadable = |error: &Error| {
            self.workbench.watcher().note(format!("{error}; setting it aside"));
            // If this fails, saving the new model reports the cause.
            let _ = std::fs::rename(path, path.with_extension("unreadable"));
        };
        path.exists().then(|| Model::load(path).inspect_err(unreadable).ok())?
    }

    fn reuse(&self, model: Model, path: &Path, timing: &Path) -> (Model, Option<f64>) {
        if self.plain_names {
            self.workbench.watcher().note(format!("reusing {}", path.display()));
        }
        let timing =
            std::fs::read(timing).ok().and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok());
        (model, timing.and_then(|timing| timing["seconds"].as_f64()))
    }
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    std::fs::rename(from, to)
        .map_err(|cause| Error::failure(format!("cannot move it to {}: {cause}", to.display())).in_file(from))
}
