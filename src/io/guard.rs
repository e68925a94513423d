//! Turns a panic inside another crate's parser into an ordinary error.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use super::element::damaged;
use crate::Result;

thread_local!(static GUARDED: Cell<bool> = const { Cell::new(false) });

/// Runs `parse`. If it panics, nothing is printed and the file counts as damaged.
pub(super) fn guarded<T>(parse: impl FnOnce() -> Result<T>) -> Result<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !GUARDED.get() {
                previous(info);
            }
        }));
    });
    let outer = GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(parse));
    GUARDED.set(outer);
    outcome.unwrap_or_else(|_| Err(damaged("its structure is inconsistent")))
}

#[test]
fn a_panic_becomes_an_input_error() {
    let error = guarded::<()>(|| panic!("index out of bounds")).unwrap_err();
    assert_eq!(error.kind(), crate::error::ErrorKind::Input);
    assert!(!GUARDED.get());
}
