//! The sum of the catches at several positions: its exact probability of zero, and a positive part with
//! its mean and variance (Alglave et al. 2022, eq. 4 to 6, with the k that eq. 6 leaves out).
//!
//! Inputs: as for one catch, but with log S at each position.
//!
//! With x = e^ξ·S at each position, X their sum, π = x/X and h(x) = x/(1 − e⁻ˣ), a positive sum has
//! 1 + CV² = (1 + one catch's CV²)·Σπh(x)/h(X) + (1 − e⁻ˣ)(1 − Σπ²). That form divides by no probability, so it
//! holds where a zero is nearly certain.

use super::catch::Catches;
use super::expectation::{Cubature, Normal};
use super::{Data, Derivatives, Family};
use crate::control::Result;
use crate::numeric::hermite::rule;
use crate::numeric::vector::dot;
use crate::numeric::{Jet, Real};

/// The places among the inputs of log k, of ξ and of the first position.
const BIAS: usize = 0;
const ZERO: usize = 1;
const FIRST: usize = 3;

struct Declarations(Catches);

pub fn build(data: Data) -> Result<Box<dyn Family>> {
    Ok(Box::new(Declarations(Catches::new(data)?)))
}

impl Declarations {
    /// From log X, log Σπh(x), Σπ², the spread, and the shift log k − ξ, over which it is averaged if that has a variance.
    #[inline(always)]
    fn of_sums<R: Real>(
        &self,
        term: usize,
        [log_total, log_mean_h, squares, spread, shift]: [R; 5],
        shift_variance: f64,
    ) -> R {
        if self.0.is_zero(term) {
            return -log_total.exp();
        }
        let log_any = log_total.log_any();
        let ratio = (log_mean_h - log_total + log_any).exp();
        // What chance zeros add cannot be negative, but rounding could make it so.
        let chance = ratio + log_any.exp() * (-squares + 1.0) + (1e-14 - 1.0);
        self.0.positive(term, log_any, log_total + shift, shift_variance, self.0.squared_cv(spread) * ratio + chance)
    }
}

impl<T: Real> Derivatives<T> for Declarations {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        let (n, zero) = (inputs.len(), T::constant(0.0));
        // The three sums Σx, Σxh(x) and Σx², with each one's two derivatives in each position's log x.
        let peak = inputs[FIRST..].iter().fold(f64::MIN, |most, input| input.value().max(most)) + inputs[1].value();
        let scales = [peak, 2.0 * peak - peak.log_any(), 2.0 * peak];
        let (mut sums, mut slopes, mut seconds) = ([zero; 3], vec![[zero; 5]; n], Vec::with_capacity(n));
        for (&input, slopes) in inputs.iter().zip(&mut slopes).skip(FIRST) {
            let [y] = Jet::variables([input + inputs[1]]);
            let share = (y + -scales[0]).exp();
            let parts = [share, (y * 2.0 - y.log_any() + -scales[1]).exp(), share * share];
            (0..3).for_each(|k| (sums[k], slopes[k]) = (sums[k] + parts[k].value, parts[k].gradient[0]));
            seconds.push(parts.map(|part| part.hessian[0][0]));
        }
        let [first, second, third, spread, shift] =
            Jet::variables([sums[0], sums[1], sums[2], inputs[2], inputs[0] - inputs[1]]);
        let (log_total, inverse) = (first.ln() + scales[0], first.recip());
        let jet = self.of_sums(
            term,
            [log_total, second.ln() + scales[1] - log_total, third * inverse * inverse, spread, shift],
            0.0,
        );

        // ξ moves every position at once.
        for k in 0..3 {
            slopes[1][k] = slopes[FIRST..].iter().fold(zero, |sum, position| sum + position[k]);
        }
        (slopes[0][4], slopes[1][4], slopes[2][3]) = (T::constant(1.0), T::constant(-1.0), T::constant(1.0));
        let along = |a: &[T], b: &[T]| a.iter().zip(b).skip(1).fold(a[0] * b[0], |sum, (&a, &b)| sum + a * b);
        for (i, row) in slopes.iter().enumerate() {
            gradient[i] = along(row, &jet.gradient);
            let product = jet.hessian.map(|line| along(row, &line));
            for (j, other) in slopes[..=i].iter().enumerate() {
                hessian[i * n + j] = along(&product, if j < FIRST { other } else { &other[..3] });
                hessian[j * n + i] = hessian[i * n + j];
            }
        }
        for (i, seconds) in (FIRST..).zip(seconds) {
            let direct = along(&seconds, &jet.gradient);
            [i * n + i, i * n + 1, n + i, n + 1].into_iter().for_each(|k| hessian[k] = hessian[k] + direct);
        }
        jet.value
    }
}

