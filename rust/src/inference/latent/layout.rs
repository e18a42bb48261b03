//! Where each term's curvature goes in S⁻¹, and where what it needs of S is kept.

use super::sums::SumLayout;
use crate::control::{Result, Stop, Work, require};
use crate::precision::LatentPrior;
use crate::problem::{Block, Chunk, Input, Problem, Row};
use crate::sparse::{Lists, MAX_DENSE_BLOCK, Pattern};
use rayon::prelude::*;
use std::ops::Range;

/// The fewest nodes, roughly, that a thread takes at a time. It is enough to hide the cost of starting a task.
const LEAST_NODES_PER_PART: usize = 1 << 13;
/// The most. Longer parts read memory in longer runs and allocate less often, but their results must fit the cache.
const MOST_NODES_PER_PART: usize = 1 << 16;
/// How many parts' results are held at once. It bounds their memory, and is far more than there are threads. Parts
/// grow only as far as leaves this many.
const PARTS_PER_BATCH: usize = 96;

/// A row of up to this many variables, as of a triangle's corners, is *narrow*. A wider one has too many pairs for
/// their slots to be kept, and is likely to share most of its variables with the next row.
pub const MOST_IN_NARROW_ROW: usize = 3;

/// How a term's curvature enters S⁻¹.
#[derive(Clone, Copy, PartialEq)]
pub enum TermKind {
    /// All the nodes of each input have the same row, so the inputs are linear in u and the curvature is −J'HJ with a
    /// constant J. It goes straight into the matrix. A term with a latent detection scale is never of this kind.
    ConstantRows,
    /// The term is linear in its one random sum, so its core is zero and only its nodes add curvature.
    Linear,
    /// The low-rank part fills a dense block over the term's span.
    Dense,
    /// The low-rank part gets a border for each random input, numbered from this one.
    Bordered(u32),
}

/// Where one term's numbers are kept.
pub struct TermLayout {
    /// How its curvature enters S⁻¹.
    pub kind: TermKind,
    /// How many of its inputs are random.
    pub random: usize,
    /// Its stretch of the part's posterior moments. [`super::moments::TermMoments`] gives their order.
    pub moments: Range<usize>,
    /// Its stretch of the part's low-rank parts: B, and then J over its span. It is empty unless dense or bordered.
    pub low_rank: Range<usize>,
    /// How many of its moments, at their end, belong to a latent detection scale. It is 0 if there is none.
    pub scale_moments: usize,
    /// Its stretch of the part's sums.
    sums: Range<u32>,
}

impl TermLayout {
    /// How many moments each node has: its variance, and with a low-rank part its covariance with each random input.
    #[inline]
    pub fn moments_per_node(&self) -> usize {
        if self.low_rank.is_empty() { 1 } else { 1 + self.random }
    }

    /// Where its sums lie among the part's.
    #[inline]
    pub fn sums(&self) -> Range<usize> {
        self.sums.start as usize..self.sums.end as usize
    }
}

/// A term's low-rank part J'BJ, as it is stored in a curvature.
#[derive(Clone, Copy)]
pub struct LowRank<'a> {
    /// B, which is square in the random inputs.
    pub core: &'a [f64],
    /// J, by rows: each random input's gradient in the variables of the span.
    pub gradients: &'a [f64],
    /// The latent variables that the term depends on, in order.
    pub span: &'a [u32],
}

/// Consecutive terms of one block, which one thread works through.
#[derive(Default)]
pub struct Part {
    /// The block's index in the problem.
    pub block: usize,
    /// The terms' indices in the block.
    pub terms: Range<usize>,
    /// Where each term's numbers are kept.
    pub layouts: Vec<TermLayout>,
    /// Whether each of the block's inputs gives each term one node.
    pub is_pointwise: bool,
    /// The inputs within which latent variables vary, of the terms that have low-rank parts.
    pub sums: Vec<SumLayout>,
    /// Its stretch of a curvature, which holds the values of the pattern's slots followed by all the low-rank parts.
    pub low_rank: Range<usize>,
    /// Each term's span. It is empty unless the term has a low-rank part.
    spans: Lists,
    /// For each term with constant rows and several random inputs, the places of its rows' entries in its span.
    row_places: Lists,
    /// For the same terms, the slots of the span's lower triangle, by rows. Keeping them saves many searches. A term
    /// with one constant row has those of the row's variables, if it is narrow and has more than one.
    span_slots: Lists,
}

