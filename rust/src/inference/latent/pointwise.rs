//! A faster pass for a part in which every input is a single node, as for data on a field's cells.
//! It works an input at a time rather than a term at a time.

use super::additions::Additions;
use super::layout::Part;
use super::pass::PartSums;
use crate::family::expectation::{Cubature, Normal};
use crate::problem::{Block, Input};

/// The value and the gradient of a part's terms at u. Given the part's `moments`, they are means over N(m, S) instead.
pub(super) fn sum_part<'a>(
    block: &'a Block,
    part: &Part,
    parameters: &[f64],
    latent: &[f64],
    moments: Option<&[f64]>,
) -> PartSums<'a> {
    let n = block.inputs.len();
    let nodes = |input: &'a Input| input.bins[part.terms.clone()].iter().map(|bins| input.nodes.bins[bins.start]);
    let mut values = vec![0.0; n * part.terms.len()];
    for (a, input) in block.inputs.iter().enumerate() {
        for (value, node) in values[a..].iter_mut().step_by(n).zip(nodes(input)) {
            *value =
                input.predictor(node, parameters) + input.log_weight(node) + input.nodes.loadings.row(node).dot(latent);
        }
    }

    let random: Vec<usize> = (0..n).filter(|&a| block.inputs[a].nodes.loadings.width > 0).collect();
    let (mut gradients, mut hessian, mut cubature) = (vec![0.0; values.len()], vec![0.0; n * n], Cubature::default());
    cubature.spares_hessian = true;
    let (mut value, square) = (0.0, random.len().pow(2));
    for (k, (mean, gradient)) in values.chunks_exact(n).zip(gradients.chunks_exact_mut(n)).enumerate() {
        let term = part.terms.start + k;
        value += match moments {
            Some(moments) => {
                let normal = Normal { mean, random: &random, covariance: &moments[k * square..][..square] };
                block.family.expectation(term, &normal, (gradient, &mut hessian), &mut cubature)
            }
            None => block.family.derivatives(term, mean, gradient, &mut hessian),
        };
    }

    let (mut in_parameters, mut in_latent) = (vec![0.0; parameters.len()], Additions::default());
    for (a, input) in block.inputs.iter().enumerate() {
        let derivatives = || gradients[a..].iter().step_by(n).zip(nodes(input));
        input.add_rows(derivatives(), &mut in_parameters);
        if input.nodes.loadings.width > 0 {
            in_latent.entries.reserve(part.terms.len() * input.nodes.loadings.width);
            derivatives().for_each(|(&derivative, node)| in_latent.add_row(input.nodes.loadings.row(node), derivative));
        }
    }
    PartSums { value, in_parameters, in_latent }
}
