//! Bindings for the engines that fit a model with latent effects.

use super::covariance::PyPosteriorCovariance;
use super::precision::PyLatentPrior;
use super::prior::PyPriors;
use super::problem::PyProblem;
use super::runner::run;
use super::{Array, Vector, owned};
use crate::inference::latent::{Engine, Model};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(name = "Engine", module = "isdm_core._native")]
pub struct PyEngine(pub Engine);

#[pymethods]
impl PyEngine {
    #[new]
    fn new(
        py: Python,
        model: (Bound<PyProblem>, Bound<PyLatentPrior>, Bound<PyPriors>),
        is_variational: bool,
        start: Vec<f64>,
        basis: Vec<Vec<f64>>,
    ) -> PyResult<Self> {
        let (problem, latent_prior, priors) =
            (model.0.get().0.clone(), model.1.get().0.clone(), model.2.get().0.clone());
        let model = run(py, |stop| Model::new(problem, latent_prior, priors, stop))?;
        Ok(Self(Engine::new(Arc::new(model), is_variational, &start, basis)?))
    }

    fn evaluate<'py>(
        &mut self,
        py: Python<'py>,
        parameters: Array<f64>,
        profile: bool,
        tolerance: f64,
    ) -> PyResult<(f64, Vector<'py>, Vector<'py>, f64)> {
        let parameters = owned(&parameters);
        let at = run(py, |stop| self.0.evaluate(&parameters, profile, tolerance, stop))?;
        Ok((at.value, at.gradient.into_pyarray(py), at.parameters.into_pyarray(py), at.remainder))
    }

    fn drop_negative_curvature(&mut self) {
        self.0.drops_negative_curvature = true;
    }

    fn factorisation_work(&self) -> f64 {
        self.0.factorisation_work()
    }

    fn accept(&mut self) {
        self.0.accept();
    }

    fn checkpoint(&mut self) {
        self.0.checkpoint();
    }

    fn restore(&mut self) {
        self.0.restore();
    }

    fn information<'py>(&mut self, py: Python<'py>) -> PyResult<Vector<'py>> {
        Ok(run(py, |stop| self.0.information(stop))?.into_pyarray(py))
    }

    fn elbo_correction(&self, py: Python, accepted: bool) -> PyResult<f64> {
        Ok(run(py, |stop| self.0.elbo_correction(accepted, stop))?.amount)
    }

    fn within_sum_variance(&self, py: Python) -> PyResult<f64> {
        Ok(run(py, |stop| self.0.elbo_correction(true, stop))?.within_sum_variance)
    }

    fn state_probabilities<'py>(&self, py: Python<'py>, block: usize) -> PyResult<Vector<'py>> {
        Ok(run(py, |stop| self.0.state_probabilities(block, stop))?.into_pyarray(py))
    }

    fn broad_sum_shares(&self, py: Python) -> PyResult<Vec<f64>> {
        run(py, |stop| self.0.broad_sum_shares(stop))
    }

    fn mean_and_variance<'py>(&self, py: Python<'py>) -> (Vector<'py>, Vector<'py>) {
        let (mean, variance) = self.0.mean_and_variance();
        (mean.into_pyarray(py), variance.into_pyarray(py))
    }

    fn mode_to_mean<'py>(&self, py: Python<'py>) -> Vector<'py> {
        self.0.mode_to_mean().into_pyarray(py)
    }

    fn posterior_covariance(&self) -> PyResult<PyPosteriorCovariance> {
        Ok(PyPosteriorCovariance(self.0.posterior_covariance()?))
    }
}
