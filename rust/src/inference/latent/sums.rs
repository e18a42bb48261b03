//! How the field varies within the terms that sum it, and what the variational engine does about that.

use super::Model;
use super::layout::Part;
use super::pass::Additions;
use super::spread::{Spread, piece};
use super::term::{Mode, Term};
use crate::control::{Result, Stop};
use crate::numeric::vector::{add_scaled, dot};

pub(super) struct Sums {
    /// The curvature in each latent variable that a sum's variance has, but loses when it follows the shares
    /// to first order only.
    pub restraint: Vec<f64>,
    /// How much an error in the search for m is magnified in the nodes' weights.
    pub magnification: f64,
    /// For each part and term, the variance of a typical contrast within the sum.
    pub contrasts: Vec<Vec<f64>>,
}

impl Model {
    /// With `firm`, the restraint is enough to keep the search concave, at some cost in speed.
    pub(super) fn sums(&self, curvature: &[f64], spread: &Spread, firm: bool) -> Sums {
        let mut sums = Sums { restraint: vec![0.0; self.latent_prior.size()], magnification: 1.0, contrasts: vec![] };
        let (mut pulled, mut widest) = (vec![], vec![0.0; self.latent_prior.size()]);
        for (part, moments) in self.layout.parts.iter().zip(&spread.moments) {
            let mut contrasts = vec![0.0; if part.pieces.is_empty() { 0 } else { part.terms.len() }];
            for ((_, place, span), contrast) in
                part.each().zip(&mut contrasts).filter(|((_, _, span), _)| !span.is_empty())
            {
                let ((bends, rho), own) = (piece(curvature, part, place), moments[place.moments.start]);
                self.pull((place, span), (bends, rho), &spread.inverse, &mut pulled);
                let (stiffness, mut squares) = ((bends[0] * (1.0 - bends[0] * own)).max(0.0), 0.0);
                let mass: f64 = rho[..span.len()].iter().sum();
                for ((&i, rho), pulled) in span.iter().zip(rho).zip(&pulled).filter(|((_, rho), _)| **rho > 0.0) {
                    let variance = spread.inverse[self.layout.pattern.diagonal(i as usize)];
                    let centred = (variance - 2.0 * pulled / mass + own / (mass * mass)).max(0.0);
                    sums.restraint[i as usize] += stiffness * rho * rho * centred;
                    widest[i as usize] = centred.max(widest[i as usize]);
                    (squares, *contrast) = (squares + (rho * centred).powi(2), *contrast + rho * centred);
                }
                *contrast *= self.likeness(span, rho, &pulled, &spread.inverse);
                sums.magnification = sums.magnification.max(bends[0] * squares);
            }
            sums.contrasts.push(contrasts);
        }
        for (i, centred) in widest.into_iter().enumerate().filter(|&(_, centred)| firm && centred > 0.0) {
            let slack = (-curvature[self.layout.pattern.diagonal(i)] * centred).clamp(0.0, 0.5);
            sums.restraint[i] += 40.0 * slack.powi(3) / centred;
        }
        sums
    }

    /// What the bound overstates. It takes the variance of a log sum to be its linear part, V. The rest, R,
    /// it lets the sum use but does not charge for, which rewards rough fields. For a term of curvature B the
    /// missing charge is ½ log(1 + RBt), where t = 1/(1 + BV) is the share of a shift that the field does not undo.
    ///
    /// Also gives the mean variance of the field within those sums that the data hold closely.
    pub(super) fn charge(&self, point: &[f64], curvature: &[f64], spread: &Spread, stop: &Stop) -> Result<(f64, f64)> {
        // Terms over the same ground, such as the sightings of one transect, hold the field together.
        let ((latent, parameters), mut total) = (point.split_at(self.latent_prior.size()), [0.0; 3]);
        let mut loads = vec![0.0; latent.len()];
        let load = |number: usize, part: &Part| {
            let block = &*self.problem.blocks[part.block];
            let (parameters, mut state, mut added) = (block.select(parameters), Term::default(), Additions::default());
            for (term, place, span) in part.each().filter(|(_, _, span)| !span.is_empty()) {
                state.evaluate((block, term), place, (&parameters, latent), Mode::Expected(&spread.moments[number]));
                let stiffness = -state.hessian[state.random[0] * (state.values.len() + 1)];
                added
                    .entries
                    .extend(span.iter().zip(piece(curvature, part, place).1).map(|(&i, rho)| (i, stiffness * rho)));
            }
            added
        };
        self.layout.sweep(stop, load, |_, added| added.make(&mut loads))?;
        let work = |number: usize, part: &Part| {
            let (mut state, mut pulled, mut sum) = (Term::default(), vec![], [0.0; 3]);
            let block = &*self.problem.blocks[part.block];
            let parameters = block.select(parameters);
            for (term, place, span) in part.each().filter(|(_, place, _)| !place.piece.is_empty()) {
                let (bends, rho) = piece(curvature, part, place);
                self.pull((place, span), (bends, rho), &spread.inverse, &mut pulled);
                let undone: f64 = span.iter().zip(&pulled).map(|(&i, pulled)| loads[i as usize] * pulled).sum();
                state.find_inputs((block, term), (&parameters, latent), std::iter::empty());
                let moments = &spread.moments[number][place.moments.clone()];
                let nodes = state.shares[state.nodes[state.random[0]].clone()]
                    .iter()
                    .zip(moments[place.random.pow(2)..].chunks(place.stride()));
                let within = (nodes.map(|(share, own)| share * own[0]).sum::<f64>() - moments[0]).max(0.0);
                let rest = (within.exp_m1() - within) * self.likeness(span, rho, &pulled, &spread.inverse);
                let charge = rest * bends[0] * (1.0 - undone).clamp(0.0, 1.0);
                if bends[0] > 2.0 {
                    (sum[1], sum[2]) = (sum[1] + within, sum[2] + 1.0);
                }
                sum[0] += 0.5 * if charge > 0.0 { charge.ln_1p() } else { -(-charge).ln_1p() };
            }
            sum
        };
        self.layout.sweep(stop, work, |_, sum| add_scaled(&mut total, 1.0, &sum))?;
        Ok((total[0], total[1] / total[2].max(1.0)))
    }

    /// The mean squared correlation within a span, of the field less its mean there. Pairs that are off
    /// the pattern count at their own mean, which is known because each row sums to zero.
    fn likeness(&self, span: &[u32], rho: &[f64], pulled: &[f64], inverse: &[f64]) -> f64 {
        let (pattern, mass) = (&self.layout.pattern, rho[..span.len()].iter().sum::<f64>());
        let centre = dot(&rho[..span.len()], pulled) / mass;
        let [mut variance, mut weights, mut sum, mut squares] = [0.0; 4];
        for (p, &j) in span.iter().enumerate() {
            for (slot, i) in pattern.0.range(j as usize).zip(pattern.0.of(j as usize)) {
                let Ok(q) = span.binary_search(i) else { continue };
                let centred = inverse[slot] + (centre - pulled[p] - pulled[q]) / mass;
                let weight = rho[p] * rho[q] / (mass * mass) * if p == q { 1.0 } else { 2.0 };
                (weights, sum, squares) =
                    (weights + weight, sum + weight * centred, squares + weight * centred * centred);
                variance += if p == q { rho[p] / mass * centred } else { 0.0 };
            }
        }
        let likeness = (squares + sum * sum / (1.0 - weights).max(1e-6)) / (variance * variance);
        if likeness.is_finite() { likeness.min(1.0) } else { 0.0 }
    }
}
