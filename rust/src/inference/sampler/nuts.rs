//! The multinomial no-U-turn sampler (NUTS; Hoffman and Gelman 2014; Betancourt 2017), for a density near the standard
//! normal. The Hamiltonian is split, and that normal's part of the motion is an exact rotation (Shahbaba et al. 2014).
//! So the step size depends on how far the density is from normal, and not on how many dimensions it has.
//!
//! A step that meets more curvature than it can follow is divided into 2, 4, 8… substeps.

use super::{Rng, log_uniform, normals};
use crate::control::Result;
use crate::numeric::Real;
use crate::numeric::vector::{add_scaled, dot};

/// The most doublings of a trajectory, which then has 511 steps. Near a normal it turns back within about a dozen, so
/// this only bounds the cost where the approximation is poor.
const MAX_TREE_DEPTH: usize = 9;
/// A step is halved until the energy along it stays within a range of this. The value is empirical: an error of 3
/// already cuts a point's weight to a twentieth.
const MAX_ENERGY_RANGE: f64 = 3.0;
/// A step that still fails after this many halvings, in 64 substeps, has diverged. The value is empirical.
const MAX_HALVINGS: u32 = 6;
/// Each trajectory's step size is moved at random by up to this share. Otherwise all could last the same part of the
/// normal's period, and resonate. The value is conventional.
const JITTER: f64 = 0.2;

/// A value of z with the target's density there.
#[derive(Clone)]
pub struct Position {
    pub z: Vec<f64>,
    pub log_density: f64,
    /// The gradient of the log density, less the standard normal's.
    pub residual_gradient: Vec<f64>,
}

#[derive(Clone)]
struct PhasePoint {
    position: Position,
    momentum: Vec<f64>,
}

impl PhasePoint {
    /// The Hamiltonian.
    fn energy(&self) -> f64 {
        0.5 * dot(&self.momentum, &self.momentum) - self.position.log_density
    }
}

/// Consecutive points of a trajectory. "First" and "last" follow the order in which they were made.
struct Tree {
    first_momentum: Vec<f64>,
    last: PhasePoint,
    momentum_sum: Vec<f64>,
    /// One of its points, drawn by their weights.
    chosen: Position,
    /// The log of the sum of its points' weights. A point's weight is exp(−energy), relative to the start's.
    log_weight: f64,
}

impl Tree {
    fn leaf(point: PhasePoint, log_weight: f64) -> Self {
        let (momentum, chosen) = (point.momentum.clone(), point.position.clone());
        Self { first_momentum: momentum.clone(), momentum_sum: momentum, chosen, last: point, log_weight }
    }
}

/// How a point is chosen from two trees that are joined (Betancourt 2017).
#[derive(Clone, Copy)]
enum Sampling {
    /// Each tree is chosen in proportion to its weight.
    Uniform,
    /// The newer tree is favoured, which takes the chain further.
    Biased,
}

/// The outcome of one trajectory.
pub struct Transition {
    pub position: Position,
    /// The mean over its steps of the Metropolis acceptance probability, by which the step size is tuned.
    pub acceptance: f64,
    pub diverged: bool,
}

/// Builds the trees of one trajectory, and keeps its statistics.
struct TreeBuilder<'a, F> {
    evaluate: F,
    rng: &'a mut Rng,
    initial_energy: f64,
    acceptance_sum: f64,
    step_count: f64,
    diverged: bool,
}

/// The no-U-turn criterion: whether the momenta at both ends still point along the sum of all the momenta between.
/// That sum is given in two parts.
fn has_no_u_turn(ends: [&[f64]; 2], sums: [&[f64]; 2]) -> bool {
    ends.iter().all(|end| dot(end, sums[0]) + dot(end, sums[1]) > 0.0)
}

