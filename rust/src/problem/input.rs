//! An input of a family: the log of a sum over nodes, with its derivatives in the parameters.

use super::detection::{Detection, Weight};
use super::loadings::Row;
use super::nodes::Nodes;
use crate::control::{Result, require};
use crate::numeric::Real;
use crate::numeric::kernel::{Moments, Tiles, moment_count};
use std::ops::Range;
use std::sync::Arc;

/// The log of a sum with no nodes in it: far below any real one, yet finite, so that 0 times it is 0.
pub const LOG_EMPTY: f64 = -700.0;

#[derive(Clone)]
pub struct Input {
    pub nodes: Arc<Nodes>,
    /// Each term's bins.
    pub bins: Vec<Range<usize>>,
    /// Whether each of a term's bins is an input of its own, rather than part of one sum.
    pub each: bool,
    /// A detection function that weights the slices, and plain predictors for its arguments.
    pub detection: Option<(Detection, Vec<Input>)>,
    /// Whether the first of those arguments, the key's log scale, depends on latent variables.
    pub has_latent_scale: bool,
    /// The places of the nodes' constants and columns among the block's parameters.
    pub(super) constants: Vec<usize>,
    pub(super) columns: Vec<usize>,
}

/// Where one of a term's inputs is evaluated.
#[derive(Clone, Copy)]
pub struct InputPoint<'a> {
    /// The term's index in its block.
    pub term: usize,
    /// The bins that the input sums.
    pub bins: &'a Range<usize>,
    /// The block's parameters.
    pub parameters: &'a [f64],
    /// What latent variables add to the key's log scale. It is 0 for an input with no latent scale.
    pub latent_log_scale: f64,
}

/// Memory that one thread reuses from term to term.
#[derive(Default)]
pub struct Scratch {
    tiles: Box<Tiles>,
    coefficients: Vec<f64>,
    sums: Vec<f64>,
    /// The gradients of a detection function's arguments.
    rows: Vec<f64>,
    mixed: Vec<Weight>,
    /// Slice weights, with the input, the term and the arguments that they were last computed for.
    pub(super) weights: Vec<Option<[Weight; 2]>>,
    weighted: (usize, usize, [f64; 3]),
}

impl Input {
    pub fn new(
        nodes: Arc<Nodes>,
        bins: Vec<Range<usize>>,
        each: bool,
        detection: Option<(Detection, Vec<Input>)>,
    ) -> Result<Self> {
        require(
            bins.iter().all(|run| run.start <= run.end && run.end < nodes.bins.len()),
            "a term names an unknown bin",
        )?;
        let mut has_latent_scale = false;
        if let Some((detection, arguments)) = &detection {
            detection.check(bins.len())?;
            let plain = |input: &Input| {
                let single = input.bins.iter().all(|run| input.nodes.in_bins(run).len() == 1);
                single && input.detection.is_none() && input.bins.len() == bins.len()
            };
            let fits = arguments.len() == detection.arguments() && arguments.iter().all(plain);
            require(
                fits && nodes.tilt.len() == nodes.weight.len(),
                "a detection function needs slices and plain arguments",
            )?;
            let is_latent = |argument: &Input| argument.nodes.loadings.width > 0;
            let (scale, others) = arguments.split_at(detection.key.arguments().min(1));
            require(
                !others.iter().any(is_latent),
                "of a detection function's arguments, only the scale may be latent",
            )?;
            has_latent_scale = scale.iter().any(is_latent);
        }
        Ok(Self { nodes, bins, each, detection, has_latent_scale, constants: vec![], columns: vec![] })
    }

    /// Finds the input's parameters among the block's, adding those that are new.
    pub(super) fn bind(&mut self, parameters: &mut Vec<usize>) {
        let mut place = |index: &usize| {
            parameters.iter().position(|known| known == index).unwrap_or_else(|| {
                parameters.push(*index);
                parameters.len() - 1
            })
        };
        self.constants = self.nodes.constants.iter().map(&mut place).collect();
        self.columns = self.nodes.columns.iter().map(&mut place).collect();
        self.detection.iter_mut().flat_map(|(_, arguments)| arguments).for_each(|argument| argument.bind(parameters));
    }

    /// The bins of each of the inputs that this gives a term.
    #[inline]
    pub fn parts(&self, term: usize) -> impl ExactSizeIterator<Item = Range<usize>> {
        let (all, each) = (self.bins[term].clone(), self.each);
        (0..if each { all.len() } else { 1 })
            .map(move |k| if each { all.start + k..all.start + k + 1 } else { all.clone() })
    }

