//! Gaussian fields. Components that share a [`Structure`] have the precision Σ⁻¹ ⊗ its unit precision.
//!
//! Component a at vertex i is latent variable i·components + a. The field's parameters θ are the log of
//! the first σ, the structure's own, the log of each further σ, and the atanh of each correlation.

mod car;
mod matern;
mod structure;
#[cfg(test)]
mod tests;

pub use structure::Structure;

use crate::control::{Result, Stop, require};
use crate::numeric::vector::{Eigen, dot};
use crate::quadrature::Point;
use crate::sparse::{Lists, Pattern};
use std::sync::Arc;

pub const MOST_COMPONENTS: usize = 16;

pub struct Field {
    pub structure: Arc<Structure>,
    pub components: usize,
    /// The pairs of components that are correlated.
    pairs: Vec<[usize; 2]>,
    prior: Option<CovariancePrior>,
}

/// A prior on all of Σ at once.
pub enum CovariancePrior {
    /// The determinant of the correlations, which keeps them away from values that cannot hold together.
    /// It is the density of Lewandowski, Kurowicka and Joe (2009) with shape 2.
    Determinant,
    /// With its degrees of freedom and scale.
    InverseWishart(f64, Vec<f64>),
}

/// A field at one value of θ.
pub struct Instance<'a> {
    field: &'a Field,
    own: f64,
    covariance: Vec<f64>,
    eigen: Eigen,
}

impl Field {
    pub fn new(structure: Arc<Structure>, components: usize, pairs: Vec<[usize; 2]>) -> Result<Self> {
        require((1..=MOST_COMPONENTS).contains(&components), "a field has 1 to 16 components")?;
        require(pairs.iter().all(|&[a, b]| a < b && b < components), "a correlation names an unknown component")?;
        Ok(Self { structure, components, pairs, prior: None })
    }

    pub fn with_prior(self, prior: CovariancePrior) -> Result<Self> {
        let c = self.components;
        if let CovariancePrior::InverseWishart(_, scale) = &prior {
            require(scale.len() == c * c && 2 * self.pairs.len() == c * (c - 1), "an inverse Wishart needs all of Σ")?;
        }
        Ok(Self { prior: Some(prior), ..self })
    }

    pub fn size(&self) -> usize {
        self.structure.places.len() * self.components
    }

    pub fn parameters(&self) -> usize {
        1 + self.components + self.pairs.len()
    }

    pub fn places(&self) -> Vec<Point> {
        self.structure.places.iter().flat_map(|&place| std::iter::repeat_n(place, self.components)).collect()
    }

    pub fn cliques(&self) -> Lists {
        let mut cliques = Lists::default();
        self.each_entry(|_, _, [i, j]| cliques.push([i, j]));
        cliques
    }

    /// Where the precision's entries lie in a pattern that holds its cliques.
    pub fn slots(&self, pattern: &Pattern) -> Vec<u32> {
        let mut slots = vec![];
        self.each_entry(|_, _, [i, j]| slots.push(pattern.slot(i, j) as u32));
        slots
    }

    /// Visits the lower triangle, with each entry's slot in the structure, its place in Σ, and its variables.
    #[inline]
    fn each_entry(&self, mut visit: impl FnMut(usize, usize, [u32; 2])) {
        let c = self.components;
        self.structure.pattern.entries().enumerate().for_each(|(entry, (i, j))| {
            for a in 0..c {
                (0..if i == j { a + 1 } else { c })
                    .for_each(|b| visit(entry, a * c + b, [(i * c + a) as u32, (j * c + b) as u32]));
            }
        });
    }

    /// `None` where the correlations cannot hold together, or σ overflows.
    pub fn at(&self, theta: &[f64]) -> Option<Instance<'_>> {
        let c = self.components;
        let sigma = |a: usize| theta[sigma_place(a)].exp();
        let mut covariance = vec![0.0; c * c];
        (0..c).for_each(|a| covariance[a * c + a] = sigma(a).powi(2));
        for (&[a, b], correlation) in self.pairs.iter().zip(&theta[1 + c..]) {
            covariance[a * c + b] = sigma(a) * sigma(b) * correlation.tanh();
            covariance[b * c + a] = covariance[a * c + b];
        }
        let eigen = Eigen::of(&covariance);
        let sound = eigen.values.iter().all(|value| (1e-100..1e100).contains(value)) && theta[1].is_finite();
        sound.then_some(Instance { field: self, own: theta[1], covariance, eigen })
    }
}

/// Where a component's log σ lies in θ.
pub fn sigma_place(component: usize) -> usize {
    component + usize::from(component > 0)
}

