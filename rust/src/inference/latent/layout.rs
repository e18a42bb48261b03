//! Where each term's curvature goes in the matrix, and where what it needs of the inverse is kept.

use crate::control::{Result, Stop, Work, require};
use crate::precision::LatentPrior;
use crate::problem::{Block, Input, Problem, Row};
use crate::sparse::{Lists, MAX_DENSE_BLOCK, Pattern};
use rayon::prelude::*;
use std::ops::Range;

/// Roughly how many nodes a thread takes at a time.
const PART: usize = 1 << 13;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The nodes of each input depend on u alike, so ρ is constant. Its curvature goes straight into the matrix.
    Rigid,
    /// W is zero, which leaves only the nodes' weights.
    Linear,
    /// The piece fills a dense block.
    Dense,
    /// The piece gets a border for each random input, from this one on.
    Bordered(u32),
}

/// One term's. An input is *random* if it depends on u.
pub struct Place {
    pub kind: Kind,
    pub random: usize,
    /// Its share of the part's moments: the covariance of its random inputs, and then, unless it is rigid,
    /// each of their nodes' variance, with its covariance with each of those inputs if the term has a piece.
    pub moments: Range<usize>,
    /// Its share of the part's pieces: −W, then ρ over its span.
    pub piece: Range<usize>,
}

impl Place {
    /// How many moments each node has.
    #[inline]
    pub fn stride(&self) -> usize {
        if self.piece.is_empty() { 1 } else { 1 + self.random }
    }
}

/// Consecutive terms of one block.
pub struct Part {
    pub block: usize,
    pub terms: Range<usize>,
    pub places: Vec<Place>,
    /// Whether each of the block's inputs gives each term one node.
    pub is_pointwise: bool,
    /// For each term with a piece, its *span*: the latent variables that it depends on, in order.
    pub spans: Lists,
    /// For each rigid term with several random inputs, the places of its rows' entries in its span, and the
    /// slots of that span's lower triangle, by rows. They save many searches.
    pub locals: Lists,
    pub slots: Lists,
    /// Its share of a curvature, which is the values of the pattern's slots followed by all the pieces.
    pub pieces: Range<usize>,
}

pub struct Layout {
    pub parts: Vec<Part>,
    pub pattern: Pattern,
    pub curvature_len: usize,
}

#[inline]
pub fn is_random(input: &Input, nodes: &Range<usize>) -> bool {
    input.nodes.loadings.width > 0 && !nodes.is_empty()
}

