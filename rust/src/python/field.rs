//! Bindings for fields, priors, and the engines that fit them.

use super::problem::PyProblem;
use super::runner::run;
use super::{Array, Vector, indices, owned, points, signed};
use crate::control::{Error, require, require_offsets};
use crate::field::{CovariancePrior, Field, Structure};
use crate::inference::gaussian::{Gaussian, SumPairs};
use crate::inference::latent::{Engine, Model};
use crate::inference::prior::{self, Prior};
use crate::sparse::Lists;
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(name = "Structure", module = "isdm_core._native", frozen)]
pub struct PyStructure(Arc<Structure>);

#[pymethods]
impl PyStructure {
    #[staticmethod]
    fn car(py: Python, places: Array<f64>, neighbours: Array<u32>) -> PyResult<Self> {
        let (places, neighbours) = (points(&places), neighbours.as_slice()?.as_chunks().0);
        Ok(Self(Arc::new(run(py, |stop| Structure::car(places, neighbours, stop))?)))
    }

    #[staticmethod]
    fn matern(py: Python, places: Array<f64>, triangles: Array<u32>) -> PyResult<Self> {
        let (places, triangles) = (points(&places), triangles.as_slice()?.as_chunks().0);
        Ok(Self(Arc::new(run(py, |stop| Structure::matern(places, triangles, stop))?)))
    }
}

#[pyclass(name = "Field", module = "isdm_core._native", frozen)]
pub struct PyField(Arc<Field>);

#[pymethods]
impl PyField {
    #[new]
    fn new(
        structure: &PyStructure,
        components: usize,
        pairs: Vec<[usize; 2]>,
        wishart: Option<(f64, Vec<f64>)>,
        determinant: bool,
    ) -> PyResult<Self> {
        let mut field = Field::new(structure.0.clone(), components, pairs)?;
        if let Some((freedom, scale)) = wishart {
            field = field.with_prior(CovariancePrior::InverseWishart(freedom, scale))?;
        } else if determinant {
            field = field.with_prior(CovariancePrior::Determinant)?;
        }
        Ok(Self(Arc::new(field)))
    }

    fn log_prior(&self, theta: Vec<f64>) -> PyResult<f64> {
        require(theta.len() == self.0.parameters(), "the wrong number of parameters")?;
        Ok(self.0.at(&theta).map_or(f64::NAN, |field| field.log_prior().0))
    }

    fn draw<'py>(&self, py: Python<'py>, theta: Array<f64>, white: Array<f64>) -> PyResult<Vector<'py>> {
        let (theta, white) = (owned(&theta), white.as_slice()?);
        require(theta.len() == self.0.parameters(), "the wrong number of parameters")?;
        let field =
            self.0.at(&theta).ok_or(Error::Invalid("the components' covariance is not positive definite".into()))?;
        Ok(run(py, |stop| field.draw(white, stop))?.into_pyarray(py))
    }
}

#[pyclass(name = "Priors", module = "isdm_core._native", frozen)]
pub struct PyPriors(pub Vec<Prior>);

type Stated = (Vec<f64>, String, String, Vec<f64>, [f64; 4]);

#[pymethods]
impl PyPriors {
    #[new]
    fn new(priors: Vec<Stated>) -> PyResult<Self> {
        let each =
            priors.into_iter().map(|(row, link, name, shapes, frame)| Prior::new(row, &link, (&name, &shapes), frame));
        Ok(Self(each.collect::<Result<_, _>>()?))
    }

    fn evaluate<'py>(&self, py: Python<'py>, parameters: Array<f64>) -> (f64, Vector<'py>, Vector<'py>) {
        let at = prior::evaluate(&self.0, &owned(&parameters));
        (at.value, at.gradient.into_pyarray(py), at.hessian.into_pyarray(py))
    }
}

#[pyclass(name = "Engine", module = "isdm_core._native")]
pub struct PyEngine(pub Engine);

