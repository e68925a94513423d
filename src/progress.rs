//! Progress bars and notes, both on stderr.

use std::fmt::Display;
use std::io::Write;

use indicatif::{ProgressBar, ProgressStyle};

/// Where long-running work reports. Bars appear on terminals only.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Progress {
    pub visible: bool,
}

impl Progress {
    /// A bar that clears itself when dropped.
    pub fn bar(self, task: &str, length: usize) -> ProgressBar {
        if !self.visible {
            return ProgressBar::hidden();
        }
        let style = ProgressStyle::with_template("{prefix:>20} [{bar:28}] {elapsed:>3} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        ProgressBar::new(length as u64).with_style(style).with_prefix(task.to_owned())
    }

    /// Shown even when progress is not.
    pub fn warn(self, text: impl Display) {
        Self { visible: true }.note(format_args!("warning: {text}"));
    }

    pub fn note(self, text: impl Display) {
        if self.visible {
            // A closed stderr must not stop the work.
            let _ = writeln!(std::io::stderr(), "{text}");
        }
    }
}
