//! Counts with mean effort·(false positives + exp(bias)·Λ) (Pacifici et al. 2019, eq. 6), Poisson or
//! negative binomial with variance μ + μ²/dispersion. The factorial is among the problem's constants.
//!
//! Inputs: log Λ, bias, then log false positives and log dispersion where the model has them.

use super::expectation::{Cubature, Normal};
use super::{Automatic, Data, Derivatives, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::hermite::rule;
use crate::numeric::kernel::{exp, ln};
use crate::numeric::{Jet, Real};
use pulp::Simd;

/// Up to this count a rising factorial is multiplied out, which takes less time than Stirling's series.
const MOST_MULTIPLIED_COUNT: f64 = 12.0;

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
        1 if model.overdispersed => Ok(Box::new(NegativeBinomial(Automatic(counts)))),
        1 => automatic::<3>(counts),
        _ => automatic::<4>(counts),
    }
}

impl<const N: usize> Likelihood<N> for Counts {
    fn log_likelihood<R: Real>(&self, term: usize, inputs: [R; N]) -> R {
        self.model.log_likelihood([self.count[term], self.log_effort[term]], inputs[0] + inputs[1], &inputs[2..])
    }
}

/// Negative binomial counts with no false positives.
struct NegativeBinomial(Automatic<Counts, 3>);

impl<T: Real> Derivatives<T> for NegativeBinomial {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        self.0.derivatives(term, inputs, gradient, hessian)
    }
}

impl Family for NegativeBinomial {
    fn accepts(&self, term: usize, inputs: usize) -> bool {
        self.0.accepts(term, inputs)
    }

    /// Given the dispersion, the term is linear in log μ and in log(1 + μ/dispersion), so only that is averaged.
    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        if normal.random.contains(&2) {
            return cubature.average(self, term, normal, out);
        }
        let [log_total, bias, log_size] = Jet::<f64, 3>::variables(std::array::from_fn(|k| normal.mean[k]));
        let log_mean = log_total + bias + self.0.0.log_effort[term];
        let (log_ratio, variance) = (log_mean - log_size, normal.covariance.iter().sum::<f64>().max(0.0));
        let (sd, mut means) = (variance.sqrt(), [0.0; 4]);
        for (z, weight) in rule(variance) {
            let at = Jet::variables([log_ratio.value + sd * z])[0].softplus();
            means
                .iter_mut()
                .zip([at.value, at.gradient[0], at.hessian[0][0]])
                .for_each(|(mean, x)| *mean += weight * x);
        }
        let jet = negative_binomial_given(self.0.0.count[term], log_mean, log_size, log_ratio.apply(means));
        out.0.copy_from_slice(&jet.gradient);
        out.1.copy_from_slice(jet.hessian.as_flattened());
        jet.value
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
    negative_binomial_given(count, log_mean, log_size, (log_mean - log_size).softplus())
}

/// The same, given `log_inflation`, which is log(1 + mean/size).
fn negative_binomial_given<R: Real>(count: f64, log_mean: R, log_size: R, log_inflation: R) -> R {
    let size = log_size.exp();
    let value = log_mean * count - (size + count) * log_inflation;
    if count == 0.0 {
        return value;
    }
    if count <= MOST_MULTIPLIED_COUNT && count.fract() == 0.0 {
        // What follows is then log Π(1 + k/size), over k below the count.
        let inverse = size.recip();
        return value
            + (1..count as u32).fold(R::constant(1.0), |product, k| product * (inverse * f64::from(k) + 1.0)).ln();
    }
    // log Γ(count + size) − log Γ(size) − count·log size
    let rising = (size + (count - 0.5)) * (-log_size + count.ln()).softplus() + -count;
    value + rising + (size + count).stirling_remainder() - size.stirling_remainder()
}
