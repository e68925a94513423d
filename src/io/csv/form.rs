//! What a table's text cannot always tell: whether numbers at its edges are data.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::io) enum Question {
    /// Is the first row of numbers a heading?
    Heading,
    /// Is the first column an index?
    Index,
}

impl Question {
    const ALL: [Self; 2] = [Self::Heading, Self::Index];

    fn key(self) -> &'static str {
        ["heading", "index"][self as usize]
    }
}

/// The answers given, as in `table.csv:heading=yes,index=no`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::io) struct Form([Option<bool>; 2]);

impl Form {
    /// Reads the `NAME` of `FILE:NAME`, if it consists of answers.
    pub(in crate::io) fn parse(name: &str) -> Option<Self> {
        name.split(',').try_fold(Self::default(), |form, part| {
            let (key, answer) = part.split_once('=')?;
            let question = Question::ALL.into_iter().find(|question| question.key() == key.trim())?;
            match answer.trim() {
                "yes" | "true" => Some(form.with(question, true)),
                "no" | "false" => Some(form.with(question, false)),
                _ => None,
            }
        })
    }

    pub(super) fn answer(self, question: Question) -> Option<bool> {
        self.0[question as usize]
    }

    pub(in crate::io) fn with(mut self, question: Question, answer: bool) -> Self {
        self.0[question as usize] = Some(answer);
        self
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |question: Question| {
            Some(format!("{}={}", question.key(), if self.answer(question)? { "yes" } else { "no" }))
        };
        f.write_str(&Question::ALL.into_iter().filter_map(part).collect::<Vec<_>>().join(","))
    }
}

/// What the numbers themselves say in answer to a question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::io) enum Evidence {
    /// Yes, unless the user says otherwise.
    Firm,
    /// This answer, unless the shapes of other arrays rule it out.
    Likely(bool),
    /// Nothing. The table is refused unless those shapes leave one answer.
    Open,
}

impl Evidence {
    pub(in crate::io) fn says_yes(self) -> bool {
        matches!(self, Self::Firm | Self::Likely(true))
    }
}

/// A question that a table raised and the user has not answered.
#[derive(Clone, Debug)]
pub(in crate::io) struct Doubt {
    pub path: PathBuf,
    pub question: Question,
    pub evidence: Evidence,
    /// The row or column, and how to answer.
    pub message: String,
}

impl Doubt {
    pub(in crate::io) fn refusal(&self) -> Error {
        Error::input(&self.message).in_file(&self.path)
    }
}

/// The answers for one file, and what reading it had to say.
#[derive(Debug, Default)]
pub(in crate::io) struct Remarks {
    pub path: PathBuf,
    pub form: Form,
    pub notes: Vec<String>,
    pub doubts: Vec<Doubt>,
    /// The first line with NaN or infinity, which is how NumPy and MATLAB write a missing value.
    pub not_finite: Option<u64>,
}

impl Remarks {
    pub(in crate::io) fn new(path: &Path, form: Form) -> Self {
        Self { path: path.to_owned(), form, ..Self::default() }
    }

    /// How to name the file with one more answer.
    pub(super) fn spec(&self, question: Question, answer: bool) -> String {
        format!("`{}:{}`", self.path.display(), self.form.with(question, answer))
    }

    /// Records that `place` may be `what` and not data.
    pub(super) fn doubt(&mut self, question: Question, evidence: Evidence, place: &str, what: &str) {
        let (yes, no) = (self.spec(question, true), self.spec(question, false));
        let message = match evidence.says_yes() {
            true => format!("{place} was passed over as {what}; if it is data, name the file as {no}"),
            false => {
                format!(
                    "{place} may be {what} or data; name the file as {yes} to pass it over, \
                     or {no} to keep it"
                )
            }
        };
        self.doubts.push(Doubt { path: self.path.clone(), question, evidence, message });
    }
}
