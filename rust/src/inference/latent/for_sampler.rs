//! What a sampler takes from a fit.

use super::Model;
use super::curvature::Bending;
use super::engine::Engine;
use super::pass::Asked;
use super::spread::piece;
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, combination, dot};
use crate::sparse::{Lists, Pattern};
use std::sync::Arc;

/// A piece over more variables than this is left out of a sampler's guide, whose steps are then shorter.
const MOST_GUIDED: usize = 256;

impl Model {
    /// The log-likelihood, plus the log priors, less ½u'Qu, with its gradient but for that in θ.
    pub fn joint(&self, point: &[f64], precision: &[f64], stop: &Stop) -> Result<(f64, Vec<f64>)> {
        self.slope(point, Asked::Joint, precision, stop).map(|at| (at.value, at.gradient))
    }
}

impl Engine {
    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    pub fn kept_point(&self) -> &[f64] {
        &self.kept.point
    }

    /// The coefficients' information given θ, made positive.
    fn positive_information(&mut self, stop: &Stop) -> Result<Eigen> {
        let mut eigen = Eigen::of(&self.information(stop)?);
        eigen.values.iter_mut().for_each(|value| *value = value.abs().max(1e-3));
        Ok(eigen)
    }

    /// Steps of one standard error along uncorrelated axes of the coefficients, given θ.
    pub fn axes(&mut self, stop: &Stop) -> Result<Vec<Vec<f64>>> {
        let eigen = self.positive_information(stop)?;
        let axes = eigen
            .pairs()
            .map(|(value, shares)| combination(&[value.sqrt().recip()], &[combination(shares, &self.basis)]));
        Ok(axes.collect())
    }

    /// At the kept state, the point's change along each of some axes as the best u follows, and their information.
    pub fn responses(&mut self, axes: &[Vec<f64>], stop: &Stop) -> Result<(Vec<Vec<f64>>, Vec<f64>)> {
        let eigen = self.positive_information(stop)?;
        let directions = self.response.as_ref().map_or(&[][..], |response| &response.directions);
        let shares: Vec<Vec<f64>> =
            axes.iter().map(|axis| self.basis.iter().map(|own| dot(own, axis)).collect()).collect();
        let between = |a, b| eigen.pairs().map(|(value, own)| value * dot(own, a) * dot(own, b)).sum();
        let information = shares.iter().flat_map(|a| shares.iter().map(move |b| between(a, b))).collect();
        Ok((shares.iter().map(|own| combination(own, directions)).collect(), information))
    }

    /// The kept state's curvature, less its negative parts, with dense blocks in place of borders.
    pub fn positive_curvature(&self, stop: &Stop) -> Result<(Pattern, Vec<f64>)> {
        let ((spread, _), layout, n) = (self.kept_spread()?, &self.model.layout, self.model.latent_prior.size());
        let curvature =
            self.model.curvature(&self.kept.point, Asked::Expected(&spread.moments), Bending::Positive, stop)?;
        let entries = || {
            layout
                .pattern
                .entries()
                .zip(&curvature)
                .filter(|((i, _), _)| *i < n)
                .map(|((i, j), value)| ([i as u32, j as u32], value))
        };
        let pieces = || {
            let all = layout.parts.iter().flat_map(|part| part.each().map(move |(_, place, span)| (part, place, span)));
            all.filter(|(_, _, span)| (1..=MOST_GUIDED).contains(&span.len()))
        };
        let mut cliques = Lists::default();
        entries().for_each(|(pair, _)| cliques.push(pair));
        pieces().for_each(|(_, _, span)| cliques.push(span.iter().copied()));
        let pattern = Pattern::of(n, &cliques)?;
        let mut values = vec![0.0; pattern.slots()];
        entries().for_each(|([i, j], value)| values[pattern.slot(i, j)] = *value);
        for (part, place, span) in pieces() {
            stop.check()?;
            let ((bends, rho), k, random) = (piece(&curvature, part, place), span.len(), place.random);
            for (p, q) in (0..k).flat_map(|p| (0..=p).map(move |q| (p, q))) {
                let terms = bends
                    .iter()
                    .enumerate()
                    .map(|(at, bend)| rho[at / random * k + p] * bend * rho[at % random * k + q]);
                values[pattern.slot(span[p], span[q])] += terms.sum::<f64>();
            }
        }
        Ok((pattern, values))
    }
}
