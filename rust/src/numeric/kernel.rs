//! The tuned loop over nodes: Σ w·exp(x'β) with its first and second moments in x.
//!
//! The loops are plain Rust over fixed lanes, which the compiler vectorises for whichever instruction
//! set `pulp` finds at run time. Lanes are summed in a fixed order.

use super::vector::ARCH;
use pulp::{Simd, WithSimd};
use std::ops::Range;

const LANES: usize = 8;
/// Nodes per tile: small enough that a tile of every column stays in the first-level cache.
const TILE: usize = 256;

/// Columns of equal length, one after another.
#[derive(Clone, Copy)]
pub struct Columns<'a> {
    pub values: &'a [f64],
    pub len: usize,
}

impl<'a> Columns<'a> {
    #[inline(always)]
    pub fn column(&self, k: usize, nodes: Range<usize>) -> &'a [f64] {
        &self.values[k * self.len..][nodes]
    }
}

/// How many sums [`Moments`] gives for `p` columns: of 1, and for each i, of xᵢ and xᵢxₖ (k ≤ i).
pub fn moment_count(p: usize) -> usize {
    1 + p * (p + 3) / 2
}

/// One run of the kernel over consecutive bins of nodes.
pub struct Moments<'a> {
    pub design: Columns<'a>,
    pub coefficients: &'a [f64],
    pub constant: f64,
    pub weight: &'a [f64],
    /// Each node's tilt, or none. With tilts, each bin's sums are followed by a second set that is weighted by them.
    pub tilt: &'a [f32],
    /// Where each bin starts, and where the last ends.
    pub bins: &'a [usize],
    pub sums: &'a mut Vec<f64>,
    pub tiles: &'a mut Tiles,
}

pub struct Tiles([[f64; TILE]; 2]);

impl Default for Tiles {
    fn default() -> Self {
        Self([[0.0; TILE]; 2])
    }
}

impl Moments<'_> {
    pub fn run(self) {
        ARCH.dispatch(self);
    }
}

impl WithSimd for Moments<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        let count = moment_count(self.coefficients.len());
        let sets = if self.tilt.is_empty() { 1 } else { 2 };
        self.sums.clear();
        self.sums.resize((self.bins.len() - 1) * sets * count, 0.0);
        let [mass, product] = &mut self.tiles.0;
        let (mut bin, end) = (0, self.bins[self.bins.len() - 1]);
        for start in (self.bins[0]..end).step_by(TILE) {
            let tile = start..end.min(start + TILE);
            let mass = &mut mass[..tile.len()];
            mass.fill(self.constant);
            for (k, &beta) in self.coefficients.iter().enumerate() {
                for (eta, &x) in mass.iter_mut().zip(self.design.column(k, tile.clone())) {
                    *eta = fused::<S>(beta, x, *eta);
                }
            }
            for (eta, &w) in mass.iter_mut().zip(&self.weight[tile.clone()]) {
                *eta = w * exp::<S>(*eta);
            }
            loop {
                let nodes = self.bins[bin].max(tile.start)..self.bins[bin + 1].min(tile.end);
                let mass = &mut mass[nodes.start - start..nodes.end - start];
                let sums = &mut self.sums[bin * sets * count..][..sets * count];
                accumulate::<S>(mass, self.design, self.coefficients.len(), nodes.clone(), product, sums);
                if sets == 2 {
                    mass.iter_mut().zip(&self.tilt[nodes.clone()]).for_each(|(m, &t)| *m *= f64::from(t));
                    accumulate::<S>(
                        mass,
                        self.design,
                        self.coefficients.len(),
                        nodes.clone(),
                        product,
                        &mut sums[count..],
                    );
                }
                if nodes.end == tile.end {
                    break;
                }
                bin += 1;
            }
        }
    }
}

#[inline(always)]
fn accumulate<S: Simd>(
    mass: &[f64],
    design: Columns,
    p: usize,
    nodes: Range<usize>,
    product: &mut [f64],
    sums: &mut [f64],
) {
    sums[0] += lanes(mass, mass, |m, _, sum| sum + m);
    let product = &mut product[..mass.len()];
    let mut at = 1;
    for i in 0..p {
        for ((out, &m), &x) in product.iter_mut().zip(mass).zip(design.column(i, nodes.clone())) {
            *out = m * x;
        }
        sums[at] += lanes(product, product, |m, _, sum| sum + m);
        for k in 0..=i {
            sums[at + 1 + k] += lanes(product, design.column(k, nodes.clone()), fused::<S>);
        }
        at += i + 2;
    }
}

#[inline(always)]
fn lanes(a: &[f64], b: &[f64], step: impl Fn(f64, f64, f64) -> f64) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let rest = a_rest.iter().zip(b_rest).fold(0.0, |sum, (&a, &b)| step(a, b, sum));
    if a.is_empty() {
        return rest;
    }
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] = step(a[lane], b[lane], sums[lane]);
        }
    }
    sums.iter().fold(rest, |total, sum| total + sum)
}

