//! Selected inverses on patterns that are wider than the posterior's own, for entries of S that no term needed.
//!
//! Each costs a factorisation. A map of a field through time asks for the same entries in one period after another, so
//! a pattern is widened for all the periods at once, and its inverse is remembered.

use super::{PosteriorCovariance, factorised};
use crate::control::{Result, Stop};
use crate::sparse::{Lists, Pattern, Symbolic};
use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Mutex};

/// How many inverses are remembered. A large region is summed in several tiles, and each needs its own.
const CAPACITY: usize = 8;

/// The entries of S on a wider pattern.
pub struct Widened {
    pub pattern: Pattern,
    pub inverse: Vec<f64>,
}

/// Sets of variables, each of which has been moved back in time until it starts in the first period.
type Blocks = BTreeSet<Vec<u32>>;

/// The latest widenings, by the blocks that they were made for. One is used again only for the very same blocks, so no
/// result depends on what was asked for earlier.
#[derive(Default)]
pub struct Widenings(pub(super) Mutex<VecDeque<(Blocks, Arc<Widened>)>>);

impl PosteriorCovariance {
    /// Inverts S⁻¹ on a pattern of `size` variables that also holds these `cliques`. The new variables are borders,
    /// whose entries are `added`.
    pub(super) fn widened(
        &self,
        mut cliques: Lists,
        size: usize,
        added: &[(u32, u32, f64)],
        stop: &Stop,
    ) -> Result<Widened> {
        self.pattern.entries().for_each(|(i, j)| cliques.push([i as u32, j as u32]));
        added.iter().for_each(|&(i, j, _)| cliques.push([i, j]));
        let pattern = Pattern::of(size, &cliques)?;
        drop(cliques);
        let mut matrix = vec![0.0; pattern.slots()];
        for ((i, j), &value) in self.pattern.entries().zip(&self.matrices.matrix) {
            matrix[pattern.slot(i as u32, j as u32)] = value;
        }
        added.iter().for_each(|&(i, j, value)| matrix[pattern.slot(i, j)] = value);
        let symbolic = Arc::new(Symbolic::with_periods(&pattern, &self.positions, &self.periods, stop)?);
        Ok(Widened { inverse: factorised(symbolic, &matrix, stop)?.selected_inverse(stop)?, pattern })
    }

    /// Inverts S⁻¹ on a pattern that holds a dense block over each of these sets of variables, in every period.
    pub(super) fn widened_in_all_periods<'a>(
        &self,
        sets: impl Iterator<Item = &'a [u32]>,
        stop: &Stop,
    ) -> Result<Arc<Widened>> {
        let periods = |set: &'a [u32]| set.iter().filter_map(|&i| self.periods[i as usize]);
        let from_first = |set| self.moved(set, -periods(set).map(|period| i64::from(period.index)).min().unwrap_or(0));
        let blocks: Blocks = sets.filter_map(from_first).collect();
        let remembered = || self.widenings.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if let Some((_, widened)) = remembered().iter().find(|(made_for, _)| *made_for == blocks) {
            return Ok(widened.clone());
        }
        let mut cliques = Lists::default();
        for block in &blocks {
            let changes = block.iter().any(|&i| self.periods[i as usize].is_some());
            let steps = 0..if changes { i64::MAX } else { 1 };
            steps.map_while(|step| self.moved(block, step)).for_each(|moved| cliques.push(moved));
        }
        let widened = Arc::new(self.widened(cliques, self.pattern.size(), &[], stop)?);
        let mut remembered = remembered();
        remembered.truncate(CAPACITY - 1);
        remembered.push_front((blocks, widened.clone()));
        Ok(widened)
    }

    /// The same variables some periods later, unless that takes any beyond its field's periods.
    fn moved(&self, variables: &[u32], steps: i64) -> Option<Vec<u32>> {
        let moved = variables.iter().map(|&i| match self.periods[i as usize] {
            None => Some(i),
            Some(period) => (0..i64::from(period.count))
                .contains(&(i64::from(period.index) + steps))
                .then(|| (i64::from(i) + steps * i64::from(period.stride)) as u32),
        });
        moved.collect()
    }
}
