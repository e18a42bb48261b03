//! The map from standard normal coordinates to a point, at one value of θ.
//!
//! With the field's prior at that θ, the guide's stand-in for the likelihood makes a normal distribution. Any map
//! would be valid; this one is good.

use super::guide::{Axes, Guide, StandIn};
use super::nuts::Position;
use crate::control::{Result, Stop, require};
use crate::inference::latent::Engine;
use crate::inference::likelihood;
use crate::inference::prior::{self, Prior};
use crate::numeric::vector::{Eigen, add_scaled, combination, dot};
use crate::problem::Problem;
use crate::sparse::Factor;
use std::sync::Arc;

/// Beyond this, the coefficients would be lost to rounding beside the field. Chains that come near it fail a check.
const MOST_LOG_SIGMA: f64 = 9.0;

pub struct Target {
    problem: Arc<Problem>,
    priors: Vec<Prior>,
    guide: Option<Guide>,
    axes: Axes,
}

#[derive(Default)]
pub struct Frame {
    centre: Vec<f64>,
    factor: Option<Factor>,
    /// The point's change with each of the last coordinates.
    directions: Vec<Vec<f64>>,
    /// Q on the model's pattern, and what was factorised on the guide's.
    precision: Vec<f64>,
    matrix: Vec<f64>,
    log_jacobian: f64,
    /// That, plus the part of the log density that depends on θ alone.
    offset: f64,
}

impl Frame {
    pub fn point(&self, z: &[f64]) -> Vec<f64> {
        let ((white, rest), mut point) = (z.split_at(z.len() - self.directions.len()), self.centre.clone());
        self.factor.iter().for_each(|factor| add_scaled(&mut point, 1.0, &factor.inverse_root_times(white)));
        self.directions.iter().zip(rest).for_each(|(direction, &z)| add_scaled(&mut point, z, direction));
        point
    }
}

impl Target {
    pub fn plain(problem: Arc<Problem>, priors: Vec<Prior>, centre: Vec<f64>, axes: Vec<Vec<f64>>) -> Result<Self> {
        let fits = axes.iter().map(Vec::len).chain([centre.len()]).all(|len| len == problem.parameters);
        require(fits, "the wrong number of parameters")?;
        Ok(Self { problem, priors, guide: None, axes: Axes { centre, coefficients: axes, theta: vec![] } })
    }

    /// From an engine whose kept state is the variational fit.
    pub fn guided(engine: &mut Engine, theta_axes: Vec<Vec<f64>>, stop: &Stop) -> Result<Self> {
        let (guide, axes) = Guide::new(engine, theta_axes, stop)?;
        Ok(Self { problem: guide.model.problem.clone(), priors: vec![], guide: Some(guide), axes })
    }

    pub(super) fn latent(&self) -> usize {
        self.guide.as_ref().map_or(0, |guide| guide.model.latent_prior.size())
    }

    pub(super) fn size(&self) -> usize {
        self.latent() + self.axes.coefficients.len()
    }

    pub(super) fn theta_size(&self) -> usize {
        self.axes.theta.len()
    }

    /// `None` where θ is impossible.
    pub(super) fn frame(&self, own: &[f64], stop: &Stop) -> Result<Option<Frame>> {
        let (parameters, axes) = (self.axes.parameters(own), &self.axes.coefficients);
        let Some(guide) = &self.guide else {
            return Ok(Some(Frame { centre: parameters, directions: axes.clone(), ..Frame::default() }));
        };
        let model = &guide.model;
        let most = |place: usize| MOST_LOG_SIGMA.max(self.axes.centre[place] + 1e-6);
        let is_sound = guide.scales.iter().map(|scale| scale.parameter).all(|place| parameters[place] < most(place));
        let Some(field) = model.latent_prior.at(&parameters).filter(|_| is_sound) else { return Ok(None) };
        let StandIn { curvature, pulls, mut coupling, linear } = guide.at(&parameters, own);
        let (matrix, mut factor) = (guide.matrix(&field, &curvature), Factor::new(guide.symbolic.clone()));
        if !factor.factorise(&matrix, stop)? || factor.negative_eigenvalues() > 0 {
            return Ok(None);
        }

        // The coefficients' normal distribution, with the field integrated out, and how the field follows them.
        let (pull, slopes) = linear.split_at(self.latent());
        let mut centre = [&factor.solve(pull)[..], &parameters].concat();
        let steps: Vec<_> =
            pulls.iter().zip(axes).map(|(pull, axis)| [&factor.solve(pull)[..], axis].concat()).collect();
        let slopes: Vec<f64> = slopes.iter().zip(&pulls).map(|(slope, pull)| slope + dot(pull, &centre)).collect();
        coupling
            .iter_mut()
            .enumerate()
            .for_each(|(k, entry)| *entry -= dot(&pulls[k / axes.len()], &steps[k % axes.len()]));
        let (information, floored) = (Eigen::of(&coupling), |value: f64| value.hypot(0.005));
        let mut directions = vec![];
        for row in information.mapped(|value| floored(value).sqrt().recip()).chunks(axes.len().max(1)) {
            let direction = combination(row, &steps);
            add_scaled(&mut centre, dot(row, &slopes), &direction);
            directions.push(direction);
        }
        let log_jacobian = -0.5
            * (factor.log_determinant() + information.values.iter().map(|&value| floored(value).ln()).sum::<f64>());
        let offset = log_jacobian + 0.5 * field.approximate_log_determinant(stop)? + field.log_hyperprior().value;
        let precision = model.precision(&field);
        Ok(Some(Frame { centre, factor: Some(factor), directions, precision, matrix, log_jacobian, offset }))
    }

