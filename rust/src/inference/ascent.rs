//! Preconditioned L-BFGS (Nocedal and Wright 2006, section 7.2), for the many latent variables. scipy has the few
//! parameters outside it.

use crate::control::Result;
use crate::numeric::vector::{add_scaled, dot, largest};

/// How many earlier steps are remembered. Nocedal and Wright advise 3 to 20.
const MEMORY: usize = 8;
/// The most that a step may move any variable. They are on log or logit scales, where 3 is a factor of 20.
const LONGEST_STEP: f64 = 3.0;
/// A step is remembered only if the slope along it fell by this share, which keeps the updates positive definite.
const LEAST_SLOPE_FALL: f64 = 1e-3;
/// The most lengths that a line search tries. The last is at most about a thousandth of the first.
const MOST_TRIALS: usize = 14;
/// The share of the rise that the slope promises which a step must deliver (Armijo's condition). The value is usual.
const SUFFICIENT_RISE: f64 = 0.1;
/// Values that differ by less than this may differ only through the cubature's error. The value is empirical.
const VALUE_NOISE: f64 = 1e-2;
/// The same for rounding, as a share of the value. It allows for a sum of a million terms.
const RELATIVE_VALUE_NOISE: f64 = 1e-10;
/// Where values are level, the slope may reverse by this share. On a parabola that is [`SUFFICIENT_RISE`] again.
const MOST_SLOPE_REVERSAL: f64 = 0.8;
/// A second-order correction may be this many times as long as the step that it corrects. The value is empirical.
const LONGEST_CORRECTION: f64 = 2.0;
/// The least and the greatest factor by which the secant rule may shorten a failed step. The values are empirical.
const SHORTENING_RANGE: (f64, f64) = (0.1, 0.6);
/// The factor by which a failed step is shortened where the secant rule gives none. The value is empirical.
const DEFAULT_SHORTENING: f64 = 0.25;
/// A relative stopping rule never accepts a remaining gain above this, which is about 1.4 SEs from the optimum.
const MOST_ACCEPTED_GAIN: f64 = 1.0;

/// An objective at one point.
pub struct ValueAndGradient {
    /// The objective's value.
    pub value: f64,
    /// Its derivative in each entry of the point.
    pub gradient: Vec<f64>,
}

impl ValueAndGradient {
    /// Whether the value and the whole gradient are finite.
    pub fn is_finite(&self) -> bool {
        self.value.is_finite() && dot(&self.gradient, &self.gradient).is_finite()
    }
}

/// When [`maximise`] stops. Any one of the conditions is enough.
#[derive(Clone, Copy)]
pub struct StoppingRule {
    /// A further step would gain less than this.
    pub gain: f64,
    /// A further step would gain less than this share of what the first promised.
    pub relative_gain: f64,
    /// This many steps have been taken.
    pub steps: usize,
}

/// Where [`maximise`] stopped.
pub struct InnerOptimum {
    /// The objective there.
    pub at: ValueAndGradient,
    /// What a further step would gain, by the quadratic model. It is NaN if the start was impossible.
    pub remaining_gain: f64,
    /// How many steps were taken.
    pub steps: usize,
}

/// One remembered step of L-BFGS.
struct SecantPair {
    /// The change in the point.
    step: Vec<f64>,
    /// The gradient before the step, less that after it.
    gradient_fall: Vec<f64>,
    /// The dot product of those two, which is positive.
    curvature: f64,
}

/// Moves `point` to a maximum of `objective`. `precondition` multiplies a vector by a positive definite approximation
/// to the inverse of the negative Hessian.
pub fn maximise(
    point: &mut Vec<f64>,
    mut objective: impl FnMut(&[f64]) -> Result<ValueAndGradient>,
    precondition: impl Fn(&[f64]) -> Vec<f64>,
    rule: StoppingRule,
) -> Result<InnerOptimum> {
    let mut optimum = InnerOptimum { at: objective(point)?, remaining_gain: f64::NAN, steps: 0 };
    let (mut pairs, mut enough) = (vec![], rule.gain);
    while optimum.at.is_finite() {
        let direction = quasi_newton_direction(&optimum.at.gradient, &pairs, &precondition);
        let slope = dot(&direction, &optimum.at.gradient);
        optimum.remaining_gain = 0.5 * slope.abs();
        if optimum.steps == 0 {
            enough = enough.max((rule.relative_gain * optimum.remaining_gain).min(MOST_ACCEPTED_GAIN));
        }
        if optimum.remaining_gain < enough || optimum.steps == rule.steps {
            break;
        }
        let line = Line { start: point, direction, value: optimum.at.value, slope };
        let Some(found) = line.search(&mut objective, &precondition)? else { break };
        let mut gradient_fall = std::mem::replace(&mut optimum.at, found.at).gradient;
        add_scaled(&mut gradient_fall, -1.0, &optimum.at.gradient);
        let curvature = dot(&found.step, &gradient_fall);
        if curvature > LEAST_SLOPE_FALL * found.length * slope {
            pairs.drain(..usize::from(pairs.len() == MEMORY));
            pairs.push(SecantPair { step: found.step, gradient_fall, curvature });
        }
        (*point, optimum.steps) = (found.point, optimum.steps + 1);
    }
    Ok(optimum)
}

