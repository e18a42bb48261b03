//! The selected inverse: the entries of the inverse that lie on the matrix's own pattern.
//!
//! From the root down, each front's block of the inverse Z follows from its parent's. With the panel
//! split into L₁ (its own columns) and L₂ (the rows below), and M = L₂L₁⁻¹,
//! Z₂₁ = −Z₂₂M and Z₁₁ = L₁⁻ᵀD⁻¹L₁⁻¹ − M'Z₂₁ (Takahashi, Fagan and Chin 1973).

use super::Factor;
use super::factor::{Spares, matrix};
use crate::control::{Result, Stop, Work};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_inverse::invert_unit_lower_triangular;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatRef, Par};
use rayon::prelude::*;

impl Factor {
    pub fn selected_inverse(&self, stop: &Stop) -> Result<Vec<f64>> {
        Work::Inverse.count();
        let symbolic = &*self.symbolic;
        let mut inverse = vec![0.0; symbolic.in_panel.len()];
        let mut fronts = vec![vec![]; symbolic.tasks.len()];
        let above = |task: usize| symbolic.supernodes.get(symbolic.parent[symbolic.tasks[task].end - 1] as usize);
        let mut waiting = vec![0; fronts.len()];
        (0..fronts.len()).filter_map(above).for_each(|parent| waiting[parent.task] += 1);
        for level in symbolic.levels.iter().rev() {
            let front_above = |task| above(task).map_or(&[][..], |parent| &fronts[parent.task]);
            let done = level.clone().into_par_iter().map(|task| self.invert(task, front_above(task), stop));
            for (task, (front, entries)) in level.clone().zip(done.collect::<Result<Vec<_>>>()?) {
                let slots = &symbolic.slots.members[symbolic.slots.starts[symbolic.tasks[task].start]..];
                slots.iter().zip(entries).for_each(|(&slot, entry)| inverse[slot as usize] = entry);
                if waiting[task] > 0 {
                    fronts[task] = front;
                }
                if let Some(parent) = above(task) {
                    waiting[parent.task] -= 1;
                    if waiting[parent.task] == 0 {
                        fronts[parent.task] = vec![];
                    }
                }
            }
        }
        Ok(inverse)
    }

    /// One task's share: the front of a lone supernode, and the wanted entries.
    fn invert(&self, task: usize, front_above: &[f64], stop: &Stop) -> Result<(Vec<f64>, Vec<f64>)> {
        let (symbolic, supernodes) = (&*self.symbolic, self.symbolic.tasks[task].clone());
        let first = symbolic.slots.starts[supernodes.start];
        let mut entries = vec![0.0; symbolic.slots.starts[supernodes.end] - first];
        let (mut path, mut spares, mut scratch): (Vec<(usize, Vec<f64>)>, _, _) = (vec![], Spares::default(), vec![]);
        for s in supernodes.clone().rev() {
            stop.check()?;
            while let Some((_, front)) = path.pop_if(|(owner, _)| *owner != symbolic.parent[s] as usize) {
                spares.0.push(front);
            }
            let (width, rows) = symbolic.shape(s);
            let (height, mut front) = (width + rows, spares.take((width + rows).pow(2)));
            let places = &symbolic.in_parent[symbolic.rows.range(s)];
            if rows > 0 {
                let theirs = path.last().map_or(front_above, |(_, front)| front);
                let (across, down) = symbolic.shape(symbolic.parent[s] as usize);
                for (column, &j) in front[width * height..].chunks_mut(height).zip(places) {
                    let theirs = &theirs[j as usize * (across + down)..];
                    column[width..].iter_mut().zip(places).for_each(|(entry, &i)| *entry = theirs[i as usize]);
                }
            }
            self.complete(s, &mut front, &mut scratch);
            for k in symbolic.slots.range(s) {
                entries[k - first] = front[symbolic.in_panel[k] as usize];
            }
            if !symbolic.children.of(s).is_empty() {
                let (left, right) = matrix(&mut front, height, height).split_at_col_mut(width);
                right.subrows_mut(0, width).copy_from(left.subrows(width, rows).transpose());
            }
            path.push((s, front));
        }
        Ok((path.pop().filter(|_| supernodes.len() == 1).map_or(vec![], |(_, front)| front), entries))
    }

    /// Fills the front's first columns, given the block of its rows.
    fn complete(&self, s: usize, front: &mut [f64], scratch: &mut Vec<f64>) {
        let (width, rows) = self.symbolic.shape(s);
        let height = width + rows;
        let (top, below) = MatRef::from_column_major_slice(self.panel(s), height, width).split_at_row(width);
        scratch.clear();
        scratch.resize(height * width, 0.0);
        // The stacked matrices [L₁⁻¹; −M] and [D⁻¹L₁⁻¹; Z₂₁] give Z₁₁ in one product.
        let (mut inverse, mut moved) = matrix(scratch, height, width).split_at_row_mut(width);
        invert_unit_lower_triangular(inverse.rb_mut(), top, Par::Seq);
        (0..width).for_each(|j| inverse[(j, j)] = 1.0);
        matmul(moved.rb_mut(), Accum::Replace, below, inverse.rb(), -1.0, Par::Seq);
        let (mut own, _, mut crossed, known) = matrix(front, height, height).split_at_mut(width, width);
        matmul(crossed.rb_mut(), Accum::Replace, known.rb(), moved.rb(), 1.0, Par::Seq);
        (0..width).for_each(|j| (0..width).for_each(|i| own[(i, j)] = inverse[(i, j)] / top[(i, i)]));
        scratch.resize((height + width) * width, 0.0);
        let (stacked, product) = scratch.split_at_mut(height * width);
        let (stacked, mut product) = (matrix(stacked, height, width), matrix(product, width, width));
        matmul(product.rb_mut(), Accum::Replace, stacked.transpose(), matrix(front, height, width), 1.0, Par::Seq);
        matrix(front, height, width).subrows_mut(0, width).copy_from(product);
    }
}
