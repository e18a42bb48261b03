//! The numerical core of isdm-core: quadrature, likelihoods, latent effects and the engines that fit them.
//!
//! Only `python` knows about Python. `docs/architecture.md` explains the words node,
//! aggregate and term.

pub mod control;
pub mod family;
pub mod inference;
pub mod numeric;
pub mod precision;
pub mod problem;
#[cfg(feature = "python")]
mod python;
pub mod quadrature;
pub mod sparse;
pub mod triangulation;
