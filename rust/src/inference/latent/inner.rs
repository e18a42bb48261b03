//! The inner search, over u and perhaps the free coefficients while θ and S are held, and its preconditioner.
//!
//! The factor of S⁻¹ preconditions u. The coefficients are preconditioned by the Schur complement of u in the negative
//! Hessian, which is their information once u is re-optimised.

use super::engine::{Engine, Setting};
use super::pass::{PenalisedObjective, WholeObjective};
use super::term::Objective;
use crate::control::{Result, Stop};
use crate::inference::ascent::{InnerOptimum, StoppingRule, maximise};
use crate::numeric::vector::{Eigen, add_scaled, dot, largest};

/// The most steps of iterative refinement in u's response to a coefficient, when the information is to be reported. A
/// preconditioner needs none. The value is empirical.
const MOST_REFINEMENTS: usize = 4;
/// Refinement ends when a step would change the information by less than this share, or an SE by 1%.
const REFINEMENT_TOLERANCE: f64 = 0.02;
/// A step of refinement assumes at least this share of the curvature that the factor predicts, so it is at most 10
/// times the factor's step. The value is empirical.
const LEAST_CURVATURE_RATIO: f64 = 0.1;
/// The preconditioner takes the coefficients' information to be at least this in every direction, which is an SE of 100
/// on their standardised scale.
const LEAST_INFORMATION: f64 = 1e-4;
/// It also takes the information to be at least this share of the greatest, below which it is mostly rounding error.
const LEAST_RELATIVE_INFORMATION: f64 = 1e-12;
/// The response is stale once a search takes this many steps, plus one for each coefficient up to as many again. A new
/// one costs two passes for each coefficient. The value is empirical.
const STALE_RESPONSE_STEPS: usize = 6;

/// How the best u follows the free coefficients, to first order.
pub(super) struct Response {
    /// The change in a point for a unit step along each vector of the basis.
    pub directions: Vec<Vec<f64>>,
    /// The square negative Hessian along those directions, with S held. It is the Schur complement.
    information: Vec<f64>,
    /// A positive definite inverse of the information.
    covariance: Vec<f64>,
}

impl Response {
    /// Adds to `step` the Newton step along the directions, for this gradient.
    fn add_step(&self, gradient: &[f64], step: &mut [f64]) {
        let slopes: Vec<f64> = self.directions.iter().map(|direction| dot(direction, gradient)).collect();
        let rows = self.directions.iter().zip(self.covariance.chunks(slopes.len().max(1)));
        rows.for_each(|(direction, row)| add_scaled(step, dot(row, &slopes), direction));
    }
}

/// What an inner search maximises, and when it stops.
pub(super) struct InnerProblem<'a> {
    /// What is computed of each term.
    pub terms: WholeObjective<'a>,
    /// Whether the free coefficients are searched over too.
    pub profile: bool,
    /// The weights p of a proximal term −½Σp(u − u₀)², where u₀ is the search's start. It is empty if there is none.
    pub proximal_weights: &'a [f64],
    /// When the search stops.
    pub rule: StoppingRule,
}

impl Engine {
    /// Moves `point` to the maximum of an inner problem, by L-BFGS. The result's value includes the proximal term.
    pub(super) fn maximise_inner(
        &mut self,
        point: &mut Vec<f64>,
        problem: InnerProblem,
        setting: &Setting,
    ) -> Result<InnerOptimum> {
        let InnerProblem { terms, profile, proximal_weights, rule } = problem;
        let objective = PenalisedObjective { terms, precision: &setting.precision };
        if profile && self.response.is_none() {
            self.response = Some(self.find_response(point, objective, 0, setting.stop)?);
        }
        let (n, response) = (self.model.latent_prior.size(), self.response.as_ref().filter(|_| profile));
        let precondition = |gradient: &[f64]| {
            let mut step = self.factor.solve(&gradient[..n]);
            step.resize(gradient.len(), 0.0);
            response.into_iter().for_each(|response| response.add_step(gradient, &mut step));
            step
        };
        let start = point[..proximal_weights.len()].to_vec();
        let with_proximal_term = |point: &[f64]| {
            let mut at = self.model.value_and_gradient(point, objective, setting.stop)?;
            for (((derivative, now), start), weight) in
                at.gradient.iter_mut().zip(point).zip(&start).zip(proximal_weights)
            {
                *derivative -= weight * (now - start);
                at.value -= 0.5 * weight * (now - start).powi(2);
            }
            Ok(at)
        };
        let optimum = maximise(point, with_proximal_term, precondition, rule)?;
        let was_slow = optimum.steps > STALE_RESPONSE_STEPS + self.basis.len().min(STALE_RESPONSE_STEPS);
        if profile && (was_slow || optimum.remaining_gain.is_nan()) {
            self.response = None;
        }
        Ok(optimum)
    }

