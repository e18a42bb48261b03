//! Bindings for partitions and for cutting supports.

use super::runner::run;
use super::{Array, indices, owned, points, signed};
use crate::quadrature::{self, Grid, Indicatrix, Partition, Shape, Supports, Triangles, Warp};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

#[pyclass(name = "Partition", module = "isdm_core._native", frozen)]
pub struct PyPartition(Partition);

#[pymethods]
impl PyPartition {
    #[staticmethod]
    fn grid(to_cell: [f64; 6]) -> PyResult<Self> {
        Ok(Self(Partition::Grid(Grid::new(to_cell)?)))
    }

    #[staticmethod]
    fn warp(boxes: Array<f64>, knots: Array<f64>, halves: Array<i64>, edges: [Array<f64>; 2]) -> PyResult<Self> {
        let (boxes, knots, edges) = (owned(&boxes), points(&knots), edges.map(|edges| owned(&edges)));
        Ok(Self(Partition::Warp(Warp::new(boxes.as_chunks().0, knots.as_chunks().0, &owned(&halves), edges)?)))
    }

    #[staticmethod]
    fn triangles(py: Python, corners: Array<f64>, labels: Array<i64>) -> PyResult<Self> {
        let (corners, labels) = (points(&corners), owned(&labels));
        Ok(Self(Partition::Triangles(run(py, |_| Triangles::new(corners.as_chunks().0, &labels))?)))
    }
}

type Paths<'py> = (Array<'py, i64>, Array<'py, i64>, Array<'py, bool>, Array<'py, f64>, Array<'py, f64>);

#[pyfunction]
pub fn cut<'py>(
    py: Python<'py>,
    shapes: Array<u8>,
    radii: Array<f64>,
    paths: Paths,
    partitions: Vec<Bound<PyPartition>>,
    edges: Array<f64>,
    centroids: bool,
) -> PyResult<Bound<'py, PyTuple>> {
    let supports = Supports {
        shapes: owned(&shapes).into_iter().map(Shape::try_from).collect::<Result<_, _>>()?,
        radii: owned(&radii),
        path_offsets: indices(&paths.0),
        vertex_offsets: indices(&paths.1),
        holes: owned(&paths.2),
        vertices: points(&paths.3),
        indicatrices: owned(&paths.4).as_chunks().0.iter().copied().map(Indicatrix).collect(),
    };
    let (partitions, edges): (Vec<_>, _) =
        (partitions.iter().map(|partition| &partition.get().0).collect(), owned(&edges));
    let cut = run(py, |stop| quadrature::cut(&supports, &partitions, &edges, centroids, stop))?;
    (
        cut.cells.into_pyarray(py),
        signed(cut.patch_ends).into_pyarray(py),
        signed(cut.bin_ends).into_pyarray(py),
        cut.patch.into_pyarray(py),
        cut.weight.into_pyarray(py),
        cut.tilt.into_pyarray(py),
        cut.centroid.into_flattened().into_pyarray(py),
    )
        .into_pyobject(py)
}
