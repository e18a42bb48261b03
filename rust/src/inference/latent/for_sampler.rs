//! What the sampler takes from a variational fit, to build its Gaussian surrogate of the likelihood.

use super::Model;
use super::curvature::HessianModification;
use super::engine::Engine;
use super::pass::PenalisedObjective;
use super::term::Objective;
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, combination, dot};
use crate::sparse::{Lists, Pattern};
use std::sync::Arc;

/// A low-rank part over more variables than this is left out of the sampler's surrogate, whose steps are then shorter.
/// A dense block of this size has 33,000 entries, and the value is empirical.
const MOST_SURROGATE_SPAN: usize = 256;
/// The surrogate takes the coefficients' information to be at least this, which is an SE of about 30 on their
/// standardised scale and wider than any default prior.
const LEAST_SURROGATE_INFORMATION: f64 = 1e-3;

impl Model {
    /// The log-likelihood at a point, plus the log priors, less ½u'Qu, with its gradient while Q is held.
    pub fn joint(&self, point: &[f64], precision: &[f64], stop: &Stop) -> Result<(f64, Vec<f64>)> {
        let objective = PenalisedObjective { terms: Objective::Joint, precision };
        self.value_and_gradient(point, objective, stop).map(|at| (at.value, at.gradient))
    }
}

impl Engine {
    /// The model that is being fitted.
    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    /// The accepted state's mean of u, followed by its parameters.
    pub fn accepted_point(&self) -> &[f64] {
        &self.accepted.point
    }

    /// The eigendecomposition of the coefficients' information given θ, with its eigenvalues made positive.
    fn positive_information(&mut self, stop: &Stop) -> Result<Eigen> {
        let mut eigen = Eigen::of(&self.information(stop)?);
        eigen.values.iter_mut().for_each(|value| *value = value.abs().max(LEAST_SURROGATE_INFORMATION));
        Ok(eigen)
    }

    /// Steps in the parameters of one standard error, along uncorrelated axes of the coefficients given θ.
    pub fn axes(&mut self, stop: &Stop) -> Result<Vec<Vec<f64>>> {
        let eigen = self.positive_information(stop)?;
        let axes = eigen
            .pairs()
            .map(|(value, shares)| combination(&[value.sqrt().recip()], &[combination(shares, &self.basis)]));
        Ok(axes.collect())
    }

    /// At the accepted state, the change in the point along each of some `axes` of the coefficients as the best u
    /// follows, and the square information along those axes.
    pub fn responses(&mut self, axes: &[Vec<f64>], stop: &Stop) -> Result<(Vec<Vec<f64>>, Vec<f64>)> {
        let eigen = self.positive_information(stop)?;
        let directions = self.response.as_ref().map_or(&[][..], |response| &response.directions);
        let shares: Vec<Vec<f64>> =
            axes.iter().map(|axis| self.basis.iter().map(|vector| dot(vector, axis)).collect()).collect();
        let between = |a, b| eigen.pairs().map(|(value, vector)| value * dot(vector, a) * dot(vector, b)).sum();
        let information = shares.iter().flat_map(|a| shares.iter().map(move |b| between(a, b))).collect();
        Ok((shares.iter().map(|shares| combination(shares, directions)).collect(), information))
    }

    /// The accepted state's curvature without its negative parts, as a sparse matrix with dense blocks in place of
    /// borders.
    pub fn positive_curvature(&self, stop: &Stop) -> Result<(Pattern, Vec<f64>)> {
        let (moments, layout, n) = (self.accepted_moments()?, &self.model.layout, self.model.latent_prior.size());
        let terms = Objective::Expected(&moments.of_parts[..]);
        let curvature = self.model.curvature(&self.accepted.point, terms, HessianModification::Clipped, stop)?;
        let entries = || {
            let among_latent = layout.pattern.entries().zip(&curvature).filter(|((i, _), _)| *i < n);
            among_latent.map(|((i, j), value)| ([i as u32, j as u32], value))
        };
        let low_ranks = || {
            let all = layout.parts.iter().flat_map(|part| part.each_low_rank(&curvature));
            all.map(|(_, _, low_rank)| low_rank).filter(|low_rank| low_rank.span.len() <= MOST_SURROGATE_SPAN)
        };
        let mut cliques = Lists::default();
        entries().for_each(|(pair, _)| cliques.push(pair));
        low_ranks().for_each(|low_rank| cliques.push(low_rank.span.iter().copied()));
        let pattern = Pattern::of(n, &cliques)?;
        let mut values = vec![0.0; pattern.slots()];
        entries().for_each(|([i, j], value)| values[pattern.slot(i, j)] = *value);
        for low_rank in low_ranks() {
            stop.check()?;
            low_rank.dense_entries().for_each(|(i, j, value)| values[pattern.slot(i, j)] += value);
        }
        Ok((pattern, values))
    }
}
