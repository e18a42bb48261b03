//! A block with only some of another's terms: for fits that hold records out, and to work like terms out once.

use super::{Block, Input};
use crate::control::{Result, require};
use crate::family::expectation::{Cubature, Normal};
use crate::family::{Derivatives, Family};
use crate::numeric::{Dual, Real};
use std::collections::HashMap;
use std::sync::Arc;

struct Selected {
    whole: Arc<Block>,
    terms: Vec<usize>,
    /// How many terms each stands for.
    copies: Vec<f64>,
}

impl Selected {
    #[inline]
    fn multiplied<T: Real>(&self, term: usize, value: T, gradient: &mut [T], hessian: &mut [T]) -> T {
        let copies = self.copies[term];
        if copies != 1.0 {
            gradient.iter_mut().chain(hessian).for_each(|entry| *entry = *entry * copies);
        }
        value * copies
    }
}

impl Derivatives<f64> for Selected {
    fn derivatives(&self, term: usize, inputs: &[f64], gradient: &mut [f64], hessian: &mut [f64]) -> f64 {
        let value = self.whole.family.derivatives(self.terms[term], inputs, gradient, hessian);
        self.multiplied(term, value, gradient, hessian)
    }
}

impl Derivatives<Dual> for Selected {
    fn derivatives(&self, term: usize, inputs: &[Dual], gradient: &mut [Dual], hessian: &mut [Dual]) -> Dual {
        let value = self.whole.family.derivatives(self.terms[term], inputs, gradient, hessian);
        self.multiplied(term, value, gradient, hessian)
    }
}

impl Family for Selected {
    fn accepts(&self, term: usize, inputs: usize) -> bool {
        self.whole.family.accepts(self.terms[term], inputs)
    }

    fn is_linear(&self, term: usize, input: usize) -> bool {
        self.whole.family.is_linear(self.terms[term], input)
    }

    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        let value = self.whole.family.expectation(self.terms[term], normal, (out.0, out.1), cubature);
        self.multiplied(term, value, out.0, out.1)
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
    ///
    /// `kinds`, unless empty, is equal for those of the whole's terms that have equal observations. Any of them whose
    /// inputs are equal single nodes too, such as the empty sites of one cell, then become one term.
    pub fn keeping(whole: Arc<Self>, mut terms: Vec<usize>, kinds: &[usize]) -> Result<Self> {
        let fits = terms.iter().all(|&term| term < whole.terms) && (kinds.is_empty() || kinds.len() == whole.terms);
        require(fits, "no such term")?;
        let (records, mut copies) = (terms.len(), vec![1.0; terms.len()]);
        if !kinds.is_empty() {
            let (mut places, mut single, mut others) = (HashMap::new(), Vec::<(usize, f64)>::new(), vec![]);
            for term in terms {
                let Some(key) = whole.key(term) else {
                    others.push((term, 1.0));
                    continue;
                };
                let place = *places.entry((kinds[term], key)).or_insert(single.len());
                single.resize(single.len().max(place + 1), (term, 0.0));
                single[place].1 += 1.0;
            }
            // Terms of single nodes come first, since a run of them has a faster pass.
            (terms, copies) = single.into_iter().chain(others).unzip();
        }
        let (mut inputs, count) = (whole.inputs.clone(), terms.len());
        inputs.iter_mut().for_each(|input| keep(input, &terms));
        Ok(Self { records, ..Self::new(Box::new(Selected { whole, terms, copies }), inputs, count)? })
    }

    /// All that a term's inputs depend on, if each is one node. Weights need only agree to rounding.
    fn key(&self, term: usize) -> Option<Vec<u64>> {
        let mut key = vec![];
        for (input, bins) in self.parts(term) {
            let (nodes, node) = (&input.nodes, input.is_plain(&bins).then_some(input.nodes.bins[bins.start])?);
            key.push((input.log_weight(node) * 1e10).round() as i64 as u64);
            key.extend((0..nodes.columns.len()).map(|k| nodes.x(k, node).to_bits()));
            key.extend(nodes.loadings.row(node).entries().flat_map(|(i, share)| [u64::from(i), share.to_bits()]));
        }
        Some(key)
    }
}
