//! The multinomial no-U-turn sampler (Hoffman and Gelman 2014; Betancourt 2017), for a density near the
//! standard normal. That part of the motion is an exact rotation (Shahbaba et al. 2014), so the step size
//! depends on how far the density is from normal, and not on how many dimensions it has.
//!
//! A step that meets a sharper bend than it can follow is split into smaller ones.

use super::{Rng, log_uniform, normals};
use crate::control::Result;
use crate::numeric::Real;
use crate::numeric::vector::{add_scaled, dot};

const DEEPEST: usize = 9;
/// A step is halved until the energy along it stays within a range of this. Past that many halvings it has diverged.
const MOST_ERROR: f64 = 3.0;
const MOST_HALVINGS: u32 = 6;

#[derive(Clone)]
pub struct Position {
    pub z: Vec<f64>,
    pub log_density: f64,
    /// The gradient of the log density, less the standard normal's.
    pub force: Vec<f64>,
}

#[derive(Clone)]
struct Phase {
    position: Position,
    momentum: Vec<f64>,
}

impl Phase {
    fn energy(&self) -> f64 {
        0.5 * dot(&self.momentum, &self.momentum) - self.position.log_density
    }
}

/// A stretch of a trajectory, in the order in which it was made.
struct Tree {
    first_momentum: Vec<f64>,
    last: Phase,
    momentum_sum: Vec<f64>,
    chosen: Position,
    log_weight: f64,
}

pub struct Transition {
    pub position: Position,
    pub acceptance: f64,
    pub diverged: bool,
}

struct Builder<'a, F> {
    density: F,
    rng: &'a mut Rng,
    energy: f64,
    accepted: f64,
    steps: f64,
    diverged: bool,
}

/// Whether a stretch with these ends and this sum of momenta is still lengthening.
fn is_open(ends: [&[f64]; 2], sums: [&[f64]; 2]) -> bool {
    ends.iter().all(|end| dot(end, sums[0]) + dot(end, sums[1]) > 0.0)
}

impl<F: Fn(Vec<f64>) -> Result<Position>> Builder<'_, F> {
    /// Goes `size` in 2^`halvings` steps. `None` if the energy's range on the way is too great.
    fn travel(&self, from: &Phase, size: f64, halvings: u32) -> Result<Option<Phase>> {
        let (size, mut at, mut range) = (size / f64::from(1 << halvings), from.clone(), [from.energy(); 2]);
        let (sin, cos) = size.sin_cos();
        for _ in 0..1 << halvings {
            let Phase { position: Position { mut z, force, .. }, mut momentum } = at;
            add_scaled(&mut momentum, 0.5 * size, &force);
            z.iter_mut().zip(&mut momentum).for_each(|(z, p)| (*z, *p) = (cos * *z + sin * *p, cos * *p - sin * *z));
            let position = (self.density)(z)?;
            add_scaled(&mut momentum, 0.5 * size, &position.force);
            at = Phase { position, momentum };
            let energy = at.energy();
            range = [range[0].min(energy), range[1].max(energy)];
            if !energy.is_finite() || range[1] - range[0] > MOST_ERROR {
                return Ok(None);
            }
        }
        Ok(Some(at))
    }

    /// With the fewest halvings that serve. `None` if none do, or if the way back would take fewer.
    fn refined(&mut self, from: &Phase, size: f64) -> Result<Option<Phase>> {
        for halvings in 1..=MOST_HALVINGS {
            let Some(to) = self.travel(from, size, halvings)? else { continue };
            for fewer in 0..halvings {
                if self.travel(&to, -size, fewer)?.is_some() {
                    return Ok(None);
                }
            }
            return Ok(Some(to));
        }
        self.diverged = true;
        Ok(None)
    }

    fn step(&mut self, from: &Phase, size: f64) -> Result<Option<Tree>> {
        let whole = self.travel(from, size, 0)?;
        self.steps += 1.0;
        // A split step counts as refused, so that warm-up shortens the step.
        self.accepted += whole.as_ref().map_or(0.0, |to| (self.energy - to.energy()).min(0.0).exp());
        let Some(last) = (if whole.is_some() { whole } else { self.refined(from, size)? }) else { return Ok(None) };
        let log_weight = self.energy - last.energy();
        Ok(Some(Tree {
            first_momentum: last.momentum.clone(),
            momentum_sum: last.momentum.clone(),
            chosen: last.position.clone(),
            last,
            log_weight,
        }))
    }

    /// Appends `next`, and returns whether the whole may go on. With `eager`, the later half is favoured.
    fn join(&mut self, tree: &mut Tree, next: Tree, eager: bool) -> bool {
        let open = is_open([&tree.first_momentum, &next.last.momentum], [&tree.momentum_sum, &next.momentum_sum])
            && is_open([&tree.first_momentum, &next.first_momentum], [&tree.momentum_sum, &next.first_momentum])
            && is_open([&tree.last.momentum, &next.last.momentum], [&tree.last.momentum, &next.momentum_sum]);
        let total = tree.log_weight.log_add_exp(next.log_weight);
        if log_uniform(self.rng) < next.log_weight - if eager { tree.log_weight } else { total } {
            tree.chosen = next.chosen;
        }
        add_scaled(&mut tree.momentum_sum, 1.0, &next.momentum_sum);
        (tree.last, tree.log_weight) = (next.last, total);
        open
    }

    fn build(&mut self, from: &Phase, size: f64, depth: usize) -> Result<Option<Tree>> {
        if depth == 0 {
            return self.step(from, size);
        }
        let Some(mut tree) = self.build(from, size, depth - 1)? else { return Ok(None) };
        let Some(next) = self.build(&tree.last, size, depth - 1)? else { return Ok(None) };
        Ok(self.join(&mut tree, next, false).then_some(tree))
    }
}

