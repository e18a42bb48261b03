//! Orders of elimination that keep the factor sparse. Each lists the variables, first eliminated first.

use super::{Lists, Pattern};
use crate::control::{Error, Result, Stop};
use crate::quadrature::Point;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Approximate minimum degree.
pub fn minimum_degree(pattern: &Pattern) -> Result<Vec<u32>> {
    let (n, starts): (_, Vec<u32>) = (pattern.size(), pattern.0.starts.iter().map(|&start| start as u32).collect());
    let matrix = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &pattern.0.members);
    let (mut order, mut rank) = (vec![0; n], vec![0; n]);
    let mut memory = MemBuffer::new(amd::order_scratch::<u32>(n, pattern.slots()));
    amd::order(&mut order, &mut rank, matrix, amd::Control::default(), MemStack::new(&mut memory))
        .map_err(|error| Error::Invalid(format!("the matrix cannot be ordered: {error}")))?;
    Ok(order)
}

/// Nested dissection by straight cuts through the variables' places. Variables past those are borders.
pub fn dissection(graph: &Lists, places: &[Point], stop: &Stop) -> Result<Vec<u32>> {
    let mut all = places.to_vec();
    for border in places.len()..graph.count() {
        let near = || graph.of(border).iter().filter_map(|&i| places.get(i as usize));
        all.push([0, 1].map(|axis| near().map(|place| place[axis]).sum::<f64>() / near().count().max(1) as f64));
    }
    let taken = (0..graph.count()).map(|_| AtomicBool::new(false)).collect();
    let mut order: Vec<u32> = (0..graph.count() as u32).collect();
    Dissection { graph, places: all, first_border: places.len() as u32, taken, stop }.divide(&mut order)?;
    Ok(order)
}

const LEAF: usize = 6;
/// On a rook lattice a diagonal cut is the shorter, by a factor of √2.
const DIRECTIONS: [Point; 4] = [[1.0, 1.0], [1.0, -1.0], [1.0, 0.0], [0.0, 1.0]];

struct Dissection<'a> {
    graph: &'a Lists,
    places: Vec<Point>,
    first_border: u32,
    /// Whether a variable is in a separator. A part's other neighbours are all its own.
    taken: Vec<AtomicBool>,
    stop: &'a Stop,
}

struct Cut {
    direction: Point,
    level: f64,
    separator: Vec<u32>,
    cost: f64,
}

impl Dissection<'_> {
    #[inline]
    fn height(&self, direction: Point, i: u32) -> f64 {
        let place = self.places[i as usize];
        direction[0] * place[0] + direction[1] * place[1]
    }

    #[inline]
    fn is_taken(&self, i: u32) -> bool {
        self.taken[i as usize].load(Relaxed)
    }

    fn cut(&self, part: &[u32], direction: Point) -> Option<Cut> {
        let mut heights: Vec<f64> =
            part.iter().step_by(1 + part.len() / 999).map(|&i| self.height(direction, i)).collect();
        let middle = heights.len() / 2;
        let level = *heights.select_nth_unstable_by(middle, f64::total_cmp).1;
        let (mut borders, mut shores, mut sizes) = (vec![], [vec![], vec![]], [0, 0]);
        for &i in part {
            let above = self.height(direction, i) >= level;
            sizes[usize::from(above)] += 1;
            let across =
                |&k: &u32| k < self.first_border && (self.height(direction, k) >= level) != above && !self.is_taken(k);
            if self.graph.of(i as usize).iter().any(across) {
                if i < self.first_border { &mut shores[usize::from(above)] } else { &mut borders }.push(i);
            }
        }
        if sizes.contains(&0) {
            return None;
        }
        let costs = [0, 1].map(|side| {
            let halves = (sizes[side] - shores[side].len()) as f64 * sizes[1 - side] as f64;
            (1 + borders.len() + shores[side].len()) as f64 / (halves + 0.5)
        });
        let side = usize::from(costs[1] < costs[0]);
        // Borders go first, so that what they add to the matrix is there when the rest is eliminated.
        borders.append(&mut shores[side]);
        Some(Cut { direction, level, separator: borders, cost: costs[side] })
    }

    fn divide(&self, part: &mut [u32]) -> Result<()> {
        if part.len() <= LEAF {
            return Ok(());
        }
        self.stop.check()?;
        let cuts = DIRECTIONS.into_iter().filter_map(|direction| self.cut(part, direction));
        let Some(cut) = cuts.min_by(|a, b| a.cost.total_cmp(&b.cost)) else { return Ok(()) };
        cut.separator.iter().for_each(|&i| self.taken[i as usize].store(true, Relaxed));
        let (below, above): (Vec<u32>, Vec<u32>) =
            part.iter().filter(|&&i| !self.is_taken(i)).partition(|&&i| self.height(cut.direction, i) < cut.level);
        part.iter_mut().zip(below.iter().chain(&above).chain(&cut.separator)).for_each(|(place, &i)| *place = i);
        let (below, above) = part[..below.len() + above.len()].split_at_mut(below.len());
        if below.len() < 500 {
            return self.divide(below).and_then(|()| self.divide(above));
        }
        let (first, second) = rayon::join(|| self.divide(below), || self.divide(above));
        first.and(second)
    }
}
