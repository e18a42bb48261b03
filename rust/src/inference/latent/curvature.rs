//! The curvature C, which is the terms' negative Hessian in u and is what they add to Q.
//!
//! A curvature is stored as one vector. It has a value for each slot of the pattern, and then each term's low-rank
//! part.

use super::Model;
use super::additions::{Additions, MatrixAdditions};
use super::layout::{Part, RowEntry, ScaledInput, TermKind, TermLayout, only_row, place_in, random_rows};
use super::moments::{PosteriorMoments, TermMoments};
use super::pass::WholeObjective;
use super::pointwise::PointwiseTerms;
use super::row_pairs::SpanPlaces;
use super::term::{Objective, Term, TermPoint};
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, add_scaled};
use crate::problem::Block;

/// Damping holds a sum's gradient g times its leading contrast variance below this. That product is the precision that
/// the term takes away along the contrast, as a share of the precision that is left. The value is empirical.
const MOST_PRECISION_LOSS: f64 = 0.35;
/// The power in the smooth minimum that damping takes. With 8, a loss of half the limit is damped by only 0.05%.
const DAMPING_SHARPNESS: i32 = 8;
/// The most that a row of |B| times the inputs' SDs counts for in the weight of an entry of J. Without it, the largest
/// counts alone would decide when the iteration has converged. The value is empirical.
const MOST_CORE_WEIGHT: f64 = 3.0;
/// The factor in the weight of an entry of J. It is about 1/√2, since a change in J enters J'BJ twice.
const GRADIENT_WEIGHT: f64 = 0.7;

/// What is done to the parts of a curvature that are negative, and so could make S⁻¹ indefinite.
#[derive(Clone, Copy)]
pub enum HessianModification<'a> {
    /// They are kept.
    Exact,
    /// Negative weights of nodes and negative eigenvalues of cores become 0, so C is positive semidefinite.
    ClippedByParts,
    /// The same, but a term with constant rows has the eigenvalues of its whole Hessian clipped, which changes it less.
    Clipped,
    /// They are kept, but shrunk where a sum is far above what u expects. Any one of its cells could then hold the
    /// excess. One normal cannot describe that, and would widen without end. This holds each part's
    /// [`super::sums::Stabilisers::leading_variances`].
    Damped(&'a [Vec<f64>]),
}

impl HessianModification<'_> {
    /// Whether all negative curvature is left out.
    #[inline]
    fn clips(self) -> bool {
        matches!(self, Self::ClippedByParts | Self::Clipped)
    }

    /// The curvature that one entry of the Hessian gives: its negative, or 0 in place of a negative one that is
    /// clipped.
    #[inline]
    fn curvature_of(self, hessian: f64) -> f64 {
        if self.clips() { (-hessian).max(0.0) } else { -hessian }
    }
}

/// The curvature of one part's terms, while it is being added up.
struct PartCurvature<'a> {
    /// The block that holds the terms.
    block: &'a Block,
    /// The terms and their layout.
    part: &'a Part,
    /// What is done to negative curvature.
    modification: HessianModification<'a>,
    /// The part's additions to the pattern's slots.
    sparse: MatrixAdditions<'a>,
    /// The places of the present row's variables in its term's span.
    places: SpanPlaces<'a>,
    /// The part's low-rank parts.
    low_rank: Vec<f64>,
    /// The present term's core B.
    core: Vec<f64>,
    /// The factor by which damping shrinks the nodes' weights, for each of the present term's random inputs.
    damping: Vec<f64>,
    /// The entries of the present term's J, if it has constant rows.
    entries: Vec<RowEntry>,
    /// The core times that J.
    products: Vec<f64>,
}

