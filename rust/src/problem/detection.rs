//! Weights that turn the slices of a strip or disc into an integral of λ times a detection function.
//!
//! Within a slice, the function is replaced by its best straight line, `level + slope·tilt`. That is
//! exact where λ is constant or linear across the slice, however sharp the function.

use crate::control::{Result, require};
use crate::family::key::{DistanceError, Key};
use crate::numeric::{GAUSS, Jet, Real};

/// A number with derivatives in the detection function's arguments, of which there are at most three.
pub type Weight = Jet<f64, 3>;

/// A gradient in the detection function's arguments.
pub type ArgumentGradient = [f64; 3];

#[derive(Clone)]
pub struct Detection {
    pub key: Key,
    /// The slices' edges, as distances.
    pub edges: Vec<f64>,
    /// Whether distance is from a point, so that area grows with it.
    pub radial: bool,
    /// With this, the key is multiplied by the density of each term's recorded distance.
    pub error: Option<(DistanceError, Vec<f64>)>,
}

impl Detection {
    pub fn slices(&self) -> usize {
        self.edges.len() - 1
    }

    /// How many arguments it takes: the key's, then the log error.
    pub fn arguments(&self) -> usize {
        self.key.arguments() + usize::from(self.error.is_some())
    }

    pub fn check(&self, terms: usize) -> Result<()> {
        let rising =
            self.edges.len() > 2 && self.edges[0] >= 0.0 && self.edges.windows(2).all(|pair| pair[0] < pair[1]);
        require(rising, "slice edges must rise")?;
        require(self.error.as_ref().is_none_or(|(_, recorded)| recorded.len() == terms), "each term needs a distance")
    }

    /// [`Detection::weights`] with their derivatives in the arguments, which have these values.
    pub fn differentiated_weights(&self, term: usize, slice: usize, values: [f64; 3]) -> [Weight; 2] {
        if self.arguments() > 1 {
            return self.weights(term, slice, &Jet::variables(values));
        }
        // A latent scale needs new weights for every term, and a jet of one argument is much the cheaper.
        self.weights(term, slice, &Jet::variables([values[0]])).map(|narrow| {
            let mut weight = Weight::constant(narrow.value);
            (weight.gradient[0], weight.hessian[0][0]) = (narrow.gradient[0], narrow.hessian[0][0]);
            weight
        })
    }

    /// The level and the slope of one slice.
    pub fn weights<R: Real>(&self, term: usize, slice: usize, arguments: &[R]) -> [R; 2] {
        let (near, far) = (self.edges[slice], self.edges[slice + 1]);
        let area = |distance: f64| if self.radial { distance * distance } else { distance };
        let (mut level, mut slope) = (R::constant(1e-290), R::constant(0.0));
        // In the root of distance, the error's density is smooth and has the same width everywhere.
        let (mut from, end) = (near.sqrt(), far.sqrt());
        while from < end {
            let to = self.next_break(term, from, arguments).min(end);
            for (position, weight) in GAUSS {
                let root = from + position * (to - from);
                let distance = root * root;
                let mut log_value = self.key.log_detection(distance, arguments);
                if let Some((error, recorded)) = &self.error {
                    let (truncation, log_error) = (self.edges[self.slices()], arguments[self.key.arguments()]);
                    log_value = log_value + error.log_density(recorded[term], distance, truncation, log_error);
                }
                if log_value.value() < -650.0 {
                    continue;
                }
                let jacobian = 2.0 * root * if self.radial { 2.0 * distance } else { 1.0 };
                let value = log_value.exp() * (weight * (to - from) * jacobian / (area(far) - area(near)));
                let tilt = (2.0 * area(distance) - area(near) - area(far)) / (area(far) - area(near));
                (level, slope) = (level + value, slope + value * (3.0 * tilt));
            }
            from = to;
        }
        if level.value() < 1e-70 {
            return [level, R::constant(0.0)];
        }
        // Where the function falls steeply, the line would go negative. This flattens it smoothly.
        let ratio = slope * level.recip();
        let fourth = (ratio * ratio) * (ratio * ratio);
        [level, slope * (fourth * fourth + 1.0).power(-0.125)]
    }

    /// Where the next panel ends, on the scale of the root of distance.
    fn next_break<R: Real>(&self, term: usize, from: f64, arguments: &[R]) -> f64 {
        // The key itself may be far narrower than the first slices.
        let resolved = (1.5 * from).max(self.edges[1].sqrt() / 4.0);
        let Some((_, recorded)) = &self.error else { return resolved };
        let peak = recorded[term].sqrt();
        let width = (0.5 * (0.5 * arguments[self.key.arguments()].value()).exp()).max(1e-9 * (1.0 + peak));
        let step = (0.5 * width).max(0.25 * (from - peak).abs());
        let step = step.min((0.7 * from).max(1e-4 * width)).max(1e-9 * (1.0 + peak));
        resolved.min(if from < peak { peak.min(from + step) } else { from + step })
    }
}