/// An entry of J, for a term with constant rows.
#[derive(Clone, Copy)]
pub struct RowEntry {
    /// Its input's index among the random ones.
    pub input: usize,
    /// Its variable's place in the span.
    pub place: usize,
    /// The derivative of that input in that variable.
    pub loading: f64,
}

/// The layout of all the terms.
pub struct Layout {
    /// The terms, in the parts that threads take.
    pub parts: Vec<Part>,
    /// The entries of S⁻¹ and its borders. Those of S at the same places are what the selected inverse gives.
    pub pattern: Pattern,
    /// The length of a curvature.
    pub curvature_len: usize,
}

/// Whether an input that sums these nodes depends on u, through them or through its detection function's scale.
#[inline]
pub fn is_random(input: &Input, nodes: &Range<usize>) -> bool {
    (input.nodes.loadings.width > 0 || input.has_latent_scale) && !nodes.is_empty()
}

/// The place in a span of one of its variables.
#[inline]
pub fn place_in(span: &[u32], variable: u32) -> usize {
    span.partition_point(|&other| other < variable)
}

/// For each random input of a term, the rows of its nodes.
#[inline]
pub fn random_rows(block: &Block, term: usize) -> impl Iterator<Item = impl Iterator<Item = Row<'_>> + Clone> {
    let inputs = block.parts(term).map(|(input, bins)| (input, input.nodes.in_bins(&bins)));
    inputs
        .filter(|(input, nodes)| is_random(input, nodes))
        .map(|(input, nodes)| nodes.map(|node| input.nodes.loadings.row(node)))
}

/// The row of a term that has constant rows and one random input.
#[inline]
pub fn only_row(block: &Block, term: usize) -> Row<'_> {
    let latent = block.inputs.iter().filter(|input| input.nodes.loadings.width > 0);
    let mut rows =
        latent.filter_map(|input| Some(input.nodes.loadings.row(input.nodes.in_bins(&input.bins[term]).next()?)));
    rows.next().expect("the term has a random input")
}

/// The input of a term whose detection function has a latent scale.
pub struct ScaledInput<'a> {
    /// Its index among the term's random inputs.
    pub random: usize,
    /// The source of its nodes and its detection function.
    pub input: &'a Input,
    /// The bins that it sums.
    pub bins: Range<usize>,
    /// The gradient of the key's log scale in u.
    pub row: Row<'a>,
}

impl<'a> ScaledInput<'a> {
    /// Finds that input, if the term has one.
    pub fn of(block: &'a Block, term: usize) -> Option<Self> {
        let random = block.parts(term).filter(|(input, bins)| is_random(input, &input.nodes.in_bins(bins)));
        let mut numbered = random.enumerate();
        numbered.find_map(|(random, (input, bins))| Some(Self { random, input, bins, row: input.latent_scale(term)? }))
    }
}

/// What a scan of one term's rows finds.
struct RowSummary {
    /// How many of its inputs are random.
    random: usize,
    /// How many nodes those inputs have in all.
    nodes: usize,
    /// Whether all the nodes of each input have the same row.
    are_constant: bool,
}

