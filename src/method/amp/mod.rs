//! Approximate message passing, and the methods for discrete vectors.

use super::Method;

pub(super) fn methods() -> Vec<Method> {
    Vec::new()
}
