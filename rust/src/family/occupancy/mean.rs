//! A site's term averaged over a cubature, with all the points at once in vector instructions.
//!
//! With B the log-likelihood if the site is empty, and D the log odds that it is occupied given the data, the term
//! is B + log(1 + eᴰ). Each of the site's observations adds a function of one predictor to D.

use super::Occupancy;
use crate::family::expectation::{Cubature, Normal};
use crate::numeric::kernel::{exp, ln};
use crate::numeric::link::{logistic, probit};
use crate::numeric::vector::{ARCH, dot};
use pulp::{Simd, WithSimd};

const LANES: usize = 8;

/// For a family with no negative binomial source.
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

/// A row for each point. The columns are D, three spare ones, and then for each input D's slope, its second
/// derivative, and its derivative in that input and in the source's log false positives.
struct Table<'a> {
    values: &'a mut [f64],
    len: usize,
}

const ODDS: usize = 0;
const SPARE: [usize; 3] = [1, 2, 3];

fn slope(input: usize) -> usize {
    4 + 3 * input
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

    /// The state's own probability. It leaves its part of B, with two derivatives, in the spare columns.
    #[inline(always)]
    fn add_state(&mut self, link: impl Fn(f64) -> [[f64; 3]; 2]) {
        self.map(
            [ODDS, slope(1), slope(1) + 1, SPARE[0], SPARE[1], SPARE[2]],
            #[inline(always)]
            |[odds, x, ..]| {
                let [yes, no] = link(x);
                [odds + yes[0] - no[0], yes[1] - no[1], yes[2] - no[2], no[0], no[1], no[2]]
            },
        );
    }

    #[inline(always)]
    fn add_visits(&mut self, input: usize, [found, missed]: [f64; 2], link: impl Fn(f64) -> [[f64; 3]; 2]) {
        self.map(
            [ODDS, slope(input), slope(input) + 1],
            #[inline(always)]
            |[odds, x, _]| {
                let [yes, no] = link(x);
                [
                    odds + found * yes[0] + missed * no[0],
                    found * yes[1] + missed * no[1],
                    found * yes[2] + missed * no[2],
                ]
            },
        );
    }

    #[inline(always)]
    fn add_count<S: Simd>(&mut self, input: usize, [count, log_effort]: [f64; 2]) {
        self.map(
            [ODDS, slope(input), slope(input) + 1],
            #[inline(always)]
            |[odds, x, _]| {
                let mean = exp::<S>(x + log_effort);
                [odds + count * (x + log_effort) - mean, count - mean, -mean]
            },
        );
    }

    #[inline(always)]
    fn add_mixed_count<S: Simd>(&mut self, [input, extra]: [usize; 2], [count, log_effort]: [f64; 2], log_false: f64) {
        let (own, other, effort, false_rate) = (slope(input), slope(extra), log_effort.exp(), log_false.exp());
        self.map(
            [ODDS, own, own + 1, own + 2, other, other + 1],
            #[inline(always)]
            |[odds, x, _, _, by_false, by_false_twice]| {
                let rate = exp::<S>(x);
                let (mean, share) = (effort * rate, rate / (rate + false_rate));
                let (real, bend) = (count * share, count * share * (1.0 - share));
                let rise = count * (ln::<S>(rate + false_rate) - log_false) - mean;
                [odds + rise, real - mean, bend - mean, -bend, by_false - real, by_false_twice + bend]
            },
        );
    }
}

struct Work<'a> {
    site: (&'a Occupancy, usize),
    normal: &'a Normal<'a>,
    cubature: &'a Cubature,
    out: (&'a mut [f64], &'a mut [f64]),
    table: Table<'a>,
}

impl WithSimd for Work<'_> {
    type Output = f64;

    #[inline(always)]
    #[allow(clippy::redundant_closure, reason = "only a closure can be forced inline, which the vectors need")]
    fn with_simd<S: Simd>(self, _: S) -> f64 {
        let Self { site: (family, term), normal, cubature, out: (gradient, hessian), mut table } = self;
        let (n, weights) = (normal.mean.len(), &cubature.weights[..]);
        gradient.fill(0.0);
        hessian.fill(0.0);

        // D goes into the table, and the mean of B into the results.
        cubature.fill(normal, 0, table.column(ODDS));
        table.column(slope(0)).fill(1.0);
        cubature.fill(normal, 1, table.column(slope(1)));
        match family.probit {
            true => table.add_state(
                #[inline(always)]
                |x| probit::<S>(x),
            ),
            false => table.add_state(
                #[inline(always)]
                |x| logistic::<S>(x),
            ),
        }
        let mut value = dot(weights, table.column(SPARE[0]));
        (gradient[1], hessian[n + 1]) = (dot(weights, table.column(SPARE[1])), dot(weights, table.column(SPARE[2])));
        for (source, inputs) in family.inputs(term) {
            let extra = inputs.end;
            for (i, k) in inputs.zip(source.observations(term)) {
                let observed = [source.observed[0][k], source.observed[1][k]];
                cubature.fill(normal, i, table.column(slope(i)));
                match (source.is_count, source.probit, source.false_positive) {
                    (false, true, _) => table.add_visits(
                        i,
                        observed,
                        #[inline(always)]
                        |x| probit::<S>(x),
                    ),
                    (false, false, _) => table.add_visits(
                        i,
                        observed,
                        #[inline(always)]
                        |x| logistic::<S>(x),
                    ),
                    (true, _, false) => table.add_count::<S>(i, observed),
                    (true, _, true) => {
                        table.add_mixed_count::<S>([i, extra], observed, normal.mean[extra]);
                        let (count, log_mean) = (observed[0], normal.mean[extra] + observed[1]);
                        let (total, mean) = (weights.iter().sum::<f64>(), log_mean.exp());
                        value += total * (count * log_mean - mean);
                        gradient[extra] += total * (count - mean);
                        hessian[extra * (n + 1)] -= total * mean;
                    }
                }
            }
        }

        // The weights, times the chance that the site is occupied, and times that chance's slope in D.
        let [occupied, open, product] = SPARE;
        table.column(occupied).copy_from_slice(weights);
        match family.known[term] {
            0.0 => table.map(
                [ODDS, occupied, open],
                #[inline(always)]
                |[odds, weight, _]| {
                    let [_, empty] = logistic::<S>(odds);
                    [-empty[0], -weight * empty[1], -weight * empty[2]]
                },
            ),
            1.0 => table.column(open).fill(0.0),
            _ => return value,
        }
        for i in 0..n {
            gradient[i] += table.dot(occupied, slope(i));
            hessian[i * (n + 1)] += table.dot(occupied, slope(i) + 1);
        }
        for (_, inputs) in family.inputs(term).filter(|(source, _)| source.false_positive) {
            inputs.clone().for_each(|i| hessian[inputs.end * n + i] = table.dot(occupied, slope(i) + 2));
        }
        for i in 0..n {
            table.map(
                [open, slope(i), product],
                #[inline(always)]
                |[open, slope, _]| [open, slope, open * slope],
            );
            for j in 0..=i {
                hessian[i * n + j] += table.dot(product, slope(j));
                hessian[j * n + i] = hessian[i * n + j];
            }
        }
        value + dot(weights, table.column(ODDS))
    }
}
