//! Lets a term's first random input have a skewed distribution, with the normal's mean and variance.
//!
//! A presence cuts off one side of its predictor's distribution. No normal can follow that, and the bound's loss grows
//! with the field's SD, which therefore comes out too small. So the normal's weights w are replaced by whichever
//! weights p of that mean and variance maximise Σ p·(ℓ − log(p/w)). Those are w·exp(ℓ − a quadratic). With one input
//! to a term, the fit is then that of expectation propagation (Minka 2001; Opper and Winther 2005).

use crate::numeric::vector::add_scaled;

const MOST_STEPS: usize = 60;

/// A standard normal's point, with its weight and the term's value there.
#[derive(Clone, Copy)]
pub struct Point {
    pub z: f64,
    pub weight: f64,
    pub value: f64,
    /// log(p/w), and p/w.
    pub tilt: [f64; 2],
}

/// Tilts the points by the term less a quadratic. Returns the log of the weights' sum, and the means of z, …, z⁴.
fn tilted(points: &mut [Point], [slope, bend]: [f64; 2]) -> [f64; 5] {
    let mut most = f64::NEG_INFINITY;
    for point in points.iter_mut() {
        point.tilt[0] = point.value - slope * point.z - bend * (point.z * point.z - 1.0);
        most = most.max(point.tilt[0]);
    }
    let mut sums = [0.0; 5];
    for Point { z, weight, tilt, .. } in points.iter_mut() {
        tilt[1] = (tilt[0] - most).max(-200.0).exp();
        add_scaled(&mut sums, *weight * tilt[1], &[1.0, *z, z.powi(2), z.powi(3), z.powi(4)]);
    }
    let (log_total, scale) = (most + sums[0].ln(), sums[0].recip());
    points.iter_mut().for_each(|point| point.tilt = [point.tilt[0] - log_total, point.tilt[1] * scale]);
    [log_total, sums[1] * scale, sums[2] * scale, sums[3] * scale, sums[4] * scale]
}

/// Finds each point's tilt, by Newton's method on a convex function of the quadratic. Returns whether it could.
pub fn solve(points: &mut [Point]) -> bool {
    let level: f64 = points.iter().map(|point| point.weight * point.value).sum();
    let mut quadratic = [0.0; 2];
    for Point { z, weight, value, .. } in points.iter_mut() {
        *value -= level;
        add_scaled(&mut quadratic, *weight * *value, &[*z, 0.5 * (*z * *z - 1.0)]);
    }
    let (mut here, mut reach) = (tilted(points, quadratic), 1.0);
    for _ in 0..MOST_STEPS {
        let [log_total, first, second, third, fourth] = here;
        let (error, size) = ([first, second - 1.0], first.hypot(second - 1.0));
        if size < 1e-9 {
            return true;
        }
        // The ridge holds the step within reach where the weight is all on one point.
        let ridge = 0.25 * size / reach;
        let [a, b, c] = [second - first * first + ridge, third - first * second, fourth - second * second + ridge];
        let step = [c * error[0] - b * error[1], a * error[1] - b * error[0]].map(|own| own / (a * c - b * b));
        let tried = [quadratic[0] + step[0], quadratic[1] + step[1]];
        let there = tilted(points, tried);
        if there[0] <= log_total + 1e-12 {
            (quadratic, here, reach) = (tried, there, 2.0 * reach);
        } else {
            reach *= 0.2;
        }
    }
    false
}
