//! Maximum-likelihood activity detection from the sample covariance.

use burn::tensor::{DType, Device, Tensor, TensorData};
use rand::seq::SliceRandom;

use crate::error::ensure;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Dimensions, Estimate, Problem};
use crate::scenario::random;
use crate::tensor::tensor;
use crate::{Error, Result, io};

/// Devices whose updates of Σ⁻¹ are gathered into one matrix product.
const BLOCK: usize = 16;

/// Minimises ln det Σ + tr(Σ⁻¹ Y Yᴴ) / M over the devices' powers γ ≥ 0, where
/// Σ = S diag(γ) Sᴴ + σ² I. A step visits each device in turn and, with s its pilot, adds
///
/// max((‖Yᴴ Σ⁻¹ s‖² / M − sᴴ Σ⁻¹ s) / (sᴴ Σ⁻¹ s)², −γ)
///
/// to its γ (Haghighatshoar, Jung and Caire, "Improved Scaling Law for Activity Detection in
/// Massive MIMO Systems"). The estimate is the linear MMSE one, diag(γ) Sᴴ Σ⁻¹ Y, and the score √γ.
///
/// Complex matrices appear in their real form, where a device has P pilots that share one γ. The
/// updates of Σ⁻¹ cancel too much for single precision, so the tensors are double-precision ones
/// on the CPU, whatever the backend.
pub(super) struct CovarianceMl {
    /// The devices in the order of their visits. Among similar columns that stand in order, each would
    /// overshoot to explain its neighbour's signal, until the updates lose all precision.
    order: Vec<usize>,
    /// The transposed real form of S, in that order, `[N·P, P·L]`.
    pilots: Tensor<2>,
    /// σ² is taken to be at least this share of the power of Y.
    least_noise: f64,
}

struct Sample {
    /// Y, `[P·L, M]`.
    measurements: Tensor<2>,
    /// Σ⁻¹, `[P·L, P·L]`.
    inverse: Tensor<2>,
    /// γ.
    powers: Vec<f64>,
}

pub(super) struct State {
    samples: Vec<Sample>,
    dimensions: Dimensions,
    device: Device,
}

fn matrix(values: Vec<f64>, dims: [usize; 2]) -> Tensor<2> {
    Tensor::from_data(TensorData::new(values, dims), (&Device::flex(), DType::F64))
}

fn entries(matrix: Tensor<2>) -> Vec<f64> {
    matrix.try_into_vec_as().expect("a float tensor converts to f64")
}

impl CovarianceMl {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        let s = setup.matrix()?;
        setup.require_noise()?;
        let least_noise = setup.option("least_noise", 1e-3)?;
        ensure!(
            (1e-6..=1.0).contains(&least_noise),
            "least_noise is a share of the power of Y, between 1e-6 and 1"
        );
        let parts = setup.dimensions().parts;
        let (size, inverses) = (parts * s.rows(), setup.system.chunk() * rayon::current_num_threads());
        io::check_memory(8.0 * inverses as f64 * (size as f64).powi(2), "an L×L covariance for each sample")?;
        let mut form = Vec::new();
        s.push_real_form(parts, &mut form);
        let lines: Vec<&[f32]> = form.chunks_exact(size).collect();
        let mut order: Vec<usize> = (0..s.columns()).collect();
        if setup.newer_option("shuffle", true, false)? {
            order.shuffle(&mut random::stream(0, "visits", 0));
        }
        let places = (0..lines.len()).map(|at| at % parts * s.columns() + order[at / parts]);
        let values = places.flat_map(|line| lines[line]).map(|&v| f64::from(v));
        Ok(Self { pilots: matrix(values.collect(), [lines.len(), size]), order, least_noise })
    }
}

