//! A quadratic stand-in for the log-likelihood, in the field u and the coefficients' coordinates t, at any θ.
//!
//! It is −½u'Cu + u'(p₀ + Σ tₖpₖ) − ½t'Nt + t'h. Binary data bend less as the field widens, so it is taken from
//! variational fits at several values of the first σ, and interpolated. The rest of θ moves only p₀ and h.

use crate::control::{Result, Stop, require};
use crate::inference::latent::{Engine, Model};
use crate::numeric::vector::{add_scaled, combination, dot, largest};
use crate::precision::{Gmrf, Scale};
use crate::sparse::{Pattern, Symbolic};
use std::sync::Arc;

/// How many fits are made on each side of the mode, and their greatest spacing in log σ.
const ANCHORS: usize = 3;
const WIDEST: f64 = 0.6;
/// The drift is not extrapolated beyond about this many standard errors.
const FURTHEST: f64 = 3.0;
/// A fit whose coefficients move by more standard errors than this is taken to have found another mode.
const MOST_LEAP: f64 = 10.0;

/// The fit's parameters, and steps of one standard error along uncorrelated axes.
pub struct Axes {
    pub centre: Vec<f64>,
    /// Of the coefficients, given θ.
    pub coefficients: Vec<Vec<f64>>,
    pub theta: Vec<Vec<f64>>,
}

impl Axes {
    pub fn parameters(&self, own: &[f64]) -> Vec<f64> {
        let mut parameters = self.centre.clone();
        self.theta.iter().zip(own).for_each(|(axis, &step)| add_scaled(&mut parameters, step, axis));
        parameters
    }

    /// The coordinates t of a change in the parameters.
    pub fn coordinates(&self, change: &[f64]) -> Vec<f64> {
        self.coefficients.iter().map(|axis| dot(axis, change) / dot(axis, axis)).collect()
    }
}

#[derive(Clone)]
pub struct StandIn {
    /// C, which is positive.
    pub curvature: Vec<f64>,
    /// The pₖ, and N.
    pub pulls: Vec<Vec<f64>>,
    pub coupling: Vec<f64>,
    /// p₀, followed by h.
    pub linear: Vec<f64>,
}

impl StandIn {
    fn move_towards(&mut self, other: &Self, share: f64) {
        let own = [&mut self.curvature, &mut self.coupling, &mut self.linear].into_iter().chain(&mut self.pulls);
        for (own, other) in own.zip([&other.curvature, &other.coupling, &other.linear].into_iter().chain(&other.pulls))
        {
            own.iter_mut().zip(other).for_each(|(own, other)| *own += share * (other - *own));
        }
    }
}

/// The variational fit at the θ in `parameters`, unless it does not settle or leaps to another mode.
fn follow(engine: &mut Engine, axes: &Axes, parameters: &[f64], stop: &Stop) -> Result<Option<Vec<f64>>> {
    let found = engine.evaluate(parameters, true, 1e-3, stop)?;
    let mut change = found.parameters.clone();
    add_scaled(&mut change, -1.0, parameters);
    let leap = largest(&axes.coordinates(&change));
    Ok((found.remainder < 0.1 && leap < MOST_LEAP).then(|| [engine.mean_and_variance().0, found.parameters].concat()))
}

pub struct Guide {
    pub model: Arc<Model>,
    /// It has no borders, so that its factor has a root.
    pub pattern: Pattern,
    pub symbolic: Arc<Symbolic>,
    slots: Vec<u32>,
    pub scales: Vec<Scale>,
    /// The index among the parameters of the first free log σ.
    anchored: Option<usize>,
    /// By rising log σ.
    anchors: Vec<(f64, StandIn)>,
    /// The change in the linear part along each axis of θ, beyond what the anchors foresee.
    drifts: Vec<Vec<f64>>,
}

impl Guide {
    /// From an engine whose kept state is the variational fit.
    pub fn new(engine: &mut Engine, theta: Vec<Vec<f64>>, stop: &Stop) -> Result<(Self, Axes)> {
        let (model, pattern) = (engine.model().clone(), engine.positive_curvature(stop)?.0);
        let centre = engine.accepted_point()[model.latent_prior.size()..].to_vec();
        require(theta.iter().all(|axis| axis.len() == centre.len()), "the wrong number of parameters")?;
        let axes = Axes { centre, coefficients: engine.axes(stop)?, theta };

        let (slots, symbolic) =
            (model.latent_prior.slots(&pattern), Symbolic::new(&pattern, &model.latent_prior.positions(), stop)?);
        let scales = model.latent_prior.scales();
        let row = |parameter: usize| axes.theta.iter().map(|axis| axis[parameter]).collect::<Vec<_>>();
        let anchored = scales.iter().map(|scale| scale.parameter).find(|&k| dot(&row(k), &row(k)).sqrt() > 1e-6);
        let mut guide = Self {
            model,
            pattern,
            symbolic: Arc::new(symbolic),
            slots,
            scales,
            anchored,
            anchors: vec![],
            drifts: vec![],
        };
        guide.add_anchor(engine, &axes, stop)?;
        require(guide.anchors.len() == 1, "the field is impossible where the chains would start")?;
        let ridge: Vec<f64> = axes.theta.iter().map(|axis| guide.log_sd(axis)).collect();
        let se = dot(&ridge, &ridge).sqrt();
        let along = combination(&ridge, &axes.theta);
        engine.checkpoint();
        for sign in [-1.0, 1.0].into_iter().filter(|_| se > 1e-6) {
            for _ in 0..ANCHORS {
                let mut parameters = engine.accepted_point()[guide.pattern.size()..].to_vec();
                add_scaled(&mut parameters, sign * se.min(WIDEST) / (se * se), &along);
                if follow(engine, &axes, &parameters, stop)?.is_none() {
                    break;
                }
                engine.accept();
                guide.add_anchor(engine, &axes, stop)?;
            }
            engine.restore();
        }
        guide.drifts = (0..ridge.len()).map(|k| guide.drift(engine, &axes, k, stop)).collect::<Result<_>>()?;
        Ok((guide, axes))
    }

