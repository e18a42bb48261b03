//! Precisions of the form Σ cₖ(θ)Mₖ, where the sparse matrices Mₖ are fixed.
//!
//! A kind supplies the matrices and their [`Coefficients`], and gets its derivatives, log determinants and draws from
//! here. The last two come from a factor of the *base*. That is the precision itself, unless the kind gives a sparser
//! sum of fixed matrices from which they follow.

use super::{Differentiated, Precision, constants, partials};
use crate::control::{Error, Result, Stop};
use crate::numeric::vector::add_scaled;
use crate::numeric::{Dual, Real};
use crate::quadrature::Point;
use crate::sparse::{Factor, Pattern, Symbolic};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

/// How many log determinants are remembered. That is several times the knots that a sampler's chains visit, and still
/// quick to search.
const CACHE_CAPACITY: usize = 1000;
/// The spacing of the knots of an interpolated log determinant, times the fourth root of the number of levels. The
/// error of a cubic grows as that number times the spacing to the fourth, and this value keeps it near 0.001.
const KNOT_SPACING: f64 = 0.4;

/// What makes one kind of [`MatrixSum`]. A kind with no separate base needs only the first two items.
pub trait Coefficients: Send + Sync {
    /// The length of `theta`.
    const HYPERPARAMETERS: usize;

    /// The coefficient of each of the precision's matrices.
    fn coefficients(&self, theta: &[Dual]) -> Vec<Dual>;

    /// The coefficient of each of the base's matrices.
    fn base_coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        self.coefficients(theta)
    }

    /// The precision's log determinant, given the base's.
    fn log_determinant(&self, _theta: &[Dual], of_base: Dual) -> Dual {
        of_base
    }

    /// Turns one vector of white noise into a draw, given the base's factor.
    fn draw(&self, _theta: &[f64], base: &Factor, white: &[f64]) -> Vec<f64> {
        base.inverse_root_times(white)
    }
}

/// Symmetric matrices on one pattern.
pub struct FixedMatrices {
    pub pattern: Pattern,
    pub matrices: Vec<Vec<f64>>,
}

impl FixedMatrices {
    fn sum(&self, coefficients: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut sum = vec![0.0; self.pattern.slots()];
        self.matrices.iter().zip(coefficients).for_each(|(matrix, by)| add_scaled(&mut sum, by, matrix));
        sum
    }

    fn values(&self, coefficients: &[Dual]) -> Vec<f64> {
        self.sum(coefficients.iter().map(|coefficient| coefficient.value))
    }

    fn derivative(&self, coefficients: &[Dual]) -> Vec<f64> {
        self.sum(coefficients.iter().map(|coefficient| coefficient.slope))
    }
}

/// Log determinants by θ, the latest first.
type Cache = VecDeque<(Vec<f64>, Differentiated)>;

pub struct MatrixSum<K> {
    kind: K,
    terms: FixedMatrices,
    separate_base: Option<FixedMatrices>,
    positions: Option<Vec<Point>>,
    /// The analysis of the base's pattern.
    symbolic: Arc<Symbolic>,
    cache: Mutex<Cache>,
}

impl<K: Coefficients> MatrixSum<K> {
    pub fn new(
        kind: K,
        terms: FixedMatrices,
        separate_base: Option<FixedMatrices>,
        positions: Option<Vec<Point>>,
        stop: &Stop,
    ) -> Result<Self> {
        let pattern = &separate_base.as_ref().unwrap_or(&terms).pattern;
        let each: Vec<_> = (0..pattern.size()).map(|i| positions.as_ref().map(|positions| positions[i])).collect();
        let symbolic = Arc::new(Symbolic::new(pattern, &each, stop)?);
        Ok(Self { kind, terms, separate_base, positions, symbolic, cache: Mutex::default() })
    }

    fn base(&self) -> &FixedMatrices {
        self.separate_base.as_ref().unwrap_or(&self.terms)
    }

