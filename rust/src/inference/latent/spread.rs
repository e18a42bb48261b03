//! From a curvature to S, and from S to the moments that the terms need.
//!
//! A large piece ρ'Bρ is written as Σ ±cc' by the eigenvectors of B. Each c is a border with ∓1 on its
//! diagonal, whose elimination adds ±cc' to the rest, and whose column of the inverse is ±Sc.

use super::Model;
use super::layout::{Kind, Part, Place, random_rows, within};
use super::pass::Additions;
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, add_scaled, dot, largest};
use crate::problem::Row;
use crate::sparse::Factor;

pub struct Spread {
    /// The parameters at which it was made. It depends only on the hyperparameters among them.
    pub parameters: Vec<f64>,
    /// S⁻¹, with its borders, and the selected inverse of that.
    pub matrix: Vec<f64>,
    pub inverse: Vec<f64>,
    pub log_determinant: f64,
    /// For each part.
    pub moments: Vec<Vec<f64>>,
}

/// B and ρ.
pub(super) fn piece<'a>(curvature: &'a [f64], part: &Part, place: &Place) -> (&'a [f64], &'a [f64]) {
    curvature[part.pieces.clone()][place.piece.clone()].split_at(place.random * place.random)
}

/// Each border's sign and size, with its eigenvector. None is quite zero, so that Sρ can be recovered.
fn borders(eigen: &Eigen) -> impl Iterator<Item = (f64, f64, &[f64])> {
    let least = 1e-13 * largest(&eigen.values).max(1.0);
    let floored = eigen.pairs().map(move |(value, vector)| (if value.abs() < least { least } else { value }, vector));
    floored.map(|(value, vector)| (value.signum(), value.abs().sqrt(), vector))
}

impl Model {
    /// Q plus the curvature, and how many negative eigenvalues it has if S is positive definite.
    fn assemble(&self, precision: &[f64], curvature: &[f64], stop: &Stop) -> Result<(Vec<f64>, usize)> {
        let (pattern, mut negatives) = (&self.layout.pattern, 0);
        let mut matrix: Vec<f64> = precision.iter().zip(curvature).map(|(prior, data)| prior + data).collect();
        self.layout.sweep(
            stop,
            |_, part| {
                let (mut added, mut negatives) = (Additions::default(), 0);
                let mut add = |i: u32, j: u32, value: f64| added.entries.push((pattern.slot(i, j) as u32, value));
                for (_, place, span) in part.each().filter(|(_, place, _)| !place.piece.is_empty()) {
                    let ((bends, rho), k) = (piece(curvature, part, place), span.len());
                    let mixed =
                        |weights: &[f64], p: usize| (0..place.random).map(|a| weights[a] * rho[a * k + p]).sum::<f64>();
                    if let Kind::Bordered(first) = place.kind {
                        for (border, (sign, size, vector)) in (first..).zip(borders(&Eigen::of(bends))) {
                            span.iter().enumerate().for_each(|(p, &i)| add(border, i, size * mixed(vector, p)));
                            add(border, border, -sign);
                            negatives += usize::from(sign > 0.0);
                        }
                        continue;
                    }
                    for (p, q) in (0..k).flat_map(|p| (0..=p).map(move |q| (p, q))) {
                        let terms =
                            bends.chunks(place.random).enumerate().map(|(a, row)| rho[a * k + p] * mixed(row, q));
                        add(span[p], span[q], terms.sum());
                    }
                }
                (added, negatives)
            },
            |_, (added, own)| {
                added.make(&mut matrix);
                negatives += own;
            },
        )?;
        Ok((matrix, negatives))
    }

    /// Factorises Q plus the curvature, and returns that matrix if S is positive definite.
    pub(super) fn factorise(
        &self,
        factor: &mut Factor,
        (precision, curvature): (&[f64], &[f64]),
        stop: &Stop,
    ) -> Result<Option<Vec<f64>>> {
        let (pattern, (matrix, negatives)) = (&self.layout.pattern, self.assemble(precision, curvature, stop)?);
        if !factor.factorise(&matrix, stop)? || factor.negative_eigenvalues() != negatives {
            return Ok(None);
        }
        if pattern.size() > self.latent_prior.size() {
            // Without pivoting, an indefinite matrix may have lost its digits on a small pivot.
            let b: Vec<f64> = (0..pattern.size()).map(|i| (i % 7) as f64 - 3.0).collect();
            let x = factor.solve(&b);
            let mut residual = pattern.multiply(&matrix, &x);
            add_scaled(&mut residual, -1.0, &b);
            if largest(&residual) > 1e-8 * largest(&matrix) * largest(&x) {
                return Ok(None);
            }
        }
        Ok(Some(matrix))
    }

