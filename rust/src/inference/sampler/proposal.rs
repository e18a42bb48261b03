//! Proposals for the field's own parameters: by turns an independent Student's t and a random walk. Both
//! start from the approximate fit's standard normal, and learn from the chain during warm-up.

use super::{Rng, normals};
use crate::numeric::vector::{Eigen, add_scaled, dot};

const FREEDOM: usize = 5;

/// In few dimensions the independent proposal is accepted often, and so gets most of the turns.
fn is_walk(turn: usize, size: usize) -> bool {
    turn.is_multiple_of(if size <= 2 { 5 } else { 2 })
}

pub struct Proposal {
    /// How many draws the mean and covariance are worth.
    count: f64,
    mean: Vec<f64>,
    covariance: Vec<f64>,
    log_stride: f64,
}

impl Proposal {
    pub fn new(size: usize) -> Self {
        let covariance = (0..size * size).map(|k| f64::from(k % (size + 1) == 0)).collect();
        Self {
            count: 20.0 * size as f64,
            mean: vec![0.0; size],
            covariance,
            log_stride: (2.0 / (size as f64).sqrt()).ln(),
        }
    }

    /// With the log of the ratio of the chance of proposing the way back to that of this.
    pub fn draw(&self, from: &[f64], turn: usize, rng: &mut Rng) -> (Vec<f64>, f64) {
        let (n, eigen) = (from.len(), Eigen::of(&self.covariance));
        let (centre, scale) = match is_walk(turn, n) {
            false => {
                (&self.mean[..], (FREEDOM as f64 / normals(rng, FREEDOM).iter().map(|z| z * z).sum::<f64>()).sqrt())
            }
            true => (from, self.log_stride.exp()),
        };
        let mut to = centre.to_vec();
        eigen
            .pairs()
            .zip(normals(rng, n))
            .for_each(|((value, axis), z)| add_scaled(&mut to, scale * z * value.sqrt(), axis));
        let log_density = |at: &[f64]| {
            let squares = eigen.pairs().map(|(value, axis)| (dot(axis, at) - dot(axis, &self.mean)).powi(2) / value);
            -0.5 * (FREEDOM + n) as f64 * (squares.sum::<f64>() / FREEDOM as f64).ln_1p()
        };
        let log_ratio = if !is_walk(turn, n) { log_density(from) - log_density(&to) } else { 0.0 };
        (to, log_ratio)
    }

    pub fn adapt(&mut self, at: &[f64], turn: usize, is_accepted: bool) {
        self.count += 1.0;
        let mut error = at.to_vec();
        add_scaled(&mut error, -1.0, &self.mean);
        add_scaled(&mut self.mean, self.count.recip(), &error);
        for (k, entry) in self.covariance.iter_mut().enumerate() {
            *entry += (error[k / at.len()] * error[k % at.len()] - *entry) / self.count;
        }
        if is_walk(turn, at.len()) {
            self.log_stride += (f64::from(is_accepted) - 0.28) * 2.0 / self.count.sqrt();
        }
    }
}
