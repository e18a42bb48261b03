//! A quadratic surrogate for the log-likelihood at any θ, in the latent u and the coefficients' coordinates t:
//!
//! −½u'Cu + u'(p₀ + Σ tₖpₖ) − ½t'Nt + t'h.
//!
//! Binary data have less curvature as an effect's SD grows. So the surrogate is taken from variational fits, called
//! *anchors*, at several values of the first free log SD, and is interpolated between them. The rest of θ moves only
//! the linear terms p₀ and h.

use super::axes::Axes;
use crate::control::{Result, Stop, require};
use crate::inference::latent::{Engine, Model};
use crate::numeric::vector::{add_scaled, combination, dot, largest};
use crate::precision::Gmrf;
use crate::sparse::{Pattern, Symbolic};
use std::sync::Arc;

/// How many anchors lie on each side of the mode. They are a standard error apart, so three span nearly all the mass.
const ANCHORS_PER_SIDE: usize = 3;
/// The greatest spacing of anchors in the log SD. The value is empirical: each fit starts from the last, and linear
/// interpolation must serve between them.
const MAX_ANCHOR_SPACING: f64 = 0.6;
/// The linear terms' response to θ levels off at this many standard errors, since it is measured at only one.
const MAX_EXTRAPOLATION: f64 = 3.0;
/// A fit whose coefficients move by more standard errors than this is taken to have found another mode. The value is
/// empirical, and far above what a step of one standard error in θ should cause.
const MAX_COEFFICIENT_JUMP: f64 = 10.0;
/// The tolerance on the ELBO that the surrogate's fits aim for. It can be loose, since errors only slow the mixing.
const FIT_TOLERANCE: f64 = 1e-3;
/// A fit that leaves more of the ELBO than this to gain is not used. That is an error of about half a posterior SD.
const MAX_REMAINING_GAIN: f64 = 0.1;

/// The surrogate's terms at one θ.
#[derive(Clone)]
pub struct Quadratic {
    /// C, on the surrogate's pattern. It is positive semidefinite.
    pub curvature: Vec<f64>,
    /// The vectors pₖ.
    pub cross_terms: Vec<Vec<f64>>,
    /// N, by rows.
    pub information: Vec<f64>,
    /// p₀, followed by h.
    pub linear: Vec<f64>,
}

impl Quadratic {
    /// Moves every term a share of the way to another's.
    fn interpolate(&mut self, other: &Self, share: f64) {
        let from = [&mut self.curvature, &mut self.information, &mut self.linear].into_iter();
        let to = [&other.curvature, &other.information, &other.linear].into_iter();
        for (from, to) in from.chain(&mut self.cross_terms).zip(to.chain(&other.cross_terms)) {
            from.iter_mut().zip(to).for_each(|(from, to)| *from += share * (to - *from));
        }
    }
}

struct Anchor {
    log_sd: f64,
    quadratic: Quadratic,
}

pub struct Surrogate {
    pub model: Arc<Model>,
    /// The pattern of Q + C. It has no borders, so the matrix is positive definite and its factor gives a square root.
    pub pattern: Pattern,
    pub symbolic: Arc<Symbolic>,
    /// Where Q's entries lie in the pattern.
    prior_slots: Vec<u32>,
    /// The index among the parameters of the log SD along which the anchors lie, if any is free.
    anchored: Option<usize>,
    /// The anchors, by rising log SD. There is at least one.
    anchors: Vec<Anchor>,
    /// For each axis of θ, the change in the linear terms over one standard error, beyond what the anchors predict.
    /// It is empty where the fit there failed.
    linear_changes: Vec<Vec<f64>>,
}

/// Makes the variational fit at the θ in `parameters`, and returns its mean of u followed by its parameters. There is
/// none if it does not converge, or jumps to another mode.
fn refit(engine: &mut Engine, axes: &Axes, parameters: &[f64], stop: &Stop) -> Result<Option<Vec<f64>>> {
    let fit = engine.evaluate(parameters, true, FIT_TOLERANCE, stop)?;
    let jump = largest(&axes.coefficient_change(parameters, &fit.parameters));
    let is_usable = fit.remainder < MAX_REMAINING_GAIN && jump < MAX_COEFFICIENT_JUMP;
    Ok(is_usable.then(|| [engine.mean_and_variance().0, fit.parameters].concat()))
}

impl Surrogate {
    /// Builds it from an engine whose accepted state is the variational fit. `anchored` is the index of a free log SD.
    pub fn new(engine: &mut Engine, axes: &Axes, anchored: Option<usize>, stop: &Stop) -> Result<Self> {
        let (model, pattern) = (engine.model().clone(), engine.positive_curvature(stop)?.0);
        let symbolic = Arc::new(model.latent_prior.analyse(&pattern, stop)?);
        let prior_slots = model.latent_prior.slots(&pattern);
        let mut surrogate =
            Self { model, pattern, symbolic, prior_slots, anchored, anchors: vec![], linear_changes: vec![] };
        surrogate.add_anchor(engine, axes, stop)?;
        require(surrogate.anchors.len() == 1, "the field is impossible where the chains would start")?;
        if let Some(parameter) = anchored {
            surrogate.add_outer_anchors(engine, axes, parameter, stop)?;
        }
        let changes = (0..axes.theta.len()).map(|axis| surrogate.linear_change(engine, axes, axis, stop));
        surrogate.linear_changes = changes.collect::<Result<_>>()?;
        Ok(surrogate)
    }