impl RowSummary {
    /// Scans a term's rows, and writes its `span`. Each row's variables, together with those that a latent detection
    /// scale depends on, are added to `cliques`, so that the pattern will hold every pair of them.
    fn of(block: &Block, term: usize, scale_variables: &[u32], span: &mut Vec<u32>, cliques: &mut Lists) -> Self {
        let mut summary = Self { random: 0, nodes: 0, are_constant: true };
        span.clear();
        span.extend_from_slice(scale_variables);
        for rows in random_rows(block, term) {
            let mut last: Option<Row> = None;
            for row in rows {
                summary.are_constant &= last.is_none_or(|last| last == row);
                if last.is_none_or(|last| last.index != row.index) {
                    span.extend_from_slice(row.index);
                    if row.index.len() + scale_variables.len() > 1 {
                        cliques.push(row.index.iter().chain(scale_variables).copied());
                    }
                }
                (last, summary.nodes) = (Some(row), summary.nodes + 1);
            }
            summary.random += 1;
        }
        span.sort_unstable();
        span.dedup();
        summary
    }
}

impl Part {
    /// Lays out a chunk's terms, and returns the cliques that they add to the pattern. Borders, slots and the part's
    /// stretch of a curvature are numbered later. `effect_ends` gives where each effect's variables end.
    fn new(block: &Block, chunk: Chunk, effect_ends: &[usize]) -> (Self, Lists) {
        let is_single = |input: &Input| {
            input.bins[chunk.terms.clone()].iter().all(|bins| input.is_plain(bins) && (bins.len() == 1 || !input.each))
        };
        let is_pointwise = block.inputs.iter().all(is_single);
        let mut part = Self { block: chunk.block, terms: chunk.terms.clone(), is_pointwise, ..Self::default() };
        let (mut cliques, mut span) = (Lists::default(), vec![]);
        let may_have_scale = block.inputs.iter().any(|input| input.has_latent_scale);
        for term in chunk.terms {
            let scaled = if may_have_scale { ScaledInput::of(block, term) } else { None };
            let scale = scaled.map_or(&[][..], |scaled| scaled.row.index);
            let rows = RowSummary::of(block, term, scale, &mut span, &mut cliques);
            let is_linear = || {
                let first = block.parts(term).position(|(input, bins)| is_random(input, &input.nodes.in_bins(&bins)));
                first.is_some_and(|input| block.family.is_linear(term, input))
            };
            let kind = match () {
                () if rows.are_constant && scale.is_empty() => TermKind::ConstantRows,
                () if rows.random == 1 && is_linear() => TermKind::Linear,
                () if span.len() <= MAX_DENSE_BLOCK => TermKind::Dense,
                () => TermKind::Bordered(0),
            };
            // The span of one constant row is already a clique.
            if (kind == TermKind::Dense || kind == TermKind::ConstantRows && rows.random > 1) && span.len() > 1 {
                cliques.push(span.iter().copied());
            }
            let first_sum = part.sums.len() as u32;
            if matches!(kind, TermKind::Dense | TermKind::Bordered(_)) {
                let inputs = random_rows(block, term).enumerate();
                part.sums.extend(inputs.filter_map(|(a, rows)| SumLayout::of(a, rows, &span, effect_ends)));
            }
            let are_listed = kind == TermKind::ConstantRows && rows.random > 1;
            let first_rows = random_rows(block, term).filter(|_| are_listed).filter_map(|mut rows| rows.next());
            part.row_places.push(first_rows.flat_map(|row| row.index).map(|&i| place_in(&span, i) as u32));
            let listed = match (kind, rows.random) {
                (TermKind::ConstantRows, 1) => {
                    Some(only_row(block, term).index).filter(|row| (2..=MOST_IN_NARROW_ROW).contains(&row.len()))
                }
                _ => are_listed.then_some(&span[..]),
            };
            // Until there is a pattern, this holds the variables themselves.
            part.span_slots.push(listed.unwrap_or_default().iter().copied());
            part.allot(kind, &rows, &span, !scale.is_empty(), first_sum);
        }
        (part, cliques)
    }

