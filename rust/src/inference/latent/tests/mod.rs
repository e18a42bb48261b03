//! The engines on small models that are built by hand, against dense algebra and numerical derivatives.

mod latent_scale;
mod sums;

use super::{Engine, Model, Outcome};
use crate::control::Stop;
use crate::family;
use crate::precision::{self, KroneckerFactor, LatentPrior};
use crate::problem::{Block, Design, Input, Loadings, Nodes, Problem};
use std::sync::Arc;

/// One node of an input.
#[derive(Clone, Default)]
struct Node {
    /// Its weight in its sum.
    weight: f64,
    /// Its position across its slice of distance.
    tilt: f32,
    /// Its latent variables, with their shares.
    row: Vec<(u32, f64)>,
}

impl Node {
    /// A node of weight 1 with this row.
    fn on(row: &[(u32, f64)]) -> Self {
        Self { weight: 1.0, tilt: 0.0, row: row.to_vec() }
    }
}

/// Nodes in these bins, whose predictors are their rows plus the parameters `constants`.
fn nodes(bins: &[Vec<Node>], constants: &[usize]) -> Arc<Nodes> {
    let all = bins.concat();
    let (index, loading) = all.iter().flat_map(|node| node.row.iter().copied()).unzip();
    let loadings = Loadings { width: all[0].row.len(), index, loading };
    let design =
        Design { raw: vec![], centre: &[], transform: &[], columns: vec![], constants: constants.to_vec(), loadings };
    let (weights, tilts): (Vec<_>, Vec<_>) = all.iter().map(|node| (node.weight, node.tilt)).unzip();
    let ends: Vec<usize> = (0..=bins.len()).map(|k| bins[..k].iter().map(Vec::len).sum()).collect();
    Arc::new(Nodes::new(design, &vec![0; all.len()], &weights, &tilts, &ends).unwrap())
}

/// An input that gives each term the sum of one bin.
fn input(bins: &[Vec<Node>], constants: &[usize]) -> Input {
    Input::new(nodes(bins, constants), (0..bins.len()).map(|k| k..k + 1).collect(), false, None).unwrap()
}

/// Poisson counts whose log means are the sums of their inputs.
fn poisson(counts: &[f64], inputs: Vec<Input>) -> Arc<Block> {
    let columns = [("count".into(), counts.to_vec()), ("exposure".into(), vec![1.0; counts.len()])].into();
    let family = family::build("poisson", family::Data { terms: counts.len(), columns, options: vec![] }).unwrap();
    Arc::new(Block::new(family, inputs, counts.len()).unwrap())
}

/// A model of this many parameters and some iid effects, each given as its size and the parameter that is its log SD.
fn model(blocks: Vec<Arc<Block>>, parameters: usize, effects: &[(usize, usize)]) -> Arc<Model> {
    let factor = |kind: &str, arrays: &[(&str, Vec<f64>)], indices: Vec<usize>| {
        let data = precision::Data(arrays.iter().map(|(name, values)| (name.to_string(), values.clone())).collect());
        KroneckerFactor { precision: precision::build(kind, data, &Stop::default()).unwrap(), indices }
    };
    let effect = |&(size, log_sd): &(usize, usize)| {
        let variance = factor("unstructured", &[("size", vec![1.0]), ("pairs", vec![])], vec![log_sd]);
        vec![factor("iid", &[("size", vec![size as f64])], vec![]), variance]
    };
    let prior = Arc::new(LatentPrior::new(effects.iter().map(effect).collect()).unwrap());
    Arc::new(Model::new(Arc::new(Problem::new(blocks, parameters).unwrap()), prior, vec![], &Stop::default()).unwrap())
}

/// An engine that has converged at these parameters and accepted the result.
fn converged(model: &Arc<Model>, is_variational: bool, parameters: &[f64]) -> (Engine, Outcome) {
    let mut engine = Engine::new(model.clone(), is_variational, parameters, vec![]).unwrap();
    let outcome = engine.evaluate(parameters, false, 1e-13, &Stop::default()).unwrap();
    assert!(outcome.remainder < 1e-9, "it stopped {} short", outcome.remainder);
    engine.accept();
    (engine, outcome)
}

/// The whole of an engine's S, by rows.
fn dense_covariance(engine: &Engine) -> Vec<f64> {
    let n = engine.model.latent_prior.size();
    (0..n).flat_map(|i| engine.factor.solve(&(0..n).map(|j| f64::from(i == j)).collect::<Vec<_>>())).collect()
}

/// Fails unless two numbers agree to within `tolerance`.
#[track_caller]
fn assert_close(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}
