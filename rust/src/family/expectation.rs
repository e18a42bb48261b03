//! A term's derivatives, averaged over jointly normal inputs by Gauss-Hermite cubature.

use super::Derivatives;
use super::tilt::{self, Point};
use crate::numeric::vector::{Eigen, add_scaled, dot};
use std::sync::LazyLock;

/// A term's inputs, of which those in `random` have the square `covariance`.
#[derive(Clone, Copy)]
pub struct Normal<'a> {
    pub mean: &'a [f64],
    pub random: &'a [usize],
    pub covariance: &'a [f64],
}

/// Where a term is to be evaluated, and with what weights. One thread reuses it from term to term.
#[derive(Default)]
pub struct Cubature {
    /// The directions in which the random inputs move, one after another.
    root: Vec<f64>,
    pub weights: Vec<f64>,
    /// Each point's steps along the direction of its run, and along the second direction.
    steps: [Vec<f64>; 2],
    /// Where each direction's run of points ends.
    ends: Vec<usize>,
    marginal: Vec<Point>,
    pub scratch: Vec<f64>,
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
    pub fn place(&mut self, normal: &Normal) {
        self.factorise(normal.covariance, normal.random.len());
        self.place_points(normal.random.len(), true);
    }

    /// For a term that is a sum of functions of one input each, to which only the variances matter.
    pub fn place_separately(&mut self, normal: &Normal) {
        let n = normal.random.len();
        let on_diagonal = |(k, entry): (usize, &f64)| if k % (n + 1) == 0 { entry.max(0.0).sqrt() } else { 0.0 };
        self.root.clear();
        self.root.extend(normal.covariance.iter().enumerate().map(on_diagonal));
        self.place_points(n, false);
    }

    fn place_points(&mut self, n: usize, has_product: bool) {
        let Self { root, weights, steps: [along, across], ends, .. } = self;
        [&mut *weights, along, across].into_iter().for_each(Vec::clear);
        ends.clear();
        let variance = |direction: &[f64]| direction.iter().fold(0.0, |most, step| (step * step).max(most));
        let second = root.get(n..2 * n).filter(|_| has_product && n > 0);
        let mut centre = 1.0;
        for (k, direction) in root.chunks(n.max(1)).enumerate() {
            match (k, second) {
                (0, Some(second)) => rule(variance(direction)).for_each(|(z, weight)| {
                    // The corners of the product weigh next to nothing.
                    rule(variance(second)).filter(|(_, share)| weight * share > 1e-9).for_each(|(other, share)| {
                        across.push(other);
                        weights.push(weight * share);
                    });
                    along.resize(weights.len(), z);
                }),
                (1, Some(_)) => centre += 1.0,
                _ => rule(variance(direction)).for_each(|(z, weight)| {
                    along.push(z);
                    weights.push(weight);
                }),
            }
            centre -= 1.0;
            ends.push(weights.len());
        }
        if centre != 0.0 {
            weights.push(centre);
        }
        self.pad(1);
    }

    /// Adds points of no weight, up to a multiple of `lanes`.
    pub fn pad(&mut self, lanes: usize) {
        let len = self.weights.len().next_multiple_of(lanes);
        self.steps.iter_mut().chain([&mut self.weights]).for_each(|column| column.resize(len, 0.0));
    }

    /// One input's value at each point.
    #[inline(always)]
    pub fn fill(&self, normal: &Normal, input: usize, values: &mut [f64]) {
        values.fill(normal.mean[input]);
        let Some(a) = normal.random.iter().position(|&other| other == input) else { return };
        let (mut sizes, mut start) = (self.root.iter().skip(a).step_by(normal.random.len()), 0);
        for (&size, &end) in sizes.clone().zip(&self.ends) {
            add_scaled(&mut values[start..end], size, &self.steps[0][start..]);
            start = end;
        }
        sizes.nth(1).into_iter().for_each(|&size| add_scaled(values, size, &self.steps[1]));
    }

