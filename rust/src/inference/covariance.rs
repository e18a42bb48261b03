//! A field's approximate posterior covariance S, for maps and totals.

use crate::control::{Result, Stop, require};
use crate::quadrature::Point;
use crate::sparse::{Factor, Lists, MAX_DENSE_BLOCK, Pattern, Symbolic};
use rayon::prelude::*;
use std::sync::{Arc, OnceLock};

/// Up to this many sums that reach beyond the pattern get a solve each. More share one selected inverse.
const MOST_SOLVES: usize = 64;
/// The size of a border that is there to be read, and must not change S.
const FAINT: f64 = 1e-9;

/// The values of three matrices on one pattern.
pub struct Matrices {
    /// The prior's precision Q.
    pub precision: Vec<f64>,
    /// S⁻¹, with its borders.
    pub matrix: Vec<f64>,
    /// The selected inverse of `matrix`.
    pub inverse: Vec<f64>,
}

pub struct PosteriorCovariance {
    pub pattern: Pattern,
    pub positions: Vec<Option<Point>>,
    /// The prior's precision.
    pub precision: Vec<f64>,
    /// S⁻¹, with its borders, and the selected inverse of that.
    pub matrix: Vec<f64>,
    pub inverse: Vec<f64>,
    symbolic: Arc<Symbolic>,
    factor: OnceLock<Factor>,
}

/// Pairs of weighted sums of latent variables. The two of a pair share a list, which has no repeats.
pub struct SumPairs<'a> {
    pub variables: Lists,
    pub first: &'a [f64],
    pub second: &'a [f64],
}

impl SumPairs<'_> {
    /// The first sum's variance and its covariance with the second, given its covariance with each variable.
    fn moments(&self, pair: usize, with: impl Fn(u32) -> Option<f64>) -> Option<[f64; 2]> {
        self.variables.range(pair).try_fold([0.0; 2], |[variance, covariance], k| {
            let own = with(self.variables.members[k])?;
            Some([variance + self.first[k] * own, covariance + self.second[k] * own])
        })
    }

    fn entries(&self, pair: usize) -> impl Iterator<Item = (u32, f64)> {
        self.variables.range(pair).map(|k| (self.variables.members[k], self.first[k]))
    }

    fn looked_up(&self, pair: usize, pattern: &Pattern, inverse: &[f64]) -> Option<[f64; 2]> {
        self.moments(pair, |i| self.entries(pair).map(|(j, weight)| Some(weight * inverse[pattern.find(i, j)?])).sum())
    }
}

fn factorised(symbolic: Arc<Symbolic>, matrix: &[f64], stop: &Stop) -> Result<Factor> {
    let mut factor = Factor::new(symbolic);
    require(factor.factorise(matrix, stop)?, "the field's posterior precision is singular")?;
    Ok(factor)
}

impl PosteriorCovariance {
    pub(super) fn new(
        pattern: Pattern,
        positions: Vec<Option<Point>>,
        matrices: Matrices,
        symbolic: Arc<Symbolic>,
    ) -> Self {
        let Matrices { precision, matrix, inverse } = matrices;
        Self { pattern, positions, precision, matrix, inverse, symbolic, factor: OnceLock::new() }
    }

    /// From what was saved of one.
    pub fn restored(columns: Lists, positions: Vec<Option<Point>>, matrices: Matrices, stop: &Stop) -> Result<Self> {
        let size = columns.count();
        let is_sound = |j: usize| {
            let rows = columns.of(j);
            rows.first() == Some(&(j as u32))
                && rows.is_sorted_by(|a, b| a < b)
                && (rows[rows.len() - 1] as usize) < size
        };
        let fits = [&matrices.precision, &matrices.matrix, &matrices.inverse]
            .iter()
            .all(|values| values.len() == columns.members.len());
        require(fits && (1..=size).contains(&positions.len()) && (0..size).all(is_sound), "not a lower triangle")?;
        require(positions.iter().flatten().flatten().all(|x| x.is_finite()), "the places must be finite")?;
        let pattern = Pattern(columns);
        let symbolic = Arc::new(Symbolic::new(&pattern, &positions, stop)?);
        Ok(Self::new(pattern, positions, matrices, symbolic))
    }

    /// Turns standard normal numbers into a draw of variance S. That cannot be done where there are borders.
    pub fn draw(&self, white: &[f64], stop: &Stop) -> Result<Option<Vec<f64>>> {
        require(white.len() == self.positions.len(), "a vector needs a number for each latent variable")?;
        if self.pattern.size() > self.positions.len() {
            return Ok(None);
        }
        let factor = self.factor(stop)?;
        Ok((factor.negative_eigenvalues() == 0).then(|| factor.inverse_root_times(white)))
    }

