//! Arrays in memory, observers, and a user's own losses, modules and scenarios.

use std::sync::{Arc, Mutex};

use proxfold::burn::module::{Module, Param};
use proxfold::burn::tensor::{Distribution, Tensor};
use proxfold::*;
use serde_json::json;

use crate::common::{Folder, project};

fn quick() -> Config {
    let recipe = json!({ "steps": 6, "validation": 32, "rates": [0.1, 0.03], "polish": 0 });
    Config::load("small").unwrap().set("train", recipe)
}

#[test]
fn arrays_in_memory_give_what_their_file_gives() {
    let (workbench, folder) = (Workbench::new(), Folder::new());
    let arrays = workbench.generate(&quick(), 40).unwrap();
    write_arrays(
        folder.path("data.mat"),
        &arrays.iter().map(|(name, array)| (*name, array)).collect::<Vec<_>>(),
    )
    .unwrap();
    let (files, data) = (DataFiles::new(folder.path("data.mat")), Dataset::from_arrays(arrays).unwrap());
    let from_file = quick().set("scenario", ()).set("scenario", json!({ "kind": "file", "data": files }));
    let [stored, held] = [from_file, quick().with_data(data.clone())]
        .map(|config| workbench.train(&config.set("method.alpgm.layers", 4), "alpgm").unwrap());
    let expected = workbench.solve(&stored, &files).unwrap().estimate;
    assert_eq!(workbench.solve_data(&data, &Using::model(&held)).unwrap().estimate, expected);
    let bare = held.dataset(data.measurements().clone()).unwrap();
    assert_eq!(workbench.solve_data(&bare, &Using::model(&held)).unwrap().estimate, expected);
    assert!(workbench.evaluate(&held, &held.config()).unwrap_err().to_string().contains("arrays in memory"));
}

#[test]
fn bad_arrays_are_refused_in_their_own_terms() {
    let ones = |shape: &[usize]| Array::new(shape, vec![1.0; shape.iter().product()]).unwrap();
    let good = || Dataset::new(ones(&[4, 6]), ones(&[3, 4, 2])).unwrap();
    let refusals = [
        (Dataset::new(ones(&[4, 6]), ones(&[3, 5, 2])), "L = 4"),
        (Dataset::new(ones(&[4]), ones(&[4])), "[L, N]"),
        (Dataset::new(ones(&[2, 4, 6]), ones(&[3, 4, 2])), "for each sample"),
        (Dataset::new(ones(&[1, 1]), Array::list(vec![f64::NAN])), "NaN"),
        (Dataset::new(ones(&[4, 0]), ones(&[4])), "empty"),
        (good().with_truth(ones(&[3, 6, 1])), "[3, 6, 2]"),
        (good().with_noise_var(Array::scalar(-1.0)), "negative"),
        (good().with_covariances(ones(&[6, 3, 3])), "[6, 2, 2]"),
    ];
    for (outcome, words) in refusals {
        let error = outcome.unwrap_err();
        assert!(error.kind() == ErrorKind::Input && error.to_string().contains(words), "{error}");
    }
    let error = Workbench::new().solve_data(&good(), &Using::method("alpgm")).unwrap_err();
    assert!(!error.to_string().contains("--"), "{error}");
}

/// Keeps the notes, and cancels once training has taken so many steps.
#[derive(Clone, Default)]
struct StopAfter(u64, Arc<Mutex<(u64, Vec<String>)>>);

impl Observer for StopAfter {
    fn observe(&self, event: Event<'_>) {
        match event {
            Event::Progress { task, done, .. } if task.starts_with("training") => {
                self.1.lock().unwrap().0 = done
            }
            Event::Note(text) => self.1.lock().unwrap().1.push(text.to_owned()),
            _ => {}
        }
    }

    fn is_cancelled(&self) -> bool {
        self.1.lock().unwrap().0 > self.0
    }
}

/// A threshold for each row.
#[derive(Module, Debug)]
struct Profile {
    weights: Param<Tensor<4>>,
}

/// Soft thresholding with a learned matrix, and with a module of each kind.
struct Custom(LearnedMatrix, [LearnedModule<Profile>; 2]);

