//! The cell edges of a grid whose columns or rows are unevenly spaced, such as Gaussian latitudes.

use super::curve::{Curve, Span};
use super::grid::{Grid, SNAP, cell};
use super::polygon::Outline;
use super::{Cell, Point};
use crate::control::{Result, require};

/// The values of a [`Grid`]'s column or row at which cells end. They rise from 0 to the number of
/// cells. Beyond those, and along an axis that lists none, cells end at the whole numbers.
struct Edges(Vec<f64>);

impl Edges {
    fn index(&self, value: f64) -> i32 {
        if value >= 0.0 && self.0.last().is_some_and(|&last| value < last) {
            self.0.partition_point(|&edge| edge <= value) as i32 - 1
        } else {
            value.clamp(-5e8, 5e8).floor() as i32
        }
    }

    fn start_of(&self, index: i32) -> f64 {
        usize::try_from(index).ok().and_then(|index| self.0.get(index)).copied().unwrap_or(f64::from(index))
    }

    /// The first and the last of the cells that a range of values meets.
    fn indices(&self, (low, high): (f64, f64)) -> (i32, i32) {
        let inset = SNAP.min(0.5 * (high - low));
        (self.index(low + inset), self.index(high - inset))
    }
}

pub struct Spacing([Edges; 2]);

impl Spacing {
    pub fn new(edges: [Vec<f64>; 2]) -> Result<Self> {
        let is_whole = |edges: &Vec<f64>| edges[0] == 0.0 && edges[edges.len() - 1] == (edges.len() - 1) as f64;
        let is_sound = |edges: &Vec<f64>| edges.is_empty() || (is_whole(edges) && edges.is_sorted_by(|a, b| a < b));
        require(edges.iter().all(is_sound), "the edges of n cells must rise from 0 to n")?;
        Ok(Self(edges.map(Edges)))
    }

    pub fn locate(&self, grid: &Grid, p: Point) -> Cell {
        let [column, row] = [0, 1].map(|k| self.0[k].index(grid.axes[k].at(p)));
        cell(column, row)
    }

    /// Appends the parameters at which `curve` crosses a cell edge.
    pub fn breaks(&self, grid: &Grid, curve: &Curve, span: Span, found: &mut Vec<f64>) {
        for (axis, edges) in grid.axes.iter().zip(&self.0) {
            let (first, last) = edges.indices(curve.range(axis, span));
            (first + 1..=last).for_each(|index| curve.crossings(axis, edges.start_of(index), span, found));
        }
    }

    /// Visits the part of `shape` in each cell.
    pub fn cut(&self, grid: &Grid, shape: Outline, visit: &mut impl FnMut(Cell, Outline)) {
        if self.0.iter().all(|edges| edges.0.is_empty()) && grid.cell_area().is_normal() {
            return grid.cut(shape, visit);
        }
        if shape.points.is_empty() {
            return;
        }
        let ranges = [0, 1].map(|k| self.0[k].indices(shape.range(&grid.axes[k])));
        let [across, down] = ranges.map(|(first, last)| last - first);
        if across <= 0 && down <= 0 {
            return visit(cell(ranges[0].0, ranges[1].0), shape);
        }
        let k = usize::from(down > across);
        let level = self.0[k].start_of(ranges[k].0 + (ranges[k].1 - ranges[k].0 + 1) / 2);
        for part in shape.split(&grid.axes[k], level) {
            self.cut(grid, part.outline(), visit);
        }
    }
}
