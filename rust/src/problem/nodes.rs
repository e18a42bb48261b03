//! Weighted linear predictors, stored in columns and grouped in bins.

use super::Loadings;
use crate::control::{Result, require, require_offsets};
use crate::numeric::kernel::Columns;
use rayon::prelude::*;
use std::ops::Range;

/// Raw design columns with one value per patch, and how to standardise them.
pub struct Design<'a> {
    pub raw: Vec<&'a [f64]>,
    /// A square matrix by rows: column k is Σᵢ (rawᵢ − centreᵢ)·transform[i][k].
    pub centre: &'a [f64],
    pub transform: &'a [f64],
    /// The parameter that multiplies each standardised column.
    pub columns: Vec<usize>,
    /// Parameters that multiply 1.
    pub constants: Vec<usize>,
    /// These are by node, not by patch.
    pub loadings: Loadings,
}

pub struct Nodes {
    design: Vec<f64>,
    pub columns: Vec<usize>,
    pub constants: Vec<usize>,
    pub loadings: Loadings,
    pub weight: Vec<f64>,
    pub tilt: Vec<f32>,
    /// Where each bin's nodes start, and where the last ends.
    pub bins: Vec<usize>,
}

impl Nodes {
    /// Node j has the design of `patch[j]`. Neighbours in a bin that agree in it become one node.
    pub fn new(mut design: Design, patch: &[u32], weight: &[f64], tilt: &[f32], bins: &[usize]) -> Result<Self> {
        let p = design.raw.len();
        let square = design.centre.len() == p && design.columns.len() == p && design.transform.len() == p * p;
        require(square, "each design column needs a centre, a transform and a parameter")?;
        require(weight.len() == patch.len() && [0, patch.len()].contains(&tilt.len()), "each node needs a weight")?;
        require_offsets(bins, patch.len(), "bins")?;
        let patches = patch.iter().max().map_or(0, |&last| last as usize + 1);
        require(design.raw.iter().all(|column| column.len() >= patches), "a node names an unknown patch")?;

        design.loadings.prepare(patch.len())?;

        let alike = |a: usize, b: usize| {
            design.raw.iter().all(|column| column[patch[a] as usize] == column[patch[b] as usize])
                && (design.loadings.width == 0 || design.loadings.row(a) == design.loadings.row(b))
        };
        let mut loadings = Loadings { width: design.loadings.width, ..Loadings::default() };
        let mut kept: Vec<u32> = Vec::with_capacity(patch.len());
        let (mut weights, mut tilts) = (Vec::with_capacity(patch.len()), Vec::with_capacity(tilt.len()));
        let mut ends = vec![0];
        for bin in bins.windows(2) {
            let mut j = bin[0];
            while j < bin[1] {
                let nodes = j..(j + 1..bin[1]).find(|&other| !alike(j, other)).unwrap_or(bin[1]);
                let total: f64 = weight[nodes.clone()].iter().sum();
                if !tilt.is_empty() {
                    let mean = || (nodes.clone().map(|j| weight[j] * f64::from(tilt[j])).sum::<f64>() / total) as f32;
                    tilts.push(if nodes.len() == 1 || total == 0.0 { tilt[j] } else { mean() });
                }
                kept.push(patch[j]);
                if loadings.width > 0 {
                    loadings.copy(&design.loadings, j);
                }
                weights.push(total);
                j = nodes.end;
            }
            ends.push(kept.len());
        }

        let mut values = vec![0.0; p * kept.len()];
        for (k, column) in values.chunks_mut(kept.len().max(1)).enumerate() {
            column.par_chunks_mut(1 << 14).zip(kept.par_chunks(1 << 14)).for_each(|(column, patches)| {
                for i in (0..p).filter(|i| design.transform[i * p + k] != 0.0) {
                    let (raw, centre, factor) = (design.raw[i], design.centre[i], design.transform[i * p + k]);
                    column
                        .iter_mut()
                        .zip(patches)
                        .for_each(|(x, &patch)| *x += (raw[patch as usize] - centre) * factor);
                }
            });
        }
        Ok(Self {
            design: values,
            columns: design.columns,
            constants: design.constants,
            loadings,
            weight: weights,
            tilt: tilts,
            bins: ends,
        })
    }

    pub fn design(&self) -> Columns<'_> {
        Columns { values: &self.design, len: self.weight.len() }
    }

    #[inline]
    pub fn x(&self, column: usize, node: usize) -> f64 {
        self.design[column * self.weight.len() + node]
    }

    #[inline]
    pub fn in_bins(&self, bins: &Range<usize>) -> Range<usize> {
        self.bins[bins.start]..self.bins[bins.end]
    }
}