#[pymethods]
impl PyEngine {
    #[new]
    fn new(
        py: Python,
        model: (Bound<PyProblem>, Bound<PyField>, Bound<PyPriors>),
        is_variational: bool,
        start: Vec<f64>,
        basis: Vec<Vec<f64>>,
    ) -> PyResult<Self> {
        let (problem, field, priors) = (model.0.get().0.clone(), model.1.get().0.clone(), model.2.get().0.clone());
        let model = run(py, |stop| Model::new(problem, field, priors, stop))?;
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

    fn be_cautious(&mut self) {
        self.0.is_cautious = true;
    }

    fn keep(&mut self) {
        self.0.keep();
    }

    fn mark(&mut self) {
        self.0.mark();
    }

    fn rewind(&mut self) {
        self.0.rewind();
    }

    fn information<'py>(&mut self, py: Python<'py>) -> PyResult<Vector<'py>> {
        Ok(run(py, |stop| self.0.information(stop))?.into_pyarray(py))
    }

    fn charge(&self, py: Python, kept: bool) -> PyResult<f64> {
        Ok(run(py, |stop| self.0.charge(kept, stop))?.0)
    }

    fn roughness(&self, py: Python) -> PyResult<f64> {
        Ok(run(py, |stop| self.0.charge(true, stop))?.1)
    }

    fn first_slopes<'py>(&self, py: Python<'py>, block: usize) -> PyResult<Vector<'py>> {
        Ok(run(py, |stop| self.0.first_slopes(block, stop))?.into_pyarray(py))
    }

    fn breadths(&self, py: Python) -> PyResult<Vec<f64>> {
        run(py, |stop| self.0.breadths(stop))
    }

    fn mean_and_variance<'py>(&self, py: Python<'py>) -> (Vector<'py>, Vector<'py>) {
        let (mean, variance) = self.0.mean_and_variance();
        (mean.into_pyarray(py), variance.into_pyarray(py))
    }

    fn gaussian(&self) -> PyResult<PyGaussian> {
        Ok(PyGaussian(self.0.gaussian()?))
    }
}

#[pyclass(name = "Gaussian", module = "isdm_core._native", frozen)]
pub struct PyGaussian(Gaussian);

#[pymethods]
impl PyGaussian {
    #[new]
    fn new(
        py: Python,
        precision: (Array<f64>, Array<u32>, Array<i64>),
        posterior: (Array<f64>, Array<f64>, Array<f64>),
    ) -> PyResult<Self> {
        let ((precision, rows, starts), (places, matrix, inverse)) = (precision, posterior);
        let (columns, places) = (Lists { starts: indices(&starts), members: owned(&rows) }, points(&places));
        require_offsets(&columns.starts, columns.members.len(), "columns")?;
        let matrices = [&precision, &matrix, &inverse].map(owned);
        Ok(Self(run(py, |stop| Gaussian::restored(columns, places, matrices, stop))?))
    }

    fn posterior<'py>(&self, py: Python<'py>) -> (Vector<'py>, Vector<'py>, Vector<'py>) {
        let copied = |values: &[f64]| values.to_vec().into_pyarray(py);
        (copied(self.0.places.as_flattened()), copied(&self.0.matrix), copied(&self.0.inverse))
    }

    fn draw<'py>(&self, py: Python<'py>, white: Array<f64>) -> PyResult<Option<Vector<'py>>> {
        let white = white.as_slice()?;
        Ok(run(py, |stop| self.0.draw(white, stop))?.map(|draw| draw.into_pyarray(py)))
    }

    fn precision<'py>(&self, py: Python<'py>) -> (Vector<'py>, Bound<'py, PyArray1<u32>>, Bound<'py, PyArray1<i64>>) {
        let Lists { starts, members } = self.0.pattern.0.clone();
        (self.0.precision.clone().into_pyarray(py), members.into_pyarray(py), signed(starts).into_pyarray(py))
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
