//! `proxfold theory`.

use super::Context;
use crate::{Error, Result};

#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Arguments {}

impl Arguments {
    pub fn run(self, _context: &Context) -> Result<()> {
        Err(Error::input("this command is not available"))
    }
}
