//! The fused VAMP and ADMM against their definitions on tensors.

use serde_json::{Value, json};

use super::{Registry, Solver};
use crate::kernel::InstructionSet;
use crate::parameter::Network;
use crate::problem::Solution;
use crate::tensor::{Runtime, host, tensor};
use crate::testing::{self, relative_error};

/// Wide, tall, real, single-column, crowded, rank-deficient and tight problems at awkward sizes. None has nearly
/// all rows active, where the share of silent ones is left to rounding in the definition itself.
fn scenarios() -> Vec<Value> {
    vec![
        json!({ "devices": 131, "pilot_length": 70, "antennas": 3, "pilots": "gaussian", "snr_db": 30 }),
        json!({ "devices": 40, "pilot_length": 67, "antennas": 7, "pilots": "gaussian", "snr_db": 10, "active": 20 }),
        json!({ "devices": 150, "pilot_length": 90, "antennas": 1, "pilots": "binary", "field": "real", "snr_db": 25 }),
        json!({ "devices": 64, "pilot_length": 48, "antennas": 2, "pilots": "sparse", "ones_per_column": 6, "active": 4 }),
        json!({ "devices": 60, "pilot_length": 31, "antennas": 13, "condition_number": 30, "active": 9, "snr_db": 20 }),
        json!({ "devices": 128, "pilot_length": 64, "antennas": 2, "pilots": "zadoff-chu", "snr_db": 20 }),
    ]
}

/// The solutions after two layers and after all.
fn solutions(solver: &Solver, batch: &crate::problem::Batch) -> Vec<Solution> {
    let mut all = Vec::new();
    let last = solver.trace(&batch.problem, &[2], &mut |solution| all.push(solution.clone())).unwrap();
    [all, vec![last]].concat()
}

fn check(tables: Value, tolerance: f64) {
    let plain = Runtime::default().without_fusion();
    for scenario in scenarios() {
        let names: Vec<&String> = tables.as_object().unwrap().keys().collect();
        let study = testing::study(
            json!({ "scenario": scenario, "methods": names, "method": tables }),
            plain.clone(),
        );
        let batch = testing::batch(&study, 3, &plain);
        for defined in &study.solvers {
            let (expected, entry) = (solutions(defined, &batch), study.entry(&defined.name));
            for set in InstructionSet::available() {
                let runtime = Runtime::default().with_instruction_set(set.name());
                let fused =
                    Solver::new(&entry, &Registry::default(), study.scenario.system(), &runtime).unwrap();
                for (found, expected) in solutions(&fused, &batch).iter().zip(&expected) {
                    let noise = |solution: &Solution| solution.noise_vars.clone().unwrap();
                    let errors = [
                        relative_error(&found.signal.values, &expected.signal.values),
                        relative_error(&found.score, &expected.score),
                        relative_error(&found.misfits, &expected.misfits) / 10.0,
                        relative_error(&noise(found), &noise(expected)) / 10.0,
                    ];
                    let case = format!("{} on {} in {scenario}: {errors:?}", defined.name, set.name());
                    assert!(errors.iter().all(|&error| error < tolerance) && errors[0] > 0.0, "{case}");
                    assert_eq!(found.settled, expected.settled, "{case}");
                }
            }
        }
    }
}

#[test]
fn fused_vamp_is_the_tensor_definition() {
    let tuned =
        json!({ "layers": 6, "damping": 0.2, "ridge": 1.5, "caution": 1.2, "odds": 0.7, "onsager": 0.9 });
    check(json!({ "lvamp": tuned, "fixed": { "base": "vamp", "layers": 12 }, "vamp": {} }), 1e-3);
}

/// The gradient of a loss on X and the probabilities by five layers' parameters, away from their first values:
/// by the backward pass, or by central differences.
fn gradient(scenario: &Value, runtime: Runtime, by_differences: bool) -> Vec<f32> {
    let config =
        json!({ "scenario": scenario, "methods": ["lvamp"], "method": { "lvamp": { "layers": 5 } } });
    let study = testing::study(config, runtime.clone());
    let (batch, solver) = (testing::batch(&study, 3, &runtime), &study.solvers[0]);
    let network = |moved: usize, step: f32| {
        let shifts = (0..25).map(|at| 0.3 * ((at * at + 1) as f32).sin() + step * f32::from(at == moved));
        solver
            .network
            .with_table(solver.network.table.val() + tensor(shifts.collect(), [5, 5], runtime.device()))
    };
    let loss = |network: &Network| {
        let estimate = solver.estimate(&batch.problem, network, 0).unwrap();
        let error = (estimate.signal() - batch.truth.signal.to_tensor(runtime.device())).square().sum();
        error.log() + estimate.probability().unwrap().sum() * 0.1
    };
    if by_differences {
        let slope = |at| host(loss(&network(at, 0.01)) - loss(&network(at, -0.01)))[0] / 0.02;
        return (0..25).map(slope).collect();
    }
    let network = network(0, 0.0).tracked();
    host(network.table.val().grad(&loss(&network).backward()).unwrap())
}

