//! Choosing the keys that change how a solver is built, such as the ridge of its weights.
//!
//! Each candidate gets a short version of the job's own fit, and is scored on the validation samples
//! and on some training samples.

use rayon::prelude::*;

use super::{Job, Trainer};
use crate::method::{Fit, History, Open, Solver};
use crate::model::{Choice, Record};
use crate::observer::Watcher;
use crate::problem::Batch;
use crate::problem::metric::Tally;
use crate::scenario::Split;
use crate::tensor::Runtime;
use crate::{ErrorKind, Result};

/// A later candidate must win by this much.
const MARGIN_DB: f64 = 0.02;
/// More than the luck of a short fit.
const BEHIND_DB: f64 = 2.0;

/// The job's solver with every open key chosen, and a record of the choices.
pub(super) fn settle(
    job: &Job,
    validation: &[Batch],
    runtime: &Runtime,
    watcher: &Watcher,
) -> Result<(Solver, Record)> {
    let build =
        |chosen| job.solver.rebuilt(job.scenario.system(), runtime, &History { options: None, chosen });
    let mut record = Record::default();
    for Open { key, candidates } in &job.solver.open {
        let mut choice = Choice { key: (*key).to_owned(), value: candidates[0], trials: Vec::new() };
        if candidates.len() > 1 && job.solver.fit != Fit::None {
            let task = watcher.task(&format!("choosing {key}"), candidates.len() + 2);
            let mut best = f64::INFINITY;
            let zero = super::score_of_zero(validation, job.scenario.objective()).unwrap_or(0.0);
            let mut attempt = |choice: &mut Choice, value: f64| {
                let solver = build([record.chosen(), vec![(choice.key.clone(), value)]].concat())?;
                let score = match trial(job, solver, validation, runtime) {
                    Err(error) if error.kind() == ErrorKind::Diverged => None,
                    score => score?,
                };
                if let Some(score) = score.filter(|&score| score < best - MARGIN_DB) {
                    (best, choice.value) = (score, value);
                }
                choice.trials.push((value, score));
                task.advance(1);
                Ok(())
            };
            let mut descending = candidates.clone();
            descending.sort_by(|a, b| b.total_cmp(a));
            for value in descending {
                attempt(&mut choice, value)?;
                if is_past_the_best(&choice.trials, zero) {
                    break;
                }
            }
            let between = [0.3, 3.0].map(|factor| round(choice.value * factor));
            between
                .into_iter()
                .filter(|&value| value > 0.0)
                .try_for_each(|value| attempt(&mut choice, value))?;
            choice.trials.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        record.choices.push(choice);
    }
    let changed =
        job.solver.open.iter().zip(&record.choices).any(|(open, choice)| open.candidates[0] != choice.value);
    Ok((if changed { build(record.chosen())? } else { job.solver.clone() }, record))
}

/// Whether some trial was of real use, and the last two were both well behind it.
fn is_past_the_best(trials: &[(f64, Option<f64>)], zero: f64) -> bool {
    let scores = || trials.iter().map(|(_, score)| score.unwrap_or(f64::INFINITY));
    let best = scores().fold(f64::INFINITY, f64::min);
    best < zero - BEHIND_DB && scores().rev().take(2).all(|score| score > best + BEHIND_DB)
}

/// To one significant digit.
fn round(value: f64) -> f64 {
    format!("{value:.0e}").parse().unwrap_or(value)
}

fn trial(job: &Job, mut solver: Solver, validation: &[Batch], runtime: &Runtime) -> Result<Option<f64>> {
    let (initial, device, quiet) = (solver.clone(), runtime.device(), &runtime.watcher.muted());
    let job = Job {
        solver: &initial,
        recipe: job.recipe.as_ref().map(|recipe| recipe.shortened(initial.layers())),
        search: job.search.as_ref().map(|search| search.shortened()),
        ..job.clone()
    };
    let record = &mut Record::default();
    job.begin(&mut solver, record, validation, device, quiet)?;
    if let Some(recipe) = &job.recipe {
        Trainer { job: &job, recipe, validation, device }.train(
            &mut solver,
            record,
            quiet,
            &|_, _| Ok(()),
        )?;
    }
    // Rare failures decide, and they need more samples than a file may have set aside for validation.
    let (scenario, metric) = (job.scenario, job.scenario.objective());
    let wanted = job
        .recipe
        .as_ref()
        .map_or(job.search.as_ref().map_or(0, |search| 8 * search.samples), |recipe| recipe.pool());
    let count = scenario.available(Split::Train).map_or(wanted, |all| all.min(wanted));
    let further = |indices: &Vec<usize>| {
        super::tally(&solver, &[scenario.batch(Split::Train, indices, device)?], metric)
    };
    let more: Vec<Tally> =
        scenario.system().chunks(0..count).par_iter().map(further).collect::<Result<_>>()?;
    let mut total = super::tally(&solver, validation, metric)?;
    more.iter().for_each(|tally| total.add(tally));
    Ok(total.decibels())
}
