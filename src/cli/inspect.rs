//! `proxfold inspect`.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use super::Context;
use crate::Result;
use crate::experiment::Results;
use crate::io::{ArrayFile, Container, DiskFile, split_spec};
use crate::method::Fit;
use crate::model::{Kind, Model};
use crate::report::{Cell, Column, Table};

/// Show what a model, a checkpoint, a results file or an array file holds
#[derive(clap::Args)]
#[command(after_help = "Example:\n  proxfold inspect measurements.mat")]
pub(super) struct Arguments {
    file: PathBuf,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        if self.file.extension().is_some_and(|extension| extension == "json") {
            let results = Results::load(&self.file)?;
            context.print(&results, &results.to_json())
        } else if Container::is_container(&self.file) {
            model(&self.file, context)
        } else {
            arrays(&self.file, context)
        }
    }
}

fn arrays(path: &Path, context: &Context) -> Result<()> {
    let (path, mut form) = path.to_str().map_or((path.to_owned(), None), split_spec);
    let (on_disk, whole) = (DiskFile::open(&path)?, OnceCell::new());
    let file = match &on_disk {
        Some(file) => file.arrays(),
        None => ArrayFile::open_named(&path, &mut form).map(|file| whole.get_or_init(|| file))?,
    };
    file.notes().iter().for_each(|note| context.note(note));
    let rows = file.entries().iter().map(|entry| {
        let note = entry.unsupported.as_ref().map_or(String::new(), |why| format!("unsupported: {why}"));
        [entry.name.clone(), format!("{:?}", entry.shape), entry.dtype.clone(), note].map(Cell::text).to_vec()
    });
    let table = Table {
        caption: format!("{}: {}", path.display(), file.format()),
        columns: ["Name", "Shape", "Type", ""].map(Column::text).to_vec(),
        rows: rows.collect(),
    };
    let entries = file
        .entries()
        .iter()
        .map(|e| json!({ "name": e.name, "shape": e.shape, "dtype": e.dtype, "unsupported": e.unsupported }));
    context.print(
        table.text().trim_end(),
        &json!({ "format": file.format(), "arrays": entries.collect::<Value>() }),
    )
}

/// `key = value` for each leaf that is set.
fn flatten(prefix: &str, value: &Value, lines: &mut Vec<String>) {
    match value {
        Value::Object(table) => {
            table.iter().for_each(|(key, value)| flatten(&format!("{prefix}{key}."), value, lines))
        }
        Value::Null => {}
        leaf => lines.push(format!("  {} = {leaf}", prefix.trim_end_matches('.'))),
    }
}

fn model(path: &Path, context: &Context) -> Result<()> {
    let (model, kind) = Model::read(path)?;
    let what = if kind == Kind::Model {
        "model".to_owned()
    } else {
        format!("checkpoint after stage {}", model.record.stages)
    };
    let mut lines = vec![format!(
        "{}: {} {what}, {} layers, {}",
        path.display(),
        model.method(),
        model.layers(),
        model.dimensions()
    )];
    flatten("", &model.settings, &mut lines);
    lines.extend(model.record.chosen().iter().map(|(key, value)| format!("  chosen {key} = {value}")));

    // A checkpoint is not yet as deep as its method, and a user's own method may be unknown here.
    let solver = context.workbench.solver_of(&model).ok();
    let values = solver.as_ref().map(|solver| solver.values(model.system.units.scale)).unwrap_or_default();
    if let Some(solver) = solver.filter(|_| !values.is_empty()) {
        let rows = (0..if solver.fit == Fit::Train { model.layers() } else { 1 }).map(|layer| {
            let name = if solver.fit == Fit::Train { (layer + 1).to_string() } else { "all".to_owned() };
            let cells = values
                .iter()
                .map(|(_, values)| Cell::number(values[layer], format!("{:.3e}", values[layer])));
            [Cell::text(name)].into_iter().chain(cells).collect()
        });
        let columns =
            ["Layer"].into_iter().chain(values.iter().map(|(name, _)| name.as_str())).map(Column::number);
        lines.push(format!(
            "\n{}",
            Table { caption: String::new(), columns: columns.collect(), rows: rows.collect() }.text()
        ));
    }
    let parameters: Map<String, Value> =
        values.into_iter().map(|(name, values)| (name, json!(values))).collect();
    let json = json!({
        "kind": kind, "method": model.method(), "layers": model.layers(), "dimensions": model.dimensions(),
        "settings": model.settings, "parameters": parameters, "record": model.record,
    });
    context.print(lines.join("\n").trim_end(), &json)
}
