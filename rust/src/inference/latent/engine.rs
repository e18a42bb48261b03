//! What the two engines share: a state to start each evaluation from, a factor, and a search over u.

use super::Model;
use super::curvature::Bending;
use super::pass::Asked;
use super::spread::Spread;
use super::term::Term;
use crate::control::{Result, Stop, require};
use crate::inference::ascent::{Goal, Slope, Summit, ascend};
use crate::inference::covariance::{Matrices, PosteriorCovariance};
use crate::numeric::vector::{Eigen, add_scaled, dot, largest};
use crate::precision::Gmrf;
use crate::sparse::Factor;
use std::sync::Arc;

/// Of the field's response to a coefficient, for the information. A preconditioner needs none.
const MOST_REFINEMENTS: usize = 4;

#[derive(Clone, Default)]
pub(super) struct State {
    pub point: Vec<f64>,
    pub curvature: Vec<f64>,
    pub spread: Option<Arc<Spread>>,
    /// From Laplace's mode to its mean.
    pub shift: Vec<f64>,
    /// Whether the variational rounds have been seen to swing widely.
    pub is_swinging: bool,
}

/// How the best u follows the free coefficients. With the factor, this preconditions a search over both.
pub(super) struct Response {
    /// A point's change for a unit step along each vector of the basis.
    pub directions: Vec<Vec<f64>>,
    /// The negative Hessian along those, with S held, and a positive definite inverse of it.
    information: Vec<f64>,
    covariance: Vec<f64>,
}

pub struct Outcome {
    /// With the log priors. It is −∞ where the parameters are impossible.
    pub value: f64,
    pub gradient: Vec<f64>,
    pub parameters: Vec<f64>,
    /// Roughly what more work on the field would add to the value.
    pub remainder: f64,
}

pub struct Engine {
    pub(super) model: Arc<Model>,
    is_variational: bool,
    /// Orthonormal directions in which the parameters other than θ are free.
    pub(super) basis: Vec<Vec<f64>>,
    pub(super) factor: Factor,
    /// Whether the factor is of some positive definite S⁻¹, however old.
    pub(super) has_factor: bool,
    pub(super) response: Option<Response>,
    pub(super) kept: State,
    latest: State,
    marked: State,
    /// Whether the variational engine leaves out all negative curvature, which is steadier but less exact.
    pub is_cautious: bool,
}

/// What an evaluation holds constant.
pub(super) struct Setting<'a> {
    pub gmrf: Gmrf<'a>,
    pub precision: Vec<f64>,
    pub tolerance: f64,
    pub stop: &'a Stop,
}

impl Engine {
    pub fn new(model: Arc<Model>, is_variational: bool, start: &[f64], basis: Vec<Vec<f64>>) -> Result<Self> {
        let fits = basis.iter().map(Vec::len).chain([start.len()]).all(|len| len == model.problem.parameters);
        require(fits, "the wrong number of parameters")?;
        let point = [&vec![0.0; model.latent_prior.size()], start].concat();
        let (kept, factor) = (State { point, ..State::default() }, Factor::new(model.symbolic.clone()));
        let (latest, marked) = (kept.clone(), kept.clone());
        Ok(Self {
            model,
            is_variational,
            basis,
            factor,
            has_factor: false,
            response: None,
            kept,
            latest,
            marked,
            is_cautious: false,
        })
    }

    /// The bound or Laplace's approximation, to within about `tolerance`, starting from the kept state.
    /// With `profile`, the bound is also maximised over the free coefficients.
    pub fn evaluate(&mut self, parameters: &[f64], profile: bool, tolerance: f64, stop: &Stop) -> Result<Outcome> {
        require(parameters.len() == self.model.problem.parameters, "the wrong number of parameters")?;
        let (model, mut state) = (self.model.clone(), self.moved_to(parameters));
        let mut found = None;
        if let Some(gmrf) = model.latent_prior.at(parameters) {
            let precision = model.precision(&gmrf);
            let setting = Setting { gmrf, precision, tolerance, stop };
            // The prior's determinant is kept until it is wanted, and fills the time that threads would wait.
            let work = || match self.is_variational {
                true => self.bound(&mut state, profile, &setting),
                false => self.laplace(&mut state, &setting),
            };
            found = rayon::join(work, || setting.gmrf.log_determinant(stop)).0?;
        }
        let n = model.latent_prior.size();
        let Some((at, remainder)) = found.filter(|(at, remainder)| at.is_finite() && remainder.is_finite()) else {
            let (gradient, parameters) = (vec![0.0; parameters.len()], parameters.to_vec());
            return Ok(Outcome { value: f64::NEG_INFINITY, gradient, parameters, remainder: f64::INFINITY });
        };
        let parameters = state.point[n..].to_vec();
        self.latest = state;
        Ok(Outcome { value: at.value, gradient: at.gradient[n..].to_vec(), parameters, remainder })
    }