#[test]
fn the_fused_gradient_of_lvamp_is_that_of_the_tensor_definition_and_of_differences() {
    // Single precision resolves the gradient less well at a high SNR.
    for (snr_db, tolerance) in [(15, 1e-3), (40, 2e-2)] {
        for mut scenario in scenarios() {
            scenario["snr_db"] = snr_db.into();
            let [defined, differences] =
                [false, true].map(|by| gradient(&scenario, Runtime::default().without_fusion(), by));
            for set in InstructionSet::available() {
                let found = gradient(&scenario, Runtime::default().with_instruction_set(set.name()), false);
                let errors = [&defined, &differences].map(|expected| relative_error(&found, expected));
                let case = format!("{errors:?} on {} in {scenario}", set.name());
                assert!(errors[0] > 0.0 && errors[0] < tolerance && errors[1] < 2e-2, "{case}");
            }
        }
    }
}

#[test]
fn the_fused_diagonal_mixture_is_the_tensor_definition() {
    let scenario = json!({ "devices": 50, "pilot_length": 19, "antennas": 9, "active": 4, "snr_db": 12, "channels": "clustered" });
    let table = json!({ "fit": "search", "layers": 7, "components": 11, "train": { "samples": 100 } });
    let config = crate::Config::default().set("scenario", scenario).set("method.lvamp-gmm-diag", table);
    let model = crate::Workbench::new().train(&config, "lvamp-gmm-diag").unwrap();
    // White channels send most samples to the blind run.
    for channels in ["clustered", "gaussian"] {
        let arrays =
            crate::Workbench::new().generate(&config.clone().set("scenario.channels", channels), 6).unwrap();
        let data = crate::Dataset::from_arrays(arrays).unwrap();
        let solve = |runtime| {
            let solved =
                crate::Workbench::new().with_runtime(runtime).solve_data(&data, &crate::Using::model(&model));
            host(solved.unwrap().estimate.to_signal(Runtime::default().device()).unwrap())
        };
        let expected = solve(Runtime::default().without_fusion());
        for set in InstructionSet::available() {
            let error =
                relative_error(&solve(Runtime::default().with_instruction_set(set.name())), &expected);
            assert!(error > 0.0 && error < 1e-3, "{error} on {} for {channels}", set.name());
        }
    }
}

#[test]
fn fused_admm_is_the_tensor_definition() {
    let tables = json!({
        "admm": { "layers": 30 },
        "irw-admm": { "layers": 40 },
        "unrolled": { "base": "irw-admm", "fit": "train", "layers": 8 },
        "stopping": { "base": "admm", "layers": 300, "tolerance": 1e-4, "lambda": 0.1, "rho": 0.3 },
        "positive": { "base": "admm", "layers": 20, "nonnegative": true },
    });
    check(tables, 3e-4);
}

#[test]
fn vamp_stops_when_it_has_settled_unless_its_iterations_are_given() {
    let methods = json!({ "vamp": {}, "all": { "base": "vamp", "iterations": 30 } });
    let config =
        json!({ "scenario": { "pilots": "gaussian" }, "methods": ["vamp", "all"], "method": methods });
    let study = testing::study(config, Runtime::default());
    let batch = testing::batch(&study, 16, &Runtime::default());
    let [early, late] = [0, 1].map(|at| study.solvers[at].solve_batch(&batch).unwrap());
    let [a, b] =
        [&early, &late].map(|found| relative_error(&found.signal.values, &batch.truth.signal.values));
    assert!(early.iterations.iter().all(|&count| count < 20) && late.iterations == [30; 16]);
    assert!((20.0 * (a / b).log10()).abs() < 0.02);
}
