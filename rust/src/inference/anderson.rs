//! Anderson acceleration (Anderson 1965), which speeds and steadies a fixed-point iteration x ← G(x).
//!
//! The *residual* at x is G(x) − x. The next iterate is the mixture of the last few whose mixed residual is least.

use crate::numeric::vector::{Eigen, add_scaled, dot};

/// How many earlier iterates are mixed. Each costs two vectors as long as the curvature, and the value is empirical.
const MEMORY: usize = 4;
/// The least squares are solved with 1/λ replaced by λ/(λ² + this). So they ignore directions of the residuals'
/// correlation matrix whose eigenvalue λ is below about a thousandth. The value is empirical.
const REGULARISATION: f64 = 1e-6;
/// The norm of a difference of residuals is taken as at least this, so that the product of two does not underflow.
const LEAST_NORM: f64 = 1e-150;

/// A point at which the map has been evaluated.
struct Iterate {
    /// The point x.
    point: Vec<f64>,
    /// G(x) − x.
    residual: Vec<f64>,
}

/// The memory of an accelerated iteration.
#[derive(Default)]
pub struct Anderson {
    /// The remembered iterates, oldest first.
    history: Vec<Iterate>,
}

impl Anderson {
    /// Forgets the earlier iterates, so that the next step is a plain one, along the residual.
    pub fn restart(&mut self) {
        self.history.clear();
    }

    /// Remembers `point` and its `residual`, and returns the next iterate: the best mixture of the remembered points,
    /// plus `step_length` times their mixed residual. `weights` make the entries of a residual comparable.
    ///
    /// If that step would go against the residual, the earlier iterates are forgotten and a plain step is taken.
    pub fn next(&mut self, point: &[f64], residual: Vec<f64>, weights: &[f64], step_length: f64) -> Vec<f64> {
        let weighted: Vec<f64> = residual.iter().zip(weights).map(|(residual, weight)| residual * weight).collect();
        let shares = self.mixing_shares(&residual, &weighted, weights);
        let (earlier, rest) = (shares.len(), 1.0 - shares.iter().sum::<f64>());
        self.history.push(Iterate { point: point.to_vec(), residual });
        let mut next = vec![0.0; point.len()];
        for (iterate, share) in self.history.iter().zip(shares.into_iter().chain([rest])) {
            add_scaled(&mut next, share, &iterate.point);
            add_scaled(&mut next, share * step_length, &iterate.residual);
        }
        // A step against the residual would lead back to a fixed point that repels, so a plain one is taken instead.
        let steps = next.iter().zip(point).zip(weights).map(|((next, old), weight)| (next - old) * weight);
        if steps.zip(&weighted).map(|(step, residual)| step * residual).sum::<f64>() < 0.0 {
            self.history.drain(..earlier);
            next.copy_from_slice(point);
            add_scaled(&mut next, step_length, &self.history[0].residual);
        }
        self.history.drain(..usize::from(self.history.len() > MEMORY));
        next
    }

    /// The share of each earlier iterate that minimises the weighted norm of the mixed residual. The present iterate
    /// has the rest. `weighted` is its `residual` times the `weights`.
    fn mixing_shares(&self, residual: &[f64], weighted: &[f64], weights: &[f64]) -> Vec<f64> {
        let difference = |iterate: &Iterate| -> Vec<f64> {
            iterate
                .residual
                .iter()
                .zip(residual)
                .zip(weights)
                .map(|((old, new), weight)| weight * (old - new))
                .collect()
        };
        let columns: Vec<_> = self.history.iter().map(difference).collect();
        let norms: Vec<f64> = columns.iter().map(|column| dot(column, column).sqrt().max(LEAST_NORM)).collect();
        let n = norms.len();
        let gram = (0..n * n).map(|k| dot(&columns[k / n], &columns[k % n]) / (norms[k / n] * norms[k % n]));
        let inverse = Eigen::of(&gram.collect::<Vec<_>>()).mapped(|value| value / (value * value + REGULARISATION));
        let targets: Vec<f64> =
            columns.iter().zip(&norms).map(|(column, norm)| -dot(column, weighted) / norm).collect();
        (0..n).map(|k| dot(&inverse[k * n..][..n], &targets) / norms[k]).collect()
    }
}
