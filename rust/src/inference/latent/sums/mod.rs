//! Latent variables that vary within a sum, and what the variational engine does about them.
//!
//! A *sum* here is any input a = log Σw·exp(η) whose nodes have different rows, in a term with a low-rank part. A term
//! may have several, in any position. A node's *contrast* is its predictor less the mean predictor Ju, so it has the
//! row z − J. The contrasts' variance, averaged by the shares, is tr(KS), where K = Σπzz' − J'J.
//!
//! A latent variable that has the same loading in all of a sum's nodes, such as an observer's effect, has no contrast.
//! It takes part here only as a way for u to move the whole sum.

mod contrasts;
mod correction;
mod layout;
mod stabilisers;

pub use contrasts::Approximation;
pub use correction::ElboCorrection;
pub use layout::SumLayout;
pub use stabilisers::Stabilisers;
