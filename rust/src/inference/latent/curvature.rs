//! The data's curvature in u: what the terms add to Q.

use super::Model;
use super::layout::{Kind, random_rows, within};
use super::pass::{Additions, Asked};
use super::spread::Spread;
use super::term::Term;
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, add_scaled};
use crate::problem::Row;
use crate::sparse::Pattern;

/// What becomes of the parts of a curvature that are negative.
#[derive(Clone, Copy)]
pub enum Bending<'a> {
    Exact,
    /// They are left out, so that the matrix is safe to factorise.
    Convex,
    /// The same, but as little is added as can be.
    Positive,
    /// Where a sum is far above what the field expects, any one of its cells could hold the excess. One
    /// normal cannot describe that, and would widen without end. So the term's slope, times the variance of
    /// its typical contrast between cells (given for each part and term), is held below [`MOST_SLACK`].
    Eased(&'a [Vec<f64>]),
}

const MOST_SLACK: f64 = 0.35;

impl<'a> Additions<'a> {
    /// Adds `factor` times the lower triangle of a row's outer product.
    #[inline]
    fn add_square(&mut self, pattern: &Pattern, row: Row<'a>, factor: f64) {
        let mut known = row.is_on(self.latest).then(|| self.entries.len() - self.added);
        let before = self.entries.len();
        for (i, own) in row.entries() {
            for (j, other) in row.entries().filter(|&(j, _)| j <= i) {
                match &mut known {
                    Some(place) => {
                        (self.entries[*place].1, *place) = (self.entries[*place].1 + factor * own * other, *place + 1)
                    }
                    None => self.entries.push((pattern.slot(i, j) as u32, factor * own * other)),
                }
            }
        }
        if known.is_none() {
            (self.latest, self.added) = (row.index, self.entries.len() - before);
        }
    }
}

impl Model {
    pub(super) fn curvature(&self, point: &[f64], asked: Asked, bending: Bending, stop: &Stop) -> Result<Vec<f64>> {
        let ((latent, parameters), pattern) = (point.split_at(self.latent_prior.size()), &self.layout.pattern);
        let mut curvature = vec![0.0; self.layout.curvature_len];
        let convex = matches!(bending, Bending::Convex | Bending::Positive);
        let weight = |slope: f64| if convex { (-slope).max(0.0) } else { -slope };
        self.layout.sweep(
            stop,
            |number, part| {
                let (block, mode) = (&*self.problem.blocks[part.block], asked.of(number));
                let (parameters, mut state) = (block.select(parameters), Term::default());
                let (mut added, mut pieces) = (Additions::default(), vec![0.0; part.pieces.len()]);
                let (mut bends, mut rigid, mut local) = (vec![], vec![], vec![]);
                for (term, place, span) in part.each().filter(|(_, place, _)| place.random > 0) {
                    state.evaluate((block, term), place, (&parameters, latent), mode);
                    let random = place.random;
                    bends.clear();
                    (0..random).for_each(|a| bends.extend((0..random).map(|b| -state.bend(a, b))));
                    let is_whole = place.kind == Kind::Rigid && matches!(bending, Bending::Positive);
                    if is_whole {
                        (0..random).for_each(|a| bends[a * random + a] -= state.gradient[state.random[a]]);
                    }
                    if convex {
                        bends = Eigen::of(&bends).mapped(|value| value.max(0.0));
                    }
                    if place.kind == Kind::Rigid {
                        (0..random)
                            .filter(|_| !is_whole)
                            .for_each(|a| bends[a * random + a] += weight(state.gradient[state.random[a]]));
                        if random == 1 {
                            random_rows(block, term)
                                .flatten()
                                .take(1)
                                .for_each(|row| added.add_square(pattern, row, bends[0]));
                            continue;
                        }
                        // First ρ'B, then ρ'Bρ.
                        let (slots, k) = part.rigid(block, term, &mut rigid);
                        local.clear();
                        local.resize(k * (random + k), 0.0);
                        let (half, whole) = local.split_at_mut(k * random);
                        for &(a, p, share) in &rigid {
                            (0..random).for_each(|b| half[b * k + p] += share * bends[a * random + b]);
                        }
                        rigid
                            .iter()
                            .for_each(|&(b, p, share)| add_scaled(&mut whole[p * k..][..=p], share, &half[b * k..]));
                        let lower = whole.chunks(k).enumerate().flat_map(|(p, row)| &row[..=p]);
                        added.entries.extend(slots.iter().copied().zip(lower.copied()));
                        added.latest = &[];
                        continue;
                    }
                    let mut ease = 1.0;
                    if let Bending::Eased(contrasts) = bending
                        && !span.is_empty()
                    {
                        let slope = state.gradient[state.random[0]].max(0.0);
                        let slack = slope * contrasts[number][term - part.terms.start] / MOST_SLACK;
                        ease = (1.0 + slack.powi(8)).powf(-0.125);
                        bends[0] -= (1.0 - ease) * slope;
                    }
                    let piece = &mut pieces[place.piece.clone()];
                    piece.iter_mut().zip(&bends).for_each(|(entry, bend)| *entry = *bend);
                    for (a, rows) in random_rows(block, term).enumerate() {
                        for (node, row) in state.nodes[state.random[a]].clone().zip(rows) {
                            added.add_square(
                                pattern,
                                row,
                                weight(state.slopes[node]) * if a == 0 { ease } else { 1.0 },
                            );
                            for (i, share) in row.entries().filter(|_| !span.is_empty()) {
                                piece[random * random + a * span.len() + within(span, i)] += state.shares[node] * share;
                            }
                        }
                    }
                }
                (added, pieces)
            },
            |part, (added, pieces)| {
                added.make(&mut curvature);
                curvature[part.pieces.clone()].copy_from_slice(&pieces);
            },
        )?;
        Ok(curvature)
    }

    /// For each entry of a curvature, how much a change in it matters. Their weighted sum of squares is
    /// roughly what the change is worth to the bound.
    pub(super) fn importance(&self, curvature: &[f64], spread: &Spread) -> Vec<f64> {
        let pattern = &self.layout.pattern;
        let sd: Vec<f64> = (0..self.latent_prior.size()).map(|i| spread.inverse[pattern.diagonal(i)].sqrt()).collect();
        let mut weights = Vec::with_capacity(curvature.len());
        pattern.entries().for_each(|(i, j)| weights.push(sd.get(i).map_or(0.0, |first| 0.5 * first * sd[j])));
        for (part, moments) in self.layout.parts.iter().zip(&spread.moments) {
            for (_, place, span) in part.each().filter(|(_, place, _)| !place.piece.is_empty()) {
                let (random, bends) = (place.random, &curvature[part.pieces.start + place.piece.start..]);
                let own = |a: usize| moments[place.moments.start + a * (random + 1)].abs().sqrt();
                weights.extend((0..random * random).map(|k| 0.5 * own(k / random) * own(k % random)));
                for a in 0..random {
                    let pull: f64 = (0..random).map(|b| bends[a * random + b].abs() * own(b)).sum();
                    weights.extend(span.iter().map(|&i| 0.7 * pull.min(3.0) * sd[i as usize]));
                }
            }
        }
        weights
    }
}
