//! A block with only some of another's terms, for fits that hold records out.

use super::{Block, Input};
use crate::control::{Result, require};
use crate::family::expectation::{Cubature, Normal};
use crate::family::{Derivatives, Family};
use crate::numeric::Dual;
use std::sync::Arc;

struct Selected {
    whole: Arc<Block>,
    terms: Vec<usize>,
}

impl Derivatives<f64> for Selected {
    fn derivatives(&self, term: usize, inputs: &[f64], gradient: &mut [f64], hessian: &mut [f64]) -> f64 {
        self.whole.family.derivatives(self.terms[term], inputs, gradient, hessian)
    }
}

impl Derivatives<Dual> for Selected {
    fn derivatives(&self, term: usize, inputs: &[Dual], gradient: &mut [Dual], hessian: &mut [Dual]) -> Dual {
        self.whole.family.derivatives(self.terms[term], inputs, gradient, hessian)
    }
}

impl Family for Selected {
    fn accepts(&self, term: usize, inputs: usize) -> bool {
        self.whole.family.accepts(self.terms[term], inputs)
    }

    fn is_linear(&self, term: usize) -> bool {
        self.whole.family.is_linear(self.terms[term])
    }

    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        self.whole.family.expectation(self.terms[term], normal, out, cubature)
    }
}

fn keep(input: &mut Input, terms: &[usize]) {
    input.bins = terms.iter().map(|&term| input.bins[term].clone()).collect();
    if let Some((detection, arguments)) = &mut input.detection {
        detection.error.iter_mut().for_each(|(_, recorded)| *recorded = terms.iter().map(|&t| recorded[t]).collect());
        arguments.iter_mut().for_each(|argument| keep(argument, terms));
    }
}

impl Block {
    /// It shares the nodes and the observations of the whole.
    pub fn keeping(whole: Arc<Self>, terms: Vec<usize>) -> Result<Self> {
        require(terms.iter().all(|&term| term < whole.terms), "no such term")?;
        let (mut inputs, count) = (whole.inputs.clone(), terms.len());
        inputs.iter_mut().for_each(|input| keep(input, &terms));
        Self::new(Box::new(Selected { whole, terms }), inputs, count)
    }
}
