//! Metropolis-Hastings proposals for the standardised hyperparameters: in rotation, an independent Student's t and a
//! random walk. Both start from the approximate fit's standard normal, and learn from the chain during warm-up.

use super::{Rng, normals};
use crate::numeric::vector::{Eigen, add_scaled, dot};

/// The degrees of freedom of the independent proposal. Its tails must be heavier than the posterior's, or a chain that
/// reaches them sticks. The value is conventional.
const DEGREES_OF_FREEDOM: usize = 5;
/// Up to this many dimensions, the independent proposal is accepted often, and so gets most of the moves. This value
/// and the next two are empirical.
const MAX_LOW_DIMENSION: usize = 2;
/// In low dimension, one move in this many is a random walk.
const WALK_PERIOD_IN_LOW_DIMENSION: usize = 5;
/// In higher dimensions, one move in this many is a random walk.
const WALK_PERIOD: usize = 2;
/// How many draws the approximate fit counts as, for each dimension. The value is empirical. It keeps the first few
/// correlated draws from collapsing the covariance.
const PRIOR_DRAWS_PER_DIMENSION: f64 = 20.0;
/// The walk's first step, times the root of the dimension. It is a little under the 2.38 that is best for a normal.
const INITIAL_WALK_STEP: f64 = 2.0;
/// The share of the walk's moves that warm-up aims to have accepted. The optimum lies between 0.23 and 0.44.
const TARGET_WALK_ACCEPTANCE: f64 = 0.28;
/// The gain with which the log of the walk's step is tuned, times the root of the count of draws. It is empirical.
const ADAPTATION_GAIN: f64 = 2.0;

pub struct Proposal {
    /// How many draws the mean and covariance are worth.
    count: f64,
    mean: Vec<f64>,
    covariance: Vec<f64>,
    /// The log of the walk's step, relative to the root of the covariance.
    log_walk_step: f64,
}

impl Proposal {
    pub fn new(size: usize) -> Self {
        Self {
            count: PRIOR_DRAWS_PER_DIMENSION * size as f64,
            mean: vec![0.0; size],
            covariance: (0..size * size).map(|k| f64::from(k % (size + 1) == 0)).collect(),
            log_walk_step: (INITIAL_WALK_STEP / (size as f64).sqrt()).ln(),
        }
    }

    /// Whether the move with this number is a random walk.
    fn is_walk(&self, number: usize) -> bool {
        let is_low = self.mean.len() <= MAX_LOW_DIMENSION;
        number.is_multiple_of(if is_low { WALK_PERIOD_IN_LOW_DIMENSION } else { WALK_PERIOD })
    }

    /// Proposes the move with this number. Also returns the log of the Hastings ratio q(from | to)/q(to | from).
    pub fn draw(&self, from: &[f64], number: usize, rng: &mut Rng) -> (Vec<f64>, f64) {
        let (n, eigen, is_walk) = (from.len(), Eigen::of(&self.covariance), self.is_walk(number));
        let (mut to, scale) = if is_walk {
            (from.to_vec(), self.log_walk_step.exp())
        } else {
            let chi_squared: f64 = normals(rng, DEGREES_OF_FREEDOM).iter().map(|z| z * z).sum();
            (self.mean.clone(), (DEGREES_OF_FREEDOM as f64 / chi_squared).sqrt())
        };
        for ((variance, axis), z) in eigen.pairs().zip(normals(rng, n)) {
            add_scaled(&mut to, scale * z * variance.sqrt(), axis);
        }
        let log_density = |at: &[f64]| {
            let squares = eigen.pairs().map(|(value, axis)| (dot(axis, at) - dot(axis, &self.mean)).powi(2) / value);
            -0.5 * (DEGREES_OF_FREEDOM + n) as f64 * (squares.sum::<f64>() / DEGREES_OF_FREEDOM as f64).ln_1p()
        };
        let log_ratio = if is_walk { 0.0 } else { log_density(from) - log_density(&to) };
        (to, log_ratio)
    }

    /// Updates the running mean and covariance with where the chain is after a move, and tunes the walk's step.
    pub fn adapt(&mut self, at: &[f64], number: usize, is_accepted: bool) {
        self.count += 1.0;
        let mut deviation = at.to_vec();
        add_scaled(&mut deviation, -1.0, &self.mean);
        add_scaled(&mut self.mean, self.count.recip(), &deviation);
        for (k, entry) in self.covariance.iter_mut().enumerate() {
            *entry += (deviation[k / at.len()] * deviation[k % at.len()] - *entry) / self.count;
        }
        if self.is_walk(number) {
            let excess = f64::from(is_accepted) - TARGET_WALK_ACCEPTANCE;
            self.log_walk_step += excess * ADAPTATION_GAIN / self.count.sqrt();
        }
    }
}
