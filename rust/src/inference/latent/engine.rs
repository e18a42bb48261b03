//! The engine that callers hold: its state between evaluations, and what they can ask of that state.

use super::Model;
use super::curvature::HessianModification;
use super::inner::Response;
use super::layout::Part;
use super::moments::PosteriorMoments;
use super::sums::{Approximation, ElboCorrection};
use super::term::{Objective, Term, TermPoint};
use crate::control::{Error, Result, Stop, require};
use crate::inference::ascent::ValueAndGradient;
use crate::inference::covariance::{Matrices, PosteriorCovariance};
use crate::numeric::vector::{add_scaled, dot};
use crate::precision::Gmrf;
use crate::sparse::Factor;
use std::sync::Arc;

/// Where an evaluation ended, and where another can start.
#[derive(Clone, Default)]
pub(super) struct State {
    /// The variational mean m or Laplace's mode, followed by the parameters.
    pub point: Vec<f64>,
    /// The curvature C that S was made from. It is empty before the first evaluation.
    pub curvature: Vec<f64>,
    /// S and the terms' moments, once there has been an evaluation.
    pub moments: Option<Arc<PosteriorMoments>>,
    /// The first-order step from Laplace's mode to the posterior mean. It is empty for the variational engine.
    pub mode_to_mean: Vec<f64>,
    /// Whether the variational iteration has been seen to oscillate widely. It stays set in later evaluations.
    pub is_oscillating: bool,
}

/// The result of [`Engine::evaluate`].
pub struct Outcome {
    /// The ELBO or Laplace's approximation, with the log priors. It is −∞ where the parameters are impossible.
    pub value: f64,
    /// The value's gradient in the parameters.
    pub gradient: Vec<f64>,
    /// The parameters at which it was found. They differ from those given if the coefficients were profiled.
    pub parameters: Vec<f64>,
    /// Roughly what more work on the latent variables would add to the value.
    pub remainder: f64,
}

/// What either engine finds at given hyperparameters.
pub(super) struct Marginal {
    /// The approximate log marginal likelihood with the log priors, and its gradient in the whole point.
    pub at: ValueAndGradient,
    /// Roughly what more work on the latent variables would add to the value.
    pub remainder: f64,
}

/// Evaluates the ELBO or Laplace's approximation at the parameters that an outer optimiser proposes.
pub struct Engine {
    /// The model that is being fitted.
    pub(super) model: Arc<Model>,
    /// Whether it maximises the ELBO, rather than making Laplace's approximation.
    pub(super) is_variational: bool,
    /// Orthonormal directions in the parameters, which span the coefficients that are free.
    pub(super) basis: Vec<Vec<f64>>,
    /// The factor of the S⁻¹ that was last tried.
    pub(super) factor: Factor,
    /// Whether the factor is of some positive definite S⁻¹, however old.
    pub(super) has_factor: bool,
    /// How the best u follows the free coefficients. It is made again when it stops being a good preconditioner.
    pub(super) response: Option<Response>,
    /// The state from which each evaluation starts.
    pub(super) accepted: State,
    /// The state at which the last possible evaluation ended.
    latest: State,
    /// The state that [`Engine::restore`] returns to.
    checkpoint: State,
    /// Whether the variational engine leaves out all negative curvature, which is steadier but less exact.
    pub drops_negative_curvature: bool,
}

/// What stays the same throughout one evaluation.
pub(super) struct Setting<'a> {
    /// The prior of u at the evaluation's hyperparameters.
    pub gmrf: Gmrf<'a>,
    /// Its precision Q, on the layout's pattern.
    pub precision: Vec<f64>,
    /// The evaluation ends when more work would add less than this to the value.
    pub tolerance: f64,
    /// The flag by which the caller interrupts it.
    pub stop: &'a Stop,
}

impl Engine {
    /// An engine that starts from u = 0 and the parameters `start`. `basis` spans the free coefficients.
    pub fn new(model: Arc<Model>, is_variational: bool, start: &[f64], basis: Vec<Vec<f64>>) -> Result<Self> {
        let fits = basis.iter().map(Vec::len).chain([start.len()]).all(|len| len == model.problem.parameters);
        require(fits, "the wrong number of parameters")?;
        let state = State { point: [&vec![0.0; model.latent_prior.size()], start].concat(), ..State::default() };
        Ok(Self {
            factor: Factor::new(model.symbolic.clone()),
            model,
            is_variational,
            basis,
            has_factor: false,
            response: None,
            latest: state.clone(),
            checkpoint: state.clone(),
            accepted: state,
            drops_negative_curvature: false,
        })
    }

