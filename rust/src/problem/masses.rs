//! An input node by node. Engines for latent effects need each node's share of the sum, where maximum
//! likelihood needs only moments. A node's *mass* is its weight times exp(η), times any detection function q.

use super::detection::{ArgumentGradient, Weight};
use super::input::{Input, InputPoint, LOG_EMPTY, Scratch};
use crate::numeric::kernel::exponentiate;
use crate::numeric::vector::{add_scaled, dot, sum};
use crate::numeric::{Dual, Jet};
use std::ops::Range;

/// A sum or a detection probability below this counts as 0. Its reciprocal is near the greatest finite number.
const LEAST_MASS: f64 = 1e-300;

/// The nodes of one slice of distance, with the straight line that stands for the detection function there.
struct Slice<'a> {
    /// Its index among the detection function's slices.
    number: usize,
    /// Where its nodes lie among those of the input.
    nodes: Range<usize>,
    /// Each node's position across the slice.
    tilts: &'a [f32],
    /// A node's detection probability is `level + slope·tilt`.
    level: &'a Weight,
    slope: &'a Weight,
}

impl Slice<'_> {
    #[inline]
    fn probability(&self, tilt: f32) -> f64 {
        self.level.value + self.slope.value * f64::from(tilt)
    }

    /// Adds Σ factor·(`of_level` + `of_slope`·tilt)/q over its nodes. `factors` covers all of the input's nodes.
    #[inline]
    fn add_relative(&self, factors: &[f64], [of_level, of_slope]: [&ArgumentGradient; 2], sums: &mut ArgumentGradient) {
        let (mut plain, mut tilted) = (0.0, 0.0);
        for (factor, &tilt) in factors[self.nodes.clone()].iter().zip(self.tilts) {
            let relative = factor / self.probability(tilt).max(LEAST_MASS);
            (plain, tilted) = (plain + relative, tilted + relative * f64::from(tilt));
        }
        add_scaled(sums, plain, of_level);
        add_scaled(sums, tilted, of_slope);
    }
}

impl Input {
    /// Adds each node's linear predictor to `predictors`.
    #[inline]
    pub fn add_predictors(&self, nodes: Range<usize>, parameters: &[f64], latent: &[f64], predictors: &mut [f64]) {
        let constant = self.constant(parameters);
        predictors.iter_mut().for_each(|eta| *eta += constant);
        self.nodes.loadings.add_latent(nodes.clone(), latent, predictors);
        for (k, &place) in self.columns.iter().enumerate() {
            add_scaled(predictors, parameters[place], self.nodes.design().column(k, nodes.clone()));
        }
    }

    /// Turns the nodes' predictors into their shares of the sum, and returns the log of the sum.
    #[inline]
    pub fn share_out(&self, at: InputPoint, masses: &mut [f64], scratch: &mut Scratch) -> f64 {
        let nodes = self.nodes.in_bins(at.bins);
        if self.is_plain(at.bins) {
            return std::mem::replace(&mut masses[0], 1.0) + self.log_weight(nodes.start);
        }
        exponentiate(masses, &self.nodes.weight[nodes]);
        if self.detection.is_some() {
            for slice in self.slices(at, scratch) {
                let within = masses[slice.nodes.clone()].iter_mut().zip(slice.tilts);
                within.for_each(|(mass, &tilt)| *mass *= slice.probability(tilt));
            }
        }
        let total = sum(masses);
        if total < LEAST_MASS {
            masses.fill(0.0);
            return LOG_EMPTY;
        }
        let scale = total.recip();
        masses.iter_mut().for_each(|mass| *mass *= scale);
        total.ln()
    }

    /// Adds Σ factor·∂η/∂β over the nodes in `bins`, where β is the block's parameters.
    #[inline]
    pub fn add_predictor_gradient(&self, bins: &Range<usize>, factors: &[f64], gradient: &mut [f64]) {
        let (nodes, total) = (self.nodes.in_bins(bins), sum(factors));
        self.constants.iter().for_each(|&place| gradient[place] += total);
        for (k, &place) in self.columns.iter().enumerate() {
            gradient[place] += dot(factors, self.nodes.design().column(k, nodes.clone()));
        }
    }