/// The gradient times the L-BFGS inverse Hessian, by the two-loop recursion around the preconditioner.
fn quasi_newton_direction(
    gradient: &[f64],
    pairs: &[SecantPair],
    precondition: impl Fn(&[f64]) -> Vec<f64>,
) -> Vec<f64> {
    let (mut direction, mut shares) = (gradient.to_vec(), vec![]);
    for pair in pairs.iter().rev() {
        shares.push(dot(&pair.step, &direction) / pair.curvature);
        add_scaled(&mut direction, -shares[shares.len() - 1], &pair.gradient_fall);
    }
    direction = precondition(&direction);
    for (pair, share) in pairs.iter().zip(shares.iter().rev()) {
        let excess = dot(&pair.gradient_fall, &direction) / pair.curvature;
        add_scaled(&mut direction, share - excess, &pair.step);
    }
    direction
}

/// A line along which a higher point is sought.
struct Line<'a> {
    /// The present point.
    start: &'a [f64],
    /// The proposed step.
    direction: Vec<f64>,
    /// The objective at the start.
    value: f64,
    /// The objective's derivative along `direction` at the start.
    slope: f64,
}

/// The step that a line search accepted.
struct AcceptedStep {
    /// Its length, as a share of the proposed one.
    length: f64,
    /// The change in the point, with any second-order correction.
    step: Vec<f64>,
    /// The new point.
    point: Vec<f64>,
    /// The objective there.
    at: ValueAndGradient,
}

impl Line<'_> {
    /// Shortens the step until it is acceptable, or returns `None`. Near the top, values differ by less than their
    /// errors of rounding and cubature, and there the slope decides (Hager and Zhang 2005).
    ///
    /// If a trial lowers the value, a second-order correction is tried before shortening: the preconditioned gradient
    /// at the trial point is added, to return to a curved ridge.
    fn search(
        self,
        objective: &mut impl FnMut(&[f64]) -> Result<ValueAndGradient>,
        precondition: &impl Fn(&[f64]) -> Vec<f64>,
    ) -> Result<Option<AcceptedStep>> {
        let Self { start, mut direction, value, slope } = self;
        let mut length = (LONGEST_STEP / largest(&direction)).min(1.0);
        for _ in 0..MOST_TRIALS {
            let mut point: Vec<f64> = start.iter().zip(&direction).map(|(x, step)| x + length * step).collect();
            let mut at = objective(&point)?;
            let (rise, new_slope) = (at.value - value, dot(&direction, &at.gradient));
            let is_level =
                rise > -VALUE_NOISE - RELATIVE_VALUE_NOISE * value.abs() && new_slope > -MOST_SLOPE_REVERSAL * slope;
            let has_risen = |at: &ValueAndGradient| {
                at.is_finite() && at.value - value > SUFFICIENT_RISE * length * slope + VALUE_NOISE
            };
            let mut is_good = has_risen(&at) || (at.is_finite() && is_level);
            if !is_good && at.is_finite() && rise < -VALUE_NOISE {
                // A large count holds its sum to a narrow, curved ridge, which a straight step leaves. A second-order
                // correction returns to it.
                let correction = precondition(&at.gradient);
                if largest(&correction) < LONGEST_CORRECTION * length * largest(&direction) {
                    add_scaled(&mut point, 1.0, &correction);
                    at = objective(&point)?;
                    is_good = has_risen(&at);
                }
            }
            if is_good {
                direction.iter_mut().zip(point.iter().zip(start)).for_each(|(step, (new, old))| *step = new - old);
                return Ok(Some(AcceptedStep { length, step: direction, point, at }));
            }
            let (secant, (least, most)) = (slope / (slope - new_slope), SHORTENING_RANGE);
            length *= if secant > 0.0 { secant.clamp(least, most) } else { DEFAULT_SHORTENING };
        }
        Ok(None)
    }
}
