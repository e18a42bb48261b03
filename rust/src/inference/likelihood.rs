//! The log-likelihood of a model with no latent effects, with its gradient and Hessian, in one pass.

use crate::control::{Result, Stop, Work, require};
use crate::numeric::vector::add_scaled;
use crate::problem::{Chunk, Inputs, Problem, Scratch};
use rayon::prelude::*;

/// A log density at some parameters, with its first two derivatives in them.
pub struct Evaluation {
    /// The log density.
    pub value: f64,
    /// Its gradient.
    pub gradient: Vec<f64>,
    /// Its square Hessian, by rows.
    pub hessian: Vec<f64>,
}

impl Evaluation {
    /// The zero function of this many parameters.
    pub fn zero(parameters: usize) -> Self {
        Self { value: 0.0, gradient: vec![0.0; parameters], hessian: vec![0.0; parameters * parameters] }
    }

    /// Adds an evaluation in some of the parameters, whose indices are `places`.
    pub fn add(&mut self, part: &Self, places: &[usize]) {
        let (all, width) = (self.gradient.len(), places.len());
        self.value += part.value;
        for (i, &a) in places.iter().enumerate() {
            self.gradient[a] += part.gradient[i];
            places.iter().enumerate().for_each(|(k, &b)| self.hessian[a * all + b] += part.hessian[i * width + k]);
        }
    }
}

/// The problem's log-likelihood at these parameters, with any latent variables at 0.
pub fn evaluate(problem: &Problem, parameters: &[f64], stop: &Stop) -> Result<Evaluation> {
    require(parameters.len() == problem.parameters, "the wrong number of parameters")?;
    Work::Pass.count();
    let parts =
        problem.chunks.par_iter().map(|chunk| stop.check().map(|()| evaluate_chunk(problem, chunk, parameters)));
    let mut total = Evaluation::zero(problem.parameters);
    for (part, chunk) in parts.collect::<Result<Vec<_>>>()?.iter().zip(&problem.chunks) {
        total.add(part, &problem.blocks[chunk.block].parameters);
    }
    Ok(total)
}

/// The log-likelihood of one chunk's terms, in their block's parameters. With J the inputs' gradients, and g and H a
/// term's derivatives in its inputs, the gradient is J'g and the Hessian is J'HJ plus g times each input's Hessian.
fn evaluate_chunk(problem: &Problem, chunk: &Chunk, parameters: &[f64]) -> Evaluation {
    let block = &problem.blocks[chunk.block];
    let (parameters, width) = (block.select(parameters), block.parameters.len());
    let (mut inputs, mut scratch) = (Inputs::default(), Scratch::default());
    let (mut gradient, mut hessian, mut line) = (vec![], vec![], vec![0.0; width]);
    let mut sum = Evaluation::zero(width);
    for term in chunk.terms.clone() {
        block.evaluate(term, &parameters, &mut inputs, &mut scratch);
        let n = inputs.values.len();
        gradient.resize(n, 0.0);
        hessian.resize(n * n, 0.0);
        sum.value += block.family.derivatives(term, &inputs.values, &mut gradient, &mut hessian);
        if width == 0 {
            continue;
        }
        for (a, row) in inputs.rows.chunks(width).enumerate() {
            add_scaled(&mut sum.gradient, gradient[a], row);
            line.fill(0.0);
            inputs.rows.chunks(width).zip(&hessian[a * n..]).for_each(|(other, &h)| add_scaled(&mut line, h, other));
            for (out, &slope) in sum.hessian.chunks_mut(width).zip(row).filter(|(_, slope)| **slope != 0.0) {
                add_scaled(out, slope, &line);
            }
        }
        for (&a, second) in inputs.curved.iter().zip(inputs.seconds.chunks(width * width)) {
            add_scaled(&mut sum.hessian, gradient[a], second);
        }
    }
    sum
}
