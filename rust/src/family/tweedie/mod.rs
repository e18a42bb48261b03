//! A Tweedie catch y with mean μ = kS and variance φμᵖ, for 1 < p < 2. It is the sum of a Poisson number of gamma
//! weights, where that number has mean μ²⁻ᵖ/(φ(2 − p)) and each weight has shape α = (2 − p)/(p − 1).
//!
//! A positive catch has the density f(y; μ) = f(y; y)·exp(−d/2φ), where d is the unit deviance (Jørgensen 1997). Only
//! f(y; y) needs a series, and it is free of μ. The factor 1/y is among the problem's constants.
//!
//! Inputs: log k, log φ, logit(p − 1), which is −log α, then log S.

mod series;

use super::expectation::{Cubature, Normal};
use super::{Data, Derivatives, Family};
use crate::control::Result;
use crate::numeric::{Dual, Jet, Real};
use std::array::from_fn;
use std::sync::Mutex;

/// Each input's place among log φ, logit(p − 1) and log μ. The term depends on log k and log S only through their sum.
const PLACES: [usize; 4] = [2, 0, 1, 2];
const LOG_MEAN: usize = 2;

/// A term's series at one value of log φ and logit(p − 1), with its derivatives in them.
#[derive(Clone, Copy)]
struct Summed {
    at: [f64; 2],
    series: Jet<f64, 2>,
}

struct Tweedie {
    /// −∞ for a zero.
    log_catch: Vec<f64>,
    /// Each term's latest series. The search for the latent variables evaluates a term many times at the same φ and p.
    latest: Vec<Mutex<Option<Summed>>>,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let log_catch: Vec<f64> = data.column("catch")?.into_iter().map(f64::ln).collect();
    Ok(Box::new(Tweedie { latest: log_catch.iter().map(|_| Mutex::default()).collect(), log_catch }))
}

/// The log of the expected number of gamma weights in a catch whose mean has this log.
#[inline(always)]
fn log_count<R: Real>(log_mean: R, log_dispersion: R, logit_power: R) -> R {
    let log_two_less_power = (-logit_power).log_logistic();
    log_two_less_power.exp() * log_mean - log_dispersion - log_two_less_power
}

impl Tweedie {
    /// log(y·f(y; y)), with its derivatives in log φ and logit(p − 1).
    fn series<T: Real>(&self, term: usize, at: [T; 2]) -> Jet<T, 2> {
        let [log_dispersion, logit_power] = Jet::variables(at);
        series::log_sum(log_count(Jet::constant(self.log_catch[term]), log_dispersion, logit_power), logit_power)
    }

    /// As [`Tweedie::series`], but summed only if φ or p has changed. A thread that finds the term in use by another
    /// does not wait for it.
    fn remembered_series(&self, term: usize, at: [f64; 2]) -> Jet<f64, 2> {
        let Ok(mut latest) = self.latest[term].try_lock() else { return self.series(term, at) };
        match *latest {
            Some(summed) if summed.at == at => summed.series,
            _ => latest.insert(Summed { at, series: self.series(term, at) }).series,
        }
    }

    /// The mean of the term and of its derivatives, where log μ is normal with this variance about its input. The part
    /// that holds μ is a sum of exponentials of log μ, so the mean is exact. `series` is called for a positive catch.
    #[inline(always)]
    fn mean<T: Real>(
        &self,
        term: usize,
        (inputs, variance): (&[T], f64),
        (gradient, hessian): (&mut [T], &mut [T]),
        series: impl FnOnce([T; 2]) -> Jet<T, 2>,
    ) -> T {
        let [log_dispersion, logit_power, log_mean] = Jet::variables([inputs[1], inputs[2], inputs[0] + inputs[3]]);
        let (log_catch, two_less_power) = (self.log_catch[term], (-logit_power).log_logistic().exp());
        let jet = if log_catch > f64::NEG_INFINITY {
            // The mean of eˣ − 1 − x for a normal x is its value at the mean plus half the variance, plus that half.
            let excess = |exponent: Jet<T, 3>| {
                let half_variance = exponent * exponent * (0.5 * variance);
                (exponent * (log_mean + -log_catch) + half_variance).exp_excess() + half_variance
            };
            let (shape, one_less_power) = ((-logit_power).exp(), -logit_power.log_logistic().exp());
            let count = log_count(Jet::constant(log_catch), log_dispersion, logit_power).exp();
            widened(series([inputs[1], inputs[2]])) - count * (excess(two_less_power) + shape * excess(one_less_power))
        } else if log_mean.value() == f64::NEG_INFINITY {
            // Where there is no habitat, a zero is certain.
            Jet::constant(0.0)
        } else {
            -log_count(log_mean + two_less_power * (0.5 * variance), log_dispersion, logit_power).exp()
        };
        gradient.copy_from_slice(&PLACES.map(|a| jet.gradient[a]));
        hessian.copy_from_slice(PLACES.map(|a| PLACES.map(|b| jet.hessian[a][b])).as_flattened());
        jet.value
    }
}

/// Adds log μ as a last variable, on which the jet does not depend.
#[inline(always)]
fn widened<T: Real>(jet: Jet<T, 2>) -> Jet<T, 3> {
    let zero = T::constant(0.0);
    let padded = |[first, second]: [T; 2]| [first, second, zero];
    let hessian = [padded(jet.hessian[0]), padded(jet.hessian[1]), [zero; 3]];
    Jet { value: jet.value, gradient: padded(jet.gradient), hessian }
}

impl Derivatives<f64> for Tweedie {
    fn derivatives(&self, term: usize, inputs: &[f64], gradient: &mut [f64], hessian: &mut [f64]) -> f64 {
        self.mean(term, (inputs, 0.0), (gradient, hessian), |at| self.remembered_series(term, at))
    }
}

impl Derivatives<Dual> for Tweedie {
    fn derivatives(&self, term: usize, inputs: &[Dual], gradient: &mut [Dual], hessian: &mut [Dual]) -> Dual {
        self.mean(term, (inputs, 0.0), (gradient, hessian), |at| {
            if at.iter().any(|input| input.slope != 0.0) {
                return self.series(term, at);
            }
            let jet = self.remembered_series(term, at.map(|input| input.value));
            let hessian = from_fn(|a| jet.hessian[a].map(Dual::constant));
            Jet { value: Dual::constant(jet.value), gradient: jet.gradient.map(Dual::constant), hessian }
        })
    }
}

impl Family for Tweedie {
    fn accepts(&self, _: usize, inputs: usize) -> bool {
        inputs == PLACES.len()
    }

    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        if normal.random.iter().any(|&input| PLACES[input] != LOG_MEAN) {
            return cubature.average(self, term, normal, out);
        }
        self.mean(term, (normal.mean, normal.covariance.iter().sum()), out, |at| self.remembered_series(term, at))
    }
}
