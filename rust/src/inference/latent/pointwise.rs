//! A faster pass for a part in which every input is a single node, as for data on the field's own cells.
//! It works an input at a time rather than a term at a time.

use super::layout::Part;
use super::pass::Additions;
use crate::family::expectation::{Cubature, Normal};
use crate::problem::{Block, Input};

/// The part's value. Its gradients are added to the last two. With `moments` it is the mean over the field.
pub(super) fn evaluate<'a>(
    (block, part): (&'a Block, &Part),
    (parameters, latent): (&[f64], &[f64]),
    moments: Option<&[f64]>,
    in_parameters: &mut [f64],
    in_latent: &mut Additions<'a>,
) -> f64 {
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
    let (mut slopes, mut hessian, mut cubature) = (vec![0.0; values.len()], vec![0.0; n * n], Cubature::default());
    cubature.spares_hessian = true;
    let (mut sum, square) = (0.0, random.len().pow(2));
    for (k, (mean, gradient)) in values.chunks_exact(n).zip(slopes.chunks_exact_mut(n)).enumerate() {
        let term = part.terms.start + k;
        sum += match moments {
            Some(moments) => {
                let normal = Normal { mean, random: &random, covariance: &moments[k * square..][..square] };
                block.family.expectation(term, &normal, (gradient, &mut hessian), &mut cubature)
            }
            None => block.family.derivatives(term, mean, gradient, &mut hessian),
        };
    }

    for (a, input) in block.inputs.iter().enumerate() {
        let slopes = || slopes[a..].iter().step_by(n).zip(nodes(input));
        input.add_rows(slopes(), in_parameters);
        if input.nodes.loadings.width > 0 {
            in_latent.entries.reserve(part.terms.len() * input.nodes.loadings.width);
            slopes().for_each(|(&slope, node)| in_latent.add(input.nodes.loadings.row(node), slope));
        }
    }
    sum
}
