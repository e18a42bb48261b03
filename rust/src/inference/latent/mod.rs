//! The variational and Laplace engines, for a model with latent variables u. `docs/models.md` derives them.
//!
//! The prior of u is a GMRF whose precision Q depends on the hyperparameters θ. Both engines approximate its posterior
//! by N(m, S). These words are used throughout:
//!
//! - A *point* is u, or its mean m, followed by all the parameters. The *coefficients* are the parameters other than θ.
//!   To *profile* is to maximise over them too. A *joint hyperprior* is on several members of θ at once, as the LKJ
//!   prior is on correlations.
//! - A node's *row* z is the gradient of its predictor in u, and the entries of z are its *loadings*. Its *share* π is
//!   its fraction of its input's sum. An input's nodes are stored in *bins*, such as slices of distance.
//! - An input is *random* if it depends on u. Its gradient in u is Σπz over its nodes, which is its row of the
//!   Jacobian J. A detection function's *arguments* are its log scale and any shape parameters.
//! - A term's *span* is the latent variables that it depends on. A term stands for one *record*, or for several equal
//!   ones. A *part* is the consecutive terms that one thread takes.
//! - The *curvature* C is the terms' negative Hessian in u, or its mean over N(m, S), so that S⁻¹ = Q + C. A term with
//!   the gradient g and Hessian H in its inputs adds −gπzz' for each node, and the *low-rank part* J'BJ. The *core* B
//!   is diag(g) − H.
//! - A *border* is an extra row and column of S⁻¹, which stands for a low-rank part too wide to fill in.
//! - The *pattern* is the entries of S⁻¹ that may be other than 0, and a *slot* is the index of one of them. It is made
//!   from *cliques*, which are sets of variables of which every pair is wanted. The *selected inverse* is S on that
//!   pattern, and the *moments* are the variances and covariances that the terms take from it.
//! - Each evaluation starts from the *accepted* state, and leaves the *latest* one, which the caller may accept. A
//!   *gain* is a rise in the objective, and the *remainder* is the gain that more work would bring.
//! - A node's *contrast* is its predictor less its sum's mean predictor. An effect is *interpolated* if each node is a
//!   weighted mean of its variables, as on cells or a mesh. A sum is *broad* if it covers more of any effect's
//!   variables than one node does.
//!
//! | File | Job |
//! |---|---|
//! | `engine` | The state between evaluations, and what callers ask of it |
//! | `variational`, `laplace` | One evaluation of the ELBO, or of Laplace's approximation |
//! | `inner` | The search over u and the coefficients while S is held |
//! | `pass`, `pointwise`, `term`, `scale` | The terms' value and gradient: all of them, then one |
//! | `curvature`, `matrix`, `moments` | From a point to C, to the factor of S⁻¹, to what the terms need of S |
//! | `sums` | What is done about latent variables that vary within a sum |
//! | `layout`, `additions` | Where each term's numbers are kept, and how threads add to them |
//! | `row_pairs` | Outer products and variances of consecutive rows, which share most of their variables |
//! | `probe`, `for_sampler` | What simulation, checks and the sampler need |

mod additions;
mod curvature;
mod engine;
mod for_sampler;
mod inner;
mod laplace;
mod layout;
mod matrix;
mod moments;
mod pass;
mod pointwise;
mod probe;
mod row_pairs;
mod scale;
mod sums;
mod term;
#[cfg(test)]
mod tests;
mod variational;

pub use engine::{Engine, Outcome};
pub use probe::{inputs, peaks, state_probabilities, terms};

use super::prior::Prior;
use crate::control::{Result, Stop, require};
use crate::precision::{Gmrf, LatentPrior};
use crate::problem::Problem;
use crate::sparse::Symbolic;
use layout::Layout;
use std::sync::Arc;

/// All that stays the same while a model is fitted.
pub struct Model {
    /// The terms of the likelihood.
    pub problem: Arc<Problem>,
    /// The prior of u.
    pub latent_prior: Arc<LatentPrior>,
    /// The priors of the parameters.
    pub priors: Vec<Prior>,
    /// The sparsity pattern of S⁻¹, and where each term's numbers are kept.
    layout: Layout,
    /// Where Q's entries lie in the layout's pattern.
    slots: Vec<u32>,
    /// The order of elimination and the structure of the factor, for that pattern.
    symbolic: Arc<Symbolic>,
}

impl Model {
    /// Checks that the parts fit together, and analyses the pattern of S⁻¹.
    pub fn new(problem: Arc<Problem>, latent_prior: Arc<LatentPrior>, priors: Vec<Prior>, stop: &Stop) -> Result<Self> {
        latent_prior.require_parameters(problem.parameters)?;
        require(priors.iter().all(|prior| prior.row.len() == problem.parameters), "a prior has the wrong length")?;
        let layout = Layout::new(&problem, &latent_prior, stop)?;
        let symbolic = Arc::new(latent_prior.analyse(&layout.pattern, stop)?);
        Ok(Self { slots: latent_prior.slots(&layout.pattern), problem, latent_prior, priors, layout, symbolic })
    }

    /// The values of Q on the layout's pattern.
    pub fn precision(&self, gmrf: &Gmrf) -> Vec<f64> {
        gmrf.precision(&self.slots, self.layout.pattern.slots())
    }

    /// The part of a point that follows u.
    pub fn parameters<'a>(&self, point: &'a [f64]) -> &'a [f64] {
        &point[self.latent_prior.size()..]
    }
}
