//! A term in which the log scale s of a detection function q depends on u, by the row y.
//!
//! The scale enters q itself, so a node's log mass is η + log q(s), and its gradient in u is z + γy, where γ = q′/q.
//! With γ̄ = Σπγ, the input's gradient is J = Σπz + γ̄y, and the term's Hessian in u is
//!
//! ```text
//! Σ d·(z + γ̄y)(z + γ̄y)' − J'BJ + Σ cross·(zy' + yz') + second·yy',
//! ```
//!
//! where d is the derivative in a node's predictor. The first two parts are those of any term, as if every row of the
//! input held γ̄y. This file finds the rest.
//!
//! The variational engine conditions on s, at the points of a Gauss-Hermite rule. Given s, all predictors are still
//! normal and the term is an ordinary one. So the mean of the sum is exact but for the rule's error, and the only
//! approximation is the usual one: given s, the log of the sum is taken as normal.

use super::layout::{ScaledInput, TermLayout};
use super::moments::{ScaleMoments, TermMoments};
use super::term::{Objective, Term, TermPoint};
use crate::numeric::hermite::rule;
use crate::numeric::vector::{add_scaled, dot, largest, sum};
use crate::problem::{ArgumentGradient, InputPoint};
use std::ops::Range;

/// The SD of s is taken as at least this, since derivatives divide by it. They then keep ten digits.
const LEAST_SCALE_SD: f64 = 1e-6;
/// The rule over s is chosen as for an input with this many times its SD, because log q is like exp(−2s) for the
/// half-normal key, and for a hazard rate of the usual shape.
const KEY_STEEPNESS: f64 = 2.0;

/// The derivatives of a term that involve its latent scale. The module's comment defines the symbols.
#[derive(Default)]
pub struct LatentScale {
    /// The objective's gradient in the detection function's arguments, of which s is the first.
    pub argument_gradient: ArgumentGradient,
    /// γ̄, which is the derivative of the scaled input in s.
    pub input_slope: f64,
    /// For each of the term's nodes, the factor of zy' + yz' in the Hessian.
    pub cross: Vec<f64>,
    /// The factor of yy' in the Hessian.
    pub second: f64,
    /// For each node of the scaled input, q′/q and q″/q.
    key_derivatives: Vec<[f64; 2]>,
    /// The moments that are handed on to the ordinary term: the inputs' covariance, and then the nodes' moments.
    moments: Vec<f64>,
    /// For each node of the random inputs, its predictor's covariance with s, divided by the SD of s.
    regression: Vec<f64>,
    /// Sums over the rule's points.
    means: RuleMeans,
}

/// Means over the Gauss-Hermite points of s, at which x is s less its mean, in SDs.
#[derive(Default)]
struct RuleMeans {
    /// The mean gradient in the inputs.
    gradient: Vec<f64>,
    /// The mean Hessian in the inputs.
    hessian: Vec<f64>,
    /// Each node's mean share.
    shares: Vec<f64>,
    /// The mean derivative in each node's predictor.
    node_gradient: Vec<f64>,
    /// The mean of x times the derivative in each node's predictor.
    node_moment: Vec<f64>,
    /// The mean of x times the derivative in s.
    scale_moment: f64,
}

impl RuleMeans {
    /// Sets every mean to zero.
    fn clear(&mut self) {
        let Self { gradient, hessian, shares, node_gradient, node_moment, scale_moment } = self;
        [gradient, hessian, shares, node_gradient, node_moment].into_iter().for_each(Vec::clear);
        *scale_moment = 0.0;
    }

    /// Adds the point `x`, at which `term` was just evaluated and has the derivative `in_scale` in s.
    fn add(&mut self, x: f64, weight: f64, term: &Term, in_scale: f64) {
        for (sums, factor, values) in [
            (&mut self.gradient, weight, &term.gradient),
            (&mut self.hessian, weight, &term.hessian),
            (&mut self.shares, weight, &term.shares),
            (&mut self.node_gradient, weight, &term.node_gradient),
            (&mut self.node_moment, weight * x, &term.node_gradient),
        ] {
            sums.resize(values.len(), 0.0);
            add_scaled(sums, factor, values);
        }
        self.scale_moment += weight * x * in_scale;
    }
}

/// A term with a latent scale, and the point at which it is evaluated.
struct ScaledTerm<'a> {
    /// The term and the point.
    at: TermPoint<'a>,
    /// Where the term's numbers are kept.
    layout: &'a TermLayout,
    /// The input whose detection function has the scale.
    scaled: ScaledInput<'a>,
}

