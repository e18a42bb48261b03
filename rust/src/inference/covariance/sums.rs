//! Posterior variances and covariances of weighted sums of latent variables.

use super::PosteriorCovariance;
use super::widening::Widened;
use crate::control::{Result, Stop, require};
use crate::sparse::{Lists, MAX_DENSE_BLOCK, Pattern};
use rayon::prelude::*;
use std::collections::HashMap;

/// Up to this many sums that need entries of S outside the pattern get a solve each. More share one selected inverse
/// on a wider pattern, which costs very roughly this many solves.
const MAX_SEPARATE_SOLVES: usize = 64;
/// This many of those solves are made at once, which bounds their memory.
const SOLVES_AT_ONCE: usize = 32;
/// The factor ε on the weights w of a border that is added only to be read. Its column of the inverse is εSw, while it
/// changes S⁻¹ by ε²ww', which at this value is below rounding.
const PROBE_BORDER_SCALE: f64 = 1e-9;

/// Pairs of weighted sums of latent variables.
pub struct SumPairs<'a> {
    /// For each pair, the variables of both of its sums, with no repeats.
    pub variables: Lists,
    /// Beside the members of `variables`, their weights in the first sum and in the second.
    pub first: &'a [f64],
    pub second: &'a [f64],
}

/// The variance of a pair's first sum, and its covariance with the second.
type Moments = [f64; 2];

impl SumPairs<'_> {
    /// The variables of a pair's first sum, with their weights.
    fn first_sum(&self, pair: usize) -> impl Iterator<Item = (u32, f64)> {
        self.variables.range(pair).map(|k| (self.variables.members[k], self.first[k]))
    }

    /// A pair's moments, given its first sum's covariance with each variable.
    fn moments(&self, pair: usize, covariance_with: impl Fn(u32) -> Option<f64>) -> Option<Moments> {
        self.variables.range(pair).try_fold([0.0; 2], |[variance, covariance], k| {
            let with_variable = covariance_with(self.variables.members[k])?;
            Some([variance + self.first[k] * with_variable, covariance + self.second[k] * with_variable])
        })
    }

    /// A pair's moments from a selected inverse, if its pattern holds every entry that they need.
    fn look_up(&self, pair: usize, pattern: &Pattern, inverse: &[f64]) -> Option<Moments> {
        let range = self.variables.range(pair);
        let (variables, first, second) = (self.variables.of(pair), &self.first[range.clone()], &self.second[range]);
        let [mut variance, mut covariance] = [0.0; 2];
        for (p, &j) in variables.iter().enumerate() {
            // These are the variable's covariances with the later parts of the two sums, and with half of its own.
            let mut slot = pattern.diagonal(j as usize);
            let [mut with_first, mut with_second] = [first[p], second[p]].map(|weight| 0.5 * weight * inverse[slot]);
            for ((&i, a), b) in variables[p + 1..].iter().zip(&first[p + 1..]).zip(&second[p + 1..]) {
                slot = pattern.find_after(slot, i, j)?;
                (with_first, with_second) = (with_first + a * inverse[slot], with_second + b * inverse[slot]);
            }
            variance += 2.0 * first[p] * with_first;
            covariance += first[p] * with_second + second[p] * with_first;
        }
        Some([variance, covariance])
    }
}

impl PosteriorCovariance {
    /// For each pair, the first sum's variance and its covariance with the second.
    pub fn moments(&self, sums: &SumPairs, stop: &Stop) -> Result<Vec<Moments>> {
        let members = &sums.variables.members;
        let fits = sums.first.len() == members.len() && sums.second.len() == members.len();
        let are_known = members.iter().all(|&i| (i as usize) < self.size());
        require(fits && are_known, "a sum needs a weight for each known variable")?;
        let pairs = (0..sums.variables.count()).into_par_iter();
        let mut found: Vec<_> = pairs.map(|pair| sums.look_up(pair, &self.pattern, &self.matrices.inverse)).collect();
        let missing: Vec<usize> = (0..found.len()).filter(|&pair| found[pair].is_none()).collect();
        let rest = match missing.len() {
            0 => vec![],
            1..=MAX_SEPARATE_SOLVES => self.moments_by_solves(sums, &missing, stop)?,
            _ => self.moments_on_wider_pattern(sums, &missing, stop)?,
        };
        missing.into_iter().zip(rest).for_each(|(pair, moments)| found[pair] = moments);
        Ok(found.into_iter().map(|moments| moments.unwrap_or([f64::NAN; 2])).collect())
    }

