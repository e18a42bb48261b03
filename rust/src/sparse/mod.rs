//! Sparse symmetric matrices: ordering, a supernodal LDL' factor, and the selected inverse.
//!
//! A [`Pattern`] numbers a matrix's entries, and a matrix is a slice of values in that order. Its
//! [`Symbolic`] analysis is done once, and serves every [`Factor`]. Work is shared among threads by
//! subtree and by tile, in a way that depends on the pattern alone, so no result depends on their number.

mod buffers;
mod dissection;
mod factor;
mod inverse;
mod ordering;
mod pattern;
mod solve;
mod symbolic;
#[cfg(test)]
mod tests;
mod tiles;

pub use factor::Factor;
pub use pattern::{Lists, Pattern};
pub use symbolic::Symbolic;

/// A sum over more variables than this gets a *border*, a row and column of its own, in place of the dense block that
/// its outer product would fill. The value is empirical: a small block costs little, and keeps the matrix definite.
pub const MAX_DENSE_BLOCK: usize = 16;

/// Where a variable of a field through time lies among the field's periods.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period {
    /// Its period's index, from 0 to below `count`.
    pub index: u32,
    pub count: u32,
    /// The same variable in the next period is this many variables later.
    pub stride: u32,
}