    /// Factorises the base. There is no factor unless it is positive definite.
    fn base_factor(&self, theta: &[f64], stop: &Stop) -> Result<Option<Factor>> {
        let values = self.base().values(&self.kind.base_coefficients(&constants(theta)));
        let mut factor = Factor::new(self.symbolic.clone());
        Ok((factor.factorise(&values, stop)? && factor.negative_eigenvalues() == 0).then_some(factor))
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The log determinant from the base's factor, without its gradient.
    fn log_determinant_from(&self, theta: &[f64], base: &Factor) -> f64 {
        self.kind.log_determinant(&constants(theta), Dual::constant(base.log_determinant())).value
    }

    /// The cubic Hermite interpolant of the log determinant in a single hyperparameter. Its knots stay in the cache.
    fn interpolated_log_determinant(&self, at: f64, stop: &Stop) -> Result<f64> {
        let spacing = KNOT_SPACING * (self.size() as f64).powf(-0.25);
        let knot = (at / spacing).floor();
        let left = self.log_determinant(&[knot * spacing], stop)?;
        let right = self.log_determinant(&[(knot + 1.0) * spacing], stop)?;
        let (t, rise) = (at / spacing - knot, right.value - left.value);
        let cubic = (1.0 - t) * (left.gradient[0] * spacing - rise) - t * (right.gradient[0] * spacing - rise);
        Ok(left.value + t * rise + t * (1.0 - t) * cubic)
    }
}

impl<K: Coefficients> Precision for MatrixSum<K> {
    fn pattern(&self) -> &Pattern {
        &self.terms.pattern
    }

    fn hyperparameter_count(&self) -> usize {
        K::HYPERPARAMETERS
    }

    fn values(&self, theta: &[f64]) -> Option<Vec<f64>> {
        let coefficients = self.kind.coefficients(&constants(theta));
        coefficients.iter().all(|coefficient| coefficient.value.is_finite()).then(|| self.terms.values(&coefficients))
    }

    fn derivatives(&self, theta: &[f64]) -> Vec<Vec<f64>> {
        partials(theta).map(|theta| self.terms.derivative(&self.kind.coefficients(&theta))).collect()
    }

    /// The derivative of the base's log determinant is tr(B⁻¹ ∂B), which needs only the selected inverse of B.
    fn log_determinant(&self, theta: &[f64], stop: &Stop) -> Result<Differentiated> {
        if let Some((_, found)) = self.cache().iter().find(|(at, _)| at == theta) {
            return Ok(found.clone());
        }
        let Some(factor) = self.base_factor(theta, stop)? else {
            return Ok(Differentiated { value: f64::NAN, gradient: vec![f64::NAN; theta.len()] });
        };
        let (base, of_base, inverse) = (self.base(), factor.log_determinant(), factor.selected_inverse(stop)?);
        let gradient = partials(theta).map(|theta| {
            let slope = base.pattern.trace_of_product(&inverse, &base.derivative(&self.kind.base_coefficients(&theta)));
            self.kind.log_determinant(&theta, Dual { value: of_base, slope }).slope
        });
        let value = self.kind.log_determinant(&constants(theta), Dual::constant(of_base)).value;
        let found = Differentiated { value, gradient: gradient.collect() };
        let mut cache = self.cache();
        cache.truncate(CACHE_CAPACITY);
        cache.push_front((theta.to_vec(), found.clone()));
        Ok(found)
    }

    /// A single hyperparameter is interpolated over. With several, each call costs a factorisation.
    fn approximate_log_determinant(&self, theta: &[f64], stop: &Stop) -> Result<f64> {
        match *theta {
            [] => Ok(self.log_determinant(theta, stop)?.value),
            [at] => self.interpolated_log_determinant(at, stop),
            _ => Ok(self.base_factor(theta, stop)?.map_or(f64::NAN, |base| self.log_determinant_from(theta, &base))),
        }
    }

    fn draw(&self, theta: &[f64], white: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        let singular = || Error::Invalid("the field's precision is singular at these parameters".into());
        let (base, mut draws) = (self.base_factor(theta, stop)?.ok_or_else(singular)?, Vec::with_capacity(white.len()));
        for vector in white.chunks(self.size()) {
            stop.check()?;
            draws.extend(self.kind.draw(theta, &base, vector));
        }
        Ok(draws)
    }

    fn positions(&self) -> Option<&[Point]> {
        self.positions.as_deref()
    }
}
