//! Solves and square roots from the factor PAP' = LDL', where P is the order of elimination.

use super::Factor;
use crate::control::Work;
use crate::numeric::vector::{add_scaled, dot, vectorised};

impl Factor {
    /// Returns A⁻¹b. A short `b` is padded with zeros, and the solution is cut to its length.
    pub fn solve(&self, b: &[f64]) -> Vec<f64> {
        Work::Solve.count();
        self.backward_and_unpermute(self.permute_and_forward(b), b.len())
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
