//! The Poisson term of a distance band, where a field moves the key's scale from transect to transect.
//!
//! ∫λq is taken with the scale that the formula alone gives, and multiplied by the ratio of the band's
//! mean q with the field to that without. That is exact where λ does not change with distance.
//!
//! Inputs: log ∫λq, the log scale with the field, then the key's arguments without it.

use super::key::Key;
use super::{Data, Family, Likelihood, automatic};
use crate::control::Result;
use crate::numeric::{GAUSS, Real};

struct Rescaled {
    count: Vec<f64>,
    exposure: Vec<f64>,
    near: Vec<f64>,
    far: Vec<f64>,
    key: Key,
    radial: bool,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let (key, radial) = (Key::named(data.options.first().map_or("", String::as_str))?, data.has("radial"));
    let (count, exposure) = (data.column("count")?, data.column("exposure")?);
    let band = Rescaled { count, exposure, near: data.column("near")?, far: data.column("far")?, key, radial };
    if key.arguments() == 2 { automatic::<4>(band) } else { automatic::<3>(band) }
}

impl Rescaled {
    /// Log ∫q over the band, by panels that double in width.
    fn log_mass<R: Real>(&self, term: usize, arguments: &[R]) -> R {
        let edges = [0.0, 0.0625, 0.125, 0.25, 0.5, 1.0]
            .map(|share| self.near[term] + share * (self.far[term] - self.near[term]));
        let peak = self.key.log_detection(edges[0] + GAUSS[0].0 * (edges[1] - edges[0]), arguments);
        let mut mass = R::constant(0.0);
        for (panel, (position, weight)) in edges.windows(2).flat_map(|panel| GAUSS.map(|point| (panel, point))) {
            let distance = panel[0] + position * (panel[1] - panel[0]);
            let weight = weight * (panel[1] - panel[0]) * if self.radial { distance } else { 1.0 };
            mass = mass + (self.key.log_detection(distance, arguments) - peak).exp() * weight;
        }
        peak + mass.ln()
    }
}

impl<const N: usize> Likelihood<N> for Rescaled {
    fn log_likelihood<R: Real>(&self, term: usize, inputs: [R; N]) -> R {
        let z = inputs[0] + self.log_mass(term, &[inputs[1], inputs[N - 1]]) - self.log_mass(term, &inputs[2..]);
        z * self.count[term] - z.exp() * self.exposure[term]
    }
}
