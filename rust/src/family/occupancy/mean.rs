//! A site's term averaged over a cubature, with all the points at once in vector instructions.
//!
//! With B the log-likelihood if the site is empty, and D the log odds that it is occupied given the data, the term
//! is B + log(1 + eᴰ). Each of the site's observations adds a function of one predictor to D.

use super::{Occupancy, Source};
use crate::family::counts::{MixedCount, poisson_derivatives};
use crate::family::expectation::{Cubature, Normal};
use crate::family::visits::outcome_derivatives;
use crate::numeric::Jet;
use crate::numeric::link::{logistic, probit};
use crate::numeric::vector::{ARCH, dot};
use pulp::{Simd, WithSimd};
use smallvec::SmallVec;
use std::ops::Range;

const LANES: usize = 8;

pub(super) fn over(
    cubature: &mut Cubature,
    site: (&Occupancy, usize),
    normal: &Normal,
    out: (&mut [f64], &mut [f64]),
) -> f64 {
    cubature.pad(LANES);
    let (mut values, len) = (std::mem::take(&mut cubature.scratch), cubature.weights.len());
    values.clear();
    values.resize(len * slope(normal.mean.len()), 0.0);
    let value = ARCH.dispatch(Work { site, normal, cubature, out, table: Table { values: &mut values, len } });
    cubature.scratch = values;
    value
}

/// A row for each point. After the named columns come four for each input: D's slope in it, and that slope's
/// derivatives in the input itself and in the next two of its source's log false positives and log dispersion.
struct Table<'a> {
    values: &'a mut [f64],
    len: usize,
}

/// D, and later the term's value.
const ODDS: usize = 0;
/// The state's own part of B, with two derivatives.
const EMPTY: [usize; 3] = [1, 2, 3];
/// The chance that the site is occupied, and its slope in D.
const CHANCE: [usize; 2] = [4, 5];
const SPARE: usize = 6;

/// The column of D's slope in an input.
fn slope(input: usize) -> usize {
    7 + 4 * input
}

/// The column of that slope's derivative in the input itself (`later` = 0), or in a later one.
fn second_derivative(input: usize, later: usize) -> usize {
    slope(input) + 1 + later
}

impl Table<'_> {
    #[inline(always)]
    fn column(&mut self, k: usize) -> &mut [f64] {
        &mut self.values[k * self.len..][..self.len]
    }

    #[inline(always)]
    fn dot(&self, a: usize, b: usize) -> f64 {
        dot(&self.values[a * self.len..][..self.len], &self.values[b * self.len..])
    }

    /// Replaces some columns by a function of them, row by row.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "a lane runs across the tile's columns")]
    fn map<const K: usize>(&mut self, columns: [usize; K], f: impl Fn([f64; K]) -> [f64; K]) {
        for first in (0..self.len).step_by(LANES) {
            let mut tile = [[0.0; LANES]; K];
            for k in 0..K {
                tile[k].copy_from_slice(&self.values[columns[k] * self.len + first..][..LANES]);
            }
            for lane in 0..LANES {
                let mut row = [0.0; K];
                (0..K).for_each(|k| row[k] = tile[k][lane]);
                row = f(row);
                (0..K).for_each(|k| tile[k][lane] = row[k]);
            }
            for k in 0..K {
                self.values[columns[k] * self.len + first..][..LANES].copy_from_slice(&tile[k]);
            }
        }
    }

    // Each of the following finds its input's values in the column for its slope.

    /// Its predictor takes few values, in runs, so each is worked out once.
    #[inline(always)]
    fn add_state(&mut self, link: impl Fn(f64) -> [[f64; 3]; 2]) {
        let mut start = 0;
        while start < self.len {
            let (mut predictors, mut ends) = ([0.0; LANES], [self.len; LANES]);
            let runs = self.column(slope(1))[start..].chunk_by(|a, b| a == b).take(LANES);
            runs.enumerate().fold(start, |end, (k, run)| {
                (predictors[k], ends[k]) = (run[0], end + run.len());
                ends[k]
            });
            let mut found = [[0.0; LANES]; 6];
            for (lane, &x) in predictors.iter().enumerate() {
                let [yes, no] = link(x);
                let row = [yes[0] - no[0], yes[1] - no[1], yes[2] - no[2], no[0], no[1], no[2]];
                (0..6).for_each(|k| found[k][lane] = row[k]);
            }
            for (lane, end) in ends.into_iter().enumerate() {
                self.column(ODDS)[start..end].iter_mut().for_each(|odds| *odds += found[0][lane]);
                for (column, found) in
                    [slope(1), second_derivative(1, 0), EMPTY[0], EMPTY[1], EMPTY[2]].into_iter().zip(&found[1..])
                {
                    self.column(column)[start..end].fill(found[lane]);
                }
                start = end;
            }
        }
    }

    #[inline(always)]
    fn add_visits(&mut self, input: usize, observed: [f64; 2], link: impl Fn(f64) -> [[f64; 3]; 2]) {
        self.map(
            [ODDS, slope(input), second_derivative(input, 0)],
            #[inline(always)]
            |[odds, x, _]| {
                let [value, slope, second] = outcome_derivatives(observed, link(x));
                [odds + value, slope, second]
            },
        );
    }

    #[inline(always)]
    fn add_count<S: Simd>(&mut self, input: usize, [count, log_effort]: [f64; 2]) {
        self.map(
            [ODDS, slope(input), second_derivative(input, 0)],
            #[inline(always)]
            |[odds, x, _]| {
                let [value, slope, second] = poisson_derivatives::<S>(count, x + log_effort);
                [odds + value, slope, second]
            },
        );
    }

    #[inline(always)]
    fn add_mixed_count<S: Simd>(&mut self, [input, extra]: [usize; 2], count: MixedCount) {
        self.map(
            [
                ODDS,
                slope(input),
                second_derivative(input, 0),
                second_derivative(input, 1),
                slope(extra),
                second_derivative(extra, 0),
            ],
            #[inline(always)]
            |[odds, x, _, _, by_false, by_false_twice]| {
                let [value, slope, second, crossed, once, twice] = count.log_ratio::<S>(x);
                [odds + value, slope, second, crossed, by_false + once, by_false_twice + twice]
            },
        );
    }
}

