//! Detection functions, and models of error in a recorded distance.

use crate::control::{Error, Result};
use crate::numeric::Real;
use std::f64::consts::{FRAC_1_SQRT_2, TAU};

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Key {
    /// exp(−d²/2σ²)
    HalfNormal,
    /// 1 − exp(−(d/σ)^−shape)
    HazardRate,
    /// exp(−d/σ)
    Exponential,
    Uniform,
}

impl Key {
    pub fn named(name: &str) -> Result<Self> {
        match name {
            "half-normal" => Ok(Self::HalfNormal),
            "hazard-rate" => Ok(Self::HazardRate),
            "exponential" => Ok(Self::Exponential),
            "uniform" => Ok(Self::Uniform),
            _ => Err(Error::Invalid(format!("no key is called '{name}'"))),
        }
    }

    /// How many of log σ and log shape the key takes.
    pub fn arguments(self) -> usize {
        match self {
            Self::Uniform => 0,
            Self::HalfNormal | Self::Exponential => 1,
            Self::HazardRate => 2,
        }
    }

    #[inline]
    pub fn log_detection<R: Real>(self, distance: f64, arguments: &[R]) -> R {
        match self {
            Self::HalfNormal => (arguments[0] * -2.0).exp() * (-0.5 * distance * distance),
            Self::HazardRate if distance > 0.0 => (arguments[1].exp() * (arguments[0] + -distance.ln())).log_any(),
            Self::Exponential => (-arguments[0]).exp() * -distance,
            Self::HazardRate | Self::Uniform => R::constant(0.0),
        }
    }
}

/// A recorded distance has variance `error` × the true one, and is truncated to the strip
/// (Hefley et al. 2020, eq. 5).
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum DistanceError {
    Normal,
    Laplace,
}

impl DistanceError {
    pub fn named(name: &str) -> Result<Self> {
        match name {
            "normal" => Ok(Self::Normal),
            "laplace" => Ok(Self::Laplace),
            _ => Err(Error::Invalid(format!("no distance error is called '{name}'"))),
        }
    }

    pub fn log_density<R: Real>(self, recorded: f64, truth: f64, truncation: f64, log_error: R) -> R {
        let log_sd = (log_error + truth.ln()) * 0.5;
        let precision = (-log_sd).exp();
        let [miss, near, far] = [(recorded - truth).abs(), truth, truncation - truth].map(|length| precision * length);
        match self {
            Self::Normal => {
                let inside = near.normal_from_centre() + far.normal_from_centre();
                miss * miss * -0.5 - log_sd - (inside * TAU.sqrt()).ln()
            }
            Self::Laplace => {
                let rate = -FRAC_1_SQRT_2.recip();
                let inside = ((near * rate).exp_m1() + (far * rate).exp_m1()) * -0.5;
                miss * rate - log_sd - (inside * FRAC_1_SQRT_2.recip()).ln()
            }
        }
    }
}
