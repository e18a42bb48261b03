//! Dense views of fronts, and their tiles. Threads share a large front by tiles, which its shape alone fixes.

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

/// A matrix of no more columns than this is one tile. A product packs its other factor again for each tile, which
/// narrower ones would not repay. The value is empirical.
pub const MAX_TILE_WIDTH: usize = 256;
/// Work that skips the zeros of a triangle tile by tile takes narrower ones, which hold fewer of those zeros.
pub const MAX_TRIANGLE_TILE_WIDTH: usize = 96;
/// Tiles start at a multiple of this many columns, which fills whole registers in the dense kernels.
const TILE_ALIGNMENT: usize = 16;

/// Calls `work` on each tile of up to `max_width` columns, with the index of its first column.
#[inline]
pub fn for_each_tile(matrix: MatMut<f64>, max_width: usize, work: impl Fn(usize, MatMut<f64>) + Sync) {
    if matrix.ncols() <= max_width { work(0, matrix) } else { halve(matrix, 0, max_width, &work) }
}

fn halve(matrix: MatMut<f64>, first: usize, max_width: usize, work: &(dyn Fn(usize, MatMut<f64>) + Sync)) {
    if matrix.ncols() <= max_width {
        return work(first, matrix);
    }
    let middle = (matrix.ncols() / 2).next_multiple_of(TILE_ALIGNMENT);
    let (left, right) = matrix.split_at_col_mut(middle);
    rayon::join(|| halve(left, first, max_width, work), || halve(right, first + middle, max_width, work));
}

/// Views the start of a buffer as a matrix stored by columns.
pub fn matrix(values: &mut [f64], rows: usize, columns: usize) -> MatMut<'_, f64> {
    MatMut::from_column_major_slice_mut(&mut values[..rows * columns], rows, columns)
}

/// A column of a matrix that is stored by columns.
#[inline]
pub fn contiguous(matrix: MatMut<'_, f64>, j: usize) -> &mut [f64] {
    matrix.col_mut(j).try_as_col_major_mut().expect("fronts are stored by columns").as_slice_mut()
}

/// Writes the transpose of `source`, a strip at a time, so that both matrices are read from the cache.
pub fn transpose_into(mut out: MatMut<f64>, source: MatRef<f64>) {
    const STRIP: usize = 16;
    for first in (0..out.nrows()).step_by(STRIP) {
        let rows = STRIP.min(out.nrows() - first);
        out.rb_mut().subrows_mut(first, rows).copy_from(source.subcols(first, rows).transpose());
    }
}
