//! A term's derivatives, averaged over jointly normal inputs by Gauss-Hermite cubature.
//!
//! The inputs are their mean plus Lz, where L is the Cholesky factor of their covariance and z is standard normal. A
//! column of L is a *direction*. With one or two directions the rule is a product of Gauss-Hermite rules. With more, a
//! product would be too large, so the mean is split into each direction's main effect and the directions' interactions
//! (an anchored ANOVA decomposition, which makes the rule a sparse grid):
//!
//! - every main effect, and the first direction's interactions with the second and the third, get full rules;
//! - every other pair, and every triple among the first six directions, gets three points along each direction,
//!   unless one of them has almost no variance.
//!
//! No choice here depends on which variance is greatest, so the result is continuous in the covariance. The order of
//! the inputs matters only through the rule's own error.

use super::Derivatives;
use super::skew::Skew;
use crate::numeric::hermite::rule;
use crate::numeric::vector::add_scaled;
use smallvec::{SmallVec, smallvec};

/// The distribution of a term's inputs.
#[derive(Clone, Copy)]
pub struct Normal<'a> {
    /// The mean of every input.
    pub mean: &'a [f64],
    /// The inputs that vary. The others are constant.
    pub random: &'a [usize],
    /// The square covariance matrix of the inputs in `random`.
    pub covariance: &'a [f64],
}

/// The points at which a term is evaluated, with their weights. One thread reuses it from term to term.
#[derive(Default)]
pub struct Cubature {
    /// The directions in which the random inputs move, one after another.
    root: Vec<f64>,
    /// Each point's weight. They sum to 1, and with more than two directions some are negative.
    pub weights: Vec<f64>,
    /// Each point's steps along the direction of its run, and along the second and third directions.
    steps: [Vec<f64>; 3],
    /// The further steps of the points that measure interactions, each as a point, a direction and a length.
    interaction_steps: Vec<(usize, usize, f64)>,
    /// Where each direction's run of points ends.
    ends: Vec<usize>,
    /// Where each group of the first run's product rules ends. The points of a group share their first step.
    groups: Vec<usize>,
    /// The Gauss-Hermite points and weights of the second and third directions.
    inner: [Vec<(f64, f64)>; 2],
    /// Working memory for [`Cubature::skew`].
    skew: Skew,
    /// Working memory that a family may use while it averages a term.
    pub scratch: Vec<f64>,
    /// Whether the caller will not read the Hessian, so that a family may leave it out.
    pub spares_hessian: bool,
}

/// The corners of a product rule weigh less than this, and are left out. That is far below the rule's own error.
const LEAST_WEIGHT: f64 = 1e-9;
/// An input adds no direction if the earlier ones leave less than this share of its variance, as rounding alone can.
const LEAST_RESIDUAL_VARIANCE: f64 = 1e-7;
/// Interactions of three directions are measured among this many. It caps their cost at 20 triples of 8 points.
const MOST_DIRECTIONS_IN_TRIPLES: usize = 6;
/// A direction of less variance than this is left out of the three-point interactions, and it fades in up to twice
/// this. Two directions interact by about a quarter of their variances' product, so a thousandth of a unit is lost at
/// most beside a variance of 1. It spares most pairs where a term has many inputs that nearly move together.
const LEAST_INTERACTING_VARIANCE: f64 = 0.004;
/// The weights are skewed only above this SD. Below it the rule has three points, which leave a skew no freedom.
const LEAST_SKEWED_SD: f64 = 0.1;

impl Cubature {
    /// The covariance's Cholesky factor by columns, less those that rounding alone fills.
    fn factorise(&mut self, covariance: &[f64], n: usize) {
        self.root.clear();
        for j in 0..n {
            let done = self.root.len();
            self.root.extend_from_slice(&covariance[j * n..][..n]);
            let (earlier, column) = self.root.split_at_mut(done);
            earlier.chunks(n).for_each(|other| add_scaled(column, -other[j], other));
            if column[j] > LEAST_RESIDUAL_VARIANCE * covariance[j * n + j].abs() {
                let scale = column[j].sqrt().recip();
                column.iter_mut().for_each(|entry| *entry *= scale);
                column[..j].fill(0.0);
            } else {
                self.root.truncate(done);
            }
        }
    }