/// Coordinate descent within one block, by elimination on a small table.
///
/// With uᵢ = Σ⁻¹ sᵢ for the block's real pilots, row i of `table` holds the products of uᵢ with
/// those pilots, its products with the columns of Y, and its coefficients over the u as they stood
/// before the block. Σ⁻¹ is to lose Σ cᵢ uᵢ uᵢᵀ; returns the coefficients and the c that are not zero.
fn descend(mut table: Vec<Vec<f64>>, powers: &mut [f64]) -> (Vec<f64>, Vec<f64>) {
    let (size, parts) = (table.len(), table.len() / powers.len());
    let columns = size..table[0].len() - size;
    let (mut coefficients, mut weights) = (Vec::new(), Vec::new());
    for (device, power) in powers.iter_mut().enumerate() {
        let own = device * parts..(device + 1) * parts;
        let expected = table[own.start][own.start];
        let matched = own.clone().flat_map(|i| &table[i][columns.clone()]);
        let observed = matched.map(|v| v * v).sum::<f64>() / columns.len() as f64;
        let change =
            if expected > 0.0 { ((observed - expected) / expected.powi(2)).max(-*power) } else { 0.0 };
        *power += change;
        for i in own.filter(|_| change != 0.0) {
            let (done, later) = table.split_at_mut(i + 1);
            let pivot = &done[i];
            let weight = change / (1.0 + change * pivot[i]);
            coefficients.extend(&pivot[columns.end..]);
            weights.push(weight);
            for (row, product) in later.iter_mut().zip(&pivot[i + 1..]) {
                let factor = weight * product;
                row.iter_mut().zip(pivot).for_each(|(v, p)| *v -= factor * p);
            }
        }
    }
    (coefficients, weights)
}

impl Sample {
    /// Visits every device once.
    fn sweep(mut self, pilots: &Tensor<2>, dimensions: Dimensions) -> Self {
        let Dimensions { columns, parts, .. } = dimensions;
        for (block, powers) in self.powers.chunks_mut(BLOCK).enumerate() {
            let size = powers.len() * parts;
            let pilots = pilots.clone().narrow(0, block * BLOCK * parts, size);
            let whitened = pilots.clone().matmul(self.inverse.clone());
            let gram = entries(whitened.clone().matmul(pilots.transpose()));
            let matched = entries(whitened.clone().matmul(self.measurements.clone()));
            let row = |i: usize| {
                let mut row = [&gram[i * size..][..size], &matched[i * columns..][..columns]].concat();
                row.extend((0..size).map(|j| f64::from(i == j)));
                row
            };
            let (coefficients, weights) = descend((0..size).map(row).collect(), powers);
            let changed = weights.len();
            if changed > 0 {
                let u = matrix(coefficients, [changed, size]).matmul(whitened);
                let weighted = u.clone() * matrix(weights, [changed, 1]);
                self.inverse = self.inverse - u.transpose().matmul(weighted);
            }
        }
        self
    }
}

impl Iteration for CovarianceMl {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let (dimensions, y) = (problem.dimensions(), problem.host_measurements());
        let noise =
            problem.host_noise_var().ok_or_else(|| Error::failure("the problem lacks its noise variance"))?;
        let (size, columns) = (self.pilots.dims()[1], dimensions.columns);
        let sample = |(t, noise): (usize, f32)| {
            let power = y.energy(t) / (dimensions.pilot_length * columns) as f64;
            let noise = f64::from(noise).max(self.least_noise * power).max(1e-60);
            let mut inverse = vec![0.0; size * size];
            (0..size).for_each(|i| inverse[i * size + i] = noise.recip());
            let values = y.sample(t).iter().map(|&v| f64::from(v));
            Sample {
                measurements: matrix(values.collect(), [columns, size]).transpose(),
                inverse: matrix(inverse, [size, size]),
                powers: vec![0.0; dimensions.devices],
            }
        };
        Ok(State {
            samples: noise.into_iter().enumerate().map(sample).collect(),
            dimensions,
            device: problem.device(),
        })
    }

    fn step(&self, _: &Problem, state: State, _: &Layer) -> State {
        let sweep = |sample: Sample| sample.sweep(&self.pilots, state.dimensions);
        State { samples: state.samples.into_iter().map(sweep).collect(), ..state }
    }

    fn estimate(&self, state: &State) -> Estimate {
        let d = state.dimensions;
        let (mut signal, mut score) = (Vec::new(), Vec::new());
        let mut places = vec![0; d.devices];
        self.order.iter().enumerate().for_each(|(place, &device)| places[device] = place);
        for sample in &state.samples {
            let whitened = sample.inverse.clone().matmul(sample.measurements.clone());
            // `[N, P, M]`, to be stored as `[M, P, N]`.
            let matched = entries(self.pilots.clone().matmul(whitened));
            for line in 0..d.columns * d.parts {
                let first = line % d.parts * d.columns + line / d.parts;
                let row =
                    |&place: &usize| matched[first + place * d.parts * d.columns] * sample.powers[place];
                signal.extend(places.iter().map(|place| row(place) as f32));
            }
            score.extend(places.iter().map(|&place| sample.powers[place].sqrt() as f32));
        }
        let samples = state.samples.len();
        Estimate::new(tensor(signal, d.signal(samples), &state.device)).with_score(tensor(
            score,
            [samples, 1, 1, d.devices],
            &state.device,
        ))
    }
}
