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

/// The variables of one effect that vary within a sum.
pub struct VaryingEffect {
    /// Their places in the term's span, in order.
    pub places: Vec<u32>,
    /// If the effect is *interpolated*, the most of these variables that one node has. That means that every node mixes
    /// them with loadings that are not negative and have the same total, as with cells, a mesh's corners or classes. It
    /// is `None` for an effect that varies through a covariate, such as a slope.
    pub interpolation_width: Option<usize>,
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
            let variables = span[places[0] as usize]..=span[places[places.len() - 1] as usize];
            let (mut first_total, mut width) = (None, Some(0));
            for row in rows.clone() {
                let entries = row.entries().filter(is_varying).filter(|(i, _)| variables.contains(i));
                let (total, least, count) =
                    entries.fold((0.0, 0.0, 0), |(total, least, count), (_, x)| (total + x, x.min(least), count + 1));
                let expected: f64 = *first_total.get_or_insert(total);
                let fits = (total - expected).abs().max(-least) < LOADING_TOLERANCE * expected;
                width = width.filter(|_| fits).map(|width| count.max(width));
            }
            VaryingEffect { places: places.to_vec(), interpolation_width: width }
        };
        let effects: Vec<_> = places.chunk_by(|&p, &q| effect_of(p) == effect_of(q)).map(describe).collect();
        (!effects.is_empty()).then_some(Self { input, effects, has_common_variables: !common.is_empty() })
    }

    /// The effects that are interpolated.
    pub fn interpolated(&self) -> impl Iterator<Item = &VaryingEffect> {
        self.effects.iter().filter(|effect| effect.interpolation_width.is_some())
    }

    /// Whether the sum, whose `gradient` over the span is J, is spread over several values of some interpolated effect.
    /// The number of values is counted as (ΣJᵢ)²/ΣJᵢ².
    pub fn is_broad(&self, gradient: &[f64]) -> bool {
        self.effects.iter().any(|effect| {
            let shares = effect.select(gradient);
            let least = |width: usize| dot(&shares, &shares) * LEAST_BROAD_COVERAGE * width as f64;
            effect.interpolation_width.is_some_and(|width| least(width) < shares.iter().sum::<f64>().powi(2))
        })
    }
}

impl VaryingEffect {
    /// The effect's entries of a vector over the span.
    pub fn select<T: Copy>(&self, over_span: &[T]) -> Vec<T> {
        self.places.iter().map(|&p| over_span[p as usize]).collect()
    }
}
