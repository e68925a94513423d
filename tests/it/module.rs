//! Models as Burn modules.

use proxfold::burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use proxfold::burn::tensor::{Device, Gradients, Tensor};
use proxfold::{Array, Config, Dataset, Inputs, Model, Unrolled, Using, Workbench};
use serde_json::{Value, json};

use crate::common::project;

/// Moves every parameter by a multiple of the next direction.
struct Move<'a>(std::slice::Iter<'a, Tensor<1>>, f32);

impl ModuleMapper for Move<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let direction = self.0.next().unwrap().clone();
        param.map(|value| value.clone() + direction.reshape(value.dims()) * self.1)
    }
}

struct Collect<'a>(&'a Gradients, Vec<Tensor<1>>);

impl ModuleVisitor for Collect<'_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let gradient =
            param.val().grad(self.0).unwrap_or_else(|| param.val().without_autodiff().zeros_like());
        self.1.push(gradient.reshape([-1]));
    }
}

fn number(tensor: Tensor<1>) -> f32 {
    tensor.into_scalar()
}

/// Moves along the gradient plus an unrelated direction, so that a missing part shows too.
fn direction<const D: usize>(gradient: Tensor<D>) -> Tensor<D> {
    let unit = |tensor: Tensor<D>| tensor.clone() / number(tensor.square().sum()).sqrt().max(1e-20);
    let (count, device) = (gradient.shape().num_elements(), gradient.device());
    let scattered = (Tensor::arange(0..count as i64, &device).float().square() * 0.37 + 1.0).sin();
    unit(scattered.reshape(gradient.dims())) * 0.7 + unit(gradient)
}

/// Checks the gradients by the parameters, by Y and by S against central differences.
fn check_gradients(method: &str, keys: Value, scenario: Value) {
    let mut table = json!({ "layers": 3, "train": { "validation": 8, "steps": 2, "search_first": false } });
    table.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    let config = Config::default().set("scenario", scenario).set(&format!("method.{method}"), table);
    let (workbench, plain, device) = (Workbench::new(), Device::flex(), Device::flex().autodiff());
    let module = workbench.module(&workbench.untrained(&config, method).unwrap(), &device).unwrap();
    let arrays = workbench.generate(&config, 4).unwrap();
    let s = arrays[0].1.to_matrices(&plain).unwrap();
    let [y, x] = [1, 2].map(|at| arrays[at].1.to_signal(&plain).unwrap());
    let noise = Tensor::full([1; 4], arrays[3].1.get(0).re, &plain);
    for with_s in [false, true].into_iter().filter(|&given| given || s.dims()[0] == 1) {
        let loss = |module: &Unrolled, y: Tensor<4>, s: Tensor<4>| {
            let inputs = Inputs::new(y).with_noise_var(noise.clone());
            let estimate = module.estimate(if with_s { inputs.with_sensing(s) } else { inputs }).unwrap();
            (estimate.signal() - x.clone()).square().sum().log()
        };
        let [tracked_y, tracked_s] = [&y, &s].map(|input| input.clone().autodiff().require_grad());
        let gradients = loss(&module, tracked_y.clone(), tracked_s.clone()).backward();
        let (fixed, mut own) = (module.valid(), Collect(&gradients, Vec::new()));
        module.visit(&mut own);
        let check = |what: &str, slope: f32, at: &dyn Fn(f32) -> Tensor<1>| {
            // A kink between the two points spoils a difference, and rounding spoils a short one.
            let differences = [1e-2, 3e-3, 1e-3, 3e-4].map(|h| (number(at(h)) - number(at(-h))) / (2.0 * h));
            let agrees = |difference: &f32| (difference / slope - 1.0).abs() < 0.02;
            assert!(
                differences.iter().any(agrees),
                "{method} {keys}, S given {with_s}, by {what}: {slope} against {differences:?}"
            );
        };
        let moves: Vec<_> = own.1.iter().cloned().map(direction).collect();
        let slope = own.1.iter().zip(&moves).map(|(a, b)| number((a.clone() * b.clone()).sum())).sum();
        check("parameters", slope, &|h| {
            loss(&fixed.clone().map(&mut Move(moves.iter(), h)), y.clone(), s.clone())
        });
        let by_y = tracked_y.grad(&gradients).unwrap();
        let along = direction(by_y.clone());
        check("Y", number((by_y * along.clone()).sum()), &|h| {
            loss(&fixed, y.clone() + along.clone() * h, s.clone())
        });
        if with_s {
            let by_s = tracked_s.grad(&gradients).unwrap();
            let along = direction(by_s.clone());
            check("S", number((by_s * along.clone()).sum()), &|h| {
                loss(&fixed, y.clone(), s.clone() + along.clone() * h)
            });
        }
    }
}

#[test]
fn gradients_match_finite_differences() {
    let access = |length: usize, field: &str| json!({ "devices": 18, "pilot_length": length, "antennas": 2, "active": 2, "pilots": "gaussian", "snr_db": 15, "field": field });
    let cases = [
        ("alpgm", json!({ "ridge": 0.1 })),
        ("alpgm-mm", json!({ "ridge": 0, "guard": false })),
        ("lpgm-at", json!({ "fit": "none", "ridge": 0, "guard": false })),
        ("step-lpgm", json!({})),
        ("lista-cpss", json!({ "ridge": 0 })),
        ("lamp", json!({})),
        ("lvamp", json!({ "decorrelate": false })),
        ("lvamp", json!({ "decorrelate": true })),
        ("irw-admm", json!({})),
        ("sbl", json!({})),
    ];
    for (method, keys) in cases {
        for scenario in [access(12, "complex"), access(24, "real")] {
            check_gradients(method, keys.clone(), scenario);
        }
    }
    check_gradients(
        "damp-bayes",
        json!({}),
        json!({ "kind": "discrete", "unknowns": 16, "ratio": 0.75, "snr_db": 10 }),
    );
}

#[test]
fn a_module_gives_what_its_model_gives_and_converts_back() {
    let (workbench, device) = (Workbench::new(), Device::flex());
    let distance = |a: Tensor<4>, b: &Array| {
        let b = b.to_signal(&device).unwrap();
        number((a - b.clone()).square().sum() / b.square().sum()).sqrt()
    };
    for name in ["alpgm-mm", "lpgm-at", "lvamp"] {
        let model = Model::load(project(&format!("models/{name}.safetensors"))).unwrap();
        let data = Dataset::from_arrays(workbench.generate(&model.config(), 3).unwrap()).unwrap();
        let expected = workbench.solve_data(&data, &Using::model(&model)).unwrap().estimate;
        let (module, y) =
            (workbench.module(&model, &device).unwrap(), data.measurements().to_signal(&device).unwrap());
        assert!(distance(module.forward(y.clone()).unwrap(), &expected) < 1e-4, "{name}");

        // With pilots three times as strong, the same Y stands for a third of X.
        let s = data.matrix().unwrap().to_matrices(&device).unwrap() * 3.0;
        let found = module.estimate(Inputs::new(y.clone()).with_sensing(s.clone())).unwrap().signal();
        assert!(distance(found.clone() * 3.0, &expected) < 1e-3, "{name}");
        let moved = Model::from_bytes(&module.to_model(Some(s)).unwrap().to_bytes().unwrap()).unwrap();
        let solved =
            workbench.solve_data(&moved.dataset(data.measurements().clone()).unwrap(), &Using::model(&moved));
        assert!(distance(found, &solved.unwrap().estimate) < 1e-3, "{name}");
        assert!(module.forward(y.narrow(3, 0, 7)).unwrap_err().to_string().contains("[T, M, P, L]"));
    }
}
