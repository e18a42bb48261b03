//! A term's derivatives, averaged over jointly normal inputs by Gauss-Hermite cubature.

use super::Derivatives;
use crate::numeric::vector::{Eigen, add_scaled};
use std::sync::LazyLock;

/// A term's inputs, of which those in `random` have the square `covariance`.
#[derive(Clone, Copy)]
pub struct Normal<'a> {
    pub mean: &'a [f64],
    pub random: &'a [usize],
    pub covariance: &'a [f64],
}

/// Memory that one thread reuses from term to term.
#[derive(Default)]
pub struct Cubature {
    root: Vec<f64>,
    inputs: Vec<f64>,
    gradient: Vec<f64>,
    hessian: Vec<f64>,
}

/// The number of points, and the variance up to which it serves.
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
    [(level, 1.0 - finer), (5.min(level + 1), finer)].into_iter().filter(|&(_, share)| share > 0.0)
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

impl Cubature {
    /// The covariance's Cholesky factor by columns, less those that rounding alone fills.
    fn factorise(&mut self, covariance: &[f64], n: usize) {
        self.root.clear();
        for j in 0..n {
            let done = self.root.len();
            self.root.extend_from_slice(&covariance[j * n..][..n]);
            let (earlier, column) = self.root.split_at_mut(done);
            earlier.chunks(n).for_each(|other| add_scaled(column, -other[j], other));
            if column[j] > 1e-7 * covariance[j * n + j].abs() {
                let scale = column[j].sqrt().recip();
                column.iter_mut().for_each(|entry| *entry *= scale);
            } else {
                self.root.truncate(done);
            }
        }
    }

    /// The first two directions get a product rule. Each further one adds its own effect at the mean.
    pub fn average(
        &mut self,
        family: &(impl Derivatives<f64> + ?Sized),
        term: usize,
        normal: &Normal,
        gradient: &mut [f64],
        hessian: &mut [f64],
    ) -> f64 {
        self.factorise(normal.covariance, normal.random.len());
        self.integrate(family, (term, normal), true, gradient, hessian)
    }

    /// For a term that is a sum of functions of one input each, to which only the variances matter.
    pub fn average_separately(
        &mut self,
        family: &(impl Derivatives<f64> + ?Sized),
        term: usize,
        normal: &Normal,
        gradient: &mut [f64],
        hessian: &mut [f64],
    ) -> f64 {
        let on_diagonal =
            |(k, entry): (usize, &f64)| if k % (normal.random.len() + 1) == 0 { entry.max(0.0).sqrt() } else { 0.0 };
        self.root.clear();
        self.root.extend(normal.covariance.iter().enumerate().map(on_diagonal));
        self.integrate(family, (term, normal), false, gradient, hessian)
    }

    fn integrate(
        &mut self,
        family: &(impl Derivatives<f64> + ?Sized),
        (term, normal): (usize, &Normal),
        has_product: bool,
        gradient: &mut [f64],
        hessian: &mut [f64],
    ) -> f64 {
        let n = normal.random.len();
        if self.root.is_empty() {
            return family.derivatives(term, normal.mean, gradient, hessian);
        }
        self.gradient.resize(gradient.len(), 0.0);
        self.hessian.resize(hessian.len(), 0.0);
        gradient.fill(0.0);
        hessian.fill(0.0);
        let mut value = 0.0;
        let mut add = |weight: f64, moves: &[(f64, &[f64])]| {
            self.inputs.clear();
            self.inputs.extend_from_slice(normal.mean);
            for (z, direction) in moves {
                normal.random.iter().zip(*direction).for_each(|(&a, step)| self.inputs[a] += z * step);
            }
            value += weight * family.derivatives(term, &self.inputs, &mut self.gradient, &mut self.hessian);
            add_scaled(gradient, weight, &self.gradient);
            add_scaled(hessian, weight, &self.hessian);
        };
        let along = |direction: &[f64]| rule(direction.iter().fold(0.0, |most, step| (step * step).max(most)));
        let (first, rest) = self.root.split_at(n);
        let (second, rest) = rest.split_at(if has_product { n.min(rest.len()) } else { 0 });
        for (z, weight) in along(first) {
            if second.is_empty() {
                add(weight, &[(z, first)]);
            } else {
                // The corners of the product weigh next to nothing.
                let others = along(second).filter(|(_, share)| weight * share > 1e-9);
                others.for_each(|(other, share)| add(weight * share, &[(z, first), (other, second)]));
            }
        }
        for direction in rest.chunks(n) {
            along(direction).for_each(|(z, weight)| add(weight, &[(z, direction)]));
            add(-1.0, &[]);
        }
        value
    }
}
