//! Bindings for constrained triangulation.

use super::runner::run;
use super::{Array, indices, signed};
use crate::triangulation::refined;
use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

#[pyfunction]
pub fn triangulate<'py>(
    py: Python<'py>,
    points: Array<f64>,
    sides: Array<i64>,
    least_area: f64,
    most_added: usize,
) -> PyResult<Bound<'py, PyTuple>> {
    let (points, sides) = (super::points(&points), indices(&sides));
    let mesh = run(py, |_| refined(&points, sides.as_chunks().0, least_area, most_added))?;
    (
        mesh.vertices.into_flattened().into_pyarray(py),
        signed(mesh.triangles.into_flattened()).into_pyarray(py),
        mesh.is_inside.into_pyarray(py),
        mesh.is_complete,
    )
        .into_pyobject(py)
}
