//! Unrolled baselines from the literature.

use super::Method;

pub(super) fn methods() -> Vec<Method> {
    Vec::new()
}
