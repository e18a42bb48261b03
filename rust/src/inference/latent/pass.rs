//! One pass over the terms, for a value and its gradient.

use super::term::{Mode, Term};
use super::{Model, pointwise};
use crate::control::{Result, Stop};
use crate::inference::ascent::Slope;
use crate::inference::prior;
use crate::numeric::vector::{add_scaled, dot};
use crate::problem::{Loadings, Row};
use std::ops::Range;

/// A mode with the moments of every part.
pub type Asked<'a> = Mode<'a, &'a [Vec<f64>]>;

impl<'a> Asked<'a> {
    pub fn of(self, part: usize) -> Mode<'a, &'a [f64]> {
        match self {
            Self::Joint => Mode::Joint,
            Self::Expected(moments) => Mode::Expected(&moments[part]),
            Self::Corrected(moments) => Mode::Corrected(&moments[part]),
            Self::Shifted(shift) => Mode::Shifted(shift),
        }
    }
}

/// Additions to a long vector, held back so that they are made in a fixed order.
#[derive(Default)]
pub struct Additions<'a> {
    pub entries: Vec<(u32, f64)>,
    /// The variables of the latest entries, which the next row adds to if it has the same.
    pub latest: &'a [u32],
    /// How many entries the latest product of rows made.
    pub added: usize,
}

impl<'a> Additions<'a> {
    #[inline]
    pub fn add(&mut self, row: Row<'a>, factor: f64) {
        if row.index.len() > 1 && row.is_on(self.latest) {
            let first = self.entries.len() - row.index.len();
            self.entries[first..].iter_mut().zip(row.share).for_each(|((_, sum), share)| *sum += factor * share);
        } else {
            self.entries.extend(row.entries().map(|(i, share)| (i, factor * share)));
            self.latest = row.index;
        }
    }

    /// As [`Additions::add`], for consecutive nodes.
    #[inline]
    fn add_all(&mut self, loadings: &'a Loadings, nodes: Range<usize>, factors: &[f64]) {
        let Some((index, share)) = loadings.triples(nodes.clone()) else {
            return nodes.zip(factors).for_each(|(node, &factor)| self.add(loadings.row(node), factor));
        };
        let mut rest = share.iter().zip(factors);
        for run in index.chunk_by(|a, b| a == b) {
            let sums = rest
                .by_ref()
                .take(run.len())
                .fold([0.0; 3], |sums, (share, factor)| [0, 1, 2].map(|k| sums[k] + factor * share[k]));
            self.entries.extend(run[0].into_iter().zip(sums));
            self.latest = &run[0];
        }
    }

    pub fn make(self, to: &mut [f64]) {
        self.entries.into_iter().for_each(|(i, value)| to[i as usize] += value);
    }
}

impl Model {
    /// The terms, plus the log priors, less ½u'Qu. The gradient in θ has only the priors' part.
    pub(super) fn slope(&self, point: &[f64], asked: Asked, precision: &[f64], stop: &Stop) -> Result<Slope> {
        let (latent, parameters) = point.split_at(self.latent_prior.size());
        let (prior, pull) =
            (prior::evaluate(&self.priors, parameters), self.layout.pattern.multiply(precision, latent));
        let mut value = prior.value - 0.5 * dot(&pull, latent);
        let mut gradient: Vec<f64> = pull[..latent.len()].iter().map(|pull| -pull).chain(prior.gradient).collect();
        self.layout.sweep(
            stop,
            |number, part| {
                let (block, mode) = (&*self.problem.blocks[part.block], asked.of(number));
                let (parameters, mut state, mut sum) = (block.select(parameters), Term::default(), 0.0);
                let (mut in_parameters, mut in_latent) = (vec![0.0; parameters.len()], Additions::default());
                if part.is_pointwise && matches!(mode, Mode::Joint | Mode::Expected(_)) {
                    let moments = if let Mode::Expected(moments) = mode { Some(moments) } else { None };
                    let point = (&parameters[..], latent);
                    sum = pointwise::evaluate((block, part), point, moments, &mut in_parameters, &mut in_latent);
                    return (sum, in_parameters, in_latent);
                }
                state.spares_hessian = true;
                for (term, place, _) in part.each() {
                    sum += state.evaluate((block, term), place, (&parameters, latent), mode);
                    for ((input, bins), own) in block.parts(term).zip(&state.nodes) {
                        let (slopes, loadings) = (&state.slopes[own.clone()], &input.nodes.loadings);
                        input.add_gradient(term, &bins, (&parameters, slopes), &mut in_parameters, &mut state.scratch);
                        if loadings.width > 0 {
                            in_latent.add_all(loadings, input.nodes.in_bins(&bins), slopes);
                        }
                    }
                }
                (sum, in_parameters, in_latent)
            },
            |part, (sum, in_parameters, in_latent)| {
                value += sum;
                in_latent.make(&mut gradient);
                let places = self.problem.blocks[part.block].parameters.iter().zip(in_parameters);
                places.for_each(|(&place, slope)| gradient[latent.len() + place] += slope);
            },
        )?;
        Ok(Slope { value, gradient })
    }

    /// The gradient's rate of change along `direction`, from where it is `here`.
    pub(super) fn turn(
        &self,
        (point, here): (&[f64], &Slope),
        direction: &[f64],
        (asked, precision): (Asked, &[f64]),
        stop: &Stop,
    ) -> Result<Vec<f64>> {
        let (step, mut moved) = (1e-6 / crate::numeric::vector::largest(direction), point.to_vec());
        add_scaled(&mut moved, step, direction);
        let there = self.slope(&moved, asked, precision, stop)?.gradient;
        Ok(there.iter().zip(&here.gradient).map(|(there, here)| (there - here) / step).collect())
    }
}