impl ScaledTerm<'_> {
    /// Where the scaled input is evaluated, with `offset` added to s.
    fn input_point(&self, offset: f64) -> InputPoint<'_> {
        let TermPoint { term, parameters, latent, .. } = self.at;
        InputPoint { term, bins: &self.scaled.bins, parameters, latent_log_scale: self.scaled.row.dot(latent) + offset }
    }

    /// Where the scaled input's nodes lie among all of the term's.
    fn nodes(&self, term: &Term) -> Range<usize> {
        term.nodes[term.random[self.scaled.random]].clone()
    }

    /// Returns the objective's gradient in the detection function's arguments, through the nodes' log masses. That is
    /// Σ d·∇log q over the scaled input's nodes, with `offset` added to s. Each d is read from the evaluated `term`.
    fn argument_gradient(&self, term: &mut Term, offset: f64) -> ArgumentGradient {
        let derivatives = &term.node_gradient[self.nodes(term)];
        self.scaled.input.argument_gradient(self.input_point(offset), derivatives, &mut term.scratch)
    }

    /// Finds the inputs at u, each node's q′/q and q″/q, and their mean γ̄, which goes in `input_slope`.
    fn find_key_derivatives(&self, term: &mut Term, scale: &mut LatentScale) {
        term.find_inputs(self.at, std::iter::empty(), 0.0);
        self.scaled.input.scale_derivatives(self.input_point(0.0), &mut term.scratch, &mut scale.key_derivatives);
        let each = term.shares[self.nodes(term)].iter().zip(&scale.key_derivatives);
        scale.input_slope = each.map(|(share, [first, _])| share * first).sum();
    }

    /// Evaluates [`Objective::Joint`]. The Hessian has cross = d·(γ − γ̄) and second = Σd·(q″/q − γ̄²).
    fn joint(&self, term: &mut Term, scale: &mut LatentScale) -> f64 {
        self.find_key_derivatives(term, scale);
        let value = term.differentiate(self.at, self.layout, Objective::Joint);
        scale.argument_gradient = self.argument_gradient(term, 0.0);
        scale.cross.clear();
        scale.cross.resize(term.shares.len(), 0.0);
        scale.second = 0.0;
        for (node, [first, second]) in self.nodes(term).zip(&scale.key_derivatives) {
            scale.cross[node] = term.node_gradient[node] * (first - scale.input_slope);
            scale.second += term.node_gradient[node] * (second - scale.input_slope.powi(2));
        }
        value
    }

    /// Evaluates [`Objective::DerivativeAlong`]. The direction moves s too, and so each log mass by γ times as much.
    fn derivative_along(&self, term: &mut Term, scale: &mut LatentScale, direction: &[f64]) -> f64 {
        self.find_key_derivatives(term, scale);
        let value = term.differentiate(self.at, self.layout, Objective::DerivativeAlong(direction));
        // What is still missing is the gradient of g·γ̄·moved: through g, through the shares, and through each γ.
        let (input, n) = (term.random[self.scaled.random], term.values.len());
        let (moved, gradient) = (self.scaled.row.dot(direction), term.gradient[input]);
        for (nodes, hessian) in term.nodes.iter().zip(&term.hessian[input * n..]) {
            let factor = hessian * scale.input_slope * moved;
            add_scaled(&mut term.node_gradient[nodes.clone()], factor, &term.shares[nodes.clone()]);
        }
        let mut in_first = vec![];
        for (node, [first, _]) in self.nodes(term).zip(&scale.key_derivatives) {
            in_first.push(gradient * term.shares[node] * moved);
            term.node_gradient[node] += gradient * term.shares[node] * moved * (first - scale.input_slope);
        }
        self.chain_to_arguments(term, scale, &in_first, &[]);
        value
    }

    /// Evaluates [`Objective::WithLogDeterminant`]. With c a node's covariance with s and w the variance of s, the
    /// trace is an ordinary term's in which the node has the variance v + 2γc + w·q″/q and the row z + γy.
    fn with_log_determinant(&self, term: &mut Term, scale: &mut LatentScale, moments: TermMoments) -> f64 {
        self.find_key_derivatives(term, scale);
        let (of_scale, stride, a) = (moments.of_scale(self.layout), self.layout.moments_per_node(), self.scaled.random);
        let earlier: usize = term.random[..a].iter().map(|&input| term.nodes[input].len()).sum();
        let with_nodes = &of_scale.with_nodes[earlier..];
        scale.moments.clear();
        scale.moments.extend_from_slice(moments.nodes);
        let each = scale.moments.chunks_exact_mut(stride).skip(earlier).zip(&scale.key_derivatives).zip(with_nodes);
        for ((node, &[first, second]), covariance) in each {
            node[0] += 2.0 * first * covariance + second * of_scale.variance;
            add_scaled(&mut node[1..], first, of_scale.with_inputs);
        }
        let widened = TermMoments { nodes: &scale.moments, ..moments };
        let value = term.differentiate(self.at, self.layout, Objective::WithLogDeterminant(widened));

        // What is still missing comes through each node's γ and q″/q.
        let (gradient, shares) = (term.gradient[term.random[a]], &term.shares[self.nodes(term)]);
        let through_core: f64 = of_scale.with_inputs.iter().enumerate().map(|(b, with)| term.core(a, b) * with).sum();
        let in_first: Vec<f64> =
            shares.iter().zip(with_nodes).map(|(share, with)| share * (gradient * with - through_core)).collect();
        let in_second: Vec<f64> = shares.iter().map(|share| 0.5 * gradient * share * of_scale.variance).collect();
        self.chain_to_arguments(term, scale, &in_first, &in_second);
        value
    }

    /// Sets `scale.argument_gradient` by the chain rule, for an objective that depends on the detection function's
    /// arguments in three ways at each node. Its derivative in the node's log mass is in `term`, that in its q′/q is in
    /// `in_first`, and that in its q″/q is in `in_second`, which is empty if there is none.
    fn chain_to_arguments(&self, term: &mut Term, scale: &mut LatentScale, in_first: &[f64], in_second: &[f64]) {
        let (input, point) = (self.scaled.input, self.input_point(0.0));
        // Both ratios have q below, so they take from the derivative in log q.
        let mut in_log = term.node_gradient[self.nodes(term)].to_vec();
        for (order, factors) in [in_first, in_second].into_iter().enumerate() {
            let each = in_log.iter_mut().zip(factors).zip(&scale.key_derivatives);
            each.for_each(|((derivative, factor), ratios)| *derivative -= factor * ratios[order]);
        }
        let mut gradient = input.argument_gradient(point, &in_log, &mut term.scratch);
        add_scaled(&mut gradient, 1.0, &input.first_derivative_gradient(point, in_first, &mut term.scratch));
        if !in_second.is_empty() {
            add_scaled(&mut gradient, 1.0, &input.second_derivative_gradient(point, in_second, &mut term.scratch));
        }
        scale.argument_gradient = gradient;
    }

    /// Evaluates [`Objective::Expected`], by a Gauss-Hermite rule over s. The term's derivatives and shares are left as
    /// their means over that rule, and its `values` at the rule's last point.
    fn expected(&self, term: &mut Term, scale: &mut LatentScale, moments: TermMoments) -> f64 {
        let (of_scale, stride) = (moments.of_scale(self.layout), self.layout.moments_per_node());
        let sd = of_scale.variance.sqrt().max(LEAST_SCALE_SD);
        scale.condition(moments, of_scale, sd);
        let (inputs, nodes) = scale.moments.split_at(moments.inputs.len());
        let conditional = Objective::Expected(TermMoments { inputs, nodes, ..moments });
        let mut value = 0.0;
        (scale.argument_gradient, scale.input_slope) = (ArgumentGradient::default(), 0.0);
        scale.means.clear();
        for (x, weight) in rule((KEY_STEEPNESS * sd).max(largest(&scale.regression)).powi(2)) {
            let each = nodes.iter().step_by(stride).zip(&scale.regression);
            term.find_inputs(self.at, each.map(|(variance, slope)| slope * x + 0.5 * variance), sd * x);
            value += weight * term.differentiate(self.at, self.layout, conditional);
            let in_arguments = self.argument_gradient(term, sd * x);
            add_scaled(&mut scale.argument_gradient, weight, &in_arguments);
            scale.means.add(x, weight, term, in_arguments[0]);
            if !term.spares_hessian {
                let (point, shares) = (self.input_point(sd * x), &term.shares[self.nodes(term)]);
                scale.input_slope += weight * self.scaled.input.argument_gradient(point, shares, &mut term.scratch)[0];
            }
        }
        term.gradient.clone_from(&scale.means.gradient);
        term.hessian.clone_from(&scale.means.hessian);
        term.shares.clone_from(&scale.means.shares);
        term.node_gradient.clone_from(&scale.means.node_gradient);
        if !term.spares_hessian {
            self.find_mean_hessian(term, scale, sd);
        }
        value
    }

    /// Finds `cross` and `second`, so that the Hessian is twice the derivative of the expectation in S.
    ///
    /// Given s, twice the derivative is M = Σd·zz' − J'BJ. With β = Sy/sd, the mean of u given s moves by βx, and its
    /// covariance is S − ββ'. So the whole is M + (ry' + yr')/sd − (r'β/sd²)·yy', where r = E(x·gradient in u) − Mβ.
    fn find_mean_hessian(&self, term: &Term, scale: &mut LatentScale, sd: f64) {
        let (slope, mut rest, mut of_inputs) = (scale.input_slope, &scale.regression[..], vec![]);
        // This is Jβ, which is each random input's covariance with s, divided by the SD of s.
        for nodes in term.random.iter().map(|&input| term.nodes[input].clone()) {
            of_inputs.push(dot(&term.shares[nodes.clone()], rest));
            rest = &rest[nodes.len()..];
        }
        of_inputs[self.scaled.random] += slope * sd;
        let through_core = |a: usize| of_inputs.iter().enumerate().map(|(b, with)| term.core(a, b) * with).sum::<f64>();

        scale.cross.clear();
        scale.cross.resize(term.shares.len(), 0.0);
        scale.second = (scale.means.scale_moment + slope * through_core(self.scaled.random)) / sd;
        let mut regression = scale.regression.iter();
        for (a, &input) in term.random.iter().enumerate() {
            let through_core = through_core(a);
            for (node, with) in term.nodes[input].clone().zip(&mut regression) {
                let through_m = term.node_gradient[node] * with - term.shares[node] * through_core;
                scale.cross[node] = (scale.means.node_moment[node] - through_m) / sd;
                scale.second -= scale.cross[node] * with / sd;
            }
        }
        // The scaled input's rows are to hold γ̄y, which accounts for some of both.
        let nodes = self.nodes(term);
        add_scaled(&mut scale.cross[nodes.clone()], -slope, &term.node_gradient[nodes.clone()]);
        scale.second -= slope * slope * sum(&term.node_gradient[nodes]);
    }
}

