//! The evidence lower bound (ELBO), F − ½m'Qm − ½tr(QS) + ½log|Q| + ½log|S| + n/2, maximised over m and S.
//!
//! F is the expected log-likelihood. The maximum is found by a fixed-point iteration on the curvature C. Each *round*
//! takes S = (Q + C)⁻¹, maximises over m and the coefficients with S held, and finds the curvature that F has there.
//! The *residual* is that curvature less C, and at the optimum it is zero. Anderson acceleration chooses the next C.

use super::curvature::HessianModification;
use super::engine::{Engine, Marginal, Setting, State};
use super::inner::InnerProblem;
use super::moments::PosteriorMoments;
use super::sums::{Approximation, Stabilisers};
use super::term::Objective;
use crate::control::Result;
use crate::inference::anderson::Anderson;
use crate::inference::ascent::{InnerOptimum, StoppingRule, ValueAndGradient};
use crate::numeric::vector::{add_scaled, dot, largest};
use std::sync::Arc;

// All of these values are empirical. They decide how fast and how surely the iteration converges, but not where.

/// The most rounds in one evaluation. A few are usual.
const MOST_ROUNDS: usize = 80;
/// The iteration is given up when more than this many rounds have not halved the gain that remains.
const MOST_STALLED_ROUNDS: usize = 10;
/// The most L-BFGS steps in one round. If more are needed, a new factor helps more than further steps.
const MOST_INNER_STEPS: usize = 20;
/// A round's search over m may leave this share of the evaluation's tolerance, so that most is left for the residual.
const INNER_TOLERANCE_SHARE: f64 = 0.1;
/// It may also stop once it has all but this share of the gain that it began with, since S is about to change.
const INNER_RELATIVE_GAIN: f64 = 1e-3;
/// While the search over m could gain more than this, m is *far* from its optimum. The nodes' weights then hold large
/// gradients that will not last, so negative curvature is left out.
const MOST_NEAR_GAIN: f64 = 1.0;
/// A step has overshot if the new residual has more than this share of the last one, in the opposite direction.
const OVERSHOOT_REVERSAL: f64 = 0.8;
/// An overshoot shows wide oscillation if some entry of the weighted residual is above this.
const LEAST_OSCILLATION: f64 = 0.05;
/// It does so only after this many rounds, since the first few often overshoot and then settle.
const SETTLING_ROUNDS: usize = 3;
/// The factor on the step's length after an overshoot.
const STEP_SHRINKAGE: f64 = 0.5;
/// The factor on the step's length after any other round, up to the whole residual.
const STEP_RECOVERY: f64 = 1.2;
/// The least share of the residual that a step takes.
const SHORTEST_STEP: f64 = 0.2;
/// Acceleration assumes a nearly linear map, so it restarts if an entry of the weighted residual is above this. Such an
/// entry would about double or halve a variance.
const MOST_LINEAR_RESIDUAL: f64 = 0.5;
/// It also restarts if the remaining gain is this many times the last residual's, which is a doubling of the residual.
const MOST_RESIDUAL_GROWTH: f64 = 4.0;
/// The nodes' weights may be mostly error where sums magnify the error in m by more than this.
const MOST_HARMLESS_MAGNIFICATION: f64 = 2.0;
/// They are then held if that magnified error is more than this share of the gain that remains.
const MOST_ERROR_SHARE: f64 = 0.1;
/// A step that multiplies some variance by more than this has come too near to a singular matrix, and is halved.
const MOST_VARIANCE_GROWTH: f64 = 4.0;
/// The most lengths that such a step is tried at. The last is 1/2048 of the first.
const MOST_STEP_TRIALS: i32 = 12;

/// What one round finds.
struct Round {
    /// Where its search over m ended.
    optimum: InnerOptimum,
    /// The curvature that F has there, less the one that S was made from.
    residual: Vec<f64>,
    /// How much each entry of the residual matters. See [`super::Model::curvature_weights`].
    weights: Vec<f64>,
    /// The residual times those weights. Its sum of squares is roughly what a better S would gain.
    weighted_residual: Vec<f64>,
    /// Roughly what more rounds would add to the ELBO, through both m and S.
    remainder: f64,
    /// See [`Stabilisers::magnification`].
    magnification: f64,
}

impl Round {
    /// Whether m is still far from its optimum.
    fn is_far(&self) -> bool {
        self.optimum.remaining_gain > MOST_NEAR_GAIN
    }

    /// Whether the residual in the nodes' weights is too noisy to follow. The search over m stops short of its optimum,
    /// and sums magnify that error in the weights. This is true if m is near its optimum, the magnification is large,
    /// and the magnified error is a fair share of all the gain that remains.
    fn is_mostly_error(&self) -> bool {
        let error = self.optimum.remaining_gain * self.magnification;
        !self.is_far() && self.magnification > MOST_HARMLESS_MAGNIFICATION && error > MOST_ERROR_SHARE * self.remainder
    }
}

/// Notices when the iteration has stopped making progress.
struct Progress {
    /// The remaining gain when it was last halved.
    remainder: f64,
    /// The round in which that happened.
    round: usize,
}

