//! One term's value, and its derivatives in its inputs and in each node's predictor.

use super::layout::{Kind, Place, is_random, random_rows};
use crate::family::Derivatives;
use crate::family::expectation::{Cubature, Normal};
use crate::numeric::Dual;
use crate::numeric::vector::add_scaled;
use crate::problem::{Block, Scratch};
use std::ops::Range;

/// What is asked of a term. `M` holds the moments that were taken from the last factor.
#[derive(Clone, Copy)]
pub enum Mode<'a, M> {
    /// The log-likelihood at u.
    Joint,
    /// Its mean over N(u, S). The inputs' covariance follows the nodes' shares to first order only: S itself
    /// would turn with them, so holding it more strictly than that would only slow the search.
    Expected(M),
    /// The log-likelihood at u, with the slopes of it and of −½ log|S⁻¹|.
    Corrected(M),
    /// The log-likelihood at u, with the slopes of its rate of change along this shift in u.
    Shifted(&'a [f64]),
}

/// Memory that one thread reuses from term to term. After [`Term::evaluate`] it describes that term.
#[derive(Default)]
pub struct Term {
    pub values: Vec<f64>,
    pub gradient: Vec<f64>,
    pub hessian: Vec<f64>,
    pub random: Vec<usize>,
    /// Where each input's nodes lie in `shares` and `slopes`.
    pub nodes: Vec<Range<usize>>,
    pub shares: Vec<f64>,
    pub slopes: Vec<f64>,
    pub scratch: Scratch,
    covariance: Vec<f64>,
    /// For each random input, the mean of its nodes' moments.
    means: Vec<f64>,
    /// For each input, the derivative that its nodes share out.
    totals: Vec<f64>,
    duals: Vec<Dual>,
    cubature: Cubature,
    /// Whether only the value and the slopes will be read.
    pub spares_hessian: bool,
}

impl Term {
    /// Finds the inputs. `variances` gives those of the random nodes, where the inputs are to be means.
    #[inline]
    pub fn find_inputs(
        &mut self,
        (block, term): (&Block, usize),
        (parameters, latent): (&[f64], &[f64]),
        mut variances: impl Iterator<Item = f64>,
    ) {
        self.values.clear();
        self.random.clear();
        self.nodes.clear();
        self.shares.clear();
        for (input, bins) in block.parts(term) {
            let (nodes, start) = (input.nodes.in_bins(&bins), self.shares.len());
            self.shares.resize(start + nodes.len(), 0.0);
            let own = &mut self.shares[start..];
            if is_random(input, &nodes) {
                self.random.push(self.values.len());
                own.iter_mut().zip(&mut variances).for_each(|(eta, variance)| *eta = 0.5 * variance);
            }
            input.add_predictors(nodes, parameters, latent, own);
            self.values.push(input.share_out(term, &bins, parameters, own, &mut self.scratch));
            self.nodes.push(start..self.shares.len());
        }
    }

    /// An entry of W, for two random inputs.
    #[inline]
    pub fn bend(&self, a: usize, b: usize) -> f64 {
        let (a, b) = (self.random[a], self.random[b]);
        self.hessian[a * self.values.len() + b] - if a == b { self.gradient[a] } else { 0.0 }
    }

