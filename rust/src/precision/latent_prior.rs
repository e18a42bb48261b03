//! The joint prior of all the effects, as the engines see it.
//!
//! Every method takes the problem's whole parameter vector, and every gradient is in that vector. Factors find their
//! hyperparameters in it by index, so effects may share them.

use super::effect::{Effect, KroneckerFactor, kronecker};
use super::{Differentiated, LogSd};
use crate::control::{Result, Stop, require};
use crate::numeric::vector::dot;
use crate::quadrature::Point;
use crate::sparse::{Lists, Pattern, Period, Symbolic};

/// Independent effects, whose variables follow each other in order.
pub struct LatentPrior {
    effects: Vec<Effect>,
    size: usize,
}

/// A parameter that is the log SD of some latent variables.
pub struct Scale {
    /// Its index in the parameter vector.
    pub parameter: usize,
    /// The variables that it scales. One that it scales through two factors is listed twice.
    pub variables: Vec<u32>,
}

/// A [`LatentPrior`] at one possible value of θ: the distribution N(0, Q⁻¹).
pub struct Gmrf<'a> {
    blocks: Vec<Block<'a>>,
    size: usize,
    parameter_count: usize,
}

/// One effect's block of Q, as the hyperparameters and the values of each of its factors.
struct Block<'a> {
    effect: &'a Effect,
    thetas: Vec<Vec<f64>>,
    values: Vec<Vec<f64>>,
}

impl LatentPrior {
    /// Each effect is given as its Kronecker factors.
    pub fn new(factors_by_effect: Vec<Vec<KroneckerFactor>>) -> Result<Self> {
        require(!factors_by_effect.is_empty(), "a latent prior needs at least one effect")?;
        let (mut effects, mut size) = (vec![], 0);
        for factors in factors_by_effect {
            let effect = Effect::new(factors, size)?;
            size = effect.variables.end;
            effects.push(effect);
        }
        Ok(Self { effects, size })
    }

    /// The number of latent variables.
    pub fn size(&self) -> usize {
        self.size
    }

    /// For each effect, one more than its last variable.
    pub fn effect_ends(&self) -> Vec<usize> {
        self.effects.iter().map(|effect| effect.variables.end).collect()
    }

    /// The indices of the hyperparameters in the parameter vector. A shared one is repeated.
    fn indices(&self) -> impl Iterator<Item = usize> {
        self.effects.iter().flat_map(|effect| &effect.factors).flat_map(|factor| factor.indices.iter().copied())
    }

    /// Fails unless a vector of `count` parameters holds every hyperparameter.
    pub fn require_parameters(&self, count: usize) -> Result<()> {
        require(self.indices().all(|index| index < count), "a hyperparameter's index lies beyond the parameters")
    }

    /// Whether two parameter vectors agree in every hyperparameter.
    pub fn has_same_theta(&self, first: &[f64], second: &[f64]) -> bool {
        self.indices().all(|index| first.get(index) == second.get(index))
    }

    /// The position of each latent variable that has one.
    pub fn positions(&self) -> Vec<Option<Point>> {
        self.effects.iter().flat_map(Effect::positions).collect()
    }

    /// The period of each latent variable that has one.
    pub fn periods(&self) -> Vec<Option<Period>> {
        self.effects.iter().flat_map(Effect::periods).collect()
    }

    /// Analyses a pattern over the latent variables and any borders.
    pub fn analyse(&self, pattern: &Pattern, stop: &Stop) -> Result<Symbolic> {
        Symbolic::with_periods(pattern, &self.positions(), &self.periods(), stop)
    }

    /// The pairs of variables at which Q has an entry.
    pub fn cliques(&self) -> Lists {
        let mut cliques = Lists::default();
        for effect in &self.effects {
            effect.for_each_entry(|entry| cliques.push([entry.row, entry.column]));
        }
        cliques
    }

    /// Where Q's entries lie in a pattern that holds its cliques.
    pub fn slots(&self, pattern: &Pattern) -> Vec<u32> {
        let mut slots = vec![];
        for effect in &self.effects {
            effect.for_each_entry(|entry| slots.push(pattern.slot(entry.row, entry.column) as u32));
        }
        slots
    }

    /// The parameters that are log SDs, each once, in the order in which the effects first use them.
    pub fn scales(&self) -> Vec<Scale> {
        let mut scales: Vec<Scale> = vec![];
        for effect in &self.effects {
            for (number, factor) in effect.factors.iter().enumerate() {
                for LogSd { hyperparameter, levels } in factor.precision.log_sds() {
                    let parameter = factor.indices[hyperparameter];
                    let all = effect.variables.clone().zip(effect.levels(number));
                    let variables =
                        all.filter(|(_, level)| levels.contains(level)).map(|(variable, _)| variable as u32);
                    match scales.iter_mut().find(|scale| scale.parameter == parameter) {
                        Some(scale) => scale.variables.extend(variables),
                        None => scales.push(Scale { parameter, variables: variables.collect() }),
                    }
                }
            }
        }
        scales
    }

