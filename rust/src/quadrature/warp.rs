//! The grid of a raster in another coordinate system, whose cell edges are curved in ours.
//!
//! The raster is never resampled. The plane is divided into the tiles of a k-d tree, small ones near
//! a pole or a seam, and within each the raster's column and row are interpolated bicubically from
//! exactly transformed points. A shape is cut by the tangent grid once it is so small that the edges
//! are straight within [`TOLERANCE`].

use super::curve::{Curve, Span};
use super::grid::Grid;
use super::polygon::Outline;
use super::spacing::Spacing;
use super::{AXES, Cell, Linear, Point, minus, plus};
use crate::control::{Result, require};

/// How far an edge may be displaced, as a share of the cell or of the shape, whichever is smaller.
const TOLERANCE: f64 = 2e-5;
/// A shape is halved into no more than this many pieces along each axis. That binds only for a shape
/// as large as a continent, whose many displaced edges then cancel.
const MOST_PIECES: f64 = 256.0;
/// A piece is not halved once it is this many times smaller than both a cell and the shape. That binds
/// only beside a pole or the edge of a map, where edges bend without limit.
const PIECES_IN_A_CELL: f64 = 8.0;

/// A rectangle of the plane, with the raster's column and row at a 4-by-4 lattice that spans it.
struct Tile {
    corner: Point,
    size: Point,
    knots: [Point; 16],
    /// The largest second derivatives of the column or the row: in x twice, in x and y, and in y twice.
    curvature: [f64; 3],
    /// The axis across which the tile is halved, and the position of its lower half. The upper one follows.
    halves: Option<(usize, usize)>,
}

pub struct Warp {
    tiles: Vec<Tile>,
    spacing: Spacing,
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

impl Tile {
    fn new([west, south, east, north]: [f64; 4], knots: [Point; 16], halves: Option<(usize, usize)>) -> Self {
        let size = [east - west, north - south];
        // The largest of the differences k[i] - k[i + a] - k[i + b] + k[i + a + b] that fit in the lattice.
        let difference = |a: usize, b: usize| {
            let fits = |i: &usize| i % 4 + a % 4 + b % 4 < 4 && i + a + b < 16;
            let each =
                (0..16).filter(fits).map(|i| minus(plus(knots[i], knots[i + a + b]), plus(knots[i + a], knots[i + b])));
            each.flatten().fold(0.0, |most: f64, value| most.max(value.abs()))
        };
        let [dx, dy] = size.map(|side| side / 3.0);
        let curvature = [difference(1, 1) / (dx * dx), difference(1, 4) / (dx * dy), difference(4, 4) / (dy * dy)];
        Self { corner: [west, south], size, knots, curvature, halves }
    }

    /// Where the tile is halved along `axis`, counted from `origin`.
    fn middle(&self, origin: Point, axis: usize) -> f64 {
        self.corner[axis] - origin[axis] + 0.5 * self.size[axis]
    }

    /// The straight grid that touches the curved one at `at`, in coordinates counted from `origin`.
    fn tangent(&self, origin: Point, at: Point) -> Grid {
        let steps = self.size.map(|side| side / 3.0);
        let [(wx, dx), (wy, dy)] = [0, 1].map(|k| cubic((origin[k] - self.corner[k] + at[k]) / steps[k] - 1.0));
        let axes = [0, 1].map(|k| {
            let (mut value, mut x, mut y) = (self.knots[0][k], 0.0, 0.0);
            for (a, b) in (0..16).map(|n| (n % 4, n / 4)) {
                let index = self.knots[4 * b + a][k] - self.knots[0][k];
                value += wx[a] * wy[b] * index;
                x += dx[a] * wy[b] * index / steps[0];
                y += wx[a] * dy[b] * index / steps[1];
            }
            Linear { x, y, constant: value - x * at[0] - y * at[1] }
        });
        Grid { axes }
    }

    /// How far, in cells, the tangent grid strays within a box: the parts due to its width and to its height.
    fn displacement(&self, [width, height]: Point) -> Point {
        let [xx, xy, yy] = self.curvature;
        [(xx * width + xy * height) * width / 8.0, (yy * height + xy * width) * height / 8.0]
    }

    /// The displacement, in cells, that is allowed for a shape of this size near `at`.
    fn tolerance(&self, origin: Point, at: Point, size: f64) -> f64 {
        TOLERANCE * (size / self.tangent(origin, at).cell_area().sqrt()).clamp(1e-6, 1.0)
    }
}

impl Warp {
    /// Each tile has its west, south, east and north in `boxes`, and its lattice, from west to east and then
    /// south to north, in `knots`. The first holds all the rest. `halves` is negative for a tile that is not
    /// halved, and otherwise twice the position of its lower half, plus 1 if the cut runs east-west.
    pub fn new(boxes: &[[f64; 4]], knots: &[[Point; 16]], halves: &[i64], edges: [Vec<f64>; 2]) -> Result<Self> {
        let count = boxes.len();
        require(count > 0 && knots.len() == count && halves.len() == count, "each tile of a warp needs a lattice")?;
        require(knots.as_flattened().as_flattened().iter().all(|index| index.is_finite()), "a lattice must be finite")?;
        let has_area = |[west, south, east, north]: &[f64; 4]| {
            west < east && south < north && (east - west + north - south).is_finite()
        };
        require(boxes.iter().all(has_area), "a warp's tiles must have an area")?;
        let halves = halves.iter().map(|&code| usize::try_from(code).ok().map(|code| (code % 2, code / 2)));
        let tiles: Vec<_> = halves.enumerate().map(|(i, halves)| Tile::new(boxes[i], knots[i], halves)).collect();
        let is_tree = (0..count).all(|i| tiles[i].halves.is_none_or(|(_, lower)| i < lower && lower + 1 < count));
        require(is_tree, "a tile's halves must follow it")?;
        Ok(Self { tiles, spacing: Spacing::new(edges)? })
    }

