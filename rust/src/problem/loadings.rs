//! How each node's predictor depends on the latent variables: a short sparse row.

use crate::control::{Result, require};

const ONES: [f64; 48] = [1.0; 48];

/// `width` variables for each node, with the share that each has. With no shares, all are 1.
#[derive(Default)]
pub struct Loadings {
    pub width: usize,
    pub index: Vec<u32>,
    pub share: Vec<f64>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Row<'a> {
    pub index: &'a [u32],
    pub share: &'a [f64],
}

impl Loadings {
    pub fn check(&self, nodes: usize) -> Result<()> {
        let fits = self.index.len() == self.width * nodes && [0, self.index.len()].contains(&self.share.len());
        require(fits && self.width <= ONES.len(), "each node needs its latent variables")
    }

    #[inline]
    pub fn row(&self, node: usize) -> Row<'_> {
        let places = node * self.width..(node + 1) * self.width;
        let share = if self.share.is_empty() { &ONES[..self.width] } else { &self.share[places.clone()] };
        Row { index: &self.index[places], share }
    }

    /// Appends a node of `other`.
    pub(super) fn copy(&mut self, other: &Self, node: usize) {
        self.index.extend_from_slice(other.row(node).index);
        if !other.share.is_empty() {
            self.share.extend_from_slice(other.row(node).share);
        }
    }
}

impl Row<'_> {
    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = (u32, f64)> {
        self.index.iter().copied().zip(self.share.iter().copied())
    }

    #[inline]
    pub fn dot(&self, values: &[f64]) -> f64 {
        self.entries().map(|(i, share)| share * values[i as usize]).sum()
    }
}
