//! A measurement with normal error, for kriging. The factor 2π is among the problem's constants.
//!
//! Inputs: the mean, log σ.

use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;

struct Normal {
    measured: Vec<f64>,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    automatic(Normal { measured: data.column("measured")? })
}

impl Likelihood<2> for Normal {
    fn log_likelihood<R: Real>(&self, term: usize, [mean, log_sigma]: [R; 2]) -> R {
        let error = (mean + -self.measured[term]) * (-log_sigma).exp();
        error * error * -0.5 - log_sigma
    }
}
