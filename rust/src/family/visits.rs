//! Repeat visits to a site that is occupied with probability 1 − exp(−Λ), with the state summed out
//! (Pacifici et al. 2019, eq. 2 and 3). Binomial coefficients are among the problem's constants.
//!
//! Inputs: log Λ, then a detection predictor for each group of like visits.

use super::expectation::{Cubature, Normal};
use super::{Data, Derivatives, Family};
use crate::control::Result;
use crate::numeric::hermite::{Padded, padded_rules};
use crate::numeric::kernel::{exp, ln};
use crate::numeric::vector::ARCH;
use crate::numeric::{Jet, Real};
use pulp::{Simd, WithSimd};
use std::marker::PhantomData;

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

#[inline(always)]
pub(super) fn log_link<R: Real>(predictor: R, probit: bool) -> R {
    if probit { predictor.log_normal_cdf() } else { predictor.log_logistic() }
}

/// The log probability of some like visits' results at an occupied site.
#[inline(always)]
pub(super) fn outcomes<R: Real>(detections: f64, misses: f64, predictor: R, probit: bool) -> R {
    let found = if detections > 0.0 { log_link(predictor, probit) * detections } else { R::constant(0.0) };
    if misses > 0.0 { found + log_link(-predictor, probit) * misses } else { found }
}

/// [`outcomes`] and its two derivatives without branches, for vector instructions, from one of
/// [`crate::numeric::link`].
#[inline(always)]
pub(super) fn outcome_derivatives([detections, misses]: [f64; 2], [yes, no]: [[f64; 3]; 2]) -> [f64; 3] {
    [detections * yes[0] + misses * no[0], detections * yes[1] + misses * no[1], detections * yes[2] + misses * no[2]]
}

fn site<R: Real>(seen: bool, log_total: R, history: R) -> R {
    let occupied = log_total.log_any() + history;
    // Far beyond this, exp(−Λ) is 0 and Λ itself overflows.
    if seen || log_total.value() > 30.0 { occupied } else { occupied.log_add_exp(-log_total.exp()) }
}

/// The mean of [`site`] over a normal log Λ, for a site where the species was seen: log(1 − exp(−Λ)).
struct Seen<S> {
    mean: f64,
    sd: f64,
    /// By lanes: the value and its two derivatives.
    sums: [[f64; 4]; 3],
    simd: PhantomData<S>,
}

impl<S: Simd> Padded for Seen<S> {
    #[inline(always)]
    fn add<const N: usize>(&mut self, share: f64, [z, weight]: &[[f64; 48]; 2]) {
        let mut found = [[0.0; N]; 3];
        for (k, z) in z[..N].iter().enumerate() {
            let log_total = (self.mean + self.sd * z).min(5.0);
            let total = exp::<S>(log_total);
            // (1 − exp(−Λ))/Λ, by its series where the difference would lose its digits.
            let series = [6.0, 5.0, 4.0, 3.0, 2.0].iter().fold(1.0, |rest, k| 1.0 - total * rest * (1.0 / k));
            let none = exp::<S>(-total);
            let ratio = if total < 0.01 { series } else { (1.0 - none) / total };
            let slope = none / ratio;
            (found[0][k], found[1][k], found[2][k]) =
                (log_total + ln::<S>(ratio), slope, slope * (1.0 - total - slope));
        }
        for (sums, found) in self.sums.iter_mut().zip(&found) {
            for (found, weight) in found.as_chunks::<4>().0.iter().zip(weight.as_chunks::<4>().0) {
                (0..4).for_each(|lane| sums[lane] += share * weight[lane] * found[lane]);
            }
        }
    }
}

fn mean_if_seen(mean: f64, variance: f64, history: f64) -> Jet<f64, 2> {
    struct Work([f64; 2]);
    impl WithSimd for Work {
        type Output = [[f64; 4]; 3];
        #[inline(always)]
        fn with_simd<S: Simd>(self, _: S) -> Self::Output {
            let [mean, variance] = self.0;
            let mut seen = Seen::<S> { mean, sd: variance.sqrt(), sums: [[0.0; 4]; 3], simd: PhantomData };
            padded_rules(variance, &mut seen);
            seen.sums
        }
    }
    let [value, slope, second] = ARCH.dispatch(Work([mean, variance])).map(|[a, b, c, d]| a + b + c + d);
    Jet { value: value + history, gradient: [slope, 1.0], hessian: [[second, 0.0], [0.0; 2]] }
}

/// The same where it was not, as at most sites: log(h + (1 − h)·exp(−Λ)), where h is the chance of missing it.
struct Unseen<S> {
    mean: f64,
    variance: f64,
    missed: f64,
    /// By lanes: the value; its slopes in log Λ and log h; and its three second derivatives.
    sums: [[f64; 4]; 6],
    simd: PhantomData<S>,
}

