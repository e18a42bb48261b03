//! The posterior covariance S, and the variances and covariances under it that the terms need.

use super::Model;
use super::layout::{Part, RowEntry, ScaledInput, TermKind, TermLayout, only_row, place_in, random_rows};
use super::row_pairs::{RowVariances, SpanPlaces};
use crate::control::{Result, Stop};
use crate::numeric::vector::{add_scaled, dot};
use crate::problem::{Block, Row};
use crate::sparse::{Factor, Pattern};

/// All that is kept of one S.
pub struct PosteriorMoments {
    /// The parameters at which it was made. It depends only on the hyperparameters among them.
    pub parameters: Vec<f64>,
    /// S⁻¹ with its borders, on the layout's pattern.
    pub matrix: Vec<f64>,
    /// The selected inverse of that matrix, which is S at the pattern's entries.
    pub covariance: Vec<f64>,
    /// log|S⁻¹|.
    pub log_determinant: f64,
    /// For each part, the moments of each of its terms in turn. [`TermMoments`] reads them.
    pub of_parts: Vec<Vec<f64>>,
}

/// One term's moments under S, in the order in which they are stored. An input is taken as Ju, with the J that S was
/// made with.
#[derive(Clone, Copy)]
pub struct TermMoments<'a> {
    /// The square covariance of the random inputs. It is 0 for a linear term, which does not need it.
    pub inputs: &'a [f64],
    /// For each node of those inputs, its predictor's variance, and then its covariance with each of them if the term
    /// has a low-rank part. It is empty for a term with constant rows.
    pub nodes: &'a [f64],
    /// The moments of a latent detection scale, which [`TermMoments::of_scale`] reads. It is empty if there is none.
    pub scale: &'a [f64],
}

/// The moments of a term's latent log scale s, in the order in which they are stored.
#[derive(Clone, Copy)]
pub struct ScaleMoments<'a> {
    /// The variance of s.
    pub variance: f64,
    /// Its covariance with each random input. It is empty unless the term has a low-rank part.
    pub with_inputs: &'a [f64],
    /// Its covariance with the predictor of each node of those inputs.
    pub with_nodes: &'a [f64],
}

impl<'a> TermMoments<'a> {
    /// Finds a term's moments among those of its part.
    #[inline]
    pub fn of(of_part: &'a [f64], layout: &TermLayout) -> Self {
        let (inputs, rest) = of_part[layout.moments.clone()].split_at(layout.random * layout.random);
        let (nodes, scale) = rest.split_at(rest.len() - layout.scale_moments);
        Self { inputs, nodes, scale }
    }

    /// The moments of the latent scale, for a term that has one.
    pub fn of_scale(self, layout: &TermLayout) -> ScaleMoments<'a> {
        let (with_inputs, with_nodes) = self.scale[1..].split_at(layout.moments_per_node() - 1);
        ScaleMoments { variance: self.scale[0], with_inputs, with_nodes }
    }
}

/// The entries of S that a selected inverse holds.
#[derive(Clone, Copy)]
pub struct SelectedCovariance<'a> {
    /// Which entries those are.
    pub pattern: &'a Pattern,
    /// Their values.
    pub values: &'a [f64],
}

impl SelectedCovariance<'_> {
    /// The covariance of two latent variables that the pattern joins.
    #[inline]
    pub fn entry(self, i: u32, j: u32) -> f64 {
        self.values[self.pattern.slot(i, j)]
    }

    /// The covariance of a latent variable with the predictor that has this row.
    #[inline]
    pub fn with_row(self, i: u32, row: Row) -> f64 {
        row.entries().map(|(j, loading)| loading * self.entry(i, j)).sum()
    }

    /// The variance of the predictor that has this row.
    #[inline]
    fn variance(self, row: Row) -> f64 {
        row.entries().map(|(i, loading)| loading * self.with_row(i, row)).sum()
    }
}

/// The moments of one part's terms, while they are being found.
struct PartMoments<'a> {
    /// The entries of S.
    covariance: SelectedCovariance<'a>,
    /// The block that holds the terms.
    block: &'a Block,
    /// The terms and their layout.
    part: &'a Part,
    /// The moments so far.
    moments: Vec<f64>,
    /// JS over the present term's span. It is empty for a linear term.
    with_inputs: Vec<f64>,
    /// The entries of the present term's J, if it has constant rows.
    entries: Vec<RowEntry>,
    /// S as a dense matrix over that term's span, or the present row's variables' covariances with a latent scale.
    dense: Vec<f64>,
    /// The places in the span of the present row's variables.
    places: SpanPlaces<'a>,
    /// What finds each row's variance.
    variances: RowVariances<'a>,
}