    #[inline]
    pub fn evaluate(
        &mut self,
        (block, term): (&Block, usize),
        place: &Place,
        point: (&[f64], &[f64]),
        mode: Mode<&[f64]>,
    ) -> f64 {
        let (random, stride) = (place.random, place.stride());
        let (frozen, nodal) = match mode {
            Mode::Joint | Mode::Shifted(_) => (&[][..], &[][..]),
            Mode::Expected(all) | Mode::Corrected(all) => all[place.moments.clone()].split_at(random * random),
        };
        let variances = if matches!(mode, Mode::Expected(_)) { nodal } else { &[] };
        self.find_inputs((block, term), point, variances.iter().step_by(stride).copied());
        let n = self.values.len();
        self.gradient.resize(n, 0.0);
        self.hessian.resize(n * n, 0.0);
        if stride > 1 && !nodal.is_empty() {
            self.average(nodal, stride);
        }

        let value = if let Mode::Expected(_) = mode {
            if stride > 1 {
                let crossed = |a: usize, b: usize| self.means[a * stride + 1 + b];
                self.covariance.clear();
                self.covariance.extend(
                    frozen
                        .iter()
                        .enumerate()
                        .map(|(k, frozen)| crossed(k / random, k % random) + crossed(k % random, k / random) - frozen),
                );
                let variances = self.covariance.iter().step_by(random + 1);
                self.random.iter().zip(variances).for_each(|(&a, variance)| self.values[a] -= 0.5 * variance);
            }
            let covariance = if stride > 1 { &self.covariance } else { frozen };
            let normal = Normal { mean: &self.values, random: &self.random, covariance };
            self.cubature.spares_hessian = self.spares_hessian && stride == 1;
            block.family.expectation(term, &normal, (&mut self.gradient, &mut self.hessian), &mut self.cubature)
        } else {
            block.family.derivatives(term, &self.values, &mut self.gradient, &mut self.hessian)
        };

        self.totals.clone_from(&self.gradient);
        self.slopes.clear();
        self.slopes.resize(self.shares.len(), 0.0);
        match mode {
            Mode::Corrected(_) => self.correct((block, term), place, (frozen, nodal)),
            Mode::Shifted(shift) => {
                self.totals.fill(0.0);
                random_rows(block, term)
                    .enumerate()
                    .for_each(|(b, rows)| self.displace(b, rows.map(|row| row.dot(shift)), 0.0));
            }
            _ => {}
        }
        if stride > 1 && !nodal.is_empty() {
            self.follow_covariance(nodal, stride);
        }
        for (nodes, total) in self.nodes.iter().zip(&self.totals) {
            let own = self.slopes[nodes.clone()].iter_mut().zip(&self.shares[nodes.clone()]);
            own.for_each(|(slope, share)| *slope = share * (*slope + total));
        }
        value
    }

    fn average(&mut self, nodal: &[f64], stride: usize) {
        self.means.clear();
        self.means.resize(self.random.len() * stride, 0.0);
        let mut nodal = nodal.chunks_exact(stride);
        for (means, &a) in self.means.chunks_exact_mut(stride).zip(&self.random) {
            let own = self.shares[self.nodes[a].clone()].iter().zip(&mut nodal);
            own.for_each(|(&share, moments)| add_scaled(means, share, moments));
        }
    }

    /// A node's predictor moves its input's ρ, and so the covariance, on which the term depends by ½W.
    fn follow_covariance(&mut self, mut nodal: &[f64], stride: usize) {
        for a in 0..self.random.len() {
            let nodes = self.nodes[self.random[a]].clone();
            for b in 0..self.random.len() {
                let (bend, mean) = (self.bend(a, b), self.means[a * stride + 1 + b]);
                let own = self.slopes[nodes.clone()].iter_mut().zip(nodal.chunks_exact(stride));
                own.for_each(|(slope, moments)| *slope += bend * (moments[1 + b] - mean));
            }
            nodal = &nodal[nodes.len() * stride..];
        }
    }

    /// Adds the slopes of the term's change as the nodes of a random input move, and that input by `extra` too.
    fn displace(&mut self, random: usize, moves: impl Iterator<Item = f64>, extra: f64) {
        let (n, input, mut mean) = (self.values.len(), self.random[random], 0.0);
        for (node, moved) in self.nodes[input].clone().zip(moves) {
            (self.slopes[node], mean) = (moved, mean + self.shares[node] * moved);
        }
        self.slopes[self.nodes[input].clone()]
            .iter_mut()
            .for_each(|slope| *slope = self.gradient[input] * (*slope - mean));
        add_scaled(&mut self.totals, mean + extra, &self.hessian[input * n..][..n]);
    }

    /// The slopes of ½ tr(S·∂²ℓ/∂u²), but for those that come through the inputs' covariance.
    fn correct(&mut self, (block, term): (&Block, usize), place: &Place, (frozen, nodal): (&[f64], &[f64])) {
        let (n, random) = (self.values.len(), place.random);
        let mut variances = nodal.iter().step_by(place.stride());
        for b in 0..random {
            let (input, covariances) = (self.random[b], &frozen[b * random..][..random]);
            if place.kind != Kind::Rigid {
                self.displace(b, variances.by_ref().map(|variance| 0.5 * variance), -0.5 * covariances[b]);
            }
            self.duals.clear();
            self.duals.extend(self.values.iter().map(|&value| Dual { value, slope: 0.0 }));
            self.random.iter().zip(covariances).for_each(|(&c, &covariance)| self.duals[c].slope = covariance);
            self.duals.resize(n * (2 + n), Dual::default());
            let (inputs, rest) = self.duals.split_at_mut(n);
            let (gradient, hessian) = rest.split_at_mut(n);
            Derivatives::<Dual>::derivatives(&*block.family, term, inputs, gradient, hessian);
            self.totals.iter_mut().zip(&hessian[input * n..]).for_each(|(total, third)| *total += 0.5 * third.slope);
        }
    }
}
