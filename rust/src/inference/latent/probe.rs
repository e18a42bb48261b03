//! One block's terms at a given field, for simulation and for checks.

use super::term::Term;
use crate::control::{Result, Stop, require};
use crate::problem::{Block, Problem};
use rayon::prelude::*;

const TERMS_AT_ONCE: usize = 64;

fn chosen<'a>(problem: &'a Problem, block: usize, parameters: &[f64], latent: &[f64]) -> Result<(&'a Block, Vec<f64>)> {
    let fits = parameters.len() == problem.parameters && latent.len() >= problem.latent();
    require(fits && block < problem.blocks.len(), "no such block, parameters or field")?;
    Ok((&problem.blocks[block], problem.blocks[block].select(parameters)))
}

/// The inputs of every term, one after another.
pub fn inputs(problem: &Problem, block: usize, parameters: &[f64], latent: &[f64], stop: &Stop) -> Result<Vec<f64>> {
    let (block, parameters) = chosen(problem, block, parameters, latent)?;
    let parts = (0..block.terms).into_par_iter().step_by(TERMS_AT_ONCE).map(|first| {
        let (mut state, mut values) = (Term::default(), vec![]);
        for term in first..block.terms.min(first + TERMS_AT_ONCE) {
            stop.check()?;
            state.find_inputs((block, term), (&parameters, latent), std::iter::empty());
            values.extend_from_slice(&state.values);
        }
        Ok(values)
    });
    Ok(parts.collect::<Result<Vec<_>>>()?.concat())
}

/// Each term's log-likelihood and its slope in its first input, for any number of sets of [`inputs`].
pub fn terms(block: &Block, inputs: &[f64], stop: &Stop) -> Result<Vec<[f64; 2]>> {
    let sizes: Vec<usize> = (0..block.terms).map(|term| block.parts(term).count()).collect();
    let width: usize = sizes.iter().sum();
    require(inputs.len().is_multiple_of(width), "a set needs every input of every term")?;
    let sets = inputs.par_chunks(width.max(1)).map(|mut rest| {
        stop.check()?;
        let (mut gradient, mut hessian) = (vec![], vec![]);
        let each = sizes.iter().enumerate().map(|(term, &n)| {
            let own;
            (own, rest) = rest.split_at(n);
            gradient.resize(n, 0.0);
            hessian.resize(n * n, 0.0);
            [block.family.derivatives(term, own, &mut gradient, &mut hessian), gradient[0]]
        });
        Ok(each.collect::<Vec<_>>())
    });
    Ok(sets.collect::<Result<Vec<_>>>()?.concat())
}

/// For each term, its slope in its first input.
pub fn first_slopes(
    problem: &Problem,
    block: usize,
    parameters: &[f64],
    latent: &[f64],
    stop: &Stop,
) -> Result<Vec<f64>> {
    let inputs = inputs(problem, block, parameters, latent, stop)?;
    Ok(terms(&problem.blocks[block], &inputs, stop)?.into_iter().map(|[_, slope]| slope).collect())
}

/// For each term, the greatest predictor among the nodes of its first input.
pub fn peaks(problem: &Problem, block: usize, parameters: &[f64], latent: &[f64]) -> Result<Vec<f64>> {
    let (block, parameters) = chosen(problem, block, parameters, latent)?;
    let each = block.inputs.iter().take(1).flat_map(|input| input.bins.iter().map(move |bins| (input, bins)));
    let peaks = each.map(|(input, bins)| {
        let mut predictors = vec![0.0; input.nodes.in_bins(bins).len()];
        input.add_predictors(input.nodes.in_bins(bins), &parameters, latent, &mut predictors);
        predictors.into_iter().fold(f64::NEG_INFINITY, f64::max)
    });
    Ok(peaks.collect())
}
