//! The alternating direction method of multipliers, and the solvers compared with it.

use super::Method;

pub(super) fn methods() -> Vec<Method> {
    Vec::new()
}
