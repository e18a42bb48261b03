//! Bernoulli(1 − exp(−exp(bias)·Λ)).
//!
//! Inputs: log Λ, bias.

use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;

struct Presence {
    present: Vec<f64>,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    automatic(Presence { present: data.column("present")? })
}

impl Likelihood<2> for Presence {
    fn log_likelihood<R: Real>(&self, term: usize, [log_total, bias]: [R; 2]) -> R {
        let z = log_total + bias;
        if self.present[term] > 0.0 { z.log_any() } else { -z.exp() }
    }

    fn is_linear(&self, term: usize, _: usize) -> bool {
        self.present[term] == 0.0
    }
}