    /// Later evaluations start from the latest one that was possible.
    pub fn keep(&mut self) {
        self.kept = self.latest.clone();
    }

    /// Notes the kept state, for [`Engine::rewind`].
    pub fn mark(&mut self) {
        self.marked = self.kept.clone();
    }

    /// Returns to the marked state. From far away, an evaluation there could end at another mode.
    pub fn rewind(&mut self) {
        (self.kept, self.has_factor, self.response) = (self.marked.clone(), false, None);
    }

    fn moved_to(&self, parameters: &[f64]) -> State {
        let (mut state, n) = (self.kept.clone(), self.model.latent_prior.size());
        let mut change = parameters.to_vec();
        add_scaled(&mut change, -1.0, &state.point[n..]);
        for (direction, vector) in self.response.iter().flat_map(|response| &response.directions).zip(&self.basis) {
            add_scaled(&mut state.point[..n], dot(vector, &change), direction);
        }
        state.point[n..].copy_from_slice(parameters);
        state
    }

    /// The latest state's mean and variance of each latent variable.
    pub fn mean_and_variance(&self) -> (Vec<f64>, Vec<f64>) {
        let (n, pattern) = (self.model.latent_prior.size(), &self.model.layout.pattern);
        let mut mean = self.latest.point[..n].to_vec();
        add_scaled(&mut mean, 1.0, &self.latest.shift);
        let variance = |i| self.latest.spread.as_ref().map_or(f64::NAN, |spread| spread.inverse[pattern.diagonal(i)]);
        (mean, (0..n).map(variance).collect())
    }

    /// What the bound overstates at the kept state or the latest. See [`Model::charge`].
    pub fn charge(&self, kept: bool, stop: &Stop) -> Result<(f64, f64)> {
        let State { point, curvature, spread, .. } = if kept { &self.kept } else { &self.latest };
        spread.as_ref().map_or(Ok((0.0, 0.0)), |spread| self.model.charge(point, curvature, spread, stop))
    }

    /// For each block, the share of its terms that are not linear in a sum over several of the field's values.
    pub fn breadths(&self, stop: &Stop) -> Result<Vec<f64>> {
        let (model, mut shares) = (&self.model, vec![0.0; self.model.problem.blocks.len()]);
        let curvature = model.curvature(&self.kept.point, Asked::Joint, Bending::Convex, stop)?;
        for part in &model.layout.parts {
            let block = &model.problem.blocks[part.block];
            let width = block.inputs.iter().map(|input| input.nodes.loadings.width).max().unwrap_or(0);
            for (_, place, span) in part.each().filter(|(_, place, _)| !place.piece.is_empty()) {
                let rho = &curvature[part.pieces.start + place.piece.start + place.random.pow(2)..][..span.len()];
                let is_broad = dot(rho, rho) * 1.5 * (width as f64) < rho.iter().sum::<f64>().powi(2);
                shares[part.block] += f64::from(is_broad) / block.records as f64;
            }
        }
        Ok(shares)
    }

    /// For each term of one block, the mean over the kept state of its slope in its first input.
    pub fn first_slopes(&self, block: usize, stop: &Stop) -> Result<Vec<f64>> {
        let ((spread, _), model, mut point) = (self.kept_spread()?, &self.model, self.kept.point.clone());
        require(block < model.problem.blocks.len(), "no such block")?;
        add_scaled(&mut point, 1.0, &self.kept.shift);
        let ((latent, parameters), mut slopes) = (point.split_at(model.latent_prior.size()), vec![]);
        let work = |number: usize, part: &super::layout::Part| {
            let (own, mut state) = (&*model.problem.blocks[part.block], Term::default());
            let (parameters, mode) = (own.select(parameters), Asked::Expected(&spread.moments).of(number));
            let each = part.each().filter(|_| part.block == block).map(|(term, place, _)| {
                state.evaluate((own, term), place, (&parameters, latent), mode);
                state.gradient[0]
            });
            each.collect::<Vec<_>>()
        };
        model.layout.sweep(stop, work, |_, own| slopes.extend(own))?;
        Ok(slopes)
    }

    pub(super) fn kept_spread(&self) -> Result<(Arc<Spread>, Vec<f64>)> {
        let (model, spread) = (&self.model, self.kept.spread.clone());
        let found = spread.and_then(|spread| {
            let precision = model.precision(&model.latent_prior.at(&spread.parameters)?);
            Some((spread, precision))
        });
        found.ok_or_else(|| crate::control::Error::Invalid("no state has been kept".into()))
    }

    /// The kept state's S.
    pub fn gaussian(&self) -> Result<PosteriorCovariance> {
        let ((spread, precision), model) = (self.kept_spread()?, &self.model);
        let matrices = Matrices { precision, matrix: spread.matrix.clone(), inverse: spread.inverse.clone() };
        Ok(PosteriorCovariance::new(
            model.layout.pattern.clone(),
            model.latent_prior.positions(),
            matrices,
            model.symbolic.clone(),
        ))
    }

