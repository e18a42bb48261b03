//! Arithmetic that the rest is built on: derivatives, special functions and the node kernel.

pub mod hermite;
mod jet;
pub mod kernel;
pub mod link;
mod real;
pub mod vector;

pub use jet::{Dual, Jet};
pub use real::Real;

/// Four-point Gauss-Legendre nodes and weights on 0 to 1.
pub const GAUSS: [(f64, f64); 4] = [
    (0.069_431_844_202_973_71, 0.173_927_422_568_726_93),
    (0.330_009_478_207_571_87, 0.326_072_577_431_273_07),
    (0.669_990_521_792_428_1, 0.326_072_577_431_273_07),
    (0.930_568_155_797_026_3, 0.173_927_422_568_726_93),
];

/// Settings for property tests that give the same cases on every run.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
