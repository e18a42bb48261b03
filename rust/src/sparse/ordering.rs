//! Fill-reducing orders of elimination. Each lists the variables, with the first to be eliminated first.

use super::dissection::{Role, nested_dissection};
use super::{Lists, Pattern, Period};
use crate::control::{Error, Result, Stop};
use crate::quadrature::Point;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

/// A variable is dense if it has more neighbours than this times the root of the number of variables. That is the
/// rule by which approximate minimum degree sets dense rows aside.
const DENSE_DEGREE_FACTOR: f64 = 10.0;
/// The most positioned neighbours that a variable may have and still be eliminated first. It bounds the cost of the
/// test, which is quadratic, and is four times the largest dense block of one term.
const MAX_LOCAL_NEIGHBOURS: usize = 64;

/// Approximate minimum degree (Amestoy, Davis and Duff 1996).
pub fn minimum_degree(pattern: &Pattern) -> Result<Vec<u32>> {
    minimum_degree_below(pattern, DENSE_DEGREE_FACTOR)
}

/// Minimum degree for variables that have no positions, with the h that have more than h neighbours put last.
///
/// Those are such as the levels of the smaller of two crossed effects. Keeping their degrees up to date would take most
/// of the time, while a dense block of them has fewer entries than their rows have already.
pub fn by_degree_with_hubs_last(pattern: &Pattern, graph: &Lists) -> Result<Vec<u32>> {
    let mut degrees: Vec<usize> = (0..graph.count()).map(|i| graph.of(i).len()).collect();
    degrees.sort_unstable_by(|a, b| b.cmp(a));
    let hubs = degrees.iter().enumerate().take_while(|&(rank, &degree)| degree > rank).count();
    minimum_degree_below(pattern, (hubs as f64 / (graph.count() as f64).sqrt()).min(DENSE_DEGREE_FACTOR))
}

/// Minimum degree, with those variables put last whose degree is over `dense` times the root of the number of
/// variables.
fn minimum_degree_below(pattern: &Pattern, dense: f64) -> Result<Vec<u32>> {
    let (n, starts): (_, Vec<u32>) = (pattern.size(), pattern.0.starts.iter().map(|&start| start as u32).collect());
    let matrix = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &pattern.0.members);
    let (mut order, mut rank) = (vec![0; n], vec![0; n]);
    let mut memory = MemBuffer::new(amd::order_scratch::<u32>(n, pattern.slots()));
    amd::order(&mut order, &mut rank, matrix, amd::Control { dense, ..Default::default() }, MemStack::new(&mut memory))
        .map_err(|error| Error::Invalid(format!("the matrix cannot be ordered: {error}")))?;
    Ok(order)
}

/// Orders by nested dissection of the plane and the periods. Variables past the end of `positions` are borders, and
/// those past the end of `periods` have no period.
///
/// A variable with no position goes to one of three stages:
/// - First, if it is tied to one spot, like a level of an effect with a level for each row. That causes no fill among
///   the positioned variables.
/// - Last, if it is dense, like a spline's coefficient, or if nothing shows where it lies.
/// - Otherwise into the dissection, at the centre of its neighbours, like a border. It joins the first separator that
///   parts those neighbours, so an observer who was all over the region comes near the end too.
pub fn by_position(
    pattern: &Pattern,
    graph: &Lists,
    positions: &[Option<Point>],
    periods: &[Option<Period>],
    stop: &Stop,
) -> Result<Vec<u32>> {
    let by_degree = if positions.contains(&None) { minimum_degree(pattern)? } else { vec![] };
    let position = |i: u32| positions.get(i as usize).copied().flatten();
    let is_first = local_variables(pattern, graph, positions, &by_degree);
    let max_degree = DENSE_DEGREE_FACTOR * (graph.count() as f64).sqrt();
    let is_dense = |i: usize| i < positions.len() && graph.of(i).len() as f64 > max_degree;

    // The second round places the variables whose only placed neighbours were themselves placed in the first.
    let mut placed: Vec<_> = (0..graph.count() as u32).map(position).collect();
    for _ in 0..2 {
        let unplaced = (0..placed.len()).filter(|&i| placed[i].is_none() && !is_first[i] && !is_dense(i));
        let centres: Vec<_> = unplaced.map(|i| (i, centre(graph.of(i), &placed))).collect();
        centres.into_iter().for_each(|(i, centre)| placed[i] = centre);
    }
    let period = |i: usize| periods.get(i).copied().flatten().map(|period| period.index);
    let role = |i: usize| match placed[i] {
        None => Role::Excluded,
        Some(_) if period(i).is_some() => Role::Positioned,
        Some(_) if position(i as u32).is_some() => Role::Lasting,
        Some(_) => Role::Floating,
    };
    let roles: Vec<Role> = (0..placed.len()).map(role).collect();
    let mean_period = |i: usize| {
        let known = graph.of(i).iter().filter_map(|&k| period(k as usize));
        let (sum, count) = known.fold((0.0, 0.0), |(sum, count), period| (sum + f64::from(period), count + 1.0));
        sum / f64::max(count, 1.0)
    };
    let coordinates = placed.iter().enumerate().map(|(i, at)| {
        let [x, y] = at.unwrap_or_default();
        [x, y, period(i).map_or_else(|| mean_period(i), f64::from)]
    });
    let dissected = nested_dissection(graph, coordinates.collect(), &roles, stop)?;

    let all = if by_degree.is_empty() { (0..graph.count() as u32).collect() } else { by_degree };
    let excluded = all.into_iter().filter(|&i| roles[i as usize] == Role::Excluded);
    let (first, last): (Vec<u32>, Vec<u32>) = excluded.partition(|&i| is_first[i as usize]);
    Ok([first, dissected, last].concat())
}

/// The mean position of those of some variables that have one.
fn centre(variables: &[u32], positions: &[Option<Point>]) -> Option<Point> {
    let known = || variables.iter().filter_map(|&i| positions[i as usize]);
    let count = known().count();
    (count > 0).then(|| [0, 1].map(|axis| known().map(|position| position[axis]).sum::<f64>() / count as f64))
}

/// Marks the variables with no position that can be eliminated before all the positioned ones.
///
/// They are tried in the minimum degree order `by_degree`. One is taken if every earlier neighbour with no position
/// was, and if the positioned variables that it and those neighbours touch are already neighbours of each other.
fn local_variables(pattern: &Pattern, graph: &Lists, positions: &[Option<Point>], by_degree: &[u32]) -> Vec<bool> {
    let is_positioned = |i: u32| matches!(positions.get(i as usize), Some(Some(_)));
    let (mut is_local, mut is_refused) = (vec![false; graph.count()], vec![false; graph.count()]);
    let mut clique: Vec<u32> = vec![];
    for i in by_degree.iter().filter(|&&i| !is_positioned(i)).map(|&i| i as usize) {
        let neighbours = graph.of(i);
        let through_local = neighbours.iter().filter(|&&k| is_local[k as usize]).flat_map(|&k| graph.of(k as usize));
        let mut touched = neighbours.iter().chain(through_local).filter(|&&k| is_positioned(k));
        clique.clear();
        let extends_clique = |&k: &u32| {
            clique.contains(&k) || {
                clique.push(k);
                clique.len() <= MAX_LOCAL_NEIGHBOURS && clique.iter().all(|&other| pattern.find(k, other).is_some())
            }
        };
        let is_border = i >= positions.len();
        let is_taken = !is_border && neighbours.iter().all(|&k| !is_refused[k as usize]) && touched.all(extends_clique);
        (is_local[i], is_refused[i]) = (is_taken, !is_taken);
    }
    is_local
}
