//! The Matérn field of smoothness 1 and variance 1, as the solution of a stochastic partial differential equation
//! (SPDE) by linear elements, with the lumped mass C and the stiffness G (Lindgren, Rue and Lindström 2011).
//!
//! With K = κ²C + G, the precision is KC⁻¹K/(4πκ²). Only K, which is much sparser, is ever factorised. The
//! hyperparameter is the log of the range, √8/κ.
//!
//! Data: the vertices' `places`, and the three vertices of each of the `triangles`.

use super::Data;
use super::matrix_sum::{Coefficients, FixedMatrices, MatrixSum};
use crate::control::{Result, Stop, require};
use crate::numeric::{Dual, Real};
use crate::quadrature::Point;
use crate::sparse::{Factor, Lists, Pattern};
use std::f64::consts::PI;

pub struct Spde {
    /// The diagonal of C.
    mass: Vec<f64>,
}

fn kappa_squared<R: Real>(log_range: R) -> R {
    (log_range * -2.0).exp() * 8.0
}

impl Coefficients for Spde {
    const HYPERPARAMETERS: usize = 1;

    /// The precision is (κ²C + 2G + GC⁻¹G/κ²)/4π.
    fn coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        let kappa_squared = kappa_squared(theta[0]);
        [kappa_squared, Dual::constant(2.0), kappa_squared.recip()].map(|each| each * (0.25 / PI)).to_vec()
    }

    /// The base is K = κ²C + G.
    fn base_coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        vec![kappa_squared(theta[0]), Dual::constant(1.0)]
    }

    fn log_determinant(&self, theta: &[Dual], of_base: Dual) -> Dual {
        let of_mass: f64 = self.mass.iter().map(|mass| mass.ln()).sum();
        of_base * 2.0 - (kappa_squared(theta[0]) * (4.0 * PI)).ln() * self.mass.len() as f64 + -of_mass
    }

    /// Solves Ku = (4πκ²C)^½ z, which is the discretised SPDE.
    fn draw(&self, theta: &[f64], base: &Factor, white: &[f64]) -> Vec<f64> {
        let scale = 4.0 * PI * kappa_squared(theta[0]);
        base.solve(&white.iter().zip(&self.mass).map(|(z, mass)| z * (scale * mass).sqrt()).collect::<Vec<_>>())
    }
}

/// The finite element matrices of a mesh.
struct Elements {
    /// The pairs of vertices that share a triangle.
    pattern: Pattern,
    mass: Vec<f64>,
    stiffness: Vec<f64>,
}

impl Elements {
    fn assemble(positions: &[Point], triangles: &[[u32; 3]]) -> Result<Self> {
        let mut cliques = Lists::default();
        triangles.iter().for_each(|&corners| cliques.push(corners));
        let pattern = Pattern::of(positions.len(), &cliques)?;
        let (mut mass, mut stiffness) = (vec![0.0; positions.len()], vec![0.0; pattern.slots()]);
        for corners in triangles {
            // Edge k lies opposite corner k.
            let corner = |k: usize| positions[corners[k % 3] as usize];
            let edges = [0, 1, 2].map(|k| [0, 1].map(|axis| corner(k + 2)[axis] - corner(k + 1)[axis]));
            let area = 0.5 * (edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]).abs();
            require(area > 0.0, "a triangle has no area")?;
            for a in 0..3 {
                mass[corners[a] as usize] += area / 3.0;
                for b in 0..=a {
                    let product = edges[a][0] * edges[b][0] + edges[a][1] * edges[b][1];
                    stiffness[pattern.slot(corners[a], corners[b])] += product / (4.0 * area);
                }
            }
        }
        require(mass.iter().all(|&mass| mass > 0.0), "a vertex is in no triangle")?;
        Ok(Self { pattern, mass, stiffness })
    }

    /// C, on any pattern.
    fn mass_on(&self, pattern: &Pattern) -> Vec<f64> {
        pattern.entries().map(|(i, j)| if i == j { self.mass[i] } else { 0.0 }).collect()
    }

    /// C, G and GC⁻¹G, on the pattern of the last, which joins the neighbours of each vertex.
    fn precision_terms(&self) -> Result<FixedMatrices> {
        let (graph, mut stars) = (self.pattern.graph(), Lists::default());
        (0..graph.count()).for_each(|k| stars.push(graph.of(k).iter().copied().chain([k as u32])));
        let pattern = Pattern::of(graph.count(), &stars)?;
        let stiffness = |i: u32, j: u32| self.pattern.find(i, j).map_or(0.0, |slot| self.stiffness[slot]);
        let mut squared = vec![0.0; pattern.slots()];
        for (k, mass) in self.mass.iter().enumerate() {
            let star: Vec<_> = stars.of(k).iter().map(|&i| (i, stiffness(i, k as u32))).collect();
            for (count, &(i, first)) in star.iter().enumerate() {
                star[..=count].iter().for_each(|&(j, second)| squared[pattern.slot(i, j)] += first * second / mass);
            }
        }
        let widened = pattern.entries().map(|(i, j)| stiffness(i as u32, j as u32)).collect();
        Ok(FixedMatrices { matrices: vec![self.mass_on(&pattern), widened, squared], pattern })
    }
}

pub fn build(data: &mut Data, stop: &Stop) -> Result<MatrixSum<Spde>> {
    let positions = data.positions()?;
    let elements = Elements::assemble(&positions, &data.indices("triangles", positions.len())?)?;
    let (terms, lumped) = (elements.precision_terms()?, elements.mass_on(&elements.pattern));
    let Elements { pattern, mass, stiffness } = elements;
    let base = FixedMatrices { pattern, matrices: vec![lumped, stiffness] };
    MatrixSum::new(Spde { mass }, terms, Some(base), Some(positions), stop)
}
