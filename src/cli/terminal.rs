//! Progress bars, notes and warnings on stderr.

use std::collections::HashMap;
use std::io::Write;
use std::sync::{Mutex, PoisonError};

use indicatif::{ProgressBar, ProgressStyle};

use super::flags::respelt;
use crate::{Event, Observer, Workbench};

/// Bars appear on terminals only. Warnings are shown even when nothing else is.
struct Terminal {
    verbose: bool,
    bars: Mutex<HashMap<String, ProgressBar>>,
}

fn bar(task: &str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:>20} [{bar:28}] {elapsed:>3} {wide_msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    ProgressBar::new(0).with_style(style).with_prefix(task.to_owned())
}

impl Observer for Terminal {
    fn observe(&self, event: Event<'_>) {
        let mut bars = self.bars.lock().unwrap_or_else(PoisonError::into_inner);
        // A closed stderr must not stop the work.
        let say = |label: &str, text: &str| drop(writeln!(std::io::stderr(), "{label}{}", respelt(text)));
        match event {
            Event::Warning(text) => say("warning: ", text),
            _ if !self.verbose => {}
            Event::Note(text) => say("", text),
            Event::Finished(task) => drop(bars.remove(task)),
            Event::Progress { task, done, total, detail } => {
                let bar = bars.entry(task.to_owned()).or_insert_with(|| bar(task));
                if bar.length() != Some(total) || bar.message() != detail {
                    bar.set_length(total);
                    bar.set_message(detail.to_owned());
                }
                bar.set_position(done);
            }
        }
    }
}

impl Workbench {
    /// Reports on stderr as the command line does: warnings and, if `visible`, progress bars and notes.
    /// It takes the place of any other [`Observer`].
    #[must_use]
    pub fn with_progress(self, visible: bool) -> Self {
        self.with_observer(Terminal { verbose: visible, bars: Mutex::default() })
    }
}
