//! Poisson(effort·θ·Λ) with a capture probability θ (Mohankumar et al. 2023, eq. 8 and 9).
//!
//! Inputs: log Λ, logit θ.

use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;

struct Captures {
    count: Vec<f64>,
    exposure: Vec<f64>,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    automatic(Captures { count: data.column("count")?, exposure: data.column("exposure")? })
}

impl Likelihood<2> for Captures {
    fn log_likelihood<R: Real>(&self, term: usize, [log_total, capture]: [R; 2]) -> R {
        let z = log_total + capture.log_logistic();
        z * self.count[term] - z.exp() * self.exposure[term]
    }

    fn is_linear(&self, term: usize, input: usize) -> bool {
        input == 0 && self.count[term] == 0.0
    }
}
