//! `proxfold methods`.

use serde_json::{Value, json};

use super::Context;
use crate::Result;
use crate::method::Method;
use crate::report::{Cell, Column, Table};

/// List the methods
#[derive(clap::Args)]
#[command(
    after_help = "A network must be trained. A solver runs as it is, or tuned by grid search; some can be trained too.\n\n\
                        Example:\n  proxfold methods --json"
)]
pub(super) struct Arguments {}

fn summary(method: &Method) -> String {
    match method.aliases {
        [] => method.summary.clone(),
        names => format!("{} (also {})", method.summary, names.join(", ")),
    }
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let methods = context.workbench.methods();
        let rows = methods
            .iter()
            .map(|method| [&method.name, method.kind(), &summary(method)].map(Cell::text).to_vec());
        let table = Table {
            caption: String::new(),
            columns: ["Name", "Kind", "What it is"].map(Column::text).to_vec(),
            rows: rows.collect(),
        };
        let json = methods
            .iter()
            .map(|m| json!({ "name": m.name, "kind": m.kind(), "layers": m.layers(), "summary": m.summary }));
        context.print(table.text().trim_end(), &json.collect::<Value>())
    }
}
