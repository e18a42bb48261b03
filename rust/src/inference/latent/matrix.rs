//! The posterior precision S⁻¹ = Q + C as a sparse matrix with borders, and its factor.
//!
//! A wide low-rank part J'BJ is written as Σ ±cc' by the eigenvectors of B. Each c is a border with ∓1 on its diagonal.
//! The Schur complement of that entry adds ±cc' to the rest, and the border's column of the inverse is ±Sc.

use super::Model;
use super::additions::Additions;
use super::layout::{LowRank, Part, TermKind, TermLayout};
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, add_scaled, largest};
use crate::sparse::Factor;

/// An eigenvalue of a core is taken as at least this share of the largest, or of 1, so that SJ' can be recovered by
/// dividing by its root. It is a thousand times the rounding error, and too little to change S.
const LEAST_EIGENVALUE: f64 = 1e-13;
/// A factor is refused if a solve's residual exceeds this share of |matrix|·|solution|. Half the digits are then lost.
const MOST_RELATIVE_RESIDUAL: f64 = 1e-8;

/// One eigenvalue of a term's core, which gives the border c = `size`·J'·`vector`.
struct Border<'a> {
    /// The eigenvalue's sign.
    sign: f64,
    /// The square root of its magnitude.
    size: f64,
    /// Its eigenvector.
    vector: &'a [f64],
}

/// The borders of a core that has this eigendecomposition.
fn borders(eigen: &Eigen) -> impl Iterator<Item = Border<'_>> {
    let least = LEAST_EIGENVALUE * largest(&eigen.values).max(1.0);
    let floored = eigen.pairs().map(move |(value, vector)| (if value.abs() < least { least } else { value }, vector));
    floored.map(|(value, vector)| Border { sign: value.signum(), size: value.abs().sqrt(), vector })
}

impl LowRank<'_> {
    /// The entry of J'·`weights` at place `p` of the span. There is a weight for each random input.
    #[inline]
    fn combined(&self, weights: &[f64], p: usize) -> f64 {
        weights.iter().enumerate().map(|(a, weight)| weight * self.gradients[a * self.span.len() + p]).sum()
    }

    /// The lower triangle of J'BJ. Each entry is two latent variables and a value.
    pub fn dense_entries(&self) -> impl Iterator<Item = (u32, u32, f64)> {
        let (k, random) = (self.span.len(), self.core.len().isqrt());
        (0..k).flat_map(|p| (0..=p).map(move |q| (p, q))).map(move |(p, q)| {
            let rows = self.core.chunks(random).enumerate();
            (self.span[p], self.span[q], rows.map(|(a, row)| self.gradients[a * k + p] * self.combined(row, q)).sum())
        })
    }
}

impl Model {
    /// Q + C with its borders, and how many negative eigenvalues that matrix has if S is positive definite.
    fn assemble(&self, precision: &[f64], curvature: &[f64], stop: &Stop) -> Result<(Vec<f64>, usize)> {
        let (pattern, mut negatives) = (&self.layout.pattern, 0);
        let mut matrix: Vec<f64> = precision.iter().zip(curvature).map(|(prior, data)| prior + data).collect();
        let work = |_, part: &Part| {
            let (mut added, mut negatives) = (Additions::default(), 0);
            let mut add = |i: u32, j: u32, value: f64| added.entries.push((pattern.slot(i, j) as u32, value));
            for (_, layout, low_rank) in part.each_low_rank(curvature) {
                let TermKind::Bordered(first) = layout.kind else {
                    low_rank.dense_entries().for_each(|(i, j, value)| add(i, j, value));
                    continue;
                };
                for (row, Border { sign, size, vector }) in (first..).zip(borders(&Eigen::of(low_rank.core))) {
                    low_rank
                        .span
                        .iter()
                        .enumerate()
                        .for_each(|(p, &i)| add(row, i, size * low_rank.combined(vector, p)));
                    add(row, row, -sign);
                    negatives += usize::from(sign > 0.0);
                }
            }
            (added, negatives)
        };
        self.layout.sweep(stop, work, |_, (added, count)| {
            added.add_to(&mut matrix);
            negatives += count;
        })?;
        Ok((matrix, negatives))
    }

    /// Factorises Q + C into `factor`. Returns that matrix if S is positive definite and the factor is accurate.
    pub(super) fn factorise(
        &self,
        factor: &mut Factor,
        precision: &[f64],
        curvature: &[f64],
        stop: &Stop,
    ) -> Result<Option<Vec<f64>>> {
        let (matrix, negatives) = self.assemble(precision, curvature, stop)?;
        let is_positive = factor.factorise(&matrix, stop)? && factor.negative_eigenvalues() == negatives;
        let has_borders = self.layout.pattern.size() > self.latent_prior.size();
        Ok((is_positive && !(has_borders && self.has_lost_digits(factor, &matrix))).then_some(matrix))
    }

    /// Whether a trial solve leaves a large residual. Without pivoting, a small pivot can do that to an indefinite
    /// matrix.
    fn has_lost_digits(&self, factor: &Factor, matrix: &[f64]) -> bool {
        // Any right side with mixed signs would serve.
        let target: Vec<f64> = (0..self.layout.pattern.size()).map(|i| (i % 7) as f64 - 3.0).collect();
        let solution = factor.solve(&target);
        let mut residual = self.layout.pattern.multiply(matrix, &solution);
        add_scaled(&mut residual, -1.0, &target);
        largest(&residual) > MOST_RELATIVE_RESIDUAL * largest(matrix) * largest(&solution)
    }

    /// Writes JS over a term's span to `out`: each random input's covariance with each of those variables. `covariance`
    /// is the selected inverse of the matrix that `low_rank` went into.
    pub(super) fn input_covariances(
        &self,
        layout: &TermLayout,
        low_rank: LowRank,
        covariance: &[f64],
        out: &mut Vec<f64>,
    ) {
        let LowRank { core, gradients, span } = low_rank;
        let (random, k, entry) = (layout.random, span.len(), |i, j| covariance[self.layout.pattern.slot(i, j)]);
        out.clear();
        out.resize(random * k, 0.0);
        if let TermKind::Bordered(first) = layout.kind {
            for (row, Border { sign, size, vector }) in (first..).zip(borders(&Eigen::of(core))) {
                for (p, &i) in span.iter().enumerate() {
                    let value = sign * entry(row, i) / size;
                    (0..random).for_each(|a| out[a * k + p] += vector[a] * value);
                }
            }
        } else {
            for (p, q) in (0..k).flat_map(|p| (0..k).map(move |q| (p, q))) {
                let value = entry(span[p], span[q]);
                (0..random).for_each(|a| out[a * k + p] += value * gradients[a * k + q]);
            }
        }
    }
}
