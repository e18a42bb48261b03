//! The series for a Tweedie density at its own mean, y·f(y; y) (Dunn and Smyth 2005), in a bounded number of terms.
//!
//! Term j is the Poisson probability of j gamma weights, of which m are expected, times y times the density of their
//! sum. With s the remainder of Stirling's formula, its log is
//!
//! ½log α − log 2π − (1 + α)(j·log(j/m) − j + m) − s(j) − s(jα),
//!
//! which subtracts no large numbers. The terms are log-concave in j, with a peak near m and a variance near m/(1 + α).
//! A narrow peak is summed outwards. The sum over a wide one equals the integral over j, by Poisson's summation
//! formula, and the trapezoidal rule gives that integral to rounding error in about 35 points.

use crate::numeric::{Dual, Jet, Real};
use std::cell::RefCell;
use std::f64::consts::TAU;

/// A term whose log is this far below the peak's ends the sum on its side. It is below the peak's rounding error.
const NEGLIGIBLE_LOG_RATIO: f64 = -37.0;
/// The sum and the integral differ by about exp(−2π²·variance), which is 1e-34 at this variance of j.
const LEAST_INTEGRATED_VARIANCE: f64 = 4.0;
/// The terms near j = 0 are about exp(−(1 + α)m) of the peak. The integral needs at least this exponent to ignore them.
const LEAST_INTEGRATED_PRECISION: f64 = 50.0;
/// The trapezoidal rule's step, in SDs of log j. Its error for a normal peak is exp(−2π²/step²), or 1e-24.
const STEP: f64 = 0.6;
/// The most terms on each side of the peak. The widest peak that is summed needs 75, so this only ends a sum whose
/// inputs are too extreme for floating point.
const MOST_TERMS: u32 = 128;
/// The remainders are kept for j up to this, which covers every peak that is summed unless p is near 1.
const MOST_REMEMBERED: usize = 256;

/// log(y·f(y; y)), from log m and from logit(p − 1) = −log α.
pub fn log_sum<R: Real>(log_count: R, logit_power: R) -> R {
    // The precision of log j is (1 + α)m.
    let log_one_plus_shape = (-logit_power).softplus();
    let log_precision = log_count + log_one_plus_shape;
    let is_wide = log_precision.value() >= LEAST_INTEGRATED_PRECISION.ln()
        && log_count.value() - log_one_plus_shape.value() >= LEAST_INTEGRATED_VARIANCE.ln();
    let log_total = if is_wide {
        integrated(log_count, log_precision, logit_power)
    } else {
        REMAINDERS.with_borrow_mut(|remainders| summed(log_count, log_one_plus_shape.exp(), logit_power, remainders))
    };
    log_total - logit_power * 0.5 + -TAU.ln()
}

/// The sum over whole j, without the factor that all terms share.
fn summed<R: Real>(log_count: R, one_plus_shape: R, logit_power: R, remainders: &mut Remainders) -> R {
    let mut log_term = |j: f64| {
        let deviance = (log_count + -j.ln()).exp_excess() * j;
        -(one_plus_shape * deviance + logit_power.apply(remainders.at(j, logit_power.value())))
    };
    // Where p is near 1, even the two terms beside m can differ by more than floating point spans.
    let below = log_count.value().exp().floor().max(1.0);
    let peak = if log_term(below + 1.0).value() > log_term(below).value() { below + 1.0 } else { below };
    outwards(|step| (peak + step >= 1.0).then(|| log_term(peak + step)))
}

/// The integral over j, without the factor that all terms share. The points are evenly spaced in log j. They move with
/// the peak as the parameters change, so that the derivatives subtract no large numbers either.
fn integrated<R: Real>(log_count: R, log_precision: R, logit_power: R) -> R {
    let (precision, log_spacing) = (log_precision.exp(), log_precision * -0.5 + STEP.ln());
    let (spacing, count, total_shape) = (log_spacing.exp(), log_count.exp(), (log_count - logit_power).exp());
    let log_total = outwards(|step| {
        let log_ratio = spacing * step;
        let ratio = log_ratio.exp();
        let remainders = (count * ratio).stirling_remainder() + (total_shape * ratio).stirling_remainder();
        Some(log_ratio - precision * ratio * (-log_ratio).exp_excess() - remainders)
    });
    log_total + log_count + log_spacing
}

/// The log of a sum of terms that fall away on both sides of step 0. `log_term` gives `None` beyond the series' end.
#[inline(always)]
fn outwards<R: Real>(mut log_term: impl FnMut(f64) -> Option<R>) -> R {
    let Some(peak) = log_term(0.0) else { return R::constant(f64::NAN) };
    let mut others = R::constant(0.0);
    for side in [-1.0, 1.0] {
        let log_ratios = (1..=MOST_TERMS).map_while(|step| Some(log_term(side * f64::from(step))? - peak));
        let kept = log_ratios.take_while(|log_ratio| log_ratio.value() > NEGLIGIBLE_LOG_RATIO);
        others = kept.fold(others, |sum, log_ratio| sum + log_ratio.exp());
    }
    peak + others.ln_1p()
}

/// s(j) + s(jα) for j = 1, 2, …, each with three derivatives in logit(p − 1). They are the same for every catch.
#[derive(Default)]
struct Remainders {
    logit_power: f64,
    tables: Vec<Option<[f64; 4]>>,
}

thread_local! {
    static REMAINDERS: RefCell<Remainders> = RefCell::default();
}

impl Remainders {
    /// The table for [`Real::apply`] at a whole j of 1 or more.
    fn at(&mut self, j: f64, logit_power: f64) -> [f64; 4] {
        let table = || {
            let [logit_power] = Jet::variables([Dual { value: logit_power, slope: 1.0 }]);
            let Jet { value, hessian: [[second]], .. } = ((-logit_power).exp() * j).stirling_remainder();
            [value.value + j.stirling_remainder(), value.slope, second.value, second.slope]
        };
        if self.logit_power != logit_power || self.tables.is_empty() {
            *self = Self { logit_power, tables: vec![None; MOST_REMEMBERED + 1] };
        }
        self.tables.get_mut(j as usize).map_or_else(table, |kept| *kept.get_or_insert_with(table))
    }
}
