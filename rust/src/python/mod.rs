//! The bindings. `python/isdm_core/_native.pyi` gives their signatures.

#[cfg(target_os = "linux")]
mod allocator;
mod covariance;
mod engine;
mod precision;
mod prior;
mod problem;
mod quadrature;
mod runner;
mod sampler;
mod triangulation;

use crate::control::Error;
use crate::quadrature::Point;
use numpy::{Element, PyArray1, PyReadonlyArray1};
use pyo3::exceptions::{PyKeyboardInterrupt, PyValueError};
use pyo3::prelude::*;

type Array<'py, T> = PyReadonlyArray1<'py, T>;
type Vector<'py> = Bound<'py, PyArray1<f64>>;

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => PyValueError::new_err(message),
            Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        }
    }
}

/// Copies an array, which need not be contiguous.
fn owned<T: Element + Copy>(array: &Array<T>) -> Vec<T> {
    array.as_array().to_vec()
}

/// Reads x, y, x, y… as points.
fn points(flat: &Array<f64>) -> Vec<Point> {
    owned(flat).as_chunks().0.to_vec()
}

/// Reads indices. A negative one becomes huge, which the core then refuses.
fn indices(array: &Array<i64>) -> Vec<usize> {
    array.as_array().iter().map(|&index| index as usize).collect()
}

fn signed(indices: Vec<usize>) -> Vec<i64> {
    indices.into_iter().map(|index| index as i64).collect()
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::covariance::PyPosteriorCovariance;
    #[pymodule_export]
    use super::engine::PyEngine;
    #[pymodule_export]
    use super::precision::{PyLatentPrior, PyPrecision};
    #[pymodule_export]
    use super::prior::PyPriors;
    #[pymodule_export]
    use super::problem::{PyBlock, PyDetection, PyInput, PyNodes, PyProblem};
    #[pymodule_export]
    use super::quadrature::{PyPartition, cut};
    #[pymodule_export]
    use super::runner::{set_threads, work_done};
    #[pymodule_export]
    use super::sampler::PySampler;
    #[pymodule_export]
    use super::triangulation::triangulate;

    #[pymodule_export]
    #[allow(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
