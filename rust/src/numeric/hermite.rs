//! Gauss-Hermite rules for a standard normal variable.

use super::vector::Eigen;
use std::sync::LazyLock;

/// Each rule's number of points, and the variance of the input up to which it is accurate enough.
const RULES: [(usize, f64); 6] = [(3, 0.02), (5, 0.12), (9, 0.4), (15, 1.0), (25, 2.5), (41, f64::MAX)];

static POINTS: LazyLock<[Vec<(f64, f64)>; 6]> = LazyLock::new(|| {
    RULES.map(|(n, _)| {
        let jacobi = |k: usize| if (k / n).abs_diff(k % n) == 1 { ((k / n).max(k % n) as f64).sqrt() } else { 0.0 };
        let eigen = Eigen::of(&(0..n * n).map(jacobi).collect::<Vec<_>>());
        eigen.pairs().map(|(z, vector)| (z, vector[0].powi(2))).filter(|&(_, weight)| weight > 1e-18).collect()
    })
});

/// The rules for a variance, with their shares. Neighbouring ones are blended, so that the result has no jumps.
#[inline(always)]
fn blend(variance: f64) -> impl Iterator<Item = (usize, f64)> + Clone {
    let level = RULES.iter().position(|&(_, most)| variance < most).unwrap_or(0);
    let finer = (10.0 * variance / RULES[level].1 - 9.0).clamp(0.0, 1.0);
    [(level, 1.0 - finer), ((level + 1).min(RULES.len() - 1), finer)].into_iter().filter(|&(_, share)| share > 0.0)
}

/// Points and weights for a standard normal variable, fine enough for functions that change over a unit
/// of an input with this variance.
pub fn rule(variance: f64) -> impl Iterator<Item = (f64, f64)> + Clone {
    blend(variance).flat_map(|(level, share)| POINTS[level].iter().map(move |&(z, weight)| (z, share * weight)))
}

/// Calls `work` with the share, the points and the weights of each rule in [`rule`]. For vector instructions,
/// they are padded with weights of 0 to a length that is known when it is compiled.
#[inline(always)]
pub fn padded_rules(variance: f64, work: &mut impl Padded) {
    static PADDED: LazyLock<[[[f64; 48]; 2]; 6]> = LazyLock::new(|| {
        POINTS.each_ref().map(|points| {
            let pairs: [_; 48] = std::array::from_fn(|k| points.get(k).copied().unwrap_or_default());
            [pairs.map(|(z, _)| z), pairs.map(|(_, weight)| weight)]
        })
    });
    for (level, share) in blend(variance) {
        match RULES[level].0 {
            ..=8 => work.add::<8>(share, &PADDED[level]),
            9..=12 => work.add::<12>(share, &PADDED[level]),
            13..=16 => work.add::<16>(share, &PADDED[level]),
            17..=28 => work.add::<28>(share, &PADDED[level]),
            _ => work.add::<44>(share, &PADDED[level]),
        }
    }
}

pub trait Padded {
    /// Only the first `N` points have weight, and `N` is a multiple of 4.
    fn add<const N: usize>(&mut self, share: f64, rule: &[[f64; 48]; 2]);
}
