//! The ELBO correction, which is what the ELBO overstates for its sums.
//!
//! The ELBO takes the variance of a log sum to be its linear part, V = JSJ'. The rest, R, raises the sum's mean but is
//! not paid for, which would reward rough fields. For a sum with the entry B of its term's core, the correction is
//! ½log(1 + RBt), where t is the share of a shift in the sum that u does not undo. To second order, R = ½tr((KS)²).

use super::contrasts::{Approximation, TermPosterior};
use super::layout::{SumLayout, VaryingEffect};
use crate::control::{Result, Stop};
use crate::inference::latent::Model;
use crate::inference::latent::layout::Part;
use crate::inference::latent::moments::TermMoments;
use crate::inference::latent::term::{Objective, Term, TermPoint};
use crate::numeric::vector::{add_scaled, dot};

/// The data hold a sum closely if its entry of the core is above this. For a Poisson count, that is about a count above
/// 2.
const LEAST_CLOSE_CORE: f64 = 2.0;
/// The most that a move of another input counts for against a move of the sum, in undoing a shift. The ratio is 1 where
/// inputs are added, and the limit only matters where the term's curvature in the sum passes through 0.
const MOST_INPUT_EXCHANGE: f64 = 2.0;

/// The correction at one approximation, with a measure of how far it can be trusted.
#[derive(Default)]
pub struct ElboCorrection {
    /// The amount to subtract from the ELBO.
    pub amount: f64,
    /// The variance of the nodes' contrasts, averaged over the sums that the data hold closely. The correction is of
    /// second order in it, so where it is large the fit is rough.
    pub within_sum_variance: f64,
}

/// Totals over some sums.
#[derive(Default)]
struct Totals {
    /// Their corrections.
    amount: f64,
    /// The contrasts' variances, over those sums that the data hold closely.
    close_variance: f64,
    /// The number of those sums.
    close_sums: usize,
}

/// The entry of −H for two random inputs of a term that was just evaluated.
fn information(evaluated: &Term, a: usize, b: usize) -> f64 {
    -evaluated.hessian[evaluated.random[a] * evaluated.values.len() + evaluated.random[b]]
}

impl TermPosterior<'_> {
    /// Returns 1 − t, the share of a shift in a sum that u undoes. For a term that is alone on its ground and has one
    /// random input, that is −H·JSJ'. `evaluated` holds the term's mean Hessian H.
    ///
    /// A unit shift changes the term's gradient in u by f = −HJ, which is called a *force*. Then u moves by Sf, and the
    /// sum by JSf. Terms over the same ground, such as the sightings of one transect, are shifted together, so f is
    /// taken from the total `forces`. The ground is told by the sum's finest effect, which is the one that it shares
    /// least with other terms.
    ///
    /// The forces on each interpolated effect are regressed on its entries of J, and the effect with the smallest slope
    /// counts as the finest. Then f is that slope times J, plus the residuals on that effect. Each other input b adds
    /// its row of J, times its entry of H over the sum's. With no interpolated effect, only the term's own force is
    /// used.
    fn undone_share(&self, sum: &SumLayout, evaluated: &Term, forces: &[f64]) -> f64 {
        let (span, gradient) = (self.low_rank.span, self.gradient(sum.input));
        let alone = information(evaluated, sum.input, sum.input);
        // The term feels a move of u through all of its inputs, in the ratios of the sum's row of H.
        let (mut direction, mut response) = (vec![0.0; span.len()], vec![0.0; span.len()]);
        for b in (0..self.layout.random).filter(|&b| b == sum.input || alone != 0.0) {
            let ratio = if b == sum.input { 1.0 } else { information(evaluated, sum.input, b) / alone };
            let ratio = ratio.clamp(-MOST_INPUT_EXCHANGE, MOST_INPUT_EXCHANGE);
            add_scaled(&mut direction, ratio, self.gradient(b));
            add_scaled(&mut response, ratio, self.with_input(b));
        }
        // By least squares, the forces on an effect's variables are this multiple of J.
        let multiple = |effect: &VaryingEffect| {
            let shares = effect.select(gradient);
            let forces = effect.select(span).into_iter().map(|i| forces[i as usize]);
            forces.zip(&shares).map(|(force, share)| force * share).sum::<f64>() / dot(&shares, &shares)
        };
        let each =
            sum.interpolated().map(|effect| (multiple(effect), effect)).filter(|(multiple, _)| multiple.is_finite());
        let Some((together, finest)) = each.min_by(|a, b| a.0.abs().total_cmp(&b.0.abs())) else {
            return alone * dot(&direction, &response);
        };
        let departure = |&p: &u32| forces[span[p as usize] as usize] - together * gradient[p as usize];
        let on_finest: f64 = finest.places.iter().map(|p| departure(p) * response[*p as usize]).sum();
        together * dot(&direction, &response) + on_finest
    }

    /// The variance of a sum's contrasts, Σπv − V, at the shares that m itself gives. With a latent detection scale it
    /// is conditional on that scale, which the ELBO has integrated over. `evaluated` is working memory.
    fn within_variance(&self, sum: &SumLayout, evaluated: &mut Term) -> f64 {
        evaluated.find_inputs(self.at, std::iter::empty(), 0.0);
        let (moments, stride) = (TermMoments::of(self.part_moments, self.layout), self.layout.moments_per_node());
        let shares = &evaluated.shares[evaluated.nodes[evaluated.random[sum.input]].clone()];
        let earlier: usize = evaluated.random[..sum.input].iter().map(|&input| evaluated.nodes[input].len()).sum();
        let variances = moments.nodes[earlier * stride..].iter().step_by(stride);
        let mut within = shares.iter().zip(variances).map(|(share, variance)| share * variance).sum::<f64>();
        within -= moments.inputs[sum.input * (self.layout.random + 1)];
        let scale = (self.layout.scale_moments > 0).then(|| moments.of_scale(self.layout));
        if let Some(scale) = scale.filter(|scale| scale.variance > 0.0) {
            let squares = shares.iter().zip(&scale.with_nodes[earlier..]).map(|(share, with)| share * with * with);
            within -= (squares.sum::<f64>() - scale.with_inputs[sum.input].powi(2)) / scale.variance;
        }
        within.max(0.0)
    }

    /// Adds one sum's correction, sign(x)·½log(1 + |x|) with x = RBt, to `totals`. R is (eᵛ − 1 − v) times the
    /// contrasts' concentration, where v is their variance, and t is held between 0 and 1. A sum that the data hold
    /// closely also adds its v to the totals. `evaluated` is working memory.
    fn add_correction(&self, sum: &SumLayout, forces: &[f64], evaluated: &mut Term, totals: &mut Totals) {
        evaluated.evaluate(self.at, self.layout, Objective::Expected(self.part_moments));
        let remaining = (1.0 - self.undone_share(sum, evaluated, forces)).clamp(0.0, 1.0);
        let within = self.within_variance(sum, evaluated);
        // For contrasts that all move together, this is exp(v) − 1 − v, whose first term is ½v².
        let rest = (within.exp_m1() - within) * self.contrasts(sum, evaluated).concentration;
        let core = self.low_rank.core[sum.input * (self.layout.random + 1)];
        if core > LEAST_CLOSE_CORE {
            (totals.close_variance, totals.close_sums) = (totals.close_variance + within, totals.close_sums + 1);
        }
        // A negative core gives the mirror image, since log(1 + x) would end at −1.
        let product = rest * core * remaining;
        totals.amount += 0.5 * product.abs().ln_1p().copysign(product);
    }
}

