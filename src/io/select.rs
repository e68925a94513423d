//! Finding the array that the user means.

use std::path::{Path, PathBuf};

use super::{Array, ArrayFile, Entry};
use crate::{Error, Result};

/// Splits `FILE:NAME`. A colon that belongs to an existing file or to a folder does not split.
pub(crate) fn split_spec(spec: &str) -> (PathBuf, Option<String>) {
    match spec.rsplit_once(':') {
        Some((file, name))
            if !Path::new(spec).exists()
                && !file.is_empty()
                && (Path::new(file).is_file() || !name.contains(['/', '\\'])) =>
        {
            (file.into(), Some(name.to_owned()).filter(|name| !name.is_empty()))
        }
        _ => (spec.into(), None),
    }
}

/// Reads `FILE:NAME`, or from `FILE` the array with a usual name, or its only numeric array.
pub(crate) fn read_array(spec: &str, usual_names: &[&str]) -> Result<Array> {
    let (path, mut name) = split_spec(spec);
    let file = ArrayFile::open_named(&path, &mut name)?;
    file.read(&file.choose(name.as_deref(), usual_names, "")?)
}

/// The field's own name for `s.field`, and otherwise the whole name.
pub(super) fn leaf(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

/// Whether an entry's name answers to a wanted name, from the strictest test to the loosest.
const MATCHES: [fn(&str, &str) -> bool; 4] = [
    |name, wanted| name == wanted,
    |name, wanted| leaf(name) == wanted,
    |name, wanted| name.eq_ignore_ascii_case(wanted),
    |name, wanted| leaf(name).eq_ignore_ascii_case(wanted),
];

/// Whether an entry is more than a lone number, such as a size `D` or a constant `a`.
pub(super) fn is_plural(entry: &Entry) -> bool {
    entry.shape.iter().any(|&length| length != 1) || entry.unsupported.is_some()
}

impl ArrayFile {
    /// The one eligible entry that answers to a name in `wanted`, of which the first outranks
    /// the rest. `option` is the option that settles a tie.
    pub(crate) fn find(
        &self,
        wanted: &[&str],
        eligible: impl Fn(&Entry) -> bool,
        option: &str,
    ) -> Result<Option<String>> {
        for matches in MATCHES {
            for wanted in [&wanted[..wanted.len().min(1)], wanted] {
                let mut found: Vec<&Entry> = (self.entries().iter())
                    .filter(|e| eligible(e) && wanted.iter().any(|name| matches(&e.name, name)))
                    .collect();
                if found.iter().any(|entry| entry.unsupported.is_none()) {
                    found.retain(|entry| entry.unsupported.is_none());
                }
                found.dedup_by_key(|entry| entry.name.clone());
                match found[..] {
                    [] => {}
                    [entry] => return Ok(Some(entry.name.clone())),
                    _ => return Err(self.undecided("several arrays could be meant", found, option)),
                }
            }
        }
        Ok(None)
    }

    /// The entry called `name` or, without one, the entry with a usual name or the only array.
    pub(crate) fn choose(&self, name: Option<&str>, usual: &[&str], option: &str) -> Result<String> {
        if let Some(name) = name {
            // Reading an unknown name is what suggests the nearest one.
            return Ok(self.find(&[name], |_| true, option)?.unwrap_or_else(|| name.to_owned()));
        }
        let numeric: Vec<&Entry> = self.entries().iter().filter(|e| e.unsupported.is_none()).collect();
        let plural: Vec<&Entry> = numeric.iter().copied().filter(|e| is_plural(e)).collect();
        let found = self.find(usual, |entry| plural.is_empty() || is_plural(entry), option)?;
        match (found, &plural[..], &numeric[..], self.entries()) {
            (Some(name), ..) => Ok(name),
            (_, [entry], ..) | (_, _, [entry], _) => Ok(entry.name.clone()),
            (.., [entry]) => Ok(entry.name.clone()),
            _ => Err(self.lacks(usual, option)),
        }
    }

    /// The error for a file in which no array has a usual name.
    pub(super) fn lacks(&self, usual: &[&str], option: &str) -> Error {
        let cause = match usual {
            [] => "it is not clear which array is meant".to_owned(),
            _ if self.entries().iter().any(|entry| usual.contains(&leaf(&entry.name))) => {
                "an array has the usual name but a single entry, so it was taken for a setting".to_owned()
            }
            _ => format!("no array is called {}", usual.join(", ")),
        };
        self.undecided(&cause, self.entries().iter().collect(), option)
    }

    fn undecided(&self, cause: &str, entries: Vec<&Entry>, option: &str) -> Error {
        const SHOWN: usize = 20;
        let describe = |entry: &&Entry| match &entry.unsupported {
            // These may be hiding the array, so their cause matters.
            Some(why) if matches!(&*entry.dtype, "struct" | "unreadable") => {
                format!("{} ({why})", entry.name)
            }
            None => format!("{} {:?}", entry.name, entry.shape),
            Some(_) => format!("{} ({})", entry.name, entry.dtype),
        };
        let mut listed: Vec<String> = entries.iter().take(SHOWN).map(describe).collect();
        match entries.len() {
            0 => listed.push("nothing".to_owned()),
            count if count > SHOWN => listed.push(format!("{} more", count - SHOWN)),
            _ => {}
        }
        let (listed, fix) = (
            listed.join(", "),
            match option {
                "" => "`FILE:NAME`".to_owned(),
                option => format!("option `{option} = FILE:NAME`"),
            },
        );
        let message = format!("{cause} (found {listed}); name one with {fix}");
        Error::input(message).in_file(self.path())
    }
}
