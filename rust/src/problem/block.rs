//! Terms that share a family and the sources of their inputs.

use super::input::{Input, Scratch};
use crate::control::{Result, require};
use crate::family::Family;
use std::ops::Range;

pub struct Block {
    pub family: Box<dyn Family>,
    pub inputs: Vec<Input>,
    pub terms: usize,
    /// How many there were before like ones were merged.
    pub records: usize,
    /// The problem's parameters that the block uses. Inside it, they are numbered by their place here.
    pub parameters: Vec<usize>,
}

/// One term's inputs, and their derivatives in the block's parameters.
#[derive(Default)]
pub struct Inputs {
    pub values: Vec<f64>,
    /// A gradient for each input.
    pub rows: Vec<f64>,
    /// The inputs that are not linear in the parameters, and a Hessian for each.
    pub curved: Vec<usize>,
    pub seconds: Vec<f64>,
}

impl Block {
    pub fn new(family: Box<dyn Family>, mut inputs: Vec<Input>, terms: usize) -> Result<Self> {
        require(inputs.iter().all(|input| input.bins.len() == terms), "each input needs bins for every term")?;
        let mut parameters = vec![];
        inputs.iter_mut().for_each(|input| input.bind(&mut parameters));
        let block = Self { family, inputs, terms, records: terms, parameters };
        let fits = (0..terms).all(|term| block.family.accepts(term, block.parts(term).count()));
        require(fits, "a term has the wrong number of inputs for its family")?;
        let latent_scales = |term: usize| block.parts(term).filter(|(input, _)| input.has_latent_scale).count();
        let has_any = block.inputs.iter().any(|input| input.has_latent_scale);
        let fits = !has_any || (0..terms).all(|term| latent_scales(term) <= 1);
        require(fits, "only one of a term's inputs may have a latent scale")?;
        Ok(block)
    }

    /// The source and the bins of each of a term's inputs.
    #[inline]
    pub fn parts(&self, term: usize) -> impl Iterator<Item = (&Input, Range<usize>)> {
        self.inputs.iter().flat_map(move |input| input.parts(term).map(move |bins| (input, bins)))
    }

    /// The rough work of a term, in nodes. It only decides how terms are shared among threads.
    pub fn cost(&self, term: usize) -> usize {
        let per_slice = |input: &Input| match &input.detection {
            None => 0,
            Some((detection, _)) if detection.error.is_some() => 400,
            Some(_) if input.has_latent_scale => 100,
            Some(_) => 20,
        };
        self.parts(term)
            .map(|(input, bins)| 20 + input.nodes.in_bins(&bins).len() + bins.len() * per_slice(input))
            .sum()
    }

    /// The block's share of the problem's parameters.
    pub fn select(&self, parameters: &[f64]) -> Vec<f64> {
        self.parameters.iter().map(|&index| parameters[index]).collect()
    }

    pub fn evaluate(&self, term: usize, parameters: &[f64], out: &mut Inputs, scratch: &mut Scratch) {
        let width = parameters.len();
        out.values.clear();
        out.rows.clear();
        out.curved.clear();
        out.seconds.clear();
        for (input, bins) in self.parts(term) {
            let (row, second) = (out.rows.len(), out.seconds.len());
            out.rows.resize(row + width, 0.0);
            let value = if input.is_plain(&bins) {
                input.plain(&bins, parameters, &mut out.rows[row..])
            } else {
                out.curved.push(out.values.len());
                out.seconds.resize(second + width * width, 0.0);
                input.aggregate(term, &bins, parameters, (&mut out.rows[row..], &mut out.seconds[second..]), scratch)
            };
            out.values.push(value);
        }
    }
}
