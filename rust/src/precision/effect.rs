//! One effect: consecutive latent variables whose precision is a Kronecker product Q₁ ⊗ Q₂ ⊗ ….
//!
//! Variables are numbered by rows, so the first factor's level changes slowest. The product is never stored. It is
//! walked as Q₁ ⊗ T, where T is the product of the *trailing* factors, and only T's entries are listed.

use super::{MAX_VARIABLES, Precision};
use crate::control::{Result, Stop, require};
use crate::numeric::vector::dot;
use crate::quadrature::Point;
use crate::sparse::Period;
use std::ops::Range;
use std::sync::Arc;

/// The most entries in an effect's precision, counting both triangles. The Cholesky factor may have half as many.
const MAX_ENTRIES: f64 = 2e9;

/// A precision, with the indices of its hyperparameters in the problem's whole parameter vector.
#[derive(Clone)]
pub struct KroneckerFactor {
    pub precision: Arc<dyn Precision>,
    pub indices: Vec<usize>,
}

/// An entry of the product of the trailing factors.
#[derive(Clone, Copy)]
struct TrailingEntry {
    row: u32,
    column: u32,
    /// Its index in the Kronecker product of the trailing factors' vectors of values.
    slot: u32,
}

/// An entry of the lower triangle of an effect's precision. Its value is Q₁'s at one slot times T's at another.
pub(super) struct Entry {
    pub row: u32,
    pub column: u32,
    pub leading_slot: usize,
    pub trailing_slot: usize,
}

pub(super) struct Effect {
    pub factors: Vec<KroneckerFactor>,
    /// The effect's share of the latent variables.
    pub variables: Range<usize>,
    /// T's entries, with those of the lower triangle first.
    trailing: Vec<TrailingEntry>,
    trailing_lower_count: usize,
}

/// The Kronecker product of vectors. That of none is [1].
pub(super) fn kronecker(vectors: &[Vec<f64>]) -> Vec<f64> {
    let times = |product: Vec<f64>, next: &Vec<f64>| {
        product.iter().flat_map(|left| next.iter().map(move |right| left * right)).collect()
    };
    vectors.iter().fold(vec![1.0], times)
}

/// Lists both triangles of the product of some factors.
fn product_entries(factors: &[KroneckerFactor]) -> Vec<TrailingEntry> {
    let mut entries = vec![TrailingEntry { row: 0, column: 0, slot: 0 }];
    for pattern in factors.iter().map(|factor| factor.precision.pattern()) {
        let (size, slots) = (pattern.size() as u32, pattern.slots() as u32);
        for outer in std::mem::take(&mut entries) {
            for (slot, (i, j)) in pattern.entries().enumerate() {
                let entry = |i: usize, j: usize| TrailingEntry {
                    row: outer.row * size + i as u32,
                    column: outer.column * size + j as u32,
                    slot: outer.slot * slots + slot as u32,
                };
                entries.push(entry(i, j));
                entries.extend((i != j).then(|| entry(j, i)));
            }
        }
    }
    entries
}

impl Effect {
    /// `offset` is the number of latent variables in earlier effects.
    pub fn new(factors: Vec<KroneckerFactor>, offset: usize) -> Result<Self> {
        require(!factors.is_empty(), "an effect needs at least one precision")?;
        let (mut size, mut entries) = (1.0, 1.0);
        for KroneckerFactor { precision, indices } in &factors {
            let (wanted, given) = (precision.hyperparameter_count(), indices.len());
            require(wanted == given, &format!("a precision with {wanted} hyperparameters was given {given} indices"))?;
            size *= precision.size() as f64;
            entries *= (2 * precision.pattern().slots() - precision.size()) as f64;
        }
        let fits = offset as f64 + size <= MAX_VARIABLES as f64 && entries <= MAX_ENTRIES;
        require(fits, "the effects have too many values; use fewer levels, or larger cells or spacing")?;
        let mut trailing = product_entries(&factors[1..]);
        trailing.sort_by_key(|entry| entry.row < entry.column);
        let trailing_lower_count = trailing.partition_point(|entry| entry.row >= entry.column);
        Ok(Self { factors, variables: offset..offset + size as usize, trailing, trailing_lower_count })
    }

    /// How many consecutive variables share each level of one factor.
    fn stride(&self, factor: usize) -> usize {
        self.factors[factor + 1..].iter().map(|later| later.precision.size()).product()
    }

