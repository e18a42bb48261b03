//! The posterior as the chains see it: a density of the standardised hyperparameters and the white coordinates z.

use super::axes::Axes;
use super::nuts::Position;
use super::reparameterisation::Reparameterisation;
use super::surrogate::Surrogate;
use crate::control::{Result, Stop, require};
use crate::inference::latent::Engine;
use crate::inference::likelihood;
use crate::inference::prior::{self, Prior};
use crate::numeric::vector::add_scaled;
use crate::precision::{Gmrf, Scale};
use crate::problem::Problem;
use std::sync::Arc;

/// The greatest log SD that a chain may reach. Beyond it, the coefficients would be lost to rounding beside the latent
/// variables. The Python side reports a chain that comes within 1 of it as unconverged.
const MAX_LOG_SD: f64 = 9.0;
/// How far a log SD that is fixed or fitted above that cap may exceed its own value. It allows only for rounding.
const LOG_SD_SLACK: f64 = 1e-6;

pub struct Target {
    posterior: Posterior,
    axes: Axes,
    /// One for each free log SD.
    pub(super) rescalings: Vec<Rescaling>,
}

enum Posterior {
    /// A model with no latent effects, and so no θ.
    Plain { problem: Arc<Problem>, priors: Vec<Prior> },
    /// A model with latent effects, and the indices of its log SDs among the parameters.
    Latent { surrogate: Surrogate, log_sds: Vec<usize> },
}

/// A move that adds a step to a log SD, and multiplies the latent variables that it scales by the step's exponential.
pub(super) struct Rescaling {
    scale: Scale,
    /// The change in the standardised θ that adds 1 to the log SD.
    pub direction: Vec<f64>,
}

/// What the density of z needs at one value of θ.
pub(super) struct Conditional {
    map: Reparameterisation,
    /// The prior's precision Q, on the model's pattern.
    precision: Vec<f64>,
    /// The terms of the log density that do not depend on z: the map's Jacobian, ½ log|Q| and the joint hyperpriors.
    constant: f64,
}

/// Where a chain is.
pub(super) struct State {
    /// θ, in standard errors along the fit's axes.
    pub standard_theta: Vec<f64>,
    pub conditional: Conditional,
    pub position: Position,
}

impl State {
    /// The latent variables followed by the parameters.
    pub fn point(&self) -> Vec<f64> {
        self.conditional.map.point(&self.position.z)
    }
}

/// Adds ½ log|Q| and the joint hyperpriors to a log density.
fn with_theta_terms(log_density: f64, gmrf: &Gmrf, stop: &Stop) -> Result<f64> {
    Ok(log_density + 0.5 * gmrf.approximate_log_determinant(stop)? + gmrf.log_hyperprior().value)
}

impl Target {
    /// The posterior of a model with no latent effects. `axes` are steps of one standard error from `centre`.
    pub fn plain(problem: Arc<Problem>, priors: Vec<Prior>, centre: Vec<f64>, axes: Vec<Vec<f64>>) -> Result<Self> {
        let fits = axes.iter().map(Vec::len).chain([centre.len()]).all(|len| len == problem.parameters);
        require(fits, "the wrong number of parameters")?;
        let axes = Axes { centre, coefficients: axes, theta: vec![] };
        Ok(Self { posterior: Posterior::Plain { problem, priors }, axes, rescalings: vec![] })
    }

    /// The posterior of a model with latent effects, from an engine whose accepted state is the variational fit.
    /// `theta_axes` are orthogonal steps of one standard error in the free hyperparameters.
    pub fn with_latent_effects(engine: &mut Engine, theta_axes: Vec<Vec<f64>>, stop: &Stop) -> Result<Self> {
        let model = engine.model().clone();
        let centre = model.parameters(engine.accepted_point()).to_vec();
        require(theta_axes.iter().all(|axis| axis.len() == centre.len()), "the wrong number of parameters")?;
        let axes = Axes { centre, coefficients: engine.axes(stop)?, theta: theta_axes };
        let scales = model.latent_prior.scales();
        let log_sds = scales.iter().map(|scale| scale.parameter).collect();
        let if_free = |scale: Scale| Some(Rescaling { direction: axes.direction_of(scale.parameter)?, scale });
        let rescalings: Vec<_> = scales.into_iter().filter_map(if_free).collect();
        let surrogate = Surrogate::new(engine, &axes, rescalings.first().map(|first| first.scale.parameter), stop)?;
        Ok(Self { posterior: Posterior::Latent { surrogate, log_sds }, axes, rescalings })
    }