    fn factor(&self, stop: &Stop) -> Result<&Factor> {
        if let Some(factor) = self.factor.get() {
            return Ok(factor);
        }
        let factor = factorised(self.symbolic.clone(), &self.matrix, stop)?;
        Ok(self.factor.get_or_init(|| factor))
    }

    /// S times each of some vectors, given one after another.
    pub fn times(&self, vectors: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        require(
            vectors.len().is_multiple_of(self.positions.len()),
            "a vector needs a number for each latent variable",
        )?;
        let (factor, vectors) = (self.factor(stop)?, vectors.par_chunks(self.positions.len()));
        Ok(vectors.map(|vector| stop.check().map(|()| factor.solve(vector))).collect::<Result<Vec<_>>>()?.concat())
    }

    /// For each pair, the first sum's variance and its covariance with the second.
    pub fn moments(&self, sums: &SumPairs, stop: &Stop) -> Result<Vec<[f64; 2]>> {
        let (members, n) = (&sums.variables.members, self.positions.len());
        let fits = sums.first.len() == members.len() && sums.second.len() == members.len();
        require(fits && members.iter().all(|&i| (i as usize) < n), "a sum needs a weight for each known variable")?;
        let pairs = (0..sums.variables.count()).into_par_iter();
        let mut found: Vec<_> = pairs.map(|pair| sums.looked_up(pair, &self.pattern, &self.inverse)).collect();
        let left: Vec<usize> = (0..found.len()).filter(|&pair| found[pair].is_none()).collect();
        let rest = if left.len() > MOST_SOLVES {
            self.by_widening(sums, &left, stop)?
        } else {
            let factor = if left.is_empty() { None } else { Some(self.factor(stop)?) };
            let solved = left.par_iter().map(|&pair| {
                stop.check()?;
                let mut weights = vec![0.0; n];
                sums.entries(pair).for_each(|(i, weight)| weights[i as usize] = weight);
                Ok(factor
                    .map(|factor| factor.solve(&weights))
                    .and_then(|with| sums.moments(pair, |i| Some(with[i as usize]))))
            });
            solved.collect::<Result<_>>()?
        };
        left.into_iter().zip(rest).for_each(|(pair, moments)| found[pair] = moments);
        Ok(found.into_iter().map(|moments| moments.unwrap_or([f64::NAN; 2])).collect())
    }

    /// Gives each sum a clique or a faint border, so that a selected inverse holds what it needs.
    fn by_widening(&self, sums: &SumPairs, pairs: &[usize], stop: &Stop) -> Result<Vec<Option<[f64; 2]>>> {
        let (mut cliques, mut size, mut borders) = (Lists::default(), self.pattern.size() as u32, vec![]);
        self.pattern.entries().for_each(|(i, j)| cliques.push([i as u32, j as u32]));
        for variables in pairs.iter().map(|&pair| sums.variables.of(pair)) {
            borders.push((variables.len() > MAX_DENSE_BLOCK).then_some(size));
            if variables.len() > MAX_DENSE_BLOCK {
                variables.iter().for_each(|&i| cliques.push([i, size]));
                size += 1;
            } else {
                cliques.push(variables.iter().copied());
            }
        }
        let pattern = Pattern::of(size as usize, &cliques)?;
        let mut matrix = vec![0.0; pattern.slots()];
        self.pattern
            .entries()
            .zip(&self.matrix)
            .for_each(|((i, j), &value)| matrix[pattern.slot(i as u32, j as u32)] = value);
        for (&pair, border) in pairs.iter().zip(&borders).filter_map(|(pair, border)| Some((pair, (*border)?))) {
            matrix[pattern.slot(border, border)] = -1.0;
            sums.entries(pair).for_each(|(i, weight)| matrix[pattern.slot(border, i)] = FAINT * weight);
        }
        let symbolic = Arc::new(Symbolic::new(&pattern, &self.positions, stop)?);
        let inverse = factorised(symbolic, &matrix, stop)?.selected_inverse(stop)?;
        let each = pairs.par_iter().zip(borders).map(|(&pair, border)| match border {
            Some(border) => sums.moments(pair, |i| Some(inverse[pattern.slot(border, i)] / FAINT)),
            None => sums.looked_up(pair, &pattern, &inverse),
        });
        Ok(each.collect())
    }
}
