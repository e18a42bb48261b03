//! Labelled triangles that do not overlap: a polygon layer, or a mesh.

use super::curve::{Curve, spans};
use super::grid::{Grid, column_and_row};
use super::polygon::{Outline, Polygon};
use super::{AXES, Cell, Linear, Point, cross, minus, plus};
use crate::control::{Result, require};

/// The label of what no triangle covers. It is negative, and differs from place to place so that
/// distant gaps are not merged.
fn outside(bucket: Cell) -> Cell {
    bucket | Cell::MIN
}

/// Parts smaller than this share of the piece that they were cut from are rounding error.
const SLIVER: f64 = 1e-8;

pub struct Triangles {
    /// Signed distances from each triangle's sides, all positive inside it.
    sides: Vec<[Linear; 3]>,
    labels: Vec<Cell>,
    /// A coarse grid whose cells list the triangles that meet them.
    index: Grid,
    shape: (i32, i32),
    buckets: Vec<Vec<u32>>,
    /// How far outside a triangle a point on its side may seem to be.
    rounding: f64,
}

impl Triangles {
    pub fn new(corners: &[[Point; 3]], labels: &[Cell]) -> Result<Self> {
        require(!corners.is_empty() && corners.len() == labels.len(), "each triangle needs a label")?;
        let all = Outline { points: corners.as_flattened(), ends: &[] };
        require(all.points.as_flattened().iter().all(|value| value.is_finite()), "triangles must be finite")?;
        let [(west, east), (south, north)] = AXES.map(|axis| all.range(&axis));
        let side = ((east - west) * (north - south) / corners.len() as f64).sqrt() * 1.5;
        let side = side.max((east - west).max(north - south) / 4096.0);
        // The odd margin keeps bucket edges off the edges of regular layers.
        let margin = 0.37;
        let index = Grid::new([1.0 / side, 0.0, margin - west / side, 0.0, 1.0 / side, margin - south / side])?;
        let shape = (((east - west) / side) as i32 + 2, ((north - south) / side) as i32 + 2);
        let rounding = 1e-12 * [west, east, south, north].iter().fold(side, |most, bound| most.max(bound.abs()));
        let buckets = vec![vec![]; (shape.0 * shape.1) as usize];
        let mut this = Self { sides: vec![], labels: vec![], index, shape, buckets, rounding };
        for (&[a, b, c], &label) in corners.iter().zip(labels) {
            let twice_area = cross(minus(b, a), minus(c, a));
            if twice_area != 0.0 {
                this.insert(if twice_area > 0.0 { [a, b, c] } else { [a, c, b] }, label);
            }
        }
        Ok(this)
    }

    fn insert(&mut self, corners: [Point; 3], label: Cell) {
        let number = self.labels.len() as u32;
        self.sides.push([0, 1, 2].map(|k| Linear::left_of(corners[k], corners[(k + 1) % 3])));
        self.labels.push(label);
        let local = corners.map(|p| minus(p, corners[0]));
        self.index.seen_from(corners[0]).cut(Outline { points: &local, ends: &[3] }, &mut |cell, _| {
            if let Some(bucket) = self.bucket(cell) {
                self.buckets[bucket].push(number);
            }
        });
    }

    fn bucket(&self, cell: Cell) -> Option<usize> {
        let (column, row) = column_and_row(cell);
        let inside = (0..self.shape.0).contains(&column) && (0..self.shape.1).contains(&row);
        inside.then(|| (row * self.shape.0 + column) as usize)
    }

    fn near(&self, cell: Cell) -> impl Iterator<Item = (&[Linear; 3], Cell)> {
        let numbers = self.bucket(cell).map_or(&[][..], |bucket| &self.buckets[bucket]);
        numbers.iter().map(|&number| (&self.sides[number as usize], self.labels[number as usize]))
    }

    pub fn locate(&self, p: Point) -> Cell {
        let bucket = self.index.locate(p);
        let mut best = (-self.rounding, outside(bucket));
        for (sides, label) in self.near(bucket) {
            let depth = sides.iter().map(|side| side.at(p)).fold(f64::INFINITY, f64::min);
            if depth > best.0 {
                best = (depth, label);
            }
        }
        best.1
    }

    pub fn breaks(&self, origin: Point, curve: &Curve, found: &mut Vec<f64>) {
        let mut coarse = vec![];
        self.index.seen_from(origin).breaks(curve, (0.0, 1.0), &mut coarse);
        for span in spans(&mut coarse) {
            found.push(span.0);
            for (sides, _) in self.near(self.index.locate(plus(origin, curve.at(0.5 * (span.0 + span.1))))) {
                sides.iter().for_each(|side| curve.crossings(&side.seen_from(origin), 0.0, span, found));
            }
        }
    }

    pub fn cut(&self, origin: Point, shape: Outline, visit: &mut impl FnMut(Cell, Outline)) {
        let mut parts = vec![];
        self.index.seen_from(origin).cut(shape, &mut |cell, piece| {
            let [across, down] = AXES.map(|axis| piece.range(&axis)).map(|(low, high)| high - low);
            let area = piece.moments().area;
            let least = SLIVER * area.abs() + self.rounding * (across + down);
            let mut covered = 0.0;
            parts.clear();
            for (sides, label) in self.near(cell) {
                let Some(part) = clip(piece, sides.map(|side| side.seen_from(origin))) else { continue };
                let part_area = part.outline().moments().area;
                covered += part_area;
                if part_area > least.min(0.01 * area.abs()) {
                    visit(label, part.outline());
                    parts.push(part);
                }
            }
            if area - covered > 10.0 * least {
                let mut rest = piece.to_owned();
                parts.iter().for_each(|part| rest.subtract(part.outline()));
                visit(outside(cell), rest.outline());
            }
        });
    }
}

/// The part of `shape` where all three functions are positive.
fn clip(shape: Outline, sides: [Linear; 3]) -> Option<Polygon> {
    let ranges = sides.map(|side| shape.range(&side));
    if ranges.iter().any(|&(_, high)| high <= 0.0) {
        return None;
    }
    let mut part = shape.to_owned();
    for (side, _) in sides.iter().zip(ranges).filter(|(_, (low, _))| *low < 0.0) {
        [_, part] = part.outline().split(side, 0.0);
    }
    Some(part)
}
