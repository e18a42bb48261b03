//! One term's value, and its derivatives in its inputs and in each node's predictor.

use super::layout::{TermKind, TermLayout, is_random, random_rows};
use super::moments::TermMoments;
use super::scale::LatentScale;
use crate::family::Derivatives;
use crate::family::expectation::{Cubature, Normal};
use crate::numeric::Dual;
use crate::numeric::vector::add_scaled;
use crate::problem::{Block, InputPoint, Scratch};
use std::ops::Range;

/// What is computed of a term's log-likelihood ℓ. `M` holds the moments of S, for one term or for many.
#[derive(Clone, Copy)]
pub enum Objective<'a, M> {
    /// ℓ at u, with its gradient.
    Joint,
    /// The mean of ℓ over N(m, S), with its gradient while S is held. The inputs' covariance JSJ' follows the nodes'
    /// shares to first order only: S would adapt to them, so holding it more strictly would only slow the search.
    Expected(M),
    /// ℓ at u, with the gradient of ℓ + ½tr(S·∂²ℓ/∂u²) while S is held. That is the gradient of ℓ + ½log|S|.
    WithLogDeterminant(M),
    /// ℓ at u, with the gradient of its derivative along this direction in u.
    DerivativeAlong(&'a [f64]),
}

impl<'a, M> Objective<'a, M> {
    /// The same objective, with its moments replaced by a function of them.
    #[inline(always)]
    pub fn map<N>(self, select: impl FnOnce(M) -> N) -> Objective<'a, N> {
        match self {
            Self::Joint => Objective::Joint,
            Self::Expected(moments) => Objective::Expected(select(moments)),
            Self::WithLogDeterminant(moments) => Objective::WithLogDeterminant(select(moments)),
            Self::DerivativeAlong(direction) => Objective::DerivativeAlong(direction),
        }
    }
}

/// A term, and the point at which it is evaluated.
#[derive(Clone, Copy)]
pub struct TermPoint<'a> {
    /// The block that holds the term.
    pub block: &'a Block,
    /// The term's index in the block.
    pub term: usize,
    /// The parameters that the block uses.
    pub parameters: &'a [f64],
    /// The latent variables u, or their mean m.
    pub latent: &'a [f64],
}

/// Memory that one thread reuses from term to term. After [`Term::evaluate`] it describes that term.
#[derive(Default)]
pub struct Term {
    /// Each input's value, or its mean.
    pub values: Vec<f64>,
    /// The term's gradient g in its inputs, or its mean.
    pub gradient: Vec<f64>,
    /// The term's square Hessian H in its inputs, or its mean.
    pub hessian: Vec<f64>,
    /// The indices of the random inputs.
    pub random: Vec<usize>,
    /// Where each input's nodes lie in `shares` and `node_gradient`.
    pub nodes: Vec<Range<usize>>,
    /// Each node's share π of its input's sum.
    pub shares: Vec<f64>,
    /// The objective's derivative in each node's predictor.
    pub node_gradient: Vec<f64>,
    /// The derivatives that involve a latent detection scale, if the term has one.
    pub scale: LatentScale,
    /// Working memory for detection functions.
    pub scratch: Scratch,
    /// Whether only the value and the gradients will be read, so that second derivatives may be left out.
    pub spares_hessian: bool,
    /// The covariance of the random inputs at the present shares.
    covariance: Vec<f64>,
    /// For each random input, the mean of its nodes' moments, weighted by their shares.
    mean_moments: Vec<f64>,
    /// The objective's derivative in each input, which its nodes divide by their shares.
    input_gradient: Vec<f64>,
    /// Working memory for third derivatives.
    duals: Vec<Dual>,
    /// Working memory for averages over the inputs.
    cubature: Cubature,
}

impl Term {
    /// Evaluates an objective for one term, and returns its value. `objective` holds the moments of the term's part.
    #[inline]
    pub fn evaluate(&mut self, at: TermPoint, layout: &TermLayout, objective: Objective<&[f64]>) -> f64 {
        let objective = objective.map(|moments| TermMoments::of(moments, layout));
        if layout.scale_moments > 0 {
            return self.evaluate_with_latent_scale(at, layout, objective);
        }
        // The mean of exp(η) is exp(mean + variance/2).
        let nodes = if let Objective::Expected(moments) = objective { moments.nodes } else { &[] };
        self.find_inputs(at, nodes.iter().step_by(layout.moments_per_node()).map(|variance| 0.5 * variance), 0.0);
        self.differentiate(at, layout, objective)
    }