    /// Finds the moments of some pairs from the product of S with each first sum's weights.
    fn moments_by_solves(&self, sums: &SumPairs, pairs: &[usize], stop: &Stop) -> Result<Vec<Option<Moments>>> {
        let (factor, mut found) = (self.factor(stop)?, vec![]);
        let weights = |&pair: &usize| {
            let mut weights = vec![0.0; self.size()];
            sums.first_sum(pair).for_each(|(i, weight)| weights[i as usize] = weight);
            weights
        };
        for pairs in pairs.chunks(SOLVES_AT_ONCE) {
            let solved = factor.solve_many(&pairs.iter().map(weights).collect::<Vec<_>>(), stop)?;
            found.extend(pairs.iter().zip(solved).map(|(&pair, with)| sums.moments(pair, |i| Some(with[i as usize]))));
        }
        Ok(found)
    }

    /// Whether the pattern lacks no more pairs of these variables, for each of them, than the largest dense block has.
    /// That is so for a short sum, and for a node of a field with any number of smooths, whose own pairs are all held.
    fn nearly_holds(&self, variables: &[u32]) -> bool {
        let pairs = variables.iter().enumerate().flat_map(|(p, &i)| variables[..p].iter().map(move |&j| (i, j)));
        let mut lacking = pairs.filter(|&(i, j)| self.pattern.find(i, j).is_none());
        lacking.nth(variables.len() * (MAX_DENSE_BLOCK - 1) / 2).is_none()
    }

    /// Finds the moments of some pairs from one selected inverse, on a pattern that is widened to hold what they need.
    /// A sum gets a dense block if the pattern [nearly holds it](Self::nearly_holds), and otherwise a probe border.
    fn moments_on_wider_pattern(&self, sums: &SumPairs, pairs: &[usize], stop: &Stop) -> Result<Vec<Option<Moments>>> {
        // The nodes of one cell or triangle have the same variables, and share their block.
        let mut is_dense = HashMap::new();
        let mut has_block = |pair: usize| {
            let variables = sums.variables.of(pair);
            *is_dense.entry(variables).or_insert_with(|| self.nearly_holds(variables))
        };
        let (mut size, mut borders, mut added) = (self.pattern.size() as u32, vec![], vec![]);
        for &pair in pairs {
            borders.push((!has_block(pair)).then_some(size));
            if !has_block(pair) {
                added.extend(sums.first_sum(pair).map(|(i, weight)| (size, i, PROBE_BORDER_SCALE * weight)));
                added.push((size, size, -1.0));
                size += 1;
            }
        }
        let is_in_time = added.is_empty() && self.periods.iter().any(Option::is_some);
        if is_in_time {
            // The blocks that this period's data already gave the pattern are lacking in other periods.
            (0..sums.variables.count()).for_each(|pair| _ = has_block(pair));
        }
        let blocks = is_dense.into_iter().filter_map(|(variables, is_dense)| is_dense.then_some(variables));
        let widened = if is_in_time {
            self.widened_in_all_periods(blocks, stop)?
        } else {
            let mut cliques = Lists::default();
            blocks.for_each(|variables| cliques.push(variables.iter().copied()));
            self.widened(cliques, size as usize, &added, stop)?.into()
        };
        let Widened { pattern, inverse } = &*widened;
        let each = pairs.par_iter().zip(borders).map(|(&pair, border)| match border {
            Some(border) => sums.moments(pair, |i| Some(inverse[pattern.slot(border, i)] / PROBE_BORDER_SCALE)),
            None => sums.look_up(pair, pattern, inverse),
        });
        Ok(each.collect())
    }
}