    /// The negative Hessian along the basis at the kept state, with u re-optimised but S held.
    pub fn information(&mut self, stop: &Stop) -> Result<Vec<f64>> {
        let ((spread, precision), point) = (self.kept_spread()?, self.kept.point.clone());
        if !self.has_factor {
            self.has_factor = self.factor.factorise(&spread.matrix, stop)?;
        }
        let asked = if self.is_variational { Asked::Expected(&spread.moments) } else { Asked::Joint };
        Ok(self.respond(&point, (asked, &precision), MOST_REFINEMENTS, stop)?.information.clone())
    }

    fn respond(
        &mut self,
        point: &[f64],
        objective: (Asked, &[f64]),
        refinements: usize,
        stop: &Stop,
    ) -> Result<&Response> {
        let (model, n) = (&self.model, self.model.latent_prior.size());
        let here = model.slope(point, objective.0, objective.1, stop)?;
        let turn_along = |direction: &[f64]| model.turn((point, &here), direction, objective, stop);
        let (mut directions, mut turns) = (vec![], vec![]);
        for vector in &self.basis {
            let alone = turn_along(&[&vec![0.0; n], &vector[..]].concat())?;
            let mut direction = [&self.factor.solve(&alone[..n]), &vector[..]].concat();
            let mut turn = turn_along(&direction)?;
            // The information is of second order in the factor's age, which still swamps a very weak direction.
            for _ in 0..refinements {
                let step = [self.factor.solve(&turn[..n]), vec![0.0; vector.len()]].concat();
                let slope = dot(&step, &turn);
                if slope <= 0.02 * dot(&direction, &turn).abs() {
                    break;
                }
                let more = turn_along(&step)?;
                let length = slope / (-dot(&step, &more)).max(0.1 * slope);
                add_scaled(&mut direction, length, &step);
                add_scaled(&mut turn, length, &more);
            }
            directions.push(direction);
            turns.push(turn);
        }
        let information: Vec<f64> =
            turns.iter().flat_map(|turn| directions.iter().map(|own| -dot(own, turn))).collect();
        let eigen = Eigen::of(&information);
        let least = (1e-12 * largest(&eigen.values)).max(1e-4);
        let covariance = eigen.mapped(|value| value.abs().max(least).recip());
        Ok(self.response.insert(Response { directions, information, covariance }))
    }

    /// Factorises Q plus the curvature, and returns that matrix if S is positive definite.
    pub(super) fn factorise(&mut self, curvature: &[f64], setting: &Setting) -> Result<Option<Vec<f64>>> {
        self.has_factor = false;
        let matrix = self.model.factorise(&mut self.factor, (&setting.precision, curvature), setting.stop)?;
        self.has_factor = matrix.is_some();
        Ok(matrix)
    }

    /// Maximises over u, and with `profile` over the free coefficients too. `restraint` is a curvature
    /// that holds u near where it starts, and so has no effect once it stays there.
    pub(super) fn climb(
        &mut self,
        point: &mut Vec<f64>,
        (asked, profile): (Asked, bool),
        (goal, restraint): (Goal, &[f64]),
        setting: &Setting,
    ) -> Result<Summit> {
        if profile && self.response.is_none() {
            self.respond(point, (asked, &setting.precision), 0, setting.stop)?;
        }
        let (n, len, response) =
            (self.model.latent_prior.size(), point.len(), self.response.as_ref().filter(|_| profile));
        let precondition = |gradient: &[f64]| {
            let mut step = self.factor.solve(&gradient[..n]);
            step.resize(len, 0.0);
            if let Some(Response { directions, covariance, .. }) = response {
                let slopes: Vec<f64> = directions.iter().map(|direction| dot(direction, gradient)).collect();
                let rows = directions.iter().zip(covariance.chunks(slopes.len().max(1)));
                rows.for_each(|(direction, row)| add_scaled(&mut step, dot(row, &slopes), direction));
            }
            step
        };
        let start = point[..restraint.len()].to_vec();
        let objective = |point: &[f64]| {
            let mut at = self.model.slope(point, asked, &setting.precision, setting.stop)?;
            for (((slope, now), start), restraint) in at.gradient.iter_mut().zip(point).zip(&start).zip(restraint) {
                *slope -= restraint * (now - start);
                at.value -= 0.5 * restraint * (now - start).powi(2);
            }
            Ok(at)
        };
        let summit = ascend(point, objective, precondition, goal)?;
        if profile && (summit.steps > 6 + self.basis.len().min(6) || summit.gain.is_nan()) {
            self.response = None;
        }
        Ok(summit)
    }

    /// Adds the gradient in θ of ½ log|Q| − ½ tr(QM), and of any prior on Σ. Returns ½ log|Q| and that prior.
    pub(super) fn add_field(
        &self,
        at: &mut Slope,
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
