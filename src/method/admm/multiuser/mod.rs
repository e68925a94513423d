//! Multi-user detection for grant-free NOMA: Cirik, Balasubramanya and Lampe, "Multi-User Detection
//! Using ADMM-Based Compressive Sensing for Uplink Grant-Free NOMA".
//!
//! The columns of X are slots. The paper's K users are N here, and its N subcarriers are L.

mod detector;
mod dynamic;
mod oracle;
mod support;

use crate::method::Method;
use detector::{Detector, Scheme};

pub(crate) fn methods() -> Vec<Method> {
    let tuned = |method: Method, layers: usize| {
        method
            .with_default("layers", layers)
            .with_default("search.samples", 64)
            .with_default("detection_threshold", 1.25)
    };
    let detector = |name, summary, design, layers| {
        let method = Method::solver(name, summary, move |setup| Detector::new(setup, design));
        tuned(method, layers)
    };
    vec![
        detector(
            "admm-mud",
            "Multi-user detection by ADMM, with one support for all slots of a frame",
            Scheme::Joint,
            100,
        )
        .with_default("tolerance", 3e-3),
        detector("admm-mud-slotwise", "ADMM-MUD on each slot alone", Scheme::Slotwise, 100)
            .with_default("tolerance", 3e-3)
            .with_default("label", "ADMM-MUD, slot by slot"),
        tuned(
            Method::solver(
                "admm-mud-dynamic",
                "ADMM-MUD that carries each slot's users over to the next",
                dynamic::Dynamic::new,
            ),
            20,
        )
        .with_default("label", "Dynamic ADMM-MUD"),
        detector(
            "sisd",
            "Structured iterative support detection: truncated lasso problems in turn",
            Scheme::Sisd,
            140,
        ),
        Method::oracle("oracle-slot-ls", "Least squares on the true users of each slot", |setup| {
            setup.require_explicit().map(|()| oracle::SlotOracle)
        })
        .with_default("label", "Oracle LS per slot"),
    ]
}
