//! Draws of N(0, S) where the matrix has borders. It is then indefinite, so its factor gives no square root.
//!
//! With A the matrix's leading block, and each border a column c with the diagonal entry d, S⁻¹ = A − Σ cc'/d. Each cc'
//! is at most ‖c‖₁ diag|c|, by the Cauchy-Schwarz inequality. Putting that in place of the terms that add, and dropping
//! those that subtract, gives a preconditioner M ≥ S⁻¹ that is positive definite and as sparse as A.
//!
//! With RR' = M⁻¹ and T = R'S⁻¹R, the vector R T^(−½) z has covariance S. The Lanczos method finds T^(−½) z, with one
//! solve in each iteration. The eigenvalues of T lie between 0 and 1, and are small only where the data on a sum are
//! far more precise than the prior on the contrasts within it.

use super::PosteriorCovariance;
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, add_scaled, dot};
use crate::sparse::{Factor, Lists, Pattern, Symbolic};
use std::sync::Arc;

/// A draw is the exact one for white noise that differs from z by at most this share of its length. That is far below
/// the Monte Carlo error of any number of draws.
const TOLERANCE: f64 = 1e-6;
/// The most Lanczos iterations. A condition number κ needs at most about 7√κ, so this serves up to 20,000 at least.
const MAX_ITERATIONS: usize = 1000;
/// The most numbers kept of the Lanczos vectors, which take 256 MB. Later vectors are computed a second time.
const MAX_STORED_NUMBERS: usize = 1 << 25;

/// The factor of M.
pub(super) struct Preconditioner(Factor);

/// The three-term recurrence that builds an orthonormal basis in which T is tridiagonal.
#[derive(Clone)]
struct Lanczos {
    previous: Vec<f64>,
    current: Vec<f64>,
    /// The entry of the tridiagonal matrix between those two vectors.
    off_diagonal: f64,
}

impl Lanczos {
    /// Moves on to the next vector, and returns the diagonal entry of the one that was current.
    fn advance(&mut self, times: impl Fn(&[f64]) -> Vec<f64>) -> f64 {
        let mut next = times(&self.current);
        add_scaled(&mut next, -self.off_diagonal, &self.previous);
        let diagonal = dot(&next, &self.current);
        add_scaled(&mut next, -diagonal, &self.current);
        self.off_diagonal = dot(&next, &next).sqrt();
        next.iter_mut().for_each(|value| *value /= self.off_diagonal);
        self.previous = std::mem::replace(&mut self.current, next);
        diagonal
    }
}

/// The first column of the inverse square root of a symmetric tridiagonal matrix.
fn first_column_of_inverse_root(diagonal: &[f64], off_diagonal: &[f64]) -> Vec<f64> {
    let (k, mut column) = (diagonal.len(), vec![0.0; diagonal.len()]);
    let entry = |i: usize, j: usize| match i.abs_diff(j) {
        0 => diagonal[i],
        1 => off_diagonal[i.min(j)],
        _ => 0.0,
    };
    let eigen = Eigen::of(&(0..k * k).map(|at| entry(at / k, at % k)).collect::<Vec<_>>());
    eigen.pairs().for_each(|(value, vector)| add_scaled(&mut column, vector[0] / value.sqrt(), vector));
    column
}

