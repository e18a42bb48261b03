//! Gaussian Markov chains through time, whose precisions are tridiagonal.
//!
//! The first level is standard normal. Each later one is a multiple of the one before plus an independent innovation,
//! so a kind supplies only its [`Transition`] across a gap in time.
//!
//! Data: `times`, which are rising whole numbers.

use super::{Data, Differentiated, Precision, constants, partials};
use crate::control::{Result, Stop, require};
use crate::numeric::{Dual, Real};
use crate::sparse::{Lists, Pattern};
use std::marker::PhantomData;

/// The law of a level x given the one before, x₀, which is N(`coefficient` · x₀, `variance`).
pub struct Step {
    pub coefficient: Dual,
    pub variance: Dual,
}

/// What makes one kind of [`MarkovChain`].
pub trait Transition: Send + Sync {
    /// The length of `theta`.
    const HYPERPARAMETERS: usize;

    /// The step across a gap, which is a whole number from 1 up.
    fn step(theta: &[Dual], gap: f64) -> Step;
}

pub struct MarkovChain<K> {
    pattern: Pattern,
    /// The time from each level to the next.
    gaps: Vec<f64>,
    kind: PhantomData<K>,
}

pub fn build<K>(data: &mut Data) -> Result<MarkovChain<K>> {
    let times = data.rows::<1>("times")?.into_flattened();
    let gaps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let are_whole = !times.is_empty() && times.iter().all(|time| time.fract() == 0.0);
    let are_rising = gaps.iter().all(|&gap| gap > 0.0 && gap.is_finite());
    require(are_whole && are_rising, "'times' must be one or more rising whole numbers")?;
    let mut cliques = Lists::default();
    (1..times.len() as u32).for_each(|level| cliques.push([level - 1, level]));
    Ok(MarkovChain { pattern: Pattern::of(times.len(), &cliques)?, gaps, kind: PhantomData })
}

impl<K: Transition> MarkovChain<K> {
    fn steps(&self, theta: &[Dual]) -> Vec<Step> {
        self.gaps.iter().map(|&gap| K::step(theta, gap)).collect()
    }

    /// The coefficients of the quadratic form x₀² + Σ (xₜ − coefficient · xₜ₋₁)² / variance, in the pattern's slots.
    fn entries(&self, theta: &[Dual]) -> Vec<Dual> {
        let steps = self.steps(theta);
        let entry = |(i, j): (usize, usize)| {
            let onward = steps.get(j).map(|step| (step.coefficient, step.coefficient * step.variance.recip()));
            let (coefficient, weighted) = onward.unwrap_or((Dual::constant(0.0), Dual::constant(0.0)));
            match (i == j, j.checked_sub(1)) {
                (false, _) => -weighted,
                (true, None) => coefficient * weighted + 1.0,
                (true, Some(before)) => coefficient * weighted + steps[before].variance.recip(),
            }
        };
        self.pattern.entries().map(entry).collect()
    }
}

impl<K: Transition> Precision for MarkovChain<K> {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn hyperparameter_count(&self) -> usize {
        K::HYPERPARAMETERS
    }

    fn values(&self, theta: &[f64]) -> Option<Vec<f64>> {
        let finite = |entry: Dual| (entry.value.is_finite() && entry.slope.is_finite()).then_some(entry.value);
        self.entries(&constants(theta)).into_iter().map(finite).collect()
    }

    fn derivatives(&self, theta: &[f64]) -> Vec<Vec<f64>> {
        partials(theta).map(|theta| self.entries(&theta).iter().map(|entry| entry.slope).collect()).collect()
    }

    /// The determinant of the covariance is the product of the innovations' variances.
    fn log_determinant(&self, theta: &[f64], _: &Stop) -> Result<Differentiated> {
        let at = |theta: &[Dual]| self.steps(theta).iter().fold(Dual::constant(0.0), |sum, x| sum - x.variance.ln());
        let gradient = partials(theta).map(|theta| at(&theta).slope).collect();
        Ok(Differentiated { value: at(&constants(theta)).value, gradient })
    }

    fn draw(&self, theta: &[f64], white: &[f64], _: &Stop) -> Result<Vec<f64>> {
        let (steps, mut draws) = (self.steps(&constants(theta)), white.to_vec());
        for chain in draws.chunks_exact_mut(self.size()) {
            for (t, step) in steps.iter().enumerate() {
                chain[t + 1] = step.coefficient.value * chain[t] + step.variance.value.sqrt() * chain[t + 1];
            }
        }
        Ok(draws)
    }
}