impl PartCurvature<'_> {
    /// Sets `core` to B = diag(g) − H for a term that was just evaluated, or with `is_whole` to −H, which includes the
    /// nodes' weights. If the modification clips, negative eigenvalues become 0.
    #[inline]
    fn find_core(&mut self, evaluated: &Term, is_whole: bool) {
        let random = evaluated.random.len();
        self.core.clear();
        (0..random).for_each(|a| self.core.extend((0..random).map(|b| evaluated.core(a, b))));
        if is_whole {
            (0..random).for_each(|a| self.core[a * random + a] -= evaluated.gradient[evaluated.random[a]]);
        }
        if self.modification.clips() {
            self.core = Eigen::of(&self.core).mapped(|value| value.max(0.0));
        }
    }

    /// Adds −J'HJ for a term with constant rows.
    #[inline]
    fn add_constant_rows(&mut self, term: usize, evaluated: &Term) {
        let (random, is_whole) = (evaluated.random.len(), matches!(self.modification, HessianModification::Clipped));
        self.find_core(evaluated, is_whole);
        for (a, &input) in evaluated.random.iter().enumerate().filter(|_| !is_whole) {
            self.core[a * random + a] += self.modification.curvature_of(evaluated.gradient[input]);
        }
        if random == 1 {
            let row = only_row(self.block, term);
            return match self.part.narrow_row_pairs(term) {
                Some(pairs) => self.sparse.add_at_slots(row, self.core[0], pairs),
                None => self.sparse.add_outer_product(row, self.core[0]),
            };
        }
        let (slots, k) = self.part.constant_rows(self.block, term, &mut self.entries);
        // The core times J comes first, and then the lower triangle of J' times that.
        self.products.clear();
        self.products.resize(k * random, 0.0);
        for &RowEntry { input, place, loading } in &self.entries {
            (0..random).for_each(|b| self.products[b * k + place] += loading * self.core[input * random + b]);
        }
        let lower = self.sparse.sums_at(slots);
        for &RowEntry { input, place, loading } in &self.entries {
            add_scaled(&mut lower[place * (place + 1) / 2..][..=place], loading, &self.products[input * k..]);
        }
    }

    /// Adds all the terms of a part whose inputs are single nodes. Given the part's `moments`, their curvature is its
    /// mean over N(m, S).
    fn add_pointwise(&mut self, mut terms: PointwiseTerms, moments: Option<&[f64]>) {
        let (n, mut evaluated) = (self.block.inputs.len(), Term::default());
        (evaluated.values, evaluated.gradient, evaluated.hessian) = (vec![0.0; n], vec![0.0; n], vec![0.0; n * n]);
        evaluated.random.clone_from(&terms.random);
        for (k, term) in self.part.terms.clone().enumerate() {
            terms.derivatives(k, moments, (&mut evaluated.gradient, &mut evaluated.hessian));
            self.add_constant_rows(term, &evaluated);
        }
    }

    /// Shrinks the negative curvature −g(Σπzz' − J'J) of each of a term's sums, so that g times the sum's leading
    /// contrast variance stays below [`MOST_PRECISION_LOSS`]. It changes the core, and sets `damping` for the nodes.
    fn damp(&mut self, layout: &TermLayout, evaluated: &Term, leading_variances: &[f64]) {
        for (sum, variance) in self.part.sums[layout.sums()].iter().zip(&leading_variances[layout.sums()]) {
            let gradient = evaluated.gradient[evaluated.random[sum.input]].max(0.0);
            let excess = gradient * variance / MOST_PRECISION_LOSS;
            let factor = (1.0 + excess.powi(DAMPING_SHARPNESS)).powf(-f64::from(DAMPING_SHARPNESS).recip());
            self.core[sum.input * (layout.random + 1)] -= (1.0 - factor) * gradient;
            self.damping[sum.input] = factor;
        }
    }

    /// Adds a term whose rows vary: a weight for each node, and any low-rank part. `number` is the part's index.
    #[inline]
    fn add_varying_rows(&mut self, number: usize, term: usize, layout: &TermLayout, evaluated: &Term) {
        self.find_core(evaluated, false);
        self.damping.clear();
        self.damping.resize(layout.random, 1.0);
        if let HessianModification::Damped(leading_variances) = self.modification {
            self.damp(layout, evaluated, &leading_variances[number]);
        }
        let (span, low_rank) = (self.part.span(term), &mut self.low_rank[layout.low_rank.clone()]);
        low_rank.iter_mut().zip(&self.core).for_each(|(entry, core)| *entry = *core);
        self.places.start(span);
        for (a, rows) in random_rows(self.block, term).enumerate() {
            let (first, damping) = (self.core.len() + a * span.len(), self.damping[a]);
            for (node, row) in evaluated.nodes[evaluated.random[a]].clone().zip(rows) {
                let weight = self.modification.curvature_of(evaluated.node_gradient[node]) * damping;
                self.sparse.add_outer_product(row, weight);
                if !span.is_empty() {
                    let (gradient, share) = (&mut low_rank[first..], evaluated.shares[node]);
                    self.places
                        .of(row)
                        .iter()
                        .zip(row.loading)
                        .for_each(|(&p, loading)| gradient[p] += share * loading);
                }
            }
        }
        if layout.scale_moments > 0 {
            self.add_latent_scale(term, layout, evaluated);
        }
    }

    /// Adds all that involves the row y of a term's latent scale, as [`super::scale`] writes it. Clipping leaves out
    /// the cross part, which is indefinite.
    fn add_latent_scale(&mut self, term: usize, layout: &TermLayout, evaluated: &Term) {
        let Some(scaled) = ScaledInput::of(self.block, term) else { return };
        let (scale, span) = (&evaluated.scale, self.part.span(term));
        let (mut crossed, mut square) = (Additions::default(), self.modification.curvature_of(scale.second));
        for (a, rows) in random_rows(self.block, term).enumerate() {
            let slope = if a == scaled.random { scale.input_slope } else { 0.0 };
            for (node, row) in evaluated.nodes[evaluated.random[a]].clone().zip(rows) {
                let weight = self.modification.curvature_of(evaluated.node_gradient[node]) * self.damping[a];
                crossed.add_row(row, weight * slope - if self.modification.clips() { 0.0 } else { scale.cross[node] });
                square += weight * slope * slope;
            }
        }
        crossed.add_row(scaled.row, 0.5 * square);
        self.sparse.add_symmetric_product(&crossed, scaled.row);
        let first = layout.low_rank.start + self.core.len() + scaled.random * span.len();
        for (i, loading) in scaled.row.entries().filter(|_| !span.is_empty()) {
            self.low_rank[first + place_in(span, i)] += scale.input_slope * loading;
        }
    }
}