    /// Places the points for any smooth term, by the rule that the module describes.
    pub fn place(&mut self, normal: &Normal) {
        self.factorise(normal.covariance, normal.random.len());
        self.place_points(normal.random.len(), true);
    }

    /// Places a Gauss-Hermite rule along each random input, with the others at their means. Covariances are ignored, so
    /// this suits only a term that is a sum of functions of one input each.
    pub fn place_separately(&mut self, normal: &Normal) {
        let n = normal.random.len();
        let on_diagonal = |(k, entry): (usize, &f64)| if k % (n + 1) == 0 { entry.max(0.0).sqrt() } else { 0.0 };
        self.root.clear();
        self.root.extend(normal.covariance.iter().enumerate().map(on_diagonal));
        self.place_points(n, false);
    }

    /// Places the points along the directions in `root`, each of `n` entries. Unless the directions `interact`, only
    /// their main effects are measured.
    fn place_points(&mut self, n: usize, interact: bool) {
        let Self { root, weights, steps, interaction_steps, ends, groups, inner, .. } = self;
        let most_crossed = if interact { inner.len() } else { 0 };
        interaction_steps.clear();
        steps.iter_mut().chain([&mut *weights]).for_each(Vec::clear);
        let ([along, across @ ..], mut centre) = (steps, 1.0);
        let mut rules = root.chunks(n.max(1)).map(|direction| rule(greatest_variance(direction)));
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
            centre = 0.0;
            if count == 2 {
                let fade_in =
                    |direction| (greatest_variance(direction) / LEAST_INTERACTING_VARIANCE - 1.0).clamp(0.0, 1.0);
                let fade_ins: SmallVec<[f64; 8]> = root.chunks(n).map(fade_in).collect();
                centre = add_interactions(&fade_ins, weights, along, interaction_steps);
            }
            ends.resize(1 + count, weights.len());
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

    /// Adds points of no weight at the mean, until their number is a multiple of `lanes`, so that vector instructions
    /// can take that many at a time. It also fills each column of steps with zeros to that length.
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
        for &(point, direction, step) in &self.interaction_steps {
            values[point] += step * self.root[direction * normal.random.len() + a];
        }
    }