    /// Each variable's level in one factor.
    pub fn levels(&self, factor: usize) -> impl Iterator<Item = usize> + use<> {
        let (stride, size) = (self.stride(factor), self.factors[factor].precision.size());
        (0..self.variables.len()).map(move |variable| variable / stride % size)
    }

    /// Each variable's position, which is that of its level in the first factor that has positions.
    pub fn positions(&self) -> Vec<Option<Point>> {
        match self.factors.iter().enumerate().find_map(|(k, factor)| Some((k, factor.precision.positions()?))) {
            Some((factor, positions)) => self.levels(factor).map(|level| Some(positions[level])).collect(),
            None => vec![None; self.variables.len()],
        }
    }

    /// Each variable's period. A field through time has three factors: space, time and its components.
    pub fn periods(&self) -> Vec<Option<Period>> {
        match &self.factors[..] {
            [space, time, _] if space.precision.positions().is_some() => {
                let (count, stride) = (time.precision.size() as u32, self.stride(1) as u32);
                self.levels(1).map(|level| Some(Period { index: level as u32, count, stride })).collect()
            }
            _ => vec![None; self.variables.len()],
        }
    }

    /// Visits the lower triangle of the precision, always in the same order.
    #[inline]
    pub fn for_each_entry(&self, mut visit: impl FnMut(Entry)) {
        let (offset, stride) = (self.variables.start, self.stride(0));
        self.factors[0].precision.pattern().entries().enumerate().for_each(|(leading_slot, (i, j))| {
            let (first_row, first_column) = ((offset + i * stride) as u32, (offset + j * stride) as u32);
            let block = if i == j { &self.trailing[..self.trailing_lower_count] } else { &self.trailing[..] };
            for entry in block {
                let (row, column) = (first_row + entry.row, first_column + entry.column);
                visit(Entry { row, column, leading_slot, trailing_slot: entry.slot as usize });
            }
        });
    }

    /// For each factor, the gradient of tr(QM) in the factor's `values`. The trace is linear in those of each one.
    /// `moment` is asked for the entries of the symmetric M in the order of [`Effect::for_each_entry`].
    pub fn trace_gradients(&self, values: &[Vec<f64>], mut moment: impl FnMut(&Entry) -> f64) -> Vec<Vec<f64>> {
        let (leading, trailing) = (&values[0], kronecker(&values[1..]));
        let (mut in_leading, mut in_trailing) = (vec![0.0; leading.len()], vec![0.0; trailing.len()]);
        self.for_each_entry(|entry| {
            let weight = moment(&entry) * if entry.row == entry.column { 1.0 } else { 2.0 };
            in_leading[entry.leading_slot] += weight * trailing[entry.trailing_slot];
            in_trailing[entry.trailing_slot] += weight * leading[entry.leading_slot];
        });
        let mut gradients = vec![in_leading];
        for factor in 1..values.len() {
            let (before, after) = (kronecker(&values[1..factor]), kronecker(&values[factor + 1..]));
            let mut gradient = vec![0.0; values[factor].len()];
            for (block, outer) in in_trailing.chunks(gradient.len() * after.len()).zip(before) {
                for (sum, run) in gradient.iter_mut().zip(block.chunks(after.len())) {
                    *sum += outer * dot(run, &after);
                }
            }
            gradients.push(gradient);
        }
        gradients
    }

    /// Turns white noise into a draw, by applying each factor's root along that factor's axis.
    ///
    /// The noise is read with the first factor's level changing fastest. Seeded simulations depend on that order.
    pub fn draw(&self, thetas: &[Vec<f64>], white: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        // The axes that are done lead, in their final order. The others follow in reverse, so the next is the last.
        let (mut values, mut remaining) = (white.to_vec(), white.len());
        for (KroneckerFactor { precision, .. }, theta) in self.factors.iter().zip(thetas) {
            let (size, drawn) = (precision.size(), precision.draw(theta, &values, stop)?);
            for (transposed, block) in values.chunks_mut(remaining).zip(drawn.chunks(remaining)) {
                let columns = (0..size).flat_map(|level| block[level..].iter().step_by(size));
                transposed.iter_mut().zip(columns).for_each(|(to, from)| *to = *from);
            }
            remaining /= size;
        }
        Ok(values)
    }
}
