//! VAMP whose layers share a small neural denoiser. It is trained, stored and exported like any network.
//!
//!     cargo run --release --example neural_denoiser

use proxfold::burn::module::Module;
use proxfold::burn::nn::{Linear, LinearConfig};
use proxfold::burn::tensor::Tensor;
use proxfold::burn::tensor::activation::sigmoid;
use proxfold::{
    Config, Denoised, Denoiser, Layer, LearnedModule, Method, Model, Result, Sharing, Vamp, Workbench,
    row_energy,
};

/// From the energy of a row and that of its noise to the share of the row that is kept.
#[derive(Module, Debug)]
struct Gate {
    hidden: Linear,
    output: Linear,
}

struct Gated(LearnedModule<Gate>);

impl Denoiser for Gated {
    fn denoise(&self, noisy: Tensor<4>, variance: Tensor<4>, layer: &Layer) -> Denoised {
        let (gate, [samples, columns, parts, rows]) = (layer.module(&self.0), noisy.dims());
        let noise = (variance.clone() * (columns * parts) as f64 + 1e-9).log().repeat_dim(3, rows);
        Denoised::probed(noisy, variance, |signal| {
            let excess = (row_energy(signal.clone()) + 1e-9).log() - noise.clone();
            let features = [excess.clone(), noise.clone() / 4.0].map(|feature| feature.reshape([-1, 1]));
            let hidden = gate.hidden.forward(Tensor::<2>::cat(features.to_vec(), 1)).tanh();
            // The last term makes an untrained gate a soft threshold, which training then bends.
            let logit = gate.output.forward(hidden).reshape([samples, 1, 1, rows]) * 4.0 + excess * 2.0 - 2.0;
            signal * sigmoid(logit)
        })
    }
}

fn main() -> Result<()> {
    let method = Method::network("gated-vamp", "VAMP with a learned gate on each row", |setup| {
        let gate = setup.learn_module("gate", Sharing::AllLayers, |device| Gate {
            hidden: LinearConfig::new(2, 8).init(device),
            output: LinearConfig::new(8, 1).init(device),
        })?;
        Vamp::new(setup, Gated(gate))
    });
    let workbench = Workbench::new().with_method(method.with_default("layers", 6)).with_progress(true);
    let config = Config::load("small")?
        .set("train.schedule", "end-to-end")
        .set("train.steps", 100)
        .set("train.module_rate", 0.5);

    let folder = tempfile::tempdir().expect("a temporary folder");
    let path = folder.path().join("gated.safetensors");
    workbench.train(&config, "gated-vamp")?.save(&path)?;
    let model = Model::load(&path)?;
    workbench.export(&model, folder.path().join("gated.npz"))?;

    let before = workbench.evaluate(&workbench.untrained(&config, "gated-vamp")?, &config)?;
    let after = workbench.evaluate(&model, &config)?;
    println!("untrained\n{before}\n\ntrained\n{after}");
    let [before, after] = [before, after].map(|results| results.metric("gated-vamp", "nmse").unwrap_or(0.0));
    assert!(after < before - 3.0 && after < -20.0, "the gate should have learned");
    Ok(())
}
