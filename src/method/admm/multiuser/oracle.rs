//! The bound for users that come and go.

use num_complex::Complex64;

use crate::Result;
use crate::method::Oracle;
use crate::method::host::blocks::Block;
use crate::problem::{Batch, Estimate};
use crate::tensor::Signals;

/// Least squares in each slot on the users that transmit in it.
pub(super) struct SlotOracle;

impl Oracle for SlotOracle {
    fn estimate(&self, Batch { problem, truth }: &Batch) -> Result<Estimate> {
        let (dimensions, y) = (problem.dimensions(), problem.host_measurements());
        let mut signal = Signals::zeros(truth.signal.dims);
        for at in 0..problem.samples() * dimensions.columns {
            let (t, slot) = (at / dimensions.columns, at % dimensions.columns);
            let users: Vec<usize> = (0..dimensions.devices)
                .filter(|&user| truth.signal.get(t, user, slot) != Complex64::ZERO)
                .collect();
            for block in Block::split(problem, &y, t, slot..slot + 1)? {
                block.fit(&users, &[], t, &mut signal)?;
            }
        }
        Ok(Estimate::new(signal.to_tensor(&problem.device())))
    }
}