    /// Gives the next term its stretches of the part's moments and low-rank parts, and of its sums from `first_sum` on.
    fn allot(&mut self, kind: TermKind, rows: &RowSummary, span: &[u32], has_latent_scale: bool, first_sum: u32) {
        let random = rows.random;
        let (rank, per_node) = match kind {
            TermKind::ConstantRows => (0, 0),
            TermKind::Linear => (0, 1),
            TermKind::Dense | TermKind::Bordered(_) => (random, 1 + random),
        };
        let scale_moments = if has_latent_scale { 1 + rank + rows.nodes } else { 0 };
        let start = self.layouts.last().map_or(0, |last| last.moments.end);
        let moments = start..start + random * random + rows.nodes * per_node + scale_moments;
        let low_rank = self.low_rank.end..self.low_rank.end + rank * (rank + span.len());
        self.spans.push(span.iter().copied().filter(|_| rank > 0));
        self.low_rank.end = low_rank.end;
        let sums = first_sum..self.sums.len() as u32;
        self.layouts.push(TermLayout { kind, random, moments, low_rank, scale_moments, sums });
    }

    /// For a term with constant rows and several random inputs, writes the `entries` of J. Returns the slots of its
    /// span's lower triangle, and the span's size.
    #[inline]
    pub fn constant_rows(&self, block: &Block, term: usize, entries: &mut Vec<RowEntry>) -> (&[u32], usize) {
        let number = term - self.terms.start;
        let (slots, mut places) = (self.span_slots.of(number), self.row_places.of(number).iter());
        entries.clear();
        for (input, row) in random_rows(block, term).filter_map(|mut rows| rows.next()).enumerate() {
            let loadings = row.loading.iter().zip(&mut places);
            entries.extend(loadings.map(|(&loading, &place)| RowEntry { input, place: place as usize, loading }));
        }
        (slots, (2 * slots.len()).isqrt())
    }

    /// For a term with one constant row, the slot of each pair of its variables, with their positions in the row. It is
    /// `None` unless those slots are kept.
    #[inline]
    pub fn narrow_row_pairs(&self, term: usize) -> Option<impl Iterator<Item = (u32, [usize; 2])>> {
        const POSITIONS: [[usize; 2]; MOST_IN_NARROW_ROW * (MOST_IN_NARROW_ROW + 1) / 2] =
            [[0, 0], [1, 0], [1, 1], [2, 0], [2, 1], [2, 2]];
        let slots = self.span_slots.of(term - self.terms.start);
        (!slots.is_empty()).then(|| slots.iter().zip(&POSITIONS).map(|(&slot, &positions)| (slot, positions)))
    }

    /// Each term's index in its block, with its layout.
    #[inline]
    pub fn each(&self) -> impl Iterator<Item = (usize, &TermLayout)> {
        self.terms.clone().zip(&self.layouts)
    }

    /// A term's span, which is empty unless it has a low-rank part.
    #[inline]
    pub fn span(&self, term: usize) -> &[u32] {
        self.spans.of(term - self.terms.start)
    }

    /// The low-rank part that a curvature holds for a dense or bordered term.
    #[inline]
    pub fn low_rank_of<'a>(&'a self, term: usize, curvature: &'a [f64]) -> LowRank<'a> {
        let layout = &self.layouts[term - self.terms.start];
        let (core, gradients) =
            curvature[self.low_rank.clone()][layout.low_rank.clone()].split_at(layout.random.pow(2));
        LowRank { core, gradients, span: self.span(term) }
    }

