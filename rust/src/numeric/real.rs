//! Numbers that may carry derivatives, and the functions that likelihoods are written in.
//!
//! Each function is a table of its value and first three derivatives. That keeps the derivatives
//! as stable in the tails as the value, which composing `exp` and `ln` would not.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};
use std::ops::{Add, Mul, Neg, Sub};

pub trait Real:
    Copy
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Neg<Output = Self>
    + Add<f64, Output = Self>
    + Mul<f64, Output = Self>
{
    fn constant(value: f64) -> Self;

    fn value(&self) -> f64;

    /// Applies the function that has this value and these derivatives at [`Real::value`].
    fn apply(self, table: [f64; 4]) -> Self;

    #[inline(always)]
    fn exp(self) -> Self {
        self.apply([self.value().exp(); 4])
    }

    #[inline(always)]
    fn exp_m1(self) -> Self {
        let (value, slope) = (self.value().exp_m1(), self.value().exp());
        self.apply([value, slope, slope, slope])
    }

    /// eˣ − 1 − x, which keeps its digits near 0.
    #[inline(always)]
    fn exp_excess(self) -> Self {
        let (x, slope) = (self.value(), self.value().exp_m1());
        // Below 0.01 these terms of Taylor's series are exact to rounding. Above it the difference loses two digits.
        let terms = [1.0 / 5040.0, 1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5];
        let value = if x.abs() < 0.01 { x * x * terms.iter().fold(0.0, |sum, term| sum * x + term) } else { slope - x };
        let second = if x < -1.0 { x.exp() } else { slope + 1.0 };
        self.apply([value, slope, second, second])
    }

    #[inline(always)]
    fn ln(self) -> Self {
        let r = self.value().recip();
        self.apply([self.value().ln(), r, -r * r, 2.0 * r * r * r])
    }

    #[inline(always)]
    fn ln_1p(self) -> Self {
        let r = (1.0 + self.value()).recip();
        self.apply([self.value().ln_1p(), r, -r * r, 2.0 * r * r * r])
    }

    #[inline(always)]
    fn recip(self) -> Self {
        let r = self.value().recip();
        self.apply([r, -r * r, 2.0 * r * r * r, -6.0 * r * r * r * r])
    }

    #[inline(always)]
    fn power(self, exponent: f64) -> Self {
        let (value, r) = (self.value().powf(exponent), self.value().recip());
        let first = exponent * value * r;
        let second = (exponent - 1.0) * first * r;
        self.apply([value, first, second, (exponent - 2.0) * second * r])
    }

    /// log(1 + eˣ).
    #[inline(always)]
    fn softplus(self) -> Self {
        let x = self.value();
        let small = (-x.abs()).exp();
        let (major, minor) = (1.0 / (1.0 + small), small / (1.0 + small));
        let (p, q) = if x > 0.0 { (major, minor) } else { (minor, major) };
        self.apply([x.max(0.0) + small.ln_1p(), p, p * q, p * q * (q - p)])
    }

    /// log(eˣ + eʸ).
    #[inline(always)]
    fn log_add_exp(self, other: Self) -> Self {
        let (larger, smaller) = if self.value() > other.value() { (self, other) } else { (other, self) };
        larger + (smaller - larger).softplus()
    }

    /// log(1 / (1 + e⁻ˣ)).
    #[inline(always)]
    fn log_logistic(self) -> Self {
        -(-self).softplus()
    }

    /// log(1 − exp(−eˣ)): the log probability that a Poisson count of mean eˣ is not zero.
    #[inline(always)]
    fn log_any(self) -> Self {
        let (x, mean) = (self.value(), self.value().min(700.0).exp());
        if x < -20.0 {
            return self.apply([x - 0.5 * mean, 1.0 - 0.5 * mean, -0.5 * mean, -0.5 * mean]);
        }
        let (any, none) = if mean < 0.7 {
            let any = -(-mean).exp_m1();
            (any, 1.0 - any)
        } else {
            let none = (-mean).exp();
            (1.0 - none, none)
        };
        let first = mean * none / any;
        let second = first * (1.0 - mean - first);
        self.apply([any.ln(), first, second, second * (1.0 - mean - first) - first * (mean + second)])
    }

    /// The standard normal distribution function, less a half.
    #[inline(always)]
    fn normal_from_centre(self) -> Self {
        let x = self.value();
        let density = (-0.5 * x * x).exp() / TAU.sqrt();
        self.apply([0.5 * libm::erf(x * FRAC_1_SQRT_2), density, -x * density, (x * x - 1.0) * density])
    }

    /// The log of the standard normal distribution function.
    #[inline(always)]
    fn log_normal_cdf(self) -> Self {
        let x = self.value();
        let (log_density, ratio) = (-0.5 * (x * x + TAU.ln()), super::link::mills::<pulp::Scalar>(x.abs()));
        let (value, first) = if x < 0.0 {
            (log_density + ratio.ln(), ratio.recip())
        } else {
            let density = log_density.exp();
            ((1.0 - density * ratio).ln(), density / (1.0 - density * ratio))
        };
        let second = -first * (x + first);
        self.apply([value, first, second, -second * (x + first) - first * (1.0 + second)])
    }

    /// log Γ(x) − (x − ½) log x + x − ½ log 2π. Differences of log Γ at large x keep their digits
    /// when written with this.
    fn stirling_remainder(self) -> Self {
        if self.value() >= 10.0 {
            let r = self.recip();
            let terms = [-1.0 / 1680.0, 1.0 / 1260.0, -1.0 / 360.0, 1.0 / 12.0];
            return r * terms.iter().fold(Self::constant(1.0 / 1188.0), |sum, &term| sum * r * r + term);
        }
        if self.value().is_nan() || self.value() < 0.0 {
            return Self::constant(f64::NAN);
        }
        let (shifted, product) = (self + 10.0, (1..10).fold(self, |product, i| product * (self + f64::from(i))));
        shifted.stirling_remainder() + (shifted + -0.5) * shifted.ln() - (self + -0.5) * self.ln() - product.ln()
            + -10.0
    }
}

