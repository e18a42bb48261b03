//! Work on every pair of a row's variables: sums of outer products zz', and variances z'Sz.
//!
//! Consecutive rows mostly have the same variables in the same positions. The nodes of one triangle share all of them,
//! and all nodes share those of a smooth. So the pairs are held as a small dense matrix, and the sparse one is visited
//! only for a pair of which a variable has changed.

use super::layout::place_in;
use super::moments::SelectedCovariance;
use crate::problem::Row;

/// How many columns of a [`LowerTriangle`] are worked on at once, which fills a vector register or two.
const LANES: usize = 4;

/// The lower triangle of a small symmetric matrix, stored in strips of [`LANES`] columns.
#[derive(Default)]
struct LowerTriangle {
    /// The number of rows.
    size: usize,
    /// The rows of each strip in turn.
    strips: Vec<[f64; LANES]>,
}

/// The entries of a vector that meet the strip which starts at column `first`, with zeros past the vector's end.
#[inline(always)]
fn lanes_of(vector: &[f64], first: usize) -> [f64; LANES] {
    std::array::from_fn(|lane| vector.get(first + lane).copied().unwrap_or(0.0))
}

impl LowerTriangle {
    /// Makes it a matrix of zeros, unless it has this size already.
    #[inline]
    fn resize(&mut self, size: usize) {
        if size != self.size {
            self.size = size;
            self.strips.clear();
            self.strips.resize(size * size.div_ceil(LANES), [0.0; LANES]);
        }
    }

    /// The entry for two positions, in either order.
    #[inline(always)]
    fn entry(&mut self, p: usize, q: usize) -> &mut f64 {
        let (row, column) = (p.max(q), p.min(q));
        &mut self.strips[column / LANES * self.size + row][column % LANES]
    }

    /// Adds `factor`·zz'. Within a strip it also writes above the diagonal, where no entry is read.
    #[inline(always)]
    fn add_outer_product(&mut self, z: &[f64], factor: f64) {
        for first in (0..self.size.div_ceil(LANES)).map(|strip| strip * LANES) {
            let (right, strip) = (lanes_of(z, first).map(|entry| factor * entry), first / LANES * self.size);
            for (sums, left) in self.strips[strip + first..strip + self.size].iter_mut().zip(&z[first..]) {
                *sums = std::array::from_fn(|lane| sums[lane] + left * right[lane]);
            }
        }
    }

    /// z'Lz, where L has these entries and zeros above the diagonal.
    #[inline(always)]
    fn quadratic_form(&self, z: &[f64]) -> f64 {
        let mut totals = [0.0; LANES];
        for first in (0..self.size.div_ceil(LANES)).map(|strip| strip * LANES) {
            let (mut sums, strip) = ([0.0; LANES], first / LANES * self.size);
            for (entries, left) in self.strips[strip + first..strip + self.size].iter().zip(&z[first..]) {
                sums = std::array::from_fn(|lane| sums[lane] + left * entries[lane]);
            }
            let right = lanes_of(z, first);
            totals = std::array::from_fn(|lane| totals[lane] + sums[lane] * right[lane]);
        }
        totals.iter().sum()
    }
}

/// Whether a list of variables differs from another at this position. Lists of unequal length differ everywhere.
#[inline(always)]
fn differs(variables: &[u32], other: &[u32], position: usize) -> bool {
    variables.len() != other.len() || variables[position] != other[position]
}

/// Visits once each pair of positions in `variables`, equal ones too, at which it differs from `other` in either.
#[inline(always)]
fn for_each_changed_pair(variables: &[u32], other: &[u32], mut visit: impl FnMut(usize, usize)) {
    for p in (0..variables.len()).filter(|&p| differs(variables, other, p)) {
        for q in (0..variables.len()).filter(|&q| q >= p || !differs(variables, other, q)) {
            visit(p, q);
        }
    }
}

/// A finished part of one entry of a sum of outer products.
pub struct PairSum {
    /// The entry's two variables.
    pub variables: [u32; 2],
    /// Their positions in the rows. These may differ for equal variables, since a row may list one more than once.
    pub positions: [usize; 2],
    /// The sum of the products of their loadings, each times its row's factor.
    pub sum: f64,
}

