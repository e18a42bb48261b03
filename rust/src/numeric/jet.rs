//! Forward-mode derivatives: a [`Jet`] carries a gradient and a Hessian, and a jet of [`Dual`]s also
//! the Hessian's derivative in one direction.

#![allow(clippy::suspicious_arithmetic_impl, reason = "the product rule adds")]

use super::Real;
use std::array::from_fn;
use std::ops::{Add, Mul, Neg, Sub};

#[derive(Clone, Copy, Debug, Default)]
pub struct Dual {
    pub value: f64,
    pub slope: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Jet<T, const N: usize> {
    pub value: T,
    pub gradient: [T; N],
    pub hessian: [[T; N]; N],
}

impl<T: Real, const N: usize> Jet<T, N> {
    /// The independent variables with these values.
    #[inline(always)]
    pub fn variables(values: [T; N]) -> [Self; N] {
        from_fn(|i| Self {
            value: values[i],
            gradient: from_fn(|j| T::constant(f64::from(i == j))),
            ..Self::constant(0.0)
        })
    }

    #[inline(always)]
    fn zip(self, other: Self, f: impl Fn(T, T) -> T) -> Self {
        Self {
            value: f(self.value, other.value),
            gradient: from_fn(|i| f(self.gradient[i], other.gradient[i])),
            hessian: from_fn(|i| from_fn(|j| f(self.hessian[i][j], other.hessian[i][j]))),
        }
    }
}

impl Real for Dual {
    #[inline(always)]
    fn constant(value: f64) -> Self {
        Self { value, slope: 0.0 }
    }

    #[inline(always)]
    fn value(&self) -> f64 {
        self.value
    }

    #[inline(always)]
    fn apply(self, table: [f64; 4]) -> Self {
        Self { value: table[0], slope: table[1] * self.slope }
    }
}

impl<T: Real, const N: usize> Real for Jet<T, N> {
    #[inline(always)]
    fn constant(value: f64) -> Self {
        let zero = T::constant(0.0);
        Self { value: T::constant(value), gradient: [zero; N], hessian: [[zero; N]; N] }
    }

    #[inline(always)]
    fn value(&self) -> f64 {
        self.value.value()
    }

    /// `T` may itself carry one derivative and no more, since a table ends at the third.
    #[inline(always)]
    fn apply(self, table: [f64; 4]) -> Self {
        let [value, first, second] = [0, 1, 2].map(|k| self.value.apply([table[k], table[k + 1], f64::NAN, f64::NAN]));
        let g = self.gradient;
        let hessian = from_fn(|i| from_fn(|j| first * self.hessian[i][j] + second * g[i] * g[j]));
        Self { value, gradient: from_fn(|i| first * g[i]), hessian }
    }
}

/// Implements a binary operator for both types.
macro_rules! operator {
    ($name:ident::$method:ident($a:ident, $b:ident: $other:ty) { Dual => $dual:expr, Jet => $jet:expr $(,)? }) => {
        impl $name<$other> for Dual {
            type Output = Self;
            #[inline(always)]
            fn $method(self, $b: $other) -> Self {
                let $a = self;
                $dual
            }
        }

        impl<T: Real, const N: usize> $name<$other> for Jet<T, N> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, $b: $other) -> Self {
                let $a = self;
                $jet
            }
        }
    };
}

operator!(Add::add(a, b: Self) {
    Dual => Self { value: a.value + b.value, slope: a.slope + b.slope },
    Jet => a.zip(b, |x, y| x + y),
});

operator!(Sub::sub(a, b: Self) {
    Dual => Self { value: a.value - b.value, slope: a.slope - b.slope },
    Jet => a.zip(b, |x, y| x - y),
});

operator!(Mul::mul(a, b: Self) {
    Dual => Self { value: a.value * b.value, slope: a.slope * b.value + a.value * b.slope },
    Jet => Self {
        value: a.value * b.value,
        gradient: from_fn(|i| a.gradient[i] * b.value + a.value * b.gradient[i]),
        hessian: from_fn(|i| from_fn(|j| {
            let crossed = a.gradient[i] * b.gradient[j] + a.gradient[j] * b.gradient[i];
            a.hessian[i][j] * b.value + crossed + a.value * b.hessian[i][j]
        })),
    },
});

operator!(Add::add(a, b: f64) {
    Dual => Self { value: a.value + b, ..a },
    Jet => Self { value: a.value + b, ..a },
});

operator!(Mul::mul(a, b: f64) {
    Dual => Self { value: a.value * b, slope: a.slope * b },
    Jet => a.zip(a, |x, _| x * b),
});

impl Neg for Dual {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl<T: Real, const N: usize> Neg for Jet<T, N> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}