impl Table<'_> {
    /// For any count, a point at a time. `empty` is its part of B, and `extras` the inputs besides its predictor.
    fn add_any_count(&mut self, input: usize, extras: Range<usize>, empty: Count, at: impl Fn(f64) -> Count) {
        // A count's inputs are its predictor, its log false positives and its log dispersion.
        let place = |k: usize| if k == extras.len() { 2 } else { k };
        for point in 0..self.len {
            let odds = at(self.column(slope(input))[point]) - empty;
            self.column(slope(input))[point] = 0.0;
            self.column(ODDS)[point] += odds.value;
            for (a, i) in [input].into_iter().chain(extras.clone()).enumerate() {
                self.column(slope(i))[point] += odds.gradient[place(a)];
                (a..=extras.len())
                    .for_each(|b| self.column(second_derivative(i, b - a))[point] += odds.hessian[place(a)][place(b)]);
            }
        }
    }

    /// Multiplies a column by some numbers.
    #[inline(always)]
    fn scale(&mut self, column: usize, by: &[f64]) {
        self.column(column).iter_mut().zip(by).for_each(|(value, by)| *value *= by);
    }
}

type Count = Jet<f64, 3>;

struct Work<'a> {
    site: (&'a Occupancy, usize),
    normal: &'a Normal<'a>,
    cubature: &'a mut Cubature,
    out: (&'a mut [f64], &'a mut [f64]),
    table: Table<'a>,
}