/// The place in a span of one of its variables.
#[inline]
pub fn within(span: &[u32], variable: u32) -> usize {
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

impl Part {
    /// With the cliques that it adds to the pattern. Its borders and pieces are numbered later.
    fn new(block: &Block, number: usize, terms: Range<usize>) -> (Self, Lists) {
        let is_single = |input: &Input| {
            input.bins[terms.clone()].iter().all(|bins| input.is_plain(bins) && (bins.len() == 1 || !input.each))
        };
        let is_pointwise = block.inputs.iter().all(is_single);
        let mut part = Self {
            block: number,
            terms: terms.clone(),
            places: vec![],
            is_pointwise,
            spans: Lists::default(),
            locals: Lists::default(),
            slots: Lists::default(),
            pieces: 0..0,
        };
        let (mut cliques, mut span, mut moments) = (Lists::default(), vec![], 0..0);
        for term in terms {
            let (mut random, mut nodes, mut is_rigid) = (0, 0, true);
            span.clear();
            for rows in random_rows(block, term) {
                let mut last: Option<Row> = None;
                for row in rows {
                    is_rigid &= last.is_none_or(|last| last == row);
                    if last.is_none_or(|last| last.index != row.index) {
                        span.extend_from_slice(row.index);
                        if row.index.len() > 1 {
                            cliques.push(row.index.iter().copied());
                        }
                    }
                    (last, nodes) = (Some(row), nodes + 1);
                }
                random += 1;
            }
            span.sort_unstable();
            span.dedup();
            let kind = match () {
                () if is_rigid => Kind::Rigid,
                () if random == 1 && block.family.is_linear(term) => Kind::Linear,
                () if span.len() <= MAX_DENSE_BLOCK => Kind::Dense,
                () => Kind::Bordered(0),
            };
            if matches!(kind, Kind::Rigid | Kind::Dense) && span.len() > 1 {
                cliques.push(span.iter().copied());
            }
            let (piece, per_node) = match kind {
                Kind::Rigid => (0, 0),
                Kind::Linear => (0, 1),
                _ => (random * (random + span.len()), 1 + random),
            };
            moments = moments.end..moments.end + random * random + nodes * per_node;
            let piece = part.pieces.end..part.pieces.end + piece;
            let rows = random_rows(block, term)
                .filter(|_| kind == Kind::Rigid && random > 1)
                .filter_map(|mut rows| rows.next());
            part.locals.push(rows.flat_map(|row| row.index).map(|&i| within(&span, i) as u32));
            // Until there is a pattern, this holds the span.
            part.slots.push(span.iter().copied().filter(|_| kind == Kind::Rigid && random > 1));
            part.spans.push(span.iter().copied().filter(|_| !piece.is_empty()));
            part.pieces.end = piece.end;
            part.places.push(Place { kind, random, moments: moments.clone(), piece });
        }
        (part, cliques)
    }

    /// For a term that has them: its slots, the size of its span, and each entry of its rows as an input, a
    /// place in the span and a share.
    #[inline]
    pub fn rigid(&self, block: &Block, term: usize, entries: &mut Vec<(usize, usize, f64)>) -> (&[u32], usize) {
        let (slots, mut locals) =
            (self.slots.of(term - self.terms.start), self.locals.of(term - self.terms.start).iter());
        entries.clear();
        for (a, row) in random_rows(block, term).filter_map(|mut rows| rows.next()).enumerate() {
            entries.extend(row.share.iter().zip(&mut locals).map(|(&share, &p)| (a, p as usize, share)));
        }
        (slots, (2 * slots.len()).isqrt())
    }

    /// Each term, with its place and its span.
    #[inline]
    pub fn each(&self) -> impl Iterator<Item = (usize, &Place, &[u32])> {
        self.places.iter().enumerate().map(|(k, place)| (self.terms.start + k, place, self.spans.of(k)))
    }
}

impl Layout {
    pub fn new(problem: &Problem, latent_prior: &LatentPrior, stop: &Stop) -> Result<Self> {
        require(problem.latent() <= latent_prior.size(), "a node names an unknown latent variable")?;
        let made = problem
            .divided(PART)
            .into_par_iter()
            .map(|chunk| stop.check().map(|()| Part::new(&problem.blocks[chunk.block], chunk.block, chunk.terms)));
        let (mut parts, mut cliques, mut size) = (vec![], latent_prior.cliques(), latent_prior.size() as u32);
        for (mut part, own) in made.collect::<Result<Vec<_>>>()? {
            (0..own.count()).for_each(|k| cliques.push(own.of(k).iter().copied()));
            for (k, place) in part.places.iter_mut().enumerate().filter(|(_, place)| place.kind == Kind::Bordered(0)) {
                place.kind = Kind::Bordered(size);
                for _ in 0..place.random {
                    part.spans.of(k).iter().for_each(|&i| cliques.push([i, size]));
                    size += 1;
                }
            }
            parts.push(part);
        }
        let pattern = Pattern::of(size as usize, &cliques)?;
        parts.par_iter_mut().for_each(|part| {
            let spans = std::mem::take(&mut part.slots);
            for span in (0..spans.count()).map(|k| spans.of(k)) {
                let pairs = span.iter().enumerate().flat_map(|(p, &i)| span[..=p].iter().map(move |&j| (i, j)));
                part.slots.push(pairs.map(|(i, j)| pattern.slot(i, j) as u32));
            }
        });
        let mut curvature_len = pattern.slots();
        for part in &mut parts {
            part.pieces = curvature_len..curvature_len + part.pieces.len();
            curvature_len = part.pieces.end;
        }
        Ok(Self { parts, pattern, curvature_len })
    }

    /// Runs `work` on the parts in parallel, and hands the results to `take` in order, a batch at a time.
    pub fn sweep<T: Send>(
        &self,
        stop: &Stop,
        work: impl Fn(usize, &Part) -> T + Sync,
        mut take: impl FnMut(&Part, T),
    ) -> Result<()> {
        Work::Pass.count();
        for (first, batch) in (0..).step_by(256).zip(self.parts.chunks(256)) {
            let done = batch.par_iter().enumerate().map(|(k, part)| stop.check().map(|()| work(first + k, part)));
            batch.iter().zip(done.collect::<Result<Vec<_>>>()?).for_each(|(part, result)| take(part, result));
        }
        Ok(())
    }
}