    /// The ELBO or Laplace's approximation, to within about `tolerance`, starting from the accepted state.
    /// With `profile`, the ELBO is also maximised over the free coefficients.
    pub fn evaluate(&mut self, parameters: &[f64], profile: bool, tolerance: f64, stop: &Stop) -> Result<Outcome> {
        require(parameters.len() == self.model.problem.parameters, "the wrong number of parameters")?;
        let (model, mut state) = (self.model.clone(), self.starting_state(parameters));
        let mut found = None;
        if let Some(gmrf) = model.latent_prior.at(parameters) {
            let precision = model.precision(&gmrf);
            let setting = Setting { gmrf, precision, tolerance, stop };
            let work = || match self.is_variational {
                true => self.maximise_elbo(&mut state, profile, &setting),
                false => self.laplace(&mut state, &setting),
            };
            // The prior remembers its determinant until it is wanted, and finding it fills time that threads would
            // wait.
            found = rayon::join(work, || setting.gmrf.log_determinant(stop)).0?;
        }
        let Some(Marginal { at, remainder }) =
            found.filter(|found| found.at.is_finite() && found.remainder.is_finite())
        else {
            let (gradient, parameters) = (vec![0.0; parameters.len()], parameters.to_vec());
            return Ok(Outcome { value: f64::NEG_INFINITY, gradient, parameters, remainder: f64::INFINITY });
        };
        let (gradient, parameters) = (model.parameters(&at.gradient).to_vec(), model.parameters(&state.point).to_vec());
        self.latest = state;
        Ok(Outcome { value: at.value, gradient, parameters, remainder })
    }

    /// The floating-point operations of one factorisation.
    pub fn factorisation_work(&self) -> f64 {
        self.model.symbolic.work()
    }

    /// Makes later evaluations start from the latest one that was possible.
    pub fn accept(&mut self) {
        self.accepted = self.latest.clone();
    }

    /// Saves the accepted state, for [`Engine::restore`].
    pub fn checkpoint(&mut self) {
        self.checkpoint = self.accepted.clone();
    }

    /// Accepts the saved state again. Merely evaluating there from far away could end at another mode.
    pub fn restore(&mut self) {
        (self.accepted, self.has_factor, self.response) = (self.checkpoint.clone(), false, None);
    }

    /// The accepted state at new parameters, with u moved by its linear response to the change in the coefficients.
    fn starting_state(&self, parameters: &[f64]) -> State {
        let (mut state, n) = (self.accepted.clone(), self.model.latent_prior.size());
        let mut change = parameters.to_vec();
        add_scaled(&mut change, -1.0, &state.point[n..]);
        for (direction, vector) in self.response.iter().flat_map(|response| &response.directions).zip(&self.basis) {
            add_scaled(&mut state.point[..n], dot(vector, &change), direction);
        }
        state.point[n..].copy_from_slice(parameters);
        state
    }

    /// The posterior mean and variance of each latent variable, at the latest state.
    pub fn mean_and_variance(&self) -> (Vec<f64>, Vec<f64>) {
        let (n, pattern) = (self.model.latent_prior.size(), &self.model.layout.pattern);
        let mut mean = self.latest.point[..n].to_vec();
        add_scaled(&mut mean, 1.0, &self.latest.mode_to_mean);
        let variance =
            |i| self.latest.moments.as_ref().map_or(f64::NAN, |moments| moments.covariance[pattern.diagonal(i)]);
        (mean, (0..n).map(variance).collect())
    }

    /// How far the mean of u lies from its mode under Laplace's approximation, at the accepted state.
    pub fn mode_to_mean(&self) -> Vec<f64> {
        self.accepted.mode_to_mean.clone()
    }

    /// What the ELBO overstates for its sums, at the `accepted` state or else the latest. It is 0 before any
    /// evaluation.
    pub fn elbo_correction(&self, accepted: bool, stop: &Stop) -> Result<ElboCorrection> {
        let State { point, curvature, moments, .. } = if accepted { &self.accepted } else { &self.latest };
        let Some(moments) = moments else { return Ok(ElboCorrection::default()) };
        self.model.elbo_correction(Approximation { point, curvature, moments }, stop)
    }

