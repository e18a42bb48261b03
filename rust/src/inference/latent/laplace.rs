//! Laplace's approximation ℓ(û) − ½û'Qû + ½log|Q| + ½log|S|, with its exact gradient.
//!
//! The parameters move the last part both directly and through the mode û. With y = S·∂(½log|S|)/∂u, the
//! second way is the change in the first two parts' gradient along y. To first order û + y is u's mean.

use super::curvature::HessianModification;
use super::engine::{Engine, Marginal, Setting, State};
use super::inner::InnerProblem;
use super::pass::PenalisedObjective;
use super::term::Objective;
use crate::control::Result;
use crate::inference::ascent::StoppingRule;
use crate::inference::prior;
use crate::numeric::vector::{add_scaled, dot};
use std::sync::Arc;

/// The most factorisations in one search for the mode. One or two are usual, and the value is empirical.
const MOST_ROUNDS: usize = 40;
/// The most L-BFGS steps with one factor. If more are needed, a new factor helps more. The value is empirical.
const MOST_INNER_STEPS: usize = 15;
/// L-BFGS aims to leave this share of the evaluation's tolerance. It is small because an error in the mode changes
/// log|S| to first order. The value is empirical.
const INNER_TOLERANCE_SHARE: f64 = 0.01;
/// The mode is accepted if a Newton step with the new factor would gain less than this many times that aim, since
/// L-BFGS judged the gain by an older factor. The value is empirical.
const ACCEPTED_EXCESS: f64 = 10.0;

/// The mode of the joint density in u.
struct Mode {
    /// S⁻¹ there, which is the joint density's negative Hessian, with its borders.
    matrix: Vec<f64>,
    /// The gradient that is left there.
    gradient: Vec<f64>,
    /// What a further Newton step would gain.
    remaining_gain: f64,
}

impl Engine {
    /// Laplace's approximation and its gradient, starting from `state` and leaving it at the mode. Returns `None` if no
    /// mode with a positive definite S was found.
    pub(super) fn laplace(&mut self, state: &mut State, setting: &Setting) -> Result<Option<Marginal>> {
        let Some(mode) = self.find_mode(state, setting)? else { return Ok(None) };
        let (model, n, point) = (&self.model, self.model.latent_prior.size(), &state.point);
        let moments = model.posterior_moments(&self.factor, mode.matrix, &state.curvature, point, setting.stop)?;
        let precision = &setting.precision;
        let with_determinant =
            PenalisedObjective { terms: Objective::WithLogDeterminant(&moments.of_parts), precision };
        let mut at = model.value_and_gradient(point, with_determinant, setting.stop)?;
        let shift = self.factor.solve(&at.gradient[..n]);
        let along_shift = PenalisedObjective { terms: Objective::DerivativeAlong(&shift), precision };
        let through_mode = model.value_and_gradient(point, along_shift, setting.stop)?.gradient;
        add_scaled(&mut at.gradient[n..], 1.0, &through_mode[n..]);
        // Both passes added the priors' gradient.
        add_scaled(&mut at.gradient[n..], -1.0, &prior::evaluate(&model.priors, &point[n..]).gradient);
        let moment = |slot: usize, i: usize, j: usize| {
            moments.covariance[slot] + point[i] * (point[j] + shift[j]) + shift[i] * point[j]
        };
        let of_prior = self.add_theta_gradient(&mut at, moment, setting)?;
        // The last part makes up for the little by which the mode was missed.
        at.value += of_prior - 0.5 * moments.log_determinant + dot(&shift, &mode.gradient);
        (state.moments, state.mode_to_mean) = (Some(Arc::new(moments)), shift);
        Ok(Some(Marginal { at, remainder: mode.remaining_gain }))
    }

    /// Moves the state's u to the mode, by L-BFGS with a factor that is renewed between rounds. It leaves the exact
    /// curvature in the state, and the factor of S⁻¹ in the engine.
    fn find_mode(&mut self, state: &mut State, setting: &Setting) -> Result<Option<Mode>> {
        let (model, terms) = (self.model.clone(), Objective::Joint);
        let rule = StoppingRule {
            gain: INNER_TOLERANCE_SHARE * setting.tolerance,
            relative_gain: 0.0,
            steps: MOST_INNER_STEPS,
        };
        for round in 1..=MOST_ROUNDS {
            if !self.has_factor {
                let clipped =
                    model.curvature(&state.point, terms, HessianModification::ClippedByParts, setting.stop)?;
                if self.factorise(&clipped, setting)?.is_none() {
                    break;
                }
            }
            let problem = InnerProblem { terms, profile: false, proximal_weights: &[], rule };
            let optimum = self.maximise_inner(&mut state.point, problem, setting)?;
            if optimum.remaining_gain.is_nan() {
                break;
            }
            state.curvature = model.curvature(&state.point, terms, HessianModification::Exact, setting.stop)?;
            if let Some(matrix) = self.factorise(&state.curvature, setting)? {
                let gradient = &optimum.at.gradient[..model.latent_prior.size()];
                let remaining_gain = 0.5 * dot(gradient, &self.factor.solve(gradient));
                if remaining_gain < ACCEPTED_EXCESS * rule.gain || round == MOST_ROUNDS {
                    return Ok(Some(Mode { matrix, gradient: optimum.at.gradient, remaining_gain }));
                }
            } else if optimum.steps == 0 {
                break;
            }
        }
        Ok(None)
    }
}
