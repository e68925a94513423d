//! `proxfold._native`: the library's calls on NumPy arrays. The package beside it checks and converts the
//! arguments, and `proxfold/_native.pyi` describes what is here.
#![forbid(unsafe_code)]

mod arrays;
mod call;
mod data;
mod experiment;
mod model;
mod network;
mod solve;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs the `proxfold` command, and returns its exit status.
#[pyfunction]
fn command_line(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| proxfold::Workbench::new().run_arguments(arguments))
}

/// The name, the kind and the summary of each built-in method.
#[pyfunction]
fn methods() -> Vec<(&'static str, &'static str, &'static str)> {
    call::WORKBENCH.methods().iter().map(|method| (method.name(), method.kind(), method.summary())).collect()
}

/// The name and the text of each built-in config.
#[pyfunction]
fn configs() -> Vec<(&'static str, &'static str)> {
    proxfold::Config::built_in().to_vec()
}

// The stock of thread pools relies on the GIL to be whole at a fork.
#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    std::sync::LazyLock::force(&call::WORKBENCH);
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<data::Config>()?;
    module.add_class::<data::Dataset>()?;
    module.add_class::<data::Operator>()?;
    module.add_class::<data::Samples>()?;
    module.add_class::<experiment::Results>()?;
    module.add_class::<model::Model>()?;
    module.add_class::<network::Network>()?;
    module.add_class::<network::Tape>()?;
    module.add_class::<solve::Receiver>()?;
    module.add_function(wrap_pyfunction!(command_line, module)?)?;
    module.add_function(wrap_pyfunction!(configs, module)?)?;
    module.add_function(wrap_pyfunction!(experiment::png, module)?)?;
    module.add_function(wrap_pyfunction!(experiment::study, module)?)?;
    module.add_function(wrap_pyfunction!(experiment::track, module)?)?;
    module.add_function(wrap_pyfunction!(methods, module)?)?;
    module.add_function(wrap_pyfunction!(model::train, module)?)?;
    module.add_function(wrap_pyfunction!(solve::solve_data, module)?)
}
