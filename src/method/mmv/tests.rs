//! The tensor form of `sbl` against its host form, and its gradients against finite differences.

use serde_json::json;

use crate::parameter::Network;
use crate::tensor::{Runtime, host, tensor};
use crate::testing::{batch, relative_error, study};

#[test]
fn sbl_on_tensors_matches_the_host_in_value_and_gradient() {
    for (field, pilots) in [("real", "gaussian"), ("complex", "steering"), ("complex", "binary")] {
        let config = json!({
            "scenario": { "devices": 30, "pilot_length": 12, "antennas": 3, "active": 3, "snr_db": 20, "field": field, "pilots": pilots },
            "methods": ["sbl"],
            "method": { "sbl": { "fit": "train", "layers": 5, "exponent": 0.8, "sparsity": 1.3, "ridge": 1.2 } },
        });
        let runtime = Runtime::default();
        let study = study(config, runtime.clone());
        let (solver, batch) = (&study.solvers[0], batch(&study, 4, &runtime));
        let forward = |network: &Network| solver.forward(&batch.problem, network, 0).unwrap();
        let loss = |network: &Network| {
            (forward(network) - batch.truth.signal.to_tensor(runtime.device())).square().sum()
        };

        let tracked = solver.network.tracked();
        let error = relative_error(&host(forward(&tracked)), &host(forward(&solver.network)));
        assert!(error < 1e-4, "{pilots}: {error:e}");

        let (raw, dims) = (host(solver.network.table.val()), solver.network.table.val().dims());
        let loss_at = |at: usize, shift: f32| {
            let mut raw = raw.clone();
            raw[at] += shift;
            host(loss(&Network::from_parts(tensor(raw, dims, runtime.device()), Vec::new())))[0]
        };
        let numerical: Vec<f32> =
            (0..raw.len()).map(|at| (loss_at(at, 2e-3) - loss_at(at, -2e-3)) / 4e-3).collect();
        let error =
            relative_error(&host(tracked.table.val().grad(&loss(&tracked).backward()).unwrap()), &numerical);
        assert!(error < 1e-2, "{pilots}: {error:e}");
    }
}
