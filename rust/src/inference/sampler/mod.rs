//! Markov chain Monte Carlo, on coordinates in which a Gaussian approximation of the posterior is a standard normal.
//!
//! At each value of the hyperparameters θ, a *reparameterisation* maps white coordinates z to the latent variables and
//! the coefficients. An iteration of a chain has three steps:
//!
//! 1. One trajectory of the no-U-turn sampler (NUTS) updates z, with θ held.
//! 2. Metropolis-Hastings moves update θ, with z held. The map depends on θ, so they carry all the latent variables
//!    along (Knorr-Held and Rue 2002). That is what lets σ and ρ mix.
//! 3. For each free SD, a *rescaling* move multiplies it and its latent variables by one factor. That mixes better
//!    still where binary data leave an effect's size open.
//!
//! The approximation affects only how fast the chains mix, and not the distribution that they sample.

mod axes;
mod chain;
mod nuts;
mod proposal;
mod reparameterisation;
mod step_size;
mod surrogate;
mod target;

pub use target::Target;

use crate::control::{Result, Stop, require};
use chain::Chain;
use rand_distr::{Distribution, StandardNormal, StandardUniform};
use rand_xoshiro::Xoshiro256PlusPlus as Rng;
use rayon::prelude::*;

fn normals(rng: &mut Rng, count: usize) -> Vec<f64> {
    StandardNormal.sample_iter(rng).take(count).collect()
}

fn log_uniform(rng: &mut Rng) -> f64 {
    f64::ln(StandardUniform.sample(rng))
}

/// The draws of one chain over some iterations, one after another. Warm-up gives none.
#[derive(Default)]
pub struct Draws {
    pub parameters: Vec<f64>,
    /// Whether the trajectory that led to each draw diverged.
    pub diverged: Vec<bool>,
    /// The latent variables of every `thin`th draw.
    pub latent: Vec<f32>,
}

pub struct Sampler {
    target: Target,
    chains: Vec<Chain>,
    /// How many iterations of each chain adapt its moves and are discarded.
    warmup: usize,
}

impl Sampler {
    /// Starts one chain for each seed.
    pub fn new(target: Target, seeds: &[u64], warmup: usize, stop: &Stop) -> Result<Self> {
        let chains: Option<_> = seeds.par_iter().map(|&seed| Chain::new(&target, seed, stop)).collect::<Result<_>>()?;
        require(chains.is_some(), "the posterior is zero wherever the chains could start")?;
        Ok(Self { target, chains: chains.unwrap_or_default(), warmup })
    }

    /// Runs every chain for some more iterations. Each has its own generator, so the draws depend neither on the
    /// threads nor on how a run is divided into calls.
    pub fn advance(&mut self, iterations: usize, thin: usize, stop: &Stop) -> Result<Vec<Draws>> {
        let (target, warmup) = (&self.target, self.warmup);
        let each = self.chains.par_iter_mut().map(|chain| {
            let mut draws = Draws::default();
            for _ in 0..iterations {
                let draw_number = chain.iteration.checked_sub(warmup);
                let diverged = chain.iterate(target, draw_number.is_none(), stop)?;
                let Some(number) = draw_number else { continue };
                let point = chain.state.point();
                let (latent, parameters) = point.split_at(target.latent_size());
                draws.parameters.extend_from_slice(parameters);
                draws.diverged.push(diverged);
                if number.is_multiple_of(thin) {
                    draws.latent.extend(latent.iter().map(|&value| value as f32));
                }
            }
            Ok(draws)
        });
        each.collect()
    }
}