#[allow(clippy::redundant_closure, reason = "only a closure can be forced inline, which the vectors need")]
impl Work<'_> {
    /// Fills in D. The counts' part of B is the same at every point, so it goes straight into the results.
    #[inline(always)]
    fn observe<S: Simd>(&mut self) -> f64 {
        let ((family, term), normal, mut value) = (self.site, self.normal, 0.0);
        self.cubature.fill(normal, 0, self.table.column(ODDS));
        self.table.column(slope(0)).fill(1.0);
        self.cubature.fill(normal, 1, self.table.column(slope(1)));
        match family.probit {
            true => self.table.add_state(
                #[inline(always)]
                |x| probit::<S>(x),
            ),
            false => self.table.add_state(
                #[inline(always)]
                |x| logistic::<S>(x),
            ),
        }
        for (source, inputs) in family.inputs(term) {
            for (i, k) in inputs.clone().zip(source.observations(term)) {
                let observed = [source.observed[0][k], source.observed[1][k]];
                self.cubature.fill(normal, i, self.table.column(slope(i)));
                match (source.is_count, source.probit, source.extras()) {
                    (false, true, _) => self.table.add_visits(
                        i,
                        observed,
                        #[inline(always)]
                        |x| probit::<S>(x),
                    ),
                    (false, false, _) => self.table.add_visits(
                        i,
                        observed,
                        #[inline(always)]
                        |x| logistic::<S>(x),
                    ),
                    (true, _, 0) => self.table.add_count::<S>(i, observed),
                    (true, _, extras) => {
                        value += self.add_with_extras::<S>((source, k), i, inputs.end..inputs.end + extras)
                    }
                }
            }
        }
        value
    }

    #[inline(always)]
    fn add_with_extras<S: Simd>(&mut self, (source, k): (&Source, usize), input: usize, extras: Range<usize>) -> f64 {
        let (mean, ends) = (self.normal.mean, [extras.start, extras.end - 1]);
        let at = |x: f64| source.count(k, Jet::variables([x, mean[ends[0]], mean[ends[1]]]));
        let empty = at(0.0)[1];
        for (a, i) in ends.into_iter().enumerate() {
            self.out.0[i] += empty.gradient[1 + a];
            ends.into_iter()
                .enumerate()
                .for_each(|(b, j)| self.out.1[i * mean.len() + j] += empty.hessian[1 + a][1 + b]);
        }
        match source.counts.overdispersed {
            true => self.table.add_any_count(input, extras, empty, |x| at(x)[0]),
            false => self.table.add_mixed_count::<S>(
                [input, ends[0]],
                MixedCount::new([0, 1].map(|c| source.observed[c][k]), mean[ends[0]]),
            ),
        }
        empty.value
    }

    /// Turns D into the term's value, and fills in the chance that the site is occupied.
    #[inline(always)]
    fn sum_out_state<S: Simd>(&mut self) {
        let (columns, known) = ([ODDS, EMPTY[0], CHANCE[0], CHANCE[1]], self.site.0.known[self.site.1]);
        match known {
            0.0 => self.table.map(
                columns,
                #[inline(always)]
                |[odds, empty, ..]| {
                    let [_, no] = logistic::<S>(odds);
                    [empty - no[0], empty, -no[1], -no[2]]
                },
            ),
            1.0 => self.table.map(
                columns,
                #[inline(always)]
                |[odds, empty, ..]| [empty + odds, empty, 1.0, 0.0],
            ),
            _ => self.table.map(
                columns,
                #[inline(always)]
                |[_, empty, ..]| [empty, empty, 0.0, 0.0],
            ),
        }
    }

    /// Adds the mean gradient and Hessian to the results. It leaves the chances multiplied by the weights.
    #[inline(always)]
    fn average_derivatives(&mut self) {
        let Self { site: (family, term), normal, cubature, out: (gradient, hessian), table } = self;
        let (n, weights) = (normal.mean.len(), &cubature.weights[..]);
        (gradient[1], hessian[n + 1]) = (dot(weights, table.column(EMPTY[1])), dot(weights, table.column(EMPTY[2])));
        CHANCE.into_iter().for_each(|column| table.scale(column, weights));
        for (i, entry) in gradient.iter_mut().enumerate() {
            *entry += table.dot(CHANCE[0], slope(i));
        }
        if cubature.spares_hessian {
            return;
        }
        for i in 0..n {
            hessian[i * (n + 1)] += table.dot(CHANCE[0], second_derivative(i, 0));
        }
        for (source, inputs) in family.inputs(*term) {
            for extra in inputs.end..inputs.end + source.extras() {
                for i in inputs.start..extra {
                    hessian[extra * n + i] += table.dot(CHANCE[0], second_derivative(i, extra - i.max(inputs.end - 1)));
                }
            }
        }
        for i in 0..n {
            table.map(
                [CHANCE[1], slope(i), SPARE],
                #[inline(always)]
                |[open, slope, _]| [open, slope, open * slope],
            );
            for j in 0..=i {
                hessian[i * n + j] += table.dot(SPARE, slope(j));
                hessian[j * n + i] = hessian[i * n + j];
            }
        }
    }

    /// Makes the Hessian twice the derivative in the covariance, after the weights were skewed.
    #[inline(always)]
    fn correct_hessian(&mut self) {
        let Self { normal, cubature, out: (_, hessian), table, .. } = self;
        let steps = cubature.first_steps();
        table.scale(CHANCE[0], steps);
        table.column(CHANCE[0])[steps.len()..].fill(0.0);
        table.scale(EMPTY[1], steps);
        let mut moments: SmallVec<[f64; 8]> = (0..normal.mean.len()).map(|i| table.dot(CHANCE[0], slope(i))).collect();
        moments[1] += dot(&cubature.weights[..steps.len()], table.column(EMPTY[1]));
        cubature.correct_hessian(normal, &moments, hessian);
    }
}

impl WithSimd for Work<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, _: S) -> f64 {
        self.out.0.fill(0.0);
        self.out.1.fill(0.0);
        let constant = self.observe::<S>();
        self.sum_out_state::<S>();
        let cost =
            if self.normal.random.first() == Some(&1) { self.cubature.skew(self.table.column(ODDS)) } else { None };
        self.average_derivatives();
        if cost.is_some() && !self.cubature.spares_hessian {
            self.correct_hessian();
        }
        constant + dot(&self.cubature.weights, self.table.column(ODDS)) - cost.unwrap_or(0.0)
    }
}
