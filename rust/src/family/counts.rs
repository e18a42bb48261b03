//! Counts with mean effort·(false positives + exp(bias)·Λ) (Pacifici et al. 2019, eq. 6), Poisson or
//! negative binomial with variance μ + μ²/dispersion. The factorial is among the problem's constants.
//!
//! Inputs: log Λ, bias, then log false positives and log dispersion where the model has them.

use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;
use crate::numeric::kernel::{exp, ln};
use pulp::Simd;

/// How a count is distributed given its rate. Occupancy models use it too, for the counts at a site.
#[derive(Clone, Copy)]
pub(super) struct CountModel {
    /// Whether a rate of false positives is added to the true rate.
    pub false_positive: bool,
    /// Whether the count is negative binomial rather than Poisson.
    pub overdispersed: bool,
}

impl CountModel {
    /// The model that a source's options describe.
    pub fn new(has_option: impl Fn(&str) -> bool) -> Self {
        Self { false_positive: has_option("false-positive"), overdispersed: has_option("negative-binomial") }
    }

    /// How many inputs it takes besides the rate: log false positives first, and log dispersion last.
    #[inline(always)]
    pub fn extras(self) -> usize {
        usize::from(self.false_positive) + usize::from(self.overdispersed)
    }

    /// The log-likelihood of a count and its log effort, where animals are recorded at the rate exp(`log_rate`).
    #[inline(always)]
    pub fn log_likelihood<R: Real>(self, observed: [f64; 2], log_rate: R, extras: &[R]) -> R {
        let log_rate = if self.false_positive { log_rate.log_add_exp(extras[0]) } else { log_rate };
        self.at_total_rate(observed, log_rate, extras)
    }

    /// The same where the rate includes any false positives.
    #[inline(always)]
    pub fn at_total_rate<R: Real>(self, [count, log_effort]: [f64; 2], log_rate: R, extras: &[R]) -> R {
        let log_mean = log_rate + log_effort;
        match self.overdispersed {
            true => negative_binomial(count, log_mean, extras[extras.len() - 1]),
            false => log_mean * count - log_mean.exp(),
        }
    }
}

struct Counts {
    count: Vec<f64>,
    log_effort: Vec<f64>,
    model: CountModel,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let model = CountModel::new(|option| data.has(option));
    let counts = Counts { count: data.column("count")?, log_effort: data.column("log_effort")?, model };
    match model.extras() {
        0 => automatic::<2>(counts),
        1 => automatic::<3>(counts),
        _ => automatic::<4>(counts),
    }
}

impl<const N: usize> Likelihood<N> for Counts {
    fn log_likelihood<R: Real>(&self, term: usize, inputs: [R; N]) -> R {
        self.model.log_likelihood([self.count[term], self.log_effort[term]], inputs[0] + inputs[1], &inputs[2..])
    }
}

/// The Poisson log-likelihood and its two derivatives in the log mean, without branches, for vector instructions.
#[inline(always)]
pub(super) fn poisson_derivatives<S: Simd>(count: f64, log_mean: f64) -> [f64; 3] {
    let mean = exp::<S>(log_mean);
    [count * log_mean - mean, count - mean, -mean]
}

/// A Poisson count with false positives, with what does not depend on its true rate worked out once.
pub(super) struct MixedCount {
    count: f64,
    effort: f64,
    false_rate: f64,
    log_false_rate: f64,
}

impl MixedCount {
    #[inline(always)]
    pub fn new([count, log_effort]: [f64; 2], log_false_rate: f64) -> Self {
        Self { count, effort: log_effort.exp(), false_rate: log_false_rate.exp(), log_false_rate }
    }

    /// The log-likelihood less that of false positives alone, without branches, for vector instructions. It is followed
    /// by its derivatives in x, x twice, x and f, f, and f twice, where x is `log_rate` and f the log false rate.
    #[inline(always)]
    pub fn log_ratio<S: Simd>(&self, log_rate: f64) -> [f64; 6] {
        let rate = exp::<S>(log_rate);
        let (mean, share) = (self.effort * rate, rate / (rate + self.false_rate));
        let (real, variance) = (self.count * share, self.count * share * (1.0 - share));
        let value = self.count * (ln::<S>(rate + self.false_rate) - self.log_false_rate) - mean;
        [value, real - mean, variance - mean, -variance, -real, variance]
    }
}

/// The negative binomial log-likelihood, written so that it tends smoothly to the Poisson as the dispersion grows.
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
