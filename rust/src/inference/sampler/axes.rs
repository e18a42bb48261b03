//! Standardised coordinates for the parameters, taken from an approximate fit.

use crate::numeric::vector::{add_scaled, dot};

/// A unit vector counts as lying within the span of some axes if its projection's squared length falls short of 1 by
/// less than this. It allows only for rounding.
const SPAN_TOLERANCE: f64 = 1e-6;

/// The fit's parameters, and steps of one standard error from them along uncorrelated axes.
///
/// Every vector is as long as the whole parameter vector. In a model with latent effects, the axes are orthogonal.
pub struct Axes {
    pub centre: Vec<f64>,
    /// The axes of the free coefficients, given θ. Coordinates along them are called t.
    pub coefficients: Vec<Vec<f64>>,
    /// The axes of the free hyperparameters. Coordinates along them are called `standard_theta`.
    pub theta: Vec<Vec<f64>>,
}

impl Axes {
    /// The parameters at some θ, with the coefficients at their centre.
    pub fn parameters(&self, standard_theta: &[f64]) -> Vec<f64> {
        let mut parameters = self.centre.clone();
        self.theta.iter().zip(standard_theta).for_each(|(axis, &step)| add_scaled(&mut parameters, step, axis));
        parameters
    }

    /// The change in the coordinates t between two parameter vectors.
    pub fn coefficient_change(&self, from: &[f64], to: &[f64]) -> Vec<f64> {
        let mut change = to.to_vec();
        add_scaled(&mut change, -1.0, from);
        self.coefficients.iter().map(|axis| dot(axis, &change) / dot(axis, axis)).collect()
    }

    /// The change in `standard_theta` that adds 1 to one parameter and leaves the rest. There is none if it is fixed.
    pub fn direction_of(&self, parameter: usize) -> Option<Vec<f64>> {
        let direction: Vec<f64> = self.theta.iter().map(|axis| axis[parameter] / dot(axis, axis)).collect();
        let achieved: f64 = direction.iter().zip(&self.theta).map(|(step, axis)| step * axis[parameter]).sum();
        ((achieved - 1.0).abs() < SPAN_TOLERANCE).then_some(direction)
    }
}
