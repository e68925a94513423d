//! Vector approximate message passing.

mod basis;
mod turbo;

pub(super) use turbo::Turbo;

use super::Method;

pub(super) fn methods() -> Vec<Method> {
    Vec::new()
}