    /// At the engine's kept state. C is more than the true curvature, so the rest is chosen to give the
    /// coefficients their true information there, and the field its true response to them.
    fn add_anchor(&mut self, engine: &mut Engine, axes: &Axes, stop: &Stop) -> Result<()> {
        let (responses, information) = engine.responses(&axes.coefficients, stop)?;
        let (point, n) = (engine.accepted_point(), self.pattern.size());
        let Some(field) = self.model.latent_prior.at(self.model.parameters(point)) else { return Ok(()) };
        let curvature = engine.positive_curvature(stop)?.1;
        let matrix = self.matrix(&field, &curvature);
        let pulls: Vec<_> = responses.iter().map(|response| self.pattern.multiply(&matrix, &response[..n])).collect();
        let through_field = pulls.iter().flat_map(|pull| responses.iter().map(|response| dot(pull, response)));
        let coupling = information.iter().zip(through_field).map(|(own, more)| own + more).collect();
        let mut stand_in = StandIn { curvature, pulls, coupling, linear: vec![] };
        stand_in.linear = self.linear_for(&stand_in, (&field, axes), point);
        self.anchors.push((self.log_sd(self.model.parameters(point)), stand_in));
        self.anchors.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(())
    }

    fn drift(&self, engine: &mut Engine, axes: &Axes, axis: usize, stop: &Stop) -> Result<Vec<f64>> {
        let own: Vec<f64> = (0..axes.theta.len()).map(|k| f64::from(k == axis)).collect();
        let Some(point) = follow(engine, axes, &axes.parameters(&own), stop)? else { return Ok(vec![]) };
        let Some(field) = self.model.latent_prior.at(self.model.parameters(&point)) else { return Ok(vec![]) };
        let stand_in = self.at(self.model.parameters(&point), &[]);
        let mut drift = self.linear_for(&stand_in, (&field, axes), &point);
        add_scaled(&mut drift, -1.0, &stand_in.linear);
        Ok(drift)
    }

    /// The linear part that puts the mode of a stand-in, with this field's prior, at `point`.
    fn linear_for(&self, stand_in: &StandIn, (field, axes): (&Gmrf, &Axes), point: &[f64]) -> Vec<f64> {
        let (latent, mut change) = (&point[..self.pattern.size()], point[self.pattern.size()..].to_vec());
        add_scaled(&mut change, -1.0, &axes.centre);
        let t = axes.coordinates(&change);
        let mut linear = self.pattern.multiply(&self.matrix(field, &stand_in.curvature), latent);
        stand_in.pulls.iter().zip(&t).for_each(|(pull, t)| add_scaled(&mut linear, -t, pull));
        let rows = stand_in.coupling.chunks(t.len().max(1)).zip(&stand_in.pulls);
        linear.extend(rows.map(|(row, pull)| dot(row, &t) - dot(pull, latent)));
        linear
    }

    fn log_sd(&self, parameters: &[f64]) -> f64 {
        self.anchored.map_or(0.0, |index| parameters[index])
    }

    /// Q + C.
    pub fn matrix(&self, field: &Gmrf, curvature: &[f64]) -> Vec<f64> {
        let mut matrix = field.precision(&self.slots, self.pattern.slots());
        add_scaled(&mut matrix, 1.0, curvature);
        matrix
    }

    /// `own` is the same θ in standard errors.
    pub fn at(&self, parameters: &[f64], own: &[f64]) -> StandIn {
        let log_sd = self.log_sd(parameters);
        let above = self.anchors.partition_point(|(at, _)| *at < log_sd);
        let (low, mut stand_in) = self.anchors[above.saturating_sub(1)].clone();
        if let Some((high, other)) = self.anchors.get(above).filter(|_| above > 0) {
            stand_in.move_towards(other, (log_sd - low) / (high - low));
        }
        for (drift, step) in self.drifts.iter().zip(own) {
            add_scaled(&mut stand_in.linear, FURTHEST * (step / FURTHEST).tanh(), drift);
        }
        stand_in
    }
}
