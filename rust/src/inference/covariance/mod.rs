//! The covariance S of the latent variables' approximate posterior, for maps, totals and draws.
//!
//! S is dense, so it is held as the sparse S⁻¹ and a selected inverse. Where that matrix has borders, S is the leading
//! block of its inverse.

mod bordered_draw;
mod sums;
#[cfg(test)]
mod tests;
mod widening;

pub use sums::SumPairs;

use crate::control::{Result, Stop, require};
use crate::quadrature::Point;
use crate::sparse::{Factor, Lists, Pattern, Period, Symbolic};
use bordered_draw::Preconditioner;
use std::sync::{Arc, OnceLock};
use widening::Widenings;

/// The values of three matrices on one pattern.
pub struct Matrices {
    /// The prior's precision Q.
    pub precision: Vec<f64>,
    /// S⁻¹, with its borders.
    pub matrix: Vec<f64>,
    /// The selected inverse of `matrix`.
    pub inverse: Vec<f64>,
}

pub struct PosteriorCovariance {
    pub pattern: Pattern,
    /// The position of each latent variable that has one. The pattern's later variables are borders.
    pub positions: Vec<Option<Point>>,
    /// The period of each latent variable that has one.
    periods: Vec<Option<Period>>,
    pub matrices: Matrices,
    symbolic: Arc<Symbolic>,
    /// The factor of S⁻¹, which is made when it is first needed.
    factor: OnceLock<Factor>,
    /// What draws need where there are borders, which is also made when it is first needed.
    preconditioner: OnceLock<Option<Preconditioner>>,
    widenings: Widenings,
}

fn factorised(symbolic: Arc<Symbolic>, matrix: &[f64], stop: &Stop) -> Result<Factor> {
    let mut factor = Factor::new(symbolic);
    require(factor.factorise(matrix, stop)?, "the field's posterior precision is singular")?;
    Ok(factor)
}

/// The contents of a cell, which `make` fills if it is empty. A failure leaves it empty.
fn cached<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    if let Some(value) = cell.get() {
        return Ok(value);
    }
    let value = make()?;
    Ok(cell.get_or_init(|| value))
}

impl PosteriorCovariance {
    pub(super) fn new(
        pattern: Pattern,
        positions: Vec<Option<Point>>,
        periods: Vec<Option<Period>>,
        matrices: Matrices,
        symbolic: Arc<Symbolic>,
    ) -> Self {
        let (factor, preconditioner, widenings) = Default::default();
        Self { pattern, positions, periods, matrices, symbolic, factor, preconditioner, widenings }
    }

    /// Checks and rebuilds one that was saved. `columns` lists the rows of each column of the lower triangle.
    pub fn restored(
        columns: Lists,
        positions: Vec<Option<Point>>,
        periods: Vec<Option<Period>>,
        matrices: Matrices,
        stop: &Stop,
    ) -> Result<Self> {
        let size = columns.count();
        let is_valid_column = |j: usize| {
            let rows = columns.of(j);
            rows.first() == Some(&(j as u32))
                && rows.is_sorted_by(|a, b| a < b)
                && (rows[rows.len() - 1] as usize) < size
        };
        let Matrices { precision, matrix, inverse } = &matrices;
        let fits = [precision, matrix, inverse].iter().all(|values| values.len() == columns.members.len());
        let is_valid = fits && (1..=size).contains(&positions.len()) && (0..size).all(is_valid_column);
        require(is_valid, "not a lower triangle")?;
        require(positions.iter().flatten().flatten().all(|x| x.is_finite()), "the places must be finite")?;
        require(periods.len() == positions.len(), "the covariance is not of the model's latent variables")?;
        let pattern = Pattern(columns);
        let symbolic = Arc::new(Symbolic::with_periods(&pattern, &positions, &periods, stop)?);
        Ok(Self::new(pattern, positions, periods, matrices, symbolic))
    }

    /// The number of latent variables.
    fn size(&self) -> usize {
        self.positions.len()
    }

    fn factor(&self, stop: &Stop) -> Result<&Factor> {
        cached(&self.factor, || factorised(self.symbolic.clone(), &self.matrices.matrix, stop))
    }

    /// Turns standard normal numbers into a draw of N(0, S). There is none unless S is positive definite.
    ///
    /// With no borders the draw is exact. With them it is iterative, and there is none if it does not converge.
    pub fn draw(&self, white: &[f64], stop: &Stop) -> Result<Option<Vec<f64>>> {
        require(white.len() == self.size(), "a vector needs a number for each latent variable")?;
        if self.pattern.size() > self.size() {
            let preconditioner = cached(&self.preconditioner, || Preconditioner::new(self, stop))?;
            return preconditioner.as_ref().map_or(Ok(None), |preconditioner| preconditioner.draw(self, white, stop));
        }
        let factor = self.factor(stop)?;
        Ok((factor.negative_eigenvalues() == 0).then(|| factor.inverse_root_times(white)))
    }

    /// Multiplies vectors by S. They are given and returned one after another.
    pub fn times(&self, vectors: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        require(vectors.len().is_multiple_of(self.size()), "a vector needs a number for each latent variable")?;
        Ok(self.factor(stop)?.solve_many(&vectors.chunks(self.size()).collect::<Vec<_>>(), stop)?.concat())
    }
}