    /// The number of latent variables.
    pub(super) fn latent_size(&self) -> usize {
        match &self.posterior {
            Posterior::Plain { .. } => 0,
            Posterior::Latent { surrogate, .. } => surrogate.pattern.size(),
        }
    }

    /// The length of z.
    pub(super) fn white_size(&self) -> usize {
        self.latent_size() + self.axes.coefficients.len()
    }

    /// The number of free hyperparameters.
    pub(super) fn theta_size(&self) -> usize {
        self.axes.theta.len()
    }

    /// Prepares the density of z at one θ, which costs a factorisation. There is none where θ is impossible.
    fn conditional(&self, standard_theta: &[f64], stop: &Stop) -> Result<Option<Conditional>> {
        let Posterior::Latent { surrogate, log_sds } = &self.posterior else {
            let map = Reparameterisation::along(&self.axes);
            return Ok(Some(Conditional { map, precision: vec![], constant: 0.0 }));
        };
        let (model, parameters) = (&surrogate.model, self.axes.parameters(standard_theta));
        let is_capped = log_sds.iter().all(|&k| parameters[k] < MAX_LOG_SD.max(self.axes.centre[k] + LOG_SD_SLACK));
        let Some(gmrf) = model.latent_prior.at(&parameters).filter(|_| is_capped) else { return Ok(None) };
        let Some(map) = Reparameterisation::new(surrogate, &self.axes, standard_theta, &gmrf, stop)? else {
            return Ok(None);
        };
        let constant = with_theta_terms(map.log_jacobian, &gmrf, stop)?;
        Ok(Some(Conditional { map, precision: model.precision(&gmrf), constant }))
    }

    /// Evaluates the log density and its gradient in z, which costs a pass over the data.
    pub(super) fn position(&self, conditional: &Conditional, z: Vec<f64>, stop: &Stop) -> Result<Position> {
        let point = conditional.map.point(&z);
        let (value, gradient) = match &self.posterior {
            Posterior::Latent { surrogate, .. } => surrogate.model.joint(&point, &conditional.precision, stop)?,
            Posterior::Plain { problem, priors } => {
                let (mut at, prior) = (likelihood::evaluate(problem, &point, stop)?, prior::evaluate(priors, &point));
                add_scaled(&mut at.gradient, 1.0, &prior.gradient);
                (at.value + prior.value, at.gradient)
            }
        };
        let mut residual_gradient = conditional.map.white_gradient(&gradient);
        add_scaled(&mut residual_gradient, 1.0, &z);
        Ok(Position { z, log_density: value + conditional.constant, residual_gradient })
    }

    /// The state with these coordinates. There is none where θ is impossible.
    pub(super) fn state(&self, standard_theta: Vec<f64>, z: Vec<f64>, stop: &Stop) -> Result<Option<State>> {
        let Some(conditional) = self.conditional(&standard_theta, stop)? else { return Ok(None) };
        let position = self.position(&conditional, z, stop)?;
        Ok(Some(State { standard_theta, conditional, position }))
    }

    /// Returns the rescaled state, if the log of its Metropolis-Hastings ratio exceeds `log_threshold`.
    ///
    /// The ratio is taken for the point itself and not for z, so only an accepted move costs a factorisation.
    pub(super) fn try_rescaling(
        &self,
        from: &State,
        Rescaling { scale, direction }: &Rescaling,
        step: f64,
        log_threshold: f64,
        stop: &Stop,
    ) -> Result<Option<State>> {
        let Posterior::Latent { surrogate, .. } = &self.posterior else { return Ok(None) };
        let (model, multiplier, mut point) = (&surrogate.model, step.exp(), from.point());
        scale.variables.iter().for_each(|&i| point[i as usize] *= multiplier);
        point[self.latent_size() + scale.parameter] += step;
        let Some(gmrf) = model.latent_prior.at(model.parameters(&point)) else { return Ok(None) };
        let after = with_theta_terms(model.joint(&point, &model.precision(&gmrf), stop)?.0, &gmrf, stop)?;
        let before = from.position.log_density - from.conditional.map.log_jacobian;
        let is_accepted = after + step * scale.variables.len() as f64 - before > log_threshold;
        if !is_accepted {
            return Ok(None);
        }
        let mut standard_theta = from.standard_theta.clone();
        add_scaled(&mut standard_theta, step, direction);
        let Some(conditional) = self.conditional(&standard_theta, stop)? else { return Ok(None) };
        let position = self.position(&conditional, conditional.map.coordinates(point, &surrogate.pattern), stop)?;
        Ok(Some(State { standard_theta, conditional, position }))
    }
}
