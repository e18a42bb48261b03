//! The selected inverse: the entries of the inverse that lie on the matrix's own pattern.
//!
//! From the root down, each front's block of the inverse Z follows from its parent's. With the panel
//! split into L₁ (its own columns) and L₂ (the rows below), and M = L₂L₁⁻¹,
//! Z₂₁ = −Z₂₂M and Z₁₁ = L₁⁻ᵀD⁻¹L₁⁻¹ − M'Z₂₁ (Takahashi, Fagan and Chin 1973).

use super::Factor;
use super::buffers::BufferPool;
use super::tiles::{MAX_TILE_WIDTH, MAX_TRIANGLE_TILE_WIDTH, contiguous, for_each_tile, matrix, transpose_into};
use crate::control::{Result, Stop, Work};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_inverse::invert_unit_lower_triangular;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatRef, Par};
use rayon::prelude::*;
use smallvec::SmallVec;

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
        let (symbolic, buffers) = (&*self.symbolic, &self.buffers);
        let mut inverse = vec![0.0; symbolic.in_panel.len()];
        let mut fronts = vec![vec![]; symbolic.tasks.len()];
        let parent_of = |task: usize| symbolic.supernodes.get(symbolic.parent[symbolic.tasks[task].end - 1] as usize);
        // A task's front is kept only while some of its child tasks have yet to read it.
        let mut waiting = vec![0; fronts.len()];
        (0..fronts.len()).filter_map(parent_of).for_each(|parent| waiting[parent.task] += 1);
        for level in symbolic.levels.iter().rev() {
            let parent_front = |task| parent_of(task).map_or(&[][..], |parent| &fronts[parent.task]);
            let done = level
                .clone()
                .into_par_iter()
                .map(|task| self.invert_task(task, parent_front(task), buffers.pool(), stop));
            for (task, TaskInverse { front, entries }) in level.clone().zip(done.collect::<Result<Vec<_>>>()?) {
                let slots = &symbolic.slots.members[symbolic.slots.starts[symbolic.tasks[task].start]..];
                slots.iter().zip(entries).for_each(|(&slot, entry)| inverse[slot as usize] = entry);
                if waiting[task] > 0 {
                    fronts[task] = front;
                }
                if let Some(parent) = parent_of(task) {
                    waiting[parent.task] -= 1;
                    if waiting[parent.task] == 0 {
                        buffers.pool().give(std::mem::take(&mut fronts[parent.task]));
                    }
                }
            }
        }
        Ok(inverse)
    }

    /// Inverts one task's supernodes, given the front of Z of the supernode above them.
    fn invert_task(&self, task: usize, parent_front: &[f64], mut pool: BufferPool, stop: &Stop) -> Result<TaskInverse> {
        let (symbolic, supernodes) = (&*self.symbolic, self.symbolic.tasks[task].clone());
        let first = symbolic.slots.starts[supernodes.start];
        let mut entries = vec![0.0; symbolic.slots.starts[supernodes.end] - first];
        // `path` holds the fronts of the current supernode's ancestors within the task.
        let mut path: Vec<(usize, Vec<f64>)> = vec![];
        for s in supernodes.clone().rev() {
            stop.check()?;
            while let Some((_, front)) = path.pop_if(|(owner, _)| *owner != symbolic.parent[s] as usize) {
                pool.give(front);
            }
            let (width, rows) = symbolic.shape(s);
            let (height, mut front) = (width + rows, pool.take((width + rows).pow(2)));
            let in_parent = &symbolic.in_parent[symbolic.rows.range(s)];
            if rows > 0 {
                let of_parent = path.last().map_or(parent_front, |(_, front)| front);
                let (parent_width, parent_rows) = symbolic.shape(symbolic.parent[s] as usize);
                let z22 = matrix(&mut front, height, height).get_mut(width.., width..);
                for_each_tile(z22, MAX_TILE_WIDTH, |first, mut tile| {
                    for (k, &j) in in_parent[first..][..tile.ncols()].iter().enumerate() {
                        let source = &of_parent[j as usize * (parent_width + parent_rows)..];
                        let column = contiguous(tile.rb_mut(), k).iter_mut();
                        column.zip(in_parent).for_each(|(entry, &i)| *entry = source[i as usize]);
                    }
                });
            }
            let mut scratch = pool.take((height + width) * width);
            self.takahashi_step(s, &mut front, &mut scratch);
            pool.give(scratch);
            for k in symbolic.slots.range(s) {
                entries[k - first] = front[symbolic.in_panel[k] as usize];
            }
            if !symbolic.children.of(s).is_empty() {
                let (left, right) = matrix(&mut front, height, height).split_at_col_mut(width);
                transpose_into(right.subrows_mut(0, width), left.rb().subrows(width, rows));
            }
            path.push((s, front));
        }
        let front = path.pop_if(|_| supernodes.len() == 1).map_or(vec![], |(_, front)| front);
        path.into_iter().for_each(|(_, front)| pool.give(front));
        Ok(TaskInverse { front, entries })
    }

    /// Fills in Z₁₁ and Z₂₁, the first columns of a supernode's front, given Z₂₂ in the rest.
    fn takahashi_step(&self, s: usize, front: &mut [f64], scratch: &mut [f64]) {
        let (width, rows) = self.symbolic.shape(s);
        let height = width + rows;
        let (top, below) = MatRef::from_column_major_slice(self.panel(s), height, width).split_at_row(width);
        // The stacked matrices [L₁⁻¹; −M] and [D⁻¹L₁⁻¹; Z₂₁] give Z₁₁ in one product.
        let (stacked, product) = scratch.split_at_mut(height * width);
        let (mut stacked, mut product) = (matrix(stacked, height, width), matrix(product, width, width));
        invert_unit_lower_triangular(stacked.rb_mut().subrows_mut(0, width), top, Par::Seq);
        let pivots: SmallVec<[f64; 32]> = (0..width).map(|j| top[(j, j)]).collect();
        for (j, in_front) in front.chunks_exact_mut(height).take(width).enumerate() {
            let column = contiguous(stacked.rb_mut(), j);
            column[..j].fill(0.0);
            column[j] = 1.0;
            in_front.iter_mut().zip(column.iter().zip(&pivots)).for_each(|(to, (entry, pivot))| *to = entry / pivot);
        }
        // L₁⁻¹ is lower triangular, so a tile's products skip the rows above its first column.
        for_each_tile(stacked.rb_mut(), MAX_TRIANGLE_TILE_WIDTH, |first, tile| {
            let (inverse, minus_m) = tile.split_at_row_mut(width);
            matmul(minus_m, Accum::Replace, below.get(.., first..), inverse.rb().get(first.., ..), -1.0, Par::Seq);
        });
        let (stacked, mut front) = (stacked.rb(), matrix(front, height, height));
        let (_, _, z21, z22) = front.rb_mut().split_at_mut(width, width);
        let (z22, minus_m) = (z22.rb(), stacked.get(width.., ..));
        for_each_tile(z21.transpose_mut(), MAX_TILE_WIDTH, |first, tile| {
            let of_tile = z22.subrows(first, tile.ncols());
            matmul(tile.transpose_mut(), Accum::Replace, of_tile, minus_m, 1.0, Par::Seq);
        });
        // Z₁₁ is symmetric, so each tile of it is found only down to the diagonal.
        let filled = front.rb();
        for_each_tile(product.rb_mut(), MAX_TRIANGLE_TILE_WIDTH, |first, tile| {
            let end = first + tile.ncols();
            let (left, right) = (filled.get(first.., ..end).transpose(), stacked.get(first.., first..end));
            matmul(tile.subrows_mut(0, end), Accum::Replace, left, right, 1.0, Par::Seq);
        });
        let mut z11 = front.get_mut(..width, ..width);
        transpose_into(z11.rb_mut(), product.rb());
        (0..width)
            .for_each(|j| contiguous(z11.rb_mut(), j)[..j].copy_from_slice(&contiguous(product.rb_mut(), j)[..j]));
    }
}
