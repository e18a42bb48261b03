//! The proper conditional autoregression, of precision M − ρA (Pacifici et al. 2017, 2019). A is the
//! adjacency, and M holds its row sums, or 1 for a cell with no neighbour. Its own parameter is logit ρ.

use super::structure::{Kind, Structure};
use crate::control::{Result, Stop};
use crate::numeric::{Dual, Real};
use crate::quadrature::Point;
use crate::sparse::{Factor, Lists, Pattern};

struct Car;

impl Kind for Car {
    /// As (1 − ρ)M + ρ(M − A), which keeps its digits as ρ nears 1.
    fn coefficients(&self, own: Dual) -> Vec<Dual> {
        vec![(-own).log_logistic().exp(), own.log_logistic().exp()]
    }

    fn base_coefficients(&self, own: Dual) -> Vec<Dual> {
        self.coefficients(own)
    }

    fn log_determinant(&self, _: Dual, base: Dual) -> Dual {
        base
    }

    fn draw(&self, _: f64, base: &Factor, white: &[f64]) -> Vec<f64> {
        base.colour(white)
    }
}

impl Structure {
    /// A pair of neighbours may be given in either order, and more than once.
    pub fn car(places: Vec<Point>, neighbours: &[[u32; 2]], stop: &Stop) -> Result<Self> {
        let mut cliques = Lists::default();
        neighbours.iter().for_each(|&pair| cliques.push(pair));
        let pattern = Pattern::of(places.len(), &cliques)?;
        let graph = pattern.graph();
        let matrix = |beside: f64| {
            pattern.entries().map(|(i, j)| if i == j { graph.of(i).len().max(1) as f64 } else { beside }).collect()
        };
        let matrices = (pattern.clone(), vec![matrix(0.0), matrix(-1.0)]);
        Self::new(Car, places, matrices.clone(), matrices, stop)
    }
}