    /// For each component whose σ is free: its number, and the change in θ's coordinates that adds 1 to log σ.
    pub(super) fn stretches(&self) -> Vec<(usize, Vec<f64>)> {
        let Some(Guide { scales, .. }) = &self.guide else { return vec![] };
        let change = |a: usize| {
            self.axes.theta.iter().map(|axis| axis[scales[a].parameter] / dot(axis, axis)).collect::<Vec<_>>()
        };
        (0..scales.len()).map(|a| (a, change(a))).filter(|(_, change)| dot(change, change) > 1e-6).collect()
    }

    /// Multiplies one component by exp(`step`), where `own` does the same to its σ. That is taken if it raises
    /// the log density, with its Jacobian, by more than `needed`.
    pub(super) fn stretched(
        &self,
        (frame, position): (&Frame, &Position),
        (component, step, own): (usize, f64, &[f64]),
        needed: f64,
        stop: &Stop,
    ) -> Result<Option<(Frame, Position)>> {
        let Some(Guide { model, pattern, scales, .. }) = &self.guide else { return Ok(None) };
        let (n, scale, mut point) = (self.latent(), &scales[component], frame.point(&position.z));
        scale.variables.iter().for_each(|&i| point[i as usize] *= step.exp());
        point[n + scale.parameter] += step;
        let Some(field) = model.latent_prior.at(model.parameters(&point)) else { return Ok(None) };
        let density = model.joint(&point, &model.precision(&field), stop)?.0
            + 0.5 * field.approximate_log_determinant(stop)?
            + field.log_hyperprior().value;
        let rise = density + step * scale.variables.len() as f64 - (position.log_density - frame.log_jacobian);
        let Some(frame) = (if rise > needed { self.frame(own, stop)? } else { None }) else { return Ok(None) };

        // Back to coordinates: the coefficients' by least squares, and then the field's.
        add_scaled(&mut point, -1.0, &frame.centre);
        let parts: Vec<_> = frame.directions.iter().map(|direction| &direction[n..]).collect();
        let gram: Vec<f64> = parts.iter().flat_map(|a| parts.iter().map(|b| dot(a, b))).collect();
        let pulls: Vec<f64> = parts.iter().map(|part| dot(part, &point[n..])).collect();
        let rest = Eigen::of(&gram).solve(&pulls);
        frame.directions.iter().zip(&rest).for_each(|(direction, z)| add_scaled(&mut point, -z, direction));
        let white = frame
            .factor
            .iter()
            .flat_map(|factor| factor.inverse_root_transposed_times(&pattern.multiply(&frame.matrix, &point[..n])));
        let position = self.position(&frame, white.chain(rest).collect(), stop)?;
        Ok(Some((frame, position)))
    }

    pub(super) fn position(&self, frame: &Frame, z: Vec<f64>, stop: &Stop) -> Result<Position> {
        let point = frame.point(&z);
        let (value, gradient) = if let Some(guide) = &self.guide {
            guide.model.joint(&point, &frame.precision, stop)?
        } else {
            let (mut at, prior) =
                (likelihood::evaluate(&self.problem, &point, stop)?, prior::evaluate(&self.priors, &point));
            add_scaled(&mut at.gradient, 1.0, &prior.gradient);
            (at.value + prior.value, at.gradient)
        };
        let mut force = frame
            .factor
            .as_ref()
            .map_or(vec![], |factor| factor.inverse_root_transposed_times(&gradient[..self.latent()]));
        force.extend(frame.directions.iter().map(|direction| dot(direction, &gradient)));
        add_scaled(&mut force, 1.0, &z);
        Ok(Position { z, log_density: value + frame.offset, force })
    }
}