    /// From the factor of `matrix`, which `curvature` gave.
    pub(super) fn spread(
        &self,
        factor: &Factor,
        (matrix, curvature): (Vec<f64>, &[f64]),
        parameters: &[f64],
        stop: &Stop,
    ) -> Result<Spread> {
        let (inverse, mut moments) = (factor.selected_inverse(stop)?, vec![]);
        self.layout.sweep(stop, |_, part| self.moments(part, curvature, &inverse), |_, own| moments.push(own))?;
        Ok(Spread {
            parameters: parameters.to_vec(),
            matrix,
            inverse,
            log_determinant: factor.log_determinant(),
            moments,
        })
    }

    /// Sρ, over a term's span.
    pub(super) fn pull(
        &self,
        (place, span): (&Place, &[u32]),
        (bends, rho): (&[f64], &[f64]),
        inverse: &[f64],
        pulled: &mut Vec<f64>,
    ) {
        let (random, k, entry) = (place.random, span.len(), |i, j| inverse[self.layout.pattern.slot(i, j)]);
        pulled.clear();
        pulled.resize(random * k, 0.0);
        if let Kind::Bordered(first) = place.kind {
            for (border, (sign, size, vector)) in (first..).zip(borders(&Eigen::of(bends))) {
                for (p, &i) in span.iter().enumerate() {
                    let value = sign * entry(border, i) / size;
                    (0..random).for_each(|a| pulled[a * k + p] += vector[a] * value);
                }
            }
        } else {
            for (p, q) in (0..k).flat_map(|p| (0..k).map(move |q| (p, q))) {
                let value = entry(span[p], span[q]);
                (0..random).for_each(|a| pulled[a * k + p] += value * rho[a * k + q]);
            }
        }
    }

    fn moments(&self, part: &Part, curvature: &[f64], inverse: &[f64]) -> Vec<f64> {
        let (block, entry) = (&*self.problem.blocks[part.block], |i, j| inverse[self.layout.pattern.slot(i, j)]);
        let mut moments = Vec::with_capacity(part.places.last().map_or(0, |place| place.moments.end));
        let (mut rigid, mut pulled, mut places, mut local) = (vec![], vec![], vec![], vec![]);
        for (term, place, span) in part.each().filter(|(_, place, _)| place.random > 0) {
            let (random, k) = (place.random, span.len());
            moments.resize(place.moments.start + random * random, 0.0);
            let covariance = &mut moments[place.moments.start..];
            if place.kind == Kind::Rigid {
                if random == 1 {
                    for row in random_rows(block, term).flatten().take(1) {
                        let with = |(i, share): (u32, f64)| {
                            share * row.entries().map(|(j, other)| other * entry(i, j)).sum::<f64>()
                        };
                        covariance[0] = row.entries().map(with).sum();
                    }
                    continue;
                }
                let (slots, k) = part.rigid(block, term, &mut rigid);
                local.resize(k * k, 0.0);
                let mut slots = slots.iter();
                for p in 0..k {
                    for (q, &slot) in (0..=p).zip(&mut slots) {
                        (local[p * k + q], local[q * k + p]) = (inverse[slot as usize], inverse[slot as usize]);
                    }
                }
                pulled.clear();
                pulled.resize(random * k, 0.0);
                rigid.iter().for_each(|&(a, p, share)| add_scaled(&mut pulled[a * k..][..k], share, &local[p * k..]));
                for &(a, p, share) in &rigid {
                    (0..random).for_each(|b| covariance[a * random + b] += share * pulled[b * k + p]);
                }
                continue;
            }
            pulled.clear();
            if place.kind != Kind::Linear {
                let (bends, rho) = piece(curvature, part, place);
                self.pull((place, span), (bends, rho), inverse, &mut pulled);
                let pairs = rho.chunks(k).flat_map(|rho| pulled.chunks(k).map(move |pulled| dot(rho, pulled)));
                covariance.iter_mut().zip(pairs).for_each(|(entry, value)| *entry = value);
            }
            let mut latest: &[u32] = &[];
            for row @ Row { index, share } in random_rows(block, term).flatten() {
                if !row.is_on(std::mem::replace(&mut latest, index)) {
                    local.clear();
                    index.iter().for_each(|&i| local.extend(index.iter().map(|&j| entry(i, j))));
                    places.clear();
                    places.extend(index.iter().map(|&i| within(span, i)));
                }
                moments.push(local.chunks(index.len()).zip(share).map(|(row, own)| own * dot(row, share)).sum());
                let with = |pulled: &[f64]| places.iter().zip(share).map(|(&p, share)| share * pulled[p]).sum::<f64>();
                moments.extend(pulled.chunks(k.max(1)).map(with));
            }
        }
        moments
    }
}
