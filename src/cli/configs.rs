//! `proxfold configs`.

use serde_json::{Value, json};

use super::Context;
use crate::experiment::{BUILT_IN, Config};
use crate::report::{Cell, Column, Table};
use crate::{Error, Result};

/// List the built-in configs, or print one to edit
#[derive(clap::Args)]
#[command(after_help = "Example:\n  proxfold configs reference > mine.toml")]
pub(super) struct Arguments {
    name: Option<String>,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        if let Some(name) = &self.name {
            let unknown = || Error::unknown("built-in config", name, BUILT_IN.iter().map(|(name, _)| *name));
            let (_, text) = BUILT_IN.iter().find(|(known, _)| known == name).ok_or_else(unknown)?;
            return context.print(text.trim_end(), &Config::parse(text)?.tree);
        }
        let describe = |(name, text): &(&str, &str)| {
            // Each config shows the command that runs it in its opening comment.
            let usage = text.lines().find_map(|line| line.strip_prefix("#   proxfold ")?.split(' ').next());
            let title = Config::parse(text)?.tree["title"].as_str().unwrap_or_default().to_owned();
            Ok([(*name).to_owned(), usage.unwrap_or("compare").to_owned(), title])
        };
        let rows: Vec<[String; 3]> = BUILT_IN.iter().map(describe).collect::<Result<_>>()?;
        let json: Value = rows
            .iter()
            .map(|[name, command, title]| json!({ "name": name, "command": command, "title": title }))
            .collect();
        let rows = rows.into_iter().map(|row| row.map(Cell::text).to_vec()).collect();
        let table = Table {
            caption: String::new(),
            columns: ["Name", "Command", "Title"].map(Column::text).to_vec(),
            rows,
        };
        context.print(table.text().trim_end(), &json)
    }
}
