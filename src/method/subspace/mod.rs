//! Subspace estimation from sketched snapshots.

use super::Method;

pub(super) fn methods() -> Vec<Method> {
    Vec::new()
}
