//! The multifrontal LDL' factorisation. It does not pivot, so a caller with an indefinite matrix checks
//! the inertia and a residual.
//!
//! Each supernode has a dense *front*, over its columns and the rows below them. The front gathers the matrix's entries
//! and its children's *update matrices*. Eliminating its columns gives its panel, and leaves its own update matrix.

use super::Symbolic;
use super::buffers::{BufferPool, SharedBuffers};
use super::tiles::{MAX_TILE_WIDTH, contiguous, for_each_tile, matrix, transpose_into};
use crate::control::{Result, Stop, Work};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use faer::reborrow::{IntoConst, Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};
use rayon::prelude::*;
use std::sync::Arc;

/// The numeric factor LDL' of a matrix. It can be refilled for any matrix on the same pattern.
pub struct Factor {
    pub(super) symbolic: Arc<Symbolic>,
    /// For each task, its supernodes' panels, stored by columns. They hold L, with D in place of its unit diagonal.
    panels: Vec<Vec<f64>>,
    pub(super) buffers: SharedBuffers,
}

impl Factor {
    /// Allocates a factor, which holds nothing until [`Factor::factorise`] fills it.
    pub fn new(symbolic: Arc<Symbolic>) -> Self {
        let panels = symbolic.tasks.iter().map(|task| vec![0.0; symbolic.panel(task.end - 1).end]).collect();
        Self { symbolic, panels, buffers: SharedBuffers::default() }
    }

    /// Factorises the matrix that has these values, and returns whether every pivot is finite and not zero.
    pub fn factorise(&mut self, values: &[f64], stop: &Stop) -> Result<bool> {
        Work::Factorisation.count();
        let (symbolic, buffers) = (&*self.symbolic, &self.buffers);
        let mut updates: Vec<Vec<f64>> = Vec::with_capacity(symbolic.tasks.len());
        for level in &symbolic.levels {
            let tasks = level.clone().map(|task| {
                // A task of one large supernode starts from its children's update matrices. A subtree starts from none.
                let children = symbolic.children.of(symbolic.tasks[task].start).iter();
                children.map(|&child| std::mem::take(&mut updates[symbolic.supernodes[child as usize].task])).collect()
            });
            let work =
                tasks.collect::<Vec<_>>().into_par_iter().zip(&mut self.panels[level.clone()]).zip(level.clone());
            let done = work.map(|((stack, panels), task)| {
                factorise_task(symbolic, task, values, panels, stack, buffers.pool(), stop)
            });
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
    mut pool: BufferPool,
    stop: &Stop,
) -> Result<Option<Vec<f64>>> {
    let widest = symbolic.tasks[task].clone().map(|s| symbolic.shape(s).0).max().unwrap_or(0);
    let mut memory = MemBuffer::new(cholesky_in_place_scratch::<f64>(widest, Par::Seq, Default::default()));
    for s in symbolic.tasks[task].clone() {
        stop.check()?;
        let ((width, rows), panel) = (symbolic.shape(s), &mut panels[symbolic.panel(s)]);
        let height = width + rows;
        panel.fill(0.0);
        for (&slot, &offset) in symbolic.slots.of(s).iter().zip(&symbolic.in_panel[symbolic.slots.range(s)]) {
            panel[offset as usize] = values[slot as usize];
        }
        let first_child = stack.len() - symbolic.children.of(s).len();
        let children = || {
            let in_front = |&child: &u32| &symbolic.in_parent[symbolic.rows.range(child as usize)];
            symbolic.children.of(s).iter().map(in_front).zip(&stack[first_child..])
        };
        for_each_tile(matrix(panel, height, width), MAX_TILE_WIDTH, |first, mut tile| {
            children().for_each(|(in_front, update)| extend_add(tile.rb_mut(), [0, first], in_front, update));
        });

        // The top block gives L₁ and D, and the rows below it give L₂D and then L₂.
        let (mut top, below) = matrix(panel, height, width).split_at_row_mut(width);
        let memory = MemStack::new(&mut memory);
        if cholesky_in_place(top.rb_mut(), Default::default(), Par::Seq, memory, Default::default()).is_err() {
            return Ok(None);
        }
        let top = top.rb();
        for_each_tile(below.transpose_mut(), MAX_TILE_WIDTH, |_, tile| {
            solve_unit_lower_triangular_in_place(top, tile, Par::Seq);
        });
        let (mut update, mut scaled) = (pool.take(rows * rows), pool.take(rows * width));
        transpose_into(matrix(&mut scaled, width, rows), matrix(panel, height, width).rb().subrows(width, rows));
        for (j, column) in panel.chunks_exact_mut(height).enumerate() {
            let inverse = column[j].recip();
            column[width..].iter_mut().for_each(|value| *value *= inverse);
        }

        // The update matrix is −L₂DL₂' plus what the children's hold for these rows.
        let below = matrix(panel, height, width).subrows_mut(width, rows).into_const();
        let times_pivots = matrix(&mut scaled, width, rows).into_const();
        for_each_tile(matrix(&mut update, rows, rows), MAX_TILE_WIDTH, |first, mut tile| {
            let (left, right) = (below.get(first.., ..), times_pivots.subcols(first, tile.ncols()));
            negated_lower_product(tile.rb_mut().get_mut(first.., ..), left, right);
            children().for_each(|(in_front, child)| extend_add(tile.rb_mut(), [width, width + first], in_front, child));
        });
        stack.drain(first_child..).chain([scaled]).for_each(|buffer| pool.give(buffer));
        stack.push(update);
    }
    Ok(stack.pop())
}

/// Adds the lower triangle of a child's update matrix to a tile of its parent's front. The tile starts at the front's
/// row and column `corner`, and `in_front` gives where each of the child's rows lies in the front.
#[inline]
fn extend_add(mut tile: MatMut<f64>, corner: [usize; 2], in_front: &[u32], update: &[f64]) {
    let [start, end] = [corner[1], corner[1] + tile.ncols()].map(|j| in_front.partition_point(|&i| (i as usize) < j));
    for k in start..end {
        let column = contiguous(tile.rb_mut(), in_front[k] as usize - corner[1]);
        let added = in_front[k..].iter().zip(&update[k * in_front.len() + k..]);
        added.for_each(|(&i, value)| column[i as usize - corner[0]] += value);
    }
}

/// Writes −`left`·`right` on and below the diagonal of `out`, which is at least as tall as it is wide.
fn negated_lower_product(out: MatMut<f64>, left: MatRef<f64>, right: MatRef<f64>) {
    use BlockStructure::{Rectangular, TriangularLower};
    let ((square, rest), (beside, below)) = (out.split_at_row_mut(right.ncols()), left.split_at_row(right.ncols()));
    triangular::matmul(
        square,
        TriangularLower,
        Accum::Replace,
        beside,
        Rectangular,
        right,
        Rectangular,
        -1.0,
        Par::Seq,
    );
    if rest.nrows() > 0 {
        matmul(rest, Accum::Replace, below, right, -1.0, Par::Seq);
    }
}