/// T^(−½) z, where `times` multiplies by T. There is none if T is not positive definite, or if it does not converge.
/// At most `max_stored` of the Lanczos vectors are kept.
///
/// It stops when conjugate gradients for Tx = z would have a relative residual of [`TOLERANCE`]. That residual bounds
/// T^½ times the error, since T^(−½) is a mixture of the (T + tI)⁻¹ over t > 0, whose residuals are all smaller.
pub(super) fn inverse_root_times(
    times: impl Fn(&[f64]) -> Vec<f64>,
    z: &[f64],
    max_stored: usize,
    stop: &Stop,
) -> Result<Option<Vec<f64>>> {
    let (length, mut product) = (dot(z, z).sqrt(), vec![0.0; z.len()]);
    if length == 0.0 {
        return Ok(Some(product));
    }
    let current = z.iter().map(|z| z / length).collect();
    let mut lanczos = Lanczos { previous: vec![], current, off_diagonal: 0.0 };
    let (mut diagonal, mut off_diagonal, mut stored, mut checkpoint) = (vec![], vec![], vec![], None);
    // The pivots are those of the tridiagonal matrix, from which the residual follows.
    let (mut pivot, mut residual) = (1.0, 1.0);
    while residual > TOLERANCE {
        stop.check()?;
        if stored.len() < max_stored {
            stored.push(lanczos.current.clone());
        } else if checkpoint.is_none() {
            checkpoint = Some(lanczos.clone());
        }
        let (before, entry) = (lanczos.off_diagonal, lanczos.advance(&times));
        pivot = entry - before * before / pivot;
        residual *= lanczos.off_diagonal / pivot;
        if pivot <= 0.0 || !residual.is_finite() || diagonal.len() == MAX_ITERATIONS {
            return Ok(None);
        }
        diagonal.push(entry);
        off_diagonal.push(lanczos.off_diagonal);
    }
    let weights = first_column_of_inverse_root(&diagonal, &off_diagonal);
    stored.iter().zip(&weights).for_each(|(vector, weight)| add_scaled(&mut product, length * weight, vector));
    if let Some(mut lanczos) = checkpoint {
        for weight in &weights[stored.len()..] {
            stop.check()?;
            add_scaled(&mut product, length * weight, &lanczos.current);
            lanczos.advance(&times);
        }
    }
    Ok(product.iter().all(|value| value.is_finite()).then_some(product))
}

impl PosteriorCovariance {
    /// The diagonal entry d of a border.
    fn border_diagonal(&self, border: usize) -> f64 {
        self.matrices.matrix[self.pattern.diagonal(border)]
    }

    /// S⁻¹x, which is the leading part of the matrix times (x, y), where y makes the rest of that product zero.
    fn inverse_times(&self, x: &[f64]) -> Vec<f64> {
        let (n, matrix) = (self.size(), &self.matrices.matrix);
        let mut extended = self.pattern.multiply(matrix, x);
        extended[..n].copy_from_slice(x);
        (n..extended.len()).for_each(|border| extended[border] /= -self.border_diagonal(border));
        let mut product = self.pattern.multiply(matrix, &extended);
        product.truncate(n);
        product
    }
}

impl Preconditioner {
    /// Builds and factorises M. There is none if it is not positive definite, or if two borders are neighbours.
    pub fn new(covariance: &PosteriorCovariance, stop: &Stop) -> Result<Option<Self>> {
        let (n, bordered) = (covariance.size(), &covariance.pattern);
        if (n..bordered.size()).any(|border| bordered.0.of(border).len() > 1) {
            return Ok(None);
        }
        let entries = || bordered.entries().zip(&covariance.matrices.matrix).filter(|((_, j), _)| *j < n);
        let (mut columns, mut norms, mut values) = (Lists::default(), vec![0.0; bordered.size() - n], vec![]);
        (0..n).for_each(|j| columns.push(bordered.0.of(j).iter().copied().filter(|&i| (i as usize) < n)));
        for ((i, _), &value) in entries() {
            if i < n { values.push(value) } else { norms[i - n] += value.abs() }
        }
        let pattern = Pattern(columns);
        for ((border, j), value) in entries().filter(|((i, _), _)| *i >= n) {
            let weight = -covariance.border_diagonal(border).recip();
            values[pattern.diagonal(j)] += weight.max(0.0) * norms[border - n] * value.abs();
        }
        let mut factor =
            Factor::new(Arc::new(Symbolic::with_periods(&pattern, &covariance.positions, &covariance.periods, stop)?));
        Ok((factor.factorise(&values, stop)? && factor.negative_eigenvalues() == 0).then_some(Self(factor)))
    }

    /// R T^(−½) z, for the white noise z.
    pub fn draw(&self, covariance: &PosteriorCovariance, white: &[f64], stop: &Stop) -> Result<Option<Vec<f64>>> {
        let root = &self.0;
        let times =
            |x: &[f64]| root.inverse_root_transposed_times(&covariance.inverse_times(&root.inverse_root_times(x)));
        let product = inverse_root_times(times, white, MAX_STORED_NUMBERS / white.len(), stop)?;
        Ok(product.map(|product| root.inverse_root_times(&product)))
    }
}
