//! Cuts supports at the cell edges of every layer, into weighted nodes.
//!
//! A *patch* is the part of a support that lies in one cell of each [`Partition`]. A *node* is the
//! part of a patch in one *slice* of distance from the support's point or line. Layers are constant
//! on a patch, so an integral over the support is exactly a weighted sum over its nodes.

mod collector;
mod curve;
mod grid;
mod indicatrix;
mod partition;
mod polygon;
mod spacing;
mod supports;
#[cfg(test)]
mod tests;
mod triangles;
mod warp;

pub use collector::Cut;
pub use grid::Grid;
pub use indicatrix::Indicatrix;
pub use partition::Partition;
pub use supports::{Shape, Supports, cut};
pub use triangles::Triangles;
pub use warp::Warp;

pub type Point = [f64; 2];

/// A grid's row in the high half and column in the low half, or a triangle's label.
pub type Cell = i64;

/// The function `x·p[0] + y·p[1] + constant`.
#[derive(Clone, Copy, Debug)]
pub struct Linear {
    pub x: f64,
    pub y: f64,
    pub constant: f64,
}

impl Linear {
    /// Signed distance from the line through `from` and `to`, positive on its left.
    pub fn left_of(from: Point, to: Point) -> Self {
        let length = distance(from, to);
        let (x, y) = ((from[1] - to[1]) / length, (to[0] - from[0]) / length);
        Self { x, y, constant: -x * from[0] - y * from[1] }
    }

    #[inline]
    pub fn at(&self, p: Point) -> f64 {
        self.x * p[0] + self.y * p[1] + self.constant
    }

    /// The same function of coordinates that are counted from `origin`.
    pub fn seen_from(&self, origin: Point) -> Self {
        Self { constant: self.at(origin), ..*self }
    }
}

const AXES: [Linear; 2] = [Linear { x: 1.0, y: 0.0, constant: 0.0 }, Linear { x: 0.0, y: 1.0, constant: 0.0 }];

#[inline]
fn plus(a: Point, b: Point) -> Point {
    [a[0] + b[0], a[1] + b[1]]
}

#[inline]
fn minus(a: Point, b: Point) -> Point {
    [a[0] - b[0], a[1] - b[1]]
}

#[inline]
fn times(a: Point, factor: f64) -> Point {
    [a[0] * factor, a[1] * factor]
}

#[inline]
fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1]
}

#[inline]
fn cross(a: Point, b: Point) -> f64 {
    a[0] * b[1] - a[1] * b[0]
}

#[inline]
fn between(a: Point, b: Point, t: f64) -> Point {
    plus(a, times(minus(b, a), t))
}

fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}
