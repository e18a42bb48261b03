//! Nested dissection (George 1973) by straight cuts through the plane, and by cuts between periods.
//!
//! A cut at the median parts the variables in two. The *separator* holds one end of each edge that crosses it, and is
//! eliminated after both halves, which are then independent and are cut in turn.
//!
//! A field through time fills a box. A cut through the plane takes a line of vertices in every period, and a cut in time
//! takes every vertex in one period, so the cheaper depends on the shape of the part.

use super::Lists;
use crate::control::{Result, Stop};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A part of no more variables than this is not cut, since it ends up in one dense supernode anyway.
const MAX_LEAF_SIZE: usize = 6;
/// A median is taken from at most this many variables. It then parts them evenly to within a few per cent.
const MEDIAN_SAMPLE_SIZE: usize = 999;
/// Halves with fewer variables than this are cut on one thread. The value is empirical, and changes no order.
const MIN_PARALLEL_SIZE: usize = 500;
/// The normals of the cuts that are tried. On a rook lattice a diagonal cut is the shorter, by a factor of √2.
const NORMALS: [Coordinates; 4] = [[1.0, 1.0, 0.0], [1.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]];
/// The normal of a cut between two periods.
const IN_TIME: Coordinates = [0.0, 0.0, 1.0];

/// An x, a y and a period.
pub type Coordinates = [f64; 3];

/// How a variable takes part in the dissection.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Its neighbours lie near it, so a separator needs only those on one side of a cut.
    Positioned,
    /// It is positioned in the plane but belongs to no one period, so it is floating in a cut between periods.
    Lasting,
    /// Its position is only the centre of its neighbours, so it joins the separator of any cut that parts it from them.
    Floating,
    /// It is ordered elsewhere, and its edges are ignored.
    Excluded,
}

/// Orders all the variables but the excluded ones.
pub fn nested_dissection(graph: &Lists, positions: Vec<Coordinates>, roles: &[Role], stop: &Stop) -> Result<Vec<u32>> {
    let removed = roles.iter().map(|&role| AtomicBool::new(role == Role::Excluded)).collect();
    let mut order: Vec<u32> = (0..roles.len() as u32).filter(|&i| roles[i as usize] != Role::Excluded).collect();
    Dissection { graph, positions, roles, removed, stop }.order(&mut order)?;
    Ok(order)
}

struct Dissection<'a> {
    graph: &'a Lists,
    positions: Vec<Coordinates>,
    roles: &'a [Role],
    /// Whether a variable is excluded or in a separator. A part's other neighbours all lie within that part, so
    /// threads never read what another writes.
    removed: Vec<AtomicBool>,
    stop: &'a Stop,
}

/// The points whose product with `normal` is `level`.
#[derive(Clone, Copy)]
struct Line {
    normal: Coordinates,
    level: f64,
}

struct Cut {
    line: Line,
    separator: Vec<u32>,
    /// The separator's size over the product of the halves' sizes, which is low for a short and even cut.
    cost: f64,
}

