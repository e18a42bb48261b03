//! The variational bound F − ½m'Qm − ½tr(QS) + ½log|Q| + ½log|S| + n/2, maximised over m and S.
//!
//! Each round takes S from a curvature, maximises over m and the coefficients together with S held, and
//! finds the curvature that F has there. At the optimum the two curvatures agree.

use super::curvature::Bending;
use super::engine::{Engine, Setting, State};
use super::pass::Asked;
use super::spread::Spread;
use super::sums::Sums;
use crate::control::Result;
use crate::inference::anderson::Anderson;
use crate::inference::ascent::{Goal, Slope};
use crate::numeric::vector::{add_scaled, dot, largest};
use std::sync::Arc;

const MOST_ROUNDS: usize = 80;
/// The rounds are given up when this many have not halved what remains.
const PATIENCE: usize = 10;
/// A step that multiplies a variance by more than this has come too near to a singular matrix.
const MOST_GROWTH: f64 = 4.0;

impl Engine {
    /// With what more rounds would add to it.
    pub(super) fn bound(
        &mut self,
        state: &mut State,
        profile: bool,
        setting: &Setting,
    ) -> Result<Option<(Slope, f64)>> {
        let (model, stop) = (self.model.clone(), setting.stop);
        let is_current = |spread: &Arc<Spread>| {
            self.has_factor && model.latent_prior.has_same_theta(&spread.parameters, model.parameters(&state.point))
        };
        let Some(mut spread) = (match state.spread.take().filter(is_current) {
            Some(spread) => Some(spread),
            None => self.begin(state, setting)?,
        }) else {
            return Ok(None);
        };
        let (mut mixer, mut damping, mut earlier) = (Anderson::default(), 1.0_f64, vec![]);
        let mut progress = (f64::INFINITY, 0);
        for round in 1.. {
            let asked = Asked::Expected(&spread.moments);
            let Sums { restraint, magnification, contrasts } = model.sums(&state.curvature, &spread, state.is_swinging);
            let goal = Goal { gain: 0.1 * setting.tolerance / magnification, share: 1e-3 / magnification, steps: 20 };
            let before = state.point.clone();
            let summit = self.climb(&mut state.point, (asked, profile), (goal, &restraint), setting)?;
            let variance = |i: usize| spread.inverse[model.layout.pattern.diagonal(i)];
            let moves: Vec<f64> = state.point.iter().zip(before).map(|(now, before)| now - before).collect();
            let held_back =
                restraint.iter().zip(&moves).enumerate().map(|(i, (by, moved))| (by * moved).powi(2) * variance(i));
            let unclimbed = summit.gain + 0.5 * held_back.sum::<f64>();
            // Far from the top, the nodes' weights hold large slopes that will not last.
            let is_far = summit.gain > 1.0;
            let bending = match (is_far, self.is_cautious) {
                (true, _) => Bending::Convex,
                (false, true) => Bending::Positive,
                (false, false) => Bending::Eased(&contrasts),
            };
            let mut change = model.curvature(&state.point, asked, bending, stop)?;
            add_scaled(&mut change, -1.0, &state.curvature);
            let weights = model.importance(&state.curvature, &spread);
            let weighted: Vec<f64> = change.iter().zip(&weights).map(|(change, weight)| change * weight).collect();
            let (remainder, furthest) = (unclimbed + dot(&weighted, &weighted), largest(&weighted));
            if !remainder.is_finite() {
                return Ok(None);
            }
            progress = if remainder < 0.5 * progress.0 { (remainder, round) } else { progress };
            if remainder < setting.tolerance || round == MOST_ROUNDS || round > progress.1 + PATIENCE {
                let at = self.complete(summit.at, &state.point, &spread, setting)?;
                state.spread = Some(spread);
                return Ok(Some((at, remainder)));
            }
            // A change that undoes the last one, and is no smaller, shows that the steps overshoot.
            let overshot = dot(&weighted, &earlier) < -0.8 * dot(&earlier, &earlier);
            state.is_swinging |= overshot && !is_far && furthest > 0.05 && round > 3;
            damping = if overshot && !is_far { (0.5 * damping).max(0.2) } else { (1.2 * damping).min(1.0) };
            if is_far || furthest > 0.5 || (!earlier.is_empty() && remainder > 4.0 * dot(&earlier, &earlier)) {
                mixer.forget();
            }
            let slots = model.layout.pattern.slots();
            if !is_far && magnification > 2.0 && summit.gain * magnification > 0.1 * remainder {
                // The weights are mostly error. A factor with the present shares will let the search finish.
                change[..slots].fill(0.0);
                mixer.forget();
            }
            earlier = weighted;
            let next = mixer.next(&state.curvature, change, &weights, damping);
            let Some((moved, share)) = self.approach(state, &next, &spread, setting)? else { return Ok(None) };
            if share < 1.0 {
                mixer.forget();
            }
            spread = moved;
        }
        Ok(None)
    }