impl Model {
    /// The ELBO correction at an approximation, over every sum of every term.
    pub(in crate::inference::latent) fn elbo_correction(
        &self,
        approximation: Approximation,
        stop: &Stop,
    ) -> Result<ElboCorrection> {
        let (forces, mut all) = (self.forces(approximation, stop)?, Totals::default());
        let work = |number: usize, part: &Part| {
            let (mut evaluated, mut totals) = (Term::default(), Totals::default());
            self.for_each_term_with_sums(number, part, approximation, |posterior, sums| {
                sums.iter().for_each(|sum| posterior.add_correction(sum, &forces, &mut evaluated, &mut totals));
            });
            totals
        };
        self.layout.sweep(stop, work, |_, totals| {
            all.amount += totals.amount;
            all.close_variance += totals.close_variance;
            all.close_sums += totals.close_sums;
        })?;
        Ok(ElboCorrection {
            amount: all.amount,
            within_sum_variance: all.close_variance / all.close_sums.max(1) as f64,
        })
    }

    /// For each variable i of an interpolated effect, the sum of −HₐₐJₐᵢ over every sum a that it varies in. That is
    /// the change in the gradient in uᵢ if all of those sums were shifted by 1, with the terms' cross derivatives left
    /// out.
    fn forces(&self, Approximation { point, curvature, moments }: Approximation, stop: &Stop) -> Result<Vec<f64>> {
        let (latent, parameters) = point.split_at(self.latent_prior.size());
        let work = |number: usize, part: &Part| {
            let (block, objective) =
                (&*self.problem.blocks[part.block], Objective::Expected(&moments.of_parts[number][..]));
            let (parameters, mut evaluated, mut added) = (&block.select(parameters), Term::default(), vec![]);
            for (term, layout, low_rank) in
                part.each_low_rank(curvature).filter(|(_, layout, _)| !layout.sums().is_empty())
            {
                evaluated.evaluate(TermPoint { block, term, parameters, latent }, layout, objective);
                for sum in &part.sums[layout.sums()] {
                    let (span, size) = (low_rank.span, information(&evaluated, sum.input, sum.input));
                    let places = sum.interpolated().flat_map(|effect| &effect.places).map(|&p| p as usize);
                    added.extend(places.map(|p| (span[p], size * low_rank.gradients[sum.input * span.len() + p])));
                }
            }
            added
        };
        let mut forces = vec![0.0; latent.len()];
        self.layout
            .sweep(stop, work, |_, added| added.into_iter().for_each(|(i, force)| forces[i as usize] += force))?;
        Ok(forces)
    }
}