    /// Σ factor·∇log q over the nodes, where ∇ is the gradient in the arguments of the input's detection function.
    #[inline]
    pub fn argument_gradient(&self, at: InputPoint, factors: &[f64], scratch: &mut Scratch) -> ArgumentGradient {
        let mut sums = ArgumentGradient::default();
        for slice in self.slices(at, scratch) {
            slice.add_relative(factors, [&slice.level.gradient, &slice.slope.gradient], &mut sums);
        }
        sums
    }

    /// Adds a gradient in the detection function's arguments to one in the block's parameters, by the chain rule.
    #[inline]
    pub fn add_argument_gradient(&self, term: usize, in_arguments: ArgumentGradient, gradient: &mut [f64]) {
        for (argument, factor) in self.detection.iter().flat_map(|(_, arguments)| arguments).zip(in_arguments) {
            argument.add_row(argument.only_node(term), factor, gradient);
        }
    }

    /// Writes q′/q and q″/q for each node, where ′ is the derivative in the key's log scale.
    pub fn scale_derivatives(&self, at: InputPoint, scratch: &mut Scratch, derivatives: &mut Vec<[f64; 2]>) {
        derivatives.clear();
        for slice in self.slices(at, scratch) {
            let [level, slope] = [slice.level, slice.slope].map(|weight| [weight.gradient[0], weight.hessian[0][0]]);
            derivatives.extend(slice.tilts.iter().map(|&tilt| {
                let inverse = slice.probability(tilt).max(LEAST_MASS).recip();
                [0, 1].map(|order| (level[order] + slope[order] * f64::from(tilt)) * inverse)
            }));
        }
    }

    /// As [`Input::argument_gradient`], for Σ factor·∇q′/q.
    pub fn first_derivative_gradient(
        &self,
        at: InputPoint,
        factors: &[f64],
        scratch: &mut Scratch,
    ) -> ArgumentGradient {
        let mut sums = ArgumentGradient::default();
        for slice in self.slices(at, scratch) {
            slice.add_relative(factors, [&slice.level.hessian[0], &slice.slope.hessian[0]], &mut sums);
        }
        sums
    }

    /// As [`Input::argument_gradient`], for Σ factor·∇q″/q. It needs third derivatives, which are not kept.
    pub fn second_derivative_gradient(
        &self,
        at: InputPoint,
        factors: &[f64],
        scratch: &mut Scratch,
    ) -> ArgumentGradient {
        let mut sums = ArgumentGradient::default();
        let Some((detection, _)) = &self.detection else { return sums };
        let values = self.argument_values(at, scratch);
        let arguments = Jet::variables([0, 1, 2].map(|k| Dual { value: values[k], slope: f64::from(k == 0) }));
        for slice in self.slices(at, scratch) {
            let weights = detection.weights(at.term, slice.number, &arguments);
            let [level, slope] = weights.map(|weight| weight.hessian[0].map(|entry| entry.slope));
            slice.add_relative(factors, [&level, &slope], &mut sums);
        }
        sums
    }

    /// The slices of an input that has a detection function, in the order of their nodes.
    #[inline]
    fn slices<'a>(&'a self, at: InputPoint, scratch: &'a mut Scratch) -> impl Iterator<Item = Slice<'a>> + use<'a> {
        self.slice_weights(at, scratch);
        let (weights, first) = (&scratch.weights, self.nodes.bins[at.bins.start]);
        at.bins.clone().filter_map(move |bin| {
            let (number, nodes) = (bin.checked_rem(weights.len())?, self.nodes.in_bins(&(bin..bin + 1)));
            let [level, slope] = weights[number].as_ref()?;
            let tilts = &self.nodes.tilt[nodes.clone()];
            Some(Slice { number, nodes: nodes.start - first..nodes.end - first, tilts, level, slope })
        })
    }
}
