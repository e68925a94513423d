//! Vector approximate message passing.

use super::Method;

pub(super) fn methods() -> Vec<Method> {
    Vec::new()
}