    /// Tilts the weights along the first direction, given the term's `values`. See [`tilt`]. Returns what that
    /// costs, or `None` if they are left as they were.
    pub fn tilt(&mut self, values: &[f64]) -> Option<f64> {
        // That direction must be the first random input's, and three points leave no freedom.
        let end = *self.ends.first().filter(|_| self.root[0] > 0.1)?;
        let (groups, mut start) = (self.steps[0][..end].chunk_by(|a, b| a == b), 0);
        self.marginal.clear();
        for group in groups.clone() {
            let weights = &self.weights[start..][..group.len()];
            let weight: f64 = weights.iter().sum();
            self.marginal.push(Point {
                z: group[0],
                weight,
                value: dot(weights, &values[start..]) / weight,
                tilt: [0.0; 2],
            });
            start += group.len();
        }
        tilt::solve(&mut self.marginal).then_some(())?;
        let mut weights = self.weights.iter_mut();
        for (group, point) in groups.zip(&self.marginal) {
            weights.by_ref().take(group.len()).for_each(|weight| *weight *= point.tilt[1]);
        }
        Some(self.marginal.iter().map(|point| point.weight * point.tilt[0] * point.tilt[1]).sum())
    }

    /// The points' steps along the first direction. Those past the end have none.
    pub fn first_steps(&self) -> &[f64] {
        &self.steps[0][..self.ends.first().copied().unwrap_or(0)]
    }

    /// After a tilt, the mean Hessian is no longer twice the derivative in the covariance. This makes it so, from
    /// the mean of the gradient times [`Cubature::first_steps`].
    pub fn mend(&self, normal: &Normal, turn: &[f64], hessian: &mut [f64]) {
        let (n, first, rest) = (normal.mean.len(), normal.random[0], &normal.random[1..]);
        for &a in rest.iter().chain([&first]) {
            let others: f64 = rest.iter().zip(&self.root[1..]).map(|(&b, size)| hessian[a * n + b] * size).sum();
            hessian[a * n + first] = (turn[a] - others) / self.root[0];
            hessian[first * n + a] = hessian[a * n + first];
        }
    }

    /// The mean of a term and its derivatives.
    pub fn average(
        &mut self,
        family: &(impl Derivatives<f64> + ?Sized),
        term: usize,
        normal: &Normal,
        out: (&mut [f64], &mut [f64]),
    ) -> f64 {
        self.place(normal);
        self.sum(family, term, normal, out)
    }

    /// The same over the points that were last placed.
    pub fn sum(
        &mut self,
        family: &(impl Derivatives<f64> + ?Sized),
        term: usize,
        normal: &Normal,
        (gradient, hessian): (&mut [f64], &mut [f64]),
    ) -> f64 {
        let (n, len, mut scratch) = (normal.mean.len(), self.weights.len(), std::mem::take(&mut self.scratch));
        scratch.resize(n * (2 + n) + normal.random.len() * len, 0.0);
        let (inputs, rest) = scratch.split_at_mut(n);
        let (own_gradient, rest) = rest.split_at_mut(n);
        let (own_hessian, columns) = rest.split_at_mut(n * n);
        inputs.copy_from_slice(normal.mean);
        normal.random.iter().zip(columns.chunks_mut(len)).for_each(|(&a, column)| self.fill(normal, a, column));
        gradient.fill(0.0);
        hessian.fill(0.0);
        let mut value = 0.0;
        for (point, &weight) in self.weights.iter().enumerate() {
            normal.random.iter().enumerate().for_each(|(k, &a)| inputs[a] = columns[k * len + point]);
            value += weight * family.derivatives(term, inputs, own_gradient, own_hessian);
            add_scaled(gradient, weight, own_gradient);
            add_scaled(hessian, weight, own_hessian);
        }
        self.scratch = scratch;
        value
    }
}
