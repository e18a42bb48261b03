//! Repeat visits to a site that is occupied with probability 1 − exp(−Λ), with the state summed out
//! (Pacifici et al. 2019, eq. 2 and 3). Binomial coefficients are among the problem's constants.
//!
//! Inputs: log Λ, then a detection predictor for each group of like visits.

use super::{Data, Derivatives, Family};
use crate::control::Result;
use crate::numeric::{Jet, Real};

struct Visits {
    /// Where each site's groups start, and where the last ends.
    offsets: Vec<usize>,
    detections: Vec<f64>,
    misses: Vec<f64>,
    probit: bool,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let offsets = data.offsets("groups")?;
    let total = offsets[data.terms];
    let (detections, misses) = (data.column_of("detections", total)?, data.column_of("misses", total)?);
    Ok(Box::new(Visits { offsets, detections, misses, probit: data.has("probit") }))
}

#[inline]
pub(super) fn log_link<R: Real>(predictor: R, probit: bool) -> R {
    if probit { predictor.log_normal_cdf() } else { predictor.log_logistic() }
}

/// The log probability of some like visits' results at an occupied site.
#[inline]
pub(super) fn outcomes<R: Real>(detections: f64, misses: f64, predictor: R, probit: bool) -> R {
    let seen = [(detections, predictor), (misses, -predictor)].into_iter().filter(|&(times, _)| times > 0.0);
    seen.fold(R::constant(0.0), |sum, (times, x)| sum + log_link(x, probit) * times)
}

fn site<R: Real>(seen: bool, log_total: R, history: R) -> R {
    let occupied = log_total.log_any() + history;
    // Far beyond this, exp(−Λ) is 0 and Λ itself overflows.
    if seen || log_total.value() > 30.0 { occupied } else { occupied.log_add_exp(-log_total.exp()) }
}

impl<T: Real> Derivatives<T> for Visits {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        let (groups, n) = (self.offsets[term]..self.offsets[term + 1], inputs.len());
        // The history is a sum over groups. Its own derivatives wait in the outputs for the chain rule.
        let mut history = T::constant(0.0);
        for (i, group) in (1..).zip(groups.clone()) {
            let [predictor] = Jet::variables([inputs[i]]);
            let jet = outcomes(self.detections[group], self.misses[group], predictor, self.probit);
            (history, gradient[i], hessian[i * n + i]) = (history + jet.value, jet.gradient[0], jet.hessian[0][0]);
        }
        let [log_total, history] = Jet::variables([inputs[0], history]);
        let jet = site(self.detections[groups].iter().any(|&count| count > 0.0), log_total, history);
        (gradient[0], hessian[0]) = (jet.gradient[0], jet.hessian[0][0]);
        for i in 1..n {
            let own = jet.gradient[1] * hessian[i * n + i];
            (1..n).for_each(|k| hessian[i * n + k] = jet.hessian[1][1] * gradient[i] * gradient[k]);
            hessian[i * n + i] = hessian[i * n + i] + own;
            hessian[i] = jet.hessian[0][1] * gradient[i];
            hessian[i * n] = hessian[i];
        }
        gradient[1..].iter_mut().for_each(|slope| *slope = *slope * jet.gradient[1]);
        jet.value
    }
}

impl Family for Visits {
    fn accepts(&self, term: usize, inputs: usize) -> bool {
        inputs == 1 + self.offsets[term + 1] - self.offsets[term]
    }
}
