//! Preconditioned L-BFGS, for the many latent variables. scipy has the few parameters outside it.

use crate::control::Result;
use crate::numeric::vector::{add_scaled, dot, largest};

const MEMORY: usize = 8;
/// No predictor is to move much further than this in one step.
const LONGEST_STEP: f64 = 3.0;

pub struct Slope {
    pub value: f64,
    pub gradient: Vec<f64>,
}

impl Slope {
    pub fn is_finite(&self) -> bool {
        self.value.is_finite() && dot(&self.gradient, &self.gradient).is_finite()
    }
}

/// The search ends once a further step would gain less than `gain`, or less than `share` of what the first did.
#[derive(Clone, Copy)]
pub struct Goal {
    pub gain: f64,
    pub share: f64,
    pub steps: usize,
}

pub struct Summit {
    pub at: Slope,
    /// What a further step would gain. It is NaN if the start was impossible.
    pub gain: f64,
    pub steps: usize,
}

pub fn ascend(
    point: &mut Vec<f64>,
    mut objective: impl FnMut(&[f64]) -> Result<Slope>,
    precondition: impl Fn(&[f64]) -> Vec<f64>,
    goal: Goal,
) -> Result<Summit> {
    let mut summit = Summit { at: objective(point)?, gain: f64::NAN, steps: 0 };
    let mut pairs: Vec<(Vec<f64>, Vec<f64>, f64)> = vec![];
    let mut enough = goal.gain;
    while summit.at.is_finite() {
        let (mut direction, mut shares) = (summit.at.gradient.clone(), vec![]);
        for (step, fall, curvature) in pairs.iter().rev() {
            shares.push(dot(step, &direction) / curvature);
            add_scaled(&mut direction, -shares[shares.len() - 1], fall);
        }
        direction = precondition(&direction);
        for ((step, fall, curvature), share) in pairs.iter().zip(shares.iter().rev()) {
            let excess = dot(fall, &direction) / curvature;
            add_scaled(&mut direction, share - excess, step);
        }
        let slope = dot(&direction, &summit.at.gradient);
        summit.gain = 0.5 * slope.abs();
        if summit.steps == 0 {
            enough = enough.max((goal.share * summit.gain).min(1.0));
        }
        if summit.gain < enough || summit.steps == goal.steps {
            break;
        }
        let Some((length, moved, there)) =
            search(point, &mut direction, (summit.at.value, slope), &mut objective, &precondition)?
        else {
            break;
        };
        let mut fall = std::mem::replace(&mut summit.at, there).gradient;
        add_scaled(&mut fall, -1.0, &summit.at.gradient);
        let curvature = dot(&direction, &fall);
        if curvature > 1e-3 * length * slope {
            pairs.drain(..usize::from(pairs.len() == MEMORY));
            pairs.push((direction, fall, curvature));
        }
        (*point, summit.steps) = (moved, summit.steps + 1);
    }
    Ok(summit)
}

/// Leaves the step taken in `direction`, and returns its length as a share of the one proposed.
///
/// Near the top, values differ by less than their errors of rounding and cubature. There the slope
/// decides (Hager and Zhang 2005).
fn search(
    point: &[f64],
    direction: &mut [f64],
    (value, slope): (f64, f64),
    objective: &mut impl FnMut(&[f64]) -> Result<Slope>,
    precondition: &impl Fn(&[f64]) -> Vec<f64>,
) -> Result<Option<(f64, Vec<f64>, Slope)>> {
    let mut length = (LONGEST_STEP / largest(direction)).min(1.0);
    for _ in 0..14 {
        let mut moved: Vec<f64> = point.iter().zip(&*direction).map(|(x, step)| x + length * step).collect();
        let mut there = objective(&moved)?;
        let (rise, new_slope) = (there.value - value, dot(direction, &there.gradient));
        let is_level = rise > -1e-2 - 1e-10 * value.abs() && new_slope > -0.8 * slope;
        let has_risen = |there: &Slope| there.is_finite() && there.value - value > 0.1 * length * slope + 1e-2;
        let mut is_good = has_risen(&there) || (there.is_finite() && is_level);
        if !is_good && there.is_finite() && rise < -1e-2 {
            // A large count holds its sum to a narrow, curved ridge. A straight step leaves it; this returns.
            let back = precondition(&there.gradient);
            if largest(&back) < 2.0 * length * largest(direction) {
                add_scaled(&mut moved, 1.0, &back);
                there = objective(&moved)?;
                is_good = has_risen(&there);
            }
        }
        if is_good {
            direction.iter_mut().zip(moved.iter().zip(point)).for_each(|(step, (new, old))| *step = new - old);
            return Ok(Some((length, moved, there)));
        }
        let secant = slope / (slope - new_slope);
        length *= if secant > 0.0 { secant.clamp(0.1, 0.6) } else { 0.25 };
    }
    Ok(None)
}
