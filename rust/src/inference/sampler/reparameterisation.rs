//! The affine map from white coordinates z to a *point*, which is the latent variables u followed by the parameters.
//!
//! At one value of θ, the latent prior and the surrogate likelihood together are a Gaussian approximation of the
//! posterior, and the map takes a standard normal z to it. The last coordinates move the coefficients, with u following
//! them. The others move u alone, through a factor of its precision given the coefficients.

use super::axes::Axes;
use super::surrogate::{Quadratic, Surrogate};
use crate::control::{Result, Stop};
use crate::numeric::vector::{Eigen, add_scaled, combination, dot};
use crate::precision::Gmrf;
use crate::sparse::{Factor, Pattern};

/// A soft floor on the coefficients' information, which is 1 at the fit. Far from the fit, the surrogate's may be zero
/// or negative. The value is empirical, and keeps a unit of z within 14 of the fit's standard errors.
const MIN_INFORMATION: f64 = 0.005;

pub struct Reparameterisation {
    /// The point at z = 0.
    centre: Vec<f64>,
    /// The point's change with each of the last coordinates.
    directions: Vec<Vec<f64>>,
    /// A model with no latent effects has none.
    latent: Option<LatentPrecision>,
    /// The log determinant of the map, up to a constant.
    pub log_jacobian: f64,
}

/// The approximate precision Q + C of u given the parameters.
struct LatentPrecision {
    /// Its values on the surrogate's pattern.
    matrix: Vec<f64>,
    factor: Factor,
}

impl Reparameterisation {
    /// The map for a model with no latent effects, which follows the fit's axes.
    pub fn along(axes: &Axes) -> Self {
        Self { centre: axes.centre.clone(), directions: axes.coefficients.clone(), latent: None, log_jacobian: 0.0 }
    }

    /// The map at one θ, at which the latent prior is `gmrf`. There is none unless Q + C is positive definite.
    pub fn new(
        surrogate: &Surrogate,
        axes: &Axes,
        standard_theta: &[f64],
        gmrf: &Gmrf,
        stop: &Stop,
    ) -> Result<Option<Self>> {
        let (parameters, count) = (axes.parameters(standard_theta), axes.coefficients.len());
        let Quadratic { curvature, cross_terms, mut information, linear } = surrogate.at(&parameters, standard_theta);
        let matrix = surrogate.plus_prior(&curvature, gmrf);
        let mut factor = Factor::new(surrogate.symbolic.clone());
        if !factor.factorise(&matrix, stop)? || factor.negative_eigenvalues() > 0 {
            return Ok(None);
        }

        // The mean of u at t = 0, and the point's change along each axis of the coefficients as that mean follows.
        let (in_latent, in_coefficients) = linear.split_at(surrogate.pattern.size());
        let mut centre = [&factor.solve(in_latent)[..], &parameters].concat();
        let response = |(cross, axis): (&Vec<f64>, &Vec<f64>)| [&factor.solve(cross)[..], axis].concat();
        let responses: Vec<_> = cross_terms.iter().zip(&axes.coefficients).map(response).collect();

        // Integrating u out leaves a normal density for t, with this gradient at 0 and a Schur complement as precision.
        let gradient: Vec<f64> = in_coefficients.iter().zip(&cross_terms).map(|(h, p)| h + dot(p, &centre)).collect();
        for (k, entry) in information.iter_mut().enumerate() {
            *entry -= dot(&cross_terms[k / count], &responses[k % count]);
        }
        let (information, floored) = (Eigen::of(&information), |value: f64| value.hypot(MIN_INFORMATION));
        let mut directions = vec![];
        for row in information.mapped(|value| floored(value).sqrt().recip()).chunks(count.max(1)) {
            let direction = combination(row, &responses);
            add_scaled(&mut centre, dot(row, &gradient), &direction);
            directions.push(direction);
        }
        let log_information: f64 = information.values.iter().map(|&value| floored(value).ln()).sum();
        let log_jacobian = -0.5 * (factor.log_determinant() + log_information);
        Ok(Some(Self { centre, directions, latent: Some(LatentPrecision { matrix, factor }), log_jacobian }))
    }

    /// The point that has these white coordinates.
    pub fn point(&self, z: &[f64]) -> Vec<f64> {
        let ((of_latent, rest), mut point) = (z.split_at(z.len() - self.directions.len()), self.centre.clone());
        if let Some(LatentPrecision { factor, .. }) = &self.latent {
            add_scaled(&mut point, 1.0, &factor.inverse_root_times(of_latent));
        }
        self.directions.iter().zip(rest).for_each(|(direction, &z)| add_scaled(&mut point, z, direction));
        point
    }

    /// The white coordinates of a point, which inverts [`Self::point`]. `pattern` is the surrogate's.
    pub fn coordinates(&self, mut point: Vec<f64>, pattern: &Pattern) -> Vec<f64> {
        let n = pattern.size();
        add_scaled(&mut point, -1.0, &self.centre);
        // Only the last coordinates move the parameters, so least squares on those finds them exactly.
        let in_parameters: Vec<_> = self.directions.iter().map(|direction| &direction[n..]).collect();
        let gram: Vec<f64> = in_parameters.iter().flat_map(|a| in_parameters.iter().map(|b| dot(a, b))).collect();
        let products: Vec<f64> = in_parameters.iter().map(|direction| dot(direction, &point[n..])).collect();
        let rest = Eigen::of(&gram).solve(&products);
        self.directions.iter().zip(&rest).for_each(|(direction, z)| add_scaled(&mut point, -z, direction));
        // If RR' is the inverse of a matrix A, then the inverse of R is R'A.
        let of_latent = self.latent.iter().flat_map(|LatentPrecision { matrix, factor }| {
            factor.inverse_root_transposed_times(&pattern.multiply(matrix, &point[..n]))
        });
        of_latent.chain(rest).collect()
    }

    /// Turns a function's gradient in the point into its gradient in z.
    pub fn white_gradient(&self, gradient: &[f64]) -> Vec<f64> {
        let in_latent = |latent: &LatentPrecision| latent.factor.inverse_root_transposed_times(gradient);
        let mut white = self.latent.as_ref().map_or(vec![], in_latent);
        white.extend(self.directions.iter().map(|direction| dot(direction, gradient)));
        white
    }
}
