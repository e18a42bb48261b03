//! The selected inverse: the entries of the inverse that lie on the matrix's own pattern.
//!
//! From the root down, each front's block of the inverse Z follows from its parent's. With the panel
//! split into L₁ (its own columns) and L₂ (the rows below), and M = L₂L₁⁻¹,
//! Z₂₁ = −Z₂₂M and Z₁₁ = L₁⁻ᵀD⁻¹L₁⁻¹ − M'Z₂₁ (Takahashi, Fagan and Chin 1973).

use super::Factor;
use super::factor::{BufferPool, matrix};
use crate::control::{Result, Stop, Work};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_inverse::invert_unit_lower_triangular;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatRef, Par};
use rayon::prelude::*;

/// One task's share of the inverse.
struct TaskInverse {
    /// The front of Z, if the task is a single supernode, for the tasks below it.
    front: Vec<f64>,
    /// The entries at the slots that fall in the task's panels.
    entries: Vec<f64>,
}

impl Factor {
    /// Returns the entry of the inverse at each slot of the pattern, by the Takahashi recursions.
    pub fn selected_inverse(&self, stop: &Stop) -> Result<Vec<f64>> {
        Work::Inverse.count();
        let symbolic = &*self.symbolic;
        let mut inverse = vec![0.0; symbolic.in_panel.len()];
        let mut fronts = vec![vec![]; symbolic.tasks.len()];
        let parent_of = |task: usize| symbolic.supernodes.get(symbolic.parent[symbolic.tasks[task].end - 1] as usize);
        // A task's front is kept only while some of its child tasks have yet to read it.
        let mut waiting = vec![0; fronts.len()];
        (0..fronts.len()).filter_map(parent_of).for_each(|parent| waiting[parent.task] += 1);
        for level in symbolic.levels.iter().rev() {
            let parent_front = |task| parent_of(task).map_or(&[][..], |parent| &fronts[parent.task]);
            let done = level.clone().into_par_iter().map(|task| self.invert_task(task, parent_front(task), stop));
            for (task, TaskInverse { front, entries }) in level.clone().zip(done.collect::<Result<Vec<_>>>()?) {
                let slots = &symbolic.slots.members[symbolic.slots.starts[symbolic.tasks[task].start]..];
                slots.iter().zip(entries).for_each(|(&slot, entry)| inverse[slot as usize] = entry);
                if waiting[task] > 0 {
                    fronts[task] = front;
                }
                if let Some(parent) = parent_of(task) {
                    waiting[parent.task] -= 1;
                    if waiting[parent.task] == 0 {
                        fronts[parent.task] = vec![];
                    }
                }
            }
        }
        Ok(inverse)
    }

    /// Inverts one task's supernodes, given the front of Z of the supernode above them.
    fn invert_task(&self, task: usize, parent_front: &[f64], stop: &Stop) -> Result<TaskInverse> {
        let (symbolic, supernodes) = (&*self.symbolic, self.symbolic.tasks[task].clone());
        let first = symbolic.slots.starts[supernodes.start];
        let mut entries = vec![0.0; symbolic.slots.starts[supernodes.end] - first];
        // `path` holds the fronts of the current supernode's ancestors within the task.
        let (mut path, mut pool, mut scratch): (Vec<(usize, Vec<f64>)>, _, _) = (vec![], BufferPool::default(), vec![]);
        for s in supernodes.clone().rev() {
            stop.check()?;
            while let Some((_, front)) = path.pop_if(|(owner, _)| *owner != symbolic.parent[s] as usize) {
                pool.0.push(front);
            }
            let (width, rows) = symbolic.shape(s);
            let (height, mut front) = (width + rows, pool.take((width + rows).pow(2)));
            let in_parent = &symbolic.in_parent[symbolic.rows.range(s)];
            if rows > 0 {
                let of_parent = path.last().map_or(parent_front, |(_, front)| front);
                let (parent_width, parent_rows) = symbolic.shape(symbolic.parent[s] as usize);
                for (column, &j) in front[width * height..].chunks_mut(height).zip(in_parent) {
                    let source = &of_parent[j as usize * (parent_width + parent_rows)..];
                    column[width..].iter_mut().zip(in_parent).for_each(|(entry, &i)| *entry = source[i as usize]);
                }
            }
            self.takahashi_step(s, &mut front, &mut scratch);
            for k in symbolic.slots.range(s) {
                entries[k - first] = front[symbolic.in_panel[k] as usize];
            }
            if !symbolic.children.of(s).is_empty() {
                let (left, right) = matrix(&mut front, height, height).split_at_col_mut(width);
                right.subrows_mut(0, width).copy_from(left.subrows(width, rows).transpose());
            }
            path.push((s, front));
        }
        let front = path.pop().filter(|_| supernodes.len() == 1).map_or(vec![], |(_, front)| front);
        Ok(TaskInverse { front, entries })
    }

    /// Fills in Z₁₁ and Z₂₁, the first columns of a supernode's front, given Z₂₂ in the rest.
    fn takahashi_step(&self, s: usize, front: &mut [f64], scratch: &mut Vec<f64>) {
        let (width, rows) = self.symbolic.shape(s);
        let height = width + rows;
        let (top, below) = MatRef::from_column_major_slice(self.panel(s), height, width).split_at_row(width);
        scratch.clear();
        scratch.resize(height * width, 0.0);
        // The stacked matrices [L₁⁻¹; −M] and [D⁻¹L₁⁻¹; Z₂₁] give Z₁₁ in one product.
        let (mut inverse, mut minus_m) = matrix(scratch, height, width).split_at_row_mut(width);
        invert_unit_lower_triangular(inverse.rb_mut(), top, Par::Seq);
        (0..width).for_each(|j| inverse[(j, j)] = 1.0);
        matmul(minus_m.rb_mut(), Accum::Replace, below, inverse.rb(), -1.0, Par::Seq);
        let (mut z11, _, mut z21, z22) = matrix(front, height, height).split_at_mut(width, width);
        matmul(z21.rb_mut(), Accum::Replace, z22.rb(), minus_m.rb(), 1.0, Par::Seq);
        (0..width).for_each(|j| (0..width).for_each(|i| z11[(i, j)] = inverse[(i, j)] / top[(i, i)]));
        scratch.resize((height + width) * width, 0.0);
        let (stacked, product) = scratch.split_at_mut(height * width);
        let (stacked, mut product) = (matrix(stacked, height, width), matrix(product, width, width));
        matmul(product.rb_mut(), Accum::Replace, stacked.transpose(), matrix(front, height, width), 1.0, Par::Seq);
        matrix(front, height, width).subrows_mut(0, width).copy_from(product);
    }
}
