//! Tissot's indicatrix: how a map projection stretches a small patch of ground.

use super::{Point, dot, times};

/// The symmetric matrix `[xx, xy, yy]` that takes a short step on the ground to its image in the plane.
#[derive(Clone, Copy, Debug)]
pub struct Indicatrix(pub [f64; 3]);

impl Indicatrix {
    pub fn is_valid(&self) -> bool {
        self.0[0] > 0.0 && self.area_scale() > 0.0 && self.area_scale().is_finite()
    }

    /// The area in the plane of one unit of area on the ground.
    pub fn area_scale(&self) -> f64 {
        self.0[0] * self.0[2] - self.0[1] * self.0[1]
    }

    pub fn midway_to(&self, other: &Self) -> Self {
        Self([0, 1, 2].map(|k| 0.5 * (self.0[k] + other.0[k])))
    }

    pub fn in_plane(&self, [x, y]: Point) -> Point {
        [self.0[0] * x + self.0[1] * y, self.0[1] * x + self.0[2] * y]
    }

    pub fn on_ground(&self, [x, y]: Point) -> Point {
        times([self.0[2] * x - self.0[1] * y, self.0[0] * y - self.0[1] * x], self.area_scale().recip())
    }

    /// The ground covered by one unit of length in the plane, in the direction of `step`.
    pub fn ground_per_unit(&self, step: Point) -> f64 {
        let ground = self.on_ground(step);
        (dot(ground, ground) / dot(step, step)).sqrt()
    }

    /// The image of a unit step that is, on the ground, square to `step` and on its left.
    pub fn across(&self, step: Point) -> Point {
        let [x, y] = self.on_ground(step);
        self.in_plane(times([-y, x], x.hypot(y).recip()))
    }
}
