//! `proxfold merge`.

use std::path::{Path, PathBuf};

use super::Context;
use crate::experiment::Results;
use crate::{Error, Result};

/// Join the shards of a sweep, and write its report
#[derive(clap::Args)]
#[command(after_help = "Example:\n  proxfold merge results/snr")]
pub(super) struct Arguments {
    /// Shard files, or folders that hold them
    #[arg(required = true, value_name = "PATH")]
    shards: Vec<PathBuf>,
    /// The folder for the report [default: that of the first shard]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn shards_in(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let entries = path.read_dir().map_err(|cause| Error::input(cause.to_string()).in_file(path))?;
    let is_shard = |name: &str| name.starts_with("shard-") && name.ends_with(".json");
    let mut files: Vec<_> = entries
        .flatten()
        .filter(|entry| is_shard(&entry.file_name().to_string_lossy()))
        .map(|entry| entry.path())
        .collect();
    crate::error::ensure!(
        !files.is_empty(),
        "{}: there is no shard-I-of-N.json here; `sweep --shard I/N` writes them",
        path.display()
    );
    files.sort();
    Ok(files)
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let files = self.shards.iter().map(|path| shards_in(path)).collect::<Result<Vec<_>>>()?.concat();
        let results = Results::merge(&files)?;
        let folder = self.out.as_deref().or_else(|| files[0].parent());
        context.finish(&results, folder)
    }
}