impl Progress {
    /// Notes a round's remaining gain, and tells whether it has gone unhalved for too long.
    fn has_stalled(&mut self, round: usize, remainder: f64) -> bool {
        if remainder < 0.5 * self.remainder {
            *self = Self { remainder, round };
        }
        round > self.round + MOST_STALLED_ROUNDS
    }
}

/// Chooses each next curvature, by Anderson acceleration with safeguards.
struct Stepper {
    /// The earlier curvatures and their residuals.
    anderson: Anderson,
    /// The share of the residual that a step takes.
    step_length: f64,
    /// The last round's weighted residual. It is empty in the first round.
    last_residual: Vec<f64>,
}

impl Stepper {
    /// Whether the last step overshot, so that this round's residual largely undoes it.
    fn has_overshot(&self, round: &Round) -> bool {
        let last = &self.last_residual;
        !round.is_far() && dot(&round.weighted_residual, last) < -OVERSHOOT_REVERSAL * dot(last, last)
    }

    /// Returns the curvature to try after `curvature` gave this round. The step is shortened after an overshoot, and
    /// acceleration restarts if m is far from its optimum, or the residual is large or has grown. If the residual is
    /// mostly error, the first `slots` entries, which hold the nodes' weights, stay as they are.
    fn next_curvature(&mut self, curvature: &[f64], mut round: Round, slots: usize) -> Vec<f64> {
        self.step_length = match self.has_overshot(&round) {
            true => (STEP_SHRINKAGE * self.step_length).max(SHORTEST_STEP),
            false => (STEP_RECOVERY * self.step_length).min(1.0),
        };
        let last = &self.last_residual;
        let has_grown = !last.is_empty() && round.remainder > MOST_RESIDUAL_GROWTH * dot(last, last);
        if round.is_far() || largest(&round.weighted_residual) > MOST_LINEAR_RESIDUAL || has_grown {
            self.anderson.restart();
        }
        if round.is_mostly_error() {
            // Only the low-rank parts move. A factor with the present shares will let the search over m finish.
            round.residual[..slots].fill(0.0);
            self.anderson.restart();
        }
        self.last_residual = round.weighted_residual;
        self.anderson.next(curvature, round.residual, &round.weights, self.step_length)
    }
}

/// Where a step in the curvature ended.
struct Step {
    /// S there.
    moments: Arc<PosteriorMoments>,
    /// Whether the step had to be shortened.
    was_shortened: bool,
}

impl Engine {
    /// Maximises the ELBO over m and S at fixed θ, and with `profile` over the free coefficients too, starting from
    /// `state` and leaving it at the optimum. Returns the ELBO's value and gradient and an estimate of the gain still
    /// left, or `None` if no positive definite S or finite value was found.
    ///
    /// If the iteration stalls or its rounds run out, it ends at the last round, and that gain exceeds the tolerance.
    pub(super) fn maximise_elbo(
        &mut self,
        state: &mut State,
        profile: bool,
        setting: &Setting,
    ) -> Result<Option<Marginal>> {
        let Some(mut moments) = self.starting_moments(state, setting)? else { return Ok(None) };
        let mut stepper = Stepper { anderson: Anderson::default(), step_length: 1.0, last_residual: vec![] };
        let mut progress = Progress { remainder: f64::INFINITY, round: 0 };
        for number in 1..=MOST_ROUNDS {
            let round = self.run_round(state, &moments, profile, setting)?;
            let remainder = round.remainder;
            if !remainder.is_finite() {
                break;
            }
            if progress.has_stalled(number, remainder) || remainder < setting.tolerance || number == MOST_ROUNDS {
                let at = self.complete_elbo(round.optimum.at, &state.point, &moments, setting)?;
                state.moments = Some(moments);
                return Ok(Some(Marginal { at, remainder }));
            }
            state.is_oscillating |= number > SETTLING_ROUNDS
                && stepper.has_overshot(&round)
                && largest(&round.weighted_residual) > LEAST_OSCILLATION;
            let target = stepper.next_curvature(&state.curvature, round, self.model.layout.pattern.slots());
            let Some(step) = self.step_curvature(state, &target, &moments, setting)? else { break };
            if step.was_shortened {
                stepper.anderson.restart();
            }
            moments = step.moments;
        }
        Ok(None)
    }

    /// The first S of an evaluation. It is the state's if θ has not changed, and otherwise comes from the state's
    /// curvature. If that is not positive definite, the curvature is replaced by the clipped one of the joint density.
    fn starting_moments(&mut self, state: &mut State, setting: &Setting) -> Result<Option<Arc<PosteriorMoments>>> {
        let (prior, parameters) = (&self.model.latent_prior, self.model.parameters(&state.point));
        if let Some(moments) = state.moments.take()
            && self.has_factor
            && prior.has_same_theta(&moments.parameters, parameters)
        {
            return Ok(Some(moments));
        }
        if !state.curvature.is_empty()
            && let Some(moments) = self.moments_from(&state.curvature, &state.point, setting)?
        {
            return Ok(Some(moments));
        }
        let clipped = HessianModification::ClippedByParts;
        state.curvature = self.model.curvature(&state.point, Objective::Joint, clipped, setting.stop)?;
        self.moments_from(&state.curvature, &state.point, setting)
    }