/// Σ factor·zz' over consecutive rows z, which is handed over an entry at a time as each one's variables pass.
#[derive(Default)]
pub struct OuterProducts<'a> {
    /// The variables of the latest row.
    variables: &'a [u32],
    /// What has not yet been handed over for their pairs.
    sums: LowerTriangle,
}

impl<'a> OuterProducts<'a> {
    /// Adds `factor`·zz', after handing to `take` the sums of the earlier pairs that the row z does not continue.
    #[inline(always)]
    pub fn add(&mut self, row: Row<'a>, factor: f64, take: impl FnMut(PairSum)) {
        if !row.is_on(self.variables) {
            self.move_to(row.index, take);
        }
        self.sums.add_outer_product(row.loading, factor);
    }

    /// Hands all the sums that are left to `take`.
    pub fn finish(mut self, take: impl FnMut(PairSum)) {
        self.move_to(&[], take);
    }

    /// Hands over the sums of the pairs that these `next` variables do not continue.
    #[inline]
    fn move_to(&mut self, next: &'a [u32], mut take: impl FnMut(PairSum)) {
        let held = std::mem::replace(&mut self.variables, next);
        for_each_changed_pair(held, next, |p, q| {
            let sum = std::mem::take(self.sums.entry(p, q));
            take(PairSum { variables: [held[p], held[q]], positions: [p, q], sum });
        });
        self.sums.resize(next.len());
    }
}

/// Finds z'Sz for consecutive rows z.
pub struct RowVariances<'a> {
    /// The entries of S.
    covariance: SelectedCovariance<'a>,
    /// The variables of the latest row.
    variables: &'a [u32],
    /// S over them, with the entries off the diagonal doubled.
    folded: LowerTriangle,
}

impl<'a> RowVariances<'a> {
    pub fn new(covariance: SelectedCovariance<'a>) -> Self {
        Self { covariance, variables: &[], folded: LowerTriangle::default() }
    }

    /// The variance of the predictor that has this row.
    #[inline(always)]
    pub fn of(&mut self, row: Row<'a>) -> f64 {
        if let (&[i], &[loading]) = (row.index, row.loading) {
            return loading * loading * self.covariance.entry(i, i);
        }
        if !row.is_on(self.variables) {
            self.move_to(row.index);
        }
        self.folded.quadratic_form(row.loading)
    }

    /// Looks up the entries of S that these `next` variables need and the latest ones did not.
    fn move_to(&mut self, next: &'a [u32]) {
        let (SelectedCovariance { pattern, values }, mut slot) = (self.covariance, 0);
        self.folded.resize(next.len());
        for_each_changed_pair(next, std::mem::replace(&mut self.variables, next), |p, q| {
            slot = pattern.slot_after(slot, next[p], next[q]);
            *self.folded.entry(p, q) = values[slot] * if p == q { 1.0 } else { 2.0 };
        });
    }
}

/// The places in a term's span of the variables of its consecutive rows.
#[derive(Default)]
pub struct SpanPlaces<'a> {
    /// The term's span.
    span: &'a [u32],
    /// The variables of the latest row.
    variables: &'a [u32],
    /// Their places in the span.
    places: Vec<usize>,
}

impl<'a> SpanPlaces<'a> {
    /// Starts on the rows of a term that has this span.
    #[inline]
    pub fn start(&mut self, span: &'a [u32]) {
        (self.span, self.variables) = (span, &[]);
        self.places.clear();
    }

    /// The places of the latest row's variables.
    #[inline]
    pub fn latest(&self) -> &[usize] {
        &self.places
    }

    /// The place of each of a row's variables.
    #[inline(always)]
    pub fn of(&mut self, row: Row<'a>) -> &[usize] {
        if !row.is_on(self.variables) {
            self.places.resize(row.index.len(), 0);
            for p in (0..row.index.len()).filter(|&p| differs(row.index, self.variables, p)) {
                self.places[p] = place_in(self.span, row.index[p]);
            }
            self.variables = row.index;
        }
        &self.places
    }
}
