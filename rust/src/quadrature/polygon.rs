//! Polygons as signed edges: splitting them, and exact moments within a half-plane or a disc.

use super::{Linear, Point, between, cross, dot, minus, plus, times};

/// Area, and the integrals of position and of squared distance from the origin.
#[derive(Clone, Copy, Default, Debug)]
pub struct Moments {
    pub area: f64,
    pub first: Point,
    /// The integral of squared distance. Only the methods that measure from the origin fill it in.
    pub squared: f64,
}

impl Moments {
    #[inline]
    pub fn without(&self, part: &Self) -> Self {
        Self { area: self.area - part.area, first: minus(self.first, part.first), squared: self.squared - part.squared }
    }

    /// Adds the signed triangle between the origin, `a` and `b`.
    #[inline]
    fn add_triangle(&mut self, a: Point, b: Point) {
        let area = 0.5 * cross(a, b);
        self.area += area;
        self.first = plus(self.first, times(plus(a, b), area * (1.0 / 3.0)));
    }

    #[inline]
    fn add_with_squares(&mut self, a: Point, b: Point) {
        self.add_triangle(a, b);
        self.squared += cross(a, b) * (dot(a, a) + dot(a, b) + dot(b, b)) * (1.0 / 12.0);
    }

    /// Adds the signed sector of a circle about the origin, between the directions of `a` and `b`.
    fn add_sector(&mut self, a: Point, b: Point, radius: f64) {
        let area = 0.5 * radius * radius * cross(a, b).atan2(dot(a, b));
        let turn = minus(times(b, dot(b, b).sqrt().recip()), times(a, dot(a, a).sqrt().recip()));
        self.area += area;
        self.first = plus(self.first, times([turn[1], -turn[0]], radius.powi(3) / 3.0));
        self.squared += 0.5 * area * radius * radius;
    }

    #[inline]
    fn moved_by(self, shift: Point) -> Self {
        Self { first: plus(self.first, times(shift, self.area)), ..self }
    }
}

/// Rings that count positively when anticlockwise and negatively (holes) when clockwise.
#[derive(Clone, Default, Debug)]
pub struct Polygon {
    points: Vec<Point>,
    ends: Vec<usize>,
}

impl Polygon {
    pub fn new(ring: &[Point]) -> Self {
        Self { points: ring.to_vec(), ends: vec![ring.len()] }
    }

    pub fn push(&mut self, ring: impl Iterator<Item = Point>) {
        self.points.extend(ring);
        self.close_ring();
    }

    /// Takes `part` away, by adding its rings backwards.
    pub fn subtract(&mut self, part: Outline) {
        part.rings().for_each(|ring| self.push(ring.iter().rev().copied()));
    }

    pub fn outline(&self) -> Outline<'_> {
        Outline { points: &self.points, ends: &self.ends }
    }

    fn close_ring(&mut self) {
        let start = self.ends.last().copied().unwrap_or(0);
        if self.points.len() - start < 3 { self.points.truncate(start) } else { self.ends.push(self.points.len()) }
    }
}

/// A borrowed [`Polygon`].
#[derive(Clone, Copy)]
pub struct Outline<'a> {
    pub points: &'a [Point],
    pub ends: &'a [usize],
}

impl<'a> Outline<'a> {
    pub fn to_owned(self) -> Polygon {
        Polygon { points: self.points.to_vec(), ends: self.ends.to_vec() }
    }

    /// Writes into `image` the polygon whose vertices are `f` of these.
    pub fn map_into(self, image: &mut Polygon, f: impl Fn(Point) -> Point) {
        image.points.clear();
        image.points.extend(self.points.iter().map(|&p| f(p)));
        self.ends.clone_into(&mut image.ends);
    }

