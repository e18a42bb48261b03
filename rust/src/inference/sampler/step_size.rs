//! Tuning of the NUTS step size by dual averaging (Hoffman and Gelman 2014).
//!
//! A step is an angle: on a standard normal, a trajectory returns to its start after 2π.

/// The first step size, towards which the later ones are shrunk. The value is empirical.
const INITIAL_STEP_SIZE: f64 = 0.3;
/// The greatest step size. On an exact normal every step is accepted, so nothing else bounds it. The value is
/// empirical, and leaves about five steps before a trajectory turns back.
const MAX_STEP_SIZE: f64 = 0.65;
/// The mean acceptance that warm-up aims for, δ in the paper. It exceeds the usual 0.8, for fewer divergences.
const TARGET_ACCEPTANCE: f64 = 0.85;
/// The paper's t₀ and its value, which damps the first iterations.
const ITERATION_OFFSET: f64 = 10.0;
/// The paper's γ. It is empirically three times the paper's value, since the first step size is seldom far wrong.
const SHRINKAGE: f64 = 0.15;
/// The paper's κ and its value, which sets how fast the average forgets the early step sizes.
const FORGETTING_EXPONENT: f64 = 0.75;

#[derive(Default)]
pub struct StepSize {
    count: f64,
    /// The mean by which the acceptance has fallen short of its target.
    mean_shortfall: f64,
    /// The log of the latest step size over the first.
    log_latest: f64,
    /// The weighted average of `log_latest` so far.
    log_average: f64,
}

impl StepSize {
    /// The step size to use: the latest during warm-up, and the average afterwards.
    pub fn current(&self, is_warmup: bool) -> f64 {
        INITIAL_STEP_SIZE * f64::exp(if is_warmup { self.log_latest } else { self.log_average })
    }

    /// Learns from one trajectory's mean acceptance.
    pub fn adapt(&mut self, acceptance: f64) {
        self.count += 1.0;
        self.mean_shortfall += (TARGET_ACCEPTANCE - acceptance - self.mean_shortfall) / (self.count + ITERATION_OFFSET);
        let log_max = (MAX_STEP_SIZE / INITIAL_STEP_SIZE).ln();
        self.log_latest = (-self.count.sqrt() / SHRINKAGE * self.mean_shortfall).min(log_max);
        self.log_average += (self.log_latest - self.log_average) * self.count.powf(-FORGETTING_EXPONENT);
    }
}
