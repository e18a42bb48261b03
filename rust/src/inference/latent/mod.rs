//! Engines for a model with a field u. `docs/models.md` derives them.
//!
//! Both approximate u by N(m, S), where S⁻¹ is the field's precision Q plus the data's *curvature*: a
//! weight for each node, and a *piece* −ρ'Wρ for each term. Row a of ρ is the gradient in u of the term's
//! input a, and W = H − diag(g) holds the term's derivatives in its inputs. A *point* is u followed by
//! the parameters, among which are the hyperparameters θ.

mod curvature;
mod engine;
mod for_sampler;
mod laplace;
mod layout;
mod pass;
mod pointwise;
mod probe;
mod spread;
mod sums;
mod term;
mod variational;

pub use engine::{Engine, Outcome};
pub use probe::{first_slopes, inputs, peaks, terms};

use super::prior::Prior;
use crate::control::{Result, Stop, require};
use crate::precision::{Gmrf, LatentPrior};
use crate::problem::Problem;
use crate::sparse::Symbolic;
use layout::Layout;
use std::sync::Arc;

pub struct Model {
    pub problem: Arc<Problem>,
    pub latent_prior: Arc<LatentPrior>,
    pub priors: Vec<Prior>,
    layout: Layout,
    /// Where Q's entries lie in the layout's pattern.
    slots: Vec<u32>,
    symbolic: Arc<Symbolic>,
}

impl Model {
    pub fn new(problem: Arc<Problem>, latent_prior: Arc<LatentPrior>, priors: Vec<Prior>, stop: &Stop) -> Result<Self> {
        latent_prior.require_parameters(problem.parameters)?;
        require(priors.iter().all(|prior| prior.row.len() == problem.parameters), "a prior has the wrong length")?;
        let layout = Layout::new(&problem, &latent_prior, stop)?;
        let symbolic = Arc::new(Symbolic::new(&layout.pattern, &latent_prior.positions(), stop)?);
        Ok(Self { slots: latent_prior.slots(&layout.pattern), problem, latent_prior, priors, layout, symbolic })
    }

    /// Q, on the layout's pattern.
    pub fn precision(&self, gmrf: &Gmrf) -> Vec<f64> {
        gmrf.precision(&self.slots, self.layout.pattern.slots())
    }

    /// The part of a point that follows u.
    pub fn parameters<'a>(&self, point: &'a [f64]) -> &'a [f64] {
        &point[self.latent_prior.size()..]
    }
}