    #[inline]
    fn rings(self) -> impl Iterator<Item = &'a [Point]> {
        self.ends.iter().scan(0, move |start, &end| Some(&self.points[std::mem::replace(start, end)..end]))
    }

    #[inline]
    fn each_edge(self, mut visit: impl FnMut(Point, Point)) {
        for ring in self.rings() {
            let mut from = ring[ring.len() - 1];
            for &to in ring {
                visit(from, to);
                from = to;
            }
        }
    }

    /// The least and greatest value of `f`.
    #[inline]
    pub fn range(self, f: &Linear) -> (f64, f64) {
        self.points.iter().map(|&p| f.at(p)).fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
            (if value < low { value } else { low }, if value > high { value } else { high })
        })
    }

    #[inline]
    pub fn moments(self) -> Moments {
        let mut sum = Moments::default();
        let Some(&origin) = self.points.first() else { return sum };
        self.each_edge(|a, b| sum.add_triangle(minus(a, origin), minus(b, origin)));
        sum.moved_by(origin)
    }

    /// The parts where `f` is below and above `level` (Sutherland-Hodgman). A concave ring may come
    /// back with edges of no width along the cut, which add nothing to any moment.
    pub fn split(self, f: &Linear, level: f64) -> [Polygon; 2] {
        let mut parts = [(); 2].map(|()| Polygon { points: Vec::with_capacity(self.points.len() + 2), ends: vec![] });
        for ring in self.rings() {
            let mut from = ring[ring.len() - 1];
            let mut before = f.at(from) - level;
            for &to in ring {
                let after = f.at(to) - level;
                if (before < 0.0 && after > 0.0) || (before > 0.0 && after < 0.0) {
                    let crossing = between(from, to, before / (before - after));
                    parts.iter_mut().for_each(|part| part.points.push(crossing));
                }
                if after <= 0.0 {
                    parts[0].points.push(to);
                }
                if after >= 0.0 {
                    parts[1].points.push(to);
                }
                (from, before) = (to, after);
            }
            parts.iter_mut().for_each(Polygon::close_ring);
        }
        parts
    }

    /// Moments of the part where `f`, a signed distance, is below `level`.
    #[inline]
    pub fn below(self, f: &Linear, level: f64) -> Moments {
        // Seen from a point on the cut, the edges that would close the part have no area.
        let origin = minus(self.points[0], times([f.x, f.y], f.at(self.points[0]) - level));
        let mut sum = Moments::default();
        self.each_edge(|a, b| {
            let (a, b) = (minus(a, origin), minus(b, origin));
            let (before, after) = (dot(a, [f.x, f.y]), dot(b, [f.x, f.y]));
            match (before < 0.0, after < 0.0) {
                (true, true) => sum.add_triangle(a, b),
                (true, false) => sum.add_triangle(a, between(a, b, before / (before - after))),
                (false, true) => sum.add_triangle(between(a, b, before / (before - after)), b),
                (false, false) => {}
            }
        });
        sum.moved_by(origin)
    }

    /// Moments of the whole shape, with the squared distance from the origin.
    pub fn moments_about_origin(self) -> Moments {
        let mut sum = Moments::default();
        self.each_edge(|a, b| sum.add_with_squares(a, b));
        sum
    }

    /// Moments of the part within `radius` of the origin.
    pub fn within(self, radius: f64) -> Moments {
        let mut sum = Moments::default();
        if radius <= 0.0 {
            return sum;
        }
        self.each_edge(|a, b| {
            let step = minus(b, a);
            let length = dot(step, step);
            if length == 0.0 {
                return;
            }
            let nearest = -dot(a, step) / length;
            let half_chord = ((radius * radius - cross(a, step).powi(2) / length) / length).max(0.0).sqrt();
            let (enter, leave) = ((nearest - half_chord).clamp(0.0, 1.0), (nearest + half_chord).clamp(0.0, 1.0));
            let (p, q) = (between(a, b, enter), between(a, b, leave));
            if enter > 0.0 {
                sum.add_sector(a, p, radius);
            }
            sum.add_with_squares(p, q);
            if leave < 1.0 {
                sum.add_sector(q, b, radius);
            }
        });
        sum
    }
}
