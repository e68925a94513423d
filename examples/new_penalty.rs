//! A new penalty, trained as a network and tuned as a solver, beside the built-in methods.
//!
//!     cargo run --release --example new_penalty

use proxfold::burn::tensor::Tensor;
use proxfold::{Config, Layer, Method, Parameter, Penalty, ProximalGradient, Result, Workbench, row_energy};

/// The exponent p: 1 gives the group lasso, 2 the non-negative garrote, and more nears hard thresholding.
const POWER: Parameter = Parameter::positive("power", 2.0).searched(1.0, 8.0);

/// Scales each row v by max(1 − (θ/‖v‖)ᵖ, 0).
struct Garrote;

impl Penalty for Garrote {
    fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, layer: &Layer) -> Tensor<4> {
        // The gradient of a norm is undefined at zero, so stay away from it.
        let norm = row_energy(v.clone()).clamp_min(1e-12).sqrt();
        let ratio = (threshold / norm).clamp_max(1.0);
        let shrinkage = (ratio.log() * layer.get(&POWER)).exp();
        v * (1.0 - shrinkage)
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![POWER]
    }
}

fn main() -> Result<()> {
    let network =
        Method::network("garrote-net", "Unrolled garrote", |s| ProximalGradient::unrolled(s, Garrote));
    let solver = Method::solver("garrote", "Iterated garrote", |s| ProximalGradient::classical(s, Garrote));
    let workbench = Workbench::new().with_method(network).with_method(solver).with_progress(true);

    let config = Config::load("small")?
        .set("methods", ["garrote-net", "alpgm-mm", "garrote", "fista-gs", "oracle-mmse"]);
    let results = workbench.compare(&config, "results/new-penalty")?;
    println!("{results}");
    results.write("results/new-penalty")
}