impl PartMoments<'_> {
    /// Appends JSJ' for a term with constant rows and this many random inputs.
    #[inline]
    fn add_constant_rows(&mut self, term: usize, random: usize) {
        if random == 1 {
            let (row, values) = (only_row(self.block, term), self.covariance.values);
            let of_pair = |(slot, [p, q]): (u32, [usize; 2])| {
                row.loading[p] * row.loading[q] * values[slot as usize] * if p == q { 1.0 } else { 2.0 }
            };
            return self.moments.push(match self.part.narrow_row_pairs(term) {
                Some(pairs) => pairs.map(of_pair).sum(),
                None => self.variances.of(row),
            });
        }
        let (slots, k) = self.part.constant_rows(self.block, term, &mut self.entries);
        let (mut values, start) = (slots.iter().map(|&slot| self.covariance.values[slot as usize]), self.moments.len());
        self.dense.resize(k * k, 0.0);
        for p in 0..k {
            for (q, value) in (0..=p).zip(&mut values) {
                (self.dense[p * k + q], self.dense[q * k + p]) = (value, value);
            }
        }
        self.with_inputs.clear();
        self.with_inputs.resize(random * k, 0.0);
        for &RowEntry { input, place, loading } in &self.entries {
            add_scaled(&mut self.with_inputs[input * k..][..k], loading, &self.dense[place * k..]);
        }
        self.moments.resize(start + random * random, 0.0);
        for &RowEntry { input, place, loading } in &self.entries {
            let row = &mut self.moments[start + input * random..];
            (0..random).for_each(|b| row[b] += loading * self.with_inputs[b * k + place]);
        }
    }

    /// Appends each node's variance, and its covariance with each input that `with_inputs` holds.
    #[inline]
    fn add_nodes(&mut self, term: usize) {
        let Self { block, part, moments, with_inputs, places, variances, .. } = self;
        let span = part.span(term);
        places.start(span);
        for rows in random_rows(block, term) {
            for row in rows {
                moments.push(variances.of(row));
                if !span.is_empty() {
                    let entries = places.of(row).iter().zip(row.loading);
                    for input in with_inputs.chunks(span.len()) {
                        moments.push(entries.clone().map(|(&p, loading)| loading * input[p]).sum());
                    }
                }
            }
        }
    }

    /// Appends the moments of a term's latent scale.
    fn add_scale(&mut self, term: usize) {
        let Some(ScaledInput { row: scale, .. }) = ScaledInput::of(self.block, term) else { return };
        let (span, mut latest) = (self.part.span(term), &[][..]);
        self.moments.push(self.covariance.variance(scale));
        let with_scale =
            |input: &[f64]| scale.entries().map(|(i, loading)| loading * input[place_in(span, i)]).sum::<f64>();
        self.moments.extend(self.with_inputs.chunks(span.len().max(1)).map(with_scale));
        for row in random_rows(self.block, term).flatten() {
            if !row.is_on(std::mem::replace(&mut latest, row.index)) {
                self.dense.clear();
                self.dense.extend(row.index.iter().map(|&i| self.covariance.with_row(i, scale)));
            }
            self.moments.push(dot(row.loading, &self.dense));
        }
    }
}

impl Model {
    /// Finds S on the pattern and every term's moments, from the `factor` of the `matrix` that `curvature` gave at
    /// `point`.
    pub(super) fn posterior_moments(
        &self,
        factor: &Factor,
        matrix: Vec<f64>,
        curvature: &[f64],
        point: &[f64],
        stop: &Stop,
    ) -> Result<PosteriorMoments> {
        let (covariance, mut of_parts) = (factor.selected_inverse(stop)?, vec![]);
        let work = |_, part: &Part| self.part_moments(part, curvature, &covariance);
        self.layout.sweep(stop, work, |_, moments| of_parts.push(moments))?;
        let (parameters, log_determinant) = (self.parameters(point).to_vec(), factor.log_determinant());
        Ok(PosteriorMoments { parameters, matrix, covariance, log_determinant, of_parts })
    }

    /// The moments of one part's terms, from the selected inverse `covariance`.
    fn part_moments(&self, part: &Part, curvature: &[f64], covariance: &[f64]) -> Vec<f64> {
        let selected = SelectedCovariance { pattern: &self.layout.pattern, values: covariance };
        let mut found = PartMoments {
            covariance: selected,
            block: &self.problem.blocks[part.block],
            part,
            moments: Vec::with_capacity(part.layouts.last().map_or(0, |layout| layout.moments.end)),
            with_inputs: vec![],
            entries: vec![],
            dense: vec![],
            places: SpanPlaces::default(),
            variances: RowVariances::new(selected),
        };
        for (term, layout) in part.each().filter(|(_, layout)| layout.random > 0) {
            match layout.kind {
                TermKind::ConstantRows => {
                    found.add_constant_rows(term, layout.random);
                    continue;
                }
                TermKind::Linear => {
                    found.with_inputs.clear();
                    found.moments.push(0.0);
                }
                TermKind::Dense | TermKind::Bordered(_) => {
                    let low_rank = part.low_rank_of(term, curvature);
                    self.input_covariances(layout, low_rank, covariance, &mut found.with_inputs);
                    for gradient in low_rank.gradients.chunks(low_rank.span.len()) {
                        found.moments.extend(found.with_inputs.chunks(gradient.len()).map(|with| dot(gradient, with)));
                    }
                }
            }
            found.add_nodes(term);
            if layout.scale_moments > 0 {
                found.add_scale(term);
            }
        }
        found.moments
    }
}
