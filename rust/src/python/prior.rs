//! Bindings for the priors of single parameters.

use super::{Array, Vector, owned};
use crate::inference::prior::{self, Prior};
use numpy::IntoPyArray;
use pyo3::prelude::*;

#[pyclass(name = "Priors", module = "isdm_core._native", frozen)]
pub struct PyPriors(pub Vec<Prior>);

/// A prior's row, link, density and shapes, and then its location, scale and support.
type PriorArguments = (Vec<f64>, String, String, Vec<f64>, [f64; 4]);

#[pymethods]
impl PyPriors {
    #[new]
    fn new(priors: Vec<PriorArguments>) -> PyResult<Self> {
        let each = priors
            .into_iter()
            .map(|(row, link, name, shapes, placement)| Prior::new(row, &link, (&name, &shapes), placement));
        Ok(Self(each.collect::<Result<_, _>>()?))
    }

    fn joined(&self, others: &Self) -> Self {
        Self([&self.0[..], &others.0].concat())
    }

    fn evaluate<'py>(&self, py: Python<'py>, parameters: Array<f64>) -> (f64, Vector<'py>, Vector<'py>) {
        let at = prior::evaluate(&self.0, &owned(&parameters));
        (at.value, at.gradient.into_pyarray(py), at.hessian.into_pyarray(py))
    }
}
