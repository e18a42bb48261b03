//! Which latent variables vary within a sum. This depends on the nodes' rows alone, so it is found once.

use crate::inference::latent::layout::place_in;
use crate::numeric::vector::dot;
use crate::problem::Row;

/// The loadings of an interpolation may miss their total, or fall below 0, by this much. It allows for the rounding of
/// barycentric coordinates far from the origin.
const LOADING_TOLERANCE: f64 = 1e-6;
/// A sum is broad if it covers more than this many times the variables that one node does. It spares a small plot that
/// only straddles the edge of a cell. The value is empirical.
const LEAST_BROAD_COVERAGE: f64 = 1.5;

/// How an effect's loadings vary among the nodes of a sum.
#[derive(Clone, Copy, PartialEq)]
pub enum Variation {
    /// Every node is a weighted mean of the effect's variables, as with cells, a mesh's corners or classes.
    Interpolated,
    /// Every node is such a mean times one number, as with a slope on a covariate that is constant within the sum.
    Scaled,
    /// The loadings follow a covariate that varies within the sum, as with a smooth.
    ByCovariate,
}

/// The variables of one effect that vary within a sum.
pub struct VaryingEffect {
    /// Their places in the term's span, in order.
    pub places: Vec<u32>,
    /// The most of them that one node has.
    pub width: usize,
    /// How their loadings vary.
    pub variation: Variation,
}

/// A random input within which some latent variables vary.
pub struct SumLayout {
    /// Its index among the term's random inputs.
    pub input: usize,
    /// The effects that vary within it. There is at least one.
    pub effects: Vec<VaryingEffect>,
    /// Whether some variable has the same loading, other than 0, in all of its nodes.
    pub has_common_variables: bool,
}

/// A row's whole loading on one variable, which it may list more than once.
fn loading_of(row: Row, variable: u32) -> f64 {
    row.entries().filter(|&(i, _)| i == variable).map(|(_, loading)| loading).sum()
}

impl SumLayout {
    /// Describes the random input with this index and these `rows`, or returns `None` if nothing varies within it.
    /// `effect_ends` gives where each effect's variables end.
    pub fn of<'a>(
        input: usize,
        rows: impl Iterator<Item = Row<'a>> + Clone,
        span: &[u32],
        effect_ends: &[usize],
    ) -> Option<Self> {
        let first = rows.clone().next()?;
        let is_common = |&i: &u32| {
            let loading = loading_of(first, i);
            loading != 0.0 && rows.clone().all(|row| loading_of(row, i) == loading)
        };
        let common: Vec<u32> = first.index.iter().copied().filter(is_common).collect();
        let is_varying = |&(i, loading): &(u32, f64)| loading != 0.0 && !common.contains(&i);
        let mut varies = vec![false; span.len()];
        for row in rows.clone() {
            row.entries().filter(is_varying).for_each(|(i, _)| varies[place_in(span, i)] = true);
        }
        let places: Vec<u32> = (0..span.len() as u32).filter(|&p| varies[p as usize]).collect();
        let effect_of = |p: u32| effect_ends.partition_point(|&end| end <= span[p as usize] as usize);
        let describe = |places: &[u32]| {
            let effect = effect_of(places[0]);
            let variables = effect.checked_sub(1).map_or(0, |earlier| effect_ends[earlier])..effect_ends[effect];
            let is_own = |&(i, _): &(u32, f64)| variables.contains(&(i as usize));
            let total_of = |row: Row| row.entries().filter(is_own).map(|(_, loading)| loading).sum::<f64>();
            let (total, mut width, mut is_mean) = (total_of(first), 0, true);
            for row in rows.clone() {
                let varying = || row.entries().filter(is_own).filter(is_varying);
                width = varying().count().max(width);
                is_mean = is_mean
                    && (total_of(row) / total - 1.0).abs() < LOADING_TOLERANCE
                    && varying().all(|(_, loading)| loading / total > -LOADING_TOLERANCE);
            }
            let variation = match is_mean {
                true if (total - 1.0).abs() < LOADING_TOLERANCE => Variation::Interpolated,
                true => Variation::Scaled,
                false => Variation::ByCovariate,
            };
            VaryingEffect { places: places.to_vec(), width, variation }
        };
        let effects: Vec<_> = places.chunk_by(|&p, &q| effect_of(p) == effect_of(q)).map(describe).collect();
        (!effects.is_empty()).then_some(Self { input, effects, has_common_variables: !common.is_empty() })
    }

    /// The effects that are interpolated.
    pub fn interpolated(&self) -> impl Iterator<Item = &VaryingEffect> {
        self.effects.iter().filter(|effect| effect.variation == Variation::Interpolated)
    }

    /// Whether the sum, whose `gradient` over the span is J, is spread over more of some effect's variables than one
    /// node is. Their number is counted as (Σ|Jᵢ|)²/ΣJᵢ². One smooth never makes it so, as every node has all of those.
    pub fn is_broad(&self, gradient: &[f64]) -> bool {
        self.effects.iter().any(|effect| {
            let shares = effect.select(gradient);
            let total: f64 = shares.iter().map(|share| share.abs()).sum();
            dot(&shares, &shares) * LEAST_BROAD_COVERAGE * (effect.width as f64) < total * total
        })
    }
}

impl VaryingEffect {
    /// The effect's entries of a vector over the span.
    pub fn select<T: Copy>(&self, over_span: &[T]) -> Vec<T> {
        self.places.iter().map(|&p| over_span[p as usize]).collect()
    }
}
