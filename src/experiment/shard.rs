//! Splitting a sweep over processes, and joining the parts again.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Results;
use crate::error::ensure;
use crate::{Error, Result};

/// Part `index` of `count`, numbered from 1. It takes every `count`-th point, and is parsed from `2/8`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    index: usize,
    count: usize,
}

/// A shard, and the fingerprint of the sweep that it belongs to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Part {
    #[serde(flatten)]
    pub shard: Shard,
    pub sweep: String,
}

const MOST_SHARDS: usize = 100_000;

impl std::str::FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers =
            text.split_once('/').and_then(|(index, count)| index.parse().ok().zip(count.parse().ok()));
        let shard = numbers.map(|(index, count)| Self { index, count }).filter(Self::is_valid);
        shard.ok_or_else(|| "write I/N with I from 1 to N, as in 2/8".to_owned())
    }
}

impl Shard {
    fn is_valid(&self) -> bool {
        (1..=self.count).contains(&self.index) && self.count <= MOST_SHARDS
    }

    pub(super) fn holds(self, point: usize) -> bool {
        point % self.count + 1 == self.index
    }

    /// What its results are called in the folder of the sweep.
    pub fn file_name(self) -> String {
        format!("shard-{}-of-{}.json", self.index, self.count)
    }
}

impl Results {
    /// Joins all the shards of one sweep, each given once.
    pub fn merge(paths: &[PathBuf]) -> Result<Self> {
        let mut parts: Vec<(&PathBuf, Part, Self)> = Vec::new();
        for path in paths {
            let mut results = Self::load(path)?;
            let part = results.shard.take().filter(|part| part.shard.is_valid());
            let part = part.ok_or_else(|| {
                Error::input("this is not a shard; pass the files that a sweep with option `shard` wrote")
                    .in_file(path)
            })?;
            parts.push((path, part, results));
        }
        // The sweep that most files belong to decides which are foreign.
        let kin = |a: &Part, b: &Part| a.sweep == b.sweep && a.shard.count == b.shard.count;
        let leading =
            parts.iter().rev().max_by_key(|(_, a, _)| parts.iter().filter(|(_, b, _)| kin(a, b)).count());
        let (leader, sweep, _) = leading.ok_or_else(|| {
            Error::input("there is no shard to merge; a sweep with option `shard = I/N` writes them")
        })?;
        let count = sweep.shard.count;
        for (at, (path, part, _)) in parts.iter().enumerate() {
            let (shown, Shard { index, .. }) = (path.display(), part.shard);
            ensure!(
                kin(part, sweep),
                "{shown}: this shard belongs to another sweep, or another split of it, than {}; leave it out",
                leader.display()
            );
            if let Some((twin, ..)) = parts[..at].iter().find(|(_, other, _)| other.shard == part.shard) {
                return Err(Error::input(format!(
                    "{shown}: shard {index}/{count} is repeated, after {}; leave one out",
                    twin.display()
                )));
            }
        }
        let absent = (1..=count)
            .map(|index| Shard { index, count })
            .filter(|shard| parts.iter().all(|(_, part, _)| part.shard != *shard));
        let absent: Vec<String> = absent
            .map(|shard| format!("{} (option `shard = {}/{count}`)", shard.file_name(), shard.index))
            .collect();
        ensure!(absent.is_empty(), "missing {}; run what is missing and merge again", absent.join(", "));

        let mut all = parts.into_iter().map(|(_, _, results)| results);
        let mut merged = all.next().ok_or_else(|| Error::failure("no shard is left"))?;
        merged.points.extend(all.flat_map(|results| results.points));
        merged.points.sort_by(|a, b| a.position.iter().rev().cmp(b.position.iter().rev()));
        Ok(merged)
    }
}
