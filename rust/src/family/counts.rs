//! Counts with mean effort·(false positives + exp(bias)·Λ) (Pacifici et al. 2019, eq. 6), Poisson or
//! negative binomial with variance μ + μ²/dispersion. The factorial is among the problem's constants.
//!
//! Inputs: log Λ, bias, then log false positives and log dispersion where the model has them.

use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;

struct Counts {
    count: Vec<f64>,
    log_effort: Vec<f64>,
    false_positive: bool,
    overdispersed: bool,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let (false_positive, overdispersed) = (data.has("false-positive"), data.has("negative-binomial"));
    let counts =
        Counts { count: data.column("count")?, log_effort: data.column("log_effort")?, false_positive, overdispersed };
    match (false_positive, overdispersed) {
        (false, false) => automatic::<2>(counts),
        (true, true) => automatic::<4>(counts),
        _ => automatic::<3>(counts),
    }
}

impl<const N: usize> Likelihood<N> for Counts {
    fn log_likelihood<R: Real>(&self, term: usize, inputs: [R; N]) -> R {
        let (count, seen) = (self.count[term], inputs[0] + inputs[1]);
        let log_rate = if self.false_positive { seen.log_add_exp(inputs[2.min(N - 1)]) } else { seen };
        let log_mean = log_rate + self.log_effort[term];
        if self.overdispersed {
            negative_binomial(count, log_mean, inputs[N - 1])
        } else {
            log_mean * count - log_mean.exp()
        }
    }
}

/// Written so that it tends smoothly to the Poisson as the dispersion grows.
pub(super) fn negative_binomial<R: Real>(count: f64, log_mean: R, log_size: R) -> R {
    let size = log_size.exp();
    let value = log_mean * count - (size + count) * (log_mean - log_size).softplus();
    if count == 0.0 {
        return value;
    }
    // log Γ(count + size) − log Γ(size) − count·log size
    let rising = (size + (count - 0.5)) * (-log_size + count.ln()).softplus() + -count;
    value + rising + (size + count).stirling_remainder() - size.stirling_remainder()
}
