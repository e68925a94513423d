//! How long-running work reports, and how it is stopped.

use std::fmt::{self, Display};
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Error, Result};

/// Something that happened during a call.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A task has begun or moved on.
    Progress {
        /// Its name, such as `training alpgm`.
        task: &'a str,
        /// The steps that are done.
        done: u64,
        /// The steps in all, which may still grow.
        total: u64,
        /// Its latest figure, or nothing.
        detail: &'a str,
    },
    /// The task of this name is over, whether it succeeded or not.
    Finished(&'a str),
    /// Something worth knowing, such as that a stored model is reused.
    Note(&'a str),
    /// Something that may make a result wrong.
    Warning(&'a str),
}

/// Is told of progress, notes and warnings, and can stop the work. The library itself prints nothing.
///
/// Both methods are called often and from any worker thread, so they should be quick.
///
/// ```
/// use std::time::Instant;
/// use proxfold::{Config, ErrorKind, Observer, Workbench};
///
/// struct Deadline(Instant);
///
/// impl Observer for Deadline {
///     fn is_cancelled(&self) -> bool {
///         Instant::now() >= self.0
///     }
/// }
///
/// let workbench = Workbench::new().with_observer(Deadline(Instant::now()));
/// let outcome = workbench.train(&Config::load("small")?, "alpgm");
/// assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Cancelled);
/// # Ok::<(), proxfold::Error>(())
/// ```
pub trait Observer: Send + Sync {
    /// Takes note of an event.
    fn observe(&self, _event: Event<'_>) {}

    /// Once this is true, the call ends with [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled).
    /// Checkpoints, finished models and the finished points of a sweep stay on disk.
    fn is_cancelled(&self) -> bool {
        false
    }
}

/// The observer of a call, if it has one.
#[derive(Clone, Default)]
pub(crate) struct Watcher {
    observer: Option<Arc<dyn Observer>>,
    muted: bool,
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").field("observed", &self.observer.is_some()).finish()
    }
}

impl Watcher {
    pub fn new(observer: impl Observer + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), muted: false }
    }

    /// One that reports nothing, and can still be cancelled.
    pub fn muted(&self) -> Self {
        Self { muted: true, ..self.clone() }
    }

    fn tell(&self, event: Event) {
        self.observer.iter().filter(|_| !self.muted).for_each(|observer| observer.observe(event));
    }

    pub fn note(&self, text: impl Display) {
        self.tell(Event::Note(&text.to_string()));
    }

    pub fn warn(&self, text: impl Display) {
        self.tell(Event::Warning(&text.to_string()));
    }

    pub fn is_cancelled(&self) -> bool {
        self.observer.as_ref().is_some_and(|observer| observer.is_cancelled())
    }

    /// Fails once the work is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }

    /// A task that is finished when it is dropped.
    pub fn task(&self, name: &str, total: usize) -> Task {
        let task = Task { watcher: self.clone(), name: name.to_owned(), state: Mutex::default() };
        task.extend(total);
        task
    }
}

#[derive(Default)]
pub(crate) struct Task {
    watcher: Watcher,
    name: String,
    /// Done, total and detail.
    state: Mutex<(usize, usize, String)>,
}

impl Task {
    fn update(&self, change: impl FnOnce(&mut (usize, usize, String))) {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut state);
        let (done, total) = (state.0 as u64, state.1 as u64);
        self.watcher.tell(Event::Progress { task: &self.name, done, total, detail: &state.2 });
    }

    pub fn advance(&self, steps: usize) {
        self.update(|state| state.0 += steps);
    }

    pub fn move_to(&self, done: usize) {
        self.update(|state| state.0 = done);
    }

    pub fn extend(&self, steps: usize) {
        self.update(|state| state.1 += steps);
    }

    pub fn describe(&self, detail: String) {
        self.update(|state| state.2 = detail);
    }

    /// Fails once the work is cancelled.
    pub fn check(&self) -> Result<()> {
        self.watcher.check()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.watcher.tell(Event::Finished(&self.name));
    }
}
