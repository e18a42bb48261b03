//! Markov chain Monte Carlo, on coordinates in which an approximate fit is a standard normal.
//!
//! Each iteration is one no-U-turn trajectory in those coordinates z, for the field and the coefficients, and then
//! some Metropolis moves in the field's own parameters θ with z held. The map from z depends on θ, so those moves
//! carry the whole field along (Knorr-Held and Rue 2002). That is what lets σ and ρ mix. Where binary data
//! leave a component's size open, a move that stretches it together with its σ does better still.

mod frame;
mod guide;
mod nuts;
mod proposal;

pub use frame::Target;

use crate::control::{Result, Stop, require};
use crate::numeric::vector::{add_scaled, dot};
use frame::Frame;
use nuts::{Position, StepSize};
use proposal::Proposal;
use rand_distr::{Distribution, StandardNormal, StandardUniform};
use rand_xoshiro::Xoshiro256PlusPlus as Rng;
use rand_xoshiro::rand_core::SeedableRng;
use rayon::prelude::*;

fn normals(rng: &mut Rng, count: usize) -> Vec<f64> {
    StandardNormal.sample_iter(rng).take(count).collect()
}

fn log_uniform(rng: &mut Rng) -> f64 {
    f64::ln(StandardUniform.sample(rng))
}

/// What some iterations of one chain gave, one after another. Warm-up gives nothing.
#[derive(Default)]
pub struct Draws {
    pub parameters: Vec<f64>,
    pub diverged: Vec<bool>,
    /// Of every `thin`th draw.
    pub fields: Vec<f32>,
}

struct Chain {
    rng: Rng,
    /// θ, in the approximate fit's standard errors.
    own: Vec<f64>,
    frame: Frame,
    position: Position,
    step: StepSize,
    proposal: Proposal,
    /// For each of the target's stretches, the log of its typical step.
    strides: Vec<f64>,
    iteration: usize,
}

pub struct Sampler {
    target: Target,
    chains: Vec<Chain>,
    warmup: usize,
}

impl Chain {
    /// From a draw of the approximate fit, or from nearer its centre if that is impossible.
    fn new(target: &Target, seed: u64, stop: &Stop) -> Result<Option<Self>> {
        let mut rng = Rng::seed_from_u64(seed);
        for spread in (0..20).map(|k| 0.7_f64.powi(k)) {
            let mut scaled = |count| normals(&mut rng, count).into_iter().map(|z| z * spread).collect::<Vec<_>>();
            let (own, z) = (scaled(target.theta_size()), scaled(target.size()));
            let Some(frame) = target.frame(&own, stop)? else { continue };
            let position = target.position(&frame, z, stop)?;
            if position.log_density.is_finite() {
                let (step, proposal) = (StepSize::default(), Proposal::new(own.len()));
                return Ok(Some(Self {
                    rng,
                    own,
                    frame,
                    position,
                    step,
                    proposal,
                    strides: vec![-2.0; target.stretches().len()],
                    iteration: 0,
                }));
            }
        }
        Ok(None)
    }

    /// Returns whether the trajectory diverged.
    fn iterate(&mut self, target: &Target, warmup: usize, stop: &Stop) -> Result<bool> {
        let is_warm = self.iteration >= warmup;
        let density = |z| target.position(&self.frame, z, stop);
        let moved = nuts::transition(&self.position, self.step.size(is_warm), density, &mut self.rng)?;
        self.position = moved.position;
        if !is_warm {
            self.step.adapt(moved.acceptance);
        }
        for turn in 0..self.own.len() {
            let (own, log_ratio) = self.proposal.draw(&self.own, self.iteration + turn, &mut self.rng);
            let mut is_accepted = false;
            if let Some(frame) = target.frame(&own, stop)? {
                let position = target.position(&frame, self.position.z.clone(), stop)?;
                is_accepted = log_uniform(&mut self.rng) < position.log_density - self.position.log_density + log_ratio;
                if is_accepted {
                    (self.own, self.frame, self.position) = (own, frame, position);
                }
            }
            if !is_warm {
                self.proposal.adapt(&self.own, self.iteration + turn, is_accepted);
            }
        }
        self.stretch(target, is_warm, stop)?;
        self.iteration += 1;
        Ok(moved.diverged)
    }

    fn stretch(&mut self, target: &Target, is_warm: bool, stop: &Stop) -> Result<()> {
        for ((component, change), stride) in target.stretches().into_iter().zip(&mut self.strides) {
            // Steps of under half a standard error are not worth their cost.
            if is_warm && stride.exp() * dot(&change, &change).sqrt() < 0.5 {
                continue;
            }
            let (step, mut own) = (stride.exp() * normals(&mut self.rng, 1)[0], self.own.clone());
            add_scaled(&mut own, step, &change);
            let moved = target.stretched(
                (&self.frame, &self.position),
                (component, step, &own),
                log_uniform(&mut self.rng),
                stop,
            )?;
            if !is_warm {
                *stride += (f64::from(moved.is_some()) - 0.4) / (1.0 + self.iteration as f64).sqrt();
            }
            if let Some((frame, position)) = moved {
                (self.own, self.frame, self.position) = (own, frame, position);
            }
        }
        Ok(())
    }
}

impl Sampler {
    pub fn new(target: Target, seeds: &[u64], warmup: usize, stop: &Stop) -> Result<Self> {
        let chains: Option<_> = seeds.par_iter().map(|&seed| Chain::new(&target, seed, stop)).collect::<Result<_>>()?;
        require(chains.is_some(), "the posterior is zero wherever the chains could start")?;
        Ok(Self { target, chains: chains.unwrap_or_default(), warmup })
    }

    /// Each chain has its own generator, so the draws depend neither on the threads nor on `iterations`.
    pub fn advance(&mut self, iterations: usize, thin: usize, stop: &Stop) -> Result<Vec<Draws>> {
        let (target, warmup) = (&self.target, self.warmup);
        let each = self.chains.par_iter_mut().map(|chain| {
            let mut draws = Draws::default();
            for _ in 0..iterations {
                let diverged = chain.iterate(target, warmup, stop)?;
                let Some(number) = (chain.iteration - 1).checked_sub(warmup) else { continue };
                let point = chain.frame.point(&chain.position.z);
                let (field, parameters) = point.split_at(target.latent());
                draws.parameters.extend_from_slice(parameters);
                draws.diverged.push(diverged);
                if number.is_multiple_of(thin) {
                    draws.fields.extend(field.iter().map(|&value| value as f32));
                }
            }
            Ok(draws)
        });
        each.collect()
    }
}
