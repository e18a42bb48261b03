//! Weights must add up to closed-form measures under any partitions. The Python tests hold the
//! cell-by-cell weights against brute force and GEOS.

use super::*;
use crate::control::Stop;
use crate::numeric::seeded;
use proptest::prelude::*;
use std::f64::consts::PI;

fn one(shape: Shape, radius: f64, paths: &[&[Point]]) -> Supports {
    let ends = paths.iter().scan(0, |end, path| {
        *end += path.len();
        Some(*end)
    });
    Supports {
        shapes: vec![shape],
        radii: vec![radius],
        path_offsets: vec![0, paths.len()],
        vertex_offsets: std::iter::once(0).chain(ends).collect(),
        holes: (0..paths.len()).map(|k| k > 0).collect(),
        vertices: paths.concat(),
        indicatrices: vec![],
    }
}

/// Each shape along a path of length 10, or around its first vertex, with its length or area.
fn measured_supports(path: &[Point], radius: f64) -> [(Supports, f64); 5] {
    [
        (one(Shape::Line, 0.0, &[path]), 10.0),
        (one(Shape::Parallels, radius, &[path]), 20.0),
        (one(Shape::Strip, radius, &[path]), 20.0 * radius),
        (one(Shape::Circles, radius, &[&path[..1]]), 2.0 * PI * radius),
        (one(Shape::Discs, radius, &[&path[..1]]), PI * radius * radius),
    ]
}

/// A rotated oblong grid, a bent grid with uneven columns, and two triangles that leave some of the plane uncovered.
fn partitions(angle: f64, size: f64) -> [Partition; 3] {
    let (sin, cos) = angle.sin_cos();
    let boxes = [[-45.0, -45.0, 45.0, 45.0], [-45.0, -45.0, 45.0, 0.0], [-45.0, 0.0, 45.0, 45.0]];
    let bent = boxes.map(|[west, south, east, north]| {
        std::array::from_fn(|k| {
            let (x, y) = (west + (east - west) * (k % 4) as f64 / 3.0, south + (north - south) * (k / 4) as f64 / 3.0);
            [x / 3.0 + 1e-5 * y * y, y / 2.0 + 1e-5 * x * y]
        })
    });
    let corners = [[[-3.0, -4.0], [6.0, -2.0], [1.0, 7.0]], [[-3.0, -4.0], [1.0, 7.0], [-8.0, 3.0]]];
    [
        Partition::Triangles(Triangles::new(&corners, &[0, 1]).unwrap()),
        Partition::Warp(Warp::new(&boxes, &bent, &[3, -1, -1], [vec![0.0, 0.4, 2.5, 3.0], vec![]]).unwrap()),
        Partition::Grid(Grid::new([cos / size, sin / size, 0.3, -0.6 * sin / size, 0.6 * cos / size, 0.1]).unwrap()),
    ]
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn weights_add_up_to_the_measure(
        angle in 0.0..3.0, size in 0.4..9.0, radius in 0.1..6.0, x in -5.0..5.0, y in -5.0..5.0, skip in 0..4_usize,
    ) {
        let all = partitions(angle, size);
        let used: Vec<_> = all.iter().skip(skip).collect();
        let path = [[x, y], [x + 3.0, y + 4.0], [x + 3.0, y + 4.0], [x - 2.0, y + 4.0]];
        let notched = [[0.0, 0.0], [0.0, 8.0], [4.0, 4.0], [8.0, 8.0], [8.0, 0.0]].map(|p| plus(p, [x, y]));
        let hole = [[1.0, 1.0], [5.0, 1.0], [1.0, 3.0]].map(|p| plus(p, [x, y]));
        let polygon = (one(Shape::Polygon, 0.0, &[&notched, &hole]), 44.0);
        for (support, measure) in measured_supports(&path, radius).into_iter().chain([polygon]) {
            let total: f64 = cut(&support, &used, &[0.0, 1.0], false, &Stop::default()).unwrap().weight.iter().sum();
            prop_assert!((total / measure - 1.0).abs() < 1e-6, "{:?}: {total} against {measure}", support.shapes);
        }
    }

    #[test]
    fn weights_are_measured_on_the_ground_in_a_distorted_plane(
        angle in 0.0..3.0, size in 0.4..9.0, radius in 0.1..4.0, xx in 0.6..2.0, xy in -0.4..0.4, yy in 0.6..2.0,
    ) {
        let (all, scale) = (partitions(angle, size), Indicatrix([xx, xy, yy]));
        let used: Vec<_> = all.iter().collect();
        let path = [[1.0, -2.0], [4.0, 2.0], [-1.0, 2.0]].map(|p| scale.in_plane(p));
        for (mut support, measure) in measured_supports(&path, radius) {
            support.indicatrices = vec![scale; support.vertices.len()];
            let total: f64 = cut(&support, &used, &[0.0, 0.3, 1.0], false, &Stop::default()).unwrap().weight.iter().sum();
            prop_assert!((total / measure - 1.0).abs() < 1e-6, "{:?}: {total} against {measure}", support.shapes);
        }
    }

    #[test]
    fn each_slice_has_its_own_area_and_no_net_tilt(angle in 0.0..3.0, size in 0.4..9.0, radius in 0.5..6.0) {
        let (all, edges) = (partitions(angle, size), [0.1, 0.15, 0.6, 1.0]);
        let used: Vec<_> = all.iter().collect();
        for (shape, path) in [(Shape::Strip, &[[1.0, 2.0], [4.0, -2.0]][..]), (Shape::Discs, &[[1.0, 2.0]][..])] {
            let nodes = cut(&one(shape, radius, &[path]), &used, &edges, true, &Stop::default()).unwrap();
            let within = |edge: f64| if shape == Shape::Strip { 10.0 * edge * radius } else { PI * (edge * radius).powi(2) };
            for slice in 0..3 {
                let bin = if slice == 0 { 0 } else { nodes.bin_ends[slice - 1] }..nodes.bin_ends[slice];
                let area = within(edges[slice + 1]) - within(edges[slice]);
                let mean = |of: &dyn Fn(usize) -> f64| bin.clone().map(|j| nodes.weight[j] * of(j)).sum::<f64>() / area;
                prop_assert!((mean(&|_| 1.0) - 1.0).abs() < 1e-6);
                prop_assert!(mean(&|j| nodes.tilt[j].into()).abs() < 1e-5);
                prop_assert!((mean(&|j| nodes.centroid[j][0]) - 0.5 * (path[0][0] + path[path.len() - 1][0])).abs() < 1e-5);
            }
        }
    }
}

#[test]
fn a_request_to_stop_is_an_error() {
    let stop = Stop::default();
    stop.request();
    let result = cut(&one(Shape::Points, 0.0, &[&[[0.0, 0.0]]]), &[], &[0.0, 1.0], false, &stop);
    assert_eq!(result, Err(crate::control::Error::Interrupted));
}