impl<F: Fn(Vec<f64>) -> Result<Position>> TreeBuilder<'_, F> {
    /// Integrates over one step in 2^`halvings` substeps, each a half kick, a rotation and a half kick. It fails if the
    /// energy ranges too widely on the way.
    fn integrate(&self, from: &PhasePoint, step_size: f64, halvings: u32) -> Result<Option<PhasePoint>> {
        let (size, mut at, mut range) = (step_size / f64::from(1 << halvings), from.clone(), [from.energy(); 2]);
        let (sin, cos) = size.sin_cos();
        for _ in 0..1 << halvings {
            let PhasePoint { position: Position { mut z, residual_gradient, .. }, mut momentum } = at;
            add_scaled(&mut momentum, 0.5 * size, &residual_gradient);
            z.iter_mut().zip(&mut momentum).for_each(|(z, p)| (*z, *p) = (cos * *z + sin * *p, cos * *p - sin * *z));
            let position = (self.evaluate)(z)?;
            add_scaled(&mut momentum, 0.5 * size, &position.residual_gradient);
            at = PhasePoint { position, momentum };
            let energy = at.energy();
            range = [range[0].min(energy), range[1].max(energy)];
            if !energy.is_finite() || range[1] - range[0] > MAX_ENERGY_RANGE {
                return Ok(None);
            }
        }
        Ok(Some(at))
    }

    /// Integrates over one step with the fewest halvings that succeed. It fails if none do, which is a divergence, or
    /// if the way back would take fewer, which would break reversibility.
    fn integrate_in_substeps(&mut self, from: &PhasePoint, step_size: f64) -> Result<Option<PhasePoint>> {
        for halvings in 1..=MAX_HALVINGS {
            let Some(to) = self.integrate(from, step_size, halvings)? else { continue };
            for fewer in 0..halvings {
                if self.integrate(&to, -step_size, fewer)?.is_some() {
                    return Ok(None);
                }
            }
            return Ok(Some(to));
        }
        self.diverged = true;
        Ok(None)
    }

    /// Takes one step, and returns it as a tree of one point.
    fn step(&mut self, from: &PhasePoint, step_size: f64) -> Result<Option<Tree>> {
        let whole = self.integrate(from, step_size, 0)?;
        self.step_count += 1.0;
        // A step that had to be divided counts as rejected, so that warm-up shortens the steps.
        self.acceptance_sum += whole.as_ref().map_or(0.0, |to| (self.initial_energy - to.energy()).min(0.0).exp());
        let to = if whole.is_some() { whole } else { self.integrate_in_substeps(from, step_size)? };
        Ok(to.map(|to| {
            let log_weight = self.initial_energy - to.energy();
            Tree::leaf(to, log_weight)
        }))
    }

    /// Appends `next` to a tree, and returns whether the trajectory may go on. The criterion is checked for the whole,
    /// and for each of the two with the nearest point of the other, which catches a U-turn at the seam.
    fn join(&mut self, tree: &mut Tree, next: Tree, sampling: Sampling) -> bool {
        let may_go_on =
            has_no_u_turn([&tree.first_momentum, &next.last.momentum], [&tree.momentum_sum, &next.momentum_sum])
                && has_no_u_turn(
                    [&tree.first_momentum, &next.first_momentum],
                    [&tree.momentum_sum, &next.first_momentum],
                )
                && has_no_u_turn([&tree.last.momentum, &next.last.momentum], [&tree.last.momentum, &next.momentum_sum]);
        let total = tree.log_weight.log_add_exp(next.log_weight);
        let compared_with = match sampling {
            Sampling::Uniform => total,
            Sampling::Biased => tree.log_weight,
        };
        if log_uniform(self.rng) < next.log_weight - compared_with {
            tree.chosen = next.chosen;
        }
        add_scaled(&mut tree.momentum_sum, 1.0, &next.momentum_sum);
        (tree.last, tree.log_weight) = (next.last, total);
        may_go_on
    }

    /// Builds a tree of 2^`depth` steps. There is none if a step fails, or if any part of it makes a U-turn.
    fn build(&mut self, from: &PhasePoint, step_size: f64, depth: usize) -> Result<Option<Tree>> {
        if depth == 0 {
            return self.step(from, step_size);
        }
        let Some(mut tree) = self.build(from, step_size, depth - 1)? else { return Ok(None) };
        let Some(next) = self.build(&tree.last, step_size, depth - 1)? else { return Ok(None) };
        Ok(self.join(&mut tree, next, Sampling::Uniform).then_some(tree))
    }
}

/// Draws a momentum, doubles a trajectory forwards or backwards until it makes a U-turn, and chooses one of its points.
pub fn transition(
    start: &Position,
    step_size: f64,
    evaluate: impl Fn(Vec<f64>) -> Result<Position>,
    rng: &mut Rng,
) -> Result<Transition> {
    let mut step_size = step_size * (1.0 - JITTER + 2.0 * JITTER * log_uniform(rng).exp());
    let mut other_end = PhasePoint { position: start.clone(), momentum: normals(rng, start.z.len()) };
    let (initial_energy, mut tree) = (other_end.energy(), Tree::leaf(other_end.clone(), 0.0));
    let mut builder =
        TreeBuilder { evaluate, rng, initial_energy, acceptance_sum: 0.0, step_count: 0.0, diverged: false };
    for depth in 0..MAX_TREE_DEPTH {
        // Half the time, the trajectory is turned round, so that it grows from its other end.
        if log_uniform(builder.rng) < 0.5_f64.ln() {
            std::mem::swap(&mut tree.last, &mut other_end);
            (tree.first_momentum, step_size) = (other_end.momentum.clone(), -step_size);
        }
        let Some(next) = builder.build(&tree.last, step_size, depth)? else { break };
        if !builder.join(&mut tree, next, Sampling::Biased) {
            break;
        }
    }
    let acceptance = builder.acceptance_sum / builder.step_count;
    Ok(Transition { position: tree.chosen, acceptance, diverged: builder.diverged })
}
