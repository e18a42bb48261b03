//! The inverse of a small covariance Σ, such as that of a field's components. With one level it is 1/σ².
//!
//! The hyperparameters are the log σ of each level, and then the atanh of the correlation of each listed pair. Other
//! pairs are uncorrelated. θ is impossible where the correlations do not make a positive definite matrix.
//!
//! Data: `size`, and the `pairs` a < b. A joint hyperprior is optional: `wishart` holds the degrees of freedom of an
//! inverse Wishart and then its scale by rows, or `lkj` holds the shape of an LKJ density.

use super::{Data, Differentiated, LogSd, Precision};
use crate::control::{Error, Result, Stop, require};
use crate::numeric::vector::{Eigen, add_scaled};
use crate::sparse::{Lists, Pattern};
use std::ops::Range;

/// The most levels. The derivatives hold up to a quarter of its fourth power of numbers, which is 4 million.
const MAX_LEVELS: usize = 64;
/// The eigenvalues that Σ may have. Within these, products of a few variances and precisions cannot overflow.
const EIGENVALUE_RANGE: Range<f64> = 1e-100..1e100;

pub struct Unstructured {
    /// The whole lower triangle, since the inverse of Σ need not have Σ's zeros.
    pattern: Pattern,
    pairs: Vec<[usize; 2]>,
    hyperprior: Option<Hyperprior>,
}

enum Hyperprior {
    /// The determinant of the correlations to the power `shape` − 1 (Lewandowski, Kurowicka and Joe 2009). It is a
    /// density of the correlations themselves: the Jacobian of atanh comes with each one's separate prior.
    Lkj { shape: f64 },
    /// The inverse Wishart density of Σ, times the Jacobian from θ to Σ. `scale` lies on the pattern.
    InverseWishart { degrees_of_freedom: f64, scale: Vec<f64> },
}

pub fn build(data: &mut Data) -> Result<Unstructured> {
    let (size, mut clique) = (data.size()?, Lists::default());
    require(size <= MAX_LEVELS, &format!("an unstructured covariance has at most {MAX_LEVELS} levels"))?;
    clique.push(0..size as u32);
    let pattern = Pattern::of(size, &clique)?;
    let pairs: Vec<_> = data.indices::<2>("pairs", size)?.iter().map(|pair| pair.map(|a| a as usize)).collect();
    let are_distinct = pairs.iter().enumerate().all(|(k, pair)| pair[0] < pair[1] && !pairs[..k].contains(pair));
    require(are_distinct, "each of the 'pairs' must be given once, with its lower level first")?;
    let hyperprior = match (data.optional("wishart")?.as_deref(), data.optional("lkj")?.as_deref()) {
        (None, None) => None,
        (None, Some(&[shape])) if shape > 0.0 => Some(Hyperprior::Lkj { shape }),
        (None, Some(_)) => return Err(Error::Invalid("'lkj' must be one positive number".into())),
        (Some(&[degrees_of_freedom, ref scale @ ..]), None) if scale.len() == size * size => {
            require(pairs.len() == size * (size - 1) / 2, "an inverse Wishart needs every pair to be correlated")?;
            let scale = pattern.entries().map(|(a, b)| 0.5 * (scale[a * size + b] + scale[b * size + a])).collect();
            Some(Hyperprior::InverseWishart { degrees_of_freedom, scale })
        }
        (Some(_), None) => {
            return Err(Error::Invalid("'wishart' must hold degrees of freedom and a square scale".into()));
        }
        (Some(_), Some(_)) => return Err(Error::Invalid("give either 'wishart' or 'lkj', not both".into())),
    };
    Ok(Unstructured { pattern, pairs, hyperprior })
}

/// One correlated pair at a value of θ.
struct Correlation {
    levels: [usize; 2],
    value: f64,
    /// The derivative of the pair's covariance in the atanh of its correlation.
    covariance_derivative: f64,
}

impl Unstructured {
    fn correlations(&self, theta: &[f64]) -> impl Iterator<Item = Correlation> {
        self.pairs.iter().zip(&theta[self.size()..]).map(|(&[a, b], atanh)| Correlation {
            levels: [a, b],
            value: atanh.tanh(),
            covariance_derivative: (theta[a] + theta[b]).exp() / atanh.cosh().powi(2),
        })
    }

    /// The eigendecomposition of Σ.
    fn covariance(&self, theta: &[f64]) -> Eigen {
        let (size, sigma) = (self.size(), |a: usize| theta[a].exp());
        let mut covariance = vec![0.0; size * size];
        (0..size).for_each(|a| covariance[a * size + a] = sigma(a).powi(2));
        for Correlation { levels: [a, b], value, .. } in self.correlations(theta) {
            covariance[a * size + b] = sigma(a) * sigma(b) * value;
            covariance[b * size + a] = covariance[a * size + b];
        }
        Eigen::of(&covariance)
    }

    /// Puts a matrix, given by its row and column, on the pattern.
    fn lower_triangle(&self, entry: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        self.pattern.entries().map(|(i, j)| entry(i, j)).collect()
    }

