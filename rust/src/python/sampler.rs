//! Bindings for Markov chain Monte Carlo.

use super::Vector;
use super::engine::PyEngine;
use super::prior::PyPriors;
use super::problem::PyProblem;
use super::runner::run;
use crate::control::require;
use crate::inference::sampler::{Draws, Sampler, Target};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

#[pyclass(name = "Sampler", module = "isdm_core._native")]
pub struct PySampler(Sampler);

/// The arrays of one chain's [`Draws`].
type Drawn<'py> = (Vector<'py>, Bound<'py, PyArray1<bool>>, Bound<'py, PyArray1<f32>>);

#[pymethods]
impl PySampler {
    #[staticmethod]
    fn plain(
        py: Python,
        model: (Bound<PyProblem>, Bound<PyPriors>),
        centre: Vec<f64>,
        axes: Vec<Vec<f64>>,
        seeds: Vec<u64>,
        warmup: usize,
    ) -> PyResult<Self> {
        let target = Target::plain(model.0.get().0.clone(), model.1.get().0.clone(), centre, axes)?;
        Ok(Self(run(py, |stop| Sampler::new(target, &seeds, warmup, stop))?))
    }

    #[staticmethod]
    fn guided(
        py: Python,
        engine: &mut PyEngine,
        axes: Vec<Vec<f64>>,
        seeds: Vec<u64>,
        warmup: usize,
    ) -> PyResult<Self> {
        let target = run(py, |stop| Target::with_latent_effects(&mut engine.0, axes, stop))?;
        Ok(Self(run(py, |stop| Sampler::new(target, &seeds, warmup, stop))?))
    }

    fn advance<'py>(&mut self, py: Python<'py>, iterations: usize, thin: usize) -> PyResult<Vec<Drawn<'py>>> {
        require(thin > 0, "thin must be above 0")?;
        let chains = run(py, |stop| self.0.advance(iterations, thin, stop))?.into_iter();
        Ok(chains
            .map(|Draws { parameters, diverged, latent }| {
                (parameters.into_pyarray(py), diverged.into_pyarray(py), latent.into_pyarray(py))
            })
            .collect())
    }
}
