//! The Matérn field of smoothness 1 and variance 1, as the solution of a stochastic partial differential equation
//! (SPDE) by linear elements (Lindgren, Rue and Lindström 2011).
//!
//! With the lumped mass C, the stiffness G and K = κ²C + G, the precision is KD⁻¹K/(4πκ²). The diagonal D is the
//! variance of the discretised white noise, which is C unless there is a barrier. Only K, which is much sparser, is
//! ever factorised. The first hyperparameter is the log of the range, √8/κ.
//!
//! - **Anisotropy** makes G the stiffness of ∇·H∇, where H has the eigenvalues eˢ and e⁻ˢ. The reach along each axis is
//!   the range times the root of its eigenvalue, so s is the log of the ratio of the reaches. The second hyperparameter
//!   is s, and the third is the angle α of the first axis, in radians anticlockwise from x. (−s, α + π/2) and
//!   (s, α + π) give the same field as (s, α).
//! - **A barrier** gives each triangle a fraction p of the range, which multiplies its parts of G and of D by p²
//!   (Bakka et al. 2019).
//!
//! Data: the vertices' `places`, the three vertices of each of the `triangles`, and optionally their `fractions`.

use super::Data;
use super::elements::{Elements, Tensor};
use super::matrix_sum::{Coefficients, MatrixSum};
use crate::control::{Result, Stop};
use crate::numeric::{Dual, Real};
use crate::sparse::Factor;
use std::f64::consts::PI;
use std::marker::PhantomData;

/// The matrix H, as a weighted sum of fixed tensors.
pub trait Diffusion: Send + Sync {
    /// How many hyperparameters follow the range.
    const HYPERPARAMETERS: usize;
    const TENSORS: &[Tensor];

    /// The weight of each tensor.
    fn weights(theta: &[Dual]) -> Vec<Dual>;
}

/// H = I.
pub struct Isotropic;

impl Diffusion for Isotropic {
    const HYPERPARAMETERS: usize = 0;
    const TENSORS: &[Tensor] = &[[1.0, 0.0, 1.0]];

    fn weights(_theta: &[Dual]) -> Vec<Dual> {
        vec![Dual::constant(1.0)]
    }
}

/// H = cosh s I + sinh s [cos 2α, sin 2α; sin 2α, −cos 2α].
pub struct Anisotropic;

impl Diffusion for Anisotropic {
    const HYPERPARAMETERS: usize = 2;
    const TENSORS: &[Tensor] = &[[1.0, 0.0, 1.0], [1.0, 0.0, -1.0], [0.0, 1.0, 0.0]];

    fn weights(theta: &[Dual]) -> Vec<Dual> {
        let (long, short, doubled) = (theta[0].exp(), (-theta[0]).exp(), theta[1] * 2.0);
        let (sinh, (sin, cos)) = ((long - short) * 0.5, doubled.value.sin_cos());
        vec![
            (long + short) * 0.5,
            sinh * doubled.apply([cos, -sin, -cos, sin]),
            sinh * doubled.apply([sin, cos, -sin, -cos]),
        ]
    }
}

pub struct Spde<H> {
    /// The diagonal of D.
    noise: Vec<f64>,
    diffusion: PhantomData<H>,
}

fn kappa_squared<R: Real>(log_range: R) -> R {
    (log_range * -2.0).exp() * 8.0
}

impl<H: Diffusion> Coefficients for Spde<H> {
    const HYPERPARAMETERS: usize = 1 + H::HYPERPARAMETERS;

    /// The precision is (κ²CD⁻¹C + CD⁻¹G + GD⁻¹C + GD⁻¹G/κ²)/4π, in the order of [`Elements::products`].
    fn coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        let (kappa_squared, weights) = (kappa_squared(theta[0]), H::weights(&theta[1..]));
        let mut coefficients = vec![kappa_squared];
        coefficients.extend(weights.iter().map(|&weight| weight * 2.0));
        for (a, &first) in weights.iter().enumerate() {
            coefficients.extend(weights[..a].iter().map(|&second| first * second * 2.0 * kappa_squared.recip()));
            coefficients.push(first * first * kappa_squared.recip());
        }
        coefficients.into_iter().map(|each| each * (0.25 / PI)).collect()
    }

    /// The base is K = κ²C + G.
    fn base_coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        [vec![kappa_squared(theta[0])], H::weights(&theta[1..])].concat()
    }

    fn log_determinant(&self, theta: &[Dual], of_base: Dual) -> Dual {
        let of_noise: f64 = self.noise.iter().map(|variance| variance.ln()).sum();
        of_base * 2.0 - (kappa_squared(theta[0]) * (4.0 * PI)).ln() * self.noise.len() as f64 + -of_noise
    }

    /// Solves Ku = (4πκ²D)^½ z, which is the discretised SPDE.
    fn draw(&self, theta: &[f64], base: &Factor, white: &[f64]) -> Vec<f64> {
        let scale = 4.0 * PI * kappa_squared(theta[0]);
        base.solve(&white.iter().zip(&self.noise).map(|(z, noise)| z * (scale * noise).sqrt()).collect::<Vec<_>>())
    }
}

pub fn build<H: Diffusion>(data: &mut Data, stop: &Stop) -> Result<MatrixSum<Spde<H>>> {
    let positions = data.positions()?;
    let triangles = data.indices("triangles", positions.len())?;
    let fractions = data.optional("fractions")?.unwrap_or_else(|| vec![1.0; triangles.len()]);
    let elements = Elements::assemble(&positions, &triangles, &fractions, H::TENSORS)?;
    let (terms, kind) = (elements.products()?, Spde { noise: elements.noise.clone(), diffusion: PhantomData });
    MatrixSum::new(kind, terms, Some(elements.into_mass_and_stiffness()), Some(positions), stop)
}
