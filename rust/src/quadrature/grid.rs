//! An endless regular grid, which may be oblong, rotated or sheared.

use super::curve::{Curve, Span};
use super::polygon::Outline;
use super::{Cell, Linear, Point, plus, times};
use crate::control::{Result, require};

/// A shape that reaches less than this share of a cell into the next one is not cut there. Shapes
/// drawn on cell edges then leave no slivers after a change of units.
pub const SNAP: f64 = 1e-7;

#[derive(Clone, Copy, Debug)]
pub struct Grid {
    /// The column and the row, as real numbers; cell edges are at whole ones.
    pub axes: [Linear; 2],
}

#[inline]
pub fn cell(column: i32, row: i32) -> Cell {
    (i64::from(row) << 32) | i64::from(column as u32)
}

#[inline]
pub fn column_and_row(cell: Cell) -> (i32, i32) {
    (cell as i32, (cell >> 32) as i32)
}

/// The first index, and one past the last, of the cells that a range of values meets.
fn indices((low, high): (f64, f64)) -> (i32, i32) {
    let limit = f64::from(1 << 29);
    let (low, high) = (low.clamp(-limit, limit), high.clamp(-limit, limit));
    let (first, end) = ((low + SNAP).floor() as i32, (high - SNAP).ceil() as i32);
    if first < end {
        return (first, end);
    }
    let only = (0.5 * (low + high)).floor() as i32;
    (only, only + 1)
}

impl Grid {
    /// Builds a grid from `[a, b, c, d, e, f]`: the column is `a·x + b·y + c`, and the row `d·x + e·y + f`.
    pub fn new([a, b, c, d, e, f]: [f64; 6]) -> Result<Self> {
        let grid = Self { axes: [Linear { x: a, y: b, constant: c }, Linear { x: d, y: e, constant: f }] };
        require(grid.determinant().is_normal() && (c + f).is_finite(), "a grid's cells must have a finite area")?;
        Ok(grid)
    }

    pub fn seen_from(&self, origin: Point) -> Self {
        Self { axes: self.axes.map(|axis| axis.seen_from(origin)) }
    }

    fn determinant(&self) -> f64 {
        self.axes[0].x * self.axes[1].y - self.axes[0].y * self.axes[1].x
    }

    pub fn cell_area(&self) -> f64 {
        self.determinant().abs().recip()
    }

    #[inline]
    pub fn locate(&self, p: Point) -> Cell {
        cell(self.axes[0].at(p).floor() as i32, self.axes[1].at(p).floor() as i32)
    }

    /// Appends the parameters at which `curve` crosses a cell edge.
    pub fn breaks(&self, curve: &Curve, span: Span, found: &mut Vec<f64>) {
        for axis in &self.axes {
            let (first, end) = indices(curve.range(axis, span));
            (first + 1..end).for_each(|edge| curve.crossings(axis, f64::from(edge), span, found));
        }
    }

    /// Visits the part of `shape` in each cell, by halving until a part is one cell or a full block.
    pub fn cut(&self, shape: Outline, visit: &mut impl FnMut(Cell, Outline)) {
        if shape.points.is_empty() {
            return;
        }
        let [columns, rows] = self.axes.map(|axis| indices(shape.range(&axis)));
        let (across, down) = (columns.1 - columns.0, rows.1 - rows.0);
        if across == 1 && down == 1 {
            return visit(cell(columns.0, rows.0), shape);
        }
        let covered = shape.moments().area / self.cell_area();
        let (wide, high) = (f64::from(across), f64::from(down));
        if (covered - wide * high).abs() < SNAP * (wide + high) {
            return self.visit_block(columns, rows, visit);
        }
        if covered.abs() < 1e-14 * wide * high {
            return;
        }
        let (axis, level) = if across > down { (0, columns.0 + across / 2) } else { (1, rows.0 + down / 2) };
        for part in shape.split(&self.axes[axis], f64::from(level)) {
            self.cut(part.outline(), visit);
        }
    }

    fn visit_block(&self, columns: (i32, i32), rows: (i32, i32), visit: &mut impl FnMut(Cell, Outline)) {
        let ([u, v], determinant) = (self.axes, self.determinant());
        let (right, up) = (times([v.y, -v.x], determinant.recip()), times([-u.y, u.x], determinant.recip()));
        let (second, fourth) = if determinant > 0.0 { (right, up) } else { (up, right) };
        for row in rows.0..rows.1 {
            let start = times(up, f64::from(row) - v.constant);
            for column in columns.0..columns.1 {
                let corner = plus(start, times(right, f64::from(column) - u.constant));
                let points = [corner, plus(corner, second), plus(corner, plus(right, up)), plus(corner, fourth)];
                visit(cell(column, row), Outline { points: &points, ends: &[4] });
            }
        }
    }
}
