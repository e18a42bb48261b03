//! An input node by node. Engines for fields need each node's share of the sum, where maximum
//! likelihood needs only moments.

use super::input::{Input, LOG_EMPTY, Scratch};
use crate::numeric::kernel::exponentiate;
use crate::numeric::vector::{add_scaled, dot, sum};
use std::ops::Range;

impl Input {
    /// Adds each node's linear predictor to `predictors`.
    #[inline]
    pub fn add_predictors(&self, nodes: Range<usize>, parameters: &[f64], latent: &[f64], predictors: &mut [f64]) {
        let constant = self.constant(parameters);
        predictors.iter_mut().for_each(|eta| *eta += constant);
        self.nodes.loadings.add_field(nodes.clone(), latent, predictors);
        for (k, &place) in self.columns.iter().enumerate() {
            add_scaled(predictors, parameters[place], self.nodes.design().column(k, nodes.clone()));
        }
    }

    /// Turns the nodes' predictors into their shares of the sum, and returns the log of the sum.
    #[inline]
    pub fn share_out(
        &self,
        term: usize,
        bins: &Range<usize>,
        parameters: &[f64],
        masses: &mut [f64],
        scratch: &mut Scratch,
    ) -> f64 {
        let nodes = self.nodes.in_bins(bins);
        if self.is_plain(bins) {
            return std::mem::replace(&mut masses[0], 1.0) + self.log_weight(nodes.start);
        }
        exponentiate(masses, &self.nodes.weight[nodes.clone()]);
        if self.detection.is_some() {
            self.slice_weights(term, bins, parameters, scratch);
            for (slice, [level, slope]) in self.slices(bins, scratch) {
                let within = masses[slice.start - nodes.start..].iter_mut().zip(&self.nodes.tilt[slice]);
                within.for_each(|(mass, &tilt)| *mass *= level.value + slope.value * f64::from(tilt));
            }
        }
        let total = sum(masses);
        if total < 1e-300 {
            masses.fill(0.0);
            return LOG_EMPTY;
        }
        let scale = total.recip();
        masses.iter_mut().for_each(|mass| *mass *= scale);
        total.ln()
    }

    /// Adds the gradient in the parameters of anything whose derivatives in the logs of the nodes' masses
    /// are `slopes`.
    #[inline]
    pub fn add_gradient(
        &self,
        term: usize,
        bins: &Range<usize>,
        (parameters, slopes): (&[f64], &[f64]),
        gradient: &mut [f64],
        scratch: &mut Scratch,
    ) {
        let (nodes, total) = (self.nodes.in_bins(bins), sum(slopes));
        self.constants.iter().for_each(|&place| gradient[place] += total);
        for (k, &place) in self.columns.iter().enumerate() {
            gradient[place] += dot(slopes, self.nodes.design().column(k, nodes.clone()));
        }
        let Some((_, arguments)) = &self.detection else { return };
        self.slice_weights(term, bins, parameters, scratch);
        let mut sums = [0.0; 3];
        for (slice, [level, slope]) in self.slices(bins, scratch) {
            let (mut plain, mut tilted) = (0.0, 0.0);
            for (change, &tilt) in slopes[slice.start - nodes.start..].iter().zip(&self.nodes.tilt[slice]) {
                let relative = change / (level.value + slope.value * f64::from(tilt)).max(1e-300);
                (plain, tilted) = (plain + relative, tilted + relative * f64::from(tilt));
            }
            add_scaled(&mut sums, plain, &level.gradient);
            add_scaled(&mut sums, tilted, &slope.gradient);
        }
        for (argument, sum) in arguments.iter().zip(sums) {
            argument.add_row(argument.nodes.bins[argument.bins[term].start], sum, gradient);
        }
    }

    /// The nodes and the weights of each slice, once those are in the scratch.
    fn slices<'a>(
        &'a self,
        bins: &Range<usize>,
        scratch: &'a Scratch,
    ) -> impl Iterator<Item = (Range<usize>, &'a [super::detection::Weight; 2])> {
        bins.clone().filter_map(|bin| {
            Some((self.nodes.in_bins(&(bin..bin + 1)), scratch.weights[bin % scratch.weights.len()].as_ref()?))
        })
    }
}
