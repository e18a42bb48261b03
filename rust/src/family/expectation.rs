//! A term's derivatives, averaged over jointly normal inputs by Gauss-Hermite cubature.

use super::Derivatives;
use super::skew::Skew;
use crate::numeric::hermite::rule;
use crate::numeric::vector::add_scaled;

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
    /// Each point's steps along the direction of its run, and along the second and third directions.
    steps: [Vec<f64>; 3],
    /// Where each direction's run of points ends.
    ends: Vec<usize>,
    /// The same for each group of the first run, whose points share their first step.
    groups: Vec<usize>,
    inner: [Vec<(f64, f64)>; 2],
    skew: Skew,
    pub scratch: Vec<f64>,
    /// Whether a family may leave the Hessian out.
    pub spares_hessian: bool,
}

/// The corners of a product rule weigh less than this, and are left out.
const LEAST_WEIGHT: f64 = 1e-9;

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
                column[..j].fill(0.0);
            } else {
                self.root.truncate(done);
            }
        }
    }

    /// The first direction gets a product rule with the second, and another with the third. Each further one adds
    /// its own effect at the mean.
    pub fn place(&mut self, normal: &Normal) {
        self.factorise(normal.covariance, normal.random.len());
        self.place_points(normal.random.len(), 2);
    }

    /// For a term that is a sum of functions of one input each, to which only the variances matter.
    pub fn place_separately(&mut self, normal: &Normal) {
        let n = normal.random.len();
        let on_diagonal = |(k, entry): (usize, &f64)| if k % (n + 1) == 0 { entry.max(0.0).sqrt() } else { 0.0 };
        self.root.clear();
        self.root.extend(normal.covariance.iter().enumerate().map(on_diagonal));
        self.place_points(n, 0);
    }

    /// Up to `most_crossed` directions after the first get a product rule with it.
    fn place_points(&mut self, n: usize, most_crossed: usize) {
        let Self { root, weights, steps, ends, groups, inner, .. } = self;
        steps.iter_mut().chain([&mut *weights]).for_each(Vec::clear);
        let ([along, across @ ..], mut centre) = (steps, 1.0);
        let mut rules =
            root.chunks(n.max(1)).map(|own| rule(own.iter().fold(0.0, |most, step| (step * step).max(most))));
        ends.clear();
        groups.clear();
        if let Some(first) = rules.next() {
            let crossed = rules.by_ref().take(most_crossed).zip(inner.iter_mut());
            let count = crossed.map(|(rule, inner)| (inner.clear(), rule.for_each(|point| inner.push(point)))).count();
            for (z, weight) in first.filter(|&(_, weight)| count == 0 || weight > LEAST_WEIGHT) {
                let mut left = weight;
                for (across, inner) in across.iter_mut().zip(&inner[..count]) {
                    across.resize(weights.len(), 0.0);
                    let kept = inner.iter().filter(|(_, share)| weight * share > LEAST_WEIGHT);
                    for &(other, share) in kept {
                        across.push(other);
                        weights.push(weight * share);
                        left -= weight * share;
                    }
                }
                // With two rules this is negative, and takes away what both have counted.
                if count != 1 || left == weight {
                    weights.push(left);
                }
                along.resize(weights.len(), z);
                groups.push(weights.len());
            }
            ends.resize(1 + count, weights.len());
            centre = 0.0;
        }
        for rule in rules {
            rule.for_each(|(z, weight)| {
                along.push(z);
                weights.push(weight);
            });
            ends.push(weights.len());
            centre -= 1.0;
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
        let (sizes, mut start) = (self.root.iter().skip(a).step_by(normal.random.len()), 0);
        for (&size, &end) in sizes.clone().zip(&self.ends) {
            add_scaled(&mut values[start..end], size, &self.steps[0][start..]);
            start = end;
        }
        sizes.skip(1).zip(&self.steps[1..]).for_each(|(&size, steps)| add_scaled(values, size, steps));
    }

    /// Skews the weights along the first direction, given the term's `values`. See [`Skew`]. Returns what that
    /// costs, or `None` if they are left as they were.
    #[inline(always)]
    pub fn skew(&mut self, values: &[f64]) -> Option<f64> {
        // That direction must be the first random input's, and three points leave no freedom.
        self.root.first().filter(|&&sd| sd > 0.1)?;
        let groups = || [0].iter().chain(&self.groups).zip(&self.groups).map(|(&start, &end)| start..end);
        self.skew.clear();
        for group in groups() {
            let each = self.weights[group.clone()].iter().zip(&values[group.clone()]);
            let (weight, sum) =
                each.fold((0.0, 0.0), |sums, (weight, value)| (sums.0 + weight, sums.1 + weight * value));
            self.skew.push(self.steps[0][group.start], weight, sum / weight);
        }
        let cost = self.skew.solve()?;
        for (group, ratio) in groups().zip(&self.skew.ratios) {
            self.weights[group].iter_mut().for_each(|weight| *weight *= ratio);
        }
        Some(cost)
    }

    /// The points' steps along the first direction. Those past the end have none.
    pub fn first_steps(&self) -> &[f64] {
        &self.steps[0][..self.ends.first().copied().unwrap_or(0)]
    }

    /// With skewed weights, the mean Hessian is not twice the derivative in the covariance. This makes it so, from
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
