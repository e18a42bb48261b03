//! Observation likelihoods. A family gives one term's log-likelihood as a function of its inputs,
//! each a log aggregate or a plain predictor. It knows nothing of nodes, parameters or engines.

mod captures;
mod catch;
mod counts;
mod declaration;
pub mod expectation;
pub mod key;
mod normal;
mod occupancy;
mod poisson;
mod presence;
mod sighting;
mod skew;
#[cfg(test)]
mod tests;
mod tweedie;
mod visits;

use crate::control::{Error, Result, require};
use crate::numeric::{Dual, Jet, Real};
use expectation::{Cubature, Normal};
use std::collections::HashMap;

/// A likelihood of `N` inputs, written once. Its derivatives come from jets.
pub trait Likelihood<const N: usize> {
    fn log_likelihood<R: Real>(&self, term: usize, inputs: [R; N]) -> R;

    /// As [`Family::is_linear`].
    fn is_linear(&self, _term: usize, _input: usize) -> bool {
        false
    }
}

/// A likelihood with its own chain rule, for terms with any number of inputs.
pub trait Derivatives<T> {
    /// Returns the log-likelihood, and fills in its gradient and its square Hessian.
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T;
}

/// What engines see.
pub trait Family: Derivatives<f64> + Derivatives<Dual> + Send + Sync {
    /// Whether the term takes this many inputs.
    fn accepts(&self, term: usize, inputs: usize) -> bool;

    /// Whether the term is linear in the sum behind this input, which spares the engines that sum's variance.
    fn is_linear(&self, _term: usize, _input: usize) -> bool {
        false
    }

    /// The mean of [`Derivatives::derivatives`] over normal inputs.
    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        cubature.average(self, term, normal, out)
    }
}

/// Makes a [`Family`] of a [`Likelihood`].
struct Automatic<L, const N: usize>(L);

impl<T: Real, L: Likelihood<N>, const N: usize> Derivatives<T> for Automatic<L, N> {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        let jet = self.0.log_likelihood(term, Jet::variables(std::array::from_fn(|i| inputs[i])));
        gradient.copy_from_slice(&jet.gradient);
        hessian.copy_from_slice(jet.hessian.as_flattened());
        jet.value
    }
}

impl<L: Likelihood<N> + Send + Sync, const N: usize> Family for Automatic<L, N> {
    fn accepts(&self, _: usize, inputs: usize) -> bool {
        inputs == N
    }

    fn is_linear(&self, term: usize, input: usize) -> bool {
        self.0.is_linear(term, input)
    }
}

fn automatic<const N: usize>(likelihood: impl Likelihood<N> + Send + Sync + 'static) -> Result<Box<dyn Family>> {
    Ok(Box::new(Automatic(likelihood)))
}

/// What a source hands to its family: columns of observations, and words that choose a variant.
#[derive(Clone, Default)]
pub struct Data {
    pub terms: usize,
    pub columns: HashMap<String, Vec<f64>>,
    pub options: Vec<String>,
}

impl Data {
    /// A column with one value per term.
    fn column(&mut self, name: &str) -> Result<Vec<f64>> {
        self.column_of(name, self.terms)
    }

    fn column_of(&mut self, name: &str, len: usize) -> Result<Vec<f64>> {
        let column = self.columns.remove(name).filter(|column| column.len() == len);
        column.ok_or_else(|| Error::Invalid(format!("the family needs {len} values of '{name}'")))
    }

    /// Where each term's entries start in other columns, from a column of how many it has.
    fn offsets(&mut self, name: &str) -> Result<Vec<usize>> {
        let (sizes, mut offsets) = (self.column(name)?, vec![0]);
        require(sizes.iter().all(|size| (0.0..1e9).contains(size)), "a term has a whole number of entries")?;
        sizes.iter().for_each(|&size| offsets.push(offsets[offsets.len() - 1] + size as usize));
        Ok(offsets)
    }

    fn has(&self, option: &str) -> bool {
        self.options.iter().any(|given| given == option)
    }
}

pub fn build(name: &str, data: Data) -> Result<Box<dyn Family>> {
    match name {
        "captures" => captures::build(data),
        "catch" => catch::build(data),
        "declaration" => declaration::build(data),
        "counts" => counts::build(data),
        "normal" => normal::build(data),
        "occupancy" => occupancy::build(data),
        "poisson" => poisson::build(data),
        "presence" => presence::build(data),
        "sighting" => sighting::build(data),
        "tweedie" => tweedie::build(data),
        "visits" => visits::build(data),
        _ => Err(Error::Invalid(format!("no family is called '{name}'"))),
    }
}
