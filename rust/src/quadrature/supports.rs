//! The shapes that surveys cover, and how each is cut into pieces.

use super::collector::{Collector, Cut, Piece};
use super::curve::{Curve, spans};
use super::partition::overlay;
use super::polygon::{Moments, Outline, Polygon};
use super::{AXES, Cell, Indicatrix, Linear, Partition, Point, distance, dot, minus, plus, times};
use crate::control::{Error, Result, Stop, require, require_offsets};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// A circle on the ground is an ellipse in a distorted plane, and is followed there by this many chords.
const CHORDS: u32 = 128;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Shape {
    /// Each vertex, with weight 1.
    Points,
    Line,
    Polygon,
    /// A disc around each vertex.
    Discs,
    /// A rectangle along each segment, with no end caps.
    Strip,
    /// A circle around each vertex.
    Circles,
    /// The two lines parallel to each segment.
    Parallels,
}

impl TryFrom<u8> for Shape {
    type Error = Error;

    fn try_from(code: u8) -> Result<Self> {
        use Shape::*;
        let shapes = [Points, Line, Polygon, Discs, Strip, Circles, Parallels];
        shapes.get(usize::from(code)).copied().ok_or_else(|| Error::Invalid(format!("no shape has the code {code}")))
    }
}

/// Supports in columns. A support is some paths, and a path (a line or a ring) is some vertices.
pub struct Supports {
    pub shapes: Vec<Shape>,
    pub radii: Vec<f64>,
    pub path_offsets: Vec<usize>,
    pub vertex_offsets: Vec<usize>,
    pub holes: Vec<bool>,
    pub vertices: Vec<Point>,
    /// Tissot's indicatrix at each vertex, or none where the plane is true to scale. With them, radii and the
    /// weights of all shapes but polygons are lengths and areas on the ground.
    pub indicatrices: Vec<Indicatrix>,
}

impl Supports {
    fn check(&self) -> Result<()> {
        let count = self.shapes.len();
        require(self.radii.len() == count && self.path_offsets.len() == count + 1, "each support needs a radius")?;
        require(self.vertex_offsets.len() == self.holes.len() + 1, "each path needs a hole flag")?;
        require_offsets(&self.path_offsets, self.holes.len(), "paths")?;
        require_offsets(&self.vertex_offsets, self.vertices.len(), "vertices")?;
        let has_all = self.indicatrices.is_empty() || self.indicatrices.len() == self.vertices.len();
        require(has_all && self.indicatrices.iter().all(Indicatrix::is_valid), "each vertex needs a finite scale")?;
        require(self.radii.iter().all(|radius| (0.0..1e100).contains(radius)), "radii must be finite")?;
        require(self.vertices.as_flattened().iter().all(|value| value.abs() < 1e100), "vertices must be finite")
    }
}

/// Cuts every support by every partition. Discs and strips are also sliced at `edges`, which are
/// rising shares of the radius; `[0, 1]` leaves them whole. Other shapes fall in the first slice.
pub fn cut(supports: &Supports, partitions: &[&Partition], edges: &[f64], centroids: bool, stop: &Stop) -> Result<Cut> {
    supports.check()?;
    let rising = edges.len() >= 2 && edges[0] >= 0.0 && edges.windows(2).all(|pair| pair[0] < pair[1]);
    require(rising && edges[edges.len() - 1] <= 1.0, "slice edges must rise from 0 or more to 1 or less")?;
    let count = supports.shapes.len();
    let per_chunk = count.div_ceil(16).clamp(1, 4096);
    let chunks = (0..count.div_ceil(per_chunk))
        .into_par_iter()
        .map(|chunk| {
            let mut cutter = Cutter::new(partitions, edges, centroids);
            for support in chunk * per_chunk..count.min((chunk + 1) * per_chunk) {
                stop.check()?;
                cutter.support(supports, support);
            }
            Ok(cutter.out.cut)
        })
        .collect::<Result<Vec<Cut>>>()?;
    let total = |size: fn(&Cut) -> usize| chunks.iter().map(size).sum::<usize>();
    require(total(|chunk| chunk.weight.len()) < u32::MAX as usize, "the supports have too many nodes")?;
    let mut all = Cut::default();
    all.cells.reserve_exact(total(|chunk| chunk.cells.len()));
    all.patch.reserve_exact(total(|chunk| chunk.patch.len()));
    all.weight.reserve_exact(total(|chunk| chunk.weight.len()));
    all.tilt.reserve_exact(total(|chunk| chunk.tilt.len()));
    chunks.into_iter().for_each(|chunk| all.append(&chunk));
    Ok(all)
}