/// a·b + c, in one instruction wherever there are vectors; elsewhere `mul_add` is a slow library call.
#[inline(always)]
pub(super) fn fused<S: Simd>(a: f64, b: f64, c: f64) -> f64 {
    if size_of::<S::f64s>() > size_of::<f64>() { a.mul_add(b, c) } else { a * b + c }
}

/// eˣ to a few units in the last place, without branches. It saturates at e⁻⁷⁰⁰ and e⁷⁰⁰.
#[inline(always)]
pub fn exp<S: Simd>(x: f64) -> f64 {
    // Adding this leaves the nearest whole number in the low bits.
    const ROUND: f64 = 6_755_399_441_055_744.0;
    const LN_2: [f64; 2] = [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10];
    const TAYLOR: [f64; 13] = {
        let (mut terms, mut k) = ([1.0; 13], 1);
        while k < 13 {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    let x = x.clamp(-700.0, 700.0);
    let shifted = fused::<S>(x, std::f64::consts::LOG2_E, ROUND);
    let whole = shifted - ROUND;
    let r = fused::<S>(whole, -LN_2[1], fused::<S>(whole, -LN_2[0], x));
    // Even and odd powers separately, to halve the chain of dependent operations.
    let (square, mut even, mut odd) = (r * r, TAYLOR[12], TAYLOR[11]);
    for k in [10, 8, 6, 4, 2] {
        even = fused::<S>(even, square, TAYLOR[k]);
        odd = fused::<S>(odd, square, TAYLOR[k - 1]);
    }
    let series = fused::<S>(odd, r, fused::<S>(even, square, 1.0));
    series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// log x without branches, for a positive normal number.
#[inline(always)]
pub fn ln<S: Simd>(x: f64) -> f64 {
    const WHOLE: f64 = (1_u64 << 52) as f64;
    // x is 2ᵏm with m between √½ and √2, and log m is 2 atanh(s).
    let biased = x.to_bits().wrapping_add(1.0_f64.to_bits() - std::f64::consts::FRAC_1_SQRT_2.to_bits()) >> 52;
    let m = f64::from_bits(x.to_bits().wrapping_sub(biased.wrapping_sub(1023) << 52));
    let (s, k) = ((m - 1.0) / (m + 1.0), f64::from_bits(WHOLE.to_bits() | biased) - (WHOLE + 1023.0));
    let mut series = 2.0 / 19.0;
    for odd in [17.0, 15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
        series = fused::<S>(series, s * s, 2.0 / odd);
    }
    fused::<S>(k, std::f64::consts::LN_2, s * series)
}

/// Replaces each predictor by its exponential times its weight.
#[inline]
pub fn exponentiate(predictors: &mut [f64], weight: &[f64]) {
    struct Exponentiate<'a>(&'a mut [f64], &'a [f64]);
    impl WithSimd for Exponentiate<'_> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, _: S) {
            for (eta, &w) in self.0.iter_mut().zip(self.1) {
                *eta = w * exp::<S>(*eta);
            }
        }
    }
    ARCH.dispatch(Exponentiate(predictors, weight));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::seeded;
    use proptest::prelude::*;
    use pulp::Arch;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn exp_matches_the_standard_library(x in -700.0..700.0_f64) {
            prop_assert!((exp::<pulp::Scalar>(x) / x.exp() - 1.0).abs() < 1e-15);
        }

        #[test]
        fn ln_matches_the_standard_library(x in -700.0..700.0_f64, shrink in 0..4) {
            let x = (x / 100.0_f64.powi(shrink)).exp();
            prop_assert!((ln::<pulp::Scalar>(x) - x.ln()).abs() <= 1e-15 * x.ln().abs());
        }

        #[test]
        fn sums_match_a_plain_loop_with_and_without_vectors(sizes in prop::collection::vec(0..400_usize, 1..6), beta in -2.0..2.0) {
            let bins: Vec<usize> = (0..=sizes.len()).map(|k| sizes[..k].iter().sum()).collect();
            let len = bins[sizes.len()];
            let values: Vec<f64> = (0..2 * len).map(|j| (j as f64).sin()).collect();
            let weight: Vec<f64> = (0..len).map(|j| 1.0 + (j % 7) as f64).collect();
            let tilt: Vec<f32> = (0..len).map(|j| (j as f32).cos()).collect();
            for arch in [Arch::new(), Arch::Scalar] {
                let (mut sums, design) = (vec![], Columns { values: &values, len });
                let (coefficients, tiles) = (&[beta, 0.5], &mut Tiles::default());
                arch.dispatch(Moments { design, coefficients, constant: -1.0, weight: &weight, tilt: &tilt, bins: &bins, sums: &mut sums, tiles });
                for (k, sum) in sums.iter().enumerate() {
                    let expected: f64 = (bins[k / 12]..bins[k / 12 + 1]).map(|j| {
                        let (a, b) = (values[j], values[len + j]);
                        let tilt = if k % 12 < 6 { 1.0 } else { f64::from(tilt[j]) };
                        weight[j] * (beta * a + 0.5 * b - 1.0).exp() * tilt * [1.0, a, a * a, b, a * b, b * b][k % 6]
                    }).sum();
                    prop_assert!((sum - expected).abs() < 1e-10);
                }
            }
        }
    }
}
