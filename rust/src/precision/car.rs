//! The proper conditional autoregression (CAR), of precision M − ρA (Pacifici et al. 2017, 2019). A is the
//! adjacency, and M holds its row sums, or 1 for a cell with no neighbour. Its hyperparameter is logit ρ.
//!
//! Data: `places`, and the pairs of `neighbours`. A pair may be given in either order, and more than once.

use super::Data;
use super::matrix_sum::{Coefficients, FixedMatrices, MatrixSum};
use crate::control::{Result, Stop};
use crate::numeric::{Dual, Real};
use crate::sparse::{Lists, Pattern};

pub struct Car;

impl Coefficients for Car {
    const HYPERPARAMETERS: usize = 1;

    /// The precision is written (1 − ρ)M + ρ(M − A), which keeps its digits as ρ nears 1.
    fn coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        let logit_rho = theta[0];
        vec![(-logit_rho).log_logistic().exp(), logit_rho.log_logistic().exp()]
    }
}

pub fn build(data: &mut Data, stop: &Stop) -> Result<MatrixSum<Car>> {
    let (positions, mut cliques) = (data.positions()?, Lists::default());
    data.indices::<2>("neighbours", positions.len())?.into_iter().for_each(|pair| cliques.push(pair));
    let pattern = Pattern::of(positions.len(), &cliques)?;
    let graph = pattern.graph();
    let matrix = |off_diagonal: f64| {
        pattern.entries().map(|(i, j)| if i == j { graph.of(i).len().max(1) as f64 } else { off_diagonal }).collect()
    };
    let matrices = vec![matrix(0.0), matrix(-1.0)];
    MatrixSum::new(Car, FixedMatrices { pattern, matrices }, None, Some(positions), stop)
}