impl LatentScale {
    /// Fills `regression`, and fills `moments` with the term's moments given s, whose SD is `sd`.
    fn condition(&mut self, moments: TermMoments, of_scale: ScaleMoments, sd: f64) {
        let ScaleMoments { with_inputs, with_nodes, .. } = of_scale;
        self.regression.clear();
        self.regression.extend(with_nodes.iter().map(|covariance| covariance / sd));
        self.moments.clear();
        self.moments.extend(moments.inputs.iter().chain(moments.nodes));
        let (inputs, nodes) = self.moments.split_at_mut(moments.inputs.len());
        for (row, covariance) in inputs.chunks_mut(with_inputs.len().max(1)).zip(with_inputs) {
            add_scaled(row, -covariance / (sd * sd), with_inputs);
        }
        for (node, slope) in nodes.chunks_exact_mut(1 + with_inputs.len()).zip(&self.regression) {
            node[0] -= slope * slope;
            add_scaled(&mut node[1..], -slope / sd, with_inputs);
        }
    }
}

impl Term {
    /// Does [`Term::evaluate`] for a term with a latent scale, and fills in `self.scale` too.
    #[inline(never)]
    pub(super) fn evaluate_with_latent_scale(
        &mut self,
        at: TermPoint,
        layout: &TermLayout,
        objective: Objective<TermMoments>,
    ) -> f64 {
        let Some(scaled) = ScaledInput::of(at.block, at.term) else { return f64::NAN };
        let (term, mut scale) = (ScaledTerm { at, layout, scaled }, std::mem::take(&mut self.scale));
        let value = match objective {
            Objective::Joint => term.joint(self, &mut scale),
            Objective::Expected(moments) => term.expected(self, &mut scale, moments),
            Objective::WithLogDeterminant(moments) => term.with_log_determinant(self, &mut scale, moments),
            Objective::DerivativeAlong(direction) => term.derivative_along(self, &mut scale, direction),
        };
        self.scale = scale;
        value
    }
}