    /// The prior at these parameters, or `None` where θ is impossible.
    pub fn at(&self, parameters: &[f64]) -> Option<Gmrf<'_>> {
        let finite = |&index: &usize| parameters.get(index).copied().filter(|value| value.is_finite());
        let mut blocks = vec![];
        for effect in &self.effects {
            let mut block = Block { effect, thetas: vec![], values: vec![] };
            for factor in &effect.factors {
                let theta: Vec<f64> = factor.indices.iter().map(finite).collect::<Option<_>>()?;
                block.values.push(factor.precision.values(&theta)?);
                block.thetas.push(theta);
            }
            blocks.push(block);
        }
        Some(Gmrf { blocks, size: self.size, parameter_count: parameters.len() })
    }
}

impl Block<'_> {
    /// Each factor with its hyperparameters.
    fn factors(&self) -> impl Iterator<Item = (&KroneckerFactor, &[f64])> {
        self.effect.factors.iter().zip(self.thetas.iter().map(Vec::as_slice))
    }

    /// The power of a factor's determinant in the block's, which is the product of the other factors' sizes.
    fn multiplicity(&self, factor: &KroneckerFactor) -> f64 {
        (self.effect.variables.len() / factor.precision.size()) as f64
    }
}

impl Differentiated {
    /// Adds a multiple of a function of one factor's hyperparameters to a function of the whole parameter vector.
    fn add(&mut self, times: f64, part: &Self, factor: &KroneckerFactor) {
        self.value += times * part.value;
        for (&index, derivative) in factor.indices.iter().zip(&part.gradient) {
            self.gradient[index] += times * derivative;
        }
    }
}

impl Gmrf<'_> {
    fn zero(&self) -> Differentiated {
        Differentiated { value: 0.0, gradient: vec![0.0; self.parameter_count] }
    }

    /// Q, on a pattern of `len` slots. `slots` comes from [`LatentPrior::slots`].
    pub fn precision(&self, slots: &[u32], len: usize) -> Vec<f64> {
        let (mut matrix, mut slots) = (vec![0.0; len], slots.iter());
        for Block { effect, values, .. } in &self.blocks {
            let (leading, trailing) = (&values[0], kronecker(&values[1..]));
            effect.for_each_entry(|entry| {
                if let Some(&slot) = slots.next() {
                    matrix[slot as usize] = leading[entry.leading_slot] * trailing[entry.trailing_slot];
                }
            });
        }
        matrix
    }

    /// log|Q| and its gradient. Both are NaN where rounding makes Q singular.
    pub fn log_determinant(&self, stop: &Stop) -> Result<Differentiated> {
        let mut sum = self.zero();
        for block in &self.blocks {
            for (factor, theta) in block.factors() {
                sum.add(block.multiplicity(factor), &factor.precision.log_determinant(theta, stop)?, factor);
            }
        }
        Ok(sum)
    }

    /// log|Q|, with each factor's to within about 0.001. It is much faster once many have been asked for.
    pub fn approximate_log_determinant(&self, stop: &Stop) -> Result<f64> {
        let mut sum = 0.0;
        for block in &self.blocks {
            for (factor, theta) in block.factors() {
                sum += block.multiplicity(factor) * factor.precision.approximate_log_determinant(theta, stop)?;
            }
        }
        Ok(sum)
    }

    /// ½ log|Q| − ½ tr(QM) and its gradient. Up to a constant, that is the mean log density of a u whose second moment
    /// E(uu') is M. `moment` gives an entry of M from its slot, its row and its column.
    pub fn expected_log_density(
        &self,
        slots: &[u32],
        moment: impl Fn(usize, usize, usize) -> f64,
        stop: &Stop,
    ) -> Result<Differentiated> {
        let (mut twice, mut slots) = (self.log_determinant(stop)?, slots.iter());
        for block in &self.blocks {
            let in_values = block.effect.trace_gradients(&block.values, |entry| {
                slots.next().map_or(0.0, |&slot| moment(slot as usize, entry.row as usize, entry.column as usize))
            });
            twice.value -= dot(&in_values[0], &block.values[0]);
            for ((factor, theta), in_values) in block.factors().zip(&in_values) {
                for (&index, derivative) in factor.indices.iter().zip(factor.precision.derivatives(theta)) {
                    twice.gradient[index] -= dot(in_values, &derivative);
                }
            }
        }
        Ok(Differentiated {
            value: 0.5 * twice.value,
            gradient: twice.gradient.iter().map(|each| 0.5 * each).collect(),
        })
    }

    /// The factors' joint hyperpriors, up to a constant. Where several factors put one on the very same
    /// hyperparameters, as when two effects share a covariance, only the first counts.
    pub fn log_hyperprior(&self) -> Differentiated {
        let (mut sum, mut counted) = (self.zero(), vec![]);
        for (factor, theta) in self.blocks.iter().flat_map(Block::factors) {
            if !counted.contains(&&factor.indices)
                && let Some(density) = factor.precision.log_hyperprior(theta)
            {
                sum.add(1.0, &density, factor);
                counted.push(&factor.indices);
            }
        }
        sum
    }

    /// Turns independent standard normal numbers into a draw of the latent variables.
    pub fn draw(&self, white: &[f64], stop: &Stop) -> Result<Vec<f64>> {
        require(white.len() == self.size, "a draw needs a number for each latent variable")?;
        let mut draw = Vec::with_capacity(self.size);
        for Block { effect, thetas, .. } in &self.blocks {
            draw.extend(effect.draw(thetas, &white[effect.variables.clone()], stop)?);
        }
        Ok(draw)
    }
}
