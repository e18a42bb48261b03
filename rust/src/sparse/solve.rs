//! Solves and square roots from the factor PAP' = LDL', where P is the order of elimination.

use super::Factor;
use super::tiles::{contiguous, matrix};
use crate::control::{Result, Stop, Work};
use crate::numeric::vector::{add_scaled, dot, vectorised};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_unit_lower_triangular_in_place, solve_unit_upper_triangular_in_place};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatRef, Par};
use rayon::prelude::*;

/// This many right sides share one reading of the factor. They fill two of the widest registers.
const BATCH_SIZE: usize = 16;
/// Fewer right sides than this are solved for one at a time, since dense kernels would be slower.
const MIN_BATCH_SIZE: usize = 4;

impl Factor {
    /// Returns A⁻¹b. A short `b` is padded with zeros, and the solution is cut to its length.
    pub fn solve(&self, b: &[f64]) -> Vec<f64> {
        Work::Solve.count();
        self.backward_and_unpermute(self.permute_and_forward(b), b.len())
    }

    /// As [`Factor::solve`] for each of several right sides. A solve is bound by the speed of memory, so this is
    /// several times faster for each.
    pub fn solve_many(&self, right_sides: &[impl AsRef<[f64]> + Sync], stop: &Stop) -> Result<Vec<Vec<f64>>> {
        let solved = right_sides.par_chunks(BATCH_SIZE).map(|batch| {
            stop.check()?;
            Ok(match batch.len() {
                ..MIN_BATCH_SIZE => batch.par_iter().map(|b| self.solve(b.as_ref())).collect(),
                _ => self.solve_batch(&batch.iter().map(AsRef::as_ref).collect::<Vec<_>>()),
            })
        });
        Ok(solved.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Solves for some right sides at once. They are held as rows, so that each variable's values lie together.
    fn solve_batch(&self, batch: &[&[f64]]) -> Vec<Vec<f64>> {
        Work::Solve.count();
        let (symbolic, count) = (&*self.symbolic, batch.len());
        let of_variable = |&i: &u32| batch.iter().map(move |b| *b.get(i as usize).unwrap_or(&0.0));
        let (mut x, mut front): (Vec<f64>, _) = (symbolic.order.iter().flat_map(of_variable).collect(), vec![]);
        let blocks = |s: usize| {
            let (width, rows) = symbolic.shape(s);
            MatRef::from_column_major_slice(self.panel(s), width + rows, width).split_at_row(width)
        };
        for (s, supernode) in symbolic.supernodes.iter().enumerate() {
            let ((top, below), rows) = (blocks(s), symbolic.rows.of(s));
            let mut pivotal = matrix(&mut x[supernode.columns.start * count..], count, top.ncols());
            solve_unit_lower_triangular_in_place(top, pivotal.rb_mut().transpose_mut(), Par::Seq);
            front.resize(front.len().max(count * rows.len()), 0.0);
            let taken = matrix(&mut front, count, rows.len());
            matmul(taken, Accum::Replace, pivotal.rb(), below.transpose(), 1.0, Par::Seq);
            for j in 0..top.ncols() {
                contiguous(pivotal.rb_mut(), j).iter_mut().for_each(|value| *value /= top[(j, j)]);
            }
            let each = rows.iter().zip(front.chunks_exact(count));
            each.for_each(|(&i, taken)| add_scaled(&mut x[i as usize * count..], -1.0, taken));
        }
        for (s, supernode) in symbolic.supernodes.iter().enumerate().rev() {
            let ((top, below), rows) = (blocks(s), symbolic.rows.of(s));
            front.clear();
            rows.iter().for_each(|&i| front.extend_from_slice(&x[i as usize * count..][..count]));
            let mut pivotal = matrix(&mut x[supernode.columns.start * count..], count, top.ncols());
            matmul(pivotal.rb_mut(), Accum::Add, matrix(&mut front, count, rows.len()), below, -1.0, Par::Seq);
            solve_unit_upper_triangular_in_place(top.transpose(), pivotal.transpose_mut(), Par::Seq);
        }
        let unpermuted = batch.iter().enumerate().map(|(k, b)| {
            let mut solution = vec![0.0; symbolic.size()];
            symbolic.order.iter().zip(x.chunks_exact(count)).for_each(|(&i, values)| solution[i as usize] = values[k]);
            solution.truncate(b.len());
            solution
        });
        unpermuted.collect()
    }

    /// Multiplies by R = P'L⁻ᵀD^(−½), for a positive definite A. RR' is A⁻¹, so white noise becomes N(0, A⁻¹).
    pub fn inverse_root_times(&self, white: &[f64]) -> Vec<f64> {
        self.backward_and_unpermute(
            white.iter().zip(self.pivots()).map(|(z, pivot)| z / pivot.sqrt()).collect(),
            white.len(),
        )
    }

    /// Multiplies by the transpose of the R in [`Factor::inverse_root_times`].
    pub fn inverse_root_transposed_times(&self, b: &[f64]) -> Vec<f64> {
        let mut x = self.permute_and_forward(b);
        x.iter_mut().zip(self.pivots()).for_each(|(x, pivot)| *x *= pivot.sqrt());
        x
    }

    /// Returns D⁻¹L⁻¹Pb.
    fn permute_and_forward(&self, b: &[f64]) -> Vec<f64> {
        let mut x: Vec<f64> = self.symbolic.order.iter().map(|&i| *b.get(i as usize).unwrap_or(&0.0)).collect();
        vectorised(
            #[inline(always)]
            || self.forward(&mut x),
        );
        x
    }

    /// Returns the first `len` entries of P'L⁻ᵀx.
    fn backward_and_unpermute(&self, mut x: Vec<f64>, len: usize) -> Vec<f64> {
        vectorised(
            #[inline(always)]
            || self.backward(&mut x),
        );
        let mut solution = vec![0.0; x.len()];
        self.symbolic.order.iter().zip(x).for_each(|(&i, value)| solution[i as usize] = value);
        solution.truncate(len);
        solution
    }

    /// Forward substitution: x ← D⁻¹L⁻¹x.
    #[inline(always)]
    fn forward(&self, x: &mut [f64]) {
        let mut front = vec![];
        for (s, supernode) in self.symbolic.supernodes.iter().enumerate() {
            let (pivotal, rows) = (&mut x[supernode.columns.clone()], self.symbolic.rows.of(s));
            front.clear();
            front.extend_from_slice(pivotal);
            front.resize(pivotal.len() + rows.len(), 0.0);
            for (j, column) in self.panel(s).chunks_exact(front.len()).enumerate() {
                let value = front[j];
                add_scaled(&mut front[j + 1..], -value, &column[j + 1..]);
                pivotal[j] = value / column[j];
            }
            rows.iter().zip(&front[supernode.columns.len()..]).for_each(|(&i, value)| x[i as usize] += value);
        }
    }

    /// Back substitution: x ← L⁻ᵀx.
    #[inline(always)]
    fn backward(&self, x: &mut [f64]) {
        let mut front = vec![];
        for (s, supernode) in self.symbolic.supernodes.iter().enumerate().rev() {
            front.clear();
            front.extend_from_slice(&x[supernode.columns.clone()]);
            front.extend(self.symbolic.rows.of(s).iter().map(|&i| x[i as usize]));
            for (j, column) in self.panel(s).chunks_exact(front.len()).enumerate().rev() {
                front[j] -= dot(&front[j + 1..], &column[j + 1..]);
            }
            x[supernode.columns.clone()].copy_from_slice(&front[..supernode.columns.len()]);
        }
    }
}