impl<S: Simd> Padded for Unseen<S> {
    #[inline(always)]
    fn add<const N: usize>(&mut self, share: f64, [z, weight]: &[[f64; 48]; 2]) {
        let (sd, missed, found) = (self.variance.sqrt(), self.missed, 1.0 - self.missed);
        // Each stage has a loop of its own, so that the processor can overlap the points.
        let [mut total, mut none, mut value] = [[0.0; N]; 3];
        total.iter_mut().zip(z).for_each(
            #[inline(always)]
            |(total, z)| *total = exp::<S>((self.mean + sd * z).min(6.4)),
        );
        none.iter_mut().zip(&total).for_each(
            #[inline(always)]
            |(none, total)| *none = exp::<S>(-total),
        );
        value.iter_mut().zip(&none).for_each(
            #[inline(always)]
            |(value, none)| *value = ln::<S>(missed + found * none),
        );
        for first in 0..N / 4 {
            for lane in 0..4 {
                let k = 4 * first + lane;
                let (inverse, weight) = ((missed + found * none[k]).recip(), share * weight[k]);
                let (occupied, fall) = (missed * (1.0 - none[k]) * inverse, total[k] * none[k] * inverse);
                let slope = -found * fall;
                self.sums[0][lane] += weight * value[k];
                self.sums[1][lane] += weight * slope;
                self.sums[2][lane] += weight * occupied;
                self.sums[3][lane] += weight * slope * (1.0 - total[k] - slope);
                self.sums[4][lane] += weight * (missed * fall - occupied * slope);
                self.sums[5][lane] += weight * occupied * (1.0 - occupied);
            }
        }
    }
}

fn mean_if_unseen(mean: f64, variance: f64, history: f64) -> Jet<f64, 2> {
    struct Work([f64; 3]);
    impl WithSimd for Work {
        type Output = [[f64; 4]; 6];
        #[inline(always)]
        fn with_simd<S: Simd>(self, _: S) -> Self::Output {
            let [mean, variance, missed] = self.0;
            let mut unseen = Unseen::<S> { mean, variance, missed, sums: [[0.0; 4]; 6], simd: PhantomData };
            padded_rules(variance, &mut unseen);
            unseen.sums
        }
    }
    let [value, by_total, by_history, total_twice, both, history_twice] =
        ARCH.dispatch(Work([mean, variance, history.exp()])).map(|[a, b, c, d]| a + b + c + d);
    Jet { value, gradient: [by_total, by_history], hessian: [[total_twice, both], [both, history_twice]] }
}

impl Visits {
    /// From whether the species was seen and the history's log probability, `site` gives the term in log Λ and that.
    #[inline(always)]
    fn chained<T: Real>(
        &self,
        (term, inputs): (usize, &[T]),
        (gradient, hessian): (&mut [T], &mut [T]),
        site: impl FnOnce(bool, T) -> Jet<T, 2>,
    ) -> T {
        let (groups, n) = (self.offsets[term]..self.offsets[term + 1], inputs.len());
        // The history is a sum over groups. Its own derivatives wait in the outputs for the chain rule.
        let mut history = T::constant(0.0);
        for (i, group) in (1..).zip(groups.clone()) {
            let [predictor] = Jet::variables([inputs[i]]);
            let jet = outcomes(self.detections[group], self.misses[group], predictor, self.probit);
            (history, gradient[i], hessian[i * n + i]) = (history + jet.value, jet.gradient[0], jet.hessian[0][0]);
        }
        let jet = site(self.detections[groups].iter().any(|&count| count > 0.0), history);
        (gradient[0], hessian[0]) = (jet.gradient[0], jet.hessian[0][0]);
        for i in 1..n {
            let direct = jet.gradient[1] * hessian[i * n + i];
            (1..n).for_each(|k| hessian[i * n + k] = jet.hessian[1][1] * gradient[i] * gradient[k]);
            hessian[i * n + i] = hessian[i * n + i] + direct;
            hessian[i] = jet.hessian[0][1] * gradient[i];
            hessian[i * n] = hessian[i];
        }
        gradient[1..].iter_mut().for_each(|slope| *slope = *slope * jet.gradient[1]);
        jet.value
    }
}

impl<T: Real> Derivatives<T> for Visits {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        self.chained((term, inputs), (gradient, hessian), |seen, history| {
            let [log_total, history] = Jet::variables([inputs[0], history]);
            site(seen, log_total, history)
        })
    }
}

impl Family for Visits {
    fn accepts(&self, term: usize, inputs: usize) -> bool {
        inputs == 1 + self.offsets[term + 1] - self.offsets[term]
    }

    /// Where only Λ is random, the history is worked out once, and not at every point.
    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        if normal.random != [0] || normal.covariance[0] <= 0.0 {
            return cubature.average(self, term, normal, out);
        }
        let (mean, variance) = (normal.mean[0], normal.covariance[0]);
        // So small a chance of missing is as good as none, and keeps the logarithm finite.
        self.chained((term, normal.mean), out, |seen, history| match seen {
            true => mean_if_seen(mean, variance, history),
            false => mean_if_unseen(mean, variance, history.max(-550.0)),
        })
    }
}