    /// Finds the inputs' values and the nodes' shares. `offsets` are added to the predictors of the random inputs'
    /// nodes, as far as they last, and `scale_offset` to a latent log scale.
    #[inline]
    pub fn find_inputs(&mut self, at: TermPoint, mut offsets: impl Iterator<Item = f64>, scale_offset: f64) {
        let TermPoint { block, term, parameters, latent } = at;
        self.values.clear();
        self.random.clear();
        self.nodes.clear();
        self.shares.clear();
        for (input, bins) in block.parts(term) {
            let (nodes, start) = (input.nodes.in_bins(&bins), self.shares.len());
            self.shares.resize(start + nodes.len(), 0.0);
            let predictors = &mut self.shares[start..];
            if is_random(input, &nodes) {
                self.random.push(self.values.len());
                predictors.iter_mut().zip(&mut offsets).for_each(|(eta, offset)| *eta = offset);
            }
            input.add_predictors(nodes, parameters, latent, predictors);
            let latent_log_scale = input.latent_scale(term).map_or(0.0, |row| row.dot(latent) + scale_offset);
            let point = InputPoint { term, bins: &bins, parameters, latent_log_scale };
            self.values.push(input.share_out(point, predictors, &mut self.scratch));
            self.nodes.push(start..self.shares.len());
        }
    }

    /// After [`Term::find_inputs`], returns the objective's value and finds its derivatives.
    #[inline]
    pub fn differentiate(&mut self, at: TermPoint, layout: &TermLayout, objective: Objective<TermMoments>) -> f64 {
        let (n, stride) = (self.values.len(), layout.moments_per_node());
        self.gradient.resize(n, 0.0);
        self.hessian.resize(n * n, 0.0);
        // Only the inputs of a term with a low-rank part have a covariance that changes with the shares.
        let node_moments = match objective {
            Objective::Expected(moments) | Objective::WithLogDeterminant(moments) if stride > 1 => Some(moments.nodes),
            _ => None,
        };
        if let Some(moments) = node_moments {
            self.average_node_moments(moments, stride);
        }
        let value = match objective {
            Objective::Expected(moments) => self.expectation(at, layout, moments.inputs),
            _ => at.block.family.derivatives(at.term, &self.values, &mut self.gradient, &mut self.hessian),
        };

        // Until the last step, a node's derivative is per unit of its share and lacks its input's.
        self.input_gradient.clone_from(&self.gradient);
        self.node_gradient.clear();
        self.node_gradient.resize(self.shares.len(), 0.0);
        match objective {
            Objective::WithLogDeterminant(moments) => self.add_trace_gradient(at, layout, moments),
            Objective::DerivativeAlong(direction) => {
                self.input_gradient.fill(0.0);
                for (a, rows) in random_rows(at.block, at.term).enumerate() {
                    self.add_directional_gradient(a, rows.map(|row| row.dot(direction)), 0.0);
                }
            }
            _ => {}
        }
        if let Some(moments) = node_moments {
            self.add_covariance_gradient(moments, stride);
        }
        for (nodes, total) in self.nodes.iter().zip(&self.input_gradient) {
            let each = self.node_gradient[nodes.clone()].iter_mut().zip(&self.shares[nodes.clone()]);
            each.for_each(|(derivative, share)| *derivative = share * (*derivative + total));
        }
        value
    }

    /// An entry of the core B = diag(g) − H, for two inputs numbered among the random ones.
    #[inline]
    pub fn core(&self, a: usize, b: usize) -> f64 {
        let (a, b) = (self.random[a], self.random[b]);
        (if a == b { self.gradient[a] } else { 0.0 }) - self.hessian[a * self.values.len() + b]
    }

    /// Returns the family's mean over normal inputs, and writes its mean gradient and Hessian. `covariance` is J₀SJ₀',
    /// for the J₀ that S was made with. At the present J it is taken as JSJ₀' + J₀SJ' − J₀SJ₀'.
    ///
    /// In a term with a low-rank part, `values` holds the log of each sum's mean on entry. It is lowered by half the
    /// variance, which makes it the mean of the log.
    #[inline]
    fn expectation(&mut self, at: TermPoint, layout: &TermLayout, covariance: &[f64]) -> f64 {
        let (random, stride) = (layout.random, layout.moments_per_node());
        if stride > 1 {
            let crossed = |a: usize, b: usize| self.mean_moments[a * stride + 1 + b];
            let updated = |(k, old)| crossed(k / random, k % random) + crossed(k % random, k / random) - old;
            self.covariance.clear();
            self.covariance.extend(covariance.iter().enumerate().map(updated));
            // A log-normal sum with the right mean has a log mean that is lower by half its variance.
            let variances = self.covariance.iter().step_by(random + 1);
            self.random.iter().zip(variances).for_each(|(&a, variance)| self.values[a] -= 0.5 * variance);
        }
        let covariance = if stride > 1 { &self.covariance } else { covariance };
        let normal = Normal { mean: &self.values, random: &self.random, covariance };
        self.cubature.spares_hessian = self.spares_hessian && stride == 1;
        at.block.family.expectation(at.term, &normal, (&mut self.gradient, &mut self.hessian), &mut self.cubature)
    }

