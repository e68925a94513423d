//! The LISTA family.

mod lista;
#[cfg(test)]
mod tests;

use serde_json::json;

use super::proximal::{Design, Momentum, ProximalGradient, Rule, Weights};
use super::{Method, Setup};
use crate::Result;
use crate::error::ensure;
use crate::penalty::GroupLasso;
use crate::penalty::statistical::SupportSelection;
use lista::{Coupling, Lista};

/// The defaults are those of Liu, Chen, Wang and Yin for a tenth of the rows active.
fn selection(setup: &mut Setup) -> Result<SupportSelection> {
    let growth = setup.option("selection_growth", 0.012)?;
    let limit = setup.option("selection_limit", 0.13)?;
    ensure!(
        (0.0..=1.0).contains(&growth) && (0.0..=1.0).contains(&limit),
        "selection_growth and selection_limit are shares of the rows, between 0 and 1"
    );
    Ok(SupportSelection { growth, limit })
}

fn alista(setup: &mut Setup) -> Result<ProximalGradient> {
    let design = Design { rule: Rule::PerLayer, weights: Weights::Analytic, momentum: Momentum::Off };
    let penalty = selection(setup)?;
    ProximalGradient::new(setup, design, penalty)
}

pub(super) fn methods() -> Vec<Method> {
    let with_matrices = json!({ "matrix_rate": 1e-4, "growth": 2, "rates": [0.1, 0.03], "steps": 25 });
    vec![
        Method::network(
            "lista",
            "Unrolled soft thresholding with two learned matrices in every layer",
            |setup| Lista::new(setup, Coupling::Free, GroupLasso::default()),
        )
        .with_default("train", &with_matrices),
        Method::network(
            "lista-cpss",
            "LISTA with one learned matrix in every layer, and support selection",
            |setup| {
                let penalty = selection(setup)?;
                Lista::new(setup, Coupling::Coupled, penalty)
            },
        )
        .with_default("train", &with_matrices),
        Method::network(
            "alista",
            "Unrolled soft thresholding with analytic weights and support selection",
            alista,
        ),
    ]
}
