use super::*;

fn noma(changes: Value) -> Value {
    let mut scenario = json!({
        "kind": "noma", "users": 36, "subcarriers": 24, "slots": 4, "active": 4, "snr_db": 10,
    });
    merge(&mut scenario, &changes);
    scenario
}

/// Algorithm 1 of Cirik et al. as printed, with λ = 0.15, ρ = 1 and α at most 5.
fn printed(batch: &Batch, t: usize, iterations: usize) -> Mat {
    let (y, zero) = (batch.problem.host_measurements(), Mat::zeros(36, 1));
    let mut slots = vec![(zero.clone(), zero, 0.0); 4];
    let mut weights = [1.0; 36];
    for k in 1..=iterations {
        for (slot, (z, u, alpha)) in slots.iter_mut().enumerate() {
            let h = batch.problem.operator.matrix(t, slot).unwrap().to_mat();
            let received = Mat::from_fn(24, 1, |i, _| y.get(t, i, slot));
            let pull = combine(&[(*alpha + 1.0, z), (-1.0, u)]);
            let x = regularised(&h, &received, 1.0 + *alpha, &pull);
            let next = shrink(&combine(&[(1.0, &x), (1.0, u)]), |n| 0.15 * weights[n]);
            *u = combine(&[(1.0, u), (1.0, &x), (-1.0, &next)]);
            let residuals = [&x, &*z].map(|other| norm(&combine(&[(1.0, other), (-1.0, &next)])));
            *alpha = (36.0 * 0.1 / (24.0 * (residuals[0] + residuals[1]))).min(5.0);
            *z = next;
        }
        let totals: [f64; 36] = std::array::from_fn(|n| slots.iter().map(|slot| slot.0[(n, 0)].norm()).sum());
        let mut sorted = totals;
        sorted.sort_by(f64::total_cmp);
        let gap = 7.0 / 24.0 * sorted[35] / k.min(6) as f64;
        let jump = (0..35).find(|&i| sorted[i + 1] - sorted[i] > gap);
        weights = totals.map(|total| f64::from(jump.is_none_or(|i| total <= sorted[i])));
    }
    Mat::from_fn(36, 4, |n, slot| slots[slot].0[(n, 0)])
}

#[test]
fn the_iterates_are_those_of_the_printed_algorithm() {
    let tables = json!({ "admm-mud": {
        "lambda": 0.15, "rho": 1, "jump": 7, "alpha_cap": 5, "layers": 14, "tolerance": 0,
    }});
    for fading in ["per-slot", "per-sample"] {
        let (study, batch) = prepare(noma(json!({ "fading": fading })), tables.clone(), 2);
        let signal = study.solvers[0].solve(&batch.problem).unwrap().signal;
        assert_close(&sample(&signal, 1), &printed(&batch, 1, 14), 1e-4);
    }
}

/// The first metric of each solver.
fn error_rates(scenario: Value, tables: Value, samples: usize) -> Vec<f64> {
    let (study, batch) = prepare(noma(scenario), tables, samples);
    let rate = |solver: &crate::method::Solver| {
        let solution = solver.solve_batch(&batch).unwrap();
        let tally = study.scenario.metrics()[0].tally(&batch, &solution);
        tally.ratio().unwrap()
    };
    study.solvers.iter().map(rate).collect()
}

fn detectors() -> Value {
    json!({
        "admm-mud": {}, "admm-mud-slotwise": {}, "admm-mud-dynamic": {}, "sisd": {},
        "m-focuss": {}, "oracle-slot-ls": {},
    })
}

#[test]
fn at_a_high_snr_every_detector_is_right() {
    let coded = json!({ "snr_db": 10, "slots": 70, "block_bits": 40, "fading": "per-sample" });
    for scenario in [json!({ "snr_db": 20 }), json!({ "snr_db": "inf" }), coded] {
        assert_eq!(error_rates(scenario, detectors(), 3), [0.0; 6]);
    }
}

#[test]
fn an_empty_frame_gives_no_detections() {
    for snr_db in [json!(0), json!("inf")] {
        let (study, batch) = prepare(noma(json!({ "active": 0, "snr_db": snr_db })), detectors(), 3);
        for solver in &study.solvers {
            let solution = solver.solve_batch(&batch).unwrap();
            assert!(!solution.diverged.contains(&true), "{}", solver.name);
            assert!(!solution.active.contains(&true), "{}", solver.name);
        }
    }
}

#[test]
fn the_oracle_has_the_error_rate_of_zero_forcing() {
    // The SNR after zero forcing is about 6 · 21/24, so a symbol fails with 2 Q(√5.25) = 0.022, and
    // fading over so few subcarriers adds a little.
    let rate = error_rates(json!({ "snr_db": 0 }), json!({ "oracle-slot-ls": {} }), 500)[0];
    assert!((0.022..0.04).contains(&rate), "{rate}");
}

#[test]
fn the_last_slot_helps_the_next() {
    let scenario = json!({ "snr_db": 0, "slots": 12, "turnover": 0.02, "repetition": 1.0 });
    let tables = json!({
        "admm-mud-slotwise": {},
        "admm-mud-dynamic": {},
        "anchored": { "base": "admm-mud-dynamic", "anchor": 1.0 },
    });
    let rates = error_rates(scenario, tables, 24);
    assert!(rates[0] > rates[1] && rates[1] > rates[2], "{rates:?}");
}

#[test]
fn turnover_replaces_users_at_the_stated_rate() {
    let scenario = noma(json!({ "turnover": 0.25, "slots": 200, "fading": "per-sample" }));
    let (_, batch) = prepare(scenario, json!({ "sisd": {} }), 1);
    let sends = |user, slot| batch.truth.signal.get(0, user, slot) != Complex64::ZERO;
    assert!((0..200).all(|slot| (0..36).filter(|&user| sends(user, slot)).count() == 4));
    let left = |slot| (0..36).filter(|&n| sends(n, slot) && !sends(n, slot + 1)).count();
    assert!((160..240).contains(&(0..199).map(left).sum::<usize>()));
}
