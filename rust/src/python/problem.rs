//! Bindings for building a problem and evaluating its likelihood.

use super::runner::run;
use super::{Array, Vector, indices, owned};
use crate::control::require;
use crate::family::key::{DistanceError, Key};
use crate::family::{self, Data};
use crate::inference::{latent, likelihood};
use crate::problem::{Block, Design, Detection, Input, Loadings, Nodes, Problem};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use std::collections::HashMap;
use std::sync::Arc;

#[pyclass(name = "Nodes", module = "isdm_core._native", frozen)]
pub struct PyNodes(Arc<Nodes>);

type Columns<'py> = (Vec<Array<'py, f64>>, Array<'py, f64>, Array<'py, f64>, Vec<usize>, Vec<usize>);

#[pymethods]
impl PyNodes {
    #[new]
    #[pyo3(signature = (design, patch, weight, tilt, bins, loadings = None))]
    fn new(
        py: Python,
        design: Columns,
        patch: Array<u32>,
        weight: Array<f64>,
        tilt: Array<f32>,
        bins: Array<i64>,
        loadings: Option<(usize, Array<u32>, Array<f64>)>,
    ) -> PyResult<Self> {
        let (raw, centre, transform, columns, constants) = design;
        let raw = raw.iter().map(Array::as_slice).collect::<Result<_, _>>()?;
        let loadings = loadings.map_or_else(Loadings::default, |(width, index, loading)| Loadings {
            width,
            index: owned(&index),
            loading: owned(&loading),
        });
        let design =
            Design { raw, centre: centre.as_slice()?, transform: transform.as_slice()?, columns, constants, loadings };
        let (patch, weight, tilt, bins) = (patch.as_slice()?, weight.as_slice()?, tilt.as_slice()?, indices(&bins));
        Ok(Self(Arc::new(run(py, |_| Nodes::new(design, patch, weight, tilt, &bins))?)))
    }

    fn __len__(&self) -> usize {
        self.0.weight.len()
    }
}

#[pyclass(name = "Detection", module = "isdm_core._native", frozen)]
pub struct PyDetection(Detection);

#[pymethods]
impl PyDetection {
    #[new]
    fn new(key: &str, edges: Array<f64>, radial: bool, error: Option<&str>, recorded: Array<f64>) -> PyResult<Self> {
        let error = error.map(DistanceError::named).transpose()?.map(|error| (error, owned(&recorded)));
        Ok(Self(Detection { key: Key::named(key)?, edges: owned(&edges), radial, error }))
    }
}

#[pyclass(name = "Input", module = "isdm_core._native", frozen)]
pub struct PyInput(Input);

fn cloned(inputs: &[Bound<PyInput>]) -> Vec<Input> {
    inputs.iter().map(|input| input.get().0.clone()).collect()
}

#[pymethods]
impl PyInput {
    #[new]
    fn new(
        nodes: &PyNodes,
        start: Array<i64>,
        end: Array<i64>,
        each: bool,
        detection: Option<&PyDetection>,
        arguments: Vec<Bound<PyInput>>,
    ) -> PyResult<Self> {
        let (start, end) = (indices(&start), indices(&end));
        require(start.len() == end.len(), "each term needs a first and a last bin")?;
        let bins = start.into_iter().zip(end).map(|(start, end)| start..end).collect();
        let detection = detection.map(|detection| (detection.0.clone(), cloned(&arguments)));
        Ok(Self(Input::new(nodes.0.clone(), bins, each, detection)?))
    }
}

#[pyclass(name = "Block", module = "isdm_core._native", frozen)]
pub struct PyBlock(Arc<Block>);

#[pymethods]
impl PyBlock {
    #[new]
    fn new(
        family: &str,
        options: Vec<String>,
        data: HashMap<String, Array<f64>>,
        inputs: Vec<Bound<PyInput>>,
    ) -> PyResult<Self> {
        let inputs = cloned(&inputs);
        let terms = inputs.first().map_or(0, |input| input.bins.len());
        let columns = data.into_iter().map(|(name, column)| (name, owned(&column))).collect();
        Ok(Self(Arc::new(Block::new(family::build(family, Data { terms, columns, options })?, inputs, terms)?)))
    }

    #[pyo3(signature = (terms, kinds = None))]
    fn keeping(&self, terms: Array<i64>, kinds: Option<Array<i64>>) -> PyResult<Self> {
        Ok(Self(Arc::new(Block::keeping(
            self.0.clone(),
            indices(&terms),
            &kinds.as_ref().map_or_else(Vec::new, indices),
        )?)))
    }

    fn terms<'py>(&self, py: Python<'py>, inputs: Array<f64>) -> PyResult<Vector<'py>> {
        let inputs = inputs.as_slice()?;
        let terms = run(py, |stop| latent::terms(&self.0, inputs, stop))?;
        Ok(terms.into_iter().map(|[value, _]| value).collect::<Vec<_>>().into_pyarray(py))
    }
}

#[pyclass(name = "Problem", module = "isdm_core._native", frozen)]
pub struct PyProblem(pub Arc<Problem>);

#[pymethods]
impl PyProblem {
    #[new]
    fn new(blocks: Vec<Bound<PyBlock>>, parameters: usize) -> PyResult<Self> {
        Ok(Self(Arc::new(Problem::new(blocks.iter().map(|block| block.get().0.clone()).collect(), parameters)?)))
    }

    fn evaluate<'py>(&self, py: Python<'py>, parameters: Array<f64>) -> PyResult<(f64, Vector<'py>, Vector<'py>)> {
        let parameters = owned(&parameters);
        let at = run(py, |stop| likelihood::evaluate(&self.0, &parameters, stop))?;
        Ok((at.value, at.gradient.into_pyarray(py), at.hessian.into_pyarray(py)))
    }

    fn inputs<'py>(
        &self,
        py: Python<'py>,
        block: usize,
        parameters: Vec<f64>,
        field: Array<f64>,
    ) -> PyResult<Vector<'py>> {
        let field = field.as_slice()?;
        Ok(run(py, |stop| latent::inputs(&self.0, block, &parameters, field, stop))?.into_pyarray(py))
    }

    fn state_probabilities<'py>(
        &self,
        py: Python<'py>,
        block: usize,
        parameters: Vec<f64>,
        field: Array<f64>,
    ) -> PyResult<Vector<'py>> {
        let field = field.as_slice()?;
        Ok(run(py, |stop| latent::state_probabilities(&self.0, block, &parameters, field, stop))?.into_pyarray(py))
    }

    fn peaks<'py>(
        &self,
        py: Python<'py>,
        block: usize,
        parameters: Vec<f64>,
        field: Array<f64>,
    ) -> PyResult<Vector<'py>> {
        let field = field.as_slice()?;
        Ok(run(py, |_| latent::peaks(&self.0, block, &parameters, field))?.into_pyarray(py))
    }
}
