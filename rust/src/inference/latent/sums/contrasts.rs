//! How much a sum's contrasts vary under S, and in how many directions, from the entries of S that are at hand.
//!
//! Each effect is treated apart. For an interpolated one, K is *lumped* as finite elements lump a mass matrix: it is
//! taken as diag(J) − J'J/ΣJᵢ, as if each of the effect's variables were a node with the share Jᵢ. On cells that is
//! exact.

use super::layout::{SumLayout, Variation, VaryingEffect};
use crate::inference::latent::Model;
use crate::inference::latent::layout::{LowRank, Part, ScaledInput, TermLayout, random_rows};
use crate::inference::latent::moments::{PosteriorMoments, SelectedCovariance};
use crate::inference::latent::row_pairs::{OuterProducts, PairSum, SpanPlaces};
use crate::inference::latent::term::{Objective, Term, TermPoint};
use crate::numeric::vector::dot;

/// The normal distribution N(m, S) that the variational engine has reached.
#[derive(Clone, Copy)]
pub struct Approximation<'a> {
    /// The mean m, followed by the parameters.
    pub point: &'a [f64],
    /// The curvature that S was made from.
    pub curvature: &'a [f64],
    /// S and the terms' moments.
    pub moments: &'a PosteriorMoments,
}

/// One term's view of that distribution.
#[derive(Clone, Copy)]
pub struct TermPosterior<'a> {
    /// The term, and the mean m with the parameters.
    pub at: TermPoint<'a>,
    /// Where the term's numbers are kept.
    pub layout: &'a TermLayout,
    /// The low-rank part that it gave to S⁻¹.
    pub low_rank: LowRank<'a>,
    /// JS over its span, with a row for each random input.
    pub with_inputs: &'a [f64],
    /// The moments of all the terms in its part.
    pub part_moments: &'a [f64],
    /// The entries of S.
    pub covariance: SelectedCovariance<'a>,
}

/// One latent variable's part in a sum's contrasts.
pub struct VariableContrast {
    /// The variable.
    pub variable: u32,
    /// Its diagonal entry of K. For an interpolated effect that is taken as its entry of J.
    pub weight: f64,
    /// The variance of its contrast. Times `weight`, it is the variable's diagonal entry of KS.
    pub variance: f64,
}

/// The contrasts of one sum.
#[derive(Default)]
pub struct Contrasts {
    /// Each varying variable's part in them.
    pub variables: Vec<VariableContrast>,
    /// tr((KS)²)/tr(KS)², which is their mean squared correlation. It is 1/n where they vary alike in n directions.
    pub concentration: f64,
    /// tr((KS)²)/tr(KS), which is the variance along a typical one of the directions in which they vary most.
    pub leading_variance: f64,
}

/// What one effect adds to a sum's contrasts.
struct EffectContrasts {
    /// Its part of tr(KS).
    variance: f64,
    /// The same with K lumped, which is more where the sum covers only part of a triangle.
    lumped_variance: f64,
    /// The concentration that it would have alone.
    concentration: f64,
}

/// Means over a sum's nodes, weighted by their shares, for each variable uᵢ of the term's span. zᵢ is a node's loading
/// on it.
struct NodeMeans {
    /// The mean of zᵢ, which is J.
    loading: Vec<f64>,
    /// The mean of zᵢ².
    square: Vec<f64>,
    /// The mean of zᵢ times the covariance of uᵢ with its own effect's varying part of the node's predictor.
    with_effect: Vec<f64>,
    /// The same with the rest of the predictor.
    with_rest: Vec<f64>,
}