    /// The square negative Hessian along the basis at the accepted state, with u re-optimised but S held.
    pub fn information(&mut self, stop: &Stop) -> Result<Vec<f64>> {
        let moments = self.accepted_moments()?;
        if !self.has_factor {
            self.has_factor = self.factor.factorise(&moments.matrix, stop)?;
        }
        let terms = if self.is_variational { Objective::Expected(&moments.of_parts[..]) } else { Objective::Joint };
        let objective = PenalisedObjective { terms, precision: &self.precision_at(&moments)? };
        let response = self.find_response(&self.accepted.point, objective, MOST_REFINEMENTS, stop)?;
        Ok(self.response.insert(response).information.clone())
    }

    /// Finds the response at a point from Hessian-vector products, with up to this many `refinements` of each
    /// direction.
    fn find_response(
        &self,
        point: &[f64],
        objective: PenalisedObjective,
        refinements: usize,
        stop: &Stop,
    ) -> Result<Response> {
        let (model, n) = (&self.model, self.model.latent_prior.size());
        let gradient = model.value_and_gradient(point, objective, stop)?.gradient;
        let hessian_times =
            |direction: &[f64]| model.hessian_vector_product(point, &gradient, direction, objective, stop);
        let with_u_held = |vector: &Vec<f64>| {
            let mut product = hessian_times(&[&vec![0.0; n], &vector[..]].concat())?;
            product.truncate(n);
            Ok(product)
        };
        let cross_terms = self.basis.iter().map(with_u_held).collect::<Result<Vec<_>>>()?;
        let responses = self.factor.solve_many(&cross_terms, stop)?;
        drop(cross_terms);
        let mut directions: Vec<_> =
            responses.into_iter().zip(&self.basis).map(|(u, by)| [&u[..], by].concat()).collect();
        let mut products = directions.iter().map(|direction| hessian_times(direction)).collect::<Result<Vec<_>>>()?;
        // The information's error is of second order in the factor's, which can still swamp a very weak direction.
        let mut unsettled: Vec<usize> = (0..directions.len()).collect();
        for _ in 0..refinements {
            let residuals: Vec<_> = unsettled.iter().map(|&k| &products[k][..n]).collect();
            let steps = self.factor.solve_many(&residuals, stop)?;
            for (k, mut step) in std::mem::take(&mut unsettled).into_iter().zip(steps) {
                step.resize(point.len(), 0.0);
                let slope = dot(&step, &products[k]);
                if slope <= REFINEMENT_TOLERANCE * dot(&directions[k], &products[k]).abs() {
                    continue;
                }
                let along_step = hessian_times(&step)?;
                let length = slope / (-dot(&step, &along_step)).max(LEAST_CURVATURE_RATIO * slope);
                add_scaled(&mut directions[k], length, &step);
                add_scaled(&mut products[k], length, &along_step);
                unsettled.push(k);
            }
        }
        let information: Vec<f64> =
            products.iter().flat_map(|product| directions.iter().map(|direction| -dot(direction, product))).collect();
        let eigen = Eigen::of(&information);
        let least = (LEAST_RELATIVE_INFORMATION * largest(&eigen.values)).max(LEAST_INFORMATION);
        let covariance = eigen.mapped(|value| value.abs().max(least).recip());
        Ok(Response { directions, information, covariance })
    }
}
