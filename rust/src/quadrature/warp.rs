//! The grid of a raster in another coordinate system, whose cell edges are curved in ours.
//!
//! The raster is never resampled. Its column and row are interpolated bicubically from a lattice of
//! exactly transformed points, and a shape is cut by the tangent grid once it is so small that the
//! edges are straight within [`TOLERANCE`].

use super::curve::{Curve, Span};
use super::grid::{Grid, cell};
use super::polygon::Outline;
use super::{AXES, Cell, Linear, Point, plus, times};
use crate::control::{Result, require};

/// How far an edge may be displaced, as a share of the cell or of the shape, whichever is smaller.
const TOLERANCE: f64 = 2e-5;

pub struct Warp {
    corner: Point,
    spacing: f64,
    across: usize,
    /// The raster's column and row at each lattice point, west to east and then south to north.
    indices: Vec<Point>,
    /// The largest second derivative of the column or the row.
    bend: f64,
}

/// Cubic Lagrange weights on the knots -1, 0, 1 and 2, and their derivatives.
fn cubic(t: f64) -> ([f64; 4], [f64; 4]) {
    let (a, c, d) = (t + 1.0, t - 1.0, t - 2.0);
    (
        [-t * c * d / 6.0, a * c * d / 2.0, -a * t * d / 2.0, a * t * c / 6.0],
        [
            -(c * d + t * d + t * c) / 6.0,
            (c * d + a * d + a * c) / 2.0,
            -(t * d + a * d + a * t) / 2.0,
            (t * c + a * c + a * t) / 6.0,
        ],
    )
}

impl Warp {
    pub fn new(corner: Point, spacing: f64, across: usize, indices: Vec<Point>) -> Result<Self> {
        let whole = across >= 4 && indices.len() >= 4 * across && indices.len().is_multiple_of(across);
        require(whole && spacing > 0.0, "a warp needs a lattice of at least 4 by 4 points")?;
        require(indices.as_flattened().iter().all(|index| index.is_finite()), "a warp's lattice must be finite")?;
        let mut bend = 0.0_f64;
        for i in (across..indices.len() - across).filter(|i| (1..across - 1).contains(&(i % across))) {
            for step in [1, across - 1, across, across + 1] {
                let second = plus(plus(indices[i - step], indices[i + step]), times(indices[i], -2.0));
                bend = bend.max(second[0].abs()).max(second[1].abs());
            }
        }
        Ok(Self { corner, spacing, across, indices, bend: bend / (spacing * spacing) })
    }

    /// The straight grid that touches this one at `at`, in coordinates counted from `origin`.
    fn tangent(&self, origin: Point, at: Point) -> Grid {
        let sizes = [self.across, self.indices.len() / self.across];
        let [(i, (wx, dx)), (j, (wy, dy))] = [0, 1].map(|k| {
            let position = (origin[k] - self.corner[k] + at[k]) / self.spacing;
            let knot = (position as usize).clamp(1, sizes[k] - 3);
            (knot - 1, cubic(position - knot as f64))
        });
        let axes = [0, 1].map(|k| {
            let (mut value, mut x, mut y) = (0.0, 0.0, 0.0);
            for (a, b) in (0..16).map(|n| (n % 4, n / 4)) {
                let index = self.indices[(j + b) * self.across + i + a][k];
                value += wx[a] * wy[b] * index;
                x += dx[a] * wy[b] * index / self.spacing;
                y += wx[a] * dy[b] * index / self.spacing;
            }
            Linear { x, y, constant: value - x * at[0] - y * at[1] }
        });
        Grid { axes }
    }

    /// The width over which the edges are straight enough for a shape of this size.
    fn straight_over(&self, tangent: &Grid, size: f64) -> f64 {
        let cells = (size / tangent.cell_area().sqrt()).clamp(1e-6, 1.0);
        (8.0 * TOLERANCE * cells / self.bend).sqrt()
    }

    pub fn locate(&self, origin: Point, p: Point) -> Cell {
        let [column, row] = self.tangent(origin, p).axes.map(|axis| axis.at(p).floor() as i32);
        cell(column, row)
    }

    pub fn breaks(&self, origin: Point, curve: &Curve, found: &mut Vec<f64>) {
        // A line has no width to average a displaced edge over, so it gets a finer tolerance.
        let width = 0.25 * self.straight_over(&self.tangent(origin, curve.at(0.0)), curve.length());
        let pieces = (curve.length() / width).ceil().clamp(1.0, 1e6);
        for piece in 0..pieces as u32 {
            let span: Span = (f64::from(piece) / pieces, f64::from(piece + 1) / pieces);
            self.tangent(origin, curve.centroid(span)).breaks(curve, span, found);
            found.push(span.0);
        }
    }

    pub fn cut(&self, origin: Point, shape: Outline, visit: &mut impl FnMut(Cell, Outline)) {
        let Some(&start) = shape.points.first() else { return };
        let width = self.straight_over(&self.tangent(origin, start), shape.moments().area.abs().sqrt());
        self.cut_within(origin, shape, width, visit);
    }

    fn cut_within(&self, origin: Point, shape: Outline, width: f64, visit: &mut impl FnMut(Cell, Outline)) {
        if shape.points.is_empty() {
            return;
        }
        let ranges = AXES.map(|axis| shape.range(&axis));
        let (middle, extent) = (ranges.map(|(low, high)| 0.5 * (low + high)), ranges.map(|(low, high)| high - low));
        let longer = usize::from(extent[1] > extent[0]);
        if extent[longer] > width {
            for part in shape.split(&AXES[longer], middle[longer]) {
                self.cut_within(origin, part.outline(), width, visit);
            }
        } else {
            self.tangent(origin, middle).cut(shape, visit);
        }
    }
}