    /// Replaces the normal weights w along the first direction by the skewed weights p of [`Skew`], given the term's
    /// log-likelihood at each point. Returns their Kullback-Leibler divergence Σp·log(p/w), which the caller takes off
    /// the term's mean. Returns `None`, and leaves the weights, if the SD is small or no such p is found.
    #[inline(always)]
    pub fn skew(&mut self, values: &[f64]) -> Option<f64> {
        // That direction must be the first random input's.
        self.root.first().filter(|&&sd| sd > LEAST_SKEWED_SD)?;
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

    /// Each point's standard normal coordinate z along the first direction. The slice ends at the last point that has
    /// one: the later points move along other directions only.
    pub fn first_steps(&self) -> &[f64] {
        &self.steps[0][..self.ends.first().copied().unwrap_or(0)]
    }

    /// Rewrites the first random input's row and column of `hessian`, so that it is twice the mean's derivative in the
    /// covariance, as the engine assumes. With normal weights the mean Hessian is that already, by Stein's identity,
    /// but with skewed ones it is not. `gradient_times_z` is the mean of the gradient times [`Cubature::first_steps`].
    pub fn correct_hessian(&self, normal: &Normal, gradient_times_z: &[f64], hessian: &mut [f64]) {
        let (n, first, rest) = (normal.mean.len(), normal.random[0], &normal.random[1..]);
        for &a in rest.iter().chain([&first]) {
            let others: f64 = rest.iter().zip(&self.root[1..]).map(|(&b, size)| hessian[a * n + b] * size).sum();
            hessian[a * n + first] = (gradient_times_z[a] - others) / self.root[0];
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
        let (point_gradient, rest) = rest.split_at_mut(n);
        let (point_hessian, columns) = rest.split_at_mut(n * n);
        inputs.copy_from_slice(normal.mean);
        normal.random.iter().zip(columns.chunks_mut(len)).for_each(|(&a, column)| self.fill(normal, a, column));
        gradient.fill(0.0);
        hessian.fill(0.0);
        let mut value = 0.0;
        for (point, &weight) in self.weights.iter().enumerate() {
            normal.random.iter().enumerate().for_each(|(k, &a)| inputs[a] = columns[k * len + point]);
            value += weight * family.derivatives(term, inputs, point_gradient, point_hessian);
            add_scaled(gradient, weight, point_gradient);
            add_scaled(hessian, weight, point_hessian);
        }
        self.scratch = scratch;
        value
    }
}

/// The greatest variance that a direction gives to any one input.
#[inline]
fn greatest_variance(direction: &[f64]) -> f64 {
    direction.iter().fold(0.0, |most, step| (step * step).max(most))
}

/// Appends the points that measure the interactions which the product rules miss, among three or more directions. Each
/// direction has a factor in `fade_ins`, from 0 if it has almost no variance up to 1, and an interaction counts by the
/// product of its directions' factors. A point's weight goes to `weights`, its step along the first direction to
/// `first_steps`, and the rest to `other_steps`. Returns the weight that the point at the mean gains.
///
/// The interaction of a set of directions is Π(G − I) applied to the term, where G is the three-point Gauss-Hermite
/// rule along one direction and I evaluates at 0. G − I has the weight 1/6 at ±√3 and −1/3 at 0. Sets share their
/// points.
fn add_interactions(
    fade_ins: &[f64],
    weights: &mut Vec<f64>,
    first_steps: &mut Vec<f64>,
    other_steps: &mut Vec<(usize, usize, f64)>,
) -> f64 {
    const AT_ENDS: f64 = 1.0 / 6.0;
    const AT_ZERO: f64 = -1.0 / 3.0;
    // Adds the corners of the cube along some directions, for the sets that hold them with this total weight.
    let mut add_corners = |moved: &[usize], weight: f64| {
        for signs in (0..1 << moved.len()).filter(|_| weight != 0.0) {
            first_steps.push(0.0);
            for (bit, &direction) in moved.iter().enumerate() {
                let step = if signs >> bit & 1 == 0 { 3.0_f64.sqrt() } else { -3.0_f64.sqrt() };
                match direction {
                    0 => first_steps[weights.len()] = step,
                    _ => other_steps.push((weights.len(), direction, step)),
                }
            }
            weights.push(weight * AT_ENDS.powi(moved.len() as i32));
        }
    };
    let (directions, in_triples) = (fade_ins.len(), fade_ins.len().min(MOST_DIRECTIONS_IN_TRIPLES));
    let (mut on_axes, mut centre): (SmallVec<[f64; 8]>, _) = (smallvec![0.0; directions], 0.0);
    for (k, l) in (0..directions).flat_map(|l| (0..l).map(move |k| (k, l))) {
        // These are what this pair counts for, and what the triples that hold it count for in all.
        let (both, thirds) =
            (fade_ins[k] * fade_ins[l], (0..in_triples).filter(|&m| l < in_triples && m != k && m != l));
        let (pairs, triples) = (both * f64::from(k > 0 || l > 2), both * thirds.map(|m| fade_ins[m]).sum::<f64>());
        add_corners(&[k, l], pairs + AT_ZERO * triples);
        (l + 1..in_triples).for_each(|m| add_corners(&[k, l, m], both * fade_ins[m]));
        // A triple is met through two pairs for each of its directions, and through three in all.
        [k, l].into_iter().for_each(|axis| on_axes[axis] += AT_ZERO * (pairs + AT_ZERO * triples / 2.0));
        centre += AT_ZERO * AT_ZERO * (pairs + AT_ZERO * triples / 3.0);
    }
    on_axes.into_iter().enumerate().for_each(|(axis, weight)| add_corners(&[axis], weight));
    centre
}
