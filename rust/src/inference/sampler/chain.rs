//! One Markov chain: its start, the three moves of an iteration, and their adaptation during warm-up.

use super::proposal::Proposal;
use super::step_size::StepSize;
use super::target::{State, Target};
use super::{Rng, log_uniform, normals, nuts};
use crate::control::{Result, Stop};
use crate::numeric::vector::dot;
use rand_xoshiro::rand_core::SeedableRng;

/// A start that is impossible is drawn again, this many times as far from the approximation's centre.
const START_SHRINKAGE: f64 = 0.7;
/// How many starts are tried. The last is within about a thousandth of a standard error of the centre.
const MAX_START_ATTEMPTS: i32 = 20;
/// The log of the SD of a rescaling's step before warm-up. It changes σ by about 14%, which is only a first guess.
const INITIAL_LOG_RESCALING_STEP: f64 = -2.0;
/// The share of rescalings that warm-up aims to have accepted. The optimum for a walk in one dimension is near 0.44.
const TARGET_RESCALING_ACCEPTANCE: f64 = 0.4;
/// After warm-up, a rescaling whose steps are shorter than this many standard errors is dropped. The value is
/// empirical: such steps add too little to the other moves to be worth a pass over the data.
const MIN_RESCALING_STEP: f64 = 0.5;

pub struct Chain {
    pub state: State,
    /// How many iterations have been made.
    pub iteration: usize,
    rng: Rng,
    step_size: StepSize,
    proposal: Proposal,
    /// For each of the target's rescalings, the log of the SD of its step in log σ.
    log_rescaling_steps: Vec<f64>,
}

impl Chain {
    /// Starts from a draw of the approximation, or from nearer its centre if that is impossible. There is no chain if
    /// every attempt is.
    pub fn new(target: &Target, seed: u64, stop: &Stop) -> Result<Option<Self>> {
        let mut rng = Rng::seed_from_u64(seed);
        for scale in (0..MAX_START_ATTEMPTS).map(|attempt| START_SHRINKAGE.powi(attempt)) {
            let mut scaled = |count| normals(&mut rng, count).into_iter().map(|z| z * scale).collect::<Vec<_>>();
            let (standard_theta, z) = (scaled(target.theta_size()), scaled(target.white_size()));
            let state = target.state(standard_theta, z, stop)?;
            if let Some(state) = state.filter(|state| state.position.log_density.is_finite()) {
                return Ok(Some(Self {
                    state,
                    iteration: 0,
                    rng,
                    step_size: StepSize::default(),
                    proposal: Proposal::new(target.theta_size()),
                    log_rescaling_steps: vec![INITIAL_LOG_RESCALING_STEP; target.rescalings.len()],
                }));
            }
        }
        Ok(None)
    }

    /// Makes one iteration, and returns whether its trajectory diverged.
    pub fn iterate(&mut self, target: &Target, is_warmup: bool, stop: &Stop) -> Result<bool> {
        let diverged = self.update_white_coordinates(target, is_warmup, stop)?;
        self.update_theta(target, is_warmup, stop)?;
        self.rescale(target, is_warmup, stop)?;
        self.iteration += 1;
        Ok(diverged)
    }

    /// Updates z by one NUTS trajectory, and returns whether it diverged.
    fn update_white_coordinates(&mut self, target: &Target, is_warmup: bool, stop: &Stop) -> Result<bool> {
        let evaluate = |z| target.position(&self.state.conditional, z, stop);
        let moved = nuts::transition(&self.state.position, self.step_size.current(is_warmup), evaluate, &mut self.rng)?;
        self.state.position = moved.position;
        if is_warmup {
            self.step_size.adapt(moved.acceptance);
        }
        Ok(moved.diverged)
    }

    /// Makes as many Metropolis-Hastings moves in all of θ as it has free members, with z held.
    fn update_theta(&mut self, target: &Target, is_warmup: bool, stop: &Stop) -> Result<()> {
        for number in (self.iteration..).take(target.theta_size()) {
            let (standard_theta, log_ratio) = self.proposal.draw(&self.state.standard_theta, number, &mut self.rng);
            let accepted = target.state(standard_theta, self.state.position.z.clone(), stop)?.filter(|proposed| {
                log_uniform(&mut self.rng) < proposed.position.log_density - self.state.position.log_density + log_ratio
            });
            let is_accepted = accepted.is_some();
            if let Some(state) = accepted {
                self.state = state;
            }
            if is_warmup {
                self.proposal.adapt(&self.state.standard_theta, number, is_accepted);
            }
        }
        Ok(())
    }

    /// Tries each rescaling once. During warm-up, its step is tuned by stochastic approximation.
    fn rescale(&mut self, target: &Target, is_warmup: bool, stop: &Stop) -> Result<()> {
        for (rescaling, log_step) in target.rescalings.iter().zip(&mut self.log_rescaling_steps) {
            let in_standard_errors = log_step.exp() * dot(&rescaling.direction, &rescaling.direction).sqrt();
            if !is_warmup && in_standard_errors < MIN_RESCALING_STEP {
                continue;
            }
            let step = log_step.exp() * normals(&mut self.rng, 1)[0];
            let accepted = target.try_rescaling(&self.state, rescaling, step, log_uniform(&mut self.rng), stop)?;
            if is_warmup {
                let excess = f64::from(accepted.is_some()) - TARGET_RESCALING_ACCEPTANCE;
                *log_step += excess / (1.0 + self.iteration as f64).sqrt();
            }
            if let Some(state) = accepted {
                self.state = state;
            }
        }
        Ok(())
    }
}
