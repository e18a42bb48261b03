//! Engines. None of them asks which survey a term came from.

mod anderson;
mod ascent;
pub mod covariance;
pub mod latent;
pub mod likelihood;
pub mod prior;
pub mod sampler;
