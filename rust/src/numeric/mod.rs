//! Arithmetic that the rest is built on: derivatives, special functions and the node kernel.

mod jet;
pub mod kernel;
mod real;

pub use jet::{Dual, Jet};
pub use real::Real;

/// Settings for property tests that give the same cases on every run.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