    pub fn locate(&self, origin: Point, p: Point) -> Cell {
        let mut tile = &self.tiles[0];
        while let Some((axis, lower)) = tile.halves {
            tile = &self.tiles[lower + usize::from(p[axis] >= tile.middle(origin, axis))];
        }
        self.spacing.locate(&tile.tangent(origin, p), p)
    }

    pub fn breaks(&self, origin: Point, curve: &Curve, found: &mut Vec<f64>) {
        self.breaks_within(&self.tiles[0], origin, curve, (0.0, 1.0), found);
    }

    fn breaks_within(&self, tile: &Tile, origin: Point, curve: &Curve, (start, end): Span, found: &mut Vec<f64>) {
        if let Some((axis, lower)) = tile.halves {
            let (middle, mut ends) = (tile.middle(origin, axis), vec![start, end]);
            curve.crossings(&AXES[axis], middle, (start, end), &mut ends);
            ends.sort_by(f64::total_cmp);
            for pair in ends.windows(2) {
                let is_upper = curve.at(pair[0] + 0.4142 * (pair[1] - pair[0]))[axis] >= middle;
                self.breaks_within(
                    &self.tiles[lower + usize::from(is_upper)],
                    origin,
                    curve,
                    (pair[0], pair[1]),
                    found,
                );
            }
            return;
        }
        // A line has no width to average a displaced edge over, so it gets a finer tolerance.
        let tolerance = tile.tolerance(origin, curve.at(start), curve.length()) / 16.0;
        let [x, y] = tile.displacement([curve.length() * (end - start); 2]);
        let pieces = ((x + y) / tolerance).sqrt().ceil().clamp(1.0, 4.0 * MOST_PIECES);
        for piece in 0..pieces as u32 {
            let span = [piece, piece + 1].map(|k| start + (end - start) * f64::from(k) / pieces).into();
            self.spacing.breaks(&tile.tangent(origin, curve.centroid(span)), curve, span, found);
            found.push(span.0);
        }
    }

    pub fn cut(&self, origin: Point, shape: Outline, visit: &mut impl FnMut(Cell, Outline)) {
        let least = AXES.map(|axis| shape.range(&axis)).map(|(low, high)| (high - low) / MOST_PIECES);
        self.cut_within(&self.tiles[0], origin, shape, (shape.moments().area.abs().sqrt(), least), visit);
    }

    /// Cuts the part of a shape that lies within one tile. `size` is that of the whole shape, and `least` the
    /// smallest width and height into which to halve it.
    fn cut_within(
        &self,
        tile: &Tile,
        origin: Point,
        shape: Outline,
        (size, least): (f64, Point),
        visit: &mut impl FnMut(Cell, Outline),
    ) {
        let Some(&start) = shape.points.first() else { return };
        let Some((axis, lower)) = tile.halves else {
            let finest = tile.tangent(origin, start).cell_area().sqrt().min(size) / PIECES_IN_A_CELL;
            let least = least.map(|side| side.max(finest));
            return self.straighten(tile, origin, shape, (tile.tolerance(origin, start, size), least), visit);
        };
        let (middle, (low, high)) = (tile.middle(origin, axis), shape.range(&AXES[axis]));
        if high <= middle || low >= middle {
            return self.cut_within(
                &self.tiles[lower + usize::from(low >= middle)],
                origin,
                shape,
                (size, least),
                visit,
            );
        }
        for (half, part) in self.tiles[lower..].iter().zip(shape.split(&AXES[axis], middle)) {
            self.cut_within(half, origin, part.outline(), (size, least), visit);
        }
    }

    /// Halves a shape that lies in one tile until the tangent grid serves for each piece.
    fn straighten(
        &self,
        tile: &Tile,
        origin: Point,
        shape: Outline,
        (tolerance, least): (f64, Point),
        visit: &mut impl FnMut(Cell, Outline),
    ) {
        if shape.points.is_empty() {
            return;
        }
        let ranges = AXES.map(|axis| shape.range(&axis));
        let (middle, extent) = (ranges.map(|(low, high)| 0.5 * (low + high)), ranges.map(|(low, high)| high - low));
        let displacement = tile.displacement(extent);
        let [x, y] = [0, 1].map(|k| if extent[k] > least[k].max(1e-9 * tile.size[k]) { displacement[k] } else { 0.0 });
        if x + y > tolerance {
            // Where the two curvatures are alike, the longer side is halved, which keeps the pieces compact.
            let axis = usize::from(y * extent[1] > x * extent[0]);
            for part in shape.split(&AXES[axis], middle[axis]) {
                self.straighten(tile, origin, part.outline(), (tolerance, least), visit);
            }
        } else {
            self.spacing.cut(&tile.tangent(origin, middle), shape, visit);
        }
    }
}
