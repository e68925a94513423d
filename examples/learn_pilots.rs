//! A network inside a larger Burn model, which learns its pilots too.
//!
//!     cargo run --release --example learn_pilots

use proxfold::burn::module::{Module, Param};
use proxfold::burn::optim::{AdamConfig, GradientsParams};
use proxfold::burn::tensor::{Device, Distribution, Tensor};
use proxfold::{Config, Inputs, Result, Split, Unrolled, Workbench, multiply};

const BATCH: usize = 64;
const STEPS: usize = 300;

/// The devices and the base station.
#[derive(Module, Debug)]
struct Link {
    /// `[1, P, L, N]`.
    pilots: Param<Tensor<4>>,
    receiver: Unrolled,
}

impl Link {
    /// The NMSE of a batch of channels, as a ratio. Every pilot is sent with unit energy.
    fn error(&self, channels: Tensor<4>, noise_var: f64) -> Result<Tensor<1>> {
        let pilots = self.pilots.val() / self.pilots.val().square().sum_dims(&[1, 2]).sqrt();
        let clean = multiply(pilots.clone(), channels.clone())?;
        let noise = clean.random_like(Distribution::Normal(0.0, (noise_var / 2.0).sqrt()));
        let estimate = self.receiver.estimate(Inputs::new(clean + noise).with_sensing(pilots))?;
        Ok((estimate.signal() - channels.clone()).square().sum() / channels.square().sum())
    }
}

fn main() -> Result<()> {
    let config = Config::parse(
        "scenario = { devices = 24, pilot_length = 10, antennas = 2, active = 3, pilots = 'gaussian', snr_db = 20 }
         method.alpgm-mm = { layers = 6, weights = 'analytic' }",
    )?;
    let (workbench, device) = (Workbench::new(), Device::flex().autodiff());
    let model = workbench.train(&config, "alpgm-mm")?;
    let train = workbench.generate_split(&config, Split::Train, Some(BATCH * STEPS))?;
    let (channels, noise_var) = (train[2].1.to_signal(&device)?, train[3].1.get(0).re);
    let test = workbench.generate(&config, 4096)?[2].1.to_signal(&Device::flex())?;

    let mut figures = Vec::new();
    for learns_pilots in [false, true] {
        device.seed(1);
        let pilots = Param::from_tensor(train[0].1.to_matrices(&device)?).set_require_grad(learns_pilots);
        let mut link = Link { pilots, receiver: workbench.module(&model, &device)? };
        let mut optimiser = AdamConfig::new().init();
        for step in 0..STEPS {
            let loss = link.error(channels.clone().narrow(0, step * BATCH, BATCH), noise_var)?.log();
            let gradients = GradientsParams::from_grads(loss.backward(), &link);
            link = optimiser.step(0.02 * (1.0 - step as f64 / STEPS as f64), link, gradients);
        }
        let nmse: f32 = link.valid().error(test.clone(), noise_var)?.into_scalar();
        figures.push(10.0 * nmse.log10());
    }
    println!("NMSE with Gaussian pilots {:.2} dB, with learned pilots {:.2} dB", figures[0], figures[1]);
    assert!(figures[1] < figures[0] - 2.0, "learning the pilots should gain 2 dB");
    Ok(())
}
