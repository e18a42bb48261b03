//! The numerical core of isdm-core: quadrature, likelihoods, fields and the engines that fit them.
//!
//! Only `python` knows about Python. `docs/architecture.md` explains the words node,
//! aggregate and term.

pub mod control;
pub mod family;
pub mod field;
pub mod inference;
pub mod numeric;
pub mod problem;
#[cfg(feature = "python")]
mod python;
pub mod quadrature;
pub mod sparse;