    /// log|Σ⁻¹|, whose derivative is −tr(Σ⁻¹ ∂Σ).
    fn log_determinant_of_inverse(&self, theta: &[f64]) -> Differentiated {
        let (size, covariance) = (self.size(), self.covariance(theta));
        let (precision, mut gradient) = (covariance.mapped(f64::recip), vec![-2.0; size]);
        gradient.extend(self.correlations(theta).map(
            |Correlation { levels: [a, b], covariance_derivative, .. }| {
                -2.0 * covariance_derivative * precision[a * size + b]
            },
        ));
        Differentiated { value: -covariance.values.iter().map(|value| value.ln()).sum::<f64>(), gradient }
    }

    fn lkj(&self, theta: &[f64], shape: f64) -> Differentiated {
        let (size, Differentiated { value, mut gradient }) = (self.size(), self.log_determinant_of_inverse(theta));
        gradient[..size].fill(0.0);
        gradient[size..].iter_mut().for_each(|derivative| *derivative *= 1.0 - shape);
        Differentiated { value: (1.0 - shape) * (value + 2.0 * theta[..size].iter().sum::<f64>()), gradient }
    }

    fn inverse_wishart(&self, theta: &[f64], degrees_of_freedom: f64, scale: &[f64]) -> Option<Differentiated> {
        let (size, log_determinant) = (self.size(), self.log_determinant_of_inverse(theta));
        let power = 0.5 * (degrees_of_freedom + size as f64 + 1.0);
        let half_trace = |matrix: &[f64]| 0.5 * self.pattern.trace_of_product(matrix, scale);
        let mut value = power * log_determinant.value - half_trace(&self.values(theta)?);
        let mut gradient: Vec<f64> = self.derivatives(theta).iter().map(|derivative| -half_trace(derivative)).collect();
        add_scaled(&mut gradient, power, &log_determinant.gradient);
        // The Jacobian is the product of σ^(size + 1) for each level, and of 1 − r² for each correlation r.
        value += (size + 1) as f64 * theta[..size].iter().sum::<f64>();
        gradient[..size].iter_mut().for_each(|derivative| *derivative += (size + 1) as f64);
        for (derivative, correlation) in gradient[size..].iter_mut().zip(self.correlations(theta)) {
            value += (-correlation.value.powi(2)).ln_1p();
            *derivative -= 2.0 * correlation.value;
        }
        Some(Differentiated { value, gradient })
    }
}

impl Precision for Unstructured {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn hyperparameter_count(&self) -> usize {
        self.size() + self.pairs.len()
    }

    fn values(&self, theta: &[f64]) -> Option<Vec<f64>> {
        let (size, covariance) = (self.size(), self.covariance(theta));
        covariance.values.iter().all(|value| EIGENVALUE_RANGE.contains(value)).then(|| {
            let precision = covariance.mapped(f64::recip);
            self.lower_triangle(|i, j| precision[i * size + j])
        })
    }

    /// Each derivative is −Σ⁻¹ ∂Σ Σ⁻¹.
    fn derivatives(&self, theta: &[f64]) -> Vec<Vec<f64>> {
        let (size, precision) = (self.size(), self.covariance(theta).mapped(f64::recip));
        let q = |i: usize, j: usize| precision[i * size + j];
        let in_sds = (0..size).map(|a| self.lower_triangle(|i, j| -q(i, j) * (f64::from(i == a) + f64::from(j == a))));
        let in_correlations =
            self.correlations(theta).map(|Correlation { levels: [a, b], covariance_derivative, .. }| {
                self.lower_triangle(|i, j| -covariance_derivative * (q(i, a) * q(j, b) + q(i, b) * q(j, a)))
            });
        in_sds.chain(in_correlations).collect()
    }

    fn log_determinant(&self, theta: &[f64], _: &Stop) -> Result<Differentiated> {
        Ok(self.log_determinant_of_inverse(theta))
    }

    /// Multiplies by the symmetric square root of Σ.
    fn draw(&self, theta: &[f64], white: &[f64], _: &Stop) -> Result<Vec<f64>> {
        let (size, root, mut draws) = (self.size(), self.covariance(theta).mapped(f64::sqrt), vec![0.0; white.len()]);
        for (draw, white) in draws.chunks_mut(size).zip(white.chunks(size)) {
            root.chunks(size).zip(white).for_each(|(row, &z)| add_scaled(draw, z, row));
        }
        Ok(draws)
    }

    fn log_hyperprior(&self, theta: &[f64]) -> Option<Differentiated> {
        match self.hyperprior.as_ref()? {
            Hyperprior::Lkj { shape } => Some(self.lkj(theta, *shape)),
            Hyperprior::InverseWishart { degrees_of_freedom, scale } => {
                self.inverse_wishart(theta, *degrees_of_freedom, scale)
            }
        }
    }

    fn log_sds(&self) -> Vec<LogSd> {
        (0..self.size()).map(|a| LogSd { hyperparameter: a, levels: a..a + 1 }).collect()
    }
}
