//! The map from standard normal coordinates to a point, at one value of θ.
//!
//! The approximate fit gives a quadratic stand-in for the log-likelihood in the field and the coefficients.
//! With the field's prior at any θ, that makes a normal distribution. Any map would be valid; this one is good.

use super::nuts::Position;
use crate::control::{Result, Stop, require};
use crate::field::sigma_place;
use crate::inference::latent::{Engine, Model};
use crate::inference::likelihood;
use crate::inference::prior::{self, Prior};
use crate::numeric::vector::{Eigen, add_scaled, dot};
use crate::problem::Problem;
use crate::sparse::{Factor, Pattern, Symbolic};
use std::sync::Arc;

/// The stand-in. Its curvature is positive, and on a pattern with no borders, so that its factor has a root.
pub struct Guide {
    model: Arc<Model>,
    pattern: Pattern,
    slots: Vec<u32>,
    symbolic: Arc<Symbolic>,
    curvature: Vec<f64>,
    /// The fit's mean, and then its change along each axis of the coefficients.
    responses: Vec<Vec<f64>>,
    /// Each of those, times the fit's precision.
    pulls: Vec<Vec<f64>>,
    /// How the fit's point moves along each axis of θ, beyond what the stand-in foresees.
    drifts: Vec<Vec<f64>>,
}

pub struct Target {
    problem: Arc<Problem>,
    priors: Vec<Prior>,
    guide: Option<Guide>,
    /// The fit's parameters, and steps of one standard error along uncorrelated axes: first of the
    /// coefficients given θ, and then of θ.
    centre: Vec<f64>,
    axes: [Vec<Vec<f64>>; 2],
}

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
        self.factor.iter().for_each(|factor| add_scaled(&mut point, 1.0, &factor.colour(white)));
        self.directions.iter().zip(rest).for_each(|(direction, &z)| add_scaled(&mut point, z, direction));
        point
    }
}

impl Target {
    pub fn plain(problem: Arc<Problem>, priors: Vec<Prior>, centre: Vec<f64>, axes: Vec<Vec<f64>>) -> Result<Self> {
        let fits = axes.iter().map(Vec::len).chain([centre.len()]).all(|len| len == problem.parameters);
        require(fits, "the wrong number of parameters")?;
        Ok(Self { problem, priors, guide: None, centre, axes: [axes, vec![]] })
    }

    /// From an engine whose kept state is the variational fit.
    pub fn guided(engine: &mut Engine, own_axes: Vec<Vec<f64>>, stop: &Stop) -> Result<Self> {
        let (model, (point, directions)) = (engine.model().clone(), engine.axes(stop)?);
        let (n, (pattern, curvature)) = (model.field.size(), engine.positive_curvature(stop)?);
        require(own_axes.iter().all(|axis| axis.len() == point.len() - n), "the wrong number of parameters")?;
        let (slots, symbolic) = (model.field.slots(&pattern), Symbolic::new(&pattern, &model.field.places(), stop)?);
        let mut matrix = curvature.clone();
        model
            .field
            .at(model.theta(&point))
            .iter()
            .for_each(|field| add_scaled(&mut matrix, 1.0, &field.precision(&slots, pattern.slots())));
        let responses: Vec<_> = [&point].into_iter().chain(&directions).map(|each| each[..n].to_vec()).collect();
        let pulls = responses.iter().map(|response| pattern.multiply(&matrix, response)).collect();
        let (problem, symbolic) = (model.problem.clone(), Arc::new(symbolic));
        let guide = Some(Guide { model, pattern, slots, symbolic, curvature, responses, pulls, drifts: vec![] });
        let axes = [directions.iter().map(|direction| direction[n..].to_vec()).collect(), own_axes];
        let mut target = Self { problem, priors: vec![], guide, centre: point[n..].to_vec(), axes };

        let mut drifts = vec![];
        for k in 0..target.own_size() {
            let own: Vec<f64> = (0..target.own_size()).map(|i| 0.5 * f64::from(i == k)).collect();
            let found = engine.evaluate(&target.parameters(&own), true, 1e-3, stop)?;
            let mut drift = vec![0.0; point.len()];
            if let Some(frame) = target.frame(&own, stop)?.filter(|_| found.remainder < 1.0) {
                add_scaled(&mut drift, 2.0, &[engine.marginals().0, found.parameters].concat());
                add_scaled(&mut drift, -2.0, &frame.centre);
            }
            drifts.push(drift);
        }
        target.guide.iter_mut().for_each(|guide| guide.drifts = drifts.clone());
        Ok(target)
    }

    pub(super) fn latent(&self) -> usize {
        self.guide.as_ref().map_or(0, |guide| guide.model.field.size())
    }

    pub(super) fn size(&self) -> usize {
        self.latent() + self.axes[0].len()
    }

    pub(super) fn own_size(&self) -> usize {
        self.axes[1].len()
    }

    fn parameters(&self, own: &[f64]) -> Vec<f64> {
        let mut parameters = self.centre.clone();
        self.axes[1].iter().zip(own).for_each(|(axis, &step)| add_scaled(&mut parameters, step, axis));
        parameters
    }