impl Model {
    /// Calls `visit` with the posterior and the sums of each term that has sums, in the part with this `number`.
    pub(super) fn for_each_term_with_sums(
        &self,
        number: usize,
        part: &Part,
        Approximation { point, curvature, moments }: Approximation,
        mut visit: impl FnMut(TermPosterior, &[SumLayout]),
    ) {
        let (block, (latent, parameters)) =
            (&*self.problem.blocks[part.block], point.split_at(self.latent_prior.size()));
        let (parameters, mut with_inputs) = (&block.select(parameters), vec![]);
        let covariance = SelectedCovariance { pattern: &self.layout.pattern, values: &moments.covariance };
        for (term, layout, low_rank) in part.each_low_rank(curvature).filter(|(_, layout, _)| !layout.sums().is_empty())
        {
            self.input_covariances(layout, low_rank, &moments.covariance, &mut with_inputs);
            let (at, part_moments) = (TermPoint { block, term, parameters, latent }, &moments.of_parts[number][..]);
            let posterior = TermPosterior { at, layout, low_rank, with_inputs: &with_inputs, part_moments, covariance };
            visit(posterior, &part.sums[layout.sums()]);
        }
    }
}

impl TermPosterior<'_> {
    /// One random input's row of J.
    pub fn gradient(&self, input: usize) -> &[f64] {
        &self.low_rank.gradients[input * self.low_rank.span.len()..][..self.low_rank.span.len()]
    }

    /// One random input's row of JS.
    pub fn with_input(&self, input: usize) -> &[f64] {
        &self.with_inputs[input * self.low_rank.span.len()..][..self.low_rank.span.len()]
    }

    /// The contrasts of one of the term's sums. `evaluated` is working memory.
    pub fn contrasts(&self, sum: &SumLayout, evaluated: &mut Term) -> Contrasts {
        let (mut found, with_sum) = (Contrasts::default(), self.with_input(sum.input));
        if let [effect @ VaryingEffect { variation: Variation::Interpolated, .. }] = &sum.effects[..]
            && !sum.has_common_variables
            && self.layout.scale_moments == 0
        {
            // The sum has nothing but this effect, so J and JS are the effect's, and the nodes need no visit.
            let (shares, with_mean) = (effect.select(self.gradient(sum.input)), effect.select(with_sum));
            let alone = self.lumped_contrasts(effect, &shares, &with_mean, &mut found.variables);
            (found.concentration, found.leading_variance) = (alone.concentration, alone.concentration * alone.variance);
            return found;
        }
        let means = self.node_means(sum, evaluated);
        let each = sum
            .effects
            .iter()
            .map(|effect| self.effect_contrasts_in_mixed_sum(effect, &means, sum.input, &mut found.variables));
        let effects: Vec<_> = each.collect();
        let total: f64 = effects.iter().map(|effect| effect.variance).sum();
        if total > 0.0 {
            // The directions in which a smoother effect varies are taken to be among those of a rougher one.
            let pair = |a: &EffectContrasts, b: &EffectContrasts| {
                a.variance / total * b.variance / total * a.concentration.min(b.concentration)
            };
            found.concentration = effects.iter().flat_map(|a| effects.iter().map(move |b| pair(a, b))).sum();
            // What lumping adds to an effect counts only as far as that effect matters.
            let added =
                effects.iter().map(|effect| effect.variance / total * (effect.lumped_variance - effect.variance));
            found.leading_variance = found.concentration * (total + added.sum::<f64>());
        }
        found
    }

    /// Averages the loadings and their covariances over a sum's nodes, each weighted by its share of the sum's mean.
    fn node_means(&self, sum: &SumLayout, evaluated: &mut Term) -> NodeMeans {
        let (TermPoint { block, term, .. }, span) = (self.at, self.low_rank.span);
        evaluated.evaluate(self.at, self.layout, Objective::Expected(self.part_moments));
        let scale = ScaledInput::of(block, term).filter(|scaled| scaled.random == sum.input).map(|scaled| scaled.row);
        let mut effect_at = vec![None; span.len()];
        for (number, effect) in sum.effects.iter().enumerate() {
            effect.places.iter().for_each(|&p| effect_at[p as usize] = Some(number));
        }
        let [mut loading, mut square, mut with_effect, mut with_rest] = [0; 4].map(|_| vec![0.0; span.len()]);
        let (SelectedCovariance { pattern, values }, mut slot) = (self.covariance, 0);
        // A pair of positions stands for both of its orders. `places` belongs to the row in which the pair was last
        // seen.
        let mut add_pair = |PairSum { variables: [i, j], positions, sum }: PairSum, places: &[usize]| {
            let [p, q] = positions.map(|position| places[position]);
            let sums = if effect_at[p] == effect_at[q] { &mut with_effect } else { &mut with_rest };
            slot = pattern.slot_after(slot, i, j);
            sums[p] += sum * values[slot];
            match positions[0] == positions[1] {
                true => square[p] += sum,
                false => sums[q] += sum * values[slot],
            }
        };
        let (mut products, mut places) = (OuterProducts::default(), SpanPlaces::default());
        places.start(span);
        let shares = &evaluated.shares[evaluated.nodes[evaluated.random[sum.input]].clone()];
        for (row, &share) in random_rows(block, term).nth(sum.input).into_iter().flatten().zip(shares) {
            products.add(row, share, |pair| add_pair(pair, places.latest()));
            places.of(row).iter().zip(row.loading).for_each(|(&p, entry)| loading[p] += share * entry);
        }
        products.finish(|pair| add_pair(pair, places.latest()));
        if let Some(scale) = scale {
            for p in (0..span.len()).filter(|&p| loading[p] != 0.0) {
                with_rest[p] += loading[p] * evaluated.scale.input_slope * self.covariance.with_row(span[p], scale);
            }
        }
        NodeMeans { loading, square, with_effect, with_rest }
    }

    /// Returns one effect's part of the contrasts' variance tr(KS), and its concentration, in a sum that depends on
    /// other latent variables too. `input` numbers the sum among the random ones. Each of the effect's variables is
    /// appended to `variables`, with its diagonal entry of K and its contrast's variance.
    fn effect_contrasts_in_mixed_sum(
        &self,
        effect: &VaryingEffect,
        means: &NodeMeans,
        input: usize,
        variables: &mut Vec<VariableContrast>,
    ) -> EffectContrasts {
        let (places, with_sum) = (|| effect.places.iter().map(|&p| p as usize), self.with_input(input));
        // This is a variable's diagonal entry of KS, exactly.
        let contribution = |p: usize| means.with_effect[p] + means.with_rest[p] - means.loading[p] * with_sum[p];
        let variance = places().map(contribution).sum::<f64>().max(0.0);
        let lumped = |variables: &mut Vec<VariableContrast>| {
            // A variable's covariance with the mean of the other effects is not at hand. That with their value at the
            // variable's own nodes stands in, which is exact for those that are common to all the nodes.
            let sign = places().map(|p| means.loading[p]).sum::<f64>().signum();
            let shares: Vec<f64> = places().map(|p| sign * means.loading[p]).collect();
            let with_rest =
                |p: usize| if sign * means.loading[p] > 0.0 { means.with_rest[p] / means.loading[p] } else { 0.0 };
            let with_mean: Vec<f64> = places().map(|p| sign * (with_sum[p] - with_rest(p))).collect();
            self.lumped_contrasts(effect, &shares, &with_mean, variables)
        };
        let concentration = match effect.variation {
            Variation::Interpolated => return EffectContrasts { variance, ..lumped(variables) },
            // Of all that lumping gives, only the concentration is free of the covariate's units.
            Variation::Scaled => lumped(&mut vec![]).concentration,
            Variation::ByCovariate => self.concentration_by_covariate(effect, means, input),
        };
        for (p, weight) in places().map(|p| (p, means.square[p] - means.loading[p].powi(2))).filter(|&(_, k)| k > 0.0) {
            let variance = contribution(p).max(0.0) / weight;
            variables.push(VariableContrast { variable: self.low_rank.span[p], weight, variance });
        }
        EffectContrasts { variance, lumped_variance: variance, concentration }
    }

    /// The concentration of an effect whose loadings follow a covariate that varies within the sum `input`.
    ///
    /// It is taken as the mean squared correlation of the effect's variables given the sum, each weighted by the
    /// variance that it gives the nodes. Pairs that are off the pattern count as uncorrelated. The variables of one
    /// node move mostly in one direction, that of the covariate, so a smooth has the concentration 1.
    fn concentration_by_covariate(&self, effect: &VaryingEffect, means: &NodeMeans, input: usize) -> f64 {
        let (SelectedCovariance { pattern, values }, members) = (self.covariance, effect.select(self.low_rank.span));
        let least = effect.width as f64 / members.len() as f64;
        if least >= 1.0 {
            return 1.0;
        }
        let (weights, with_sum) = (effect.select(&means.square), effect.select(self.with_input(input)));
        let of_sum = dot(self.gradient(input), self.with_input(input));
        let [mut trace, mut squares] = [0.0; 2];
        for (p, &j) in members.iter().enumerate() {
            for (slot, i) in pattern.0.range(j as usize).zip(pattern.0.of(j as usize)) {
                let Ok(q) = members.binary_search(i) else { continue };
                let given_sum = values[slot] - if of_sum > 0.0 { with_sum[p] * with_sum[q] / of_sum } else { 0.0 };
                squares += weights[p] * weights[q] * given_sum * given_sum * if p == q { 1.0 } else { 2.0 };
                trace += if p == q { weights[p] * given_sum } else { 0.0 };
            }
        }
        if trace > 0.0 { (squares / (trace * trace)).clamp(least, 1.0) } else { least }
    }

    /// Returns the variance and concentration of an interpolated effect's contrasts, with K lumped. `shares` holds its
    /// variables' entries of J, and `with_mean` their covariances with the effect's part of Ju. Each variable is
    /// appended to `variables`, with its contrast's variance.
    ///
    /// The concentration needs every pair of variables. Those that are off the pattern count at their mean, which is
    /// known because each row of the contrasts' covariance sums to zero.
    fn lumped_contrasts(
        &self,
        effect: &VaryingEffect,
        shares: &[f64],
        with_mean: &[f64],
        variables: &mut Vec<VariableContrast>,
    ) -> EffectContrasts {
        let (SelectedCovariance { pattern, values }, members) = (self.covariance, effect.select(self.low_rank.span));
        let total: f64 = shares.iter().sum();
        let centre = dot(shares, with_mean) / total;
        let [mut lumped, mut mean_variance, mut weights, mut sum, mut squares] = [0.0; 5];
        for (p, &j) in members.iter().enumerate() {
            for (slot, i) in pattern.0.range(j as usize).zip(pattern.0.of(j as usize)) {
                let Ok(q) = members.binary_search(i) else { continue };
                let centred = values[slot] + (centre - with_mean[p] - with_mean[q]) / total;
                let weight = shares[p] * shares[q] / (total * total) * if p == q { 1.0 } else { 2.0 };
                weights += weight;
                sum += weight * centred;
                squares += weight * centred * centred;
                if p == q && shares[p] > 0.0 {
                    mean_variance += shares[p] / total * centred;
                    lumped += shares[p] * centred.max(0.0);
                    variables.push(VariableContrast { variable: j, weight: shares[p], variance: centred.max(0.0) });
                }
            }
        }
        // Their mean is no greater than the variance. So where there are none, the error that stands for it counts
        // nothing.
        let (unseen, most) = ((1.0 - weights).max(0.0), mean_variance * mean_variance);
        let ratio = (squares + (sum * sum / unseen).min(unseen * most)) / most;
        let concentration = if ratio.is_finite() { ratio.min(1.0) } else { 0.0 };
        EffectContrasts { variance: lumped, lumped_variance: lumped, concentration }
    }
}
