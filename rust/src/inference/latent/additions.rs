//! Sums into a long vector that threads prepare apart and that are then made in a fixed order.

use super::layout::MOST_IN_NARROW_ROW;
use super::row_pairs::{OuterProducts, PairSum};
use crate::numeric::vector::add_scaled;
use crate::problem::{Loadings, Row};
use crate::sparse::Pattern;
use smallvec::{SmallVec, smallvec};
use std::ops::Range;

/// Additions to a long vector that have not been made yet. Consecutive rows on the same variables are merged.
#[derive(Default)]
pub struct Additions<'a> {
    /// Each addition, as an index in the vector and an amount.
    pub entries: Vec<(u32, f64)>,
    /// The variables of the row that made the latest entries, which the next row adds to if it has the same.
    latest: &'a [u32],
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
            return self.add_each_row(loadings, factors.iter().zip(nodes));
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

    /// Adds the rows of any nodes, each times its factor, to a vector of the latent variables. Of wide rows, a variable
    /// makes one addition for as long as it keeps its position.
    #[inline]
    pub fn add_each_row<'f>(&mut self, loadings: &'a Loadings, factors: impl Iterator<Item = (&'f f64, usize)>) {
        if loadings.width <= MOST_IN_NARROW_ROW {
            self.entries.reserve(factors.size_hint().0 * loadings.width);
            return factors.for_each(|(&factor, node)| self.add_row(loadings.row(node), factor));
        }
        let mut sums: SmallVec<[f64; 32]> = smallvec![0.0; loadings.width];
        let (sums, mut held) = (&mut sums[..], &[][..]);
        for (&factor, node) in factors {
            let row = loadings.row(node);
            if !row.is_on(held) {
                for ((&old, _), sum) in held.iter().zip(row.index).zip(&mut *sums).filter(|((old, new), _)| old != new)
                {
                    self.entries.push((old, std::mem::take(sum)));
                }
                held = row.index;
            }
            add_scaled(sums, factor, row.loading);
        }
        self.entries.extend(held.iter().copied().zip(sums.iter().copied()));
        self.latest = &[];
    }

    /// Makes the additions.
    pub fn add_to(self, vector: &mut [f64]) {
        self.entries.into_iter().for_each(|(i, value)| vector[i as usize] += value);
    }
}

/// Additions to a symmetric matrix that have not been made yet.
pub struct MatrixAdditions<'a> {
    /// The matrix's pattern.
    pattern: &'a Pattern,
    /// Each addition, as a slot and an amount.
    entries: Vec<(u32, f64)>,
    /// The outer products that are not yet among those.
    products: OuterProducts<'a>,
    /// The slots that [`MatrixAdditions::sums_at`] was last given.
    held_slots: &'a [u32],
    /// What is to be added at each of them, which is not yet among the entries either.
    held_sums: Vec<f64>,
}

/// Appends the addition that a pair's sum makes to a matrix on `pattern`.
#[inline(always)]
fn push_pair(entries: &mut Vec<(u32, f64)>, pattern: &Pattern, pair: PairSum) {
    let PairSum { variables: [i, j], positions: [p, q], sum } = pair;
    let slot = pattern.slot_after(entries.last().map_or(0, |&(slot, _)| slot as usize), i, j);
    entries.push((slot as u32, sum * orders_in_slot([i, j], [p, q])));
}

/// How many of the two orders of a row's pair fall in its slot. Both do for a variable that is listed twice.
#[inline(always)]
fn orders_in_slot([i, j]: [u32; 2], [p, q]: [usize; 2]) -> f64 {
    if i == j && p != q { 2.0 } else { 1.0 }
}

impl<'a> MatrixAdditions<'a> {
    pub fn new(pattern: &'a Pattern) -> Self {
        Self { pattern, entries: vec![], products: OuterProducts::default(), held_slots: &[], held_sums: vec![] }
    }

    /// Adds `factor`·zz', where z is the row.
    #[inline]
    pub fn add_outer_product(&mut self, row: Row<'a>, factor: f64) {
        if let (&[i], &[loading]) = (row.index, row.loading) {
            let (slot, amount) = (self.pattern.diagonal(i as usize) as u32, factor * loading * loading);
            return match self.entries.last_mut() {
                Some((last, sum)) if *last == slot => *sum += amount,
                _ => self.entries.push((slot, amount)),
            };
        }
        self.products.add(row, factor, |pair| push_pair(&mut self.entries, self.pattern, pair));
    }

    /// Does the same for a row whose `pairs` have known slots.
    #[inline]
    pub fn add_at_slots(&mut self, row: Row, factor: f64, pairs: impl Iterator<Item = (u32, [usize; 2])>) {
        self.entries.extend(pairs.map(|(slot, [p, q])| {
            let orders = orders_in_slot([row.index[p], row.index[q]], [p, q]);
            (slot, factor * row.loading[p] * row.loading[q] * orders)
        }));
    }

    /// Returns a sum for each of these slots, for the caller to add to. A slot makes one addition for as long as it
    /// keeps its position from call to call.
    #[inline]
    pub fn sums_at(&mut self, slots: &'a [u32]) -> &mut [f64] {
        let held = std::mem::replace(&mut self.held_slots, slots);
        for (k, (&slot, sum)) in held.iter().zip(&mut self.held_sums).enumerate() {
            if slots.get(k) != Some(&slot) {
                self.entries.push((slot, std::mem::take(sum)));
            }
        }
        self.held_sums.resize(slots.len(), 0.0);
        &mut self.held_sums
    }

    /// Adds yz' + zy', where y is the sum of the additions in `vector` and z is the row.
    pub fn add_symmetric_product(&mut self, vector: &Additions, row: Row) {
        for &(i, left) in &vector.entries {
            let product = |(j, right)| (self.pattern.slot(i, j) as u32, left * right * if i == j { 2.0 } else { 1.0 });
            self.entries.extend(row.entries().map(product));
        }
    }

    /// All the additions, each as a slot and an amount.
    pub fn finish(mut self) -> Vec<(u32, f64)> {
        self.sums_at(&[]);
        self.products.finish(|pair| push_pair(&mut self.entries, self.pattern, pair));
        self.entries
    }
}
