//! Bindings for the posterior covariance of the latent variables.

use super::precision::PyLatentPrior;
use super::runner::run;
use super::{Array, Vector, indices, owned, points, signed};
use crate::control::require_offsets;
use crate::inference::covariance::{Matrices, PosteriorCovariance, SumPairs};
use crate::sparse::Lists;
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

#[pyclass(name = "PosteriorCovariance", module = "isdm_core._native", frozen)]
pub struct PyPosteriorCovariance(pub PosteriorCovariance);

#[pymethods]
impl PyPosteriorCovariance {
    #[new]
    fn new(
        py: Python,
        precision: (Array<f64>, Array<u32>, Array<i64>),
        posterior: (Array<f64>, Array<f64>, Array<f64>),
        prior: Bound<PyLatentPrior>,
    ) -> PyResult<Self> {
        let ((precision, rows, starts), (places, matrix, inverse)) = (precision, posterior);
        let columns = Lists { starts: indices(&starts), members: owned(&rows) };
        let positions = points(&places).into_iter().map(|at| (!at.iter().all(|x| x.is_nan())).then_some(at)).collect();
        require_offsets(&columns.starts, columns.members.len(), "columns")?;
        let matrices = Matrices { precision: owned(&precision), matrix: owned(&matrix), inverse: owned(&inverse) };
        let periods = prior.get().0.periods();
        Ok(Self(run(py, |stop| PosteriorCovariance::restored(columns, positions, periods, matrices, stop))?))
    }

    fn posterior<'py>(&self, py: Python<'py>) -> (Vector<'py>, Vector<'py>, Vector<'py>) {
        let copied = |values: &[f64]| values.to_vec().into_pyarray(py);
        let places: Vec<f64> = self.0.positions.iter().flat_map(|at| at.unwrap_or([f64::NAN; 2])).collect();
        (places.into_pyarray(py), copied(&self.0.matrices.matrix), copied(&self.0.matrices.inverse))
    }

    fn draw<'py>(&self, py: Python<'py>, white: Array<f64>) -> PyResult<Option<Vector<'py>>> {
        let white = white.as_slice()?;
        Ok(run(py, |stop| self.0.draw(white, stop))?.map(|draw| draw.into_pyarray(py)))
    }

    fn precision<'py>(&self, py: Python<'py>) -> (Vector<'py>, Bound<'py, PyArray1<u32>>, Bound<'py, PyArray1<i64>>) {
        let Lists { starts, members } = self.0.pattern.0.clone();
        (self.0.matrices.precision.clone().into_pyarray(py), members.into_pyarray(py), signed(starts).into_pyarray(py))
    }

    fn times<'py>(&self, py: Python<'py>, vectors: Array<f64>) -> PyResult<Vector<'py>> {
        let vectors = vectors.as_slice()?;
        Ok(run(py, |stop| self.0.times(vectors, stop))?.into_pyarray(py))
    }

    fn moments<'py>(
        &self,
        py: Python<'py>,
        starts: Array<i64>,
        variables: Array<u32>,
        first: Array<f64>,
        second: Array<f64>,
    ) -> PyResult<Vector<'py>> {
        let variables = Lists { starts: indices(&starts), members: owned(&variables) };
        require_offsets(&variables.starts, variables.members.len(), "sums")?;
        let sums = SumPairs { variables, first: first.as_slice()?, second: second.as_slice()? };
        Ok(run(py, |stop| self.0.moments(&sums, stop))?.into_flattened().into_pyarray(py))
    }
}
