//! A faster way through a part in which every input is a single node, as for data on a field's cells.
//! It works an input at a time rather than a term at a time.

use super::additions::Additions;
use super::layout::Part;
use super::pass::PartSums;
use super::term::{Objective, add_third_derivatives};
use crate::family::expectation::{Cubature, Normal};
use crate::numeric::vector::add_scaled;
use crate::problem::{Block, Input};

/// The node that an input gives each of a part's terms.
#[inline]
fn nodes<'a>(input: &'a Input, part: &Part) -> impl Iterator<Item = usize> + Clone + use<'a> {
    input.bins[part.terms.clone()].iter().map(|bins| input.nodes.bins[bins.start])
}

/// The terms of such a part, at one point.
pub(super) struct PointwiseTerms<'a> {
    /// The block that holds the terms.
    block: &'a Block,
    /// The index in the block of the first term.
    first: usize,
    /// The inputs of each term in turn.
    values: Vec<f64>,
    /// The indices of the random inputs.
    pub random: Vec<usize>,
    /// Working memory for averages over the inputs.
    cubature: Cubature,
}

impl<'a> PointwiseTerms<'a> {
    /// Finds the inputs of a part's terms at u.
    #[inline]
    pub fn new(block: &'a Block, part: &Part, parameters: &[f64], latent: &[f64]) -> Self {
        let n = block.inputs.len();
        let mut values = vec![0.0; n * part.terms.len()];
        for (a, input) in block.inputs.iter().enumerate() {
            for (value, node) in values[a..].iter_mut().step_by(n).zip(nodes(input, part)) {
                let fixed = input.predictor(node, parameters) + input.log_weight(node);
                *value = fixed + input.nodes.loadings.row(node).dot(latent);
            }
        }
        let random = (0..n).filter(|&a| block.inputs[a].nodes.loadings.width > 0).collect();
        Self { block, first: part.terms.start, values, random, cubature: Cubature::default() }
    }

    /// Returns the value of the part's `k`th term, and writes its gradient and Hessian in its inputs. Given the part's
    /// `moments`, they are means over N(m, S).
    #[inline(always)]
    pub fn derivatives(&mut self, k: usize, moments: Option<&[f64]>, out: (&mut [f64], &mut [f64])) -> f64 {
        let (n, square) = (self.block.inputs.len(), self.random.len().pow(2));
        let (term, mean) = (self.first + k, &self.values[k * n..][..n]);
        let Some(moments) = moments else { return self.block.family.derivatives(term, mean, out.0, out.1) };
        let normal = Normal { mean, random: &self.random, covariance: &moments[k * square..][..square] };
        self.block.family.expectation(term, &normal, out, &mut self.cubature)
    }

    /// Returns the sum of an objective over the terms, and each term's derivatives of it in its inputs.
    #[inline]
    fn differentiate(mut self, part: &Part, objective: Objective<&[f64]>) -> (f64, Vec<f64>) {
        let (block, n, mut value) = (self.block, self.block.inputs.len(), 0.0);
        let (mut gradients, mut hessian) = (vec![0.0; self.values.len()], vec![0.0; n * n]);
        let each = gradients.chunks_exact_mut(n).enumerate();
        self.cubature.spares_hessian = true;
        match objective {
            Objective::Joint => each.for_each(|(k, out)| value += self.derivatives(k, None, (out, &mut hessian))),
            Objective::Expected(moments) => {
                each.for_each(|(k, out)| value += self.derivatives(k, Some(moments), (out, &mut hessian)));
            }
            Objective::WithLogDeterminant(moments) => {
                let (square, mut duals) = (self.random.len().pow(2), vec![]);
                for (k, gradient) in each {
                    value += self.derivatives(k, None, (gradient, &mut hessian));
                    let (mean, covariance) = (&self.values[k * n..][..n], &moments[k * square..][..square]);
                    let inputs = Normal { mean, random: &self.random, covariance };
                    add_third_derivatives(block, self.first + k, &inputs, &mut duals, gradient);
                }
            }
            Objective::DerivativeAlong(direction) => {
                for (k, gradient) in each {
                    value += self.derivatives(k, None, (gradient, &mut hessian));
                    gradient.fill(0.0);
                    for &a in &self.random {
                        let input = &block.inputs[a];
                        let row = input.nodes.loadings.row(input.nodes.bins[input.bins[part.terms.start + k].start]);
                        add_scaled(gradient, row.dot(direction), &hessian[a * n..]);
                    }
                }
            }
        }
        (value, gradients)
    }
}

/// The value and the gradient of an objective over a part's terms.
pub(super) fn sum_part<'a>(
    block: &'a Block,
    part: &Part,
    parameters: &[f64],
    latent: &[f64],
    objective: Objective<&[f64]>,
) -> PartSums<'a> {
    let (value, gradients) = PointwiseTerms::new(block, part, parameters, latent).differentiate(part, objective);
    let (mut in_parameters, mut in_latent) = (vec![0.0; parameters.len()], Additions::default());
    for (a, input) in block.inputs.iter().enumerate() {
        let derivatives = || gradients[a..].iter().step_by(block.inputs.len()).zip(nodes(input, part));
        input.add_rows(derivatives(), &mut in_parameters);
        if input.nodes.loadings.width > 0 {
            in_latent.add_each_row(&input.nodes.loadings, derivatives());
        }
    }
    PartSums { value, in_parameters, in_latent }
}
