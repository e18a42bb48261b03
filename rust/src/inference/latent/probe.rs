//! One block's terms at given latent variables, for simulation and for checks.

use super::term::{Term, TermPoint};
use crate::control::{Result, Stop, require};
use crate::problem::{Block, Problem};
use rayon::prelude::*;

/// How many terms a thread takes at a time. It is enough to hide the cost of their working memory.
const TERMS_PER_TASK: usize = 64;

/// A block and the parameters that it uses. It fails unless the block exists and the vectors fit the problem.
fn checked_block<'a>(
    problem: &'a Problem,
    block: usize,
    parameters: &[f64],
    latent: &[f64],
) -> Result<(&'a Block, Vec<f64>)> {
    let fits = parameters.len() == problem.parameters && latent.len() >= problem.latent();
    require(fits && block < problem.blocks.len(), "no such block, parameters or field")?;
    Ok((&problem.blocks[block], problem.blocks[block].select(parameters)))
}

/// The values of the inputs of every term in a block, one term after another.
pub fn inputs(problem: &Problem, block: usize, parameters: &[f64], latent: &[f64], stop: &Stop) -> Result<Vec<f64>> {
    let (block, parameters) = checked_block(problem, block, parameters, latent)?;
    let parts = (0..block.terms).into_par_iter().step_by(TERMS_PER_TASK).map(|first| {
        let (mut evaluated, mut values) = (Term::default(), vec![]);
        for term in first..block.terms.min(first + TERMS_PER_TASK) {
            stop.check()?;
            evaluated.find_inputs(TermPoint { block, term, parameters: &parameters, latent }, std::iter::empty(), 0.0);
            values.extend_from_slice(&evaluated.values);
        }
        Ok(values)
    });
    Ok(parts.collect::<Result<Vec<_>>>()?.concat())
}

/// Each term's log-likelihood and its derivative in its first input, for any number of sets of [`inputs`].
pub fn terms(block: &Block, inputs: &[f64], stop: &Stop) -> Result<Vec<[f64; 2]>> {
    let sizes: Vec<usize> = (0..block.terms).map(|term| block.parts(term).count()).collect();
    let width: usize = sizes.iter().sum();
    require(inputs.len().is_multiple_of(width), "a set needs every input of every term")?;
    let sets = inputs.par_chunks(width.max(1)).map(|mut rest| {
        stop.check()?;
        let (mut gradient, mut hessian) = (vec![], vec![]);
        let each = sizes.iter().enumerate().map(|(term, &n)| {
            let values;
            (values, rest) = rest.split_at(n);
            gradient.resize(n, 0.0);
            hessian.resize(n * n, 0.0);
            [block.family.derivatives(term, values, &mut gradient, &mut hessian), gradient[0]]
        });
        Ok(each.collect::<Vec<_>>())
    });
    Ok(sets.collect::<Result<Vec<_>>>()?.concat())
}

/// For each site in an occupancy block, the probability that it is occupied, given the data and these latent variables.
/// That is the term's derivative in its first input, which is added to the log-likelihood of the occupied state alone.
pub fn state_probabilities(
    problem: &Problem,
    block: usize,
    parameters: &[f64],
    latent: &[f64],
    stop: &Stop,
) -> Result<Vec<f64>> {
    let inputs = inputs(problem, block, parameters, latent, stop)?;
    Ok(terms(&problem.blocks[block], &inputs, stop)?.into_iter().map(|[_, derivative]| derivative).collect())
}

/// For each term in a block, the greatest predictor among the nodes of its first input.
pub fn peaks(problem: &Problem, block: usize, parameters: &[f64], latent: &[f64]) -> Result<Vec<f64>> {
    let (block, parameters) = checked_block(problem, block, parameters, latent)?;
    let each = block.inputs.iter().take(1).flat_map(|input| input.bins.iter().map(move |bins| (input, bins)));
    let peaks = each.map(|(input, bins)| {
        let mut predictors = vec![0.0; input.nodes.in_bins(bins).len()];
        input.add_predictors(input.nodes.in_bins(bins), &parameters, latent, &mut predictors);
        predictors.into_iter().fold(f64::NEG_INFINITY, f64::max)
    });
    Ok(peaks.collect())
}
