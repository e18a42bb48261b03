//! A sighting at a known distance: log of the key at that distance times λ at the point, or times ∫λ
//! along the parallel lines or the circle (Hefley et al. 2020, eq. 3 and 4).
//!
//! Inputs: log λ or log ∫λ, then the key's arguments.

use super::key::Key;
use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::Real;

struct Sighting {
    distance: Vec<f64>,
    key: Key,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let key = Key::named(data.options.first().map_or("", String::as_str))?;
    let sighting = Sighting { distance: data.column("distance")?, key };
    match key.arguments() {
        0 => automatic::<1>(sighting),
        1 => automatic::<2>(sighting),
        _ => automatic::<3>(sighting),
    }
}

impl<const N: usize> Likelihood<N> for Sighting {
    fn log_likelihood<R: Real>(&self, term: usize, inputs: [R; N]) -> R {
        inputs[0] + self.key.log_detection(self.distance[term], &inputs[1..])
    }
}