    /// For each random input, averages its nodes' moments by their shares, into `mean_moments`. A node has `stride`
    /// moments: its variance, and its covariance with each random input. So the result holds Σπv and a row of JSJ₀'.
    fn average_node_moments(&mut self, node_moments: &[f64], stride: usize) {
        self.mean_moments.clear();
        self.mean_moments.resize(self.random.len() * stride, 0.0);
        let mut node_moments = node_moments.chunks_exact(stride);
        for (means, &a) in self.mean_moments.chunks_exact_mut(stride).zip(&self.random) {
            let each = self.shares[self.nodes[a].clone()].iter().zip(&mut node_moments);
            each.for_each(|(&share, moments)| add_scaled(means, share, moments));
        }
    }

    /// Adds the gradient of −½tr(B·JSJ') through J, which a node's predictor moves by changing the shares.
    fn add_covariance_gradient(&mut self, mut node_moments: &[f64], stride: usize) {
        for a in 0..self.random.len() {
            let nodes = self.nodes[self.random[a]].clone();
            for b in 0..self.random.len() {
                let (core, mean) = (self.core(a, b), self.mean_moments[a * stride + 1 + b]);
                let each = self.node_gradient[nodes.clone()].iter_mut().zip(node_moments.chunks_exact(stride));
                each.for_each(|(derivative, moments)| *derivative -= core * (moments[1 + b] - mean));
            }
            node_moments = &node_moments[nodes.len() * stride..];
        }
    }

    /// Adds the gradient of g·(Σπ·move + `extra`) for random input `a`. That is the term's rate of change as the
    /// input's nodes make these `moves`, and the input itself moves by `extra` besides.
    fn add_directional_gradient(&mut self, a: usize, moves: impl Iterator<Item = f64>, extra: f64) {
        let (n, input, mut mean) = (self.values.len(), self.random[a], 0.0);
        for (node, moved) in self.nodes[input].clone().zip(moves) {
            (self.node_gradient[node], mean) = (moved, mean + self.shares[node] * moved);
        }
        let moved = self.node_gradient[self.nodes[input].clone()].iter_mut();
        moved.for_each(|derivative| *derivative = self.gradient[input] * (*derivative - mean));
        add_scaled(&mut self.input_gradient, mean + extra, &self.hessian[input * n..][..n]);
    }

    /// Adds the gradient of ½tr(S·∂²ℓ/∂u²) = ½Σg(Σπv − V) + ½tr(HV), where v is a node's variance and V the inputs'
    /// covariance. What comes through V is left to [`Term::add_covariance_gradient`].
    fn add_trace_gradient(&mut self, at: TermPoint, layout: &TermLayout, moments: TermMoments) {
        if layout.kind != TermKind::ConstantRows {
            let mut variances = moments.nodes.iter().step_by(layout.moments_per_node());
            for b in 0..layout.random {
                let moves = variances.by_ref().map(|variance| 0.5 * variance);
                self.add_directional_gradient(b, moves, -0.5 * moments.inputs[b * (layout.random + 1)]);
            }
        }
        let inputs = Normal { mean: &self.values, random: &self.random, covariance: moments.inputs };
        add_third_derivatives(at.block, at.term, &inputs, &mut self.duals, &mut self.input_gradient);
    }
}

/// Adds the gradient of ½tr(HV) in a term's inputs to `sums`, where H is its Hessian at their mean and their covariance
/// V is held. `duals` is working memory.
#[inline]
pub fn add_third_derivatives(block: &Block, term: usize, inputs: &Normal, duals: &mut Vec<Dual>, sums: &mut [f64]) {
    let (n, random) = (inputs.mean.len(), inputs.random);
    duals.resize(n * (2 + n), Dual::default());
    let (point, rest) = duals.split_at_mut(n);
    let (gradient, hessian) = rest.split_at_mut(n);
    for (b, &input) in random.iter().enumerate() {
        // Dual numbers give the Hessian's derivative along this input's row of V.
        point.iter_mut().zip(inputs.mean).for_each(|(dual, &value)| *dual = Dual { value, slope: 0.0 });
        random.iter().zip(&inputs.covariance[b * random.len()..]).for_each(|(&c, &entry)| point[c].slope = entry);
        gradient.fill(Dual::default());
        hessian.fill(Dual::default());
        Derivatives::<Dual>::derivatives(&*block.family, term, point, gradient, hessian);
        sums.iter_mut().zip(&hessian[input * n..]).for_each(|(sum, third)| *sum += 0.5 * third.slope);
    }
}