    /// Factorises Q plus a curvature, and returns S with the terms' moments if S is positive definite.
    fn moments_from(
        &mut self,
        curvature: &[f64],
        point: &[f64],
        setting: &Setting,
    ) -> Result<Option<Arc<PosteriorMoments>>> {
        let Some(matrix) = self.factorise(curvature, setting)? else { return Ok(None) };
        Ok(Some(Arc::new(self.model.posterior_moments(&self.factor, matrix, curvature, point, setting.stop)?)))
    }

    /// Moves the state's point to the ELBO's maximum with S held at `moments`, and finds the residual there.
    fn run_round(
        &mut self,
        state: &mut State,
        moments: &PosteriorMoments,
        profile: bool,
        setting: &Setting,
    ) -> Result<Round> {
        let (model, terms) = (self.model.clone(), Objective::Expected(&moments.of_parts[..]));
        let approximation = Approximation { point: &state.point, curvature: &state.curvature, moments };
        let Stabilisers { proximal_weights, magnification, leading_variances } =
            model.stabilisers(approximation, state.is_oscillating, setting.stop)?;
        let rule = StoppingRule {
            gain: INNER_TOLERANCE_SHARE * setting.tolerance / magnification,
            relative_gain: INNER_RELATIVE_GAIN / magnification,
            steps: MOST_INNER_STEPS,
        };
        let (start, problem) =
            (state.point.clone(), InnerProblem { terms, profile, proximal_weights: &proximal_weights, rule });
        let optimum = self.maximise_inner(&mut state.point, problem, setting)?;
        // The proximal term leaves the gradient p·(m − m₀) unused, which is worth about half its square times the
        // variance.
        let unused = proximal_weights.iter().zip(state.point.iter().zip(start)).enumerate().map(
            |(i, (weight, (now, start)))| {
                (weight * (now - start)).powi(2) * moments.covariance[model.layout.pattern.diagonal(i)]
            },
        );
        let left_in_mean = optimum.remaining_gain + 0.5 * unused.sum::<f64>();

        let modification = match (optimum.remaining_gain > MOST_NEAR_GAIN, self.drops_negative_curvature) {
            (true, _) => HessianModification::ClippedByParts,
            (false, true) => HessianModification::Clipped,
            (false, false) => HessianModification::Damped(&leading_variances),
        };
        let mut residual = model.curvature(&state.point, terms, modification, setting.stop)?;
        add_scaled(&mut residual, -1.0, &state.curvature);
        let weights = model.curvature_weights(&state.curvature, moments);
        let weighted_residual: Vec<f64> = residual.iter().zip(&weights).map(|(entry, weight)| entry * weight).collect();
        let remainder = left_in_mean + dot(&weighted_residual, &weighted_residual);
        Ok(Round { optimum, residual, weights, weighted_residual, remainder, magnification })
    }

    /// Moves the state's curvature towards `target`. The step is halved until S is positive definite and no variance
    /// has grown too far beyond its value in `from`. Returns `None` if no length serves.
    fn step_curvature(
        &mut self,
        state: &mut State,
        target: &[f64],
        from: &PosteriorMoments,
        setting: &Setting,
    ) -> Result<Option<Step>> {
        for length in (0..MOST_STEP_TRIALS).map(|halvings| 0.5_f64.powi(halvings)) {
            let tried: Vec<f64> =
                state.curvature.iter().zip(target).map(|(now, target)| now + length * (target - now)).collect();
            let Some(moments) = self.moments_from(&tried, &state.point, setting)? else { continue };
            let mut diagonal = (0..self.model.latent_prior.size()).map(|i| self.model.layout.pattern.diagonal(i));
            if diagonal.all(|slot| moments.covariance[slot] < MOST_VARIANCE_GROWTH * from.covariance[slot]) {
                state.curvature = tried;
                return Ok(Some(Step { moments, was_shortened: length < 1.0 }));
            }
        }
        Ok(None)
    }

    /// Turns the inner objective, F − ½m'Qm with the log priors, into the ELBO. It adds ½(log|Q| + log|S| − tr(QS) +
    /// n), which does not change while S is held, and the gradient in θ. The value still includes the round's proximal
    /// term, which is 0 at a fixed point.
    fn complete_elbo(
        &self,
        mut at: ValueAndGradient,
        point: &[f64],
        moments: &PosteriorMoments,
        setting: &Setting,
    ) -> Result<ValueAndGradient> {
        let (covariance, pattern, n) =
            (&moments.covariance, &self.model.layout.pattern, self.model.latent_prior.size());
        let diagonal: f64 =
            (0..n).map(|i| pattern.diagonal(i)).map(|slot| setting.precision[slot] * covariance[slot]).sum();
        let trace = 2.0 * dot(&setting.precision, covariance) - diagonal;
        let of_prior =
            self.add_theta_gradient(&mut at, |slot, i, j| covariance[slot] + point[i] * point[j], setting)?;
        at.value += of_prior + 0.5 * (n as f64 - trace - moments.log_determinant);
        Ok(at)
    }
}