impl Dissection<'_> {
    #[inline]
    fn height(&self, normal: Coordinates, i: u32) -> f64 {
        let position = self.positions[i as usize];
        normal[0] * position[0] + normal[1] * position[1] + normal[2] * position[2]
    }

    /// A variable's role in a cut along this normal, which is never [`Role::Lasting`].
    #[inline]
    fn role(&self, normal: Coordinates, i: u32) -> Role {
        match self.roles[i as usize] {
            Role::Lasting if normal[2] == 0.0 => Role::Positioned,
            Role::Lasting => Role::Floating,
            role => role,
        }
    }

    #[inline]
    fn is_above(&self, line: Line, i: u32) -> bool {
        self.height(line.normal, i) >= line.level
    }

    #[inline]
    fn is_removed(&self, i: u32) -> bool {
        self.removed[i as usize].load(Relaxed)
    }

    /// A variable's neighbours of one role that lie across a line, and have not been removed.
    #[inline]
    fn across(&self, line: Line, i: u32, role: Role) -> impl Iterator<Item = u32> {
        let (is_above, neighbours) = (self.is_above(line, i), self.graph.of(i as usize).iter().copied());
        neighbours.filter(move |&k| {
            self.is_above(line, k) != is_above && self.role(line.normal, k) == role && !self.is_removed(k)
        })
    }

    /// The floating variables that a separator needs: each that has a positioned neighbour across the line, and then,
    /// of each crossing edge between two of the rest, the end with more neighbours.
    fn floating_separator(&self, line: Line, floating: &[u32]) -> Vec<u32> {
        let reaches_across = |&i: &u32| self.across(line, i, Role::Positioned).next().is_some();
        let (mut separator, rest): (Vec<u32>, Vec<u32>) = floating.iter().copied().partition(reaches_across);
        let rank = |i: u32| (self.graph.of(i as usize).len(), i);
        // Parts keep their variables in rising order, so `rest` is sorted.
        let is_needed = |&i: &u32| {
            self.across(line, i, Role::Floating).any(|k| rank(k) < rank(i) && rest.binary_search(&k).is_ok())
        };
        separator.extend(rest.iter().copied().filter(is_needed));
        separator
    }

    /// Cuts a part at its median along a normal. There is no cut if that leaves one side empty.
    fn cut(&self, part: &[u32], normal: Coordinates) -> Option<Cut> {
        let sample = part.iter().step_by(1 + part.len() / MEDIAN_SAMPLE_SIZE);
        let mut heights: Vec<f64> = sample.map(|&i| self.height(normal, i)).collect();
        let middle = heights.len() / 2;
        let line = Line { normal, level: *heights.select_nth_unstable_by(middle, f64::total_cmp).1 };
        // A side's boundary is its positioned variables that have such a neighbour on the other side.
        let (mut floating, mut boundaries, mut sizes) = (vec![], [vec![], vec![]], [0, 0]);
        for &i in part {
            let side = usize::from(self.is_above(line, i));
            sizes[side] += 1;
            if self.role(normal, i) == Role::Floating {
                floating.push(i);
            } else if self.across(line, i, Role::Positioned).next().is_some() {
                boundaries[side].push(i);
            }
        }
        if sizes.contains(&0) {
            return None;
        }
        let mut separator = self.floating_separator(line, &floating);
        // The 1 and the ½ keep the ratio meaningful where the separator or a half is empty.
        let costs = [0, 1].map(|side| {
            let halves = (sizes[side] - boundaries[side].len()) as f64 * sizes[1 - side] as f64;
            (1 + separator.len() + boundaries[side].len()) as f64 / (halves + 0.5)
        });
        let side = usize::from(costs[1] < costs[0]);
        // Borders lead the separator, so that what they add to the matrix is there when the rest is eliminated.
        separator.append(&mut boundaries[side]);
        Some(Cut { line, separator, cost: costs[side] })
    }

    /// Rearranges a part as one half, the other half and their separator, and then does the same within each half.
    fn order(&self, part: &mut [u32]) -> Result<()> {
        if part.len() <= MAX_LEAF_SIZE {
            return Ok(());
        }
        self.stop.check()?;
        let has_periods = part.iter().any(|&i| self.roles[i as usize] == Role::Positioned);
        let cuts =
            NORMALS.into_iter().chain(has_periods.then_some(IN_TIME)).filter_map(|normal| self.cut(part, normal));
        let Some(cut) = cuts.min_by(|a, b| a.cost.total_cmp(&b.cost)) else { return Ok(()) };
        cut.separator.iter().for_each(|&i| self.removed[i as usize].store(true, Relaxed));
        let (above, below): (Vec<u32>, Vec<u32>) =
            part.iter().filter(|&&i| !self.is_removed(i)).partition(|&&i| self.is_above(cut.line, i));
        part.iter_mut().zip(below.iter().chain(&above).chain(&cut.separator)).for_each(|(to, &i)| *to = i);
        let (below, above) = part[..below.len() + above.len()].split_at_mut(below.len());
        if below.len() < MIN_PARALLEL_SIZE {
            return self.order(below).and_then(|()| self.order(above));
        }
        let (first, second) = rayon::join(|| self.order(below), || self.order(above));
        first.and(second)
    }
}