impl Iteration for Custom {
    type State = Tensor<4>;

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }

    fn start(&self, problem: &Problem) -> Result<Tensor<4>> {
        Ok(problem.zeros())
    }

    fn step(&self, problem: &Problem, x: Tensor<4>, layer: &Layer) -> Tensor<4> {
        let [own, common] = self.1.each_ref().map(|profile| layer.module(profile).weights.val());
        let moved = layer.multiply(self.0, problem.residual(x.clone())) * 0.3 + x;
        GroupLasso::default().prox(moved, (own + common).exp() * 0.1, layer)
    }

    fn estimate(&self, x: &Tensor<4>) -> Estimate {
        Estimate::new(x.clone())
    }
}

fn with_custom() -> Workbench {
    let method = Method::network("custom", "", |setup| {
        let (adjoint, rows) = (setup.adjoint_matrix()?, setup.dimensions().devices);
        let mut profile = |name, sharing| {
            let ramp =
                |device: &_| Tensor::arange(0..rows as i64, device).float().reshape([1, 1, 1, rows]) * 0.001;
            setup.learn_module(name, sharing, |device| Profile { weights: Param::from_tensor(ramp(device)) })
        };
        let profiles = [profile("own", Sharing::PerLayer)?, profile("common", Sharing::AllLayers)?];
        Ok(Custom(setup.learn_matrix("W", &adjoint)?, profiles))
    });
    Workbench::new().with_method(method.with_default("layers", 3))
}

#[test]
fn matrices_and_modules_are_trained_resumed_stored_and_exported() {
    let (folder, config) = (Folder::new(), quick());
    let checkpoint = Checkpoint::new(folder.path("state"), true);
    let stopped = with_custom().with_observer(StopAfter(20, Arc::default())).train_with(
        &config,
        "custom",
        Some(&checkpoint),
    );
    assert!(stopped.unwrap_err().kind() == ErrorKind::Cancelled && folder.path("state").exists());
    let observer = StopAfter(u64::MAX, Arc::default());
    let resumed =
        with_custom().with_observer(observer.clone()).train_with(&config, "custom", Some(&checkpoint));
    assert!(observer.1.lock().unwrap().1.iter().any(|note| note.contains("after stage 3")));
    let bytes = with_custom().train(&config, "custom").unwrap().to_bytes().unwrap();
    assert!(resumed.unwrap().model.to_bytes().unwrap() == bytes);

    let exported = |model: Model| {
        with_custom().export(&model, folder.path("weights.npz")).unwrap();
        read_arrays(folder.path("weights.npz"))
            .unwrap()
            .into_iter()
            .collect::<std::collections::HashMap<_, _>>()
    };
    let (before, after) = (
        exported(with_custom().untrained(&config, "custom").unwrap()),
        exported(Model::from_bytes(&bytes).unwrap()),
    );
    for (name, shape) in
        [("W", &[3, 60, 31][..]), ("own.weights", &[3, 1, 1, 1, 60]), ("common.weights", &[1, 1, 1, 60])]
    {
        assert!(after[name].shape() == shape && before[name] != after[name], "{name}");
    }
}

/// The two files pin how modules and operators are stored, and must never be made again.
#[test]
fn stored_modules_and_operators_still_open() {
    let workbench = with_custom();
    for (name, method, nmse) in [("modules", "custom", -4.851), ("operator", "alpgm", -18.549)] {
        let path = project(&format!("tests/fixtures/model-v2-{name}.safetensors"));
        let model = Model::load(path).unwrap();
        let results = workbench.evaluate(&model, &model.config().set("evaluate.samples", 16)).unwrap();
        assert!((results.metric(method, "nmse").unwrap() - nmse).abs() < 0.01);
    }
}

/// Wants the estimate to be a given multiple of X.
struct Towards(f64);

impl Loss for Towards {
    fn per_sample(&self, estimate: &Estimate, truth: Tensor<4>, _: &Problem) -> Tensor<4> {
        sample_energy(estimate.signal() - truth * self.0)
    }
}