    /// S at a new θ: from the last curvature, or from as near to it as is positive definite.
    fn begin(&mut self, state: &mut State, setting: &Setting) -> Result<Option<Arc<Spread>>> {
        let wanted = std::mem::take(&mut state.curvature);
        if !wanted.is_empty()
            && let Some(spread) = self.spread_of(&wanted, &state.point, setting)?
        {
            state.curvature = wanted;
            return Ok(Some(spread));
        }
        state.curvature = self.model.curvature(&state.point, Asked::Joint, Bending::Convex, setting.stop)?;
        self.spread_of(&state.curvature, &state.point, setting)
    }

    fn spread_of(&mut self, curvature: &[f64], point: &[f64], setting: &Setting) -> Result<Option<Arc<Spread>>> {
        let Some(matrix) = self.factorise(curvature, setting)? else { return Ok(None) };
        let spread =
            self.model.spread(&self.factor, (matrix, curvature), self.model.parameters(point), setting.stop)?;
        Ok(Some(Arc::new(spread)))
    }

    /// Moves the curvature towards `wanted` as far as is safe. Returns S there, and the share of the way.
    fn approach(
        &mut self,
        state: &mut State,
        wanted: &[f64],
        from: &Spread,
        setting: &Setting,
    ) -> Result<Option<(Arc<Spread>, f64)>> {
        let model = self.model.clone();
        for share in (0..12).map(|halvings| 0.5_f64.powi(halvings)) {
            let tried: Vec<f64> =
                state.curvature.iter().zip(wanted).map(|(now, wanted)| now + share * (wanted - now)).collect();
            let Some(spread) = self.spread_of(&tried, &state.point, setting)? else { continue };
            let mut diagonal = (0..model.latent_prior.size()).map(|i| model.layout.pattern.diagonal(i));
            if diagonal.all(|slot| spread.inverse[slot] < MOST_GROWTH * from.inverse[slot]) {
                state.curvature = tried;
                return Ok(Some((spread, share)));
            }
        }
        Ok(None)
    }

    /// Adds the parts of the bound that do not change while S is held.
    fn complete(&self, mut at: Slope, point: &[f64], spread: &Spread, setting: &Setting) -> Result<Slope> {
        let (inverse, pattern, n) = (&spread.inverse, &self.model.layout.pattern, self.model.latent_prior.size());
        let diagonal: f64 =
            (0..n).map(|i| pattern.diagonal(i)).map(|slot| setting.precision[slot] * inverse[slot]).sum();
        let trace = 2.0 * dot(&setting.precision, inverse) - diagonal;
        let half_prior = self.add_field(&mut at, |slot, i, j| inverse[slot] + point[i] * point[j], setting)?;
        at.value += half_prior + 0.5 * (n as f64 - trace - spread.log_determinant);
        Ok(at)
    }
}
