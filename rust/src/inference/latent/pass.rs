//! One pass over the terms, for a value and its gradient.

use super::additions::Additions;
use super::layout::Part;
use super::term::{Objective, Term, TermPoint};
use super::{Model, pointwise};
use crate::control::{Result, Stop};
use crate::inference::ascent::ValueAndGradient;
use crate::inference::prior;
use crate::numeric::vector::{add_scaled, dot, largest};
use crate::problem::{Block, InputPoint};

/// The largest move of any entry of a point in a finite difference of the gradient. Truncation then costs a millionth
/// of the result, and rounding less.
const DIFFERENCE_STEP: f64 = 1e-6;

/// An objective for all the terms, which holds the moments of every part.
pub type WholeObjective<'a> = Objective<'a, &'a [Vec<f64>]>;

impl<'a> WholeObjective<'a> {
    /// The same objective with the moments of one part.
    pub fn of_part(self, part: usize) -> Objective<'a, &'a [f64]> {
        self.map(|moments| &moments[part][..])
    }
}

/// The function of a point that a pass evaluates: the terms' objective, plus the log priors, less ½u'Qu.
#[derive(Clone, Copy)]
pub struct PenalisedObjective<'a> {
    /// What is computed of each term.
    pub terms: WholeObjective<'a>,
    /// The values of Q, which are held even if the point's θ moves.
    pub precision: &'a [f64],
}

/// What the terms of one part add to a pass.
pub struct PartSums<'a> {
    /// The sum of their values.
    pub value: f64,
    /// Their gradient in the block's parameters.
    pub in_parameters: Vec<f64>,
    /// Their gradient in u.
    pub in_latent: Additions<'a>,
}

impl<'a> PartSums<'a> {
    /// Adds the gradient of a term that was just evaluated, by the chain rule from its nodes' predictors and its
    /// detection function's arguments to the parameters and u. The caller adds the value.
    #[inline]
    fn add_gradient(&mut self, block: &'a Block, at: TermPoint, evaluated: &mut Term) {
        for ((input, bins), nodes) in block.parts(at.term).zip(&evaluated.nodes) {
            let (derivatives, loadings) = (&evaluated.node_gradient[nodes.clone()], &input.nodes.loadings);
            input.add_predictor_gradient(&bins, derivatives, &mut self.in_parameters);
            if loadings.width > 0 {
                self.in_latent.add_rows(loadings, input.nodes.in_bins(&bins), derivatives);
            }
            if input.detection.is_none() || nodes.is_empty() {
                continue;
            }
            let in_arguments = if let Some(row) = input.latent_scale(at.term) {
                self.in_latent.add_row(row, evaluated.scale.argument_gradient[0]);
                evaluated.scale.argument_gradient
            } else {
                let point = InputPoint { term: at.term, bins: &bins, parameters: at.parameters, latent_log_scale: 0.0 };
                input.argument_gradient(point, derivatives, &mut evaluated.scratch)
            };
            input.add_argument_gradient(at.term, in_arguments, &mut self.in_parameters);
        }
    }
}

impl Model {
    /// The objective and its gradient at a point. The gradient in θ has only the part that the `priors` give.
    pub(super) fn value_and_gradient(
        &self,
        point: &[f64],
        objective: PenalisedObjective,
        stop: &Stop,
    ) -> Result<ValueAndGradient> {
        let (latent, parameters) = point.split_at(self.latent_prior.size());
        let prior = prior::evaluate(&self.priors, parameters);
        let product = self.layout.pattern.multiply(objective.precision, latent);
        let mut value = prior.value - 0.5 * dot(&product, latent);
        let mut gradient: Vec<f64> = product[..latent.len()].iter().map(|entry| -entry).chain(prior.gradient).collect();
        self.layout.sweep(
            stop,
            |number, part| self.sum_part(part, point, objective.terms.of_part(number)),
            |part, sums| {
                value += sums.value;
                sums.in_latent.add_to(&mut gradient);
                let places = self.problem.blocks[part.block].parameters.iter().zip(sums.in_parameters);
                places.for_each(|(&place, derivative)| gradient[latent.len() + place] += derivative);
            },
        )?;
        Ok(ValueAndGradient { value, gradient })
    }

    /// The value and the gradient of one part's terms.
    fn sum_part(&self, part: &Part, point: &[f64], objective: Objective<&[f64]>) -> PartSums<'_> {
        let (block, (latent, parameters)) =
            (&*self.problem.blocks[part.block], point.split_at(self.latent_prior.size()));
        let parameters = &block.select(parameters);
        if part.is_pointwise {
            return pointwise::sum_part(block, part, parameters, latent, objective);
        }
        let mut sums =
            PartSums { value: 0.0, in_parameters: vec![0.0; parameters.len()], in_latent: Additions::default() };
        let mut evaluated = Term::default();
        evaluated.spares_hessian = true;
        for (term, layout) in part.each() {
            let at = TermPoint { block, term, parameters, latent };
            sums.value += evaluated.evaluate(at, layout, objective);
            sums.add_gradient(block, at, &mut evaluated);
        }
        sums
    }

    /// The objective's Hessian at `point` times `direction`, by a forward difference from its `gradient` there.
    pub(super) fn hessian_vector_product(
        &self,
        point: &[f64],
        gradient: &[f64],
        direction: &[f64],
        objective: PenalisedObjective,
        stop: &Stop,
    ) -> Result<Vec<f64>> {
        let (step, mut moved) = (DIFFERENCE_STEP / largest(direction), point.to_vec());
        add_scaled(&mut moved, step, direction);
        let there = self.value_and_gradient(&moved, objective, stop)?.gradient;
        Ok(there.iter().zip(gradient).map(|(there, here)| (there - here) / step).collect())
    }
}
