//! A division of the plane into cells, of any of the three kinds.

use super::curve::Curve;
use super::polygon::Outline;
use super::{Cell, Grid, Point, Triangles, Warp, plus};

/// Shapes reach these methods counted from an `origin` on them, so that UTM coordinates cost no digits.
pub enum Partition {
    Grid(Grid),
    Warp(Warp),
    Triangles(Triangles),
}

impl Partition {
    #[inline]
    pub fn locate(&self, origin: Point, p: Point) -> Cell {
        match self {
            Self::Grid(grid) => grid.seen_from(origin).locate(p),
            Self::Warp(warp) => warp.locate(origin, p),
            Self::Triangles(triangles) => triangles.locate(plus(origin, p)),
        }
    }

    /// Appends parameters of `curve` that include all those at which it changes cell.
    pub(super) fn breaks(&self, origin: Point, curve: &Curve, found: &mut Vec<f64>) {
        match self {
            Self::Grid(grid) => grid.seen_from(origin).breaks(curve, (0.0, 1.0), found),
            Self::Warp(warp) => warp.breaks(origin, curve, found),
            Self::Triangles(triangles) => triangles.breaks(origin, curve, found),
        }
    }

    fn cut(&self, origin: Point, shape: Outline, visit: &mut impl FnMut(Cell, Outline)) {
        match self {
            Self::Grid(grid) => grid.seen_from(origin).cut(shape, visit),
            Self::Warp(warp) => warp.cut(origin, shape, visit),
            Self::Triangles(triangles) => triangles.cut(origin, shape, visit),
        }
    }
}

/// Visits each part of `shape` that lies in one cell of every partition. It is fastest with the
/// finest partition last. `cells` holds the cells of the partitions already passed.
pub(super) fn overlay(
    partitions: &[&Partition],
    origin: Point,
    shape: Outline,
    cells: &mut Vec<Cell>,
    visit: &mut impl FnMut(&[Cell], Outline),
) {
    let Some((partition, rest)) = partitions.split_first() else { return visit(cells, shape) };
    let level = cells.len();
    cells.push(0);
    partition.cut(origin, shape, &mut |cell, part| {
        cells[level] = cell;
        if rest.is_empty() { visit(cells, part) } else { overlay(rest, origin, part, cells, visit) }
    });
    cells.pop();
}
