//! Anderson (1965) mixing, which speeds and steadies the search for a fixed point.

use crate::numeric::vector::{Eigen, add_scaled, dot};

const MEMORY: usize = 4;

#[derive(Default)]
pub struct Anderson {
    /// Earlier points, each with the change that the map asked for there.
    earlier: Vec<(Vec<f64>, Vec<f64>)>,
}

impl Anderson {
    pub fn forget(&mut self) {
        self.earlier.clear();
    }

    /// The next point. `weights` make the entries of `change` comparable.
    pub fn next(&mut self, point: &[f64], change: Vec<f64>, weights: &[f64], damping: f64) -> Vec<f64> {
        let weighted = |own: &[f64]| -> Vec<f64> {
            own.iter().zip(&change).zip(weights).map(|((own, now), weight)| weight * (own - now)).collect()
        };
        let columns: Vec<_> = self.earlier.iter().map(|(_, own)| weighted(own)).collect();
        let now: Vec<f64> = change.iter().zip(weights).map(|(change, weight)| change * weight).collect();
        let sizes: Vec<f64> = columns.iter().map(|column| dot(column, column).sqrt().max(1e-150)).collect();
        let n = sizes.len();
        let gram = (0..n * n).map(|k| dot(&columns[k / n], &columns[k % n]) / (sizes[k / n] * sizes[k % n]));
        let inverse = Eigen::of(&gram.collect::<Vec<_>>()).mapped(|value| value / (value * value + 1e-6));
        let pulls: Vec<f64> = columns.iter().zip(&sizes).map(|(column, size)| -dot(column, &now) / size).collect();
        let shares: Vec<f64> = (0..n).map(|k| dot(&inverse[k * n..][..n], &pulls) / sizes[k]).collect();

        self.earlier.push((point.to_vec(), change));
        let (mut next, rest) = (vec![0.0; point.len()], 1.0 - shares.iter().sum::<f64>());
        for ((point, change), share) in self.earlier.iter().zip(shares.into_iter().chain([rest])) {
            add_scaled(&mut next, share, point);
            add_scaled(&mut next, share * damping, change);
        }
        // Where the changes grow along the way, mixing would lead back to a fixed point that repels.
        let moved = next
            .iter()
            .zip(point)
            .zip(weights)
            .zip(&now)
            .map(|(((next, old), weight), now)| (next - old) * weight * now);
        if moved.sum::<f64>() < 0.0 {
            self.earlier.drain(..n);
            next.copy_from_slice(point);
            add_scaled(&mut next, damping, &self.earlier[0].1);
        }
        self.earlier.drain(..usize::from(self.earlier.len() > MEMORY));
        next
    }
}
