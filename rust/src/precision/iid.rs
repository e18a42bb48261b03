//! Independent levels of variance 1, whose precision is the identity. It has no hyperparameters.
//!
//! Data: `size`.

use super::{Data, Differentiated, Precision};
use crate::control::{Result, Stop};
use crate::sparse::{Lists, Pattern};

pub struct Iid(Pattern);

pub fn build(data: &mut Data) -> Result<Iid> {
    Ok(Iid(Pattern::of(data.size()?, &Lists::default())?))
}

impl Precision for Iid {
    fn pattern(&self) -> &Pattern {
        &self.0
    }

    fn hyperparameter_count(&self) -> usize {
        0
    }

    fn values(&self, _: &[f64]) -> Option<Vec<f64>> {
        Some(vec![1.0; self.size()])
    }

    fn derivatives(&self, _: &[f64]) -> Vec<Vec<f64>> {
        vec![]
    }

    fn log_determinant(&self, _: &[f64], _: &Stop) -> Result<Differentiated> {
        Ok(Differentiated { value: 0.0, gradient: vec![] })
    }

    fn draw(&self, _: &[f64], white: &[f64], _: &Stop) -> Result<Vec<f64>> {
        Ok(white.to_vec())
    }
}
