//! The Matérn field of smoothness 1, by linear elements with the lumped mass C and the stiffness G
//! (Lindgren, Rue and Lindström 2011). With K = κ²C + G, the precision is KC⁻¹K/(4πκ²). Its own parameter
//! is the log of the range, √8/κ.

use super::structure::{Kind, Structure};
use crate::control::{Result, Stop, require};
use crate::numeric::{Dual, Real};
use crate::quadrature::Point;
use crate::sparse::{Factor, Lists, Pattern};
use std::f64::consts::PI;

struct Matern {
    mass: Vec<f64>,
}

fn kappa_squared<R: Real>(log_range: R) -> R {
    (log_range * -2.0).exp() * 8.0
}

impl Kind for Matern {
    fn coefficients(&self, own: Dual) -> Vec<Dual> {
        [kappa_squared(own), Dual::constant(2.0), kappa_squared(own).recip()].map(|each| each * (0.25 / PI)).to_vec()
    }

    fn base_coefficients(&self, own: Dual) -> Vec<Dual> {
        vec![kappa_squared(own), Dual::constant(1.0)]
    }

    fn log_determinant(&self, own: Dual, base: Dual) -> Dual {
        let mass: f64 = self.mass.iter().map(|mass| mass.ln()).sum();
        base * 2.0 - (kappa_squared(own) * (4.0 * PI)).ln() * self.mass.len() as f64 + -mass
    }

    fn draw(&self, own: f64, base: &Factor, white: &[f64]) -> Vec<f64> {
        let noise = white.iter().zip(&self.mass).map(|(z, mass)| z * (4.0 * PI * kappa_squared(own) * mass).sqrt());
        base.solve(&noise.collect::<Vec<_>>())
    }
}

impl Structure {
    pub fn matern(places: Vec<Point>, triangles: &[[u32; 3]], stop: &Stop) -> Result<Self> {
        let (n, mut cliques) = (places.len(), Lists::default());
        triangles.iter().for_each(|&corners| cliques.push(corners));
        let base = Pattern::of(n, &cliques)?;
        let (mut mass, mut stiffness) = (vec![0.0; n], vec![0.0; base.slots()]);
        for corners in triangles {
            // Edge k lies opposite corner k.
            let corner = |k: usize| places[corners[k % 3] as usize];
            let edges = [0, 1, 2].map(|k| [0, 1].map(|axis| corner(k + 2)[axis] - corner(k + 1)[axis]));
            let area = 0.5 * (edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]).abs();
            require(area > 0.0, "a triangle has no area")?;
            for a in 0..3 {
                mass[corners[a] as usize] += area / 3.0;
                for b in 0..=a {
                    let product = edges[a][0] * edges[b][0] + edges[a][1] * edges[b][1];
                    stiffness[base.slot(corners[a], corners[b])] += product / (4.0 * area);
                }
            }
        }
        require(mass.iter().all(|&mass| mass > 0.0), "a vertex is in no triangle")?;

        let (graph, mut stars) = (base.graph(), Lists::default());
        (0..n).for_each(|k| stars.push(graph.of(k).iter().copied().chain([k as u32])));
        let pattern = Pattern::of(n, &stars)?;
        let mut squared = vec![0.0; pattern.slots()];
        for (k, mass) in mass.iter().enumerate() {
            let star: Vec<_> = stars.of(k).iter().map(|&i| (i, stiffness[base.slot(i, k as u32)])).collect();
            for (place, &(i, first)) in star.iter().enumerate() {
                star[..=place].iter().for_each(|&(j, second)| squared[pattern.slot(i, j)] += first * second / mass);
            }
        }
        let lumped = |on: &Pattern| on.entries().map(|(i, j)| if i == j { mass[i] } else { 0.0 }).collect();
        let widened = pattern.entries().map(|(i, j)| base.find(i as u32, j as u32).map_or(0.0, |slot| stiffness[slot]));
        let (matrices, of_base) = (vec![lumped(&pattern), widened.collect(), squared], vec![lumped(&base), stiffness]);
        Self::new(Matern { mass }, places, (pattern, matrices), (base, of_base), stop)
    }
}
