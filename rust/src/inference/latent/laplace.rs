//! Laplace's approximation ℓ(û) − ½û'Qû + ½log|Q| + ½log|S|, with its exact gradient.
//!
//! The parameters move the last part both directly and through the mode û. With y = S·∂(½log|S|)/∂u, the
//! second way is the change in the first two parts' gradient along y. To first order û + y is u's mean.

use super::curvature::Bending;
use super::engine::{Engine, Setting, State};
use super::pass::Asked;
use crate::control::Result;
use crate::inference::ascent::{Goal, Slope, Summit};
use crate::inference::prior;
use crate::numeric::vector::{add_scaled, dot};
use std::sync::Arc;

const MOST_ROUNDS: usize = 40;

impl Engine {
    /// With what more work on the mode would add to it. There is none where the mode's S is not positive definite.
    pub(super) fn laplace(&mut self, state: &mut State, setting: &Setting) -> Result<Option<(Slope, f64)>> {
        let Some((matrix, mode)) = self.find_mode(state, setting)? else { return Ok(None) };
        let (model, n, stop) = (&self.model, self.model.latent_prior.size(), setting.stop);
        let (point, precision) = (&state.point, &setting.precision);
        let spread = model.spread(&self.factor, (matrix, &state.curvature), model.parameters(point), stop)?;
        let mut at = model.slope(point, Asked::Corrected(&spread.moments), precision, stop)?;
        let shift = self.factor.solve(&at.gradient[..n]);
        let through_mode = model.slope(point, Asked::Shifted(&shift), precision, stop)?.gradient;
        add_scaled(&mut at.gradient[n..], 1.0, &through_mode[n..]);
        add_scaled(&mut at.gradient[n..], -1.0, &prior::evaluate(&model.priors, &point[n..]).gradient);
        let moment = |slot: usize, i: usize, j: usize| {
            spread.inverse[slot] + point[i] * (point[j] + shift[j]) + shift[i] * point[j]
        };
        let half_prior = self.add_field(&mut at, moment, setting)?;
        // The last part makes up for the little by which the mode was missed.
        at.value += half_prior - 0.5 * spread.log_determinant + dot(&shift, &mode.at.gradient);
        (state.spread, state.shift) = (Some(Arc::new(spread)), shift);
        Ok(Some((at, mode.gain)))
    }

    /// Leaves the factor of S⁻¹ at the mode, and returns that matrix.
    fn find_mode(&mut self, state: &mut State, setting: &Setting) -> Result<Option<(Vec<f64>, Summit)>> {
        let (model, enough) = (self.model.clone(), 0.01 * setting.tolerance);
        for round in 1..=MOST_ROUNDS {
            if !self.has_factor {
                let convex = model.curvature(&state.point, Asked::Joint, Bending::Convex, setting.stop)?;
                if self.factorise(&convex, setting)?.is_none() {
                    break;
                }
            }
            let summit = self.climb(
                &mut state.point,
                (Asked::Joint, false),
                (Goal { gain: enough, share: 0.0, steps: 15 }, &[]),
                setting,
            )?;
            if summit.gain.is_nan() {
                break;
            }
            state.curvature = model.curvature(&state.point, Asked::Joint, Bending::Exact, setting.stop)?;
            if let Some(matrix) = self.factorise(&state.curvature, setting)? {
                let gradient = &summit.at.gradient[..model.latent_prior.size()];
                let gain = 0.5 * dot(gradient, &self.factor.solve(gradient));
                if gain < 10.0 * enough || round == MOST_ROUNDS {
                    return Ok(Some((matrix, Summit { gain, ..summit })));
                }
            } else if summit.steps == 0 {
                break;
            }
        }
        Ok(None)
    }
}
