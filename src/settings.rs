//! Typed settings from untyped trees, with errors that name the key.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::{Error, Result};

/// Reads `value`, which stands at the dotted key `place` of a config.
pub(crate) fn parse<T: DeserializeOwned>(value: &Value, place: &str) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let key = match (place, path.as_str()) {
            (_, ".") => place.to_owned(),
            ("", _) => path,
            _ => format!("{place}.{path}"),
        };
        let message = error.into_inner().to_string();
        // Serde quotes the offending name first and the known ones after it.
        let mut quoted = message.split('`').skip(1).step_by(2);
        let error = match (message.split(" `").next(), quoted.next()) {
            (Some("unknown field"), Some(name)) => Error::unknown("key", name, quoted),
            (Some("unknown variant"), Some(name)) => Error::unknown("value", name, quoted),
            _ => Error::input(plain_types(&message)),
        };
        if key.is_empty() { error } else { error.context(key) }
    })
}

fn plain_types(message: &str) -> String {
    message
        .replace("expected usize", "expected a whole number, 0 or more")
        .replace("expected u64", "expected a whole number, 0 or more")
        .replace("expected f64", "expected a number")
        .replace("expected a sequence", "expected a list")
}

/// The tree of a settings struct.
pub(crate) fn tree(settings: &impl Serialize) -> Value {
    // Serialisation fails only for maps with non-string keys, which no settings have.
    serde_json::to_value(settings).unwrap_or_default()
}

/// A tree that holds `value` at a dotted key.
pub(crate) fn nested(key: &str, value: Value) -> Value {
    key.rsplit('.').fold(value, |value, key| serde_json::json!({ key: value }))
}

/// Lays `over` on `base`: tables merge key by key and anything else replaces.
pub(crate) fn merge(base: &mut Value, over: &Value) {
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => {
            for (key, value) in over {
                merge(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (base, over) => *base = over.clone(),
    }
}

/// One "key: was a, now b" line for each leaf at which two trees differ.
pub(crate) fn differences(was: &Value, now: &Value) -> Vec<String> {
    fn walk(key: &str, was: &Value, now: &Value, lines: &mut Vec<String>) {
        if let (Value::Object(a), Value::Object(b)) = (was, now) {
            for name in a.keys().chain(b.keys().filter(|k| !a.contains_key(*k))) {
                let key = if key.is_empty() { name.clone() } else { format!("{key}.{name}") };
                walk(&key, &was[name], &now[name], lines);
            }
        } else if was != now {
            let show = |v: &Value| {
                if v.is_null() { "unset".into() } else { v.to_string() }
            };
            lines.push(format!("{key} was {} and is now {}", show(was), show(now)));
        }
    }
    let mut lines = Vec::new();
    walk("", was, now, &mut lines);
    lines
}

/// Sixteen hex digits that identify a sequence of byte strings.
pub(crate) fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut hash = Sha256::new();
    parts.into_iter().for_each(|part| hash.update(part));
    hash.finalize()[..8].iter().map(|b| format!("{b:02x}")).collect()
}

/// Sixteen hex digits that identify a tree, whatever the order of its keys.
pub(crate) fn fingerprint(value: &Value) -> String {
    let mut value = value.clone();
    value.sort_all_objects();
    digest([value.to_string().as_bytes()])
}