    /// For each block, the number of its terms that have a broad sum, divided by its number of records, at the accepted
    /// state. A term that is linear in its sum does not count. Laplace's approximation misleads where this is large.
    pub fn broad_sum_shares(&self, stop: &Stop) -> Result<Vec<f64>> {
        let (model, mut shares) = (&self.model, vec![0.0; self.model.problem.blocks.len()]);
        let curvature =
            model.curvature(&self.accepted.point, Objective::Joint, HessianModification::ClippedByParts, stop)?;
        for part in &model.layout.parts {
            for (_, layout, low_rank) in part.each_low_rank(&curvature) {
                let gradient = |input: usize| &low_rank.gradients[input * low_rank.span.len()..];
                let is_broad = part.sums[layout.sums()].iter().any(|sum| sum.is_broad(gradient(sum.input)));
                shares[part.block] += f64::from(is_broad) / model.problem.blocks[part.block].records as f64;
            }
        }
        Ok(shares)
    }

    /// For each site in an occupancy block, the posterior probability that it is occupied, at the accepted state. A
    /// site's first input is added to the log-likelihood of its occupied state alone, so this is the mean derivative in
    /// that input.
    pub fn state_probabilities(&self, block: usize, stop: &Stop) -> Result<Vec<f64>> {
        let (moments, model, mut point) = (self.accepted_moments()?, &self.model, self.accepted.point.clone());
        require(block < model.problem.blocks.len(), "no such block")?;
        add_scaled(&mut point, 1.0, &self.accepted.mode_to_mean);
        let ((latent, parameters), mut probabilities) = (point.split_at(model.latent_prior.size()), vec![]);
        let work = |number: usize, part: &Part| {
            let (is_wanted, block) = (part.block == block, &*model.problem.blocks[part.block]);
            let (parameters, mut evaluated) = (&block.select(parameters), Term::default());
            let objective = Objective::Expected(&moments.of_parts[number][..]);
            let each = part.each().filter(|_| is_wanted).map(|(term, layout)| {
                evaluated.evaluate(TermPoint { block, term, parameters, latent }, layout, objective);
                evaluated.gradient[0]
            });
            each.collect::<Vec<_>>()
        };
        model.layout.sweep(stop, work, |_, of_part| probabilities.extend(of_part))?;
        Ok(probabilities)
    }

    /// The accepted state's S and moments. It fails if no evaluation has been accepted.
    pub(super) fn accepted_moments(&self) -> Result<Arc<PosteriorMoments>> {
        self.accepted.moments.clone().ok_or_else(|| Error::Invalid("no state has been accepted".into()))
    }

    /// The values of Q at the hyperparameters at which these moments were made.
    pub(super) fn precision_at(&self, moments: &PosteriorMoments) -> Result<Vec<f64>> {
        let gmrf = self.model.latent_prior.at(&moments.parameters);
        Ok(self.model.precision(&gmrf.ok_or_else(|| Error::Invalid("the hyperparameters are impossible".into()))?))
    }

    /// The accepted state's S, in the form that maps and totals use.
    pub fn posterior_covariance(&self) -> Result<PosteriorCovariance> {
        let (moments, model) = (self.accepted_moments()?, &self.model);
        let precision = self.precision_at(&moments)?;
        let matrices = Matrices { precision, matrix: moments.matrix.clone(), inverse: moments.covariance.clone() };
        let (pattern, positions) = (model.layout.pattern.clone(), model.latent_prior.positions());
        Ok(PosteriorCovariance::new(pattern, positions, model.latent_prior.periods(), matrices, model.symbolic.clone()))
    }

    /// Factorises Q plus a curvature into the engine's factor, and returns that matrix if S is positive definite.
    pub(super) fn factorise(&mut self, curvature: &[f64], setting: &Setting) -> Result<Option<Vec<f64>>> {
        self.has_factor = false;
        let matrix = self.model.factorise(&mut self.factor, &setting.precision, curvature, setting.stop)?;
        self.has_factor = matrix.is_some();
        Ok(matrix)
    }

    /// Adds the gradient in θ of ½log|Q| − ½tr(QM) and of the joint hyperpriors to that in `at`. M is the second moment
    /// of u, such as S + mm', and is held. `moment` gives an entry of it from its slot, row and column.
    ///
    /// Returns ½log|Q| plus the log of those hyperpriors, for the caller to add to the value.
    pub(super) fn add_theta_gradient(
        &self,
        at: &mut ValueAndGradient,
        moment: impl Fn(usize, usize, usize) -> f64,
        setting: &Setting,
    ) -> Result<f64> {
        let density = setting.gmrf.expected_log_density(&self.model.slots, moment, setting.stop)?;
        let (n, hyperprior) = (self.model.latent_prior.size(), setting.gmrf.log_hyperprior());
        add_scaled(&mut at.gradient[n..], 1.0, &density.gradient);
        add_scaled(&mut at.gradient[n..], 1.0, &hyperprior.gradient);
        Ok(0.5 * setting.gmrf.log_determinant(setting.stop)?.value + hyperprior.value)
    }
}
