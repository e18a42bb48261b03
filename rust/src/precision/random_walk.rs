//! The first-order random walk. The first level has variance 1, which makes the prior proper, and a step across a time
//! g has variance g. It has no hyperparameters.

use super::markov_chain::{Step, Transition};
use crate::numeric::{Dual, Real};

pub struct RandomWalk;

impl Transition for RandomWalk {
    const HYPERPARAMETERS: usize = 0;

    fn step(_: &[Dual], gap: f64) -> Step {
        Step { coefficient: Dual::constant(1.0), variance: Dual::constant(gap) }
    }
}