    /// The node that a plain predictor gives a term.
    #[inline]
    pub(super) fn only_node(&self, term: usize) -> usize {
        self.nodes.bins[self.bins[term].start]
    }

    /// How the key's log scale depends on the latent variables in one term, if it does.
    #[inline]
    pub fn latent_scale(&self, term: usize) -> Option<Row<'_>> {
        let scale = self.detection.as_ref().filter(|_| self.has_latent_scale)?.1.first()?;
        Some(scale.nodes.loadings.row(scale.only_node(term)))
    }

    /// One more than the greatest latent variable that the input or its detection function depends on.
    pub(super) fn latent_count(&self) -> usize {
        let arguments = self.detection.iter().flat_map(|(_, arguments)| arguments).map(Self::latent_count);
        arguments.fold(self.nodes.loadings.index.iter().max().map_or(0, |&last| last as usize + 1), usize::max)
    }

    #[inline]
    pub(super) fn constant(&self, parameters: &[f64]) -> f64 {
        self.constants.iter().map(|&place| parameters[place]).sum()
    }

    /// One node's linear predictor.
    #[inline]
    pub fn predictor(&self, node: usize, parameters: &[f64]) -> f64 {
        let terms = self.columns.iter().enumerate().map(|(k, &place)| self.nodes.x(k, node) * parameters[place]);
        self.constant(parameters) + terms.sum::<f64>()
    }

    /// Adds `factor` times the gradient of [`Input::predictor`].
    #[inline]
    pub fn add_row(&self, node: usize, factor: f64, row: &mut [f64]) {
        self.constants.iter().for_each(|&place| row[place] += factor);
        self.columns.iter().enumerate().for_each(|(k, &place)| row[place] += factor * self.nodes.x(k, node));
    }

    /// As [`Input::add_row`], for many factors and nodes.
    #[inline]
    pub fn add_rows<'a>(&self, rows: impl Iterator<Item = (&'a f64, usize)> + Clone, sum: &mut [f64]) {
        for &place in &self.constants {
            sum[place] += rows.clone().map(|(factor, _)| factor).sum::<f64>();
        }
        for (k, &place) in self.columns.iter().enumerate() {
            sum[place] += rows.clone().map(|(factor, node)| factor * self.nodes.x(k, node)).sum::<f64>();
        }
    }

    #[inline]
    pub fn log_weight(&self, node: usize) -> f64 {
        let excess = self.nodes.weight[node] - 1.0;
        // A weight of 1, give or take rounding, is common enough to spare the logarithm.
        if excess.abs() < 1e-8 { excess } else { self.nodes.weight[node].ln().max(LOG_EMPTY) }
    }

    /// Whether the input is linear in the parameters, so that its Hessian is zero.
    #[inline]
    pub fn is_plain(&self, bins: &Range<usize>) -> bool {
        self.detection.is_none() && self.nodes.in_bins(bins).len() == 1
    }

    /// The value of a plain input, whose gradient is added to `row`.
    #[inline]
    pub fn plain(&self, bins: &Range<usize>, parameters: &[f64], row: &mut [f64]) -> f64 {
        let node = self.nodes.bins[bins.start];
        self.add_row(node, 1.0, row);
        self.predictor(node, parameters) + self.log_weight(node)
    }

    /// The value of any other input, with all latent variables at 0. Its gradient and Hessian are written to `row`
    /// and `second`, which must hold zeros.
    pub fn aggregate(
        &self,
        term: usize,
        bins: &Range<usize>,
        parameters: &[f64],
        (row, second): (&mut [f64], &mut [f64]),
        scratch: &mut Scratch,
    ) -> f64 {
        let (nodes, width) = (&*self.nodes, parameters.len());
        scratch.coefficients.clear();
        scratch.coefficients.extend(self.columns.iter().map(|&place| parameters[place]));
        let ends = [nodes.bins[bins.start], nodes.bins[bins.end]];
        Moments {
            design: nodes.design(),
            coefficients: &scratch.coefficients,
            constant: self.constant(parameters),
            weight: &nodes.weight,
            tilt: if self.detection.is_some() { &nodes.tilt } else { &[] },
            bins: if self.detection.is_some() { &nodes.bins[bins.start..=bins.end] } else { &ends },
            sums: &mut scratch.sums,
            tiles: &mut scratch.tiles,
        }
        .run();
        if self.detection.is_some() {
            self.weigh_slices(InputPoint { term, bins, parameters, latent_log_scale: 0.0 }, scratch);
        }
        let total = scratch.sums[0];
        if total <= 0.0 {
            return LOG_EMPTY;
        }

        // Derivatives of the sum divided by the sum; the outer product comes off at the end.
        let mut at = 1;
        for (i, &a) in self.columns.iter().enumerate() {
            row[a] += scratch.sums[at] / total;
            for (k, &b) in self.columns[..=i].iter().enumerate() {
                let moment = scratch.sums[at + 1 + k] / total;
                second[a * width + b] += moment;
                if k < i {
                    second[b * width + a] += moment;
                }
            }
            at += i + 2;
        }
        let arguments = self.detection.as_ref().map_or(0, |(_, arguments)| arguments.len());
        for (q, slopes) in scratch.rows.chunks(width.max(1)).take(arguments).enumerate() {
            for (a, &slope) in slopes.iter().enumerate().filter(|(_, slope)| **slope != 0.0) {
                row[a] += scratch.mixed[0].gradient[q] / total * slope;
                for (i, &b) in self.columns.iter().enumerate() {
                    let crossed = scratch.mixed[1 + i].gradient[q] / total * slope;
                    second[a * width + b] += crossed;
                    second[b * width + a] += crossed;
                }
                for (k, other) in scratch.rows.iter().enumerate() {
                    second[a * width + k % width] += scratch.mixed[0].hessian[q][k / width] / total * slope * other;
                }
            }
        }
        for (line, &slope) in second.chunks_mut(width.max(1)).zip(&*row) {
            line.iter_mut().zip(&*row).for_each(|(entry, other)| *entry -= slope * other);
        }
        self.constants.iter().for_each(|&place| row[place] += 1.0);
        total.ln()
    }

    /// The values of the detection function's arguments. Their gradients are left in the scratch.
    pub(super) fn argument_values(&self, at: InputPoint, scratch: &mut Scratch) -> [f64; 3] {
        let arguments = self.detection.as_ref().map_or(&[][..], |(_, arguments)| arguments);
        let (mut values, width) = ([at.latent_log_scale, 0.0, 0.0], at.parameters.len());
        scratch.rows.clear();
        scratch.rows.resize(arguments.len() * width, 0.0);
        for (q, argument) in arguments.iter().enumerate() {
            values[q] +=
                argument.plain(&argument.bins[at.term], at.parameters, &mut scratch.rows[q * width..][..width]);
        }
        values
    }

    /// Leaves the levels and slopes of the input's slices in the scratch, with the arguments' gradients.
    pub(super) fn slice_weights(&self, at: InputPoint, scratch: &mut Scratch) {
        let Some((detection, _)) = &self.detection else { return };
        let (InputPoint { term, bins, .. }, values) = (at, self.argument_values(at, scratch));
        let weighted = (std::ptr::from_ref(self).addr(), if detection.error.is_some() { term } else { 0 }, values);
        if scratch.weighted != weighted {
            scratch.weighted = weighted;
            scratch.weights.clear();
            scratch.weights.resize(detection.slices(), None);
        }
        for slice in bins.clone().map(|bin| bin % detection.slices()) {
            scratch.weights[slice].get_or_insert_with(|| detection.differentiated_weights(term, slice, values));
        }
    }

    /// Collapses the slices' sums into one set. `mixed` gets those of 1 and of each column as jets.
    fn weigh_slices(&self, at: InputPoint, scratch: &mut Scratch) {
        self.slice_weights(at, scratch);
        let (p, slices) = (self.columns.len(), scratch.weights.len());
        let (count, len) = (moment_count(p), scratch.sums.len());
        scratch.mixed.clear();
        scratch.mixed.resize(1 + p, Weight::constant(0.0));
        scratch.sums.resize(len + count, 0.0);
        let (sets, totals) = scratch.sums.split_at_mut(len);
        let weights = at.bins.clone().flat_map(|bin| scratch.weights[bin % slices].iter().flatten());
        for (sums, &weight) in sets.chunks(count).zip(weights) {
            totals.iter_mut().zip(sums).for_each(|(total, sum)| *total += weight.value * sum);
            for (i, mixed) in scratch.mixed.iter_mut().enumerate() {
                *mixed = *mixed + weight * sums[if i == 0 { 0 } else { moment_count(i - 1) }];
            }
        }
        scratch.sums.drain(..len);
    }
}