impl Instance<'_> {
    /// The precision Q, on a pattern of `len` slots.
    pub fn precision(&self, slots: &[u32], len: usize) -> Vec<f64> {
        let (unit, between) = (self.field.structure.precision(self.own).0, self.eigen.mapped(f64::recip));
        let (mut values, mut slots) = (vec![0.0; len], slots.iter());
        self.field.each_entry(|entry, pair, _| {
            slots.next().into_iter().for_each(|&slot| values[slot as usize] = unit[entry] * between[pair]);
        });
        values
    }

    pub fn log_determinant(&self, stop: &Stop) -> Result<f64> {
        Ok(self.with_components(self.field.structure.log_determinant(self.own, stop)?.0))
    }

    /// The same to within about 0.001, and much faster once many have been asked for.
    pub fn interpolated_log_determinant(&self, stop: &Stop) -> Result<f64> {
        Ok(self.with_components(self.field.structure.interpolated_log_determinant(self.own, stop)?))
    }

    fn with_components(&self, unit: f64) -> f64 {
        let log_covariance: f64 = self.eigen.values.iter().map(|value| value.ln()).sum();
        self.field.components as f64 * unit - self.field.structure.places.len() as f64 * log_covariance
    }

    /// ½ log|Q| − ½ tr(QM) and its gradient in θ. `moment` gives M from an entry's slot and variables.
    pub fn expected_log_density(
        &self,
        slots: &[u32],
        moment: impl Fn(usize, usize, usize) -> f64,
        stop: &Stop,
    ) -> Result<(f64, Vec<f64>)> {
        let Field { structure, components: c, .. } = self.field;
        let (c, n, (unit, slope)) = (*c, structure.places.len() as f64, structure.precision(self.own));
        let (mut energy, mut change, mut slots) = (vec![0.0; c * c], vec![0.0; c * c], slots.iter());
        self.field.each_entry(|entry, pair, [i, j]| {
            let moment = slots.next().map_or(0.0, |&slot| moment(slot as usize, i as usize, j as usize));
            let moment = if i == j { moment } else { 2.0 * moment };
            energy[pair] += unit[entry] * moment;
            change[pair] += slope[entry] * moment;
        });
        let (its_slope, between) = (structure.log_determinant(self.own, stop)?.1, self.eigen.mapped(f64::recip));
        let value = 0.5 * (self.log_determinant(stop)? - dot(&between, &energy));
        let mut gradient = self.slopes(&energy, n);
        gradient[1] = 0.5 * (c as f64 * its_slope - dot(&between, &change));
        Ok((value, gradient))
    }

    /// The gradient in θ of −½ tr(Σ⁻¹·energy) − ½ count·log|Σ|.
    fn slopes(&self, energy: &[f64], count: f64) -> Vec<f64> {
        let (c, between) = (self.field.components, self.eigen.mapped(f64::recip));
        // Twice the derivative in Σ.
        let pull = |a: usize, b: usize| {
            let both =
                |k: usize| between[a * c + k / c] * between[b * c + k % c] * (energy[k] + energy[k % c * c + k / c]);
            0.5 * (0..c * c).map(both).sum::<f64>() - count * between[a * c + b]
        };
        let mut gradient = vec![0.0; self.field.parameters()];
        (0..c).for_each(|a| gradient[sigma_place(a)] = (0..c).map(|b| pull(a, b) * self.covariance[a * c + b]).sum());
        for (slope, &[a, b]) in gradient[1 + c..].iter_mut().zip(&self.field.pairs) {
            let scale = (self.covariance[a * c + a] * self.covariance[b * c + b]).sqrt();
            *slope = pull(a, b) * (scale - self.covariance[a * c + b].powi(2) / scale);
        }
        gradient
    }

    /// Any prior on Σ as a density of θ, up to a constant, with its gradient.
    pub fn log_prior(&self) -> (f64, Vec<f64>) {
        let (c, variance) = (self.field.components, |a: usize| self.covariance[a * (self.field.components + 1)]);
        let log_covariance: f64 = self.eigen.values.iter().map(|value| value.ln()).sum();
        let (count, scale) = match &self.field.prior {
            None => return (0.0, vec![]),
            Some(CovariancePrior::InverseWishart(freedom, scale)) => (freedom + c as f64 + 1.0, scale),
            Some(CovariancePrior::Determinant) => {
                let mut gradient = self.slopes(&vec![0.0; c * c], -2.0);
                gradient[..=c].fill(0.0);
                return (log_covariance - (0..c).map(|a| variance(a).ln()).sum::<f64>(), gradient);
            }
        };
        let mut value = -0.5 * (count * log_covariance + dot(&self.eigen.mapped(f64::recip), scale));
        let mut gradient = self.slopes(scale, count);
        for a in 0..c {
            value += 0.5 * (c + 1) as f64 * variance(a).ln();
            gradient[sigma_place(a)] += (c + 1) as f64;
        }
        for (slope, &[a, b]) in gradient[1 + c..].iter_mut().zip(&self.field.pairs) {
            let correlation = self.covariance[a * c + b] / (variance(a) * variance(b)).sqrt();
            (value, *slope) = (value + (-correlation * correlation).ln_1p(), *slope - 2.0 * correlation);
        }
        (value, gradient)
    }

    /// Turns independent standard normal numbers into a draw of the field.
    pub fn draw(&self, white: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        let (c, structure) = (self.field.components, &self.field.structure);
        require(white.len() == self.field.size(), "a draw needs a number for each latent variable")?;
        let (root, mut field) = (self.eigen.mapped(f64::sqrt), vec![0.0; white.len()]);
        for (weights, white) in root.chunks(c).zip(white.chunks(white.len() / c)) {
            for (vertex, unit) in field.chunks_mut(c).zip(structure.draw(self.own, white, stop)?) {
                vertex.iter_mut().zip(weights).for_each(|(value, weight)| *value += weight * unit);
            }
        }
        Ok(field)
    }
}