    /// `None` where θ is impossible.
    pub(super) fn frame(&self, own: &[f64], stop: &Stop) -> Result<Option<Frame>> {
        let parameters = self.parameters(own);
        let Some(Guide { model, pattern, slots, symbolic, curvature, responses, pulls, drifts }) = &self.guide else {
            let directions = self.axes[0].clone();
            return Ok(Some(Frame {
                centre: parameters,
                factor: None,
                directions,
                precision: vec![],
                matrix: vec![],
                log_jacobian: 0.0,
                offset: 0.0,
            }));
        };
        let Some(field) = model.field.at(model.theta(&parameters)) else { return Ok(None) };
        let (mut matrix, mut factor) = (field.precision(slots, pattern.slots()), Factor::new(symbolic.clone()));
        add_scaled(&mut matrix, 1.0, curvature);
        if !factor.factorise(&matrix, stop)? || factor.negatives() > 0 {
            return Ok(None);
        }
        let moved: Vec<_> = pulls.iter().map(|pull| factor.solve(pull)).collect();
        let change = |a: usize, b: usize| dot(&pulls[a], &moved[b]) - dot(&pulls[a], &responses[b]);
        let count = self.axes[0].len();
        let information =
            (0..count * count).map(|k| f64::from(k / count == k % count) - change(1 + k / count, 1 + k % count));
        let eigen = Eigen::of(&information.collect::<Vec<_>>());
        let floored = |value: f64| value.hypot(0.02);

        let mut centre = [&moved[0][..], &parameters].concat();
        let steps: Vec<_> =
            moved[1..].iter().zip(&self.axes[0]).map(|(field, axis)| [&field[..], axis].concat()).collect();
        let mut directions = vec![vec![0.0; centre.len()]; count];
        let slopes: Vec<f64> = (0..count).map(|k| change(1 + k, 0)).collect();
        for (direction, row) in
            directions.iter_mut().zip(eigen.mapped(|value| floored(value).sqrt().recip()).chunks(count.max(1)))
        {
            steps.iter().zip(row).for_each(|(step, &share)| add_scaled(direction, share, step));
            add_scaled(&mut centre, dot(row, &slopes), direction);
        }
        drifts.iter().zip(own).for_each(|(drift, &step)| add_scaled(&mut centre, step, drift));
        let log_information =
            factor.log_determinant() + eigen.values.iter().map(|&value| floored(value).ln()).sum::<f64>();
        let offset = 0.5 * (field.interpolated_log_determinant(stop)? - log_information) + field.log_prior().0;
        Ok(Some(Frame {
            centre,
            factor: Some(factor),
            directions,
            precision: model.precision(&field),
            matrix,
            log_jacobian: -0.5 * log_information,
            offset,
        }))
    }

    /// For each component whose σ is free: its number, and the change in θ's coordinates that adds 1 to log σ.
    pub(super) fn stretches(&self) -> Vec<(usize, Vec<f64>)> {
        let Some(Guide { model, .. }) = &self.guide else { return vec![] };
        let first = self.centre.len() - model.field.parameters();
        let change =
            |a| self.axes[1].iter().map(|axis| axis[first + sigma_place(a)] / dot(axis, axis)).collect::<Vec<_>>();
        (0..model.field.components).map(|a| (a, change(a))).filter(|(_, change)| dot(change, change) > 1e-6).collect()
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
        let Some(Guide { model, pattern, .. }) = &self.guide else { return Ok(None) };
        let (n, components, mut point) = (self.latent(), model.field.components, frame.point(&position.z));
        point[component..n].iter_mut().step_by(components).for_each(|value| *value *= step.exp());
        point[n + self.centre.len() - model.field.parameters() + sigma_place(component)] += step;
        let Some(field) = model.field.at(model.theta(&point)) else { return Ok(None) };
        let density = model.joint(&point, &model.precision(&field), stop)?.0
            + 0.5 * field.interpolated_log_determinant(stop)?
            + field.log_prior().0;
        let rise = density + step * (n / components) as f64 - (position.log_density - frame.log_jacobian);
        let Some(frame) = (if rise > needed { self.frame(own, stop)? } else { None }) else { return Ok(None) };

        // Back to coordinates: the coefficients' by least squares, and then the field's.
        add_scaled(&mut point, -1.0, &frame.centre);
        let parts: Vec<_> = frame.directions.iter().map(|direction| &direction[n..]).collect();
        let gram: Vec<f64> = parts.iter().flat_map(|a| parts.iter().map(|b| dot(a, b))).collect();
        let pulls: Vec<f64> = parts.iter().map(|part| dot(part, &point[n..])).collect();
        let rest: Vec<f64> =
            Eigen::of(&gram).mapped(f64::recip).chunks(parts.len().max(1)).map(|row| dot(row, &pulls)).collect();
        frame.directions.iter().zip(&rest).for_each(|(direction, z)| add_scaled(&mut point, -z, direction));
        let white = frame
            .factor
            .iter()
            .flat_map(|factor| factor.colour_transposed(&pattern.multiply(&frame.matrix, &point[..n])));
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
        let mut force =
            frame.factor.as_ref().map_or(vec![], |factor| factor.colour_transposed(&gradient[..self.latent()]));
        force.extend(frame.directions.iter().map(|direction| dot(direction, &gradient)));
        add_scaled(&mut force, 1.0, &z);
        Ok(Position { z, log_density: value + frame.offset, force })
    }
}
