//! The finite element matrices of a mesh of linear triangles, from which `spde.rs` makes its precision.

use super::matrix_sum::FixedMatrices;
use crate::control::{Result, require};
use crate::quadrature::Point;
use crate::sparse::{Lists, Pattern};

/// A symmetric 2-by-2 matrix, as xx, xy and yy.
pub type Tensor = [f64; 3];

pub struct Elements {
    /// The pairs of vertices that share a triangle.
    pattern: Pattern,
    /// The diagonal of the lumped mass C.
    mass: Vec<f64>,
    /// The diagonal of D, which is the lumped mass with each triangle weighted by p².
    pub noise: Vec<f64>,
    /// For each tensor H, the stiffness Gᵢⱼ = ∫p²∇φᵢ'H∇φⱼ.
    stiffness: Vec<Vec<f64>>,
}

impl Elements {
    /// `fractions` holds p, each triangle's share of the range.
    pub fn assemble(
        positions: &[Point],
        triangles: &[[u32; 3]],
        fractions: &[f64],
        tensors: &[Tensor],
    ) -> Result<Self> {
        let are_shares = fractions.len() == triangles.len() && fractions.iter().all(|&p| p > 0.0 && p <= 1.0);
        require(are_shares, "'fractions' must hold a number above 0 and at most 1 for each triangle")?;
        let mut cliques = Lists::default();
        triangles.iter().for_each(|&corners| cliques.push(corners));
        let pattern = Pattern::of(positions.len(), &cliques)?;
        let (mut mass, mut noise) = (vec![0.0; positions.len()], vec![0.0; positions.len()]);
        let mut stiffness = vec![vec![0.0; pattern.slots()]; tensors.len()];
        for (corners, fraction) in triangles.iter().zip(fractions) {
            // Edge k lies opposite corner k. Turned by a right angle, it is ∇φₖ times twice the area.
            let corner = |k: usize| positions[corners[k % 3] as usize];
            let edges = [0, 1, 2].map(|k| [0, 1].map(|axis| corner(k + 2)[axis] - corner(k + 1)[axis]));
            let (area, weight) =
                (0.5 * (edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]).abs(), fraction.powi(2));
            require(area > 0.0, "a triangle has no area")?;
            for a in 0..3 {
                mass[corners[a] as usize] += area / 3.0;
                noise[corners[a] as usize] += weight * area / 3.0;
                for b in 0..=a {
                    let (slot, [ax, ay], [bx, by]) = (pattern.slot(corners[a], corners[b]), edges[a], edges[b]);
                    for (matrix, [xx, xy, yy]) in stiffness.iter_mut().zip(tensors) {
                        matrix[slot] +=
                            weight * (yy * ax * bx + xx * ay * by - xy * (ax * by + ay * bx)) / (4.0 * area);
                    }
                }
            }
        }
        require(noise.iter().all(|&noise| noise > 0.0), "a vertex is in no triangle")?;
        Ok(Self { pattern, mass, noise, stiffness })
    }

    /// C, followed by each G.
    pub fn into_mass_and_stiffness(self) -> FixedMatrices {
        let mass = self.pattern.entries().map(|(i, j)| if i == j { self.mass[i] } else { 0.0 }).collect();
        FixedMatrices { matrices: [mass].into_iter().chain(self.stiffness).collect(), pattern: self.pattern }
    }

    /// The symmetric parts of CD⁻¹C, of each CD⁻¹Gₐ, and of each GₐD⁻¹Gᵦ for b ≤ a, in that order. Their pattern joins
    /// the neighbours of each vertex.
    pub fn products(&self) -> Result<FixedMatrices> {
        let (graph, mut stars) = (self.pattern.graph(), Lists::default());
        (0..graph.count()).for_each(|k| stars.push(graph.of(k).iter().copied().chain([k as u32])));
        let pattern = Pattern::of(graph.count(), &stars)?;
        let entry = |of: &[f64], i: usize, j: usize| self.pattern.find(i as u32, j as u32).map_or(0.0, |slot| of[slot]);
        let ratio = |i: usize| self.mass[i] / self.noise[i];

        let squared_mass = pattern.entries().map(|(i, j)| if i == j { self.mass[i] * ratio(i) } else { 0.0 });
        let mut matrices: Vec<Vec<f64>> = vec![squared_mass.collect()];
        for of in &self.stiffness {
            matrices.push(pattern.entries().map(|(i, j)| entry(of, i, j) * 0.5 * (ratio(i) + ratio(j))).collect());
        }
        for (first, second) in (0..self.stiffness.len()).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let mut product = vec![0.0; pattern.slots()];
            for (k, noise) in self.noise.iter().enumerate() {
                let both = |i: u32| [first, second].map(|which| entry(&self.stiffness[which], i as usize, k));
                let star: Vec<_> = stars.of(k).iter().map(|&i| (i, both(i))).collect();
                for (count, &(i, of_i)) in star.iter().enumerate() {
                    for &(j, of_j) in &star[..=count] {
                        product[pattern.slot(i, j)] += 0.5 * (of_i[0] * of_j[1] + of_i[1] * of_j[0]) / noise;
                    }
                }
            }
            matrices.push(product);
        }
        Ok(FixedMatrices { pattern, matrices })
    }
}
