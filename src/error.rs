//! The crate's one error type.

use std::fmt;
use std::path::Path;

/// The result of any fallible proxfold call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in the terms a caller can act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file, setting or argument is wrong. The command line exits with status 2.
    Input,
    /// An iteration or a training run left the finite numbers.
    Diverged,
    /// Anything else, such as a full disk.
    Failure,
    /// An [`Observer`](crate::Observer) stopped the work.
    Cancelled,
}

/// An error whose message names the cause and, where there is one, the fix.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// An error that the user can mend by changing a file, a setting or an argument.
    pub fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn diverged(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Diverged, message)
    }

    pub(crate) fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "the work was cancelled")
    }

    /// An error that is not the fault of a file, a setting or an argument.
    pub fn failure(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Failure, message)
    }

    fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    /// Which kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Prefixes the message with the place where the error arose.
    pub(crate) fn context(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{place}: {}", self.message))
    }

    /// Prefixes the message with the file that it is about.
    pub(crate) fn in_file(self, path: &Path) -> Self {
        self.context(path.display())
    }

    /// "unknown `what` `name`", with the nearest known name or, failing that, all of them.
    pub(crate) fn unknown<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let known: Vec<&str> = known.into_iter().collect();
        let lower = name.to_lowercase();
        let nearest = known
            .iter()
            .map(|k| (strsim::jaro_winkler(&lower, &k.to_lowercase()), k))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        let hint = match nearest {
            Some((likeness, k)) if likeness > 0.8 => format!("did you mean `{k}`?"),
            Some(_) => format!("choose from {}", known.join(", ")),
            None => "there is none to choose from".to_owned(),
        };
        Self::input(format!("unknown {what} `{name}`; {hint}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Returns an [`Error::input`] with the formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::input(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;

/// Runs one part of a larger job, so that a panic in it, perhaps in a user's own method, costs
/// no other part.
pub(crate) fn contain<T>(part: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(part)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(Error::failure(format!("internal error: {}", text.unwrap_or("a panic"))))
    })
}