    /// Each term that has a low-rank part, with its layout and that part of a curvature.
    #[inline]
    pub fn each_low_rank<'a>(
        &'a self,
        curvature: &'a [f64],
    ) -> impl Iterator<Item = (usize, &'a TermLayout, LowRank<'a>)> {
        // Most parts have none, and need not be searched.
        let terms = self.each().take_while(|_| !self.low_rank.is_empty());
        terms
            .filter(|(_, layout)| !layout.low_rank.is_empty())
            .map(|(term, layout)| (term, layout, self.low_rank_of(term, curvature)))
    }

    /// Numbers the part's borders from `size` on, and adds the pairs that tie each to its term's span.
    fn number_borders(&mut self, size: &mut u32, cliques: &mut Lists) {
        for (k, layout) in
            self.layouts.iter_mut().enumerate().filter(|(_, layout)| layout.kind == TermKind::Bordered(0))
        {
            layout.kind = TermKind::Bordered(*size);
            for _ in 0..layout.random {
                self.spans.of(k).iter().for_each(|&i| cliques.push([i, *size]));
                *size += 1;
            }
        }
    }

    /// Looks up, once, the slot of each pair of variables in each list of `span_slots`. It holds the
    /// variables on entry, and the slots of their lower triangles on return.
    fn find_span_slots(&mut self, pattern: &Pattern) {
        let spans = std::mem::take(&mut self.span_slots);
        for span in (0..spans.count()).map(|k| spans.of(k)) {
            let pairs = span.iter().enumerate().flat_map(|(p, &i)| span[..=p].iter().map(move |&j| (i, j)));
            self.span_slots.push(pairs.map(|(i, j)| pattern.slot(i, j) as u32));
        }
    }
}

impl Layout {
    /// Lays out every term, and makes the pattern that holds Q, the terms' curvature and their borders.
    pub fn new(problem: &Problem, latent_prior: &LatentPrior, stop: &Stop) -> Result<Self> {
        require(problem.latent() <= latent_prior.size(), "a node names an unknown latent variable")?;
        let effect_ends = latent_prior.effect_ends();
        let nodes: usize = problem.blocks.iter().flat_map(|block| (0..block.terms).map(|term| block.cost(term))).sum();
        let made = problem
            .divided((nodes / PARTS_PER_BATCH + 1).clamp(LEAST_NODES_PER_PART, MOST_NODES_PER_PART))
            .into_par_iter()
            .map(|chunk| stop.check().map(|()| Part::new(&problem.blocks[chunk.block], chunk, &effect_ends)));
        let (mut parts, mut cliques, mut size) = (vec![], latent_prior.cliques(), latent_prior.size() as u32);
        for (mut part, added) in made.collect::<Result<Vec<_>>>()? {
            (0..added.count()).for_each(|k| cliques.push(added.of(k).iter().copied()));
            part.number_borders(&mut size, &mut cliques);
            parts.push(part);
        }
        let pattern = Pattern::of(size as usize, &cliques)?;
        parts.par_iter_mut().for_each(|part| part.find_span_slots(&pattern));
        let mut curvature_len = pattern.slots();
        for part in &mut parts {
            part.low_rank = curvature_len..curvature_len + part.low_rank.len();
            curvature_len = part.low_rank.end;
        }
        Ok(Self { parts, pattern, curvature_len })
    }

    /// Runs `work` on each part and its index in parallel, and hands the results to `take` in order, so that no result
    /// depends on the number of threads.
    pub fn map_parts<T: Send>(
        &self,
        stop: &Stop,
        work: impl Fn(usize, &Part) -> T + Sync,
        mut take: impl FnMut(&Part, T),
    ) -> Result<()> {
        for (first, batch) in (0..).step_by(PARTS_PER_BATCH).zip(self.parts.chunks(PARTS_PER_BATCH)) {
            let done = batch.par_iter().enumerate().map(|(k, part)| stop.check().map(|()| work(first + k, part)));
            batch.iter().zip(done.collect::<Result<Vec<_>>>()?).for_each(|(part, result)| take(part, result));
        }
        Ok(())
    }

    /// Does [`Layout::map_parts`], and counts it as a pass over the nodes for the benchmarks.
    pub fn sweep<T: Send>(
        &self,
        stop: &Stop,
        work: impl Fn(usize, &Part) -> T + Sync,
        take: impl FnMut(&Part, T),
    ) -> Result<()> {
        Work::Pass.count();
        self.map_parts(stop, work, take)
    }
}
