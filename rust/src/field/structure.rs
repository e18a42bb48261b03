//! A field of one component with σ = 1, which leaves it one parameter of its own.
//!
//! Its precision is a sum of fixed matrices with coefficients that depend on that parameter. Its
//! determinant and its draws come from a *base* matrix of the same form, which may be much sparser.

use crate::control::{Result, Stop, require};
use crate::numeric::Dual;
use crate::numeric::vector::add_scaled;
use crate::quadrature::Point;
use crate::sparse::{Factor, Pattern, Symbolic};
use std::sync::{Arc, Mutex, MutexGuard};

/// What makes one kind of field.
pub(super) trait Kind: Send + Sync {
    /// Of the precision's matrices.
    fn coefficients(&self, own: Dual) -> Vec<Dual>;
    /// Of the base's matrices.
    fn base_coefficients(&self, own: Dual) -> Vec<Dual>;
    /// The precision's log determinant, from the base's.
    fn log_determinant(&self, own: Dual, base: Dual) -> Dual;
    fn draw(&self, own: f64, base: &Factor, white: &[f64]) -> Vec<f64>;
}

pub struct Structure {
    pub(super) places: Vec<Point>,
    pub(super) pattern: Pattern,
    matrices: Vec<Vec<f64>>,
    kind: Box<dyn Kind>,
    base: (Pattern, Vec<Vec<f64>>),
    symbolic: Arc<Symbolic>,
    /// The latest log determinants, with their slopes, by parameter.
    known: Mutex<Vec<(f64, (f64, f64))>>,
}

/// A sum of matrices, and its derivative.
fn combined(matrices: &[Vec<f64>], coefficients: Vec<Dual>) -> (Vec<f64>, Vec<f64>) {
    let (mut sum, mut slope) = (vec![0.0; matrices[0].len()], vec![0.0; matrices[0].len()]);
    for (matrix, coefficient) in matrices.iter().zip(coefficients) {
        add_scaled(&mut sum, coefficient.value, matrix);
        add_scaled(&mut slope, coefficient.slope, matrix);
    }
    (sum, slope)
}

impl Structure {
    pub(super) fn new(
        kind: impl Kind + 'static,
        places: Vec<Point>,
        (pattern, matrices): (Pattern, Vec<Vec<f64>>),
        base: (Pattern, Vec<Vec<f64>>),
        stop: &Stop,
    ) -> Result<Self> {
        require(!places.is_empty() && places.as_flattened().iter().all(|x| x.is_finite()), "a field needs places")?;
        let symbolic = Arc::new(Symbolic::new(&base.0, &places, stop)?);
        Ok(Self { places, pattern, matrices, kind: Box::new(kind), base, symbolic, known: Mutex::default() })
    }

    /// The precision and its derivative.
    pub(super) fn precision(&self, own: f64) -> (Vec<f64>, Vec<f64>) {
        combined(&self.matrices, self.kind.coefficients(Dual { value: own, slope: 1.0 }))
    }

    /// The base's factor, if it is positive definite, and its derivative.
    fn base_factor(&self, own: f64, stop: &Stop) -> Result<(Option<Factor>, Vec<f64>)> {
        let (values, slopes) = combined(&self.base.1, self.kind.base_coefficients(Dual { value: own, slope: 1.0 }));
        let mut factor = Factor::new(self.symbolic.clone());
        Ok(((factor.factorise(&values, stop)? && factor.negatives() == 0).then_some(factor), slopes))
    }

    /// The log determinant to within about 0.001, by cubic interpolation between exact values that are kept.
    /// A sampler asks for far too many to factorise for each.
    pub(super) fn interpolated_log_determinant(&self, own: f64, stop: &Stop) -> Result<f64> {
        let step = 0.4 * (self.places.len() as f64).powf(-0.25);
        let (left, t) = ((own / step).floor(), own / step - (own / step).floor());
        let (near, far) = (self.log_determinant(left * step, stop)?, self.log_determinant((left + 1.0) * step, stop)?);
        let bend = (1.0 - t) * (near.1 * step - (far.0 - near.0)) - t * (far.1 * step - (far.0 - near.0));
        Ok(near.0 + t * (far.0 - near.0) + t * (1.0 - t) * bend)
    }

    fn known(&self) -> MutexGuard<'_, Vec<(f64, (f64, f64))>> {
        self.known.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// With its derivative. Both are NaN where rounding makes the precision singular.
    pub(super) fn log_determinant(&self, own: f64, stop: &Stop) -> Result<(f64, f64)> {
        if let Some(&(_, found)) = self.known().iter().find(|(at, _)| *at == own) {
            return Ok(found);
        }
        let (Some(factor), slopes) = self.base_factor(own, stop)? else { return Ok((f64::NAN, f64::NAN)) };
        let products = factor.selected_inverse(stop)?.into_iter().zip(slopes).map(|(entry, slope)| entry * slope);
        let slope =
            self.base.0.entries().zip(products).map(|((i, j), product)| product * if i == j { 1.0 } else { 2.0 });
        let base = Dual { value: factor.log_determinant(), slope: slope.sum() };
        let found = self.kind.log_determinant(Dual { value: own, slope: 1.0 }, base);
        let mut known = self.known();
        known.truncate(1000);
        known.insert(0, (own, (found.value, found.slope)));
        Ok(known[0].1)
    }

    pub(super) fn draw(&self, own: f64, white: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        let drawn = self.base_factor(own, stop)?.0.map(|factor| self.kind.draw(own, &factor, white));
        require(drawn.is_some(), "the field's precision is singular at these parameters")?;
        Ok(drawn.unwrap_or_default())
    }
}
