//! The prior of the latent variables: a Gaussian Markov random field (GMRF; Rue and Held 2005) with mean zero.
//!
//! Its precision Q(θ) is block diagonal, with a block for each *effect*. Each block is a Kronecker product of
//! *factors*, and each factor is a [`Precision`] with a few hyperparameters. θ is all of the hyperparameters.
//! Engines see only the whole, which is a [`LatentPrior`].
//!
//! To add a kind of factor, implement [`Precision`] in a file of its own, and name it in [`build`]. A kind that is a
//! sum of fixed matrices need only implement [`matrix_sum::Coefficients`], and a process in time only
//! [`markov_chain::Transition`].

mod ar1;
mod car;
mod data;
mod effect;
mod elements;
mod iid;
mod latent_prior;
mod markov_chain;
pub mod matrix_sum;
mod random_walk;
mod spde;
#[cfg(test)]
mod tests;
mod unstructured;

pub use data::Data;
pub use effect::KroneckerFactor;
pub use latent_prior::{Gmrf, LatentPrior, Scale};

use crate::control::{Error, Result, Stop, require};
use crate::numeric::{Dual, Real};
use crate::quadrature::Point;
use crate::sparse::Pattern;
use std::ops::Range;
use std::sync::Arc;

/// The most latent variables in a model. A fit keeps dozens of vectors of this length, so more would not fit in
/// memory, and a failed allocation would end the process.
const MAX_VARIABLES: usize = 100_000_000;

/// Builds the kind of precision that has this name.
pub fn build(kind: &str, mut data: Data, stop: &Stop) -> Result<Arc<dyn Precision>> {
    let precision: Arc<dyn Precision> = match kind {
        "ar1" => Arc::new(markov_chain::build::<ar1::Ar1>(&mut data)?),
        "car" => Arc::new(car::build(&mut data, stop)?),
        "iid" => Arc::new(iid::build(&mut data)?),
        "rw" => Arc::new(markov_chain::build::<random_walk::RandomWalk>(&mut data)?),
        "spde" | "barrier-spde" => Arc::new(spde::build::<spde::Isotropic>(&mut data, stop)?),
        "anisotropic-spde" => Arc::new(spde::build::<spde::Anisotropic>(&mut data, stop)?),
        "unstructured" => Arc::new(unstructured::build(&mut data)?),
        _ => return Err(Error::Invalid(format!("no precision is called '{kind}'"))),
    };
    // Python passes every kind its size, also where the other data already give it.
    let is_as_stated = data.optional("size")?.is_none_or(|size| size == [precision.size() as f64]);
    require(is_as_stated, "'size' is not the number of levels that the other data give")?;
    data.require_all_read()?;
    Ok(precision)
}

/// A sparse, positive definite matrix that depends on some hyperparameters. Its rows are called *levels*.
///
/// In every method, `theta` holds this precision's hyperparameters alone, and they are finite. The other methods are
/// called only where [`Precision::values`] gives some.
pub trait Precision: Send + Sync {
    /// The entries of the lower triangle that may be other than zero.
    fn pattern(&self) -> &Pattern;

    /// The number of levels.
    fn size(&self) -> usize {
        self.pattern().size()
    }

    /// The length of `theta`.
    fn hyperparameter_count(&self) -> usize;

    /// The value of each slot of the pattern, or `None` where `theta` is impossible.
    fn values(&self, theta: &[f64]) -> Option<Vec<f64>>;

    /// For each hyperparameter, the derivatives of [`Precision::values`].
    fn derivatives(&self, theta: &[f64]) -> Vec<Vec<f64>>;

    /// The log determinant and its gradient. Both are NaN where rounding makes the matrix singular.
    fn log_determinant(&self, theta: &[f64], stop: &Stop) -> Result<Differentiated>;

    /// The log determinant to within about 0.001, for a sampler, which asks for thousands. It must depend on `theta`
    /// alone, and not on earlier calls.
    fn approximate_log_determinant(&self, theta: &[f64], stop: &Stop) -> Result<f64> {
        Ok(self.log_determinant(theta, stop)?.value)
    }

    /// Multiplies vectors by a matrix R for which RR' is the covariance, so that white noise becomes draws. The
    /// vectors are given and returned one after another.
    fn draw(&self, theta: &[f64], white: &[f64], stop: &Stop) -> Result<Vec<f64>>;

    /// Where each level lies in the plane, if it does. Positions only guide the order of elimination.
    fn positions(&self) -> Option<&[Point]> {
        None
    }

    /// The log density of a joint prior on `theta`, up to a constant, if there is one.
    fn log_hyperprior(&self, _theta: &[f64]) -> Option<Differentiated> {
        None
    }

    /// The hyperparameters that are log standard deviations. The sampler has special moves for them.
    fn log_sds(&self) -> Vec<LogSd> {
        vec![]
    }
}

/// A function's value with its gradient.
#[derive(Clone, Debug)]
pub struct Differentiated {
    pub value: f64,
    pub gradient: Vec<f64>,
}

/// A hyperparameter whose rise by t multiplies some levels by exp(t), and changes nothing else.
pub struct LogSd {
    /// Its index in the precision's `theta`.
    pub hyperparameter: usize,
    pub levels: Range<usize>,
}

/// θ as dual numbers that carry no derivative.
fn constants(theta: &[f64]) -> Vec<Dual> {
    theta.iter().map(|&value| Dual::constant(value)).collect()
}

/// For each hyperparameter in turn, θ as dual numbers that carry the derivative in it.
fn partials(theta: &[f64]) -> impl Iterator<Item = Vec<Dual>> {
    (0..theta.len()).map(|k| {
        let mut duals = constants(theta);
        duals[k].slope = 1.0;
        duals
    })
}
