//! Constrained Delaunay triangulation with Ruppert's refinement, for meshes that follow a coast.

use crate::control::{Error, Result, require};
use crate::quadrature::Point;
use spade::{AngleLimit, ConstrainedDelaunayTriangulation, Point2, RefinementParameters, Triangulation};

/// Refinement removes angles below this many degrees. It is proved to end for limits up to 20.7.
const MIN_ANGLE: f64 = 20.5;

/// A triangulation of the convex hull of some points.
pub struct Refined {
    pub vertices: Vec<Point>,
    pub triangles: Vec<[usize; 3]>,
    /// Whether each triangle lies within an odd number of the rings.
    pub is_inside: Vec<bool>,
    /// Whether refinement ended before it ran out of vertices.
    pub is_complete: bool,
}

/// Triangulates points so that no triangle crosses any of `sides`, which must form closed rings that do not cross.
///
/// Up to `most_added` vertices are then added to remove small angles inside the rings, from triangles larger than
/// `least_area`. Triangles outside the rings may stay thin, so a narrow gap between rings costs no vertices.
pub fn refined(points: &[Point], sides: &[[usize; 2]], least_area: f64, most_added: usize) -> Result<Refined> {
    require(sides.as_flattened().iter().all(|&end| end < points.len()), "a side ends at no point")?;
    let (points, mut do_cross) = (points.iter().map(|&[x, y]| Point2::new(x, y)).collect(), false);
    let mut mesh =
        ConstrainedDelaunayTriangulation::<Point2<f64>>::try_bulk_load_cdt(points, sides.to_vec(), |_| do_cross = true)
            .map_err(|error| Error::Invalid(format!("the points cannot be triangulated: {error}")))?;
    require(!do_cross, "the sides cross")?;
    let outcome = mesh.refine(
        RefinementParameters::new()
            .with_angle_limit(AngleLimit::from_deg(MIN_ANGLE))
            .with_min_required_area(least_area)
            .with_max_additional_vertices(most_added)
            .exclude_outer_faces(true),
    );
    let mut is_inside = vec![true; mesh.num_all_faces()];
    outcome.excluded_faces.iter().for_each(|face| is_inside[face.index()] = false);
    Ok(Refined {
        vertices: mesh.vertices().map(|vertex| vertex.position().into()).collect(),
        triangles: mesh.inner_faces().map(|face| face.vertices().map(|vertex| vertex.index())).collect(),
        is_inside: mesh.inner_faces().map(|face| is_inside[face.index()]).collect(),
        is_complete: outcome.refinement_complete,
    })
}