#[test]
fn training_minimises_the_loss_that_the_config_names() {
    let workbench = Workbench::new().with_loss("half", Towards(0.5));
    let config = quick().set("method.alista-gs.layers", 3).set("train.steps", 20);
    let data = Dataset::from_arrays(workbench.generate(&config, 64).unwrap()).unwrap();
    let energy = |loss: &str| {
        let model = workbench.train(&config.clone().set("train.loss", loss), "alista-gs").unwrap();
        let x = workbench.solve_data(&data, &Using::model(&model)).unwrap().estimate;
        (0..x.len()).map(|at| x.get(at).norm_sqr()).sum::<f64>()
    };
    assert!(energy("half") < 0.5 * energy("log"));
    let error = workbench.train(&config.set("train.loss", "halve"), "alpgm").unwrap_err();
    assert!(error.to_string().contains("did you mean `half`"), "{error}");
}

/// A new matrix for each sample, in units far from one.
struct Fading(f64);

impl Scenario for Fading {
    fn sensing(&self) -> Option<Sensing> {
        None
    }

    fn sample(&self, draw: &mut Draw) -> Result<Sample> {
        let s: Vec<_> = (0..20 * 30).map(|_| draw.complex_normal() * 1e4).collect();
        let mut x = vec![Complex64::ZERO; 30];
        draw.subset(30, 2).into_iter().for_each(|row| x[row] = Complex64::cis(7.0 * draw.uniform()) * 1e-9);
        Ok(Sample::in_noise(Array::list(x), self.0).with_matrix(Array::new([20, 30], s)?))
    }
}

#[test]
fn a_scenario_of_ones_own_runs_in_a_sweep_at_the_noise_that_it_asks_for() {
    let workbench =
        Workbench::new().with_scenario("fading", |setup| Ok(Fading(setup.option("noise_var", 0.0)?)));
    let config = Config::parse(
        "methods = ['vamp', 'oracle-ls']\nscenario.kind = 'fading'\nevaluate.samples = 256
         sweep.axis = [{ key = 'scenario.noise_var', values = [2e-11, 2e-13] }]",
    );
    let (config, folder) = (config.unwrap(), Folder::new());
    let results = workbench.sweep(&config, folder.path("out")).unwrap().to_json();
    for (point, noise_var) in [2e-11, 2e-13].into_iter().enumerate() {
        // Least squares on 2 of 20 Gaussian measurements has this error in each entry.
        let expected = 10.0 * f64::log10(noise_var / (18.0 * 1e8) / 1e-18);
        let [vamp, oracle] =
            ["vamp", "oracle-ls"].map(|name| crate::common::metric(&results, point, name, "nmse"));
        assert!((oracle - expected).abs() < 0.6 && vamp < oracle + 3.0, "{vamp}, {oracle}, {expected}");
    }
    let error = workbench.check(&config.set("scenario.noise", 1)).unwrap_err();
    assert!(error.to_string().contains("did you mean `noise_var`"), "{error}");
}

#[test]
fn a_module_starts_from_values_that_follow_the_seed() {
    let method = Method::network("random", "", |setup| {
        let mut profile = |name| {
            let draw = |device: &_| Tensor::random([1, 1, 1, 60], Distribution::Default, device);
            setup.learn_module(name, Sharing::AllLayers, |device| Profile {
                weights: Param::from_tensor(draw(device)),
            })
        };
        let profiles = [profile("a")?, profile("b")?];
        Ok(Custom(setup.learn_matrix("W", &setup.adjoint_matrix()?)?, profiles))
    });
    let workbench = Workbench::new().with_method(method);
    let start = |seed: u64| {
        let (folder, model) =
            (Folder::new(), workbench.untrained(&quick().set("seed", seed), "random").unwrap());
        workbench.export(&model, folder.path("w.npz")).unwrap();
        read_arrays(folder.path("w.npz"))
            .unwrap()
            .into_iter()
            .find(|(name, _)| name == "a.weights")
            .unwrap()
            .1
    };
    assert!(start(1) == start(1) && start(1) != start(2));
}
