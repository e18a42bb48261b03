//! What keeps the variational fixed-point iteration stable where terms sum over latent variables.

use super::contrasts::{Approximation, TermPosterior, VariableContrast};
use crate::control::{Result, Stop};
use crate::inference::latent::Model;
use crate::inference::latent::layout::Part;
use crate::inference::latent::moments::TermMoments;
use crate::inference::latent::term::Term;
use crate::numeric::vector::dot;

/// While the iteration oscillates, a variable whose negative curvature times its contrast's variance v is x gets this
/// times x³/v more in its proximal term. The power spares small x. The factor is empirical.
const OSCILLATION_PENALTY: f64 = 40.0;
/// The most that x counts for there, so that the penalty is at most 5/v. The value is empirical.
const MOST_PENALISED_LOSS: f64 = 0.5;

/// What the sums ask of one round of the iteration.
pub struct Stabilisers {
    /// The weight p of each latent variable in the proximal term −½Σp(m − m₀)², where m₀ is the round's start. It is
    /// the curvature that the sums' variances lose by following the shares to first order only. At a fixed point the
    /// term is 0.
    pub proximal_weights: Vec<f64>,
    /// The factor, at least 1, by which an error in the ELBO's maximum over m is magnified in the next curvature.
    pub magnification: f64,
    /// For each part and each of its sums, the variance of a leading contrast, tr((KS)²)/tr(KS). Damping uses it.
    pub leading_variances: Vec<Vec<f64>>,
}

/// What the sums of one part ask.
#[derive(Default)]
struct PartStabilisers {
    /// Each varying variable of each sum, with what it adds to its proximal weight.
    variables: Vec<(VariableContrast, f64)>,
    /// The greatest magnification among the sums.
    magnification: f64,
    /// Each sum's leading variance.
    leading_variances: Vec<f64>,
}

impl TermPosterior<'_> {
    /// An input's diagonal entry of B − BVB, where V is the inputs' covariance, or 0 if that is negative. It is the
    /// curvature in the input that remains once S has adapted.
    fn remaining_core(&self, input: usize) -> f64 {
        let random = self.layout.random;
        let row = &self.low_rank.core[input * random..][..random];
        let covariance = TermMoments::of(self.part_moments, self.layout).inputs;
        let adapted: f64 = covariance.chunks(random).zip(row).map(|(line, entry)| entry * dot(line, row)).sum();
        (row[input] - adapted).max(0.0)
    }
}

impl Model {
    /// The stabilisers for a round that starts from this approximation. If the iteration `is_oscillating`, the proximal
    /// term is strengthened where the curvature is negative, at some cost in speed.
    pub(in crate::inference::latent) fn stabilisers(
        &self,
        approximation: Approximation,
        is_oscillating: bool,
        stop: &Stop,
    ) -> Result<Stabilisers> {
        let (n, mut magnification, mut leading_variances) = (self.latent_prior.size(), 1.0_f64, vec![]);
        let (mut proximal_weights, mut greatest_variances) = (vec![0.0; n], vec![0.0; n]);
        let work = |number: usize, part: &Part| self.part_stabilisers(number, part, approximation);
        self.layout.map_parts(stop, work, |_, part| {
            for (VariableContrast { variable, variance, .. }, added) in part.variables {
                proximal_weights[variable as usize] += added;
                greatest_variances[variable as usize] = variance.max(greatest_variances[variable as usize]);
            }
            magnification = magnification.max(part.magnification);
            leading_variances.push(part.leading_variances);
        })?;
        for (i, variance) in greatest_variances.into_iter().enumerate().filter(|&(_, v)| is_oscillating && v > 0.0) {
            let negative_curvature = -approximation.curvature[self.layout.pattern.diagonal(i)];
            let loss = (negative_curvature * variance).clamp(0.0, MOST_PENALISED_LOSS);
            proximal_weights[i] += OSCILLATION_PENALTY * loss.powi(3) / variance;
        }
        Ok(Stabilisers { proximal_weights, magnification, leading_variances })
    }

    /// What the sums of the part with this `number` ask. A sum adds (B − BVB)·diag(KSK) to the proximal weights, and
    /// has the magnification B·Σ(KS)ᵢᵢ².
    fn part_stabilisers(&self, number: usize, part: &Part, approximation: Approximation) -> PartStabilisers {
        let mut found = PartStabilisers::default();
        if part.sums.is_empty() {
            return found;
        }
        let mut evaluated = Term::default();
        self.for_each_term_with_sums(number, part, approximation, |posterior, sums| {
            for sum in sums {
                let (contrasts, remaining) =
                    (posterior.contrasts(sum, &mut evaluated), posterior.remaining_core(sum.input));
                let core = posterior.low_rank.core[sum.input * (posterior.layout.random + 1)];
                let squares: f64 = contrasts.variables.iter().map(|each| (each.weight * each.variance).powi(2)).sum();
                found.magnification = found.magnification.max(core * squares);
                found.leading_variances.push(contrasts.leading_variance);
                for each in contrasts.variables {
                    let added = remaining * each.weight * each.weight * each.variance;
                    found.variables.push((each, added));
                }
            }
        });
        found
    }
}
