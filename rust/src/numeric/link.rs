//! Inverse links without branches, for vector instructions. Each gives the log of its probability with the first
//! two derivatives, and then the same for the complement.

use super::kernel::{exp, fused, ln};
use pulp::Simd;

/// Gives a link's result from the logs of the smaller probability and the larger, each with two derivatives in |x|.
#[inline(always)]
fn by_sign(x: f64, less: [f64; 3], more: [f64; 3]) -> [[f64; 3]; 2] {
    let pick = |a: f64, b: f64| if x < 0.0 { a } else { b };
    [
        [pick(less[0], more[0]), pick(-less[1], more[1]), pick(less[2], more[2])],
        [pick(more[0], less[0]), pick(-more[1], less[1]), pick(more[2], less[2])],
    ]
}

#[inline(always)]
pub fn logistic<S: Simd>(x: f64) -> [[f64; 3]; 2] {
    // The floor keeps products of these clear of the slow subnormal numbers.
    let odds = exp::<S>((-x.abs()).max(-200.0));
    let (log_more, more) = (-ln::<S>(1.0 + odds), (1.0 + odds).recip());
    let bend = -odds * more * more;
    by_sign(x, [log_more - x.abs(), -more, bend], [log_more, odds * more, bend])
}

/// Mills' ratio Φ(−t)/φ(t) for t ≥ 0, to 1e-15.
#[inline(always)]
pub fn mills<S: Simd>(t: f64) -> f64 {
    /// Chebyshev's interpolant of (t + 5) times the ratio, by falling powers of (t − 5)/(t + 5).
    const TERMS: [[f64; 2]; 11] = [
        [1.351_599_075_508_770_5e-9, 1.240_113_398_044_292_7e-8],
        [-1.304_074_168_271_116_4e-8, -1.431_735_044_286_958_5e-7],
        [9.084_093_631_967_981e-8, 1.051_840_536_453_740_4e-6],
        [-8.312_058_543_802_341e-7, -6.911_540_871_716_396e-6],
        [9.972_185_047_784_481e-6, 4.179_712_510_861_274_6e-5],
        [-0.000_124_734_770_624_290_4, -0.000_148_827_158_581_080_18],
        [0.001_365_858_972_460_602, -0.001_999_963_221_976_319],
        [-0.007_503_282_797_519_53, 0.052_125_502_566_804_774],
        [-0.173_254_734_088_581_27, 0.413_644_715_722_832_57],
        [-0.785_911_075_546_513, 1.241_547_061_574_112],
        [-1.667_866_595_188_960_2, 1.928_081_047_153_156_6],
    ];
    let inverse = (t + 5.0).recip();
    let y = 1.0 - 10.0 * inverse;
    let [mut odd, mut even] = TERMS[0];
    for terms in &TERMS[1..] {
        (odd, even) = (fused::<S>(odd, y * y, terms[0]), fused::<S>(even, y * y, terms[1]));
    }
    fused::<S>(odd, y, even) * inverse
}

#[inline(always)]
pub fn probit<S: Simd>(x: f64) -> [[f64; 3]; 2] {
    const HALF_LOG_TAU: f64 = 0.918_938_533_204_672_8;
    let (t, log_density) = (x.abs(), -0.5 * x * x - HALF_LOG_TAU);
    let (ratio, density) = (mills::<S>(t), exp::<S>(log_density.max(-200.0)));
    let more = 1.0 - density * ratio;
    let (fall, rise) = (ratio.recip(), density / more);
    by_sign(x, [log_density + ln::<S>(ratio), -fall, fall * (t - fall)], [ln::<S>(more), rise, -rise * (t + rise)])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::{Jet, Real, seeded};
    use proptest::prelude::*;
    use pulp::Scalar;
    use std::f64::consts::{FRAC_1_SQRT_2, TAU};

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn mills_ratio_matches_the_error_function(t in 0.0..35.0_f64) {
            let tail = mills::<Scalar>(t) * (-0.5 * t * t).exp() / TAU.sqrt();
            prop_assert!((tail / (0.5 * libm::erfc(t * FRAC_1_SQRT_2)) - 1.0).abs() < 4e-15 * (1.0 + t * t));
        }

        #[test]
        fn links_match_their_jets_far_into_the_tails(x in -4.0..4.0_f64) {
            let [x] = Jet::variables([x.powi(3)]);
            let jets = [x.log_logistic(), (-x).log_logistic(), x.log_normal_cdf(), (-x).log_normal_cdf()];
            for (quick, jet) in [logistic::<Scalar>(x.value), probit::<Scalar>(x.value)].concat().into_iter().zip(jets) {
                let exact = [jet.value, jet.gradient[0], jet.hessian[0][0]];
                prop_assert!(quick.iter().zip(exact).all(|(a, b)| (a - b).abs() < 1e-10 * (1.0 + b.abs())));
            }
        }
    }
}