/// One straight segment of a line, with the scale of the ground around it.
struct Leg {
    from: Point,
    to: Point,
    /// The signed distance from the segment in the plane, positive on its left.
    side: Linear,
    /// The image of a unit step to the left on the ground.
    across: Point,
    /// The distance in the plane from the segment to the end of that step.
    width: f64,
    ground_per_unit: f64,
}

impl Leg {
    fn new(from: Point, to: Point, scale: Option<Indicatrix>) -> Self {
        let (side, step) = (Linear::left_of(from, to), minus(to, from));
        let Some(scale) = scale else {
            return Self { from, to, side, across: [side.x, side.y], width: 1.0, ground_per_unit: 1.0 };
        };
        let across = scale.across(step);
        Self {
            from,
            to,
            side,
            across,
            width: dot(across, [side.x, side.y]),
            ground_per_unit: scale.ground_per_unit(step),
        }
    }
}

struct Cutter<'a> {
    partitions: &'a [&'a Partition],
    edges: &'a [f64],
    out: Collector,
    origin: Point,
    cells: Vec<Cell>,
    breaks: Vec<f64>,
}

impl<'a> Cutter<'a> {
    fn new(partitions: &'a [&'a Partition], edges: &'a [f64], centroids: bool) -> Self {
        let out = Collector::new(edges.len() - 1, centroids);
        Self { partitions, edges, out, origin: [0.0; 2], cells: vec![], breaks: vec![] }
    }

    fn support(&mut self, all: &Supports, support: usize) {
        let (shape, radius) = (all.shapes[support], all.radii[support]);
        let numbers = all.path_offsets[support]..all.path_offsets[support + 1];
        let vertices = &all.vertices[all.vertex_offsets[numbers.start]..all.vertex_offsets[numbers.end]];
        let paths =
            numbers.clone().map(|k| (&all.vertices[all.vertex_offsets[k]..all.vertex_offsets[k + 1]], all.holes[k]));
        let origin = vertices.first().copied().unwrap_or_default();
        let local = |i: usize| minus(all.vertices[i], origin);
        let points = (all.vertex_offsets[numbers.start]..all.vertex_offsets[numbers.end])
            .map(|i| (local(i), all.indicatrices.get(i).copied()));
        let segments = (numbers.flat_map(|k| all.vertex_offsets[k] + 1..all.vertex_offsets[k + 1]))
            .filter(|&i| distance(all.vertices[i - 1], all.vertices[i]) > 1e-100)
            .map(|i| {
                let scale = all.indicatrices.get(i).map(|scale| scale.midway_to(&all.indicatrices[i - 1]));
                Leg::new(local(i - 1), local(i), scale)
            });

        let one_piece = matches!((shape, vertices.len()), (Shape::Polygon, _) | (Shape::Discs, 1) | (Shape::Strip, 2));
        let straight = self.partitions.iter().all(|partition| matches!(partition, Partition::Grid(_)));
        self.out.begin(!(one_piece && straight));
        self.origin = origin;
        match shape {
            Shape::Points => points.for_each(|(p, _)| self.point(p, p, 1.0)),
            Shape::Line => segments.for_each(|leg| self.curve(Curve::Segment(leg.from, leg.to), leg.ground_per_unit)),
            Shape::Polygon => self.polygon(paths),
            Shape::Discs => points.for_each(|(centre, scale)| self.disc(centre, radius, scale)),
            Shape::Strip => segments.for_each(|leg| self.strip(&leg, radius)),
            Shape::Circles => points.for_each(|(centre, scale)| self.circle(centre, radius, scale)),
            Shape::Parallels => segments.for_each(|leg| self.parallels(&leg, radius)),
        }
        self.out.finish(origin);
    }

    /// Adds a piece that lies in the same cells as `inside`.
    fn point(&mut self, inside: Point, centroid: Point, weight: f64) {
        self.cells.extend(self.partitions.iter().map(|partition| partition.locate(self.origin, inside)));
        let patch = self.out.patch(&self.cells);
        self.cells.clear();
        self.out.add(0, Piece { patch, weight, tilt: 0.0, first: times(centroid, weight) });
    }

    fn circle(&mut self, centre: Point, radius: f64, scale: Option<Indicatrix>) {
        let Some(scale) = scale else { return self.curve(Curve::Circle(centre, radius), 1.0) };
        let at = |k: u32| scale.in_plane(Curve::Circle([0.0; 2], radius).at(f64::from(k) / f64::from(CHORDS)));
        for chord in (0..CHORDS).map(|k| Curve::Segment(plus(centre, at(k)), plus(centre, at(k + 1)))) {
            self.curve(chord, TAU * radius / f64::from(CHORDS) / chord.length());
        }
    }

    fn curve(&mut self, curve: Curve, ground_per_unit: f64) {
        let (mut breaks, length) = (std::mem::take(&mut self.breaks), curve.length() * ground_per_unit);
        self.partitions.iter().for_each(|partition| partition.breaks(self.origin, &curve, &mut breaks));
        for (start, end) in spans(&mut breaks).filter(|_| length > 0.0) {
            // The test point avoids the middle, which is where a circle about a cell's centre touches its edge.
            let inside = curve.at(start + 0.4142 * (end - start));
            self.point(inside, curve.centroid((start, end)), length * (end - start));
        }
        breaks.clear();
        self.breaks = breaks;
    }

    fn parallels(&mut self, &Leg { from, to, across, ground_per_unit, .. }: &Leg, offset: f64) {
        // Rounded distances put lines on cell edges. Each line then takes the cell nearer the
        // transect, and at distance 0 the two take a side each.
        let nudge = 1e-13 * (dot(self.origin, self.origin).sqrt() + distance(from, to) + offset);
        let offset = (offset - nudge).max(nudge);
        for shift in [offset, -offset].map(|offset| times(across, offset)) {
            self.curve(Curve::Segment(plus(from, shift), plus(to, shift)), ground_per_unit);
        }
    }

    fn polygon<'p>(&mut self, rings: impl Iterator<Item = (&'p [Point], bool)>) {
        let (mut polygon, origin, out) = (Polygon::default(), self.origin, &mut self.out);
        for (ring, hole) in rings.filter(|(ring, _)| ring.len() >= 3) {
            let anticlockwise = Outline { points: ring, ends: &[ring.len()] }.moments().area > 0.0;
            let local = ring.iter().map(|&p| minus(p, origin));
            if anticlockwise == hole { polygon.push(local.rev()) } else { polygon.push(local) }
        }
        let least = 1e-15 * polygon.outline().moments().area.abs();
        overlay(self.partitions, origin, polygon.outline(), &mut self.cells, &mut |cells, part| {
            let Moments { area, first, .. } = part.moments();
            if area > least {
                let patch = out.patch(cells);
                out.add(0, Piece { patch, weight: area, tilt: 0.0, first });
            }
        });
    }

    fn strip(&mut self, leg: &Leg, radius: f64) {
        let (&Leg { from, to, side, .. }, edges, out) = (leg, self.edges, &mut self.out);
        let shift = times(leg.across, edges[edges.len() - 1] * radius);
        let (radius, ground) = (radius * leg.width, leg.ground_per_unit / leg.width);
        // The levels bound the slices on the right, a gap if the first edge is not 0, and the slices on the left.
        let levels: Vec<f64> =
            edges.iter().rev().map(|e| -e * radius).chain(edges.iter().map(|e| e * radius)).collect();
        let (gap, last) = (edges.len() - 1, levels.len() - 2);
        let rectangle = Polygon::new(&[minus(from, shift), minus(to, shift), plus(to, shift), plus(from, shift)]);
        let (least, rounding) = (1e-15 * radius * distance(from, to), 1e-12 * radius);
        let mut zone = 0;
        overlay(self.partitions, self.origin, rectangle.outline(), &mut self.cells, &mut |cells, part| {
            let (low, high) = part.range(&side);
            // Neighbouring cells come in turn, so the search starts from the previous cell's zone.
            while zone > 0 && levels[zone] > low + rounding {
                zone -= 1;
            }
            while zone < last && levels[zone + 1] <= low + rounding {
                zone += 1;
            }
            let (whole, mut passed, mut patch) = (part.moments(), Moments::default(), None);
            for k in zone..=last {
                let is_last = k == last || levels[k + 1] >= high - rounding;
                let reached = if is_last { whole } else { part.below(&side, levels[k + 1]) };
                let Moments { area, first, .. } = reached.without(&passed);
                if area > least && k != gap {
                    let middle = 0.5 * (levels[k] + levels[k + 1]);
                    let across = dot(first, [side.x, side.y]) + (side.constant - middle) * area;
                    let tilt = 2.0 * across / (levels[k + 1] - levels[k]);
                    let (slice, tilt) = if k < gap { (gap - 1 - k, -tilt) } else { (k - gap - 1, tilt) };
                    let patch = *patch.get_or_insert_with(|| out.patch(cells));
                    out.add(
                        slice,
                        Piece { patch, weight: area * ground, tilt: tilt * ground, first: times(first, ground) },
                    );
                }
                if is_last {
                    break;
                }
                passed = reached;
            }
        });
    }

    /// Cuts a disc. In a distorted plane its square is cut there, and each part is then measured on the ground.
    fn disc(&mut self, centre: Point, radius: f64, scale: Option<Indicatrix>) {
        let (edges, out) = (self.edges, &mut self.out);
        let in_plane = |p: Point| scale.map_or(p, |scale| scale.in_plane(p));
        let square =
            Polygon::new(&[[-radius, -radius], [radius, -radius], [radius, radius], [-radius, radius]].map(in_plane));
        let (least, mut on_ground) = (1e-13 * radius * radius, Polygon::default());
        overlay(self.partitions, plus(self.origin, centre), square.outline(), &mut self.cells, &mut |cells, part| {
            let part = scale.map_or(part, |scale| {
                part.map_into(&mut on_ground, |p| scale.on_ground(p));
                on_ground.outline()
            });
            let gaps = AXES.map(|axis| part.range(&axis)).map(|(low, high)| low.max(-high).max(0.0));
            let nearest = dot(gaps, gaps).sqrt();
            let farthest = part.points.iter().fold(0.0, |most, &p| dot(p, p).max(most)).sqrt();
            let start = edges.partition_point(|edge| edge * radius <= nearest).saturating_sub(1);
            let mut passed =
                if edges[start] * radius > nearest { part.within(edges[start] * radius) } else { Moments::default() };
            let mut patch = None;
            for slice in (start..edges.len() - 1).take_while(|&slice| edges[slice] * radius < farthest) {
                let (inner, outer) = (edges[slice] * radius, edges[slice + 1] * radius);
                let reached = if outer >= farthest { part.moments_about_origin() } else { part.within(outer) };
                let Moments { area, first, squared } = reached.without(&passed);
                if area > least {
                    let tilt =
                        (2.0 * squared - (inner * inner + outer * outer) * area) / (outer * outer - inner * inner);
                    let patch = *patch.get_or_insert_with(|| out.patch(cells));
                    out.add(
                        slice,
                        Piece { patch, weight: area, tilt, first: plus(in_plane(first), times(centre, area)) },
                    );
                }
                passed = reached;
            }
        });
    }
}