impl Model {
    /// The curvature of the terms' `objective` at a point, which is joint or expected, after a `modification`.
    pub(super) fn curvature(
        &self,
        point: &[f64],
        objective: WholeObjective,
        modification: HessianModification,
        stop: &Stop,
    ) -> Result<Vec<f64>> {
        let (latent, parameters) = point.split_at(self.latent_prior.size());
        let mut curvature = vec![0.0; self.layout.curvature_len];
        let work = |number: usize, part: &Part| {
            let (block, objective) = (&*self.problem.blocks[part.block], objective.of_part(number));
            let (parameters, mut evaluated) = (&block.select(parameters), Term::default());
            let mut sum = PartCurvature {
                block,
                part,
                modification,
                sparse: MatrixAdditions::new(&self.layout.pattern),
                places: SpanPlaces::default(),
                low_rank: vec![0.0; part.low_rank.len()],
                core: vec![],
                damping: vec![],
                entries: vec![],
                products: vec![],
            };
            if part.is_pointwise && part.layouts.iter().any(|layout| layout.random > 0) {
                let moments = if let Objective::Expected(moments) = objective { Some(moments) } else { None };
                sum.add_pointwise(PointwiseTerms::new(block, part, parameters, latent), moments);
                return (sum.sparse.finish(), sum.low_rank);
            }
            for (term, layout) in part.each().filter(|(_, layout)| layout.random > 0) {
                evaluated.evaluate(TermPoint { block, term, parameters, latent }, layout, objective);
                match layout.kind {
                    TermKind::ConstantRows => sum.add_constant_rows(term, &evaluated),
                    _ => sum.add_varying_rows(number, term, layout, &evaluated),
                }
            }
            (sum.sparse.finish(), sum.low_rank)
        };
        self.layout.sweep(stop, work, |part, (sparse, low_rank)| {
            sparse.into_iter().for_each(|(slot, value)| curvature[slot as usize] += value);
            curvature[part.low_rank.clone()].copy_from_slice(&low_rank);
        })?;
        Ok(curvature)
    }

    /// A weight for each entry of a curvature, such that the sum of squares of a weighted change is roughly what that
    /// change is worth to the ELBO. The exact worth of ΔC is ¼tr((S·ΔC)²), and this uses only the variances in S.
    pub(super) fn curvature_weights(&self, curvature: &[f64], moments: &PosteriorMoments) -> Vec<f64> {
        let pattern = &self.layout.pattern;
        let sd: Vec<f64> =
            (0..self.latent_prior.size()).map(|i| moments.covariance[pattern.diagonal(i)].sqrt()).collect();
        let mut weights = Vec::with_capacity(curvature.len());
        pattern.entries().for_each(|(i, j)| weights.push(sd.get(i).map_or(0.0, |first| 0.5 * first * sd[j])));
        for (part, of_part) in self.layout.parts.iter().zip(&moments.of_parts) {
            for (_, layout, low_rank) in part.each_low_rank(curvature) {
                let (random, covariance) = (layout.random, TermMoments::of(of_part, layout).inputs);
                let input_sd = |a: usize| covariance[a * (random + 1)].abs().sqrt();
                weights.extend((0..random * random).map(|k| 0.5 * input_sd(k / random) * input_sd(k % random)));
                for row in low_rank.core.chunks(random) {
                    let size: f64 = row.iter().enumerate().map(|(b, entry)| entry.abs() * input_sd(b)).sum();
                    let factor = GRADIENT_WEIGHT * size.min(MOST_CORE_WEIGHT);
                    weights.extend(low_rank.span.iter().map(|&i| factor * sd[i as usize]));
                }
            }
        }
        weights
    }
}