impl Real for f64 {
    #[inline(always)]
    fn constant(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn value(&self) -> f64 {
        *self
    }

    #[inline(always)]
    fn apply(self, table: [f64; 4]) -> Self {
        table[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::{Dual, Jet};

    type Third = Jet<Dual, 1>;

    fn table(f: fn(Third) -> Third, x: f64) -> [f64; 4] {
        let [input] = Jet::variables([Dual { value: x, slope: 1.0 }]);
        let y = f(input);
        [y.value.value, y.gradient[0].value, y.hessian[0][0].value, y.hessian[0][0].slope]
    }

    #[test]
    fn each_derivative_is_the_slope_of_the_one_before() {
        let anywhere: [fn(Third) -> Third; 7] = [
            Real::exp_excess,
            Real::exp_m1,
            Real::softplus,
            Real::log_logistic,
            Real::log_any,
            Real::log_normal_cdf,
            Real::normal_from_centre,
        ];
        let positive: [fn(Third) -> Third; 5] =
            [Real::ln, Real::ln_1p, Real::recip, Real::stirling_remainder, |x| x.power(-0.3)];
        let cases = anywhere.map(|f| (f, vec![-45.0, -21.0, -3.0, -0.2, 0.0, 0.9, 4.0, 30.0]));
        for (k, (f, points)) in cases.into_iter().chain(positive.map(|f| (f, vec![0.3, 2.0, 9.0, 50.0]))).enumerate() {
            for x in points {
                let (below, here, above) = (table(f, x - 1e-4), table(f, x), table(f, x + 1e-4));
                for order in 0..3 {
                    let slope = (above[order] - below[order]) / 2e-4;
                    assert!((slope - here[order + 1]).abs() < 1e-5 * (1.0 + slope.abs()), "{k} at {x}, order {order}");
                }
            }
        }
    }

    #[test]
    fn values_match_closed_forms() {
        for x in [0.01_f64, 1.0, 9.9, 10.0, 300.0] {
            let log_gamma = x.stirling_remainder() + (x - 0.5) * x.ln() - x + 0.5 * TAU.ln();
            assert!((log_gamma - libm::lgamma(x)).abs() < 1e-12);
        }
        assert_eq!((-800.0).log_any(), -800.0);
        assert_eq!(800.0.log_any(), 0.0);
        assert!((0.5_f64.log_any() - (1.0 - (-(0.5_f64.exp())).exp()).ln()).abs() < 1e-15);
        assert!(((-31.0).log_normal_cdf() - (0.5 * libm::erfc(31.0 * FRAC_1_SQRT_2)).ln()).abs() < 1e-10);
    }
}