/// What the expectation keeps for one position.
#[derive(Clone, Copy, Default)]
struct Position {
    /// Its share of the expected total, its covariance with the log total, and the exp of its variance about that.
    share: f64,
    crossed: f64,
    inflation: f64,
    /// The expectation's derivatives in the share, in the variance, and in the log of the expected x.
    by_share: f64,
    by_variance: f64,
    by_mean: f64,
}

/// The variance of the shift log k − ξ, and its covariance with each position's log x. A fixed shift lists none.
#[derive(Default)]
struct Shift {
    variance: f64,
    crossed: Vec<f64>,
}

impl Family for Declarations {
    fn accepts(&self, _: usize, inputs: usize) -> bool {
        inputs > FIRST
    }

    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        let positions = normal.mean.len() - FIRST;
        let (others, latent_positions) = normal.random.split_at(normal.random.len().saturating_sub(positions));
        match (others, latent_positions.iter().copied().eq(FIRST..FIRST + positions)) {
            ([], true) => self.over_positions(term, normal.mean, normal.covariance, &Shift::default(), out),
            ([ZERO] | [BIAS, ZERO], true) => self.over_positions_and_gear(term, normal, others, out),
            _ => cubature.average(self, term, normal, out),
        }
    }
}

impl Declarations {
    /// The expectation where the inputs in `gear`, which are ξ or log k or both, are latent as well as the positions.
    /// The term depends on them only through each position's log x = ξ + log S and the shift log k − ξ. Those are linear
    /// in the inputs, so the covariance is carried over to them, and the Hessian is carried back.
    fn over_positions_and_gear(
        &self,
        term: usize,
        normal: &Normal,
        gear: &[usize],
        (gradient, hessian): (&mut [f64], &mut [f64]),
    ) -> f64 {
        let (n, random) = (normal.mean.len(), normal.random.len());
        let place = |input: usize| match input.checked_sub(FIRST) {
            Some(position) => Some(gear.len() + position),
            None => gear.iter().position(|&other| other == input),
        };
        let entry = |a, b| place(a).zip(place(b)).map_or(0.0, |(a, b)| normal.covariance[a * random + b]);
        let with_log_x = |a, position| entry(a, position) + entry(a, ZERO);
        let covariance: Vec<f64> =
            (FIRST..n).flat_map(|i| (FIRST..n).map(move |j| with_log_x(i, j) + with_log_x(ZERO, j))).collect();
        let shift = Shift {
            variance: entry(BIAS, BIAS) - 2.0 * entry(BIAS, ZERO) + entry(ZERO, ZERO),
            crossed: (FIRST..n).map(|j| with_log_x(BIAS, j) - with_log_x(ZERO, j)).collect(),
        };
        let value = self.over_positions(term, normal.mean, &covariance, &shift, (gradient, hessian));

        // ξ raises every position's log x and lowers the shift. Its own entry comes last, from the rest of its row.
        for a in (FIRST..n).chain([BIAS, ZERO]) {
            let sum = hessian[a * n + FIRST..(a + 1) * n].iter().sum::<f64>() - hessian[a * n + BIAS];
            (hessian[a * n + ZERO], hessian[ZERO * n + a]) = (sum, sum);
        }
        value
    }

    /// The log total is taken as normal, with its exact mean on the natural scale and its variance to second
    /// order. The positions move with it, and each one's own variance ṽ about it multiplies its x by exp(ṽ) in
    /// the other two sums, which makes their means exact for small and for large x. The shift is normal given the
    /// log total. `covariance` is that of the positions' log x. The Hessian is twice the derivative in the covariance,
    /// and is filled in only for the positions and, in the place of log k, for a shift that varies.
    fn over_positions(
        &self,
        term: usize,
        mean: &[f64],
        covariance: &[f64],
        shift: &Shift,
        (gradient, hessian): (&mut [f64], &mut [f64]),
    ) -> f64 {
        let (n, m) = (mean.len(), mean.len() - FIRST);
        let mut shares: Vec<f64> = (0..m).map(|j| mean[FIRST + j] + 0.5 * covariance[j * m + j]).collect();
        let peak = shares.iter().copied().fold(f64::MIN, f64::max);
        shares.iter_mut().for_each(|share| *share = (*share - peak).exp());
        let total: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);
        let mut all: Vec<_> = covariance
            .chunks(m)
            .zip(&shares)
            .map(|(row, &share)| Position { share, crossed: dot(row, &shares), ..Position::default() })
            .collect();
        let linear: f64 = all.iter().map(|position| position.share * position.crossed).sum();
        let mut centred = covariance.to_vec();
        for (row, position) in centred.chunks_exact_mut(m).zip(&all) {
            row.iter_mut().zip(&all).for_each(|(entry, other)| *entry += linear - position.crossed - other.crossed);
        }
        let squared: Vec<f64> = centred
            .chunks(m)
            .map(|row| row.iter().zip(&shares).map(|(entry, share)| share * entry * entry).sum())
            .collect();
        let variance = (linear + 0.5 * dot(&squared, &shares)).max(1e-12);
        all.iter_mut()
            .zip(centred.iter().step_by(m + 1))
            .for_each(|(position, variance)| position.inflation = variance.exp());
        let squares: f64 = all.iter().map(|position| position.share * position.share * position.inflation).sum();
        // The shift rises by this much for each SD of the log total.
        let lean =
            shift.crossed.iter().zip(&shares).map(|(crossed, share)| crossed * share).sum::<f64>() / variance.sqrt();
        let (residual, mut by_lean, mut by_residual) = (shift.variance - lean * lean, 0.0, 0.0);

