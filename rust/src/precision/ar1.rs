//! The stationary first-order autoregression, AR(1). Each level has variance 1, and two levels a time g apart have the
//! correlation φᵍ. Its hyperparameter is atanh φ.

use super::markov_chain::{Step, Transition};
use crate::numeric::Dual;

pub struct Ar1;

impl Transition for Ar1 {
    const HYPERPARAMETERS: usize = 1;

    /// The innovation's variance 1 − φ²ᵍ is found from 1 − φ² = sech²θ, which keeps its digits as φ nears ±1.
    fn step(theta: &[Dual], gap: f64) -> Step {
        let (phi, sech_squared) = (theta[0].value.tanh(), theta[0].value.cosh().powi(-2));
        let (value, slope) = (phi.powf(gap), gap * phi.powf(gap - 1.0) * sech_squared * theta[0].slope);
        let variance = -(gap * (-sech_squared).ln_1p()).exp_m1();
        Step { coefficient: Dual { value, slope }, variance: Dual { value: variance, slope: -2.0 * value * slope } }
    }
}
