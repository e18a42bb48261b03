//! A catch at one place: zero with probability p = exp(−e^ξ·S), and otherwise lognormal or gamma with mean
//! kS/(1 − p) (Alglave et al. 2022, eq. 1, 2 and 7). The factor y√(2π) is among the problem's constants.
//!
//! Inputs: log k, ξ, log σ or the log of the gamma's shape, then log S.

use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;

pub(super) struct Catches {
    /// −∞ for a zero.
    pub log_catch: Vec<f64>,
    gamma: bool,
}

pub fn build(data: Data) -> Result<Box<dyn Family>> {
    automatic(Catches::new(data)?)
}

impl Catches {
    pub fn new(mut data: Data) -> Result<Self> {
        Ok(Self { log_catch: data.column("catch")?.into_iter().map(f64::ln).collect(), gamma: data.has("gamma") })
    }

    #[inline]
    pub fn is_zero(&self, term: usize) -> bool {
        self.log_catch[term] == f64::NEG_INFINITY
    }

    /// The squared CV of one positive catch.
    #[inline(always)]
    pub fn squared_cv<R: Real>(&self, spread: R) -> R {
        if self.gamma { (-spread).exp() } else { (spread * 2.0).exp().exp_m1() }
    }

    /// For a positive catch: the log of its probability, `log_any`, plus its log density given the mean of all catches.
    /// It is averaged over a normal log mean of variance `log_mean_variance`.
    #[inline(always)]
    pub fn positive<R: Real>(&self, term: usize, log_any: R, log_mean: R, log_mean_variance: f64, squared_cv: R) -> R {
        let log_ratio = log_any - log_mean + self.log_catch[term];
        if self.gamma {
            let shape = squared_cv.recip();
            let excess = (log_ratio + 0.5 * log_mean_variance).exp_m1();
            return log_any + shape * (log_ratio - excess) + shape.ln() * 0.5 - shape.stirling_remainder();
        }
        let variance = squared_cv.ln_1p();
        let error = log_ratio + variance * 0.5;
        log_any - (variance.ln() + (error * error + log_mean_variance) * variance.recip()) * 0.5
    }
}

impl Likelihood<4> for Catches {
    fn log_likelihood<R: Real>(&self, term: usize, [bias, zero, spread, biomass]: [R; 4]) -> R {
        if self.is_zero(term) {
            return -(biomass + zero).exp();
        }
        self.positive(term, (biomass + zero).log_any(), biomass + bias, 0.0, self.squared_cv(spread))
    }
}