        let (mut value, mut by, mut by_variance, mut heights) = (0.0, [0.0; 5], 0.0, vec![[0.0; 2]; m]);
        for (z, weight) in rule(variance) {
            let log_total = peak + total.ln() + mean[1] + variance.sqrt() * z - 0.5 * variance;
            let scale = log_total.min(600.0).exp();
            all.iter()
                .zip(&mut heights)
                .for_each(|(position, height)| *height = h(position.share * position.inflation * scale));
            let mean_h: f64 = all.iter().zip(&heights).map(|(position, [h, _])| position.share * h).sum();
            let sums = [log_total, mean_h.ln(), squares, mean[2], mean[BIAS] - mean[ZERO] + lean * z];
            let jet = self.of_sums(term, Jet::variables(sums), residual);
            by_lean += weight * jet.gradient[4] * z;
            by_residual += weight * 0.5 * jet.hessian[4][4];
            let (mut slopes, per_h) = (jet.gradient.map(|slope| weight * slope), weight * jet.gradient[1] / mean_h);
            for (position, [h, rise]) in all.iter_mut().zip(&heights) {
                position.by_share += per_h * (h + rise);
                position.by_variance += per_h * position.share * rise;
                slopes[0] += per_h * position.share * rise;
            }
            by_variance += slopes[0] * 0.5 * (z / variance.sqrt() - 1.0);
            by.iter_mut().zip(slopes).for_each(|(sum, slope)| *sum += slope);
            value += weight * jet.value;
        }

        if !shift.crossed.is_empty() {
            let by_crossed = (by_lean - 2.0 * lean * by_residual) / variance.sqrt();
            by_variance -= 0.5 * by_crossed * lean / variance.sqrt();
            hessian[BIAS * n + BIAS] = 2.0 * by_residual;
            for ((j, position), crossed) in (FIRST..).zip(&mut all).zip(&shift.crossed) {
                position.by_share += by_crossed * crossed;
                [BIAS * n + j, j * n + BIAS].into_iter().for_each(|k| hessian[k] = by_crossed * position.share);
            }
        }

        // Back through ṽ and the total's variance to the shares, and so to the means and the covariance.
        for position in &mut all {
            position.by_share += 2.0 * by[2] * position.share * position.inflation;
            position.by_variance += by[2] * position.share * position.share * position.inflation;
        }
        let by_variances: Vec<f64> = all.iter().map(|position| position.by_variance).collect();
        let by_linear = by_variance + by_variances.iter().sum::<f64>();
        for ((position, row), squared) in all.iter_mut().zip(covariance.chunks(m)).zip(squared) {
            position.by_share += 2.0 * (by_linear * position.crossed - dot(row, &by_variances)) + by_variance * squared;
        }
        let common = by[0] - all.iter().map(|position| position.share * position.by_share).sum::<f64>();
        all.iter_mut().for_each(|position| position.by_mean = position.share * (position.by_share + common));
        gradient[..FIRST].copy_from_slice(&[by[4], by[0] - by[4], by[3]]);
        for (j, position) in all.iter().enumerate() {
            let row = &mut hessian[(FIRST + j) * n + FIRST..][..m];
            for ((entry, other), centred) in row.iter_mut().zip(&all).zip(&centred[j * m..]) {
                let crossed = position.by_variance * other.share + other.by_variance * position.share;
                *entry = 2.0 * (position.share * other.share * (by_linear + by_variance * centred) - crossed);
            }
            (gradient[FIRST + j], row[j]) = (position.by_mean, row[j] + position.by_mean + 2.0 * position.by_variance);
        }
        value
    }
}

/// x/(1 − e⁻ˣ), and its derivative in log x.
#[inline]
fn h(x: f64) -> [f64; 2] {
    if x < 1e-3 {
        return [1.0 + x * (0.5 + x / 12.0), x * (0.5 + x / 6.0)];
    }
    let none = (-x).exp();
    let value = x / (1.0 - none);
    [value, value * (1.0 - value * none)]
}
