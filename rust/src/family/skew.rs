//! Lets a term's first random input have a skewed distribution, with the normal's mean and variance.
//!
//! A presence cuts off one side of its predictor's distribution. No normal can follow that, and the ELBO's gap grows
//! with the field's SD, which therefore comes out too small. So the normal's weights w are replaced by whichever
//! weights p of that mean and variance maximise Σ p·(ℓ − log(p/w)). Those are w·exp(ℓ − a quadratic). With one input
//! to a term, the fit is then that of expectation propagation.

use crate::numeric::kernel::exp;
use crate::numeric::vector::{ARCH, dot};
use pulp::{Simd, WithSimd};

/// The most Newton steps for one term. A handful is usual, and the rest is a margin for a term that is nearly a step.
const MOST_STEPS: usize = 60;
/// The weights' mean and variance must match the normal's to within this, which is far below the cubature's error.
const MOMENT_TOLERANCE: f64 = 1e-9;

/// The Gauss-Hermite points of a standard normal variable, with their weights and the term's log-likelihood at each.
#[derive(Default)]
pub struct Skew {
    z: Vec<f64>,
    weights: Vec<f64>,
    values: Vec<f64>,
    /// Each point's p/w, after [`Skew::solve`] succeeds.
    pub ratios: Vec<f64>,
    /// The log of each ratio, up to a constant.
    log_ratios: Vec<f64>,
}

impl Skew {
    /// Removes all the points.
    pub fn clear(&mut self) {
        [&mut self.z, &mut self.weights, &mut self.values].into_iter().for_each(Vec::clear);
    }

    /// Adds a point z, with its normal weight w and the term's log-likelihood ℓ there.
    #[inline(always)]
    pub fn push(&mut self, z: f64, weight: f64, value: f64) {
        self.z.push(z);
        self.weights.push(weight);
        self.values.push(value);
    }

    /// Finds the ratios, by Newton's method on a convex function of the quadratic. Returns Σ p·log(p/w) if it can.
    pub fn solve(&mut self) -> Option<f64> {
        ARCH.dispatch(self)
    }

    /// Tilts the weights exponentially, so that p ∝ w·exp(ℓ − linear·z − quadratic·(z² − 1)), and writes p/w to
    /// `ratios`. Returns the log normalising constant, and the means of z, …, z⁴ under p.
    #[inline(always)]
    fn weigh<S: Simd>(&mut self, [linear, quadratic]: [f64; 2]) -> [f64; 5] {
        let (mut most, mut sums) = (f64::NEG_INFINITY, [0.0; 5]);
        for ((log_ratio, value), z) in self.log_ratios.iter_mut().zip(&self.values).zip(&self.z) {
            *log_ratio = value - linear * z - quadratic * (z * z - 1.0);
            most = if *log_ratio > most { *log_ratio } else { most };
        }
        for (ratio, log_ratio) in self.ratios.iter_mut().zip(&self.log_ratios) {
            *ratio = exp::<S>((log_ratio - most).max(-200.0));
        }
        for ((ratio, weight), z) in self.ratios.iter().zip(&self.weights).zip(&self.z) {
            let (mass, square) = (weight * ratio, z * z);
            sums = [
                sums[0] + mass,
                sums[1] + mass * z,
                sums[2] + mass * square,
                sums[3] + mass * z * square,
                sums[4] + mass * square * square,
            ];
        }
        let (log_total, scale) = (most + sums[0].ln(), sums[0].recip());
        self.ratios.iter_mut().for_each(|ratio| *ratio *= scale);
        [log_total, sums[1] * scale, sums[2] * scale, sums[3] * scale, sums[4] * scale]
    }
}

impl WithSimd for &mut Skew {
    type Output = Option<f64>;

    /// Does [`Skew::solve`]. It minimises the log normalising constant over the quadratic's two coefficients, by
    /// Newton's method with a Levenberg-Marquardt ridge, until z has mean 0 and variance 1. It centres `values` in
    /// place.
    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> Option<f64> {
        let (level, mut quadratic) = (dot(&self.weights, &self.values), [0.0; 2]);
        for ((value, weight), z) in self.values.iter_mut().zip(&self.weights).zip(&self.z) {
            *value -= level;
            quadratic = [quadratic[0] + weight * *value * z, quadratic[1] + 0.5 * weight * *value * (z * z - 1.0)];
        }
        self.ratios.resize(self.z.len(), 0.0);
        self.log_ratios.resize(self.z.len(), 0.0);
        let (mut here, mut reach) = (self.weigh::<S>(quadratic), 1.0);
        for _ in 0..MOST_STEPS {
            let [log_total, first, second, third, fourth] = here;
            let (error, size) = ([first, second - 1.0], first.abs() + (second - 1.0).abs());
            if size < MOMENT_TOLERANCE {
                let each = self.weights.iter().zip(&self.ratios).zip(&self.log_ratios);
                return Some(each.map(|((weight, ratio), log_ratio)| weight * ratio * (log_ratio - log_total)).sum());
            }
            // The ridge holds the step within reach where the weight is all on one point.
            let ridge = 0.25 * size / reach;
            let [a, b, c] = [second - first * first + ridge, third - first * second, fourth - second * second + ridge];
            let step = [c * error[0] - b * error[1], a * error[1] - b * error[0]].map(|entry| entry / (a * c - b * b));
            let tried = [quadratic[0] + step[0], quadratic[1] + step[1]];
            let there = self.weigh::<S>(tried);
            if there[0] <= log_total + 1e-12 {
                (quadratic, here, reach) = (tried, there, 2.0 * reach);
            } else {
                reach *= 0.2;
            }
        }
        None
    }
}
