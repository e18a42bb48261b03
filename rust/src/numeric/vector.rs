//! Dense vectors, and symmetric matrices with a handful of rows.

use faer::{MatRef, Side};
use pulp::Arch;
use std::sync::LazyLock;

/// The widest vectors that this CPU has, or none if `ISDM_PORTABLE` is set.
pub static ARCH: LazyLock<Arch> =
    LazyLock::new(|| if std::env::var_os("ISDM_PORTABLE").is_some() { Arch::Scalar } else { Arch::new() });

/// Runs `work`, with whatever is inlined into it compiled for those vectors.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    ARCH.dispatch(work)
}

/// Adds `factor` times `values` to `to`, over the length of the shorter.
#[inline(always)]
pub fn add_scaled(to: &mut [f64], factor: f64, values: &[f64]) {
    for (sum, value) in to.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

/// The sum of the vectors, each times its share.
pub fn combination(shares: &[f64], vectors: &[Vec<f64>]) -> Vec<f64> {
    let mut sum = vec![0.0; vectors.first().map_or(0, Vec::len)];
    shares.iter().zip(vectors).for_each(|(&share, vector)| add_scaled(&mut sum, share, vector));
    sum
}

/// The inner product, over the length of the shorter vector. Lanes are summed in a fixed order.
#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let len = a.len().min(b.len());
    let ((a, a_rest), (b, b_rest)) = (a[..len].as_chunks::<8>(), b[..len].as_chunks::<8>());
    let rest = a_rest.iter().zip(b_rest).fold(0.0, |sum, (a, b)| sum + a * b);
    if a.is_empty() {
        return rest;
    }
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    rest + (((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7])))
}

#[inline(always)]
pub fn sum(values: &[f64]) -> f64 {
    values.chunks(256).map(|chunk| dot(chunk, &[1.0; 256])).sum()
}

/// The greatest magnitude among some values.
pub fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |most, value| value.abs().max(most))
}

/// The eigendecomposition of a symmetric matrix. One that is not finite gets NaN throughout.
pub struct Eigen {
    pub values: Vec<f64>,
    /// The eigenvectors, one after another.
    pub vectors: Vec<f64>,
}

impl Eigen {
    pub fn of(matrix: &[f64]) -> Self {
        let n = matrix.len().isqrt();
        if n <= 1 {
            return Self { values: matrix.to_vec(), vectors: vec![1.0; n] };
        }
        let finite = matrix.iter().all(|entry| entry.is_finite());
        match finite.then(|| MatRef::from_column_major_slice(matrix, n, n).self_adjoint_eigen(Side::Lower)) {
            Some(Ok(found)) => Self {
                values: (0..n).map(|k| found.S()[k]).collect(),
                vectors: (0..n * n).map(|k| found.U()[(k % n, k / n)]).collect(),
            },
            _ => Self { values: vec![f64::NAN; n], vectors: vec![f64::NAN; n * n] },
        }
    }

    /// Each eigenvalue with its eigenvector.
    pub fn pairs(&self) -> impl Iterator<Item = (f64, &[f64])> {
        self.values.iter().copied().zip(self.vectors.chunks(self.values.len().max(1)))
    }

    /// The matrix's inverse times a vector.
    pub fn solve(&self, b: &[f64]) -> Vec<f64> {
        let mut solution = vec![0.0; b.len()];
        self.pairs().for_each(|(value, vector)| add_scaled(&mut solution, dot(vector, b) / value, vector));
        solution
    }

    /// The matrix with `f` of each eigenvalue in its place.
    pub fn mapped(&self, f: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut matrix = vec![0.0; self.vectors.len()];
        for (value, vector) in self.pairs() {
            let value = f(value);
            matrix.chunks_mut(vector.len()).zip(vector).for_each(|(row, own)| add_scaled(row, value * own, vector));
        }
        matrix
    }
}
