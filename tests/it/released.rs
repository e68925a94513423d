//! The documentation examples of the first release, each as it stood. They are never edited.
#![allow(unused, clippy::all)]

#[test]
fn cli_1() {
    fn main() -> std::process::ExitCode {
        proxfold::Workbench::new().run_command_line()
    }
}

#[test]
fn experiment_config_1() -> proxfold::Result<()> {
    let config = proxfold::Config::load("reference")?
        .set("scenario.snr_db", 20)
        .set("methods", ["alpgm", "oracle-mmse"]);
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_receiver_1() -> proxfold::Result<()> {
    use proxfold::{Complex32, Model, Workbench};

    let model = Model::load("models/alpgm-mm.safetensors")?;
    let mut receiver = Workbench::new().receiver(&model)?;
    let y = vec![Complex32::ZERO; 125 * 6];
    let mut x = vec![Complex32::ZERO; 250 * 6];
    let active = receiver.solve(&y, &mut x)?;
    assert!(!active.contains(&true));
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_solve_1() -> proxfold::Result<()> {
    use proxfold::{DataFiles, Model, Workbench};

    let model = Model::load("models/alpgm-mm.safetensors")?;
    let files = DataFiles::new("datasets/tiny.npz");
    let solved = Workbench::new().solve(&model, &files)?;
    assert_eq!(solved.estimate.shape()[1..], [250, 6]);
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_sweep_1() -> proxfold::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let config = proxfold::Config::parse(
        r#"methods = ["oracle-mmse"]
           evaluate.samples = 64
           sweep.axis = [{ key = "scenario.snr_db", values = [10, 20] }]"#,
    )?;
    println!("{}", proxfold::Workbench::new().sweep(&config, &folder)?);
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_workbench_1() -> proxfold::Result<()> {
    use proxfold::{Config, Workbench};

    let config = Config::parse("scenario = { devices = 40, pilot_length = 23, antennas = 2 }")?
        .set("method.alpgm.layers", 6);
    let workbench = Workbench::new();
    let model = workbench.train(&config, "alpgm")?;
    let results = workbench.evaluate(&model, &config)?;
    assert!(results.metric("alpgm", "nmse").unwrap() < -15.0);
    println!("{results}");
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_workbench_2() -> proxfold::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let config = proxfold::Config::load("small")?.set("methods", ["lpgm-at", "oracle-mmse"]);
    let results = proxfold::Workbench::new().compare(&config, &folder)?;
    results.write(&folder)?;
    assert!(results.failures().is_empty() && folder.path().join("report.html").exists());
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_workbench_3() -> proxfold::Result<()> {
    let config = proxfold::Config::load("reference")?;
    let arrays = proxfold::Workbench::new().generate(&config, 3)?;
    assert_eq!((arrays[1].0, arrays[1].1.shape()), ("Y", &[3, 125, 6][..]));
    Ok::<(), proxfold::Error>(())
}

#[test]
fn experiment_workbench_4() -> proxfold::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let model = proxfold::Model::load("models/alpgm-mm.safetensors")?;
    proxfold::Workbench::new().export(&model, folder.path().join("alpgm-mm.onnx"))?;
    Ok::<(), proxfold::Error>(())
}

#[test]
fn io_array_1() -> proxfold::Result<()> {
    let a = proxfold::Array::new([2, 3], vec![1.0_f32, 2.0, 3.0, 4.0, 5.0, 6.0])?;
    assert_eq!(a.get(3).re, 4.0); // row 1, column 0
    Ok::<(), proxfold::Error>(())
}

#[test]
fn method_iteration_1() {
    use proxfold::burn::tensor::Tensor;
    use proxfold::{Estimate, Iteration, Layer, Method, Parameter, Problem, Result};

    const STEP: Parameter = Parameter::positive("step", 0.1);

    /// X ← X + γ Sᴴ(Y − S X).
    struct Landweber;

    impl Iteration for Landweber {
        type State = Tensor<4>;

        fn parameters(&self) -> Vec<Parameter> {
            vec![STEP]
        }
        fn start(&self, problem: &Problem) -> Result<Tensor<4>> {
            Ok(problem.zeros())
        }
        fn step(&self, problem: &Problem, x: Tensor<4>, layer: &Layer) -> Tensor<4> {
            x.clone() + problem.operator().adjoint(problem.residual(x)) * layer.get(&STEP)
        }
        fn estimate(&self, x: &Tensor<4>) -> Estimate {
            Estimate::new(x.clone())
        }
    }

    let method = Method::network("landweber", "Gradient descent with learned steps", |_| Ok(Landweber));
}

#[test]
fn method_proximal_iteration_1() {
    use proxfold::{GroupMcp, Method, ProximalGradient};

    let network = Method::network("mcp", "Learned", |s| ProximalGradient::unrolled(s, GroupMcp::default()));
    let solver = Method::solver("mcp-fixed", "Tuned", |s| ProximalGradient::classical(s, GroupMcp::default()));
}

#[test]
fn method_registry_1() {
    use proxfold::{GroupLasso, Method, ProximalGradient};

    let method = Method::network("shallow", "Four learned soft thresholds", |setup| {
        ProximalGradient::unrolled(setup, GroupLasso::default())
    })
    .with_default("layers", 4);
}

#[test]
fn model_1() -> proxfold::Result<()> {
    let model = proxfold::Model::load("models/alpgm-mm.safetensors")?;
    assert_eq!((model.method(), model.layers()), ("alpgm-mm", 16));
    Ok::<(), proxfold::Error>(())
}

#[test]
fn parameter_declaration_1() {
    use proxfold::Parameter;

    const THRESHOLD: Parameter = Parameter::positive("threshold", 0.5)
        .in_signal_units()
        .decaying(0.75)
        .searched(0.01, 1.0);
}

#[test]
fn penalty_1() {
    use proxfold::burn::tensor::Tensor;
    use proxfold::{Layer, Penalty, row_energy};

    /// The non-negative garrote, which shrinks strong rows less than the group lasso does.
    struct Garrote;

    impl Penalty for Garrote {
        fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, _: &Layer) -> Tensor<4> {
            let energy = row_energy(v.clone()).clamp_min(1e-12);
            let factor: Tensor<4> = 1.0 - threshold.square() / energy;
            v * factor.clamp_min(0.0)
        }
    }
}

#[test]
fn tensor_runtime_1() -> proxfold::Result<()> {
    use proxfold::{Backend, Runtime};

    let plain = Runtime::new(Backend::Ndarray)?.without_fusion();
    assert!(!plain.is_fused());
    Ok::<(), proxfold::Error>(())
}
