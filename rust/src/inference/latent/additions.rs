//! Sums into a long vector that threads prepare apart and that are then made in a fixed order.

use crate::problem::{Loadings, Row};
use crate::sparse::Pattern;
use std::ops::Range;

/// Additions to a long vector that have not been made yet. Consecutive rows on the same variables are merged.
#[derive(Default)]
pub struct Additions<'a> {
    /// Each addition, as an index in the vector and an amount.
    pub entries: Vec<(u32, f64)>,
    /// The variables of the row that made the latest entries, which the next row adds to if it has the same.
    latest: &'a [u32],
    /// How many entries the latest outer product made.
    latest_count: usize,
}

impl<'a> Additions<'a> {
    /// Adds `factor` times a row to a vector of the latent variables.
    #[inline]
    pub fn add_row(&mut self, row: Row<'a>, factor: f64) {
        if row.index.len() > 1 && row.is_on(self.latest) {
            let first = self.entries.len() - row.index.len();
            self.entries[first..].iter_mut().zip(row.loading).for_each(|((_, sum), loading)| *sum += factor * loading);
        } else {
            self.entries.extend(row.entries().map(|(i, loading)| (i, factor * loading)));
            self.latest = row.index;
        }
    }

    /// Adds the rows of consecutive nodes, each times its factor, to a vector of the latent variables.
    #[inline]
    pub fn add_rows(&mut self, loadings: &'a Loadings, nodes: Range<usize>, factors: &[f64]) {
        let Some((index, loading)) = loadings.triples(nodes.clone()) else {
            return nodes.zip(factors).for_each(|(node, &factor)| self.add_row(loadings.row(node), factor));
        };
        let mut rest = loading.iter().zip(factors);
        for run in index.chunk_by(|a, b| a == b) {
            let sums = rest
                .by_ref()
                .take(run.len())
                .fold([0.0; 3], |sums, (loading, factor)| [0, 1, 2].map(|k| sums[k] + factor * loading[k]));
            self.entries.extend(run[0].into_iter().zip(sums));
            self.latest = &run[0];
        }
    }

    /// Adds `factor`·zz' to a symmetric matrix on `pattern`, where z is the row.
    #[inline]
    pub fn add_outer_product(&mut self, pattern: &Pattern, row: Row<'a>, factor: f64) {
        let mut known = row.is_on(self.latest).then(|| self.entries.len() - self.latest_count);
        let before = self.entries.len();
        for (i, left) in row.entries() {
            for (j, right) in row.entries().filter(|&(j, _)| j <= i) {
                match &mut known {
                    Some(place) => {
                        self.entries[*place].1 += factor * left * right;
                        *place += 1;
                    }
                    None => self.entries.push((pattern.slot(i, j) as u32, factor * left * right)),
                }
            }
        }
        if known.is_none() {
            (self.latest, self.latest_count) = (row.index, self.entries.len() - before);
        }
    }

    /// Adds yz' + zy' to a symmetric matrix on `pattern`, where y is the sum of the additions in `vector` and z is the
    /// row.
    pub fn add_symmetric_product(&mut self, pattern: &Pattern, vector: &Additions, row: Row) {
        for &(i, left) in &vector.entries {
            let product = |(j, right)| (pattern.slot(i, j) as u32, left * right * if i == j { 2.0 } else { 1.0 });
            self.extend(row.entries().map(product));
        }
    }

    /// Appends additions that no later row may be merged with.
    #[inline]
    pub fn extend(&mut self, entries: impl Iterator<Item = (u32, f64)>) {
        self.entries.extend(entries);
        self.latest = &[];
    }

    /// Makes the additions.
    pub fn add_to(self, vector: &mut [f64]) {
        self.entries.into_iter().for_each(|(i, value)| vector[i as usize] += value);
    }
}
