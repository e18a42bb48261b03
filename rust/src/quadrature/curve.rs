//! Straight segments and circles, parametrised from 0 to 1, and where they cross straight lines.

use super::{Linear, Point, between, distance, plus};
use std::f64::consts::TAU;

#[derive(Clone, Copy)]
pub enum Curve {
    Segment(Point, Point),
    Circle(Point, f64),
}

/// A stretch of a curve's parameter.
pub type Span = (f64, f64);

impl Curve {
    pub fn at(&self, t: f64) -> Point {
        match *self {
            Self::Segment(from, to) => between(from, to, t),
            Self::Circle(centre, radius) => plus(centre, [radius * (TAU * t).cos(), radius * (TAU * t).sin()]),
        }
    }

    pub fn length(&self) -> f64 {
        match *self {
            Self::Segment(from, to) => distance(from, to),
            Self::Circle(_, radius) => TAU * radius,
        }
    }

    pub fn centroid(&self, (start, end): Span) -> Point {
        let middle = self.at(0.5 * (start + end));
        match *self {
            Self::Segment(..) => middle,
            Self::Circle(centre, _) => {
                let half_angle = 0.5 * TAU * (end - start);
                between(centre, middle, half_angle.sin() / half_angle)
            }
        }
    }

    /// Bounds on `f` over `span`, not necessarily tight.
    pub fn range(&self, f: &Linear, (start, end): Span) -> (f64, f64) {
        match *self {
            Self::Segment(..) => {
                let (a, b) = (f.at(self.at(start)), f.at(self.at(end)));
                (a.min(b), a.max(b))
            }
            Self::Circle(centre, radius) => {
                let half_arc = 0.5 * TAU * radius * (end - start);
                let (middle, reach) =
                    if half_arc < radius { (self.at(0.5 * (start + end)), half_arc) } else { (centre, radius) };
                let reach = reach * f.x.hypot(f.y);
                (f.at(middle) - reach, f.at(middle) + reach)
            }
        }
    }

    /// Appends the parameters inside `span` at which `f` equals `level`.
    pub fn crossings(&self, f: &Linear, level: f64, (start, end): Span, found: &mut Vec<f64>) {
        // A curve that misses the line gives NaN or an infinity, which is inside no span.
        let roots = match *self {
            Self::Segment(from, to) => [(level - f.at(from)) / (f.at(to) - f.at(from)), f64::NAN],
            Self::Circle(centre, radius) => {
                let (facing, aside) = (f.y.atan2(f.x), ((level - f.at(centre)) / (radius * f.x.hypot(f.y))).acos());
                [facing - aside, facing + aside].map(|angle| (angle / TAU).rem_euclid(1.0))
            }
        };
        found.extend(roots.into_iter().filter(|&t| start < t && t < end));
    }
}

/// The spans between `breaks`. Breaks that differ only by rounding count as one.
pub fn spans(breaks: &mut Vec<f64>) -> impl Iterator<Item = Span> {
    const ROUNDING: f64 = 1e-9;
    breaks.retain(|&t| t < 1.0 - ROUNDING);
    breaks.extend([0.0, 1.0]);
    breaks.sort_by(f64::total_cmp);
    breaks.dedup_by(|later, earlier| *later - *earlier < ROUNDING);
    breaks.windows(2).map(|pair| (pair[0], pair[1]))
}