pub fn transition(
    start: &Position,
    size: f64,
    density: impl Fn(Vec<f64>) -> Result<Position>,
    rng: &mut Rng,
) -> Result<Transition> {
    // The jitter keeps trajectories from all being the same share of the normal's period.
    let mut size = size * (0.8 + 0.4 * log_uniform(rng).exp());
    let mut other_end = Phase { position: start.clone(), momentum: normals(rng, start.z.len()) };
    let (last, momentum) = (other_end.clone(), other_end.momentum.clone());
    let mut builder = Builder { density, rng, energy: last.energy(), accepted: 0.0, steps: 0.0, diverged: false };
    let mut tree =
        Tree { first_momentum: momentum.clone(), momentum_sum: momentum, chosen: start.clone(), last, log_weight: 0.0 };
    for depth in 0..DEEPEST {
        if log_uniform(builder.rng) < 0.5_f64.ln() {
            std::mem::swap(&mut tree.last, &mut other_end);
            (tree.first_momentum, size) = (other_end.momentum.clone(), -size);
        }
        let Some(next) = builder.build(&tree.last, size, depth)? else { break };
        if !builder.join(&mut tree, next, true) {
            break;
        }
    }
    Ok(Transition { position: tree.chosen, acceptance: builder.accepted / builder.steps, diverged: builder.diverged })
}

/// Dual averaging (Hoffman and Gelman 2014).
#[derive(Default)]
pub struct StepSize {
    count: f64,
    error: f64,
    /// Both are relative to [`StepSize::FIRST`].
    log_size: f64,
    log_mean: f64,
}

impl StepSize {
    const FIRST: f64 = 0.3;
    const LONGEST: f64 = 0.65;
    const ACCEPTANCE: f64 = 0.85;

    pub fn size(&self, is_warm: bool) -> f64 {
        Self::FIRST * f64::exp(if is_warm { self.log_mean } else { self.log_size })
    }

    pub fn adapt(&mut self, acceptance: f64) {
        self.count += 1.0;
        self.error += (Self::ACCEPTANCE - acceptance - self.error) / (self.count + 10.0);
        self.log_size = (-self.count.sqrt() / 0.15 * self.error).min((Self::LONGEST / Self::FIRST).ln());
        self.log_mean += (self.log_size - self.log_mean) * self.count.powf(-0.75);
    }
}