    /// Steps away from the mode along one log SD in each direction, until a fit fails. The rest of θ follows its
    /// regression on that log SD. The engine is left at the mode.
    fn add_outer_anchors(&mut self, engine: &mut Engine, axes: &Axes, parameter: usize, stop: &Stop) -> Result<()> {
        let loadings: Vec<f64> = axes.theta.iter().map(|axis| axis[parameter]).collect();
        let (se, covariances) = (dot(&loadings, &loadings).sqrt(), combination(&loadings, &axes.theta));
        engine.checkpoint();
        for sign in [-1.0, 1.0] {
            for _ in 0..ANCHORS_PER_SIDE {
                let mut parameters = self.model.parameters(engine.accepted_point()).to_vec();
                add_scaled(&mut parameters, sign * se.min(MAX_ANCHOR_SPACING) / (se * se), &covariances);
                if refit(engine, axes, &parameters, stop)?.is_none() {
                    break;
                }
                engine.accept();
                self.add_anchor(engine, axes, stop)?;
            }
            engine.restore();
        }
        Ok(())
    }

    /// Adds an anchor at the engine's accepted state. C leaves out negative curvature and so exceeds the truth. The
    /// other terms are chosen to give the coefficients their true information there, and u its true response to them.
    fn add_anchor(&mut self, engine: &mut Engine, axes: &Axes, stop: &Stop) -> Result<()> {
        let (responses, marginal_information) = engine.responses(&axes.coefficients, stop)?;
        let (point, n) = (engine.accepted_point(), self.pattern.size());
        let Some(gmrf) = self.model.latent_prior.at(&point[n..]) else { return Ok(()) };
        let curvature = engine.positive_curvature(stop)?.1;
        let matrix = self.plus_prior(&curvature, &gmrf);
        let cross_terms: Vec<_> = responses.iter().map(|of| self.pattern.multiply(&matrix, &of[..n])).collect();
        let through_latent = cross_terms.iter().flat_map(|cross| responses.iter().map(|response| dot(cross, response)));
        let information = marginal_information.iter().zip(through_latent).map(|(left, lost)| left + lost).collect();
        let mut quadratic = Quadratic { curvature, cross_terms, information, linear: vec![] };
        quadratic.linear = self.linear_terms_for_mode(&quadratic, &gmrf, axes, point);
        self.anchors.push(Anchor { log_sd: self.anchored_log_sd(&point[n..]), quadratic });
        self.anchors.sort_by(|a, b| a.log_sd.total_cmp(&b.log_sd));
        Ok(())
    }

    /// Refits one standard error along an axis of θ, and returns the linear terms there less those of the anchors.
    fn linear_change(&self, engine: &mut Engine, axes: &Axes, axis: usize, stop: &Stop) -> Result<Vec<f64>> {
        let standard_theta: Vec<f64> = (0..axes.theta.len()).map(|k| f64::from(k == axis)).collect();
        let Some(point) = refit(engine, axes, &axes.parameters(&standard_theta), stop)? else { return Ok(vec![]) };
        let parameters = self.model.parameters(&point);
        let Some(gmrf) = self.model.latent_prior.at(parameters) else { return Ok(vec![]) };
        let quadratic = self.interpolated(parameters);
        let mut change = self.linear_terms_for_mode(&quadratic, &gmrf, axes, &point);
        add_scaled(&mut change, -1.0, &quadratic.linear);
        Ok(change)
    }

    /// The linear terms that put the mode of a quadratic plus the log prior at `point`.
    fn linear_terms_for_mode(&self, quadratic: &Quadratic, gmrf: &Gmrf, axes: &Axes, point: &[f64]) -> Vec<f64> {
        let (latent, parameters) = point.split_at(self.pattern.size());
        let t = axes.coefficient_change(&axes.centre, parameters);
        let mut linear = self.pattern.multiply(&self.plus_prior(&quadratic.curvature, gmrf), latent);
        quadratic.cross_terms.iter().zip(&t).for_each(|(cross, t)| add_scaled(&mut linear, -t, cross));
        let rows = quadratic.information.chunks(t.len().max(1)).zip(&quadratic.cross_terms);
        linear.extend(rows.map(|(row, cross)| dot(row, &t) - dot(cross, latent)));
        linear
    }

    fn anchored_log_sd(&self, parameters: &[f64]) -> f64 {
        self.anchored.map_or(0.0, |index| parameters[index])
    }

    /// Interpolates between the two nearest anchors. Beyond them all, it is the last one's.
    fn interpolated(&self, parameters: &[f64]) -> Quadratic {
        let log_sd = self.anchored_log_sd(parameters);
        let count_below = self.anchors.partition_point(|anchor| anchor.log_sd < log_sd);
        let below = &self.anchors[count_below.saturating_sub(1)];
        let mut quadratic = below.quadratic.clone();
        if let Some(above) = self.anchors.get(count_below).filter(|_| count_below > 0) {
            quadratic.interpolate(&above.quadratic, (log_sd - below.log_sd) / (above.log_sd - below.log_sd));
        }
        quadratic
    }

    /// The surrogate at one θ, which is given both among the parameters and in standard errors.
    pub fn at(&self, parameters: &[f64], standard_theta: &[f64]) -> Quadratic {
        let mut quadratic = self.interpolated(parameters);
        for (change, step) in self.linear_changes.iter().zip(standard_theta) {
            add_scaled(&mut quadratic.linear, MAX_EXTRAPOLATION * (step / MAX_EXTRAPOLATION).tanh(), change);
        }
        quadratic
    }

    /// Q + C, on the surrogate's pattern.
    pub fn plus_prior(&self, curvature: &[f64], gmrf: &Gmrf) -> Vec<f64> {
        let mut matrix = gmrf.precision(&self.prior_slots, self.pattern.slots());
        add_scaled(&mut matrix, 1.0, curvature);
        matrix
    }
}
