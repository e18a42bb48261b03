//! Bindings for precisions, and for the prior that effects make of them.

use super::runner::run;
use super::{Array, Vector, owned};
use crate::control::Error;
use crate::precision::{self, Data, KroneckerFactor, LatentPrior, Precision};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyMapping;
use std::collections::HashMap;
use std::sync::Arc;

#[pyclass(name = "Precision", module = "isdm_core._native", frozen)]
pub struct PyPrecision(Arc<dyn Precision>);

#[pymethods]
impl PyPrecision {
    #[new]
    fn new(py: Python, kind: &str, data: &Bound<PyMapping>) -> PyResult<Self> {
        let items: Vec<(String, Array<f64>)> = data.items()?.extract()?;
        let arrays: HashMap<_, _> = items.into_iter().map(|(name, array)| (name, owned(&array))).collect();
        Ok(Self(run(py, |stop| precision::build(kind, Data(arrays), stop))?))
    }

    fn __len__(&self) -> usize {
        self.0.size()
    }
}

#[pyclass(name = "LatentPrior", module = "isdm_core._native", frozen)]
pub struct PyLatentPrior(pub Arc<LatentPrior>);

#[pymethods]
impl PyLatentPrior {
    #[new]
    fn new(effects: Vec<Vec<(Bound<PyPrecision>, Vec<usize>)>>) -> PyResult<Self> {
        let factor = |(precision, indices): (Bound<PyPrecision>, Vec<usize>)| KroneckerFactor {
            precision: precision.get().0.clone(),
            indices,
        };
        let effects = effects.into_iter().map(|factors| factors.into_iter().map(factor).collect());
        Ok(Self(Arc::new(LatentPrior::new(effects.collect())?)))
    }

    fn log_hyperprior(&self, parameters: Array<f64>) -> PyResult<f64> {
        let parameters = owned(&parameters);
        self.0.require_parameters(parameters.len())?;
        Ok(self.0.at(&parameters).map_or(f64::NAN, |gmrf| gmrf.log_hyperprior().value))
    }

    fn draw<'py>(&self, py: Python<'py>, parameters: Array<f64>, white: Array<f64>) -> PyResult<Vector<'py>> {
        let (parameters, white) = (owned(&parameters), white.as_slice()?);
        self.0.require_parameters(parameters.len())?;
        let impossible = || Error::Invalid("an effect's covariance is not positive definite".into());
        Ok(run(py, |stop| self.0.at(&parameters).ok_or_else(impossible)?.draw(white, stop))?.into_pyarray(py))
    }
}
