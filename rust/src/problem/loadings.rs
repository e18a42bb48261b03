//! How each node's predictor depends on the latent variables: a short sparse row.

use crate::control::{Result, require};
use std::ops::Range;

type Triples<'a> = (&'a [[u32; 3]], &'a [[f64; 3]]);

/// The loadings of a row that stores none. A wider row has its loadings stored.
const ONES: [f64; 48] = [1.0; 48];

/// The nodes' rows of Z: `width` variables for each node, and the loading of each. If no loadings are given, all are 1.
#[derive(Default)]
pub struct Loadings {
    pub width: usize,
    pub index: Vec<u32>,
    pub loading: Vec<f64>,
}

/// One node's latent variables, with the loading of each. A variable may be listed more than once.
#[derive(Clone, Copy, PartialEq)]
pub struct Row<'a> {
    pub index: &'a [u32],
    pub loading: &'a [f64],
}

impl Loadings {
    /// Checks that there is a row for each of this many nodes, and makes rows of any width ready to be read.
    pub(super) fn prepare(&mut self, nodes: usize) -> Result<()> {
        let fits = Some(self.index.len()) == self.width.checked_mul(nodes)
            && [0, self.index.len()].contains(&self.loading.len());
        require(fits, "each node needs its latent variables")?;
        if self.width > ONES.len() {
            self.loading.resize(self.index.len(), 1.0);
        }
        Ok(())
    }

    #[inline]
    pub fn row(&self, node: usize) -> Row<'_> {
        let places = node * self.width..(node + 1) * self.width;
        let loading = if self.loading.is_empty() { &ONES[..self.width] } else { &self.loading[places.clone()] };
        Row { index: &self.index[places], loading }
    }

    /// Adds the latent variables' part to the predictors of consecutive nodes.
    #[inline]
    pub fn add_latent(&self, nodes: Range<usize>, latent: &[f64], predictors: &mut [f64]) {
        if let Some((index, loading)) = self.triples(nodes.clone()) {
            for ((eta, index), loading) in predictors.iter_mut().zip(index).zip(loading) {
                *eta += (0..3).map(|k| loading[k] * latent[index[k] as usize]).sum::<f64>();
            }
        } else if self.width > 0 {
            predictors.iter_mut().zip(nodes).for_each(|(eta, node)| *eta += self.row(node).dot(latent));
        }
    }

    /// The rows of consecutive nodes, if each has three variables. That is the usual case on a mesh, and
    /// loops of a known length are several times faster.
    #[inline]
    pub fn triples(&self, nodes: Range<usize>) -> Option<Triples<'_>> {
        let places = 3 * nodes.start..3 * nodes.end;
        let fits = self.width == 3 && !self.loading.is_empty();
        fits.then(|| (self.index[places.clone()].as_chunks().0, self.loading[places].as_chunks().0))
    }

    /// Appends a node of `other`.
    pub(super) fn copy(&mut self, other: &Self, node: usize) {
        self.index.extend_from_slice(other.row(node).index);
        if !other.loading.is_empty() {
            self.loading.extend_from_slice(other.row(node).loading);
        }
    }
}

impl Row<'_> {
    /// As `==` on the variables, which for slices would call the C library. No entry takes a branch of its own.
    #[inline]
    pub fn is_on(&self, index: &[u32]) -> bool {
        self.index.len() == index.len() && self.index.iter().zip(index).fold(0, |bits, (a, b)| bits | (a ^ b)) == 0
    }

    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = (u32, f64)> {
        self.index.iter().copied().zip(self.loading.iter().copied())
    }

    #[inline]
    pub fn dot(&self, values: &[f64]) -> f64 {
        self.entries().map(|(i, loading)| loading * values[i as usize]).sum()
    }
}
