//! The multifrontal LDL' factorisation. It does not pivot, so a caller with an indefinite matrix checks
//! the inertia and a residual.
//!
//! Each supernode has a dense *front*, over its columns and the rows below them. The front gathers the matrix's entries
//! and its children's *update matrices*. Eliminating its columns gives its panel, and leaves its own update matrix.

use super::Symbolic;
use crate::control::{Result, Stop, Work};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, Par};
use rayon::prelude::*;
use std::sync::Arc;

/// The numeric factor LDL' of a matrix. It can be refilled for any matrix on the same pattern.
pub struct Factor {
    pub(super) symbolic: Arc<Symbolic>,
    /// For each task, its supernodes' panels, stored by columns. They hold L, with D in place of its unit diagonal.
    panels: Vec<Vec<f64>>,
}

/// Buffers that a task hands from one supernode to the next.
#[derive(Default)]
pub(super) struct BufferPool(pub Vec<Vec<f64>>);

impl BufferPool {
    /// Returns a buffer of at least `len` numbers, whose contents are arbitrary.
    pub fn take(&mut self, len: usize) -> Vec<f64> {
        self.0.pop().filter(|buffer| buffer.len() >= len).unwrap_or_else(|| vec![0.0; len])
    }
}

/// Views the start of a buffer as a matrix stored by columns.
pub(super) fn matrix(values: &mut [f64], rows: usize, columns: usize) -> MatMut<'_, f64> {
    MatMut::from_column_major_slice_mut(&mut values[..rows * columns], rows, columns)
}

impl Factor {
    /// Allocates a factor, which holds nothing until [`Factor::factorise`] fills it.
    pub fn new(symbolic: Arc<Symbolic>) -> Self {
        let panels = symbolic.tasks.iter().map(|task| vec![0.0; symbolic.panel(task.end - 1).end]).collect();
        Self { symbolic, panels }
    }

    /// Factorises the matrix that has these values, and returns whether every pivot is finite and not zero.
    pub fn factorise(&mut self, values: &[f64], stop: &Stop) -> Result<bool> {
        Work::Factorisation.count();
        let symbolic = &*self.symbolic;
        let mut updates: Vec<Vec<f64>> = Vec::with_capacity(symbolic.tasks.len());
        for level in &symbolic.levels {
            let tasks = level.clone().map(|task| {
                // A task of one large supernode starts from its children's update matrices. A subtree starts from none.
                let children = symbolic.children.of(symbolic.tasks[task].start).iter();
                children.map(|&child| std::mem::take(&mut updates[symbolic.supernodes[child as usize].task])).collect()
            });
            let work =
                tasks.collect::<Vec<_>>().into_par_iter().zip(&mut self.panels[level.clone()]).zip(level.clone());
            let done = work.map(|((stack, panels), task)| factorise_task(symbolic, task, values, panels, stack, stop));
            let Some(done) = done.collect::<Result<Option<Vec<_>>>>()? else { return Ok(false) };
            updates.extend(done);
        }
        Ok(self.pivots().all(|pivot| pivot.is_finite() && pivot != 0.0))
    }

    /// A supernode's columns of the factor.
    #[inline]
    pub(super) fn panel(&self, s: usize) -> &[f64] {
        &self.panels[self.symbolic.supernodes[s].task][self.symbolic.panel(s)]
    }

    /// The diagonal of D, in the order of elimination.
    pub(super) fn pivots(&self) -> impl Iterator<Item = f64> {
        (0..self.symbolic.supernodes.len()).flat_map(|s| {
            let (width, rows) = self.symbolic.shape(s);
            self.panel(s).iter().step_by(width + rows + 1).copied()
        })
    }

    /// How many of the matrix's eigenvalues are negative. By Sylvester's law of inertia, as many pivots are.
    pub fn negative_eigenvalues(&self) -> usize {
        self.pivots().filter(|&pivot| pivot < 0.0).count()
    }

    /// The log of the determinant's magnitude.
    pub fn log_determinant(&self) -> f64 {
        self.pivots().map(|pivot| pivot.abs().ln()).sum()
    }
}

/// Factorises one task's supernodes, and returns the last one's update matrix, or `None` at a zero pivot. `stack` holds
/// the update matrices that have not yet been added to a parent.
fn factorise_task(
    symbolic: &Symbolic,
    task: usize,
    values: &[f64],
    panels: &mut [f64],
    mut stack: Vec<Vec<f64>>,
    stop: &Stop,
) -> Result<Option<Vec<f64>>> {
    let widest = symbolic.tasks[task].clone().map(|s| symbolic.shape(s).0).max().unwrap_or(0);
    let mut memory = MemBuffer::new(cholesky_in_place_scratch::<f64>(widest, Par::Seq, Default::default()));
    let (mut pool, mut scaled) = (BufferPool::default(), vec![]);
    for s in symbolic.tasks[task].clone() {
        stop.check()?;
        let ((width, rows), panel) = (symbolic.shape(s), &mut panels[symbolic.panel(s)]);
        let (height, mut update) = (width + rows, pool.take(rows * rows));
        panel.fill(0.0);
        (0..rows).for_each(|j| update[j * rows + j..(j + 1) * rows].fill(0.0));
        for (&slot, &offset) in symbolic.slots.of(s).iter().zip(&symbolic.in_panel[symbolic.slots.range(s)]) {
            panel[offset as usize] = values[slot as usize];
        }
        // Extend-add: each child's update matrix is scattered into this front.
        let children = symbolic.children.of(s);
        for (child_update, &child) in stack.drain(stack.len() - children.len()..).zip(children) {
            let in_front = &symbolic.in_parent[symbolic.rows.range(child as usize)];
            for (k, &j) in in_front.iter().enumerate() {
                let (column, skipped) = match (j as usize).checked_sub(width) {
                    None => (&mut panel[j as usize * height..], 0),
                    Some(j) => (&mut update[j * rows..], width),
                };
                let added = in_front[k..].iter().zip(&child_update[k * in_front.len() + k..]);
                added.for_each(|(&i, value)| column[i as usize - skipped] += value);
            }
            pool.0.push(child_update);
        }

        // The top block gives L₁ and D, the rows below it give L₂, and L₂DL₂' is taken from the update matrix.
        let (mut top, mut below) = matrix(panel, height, width).split_at_row_mut(width);
        let memory = MemStack::new(&mut memory);
        if cholesky_in_place(top.rb_mut(), Default::default(), Par::Seq, memory, Default::default()).is_err() {
            return Ok(None);
        }
        solve_unit_lower_triangular_in_place(top.rb(), below.rb_mut().transpose_mut(), Par::Seq);
        scaled.clear();
        for (j, column) in panel.chunks_exact_mut(height).enumerate() {
            let inverse = column[j].recip();
            scaled.extend_from_slice(&column[width..]);
            column[width..].iter_mut().for_each(|value| *value *= inverse);
        }
        matmul(
            matrix(&mut update, rows, rows),
            BlockStructure::TriangularLower,
            Accum::Add,
            matrix(panel, height, width).subrows(width, rows),
            BlockStructure::Rectangular,
            matrix(&mut scaled, rows, width).transpose(),
            BlockStructure::Rectangular,
            -1.0,
            Par::Seq,
        );
        stack.push(update);
    }
    Ok(stack.pop())
}
