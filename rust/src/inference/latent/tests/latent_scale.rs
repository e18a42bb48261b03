//! Distance bands whose key has a latent scale, where intensity changes strongly with distance.

use super::*;
use crate::family::key::{DistanceError, Key};
use crate::inference::latent::curvature::HessianModification;
use crate::inference::latent::pass::PenalisedObjective;
use crate::inference::latent::term::Objective;
use crate::numeric::hermite::rule;
use crate::numeric::vector::{Eigen, add_scaled, dot};
use crate::problem::Detection;

/// The number of slices of distance, which reach out to 1.
const SLICES: usize = 24;
/// The counts in two bands of each of three transects. The empty one makes a linear term.
const COUNTS: [f64; 6] = [9.0, 14.0, 6.0, 0.0, 12.0, 20.0];
/// The intercept, the log scale, a second argument, and the log SDs of the cells and of the observers.
const PARAMETERS: [f64; 5] = [2.6, -0.7, 0.8, -0.7, -1.4];
/// The log intensity rises by this much from the line to the strip's edge.
const RISE: f64 = 3.0;

/// One variant of the survey.
#[derive(Clone, Copy, Debug)]
struct Survey {
    /// The detection function.
    key: Key,
    /// How many cells of latent intensity lie across each strip. With 0 only the scale is latent.
    cells: usize,
    /// Whether the distances have an error, whose log is then the second argument.
    has_error: bool,
    /// Whether each term has a latent bias as an input before its sum.
    has_bias: bool,
}

/// Variants with dense and bordered low-rank parts, and with none but the scale.
const SURVEYS: [Survey; 6] = [
    Survey { key: Key::HalfNormal, cells: 4, has_error: false, has_bias: false },
    Survey { key: Key::HalfNormal, cells: 0, has_error: false, has_bias: false },
    Survey { key: Key::HalfNormal, cells: 48, has_error: false, has_bias: false },
    Survey { key: Key::HazardRate, cells: 4, has_error: false, has_bias: false },
    Survey { key: Key::Exponential, cells: 4, has_error: false, has_bias: true },
    Survey { key: Key::HalfNormal, cells: 4, has_error: true, has_bias: false },
];

impl Survey {
    /// The number of the cells' variables, which the observers' three follow.
    fn cell_count(self) -> usize {
        (3 * self.cells).max(1)
    }

    /// The row of a transect's log scale. Two observers share each transect.
    fn scale_row(self, transect: usize) -> [(u32, f64); 2] {
        [(transect, 0.9), ((transect + 1) % 3, 0.4)]
            .map(|(observer, share)| ((self.cell_count() + observer) as u32, share))
    }

    /// The row of the log intensity at a distance from a transect.
    fn cell_row(self, transect: usize, distance: f64) -> Vec<(u32, f64)> {
        let cell = transect * self.cells + (distance * self.cells as f64) as usize;
        if self.cells == 0 { vec![] } else { vec![(cell as u32, 1.0)] }
    }

    /// The model, in which each slice has a nearer node and a further one.
    fn model(self) -> Arc<Model> {
        let slice = |bin: usize| {
            let node = |tilt: f32| {
                let distance = ((bin % SLICES) as f64 + 0.5 + 0.5 * f64::from(tilt)) / SLICES as f64;
                let weight = (RISE * distance).exp() / (2 * SLICES) as f64;
                Node { weight, tilt, row: self.cell_row(bin / SLICES, distance) }
            };
            vec![node(-0.5), node(0.5)]
        };
        let plain = |row: &dyn Fn(usize) -> Node, constants: &[usize]| {
            input(&(0..6).map(|term| vec![row(term / 2)]).collect::<Vec<_>>(), constants)
        };
        let error = self.has_error.then(|| (DistanceError::Normal, vec![0.3, 0.6, 0.1, 0.8, 0.4, 0.7]));
        let edges = (0..=SLICES).map(|k| k as f64 / SLICES as f64).collect();
        let detection = Detection { key: self.key, edges, radial: false, error };
        let mut arguments =
            vec![plain(&|transect| Node::on(&self.scale_row(transect)), &[1]), plain(&|_| Node::on(&[]), &[2])];
        arguments.truncate(detection.arguments());
        let bands = (0..6).map(|term| term * SLICES / 2..(term + 1) * SLICES / 2).collect();
        let strips = nodes(&(0..3 * SLICES).map(slice).collect::<Vec<_>>(), &[0]);
        let mut inputs = vec![Input::new(strips, bands, false, Some((detection, arguments))).unwrap()];
        if self.has_bias {
            inputs.insert(0, plain(&|transect| Node::on(&[(self.scale_row(transect)[1].0, 1.0)]), &[]));
        }
        model(vec![poisson(&COUNTS, inputs)], 5, &[(self.cell_count(), 3), (3, 4)])
    }

    /// Some latent variables, followed by the parameters.
    fn point(self) -> Vec<f64> {
        (0..self.cell_count() + 3).map(|i| 0.4 * (1.0 + 2.3 * i as f64).sin()).chain(PARAMETERS).collect()
    }
}

/// The terms' log-likelihood at a point, and its gradient.
fn likelihood(model: &Model, point: &[f64]) -> (f64, Vec<f64>) {
    model.joint(point, &vec![0.0; model.layout.pattern.slots()], &Stop::default()).unwrap()
}

/// A point with one entry moved.
fn moved(point: &[f64], entry: usize, step: f64) -> Vec<f64> {
    point.iter().enumerate().map(|(k, value)| value + step * f64::from(k == entry)).collect()
}

/// The terms' negative Hessian in u, by rows, from differences of the gradient.
fn numerical_curvature(model: &Model, point: &[f64]) -> Vec<f64> {
    let n = model.latent_prior.size();
    let row = |i: usize| {
        let [above, below] = [1e-5, -1e-5].map(|step| likelihood(model, &moved(point, i, step)).1);
        (0..n).map(move |j| (below[j] - above[j]) / 2e-5)
    };
    (0..n).flat_map(row).collect()
}

#[test]
fn the_scale_enters_the_key_under_the_integral() {
    for survey in SURVEYS.into_iter().filter(|survey| !survey.has_error && !survey.has_bias) {
        let (point, mut expected) = (survey.point(), 0.0);
        let latent = |row: &[(u32, f64)]| row.iter().map(|&(i, share)| share * point[i as usize]).sum::<f64>();
        for (term, count) in COUNTS.iter().enumerate() {
            let arguments = [PARAMETERS[1] + latent(&survey.scale_row(term / 2)), PARAMETERS[2]];
            let distances = (0..2400).map(|k| 0.5 * (term % 2) as f64 + (f64::from(k) + 0.5) / 4800.0);
            let density = |distance: f64| {
                let log_intensity = PARAMETERS[0] + RISE * distance + latent(&survey.cell_row(term / 2, distance));
                (log_intensity + survey.key.log_detection(distance, &arguments)).exp() / 4800.0
            };
            let mean: f64 = distances.map(density).sum();
            expected += count * mean.ln() - mean;
        }
        assert_close(likelihood(&survey.model(), &point).0, expected, 0.03);
    }
}

#[test]
fn the_joint_density_has_its_gradient_and_hessian() {
    for survey in SURVEYS {
        let (model, point) = (survey.model(), survey.point());
        for (k, &derivative) in likelihood(&model, &point).1.iter().enumerate() {
            let [above, below] = [1e-5, -1e-5].map(|step| likelihood(&model, &moved(&point, k, step)).0);
            assert_close(derivative, (above - below) / 2e-5, 1e-6);
        }
        let (n, stop) = (model.latent_prior.size(), &Stop::default());
        let curvature = model.curvature(&point, Objective::Joint, HessianModification::Exact, stop).unwrap();
        let mut dense = vec![0.0; n * n];
        model
            .layout
            .pattern
            .entries()
            .zip(&curvature)
            .filter(|((i, _), _)| *i < n)
            .for_each(|((i, j), x)| dense[i * n + j] = *x);
        for (_, _, low_rank) in model.layout.parts.iter().flat_map(|part| part.each_low_rank(&curvature)) {
            low_rank.dense_entries().for_each(|(i, j, value)| dense[i as usize * n + j as usize] += value);
        }
        for (k, expected) in numerical_curvature(&model, &point).into_iter().enumerate().filter(|(k, _)| k % n <= k / n)
        {
            assert_close(dense[k], expected, 1e-6);
        }
    }
}

#[test]
fn laplace_matches_dense_algebra() {
    for survey in SURVEYS {
        let model = survey.model();
        let (engine, outcome) = converged(&model, false, &PARAMETERS);
        let (point, n) = (engine.accepted_point(), model.latent_prior.size());
        let ((mut expected, gradient), mut hessian) = (likelihood(&model, point), numerical_curvature(&model, point));
        for i in 0..n {
            let precision = (-2.0 * PARAMETERS[if i < survey.cell_count() { 3 } else { 4 }]).exp();
            assert_close(gradient[i], precision * point[i], 1e-5);
            hessian[i * n + i] += precision;
            expected += 0.5 * (precision.ln() - precision * point[i] * point[i]);
        }
        expected -= 0.5 * Eigen::of(&hessian).values.iter().map(|value| value.ln()).sum::<f64>();
        assert_close(outcome.value, expected, 1e-6);
    }
}

/// The ELBO's gradient is only right if S is its maximum, so this checks the variational curvature too.
#[test]
fn both_engines_gradients_are_the_slopes_of_their_values() {
    for (survey, is_variational) in SURVEYS.into_iter().flat_map(|survey| [(survey, false), (survey, true)]) {
        let (mut engine, outcome) = converged(&survey.model(), is_variational, &PARAMETERS);
        for (k, derivative) in outcome.gradient.into_iter().enumerate() {
            let mut at =
                |step| engine.evaluate(&moved(&PARAMETERS, k, step), false, 1e-13, &Stop::default()).unwrap().value;
            let expected = (at(1e-4) - at(-1e-4)) / 2e-4;
            // With a second input the core changes with the scale, and the curvature takes only its mean.
            assert_close(derivative, expected, if is_variational && survey.has_bias { 1e-3 } else { 1e-5 });
        }
    }
}

#[test]
fn the_expectation_is_close_to_brute_force() {
    for cells in [0, 1, 4] {
        let model = Survey { cells, ..SURVEYS[0] }.model();
        let (engine, n) = (converged(&model, true, &PARAMETERS).0, model.latent_prior.size());
        let (moments, point) = (engine.accepted_moments().unwrap(), engine.accepted_point());
        let precision = &vec![0.0; model.layout.pattern.slots()];
        let objective = PenalisedObjective { terms: Objective::Expected(&moments.of_parts), precision };
        let found = model.value_and_gradient(point, objective, &Stop::default()).unwrap().value;

        // Each term depends on its scale and on at most two cells, which a product rule can cover.
        let (covariance, mut expected) = (dense_covariance(&engine), 0.0);
        for (term, count) in COUNTS.iter().enumerate() {
            let survey = Survey { cells, ..SURVEYS[0] };
            let distances = [0.1, 0.4].map(|distance| distance + 0.5 * (term % 2) as f64);
            let in_cells = distances.into_iter().flat_map(|distance| survey.cell_row(term / 2, distance));
            let mut variables: Vec<usize> =
                in_cells.chain(survey.scale_row(term / 2)).map(|(i, _)| i as usize).collect();
            variables.dedup();
            let among: Vec<f64> = variables
                .iter()
                .flat_map(|i| variables.iter().map(|j| covariance[i * n + j]).collect::<Vec<_>>())
                .collect();
            let (root, points, m) =
                (Eigen::of(&among).mapped(f64::sqrt), rule(0.1).collect::<Vec<_>>(), variables.len());
            for number in 0..points.len().pow(m as u32) {
                let picked = (0..m).map(|k| points[number / points.len().pow(k as u32) % points.len()]);
                let ((white, weights), mut latent): ((Vec<_>, Vec<_>), _) = (picked.unzip(), vec![0.0; n]);
                variables.iter().zip(root.chunks(m)).for_each(|(&i, row)| latent[i] = dot(row, &white));
                add_scaled(&mut latent, 1.0, point);
                let log_mean =
                    super::super::inputs(&model.problem, 0, &PARAMETERS, &latent, &Stop::default()).unwrap()[term];
                expected += weights.iter().product::<f64>() * (count * log_mean - log_mean.exp());
            }
        }
        // With one cell to a band nothing is approximated. With two, the log of their sum is taken as normal.
        assert_close(found, expected, if cells < 2 { 1e-4 } else { 0.3 });
    }
}

#[test]
fn only_one_scale_in_a_term_and_no_other_argument_may_be_latent() {
    let latent = || input(&[vec![Node::on(&[(0, 1.0)])]], &[]);
    let strip = |key: Key| {
        let detection = Detection { key, edges: vec![0.0, 0.5, 1.0], radial: false, error: None };
        let (slices, arguments) = (nodes(&vec![vec![Node::on(&[])]; 2], &[]), vec![latent(); key.arguments()]);
        Input::new(slices, vec![0..2; 1], false, Some((detection, arguments)))
    };
    assert!(strip(Key::HazardRate).is_err_and(|error| error.to_string().contains("only the scale may be latent")));
    let scaled = strip(Key::HalfNormal).unwrap();
    assert_eq!(Problem::new(vec![poisson(&[1.0], vec![scaled.clone()])], 0).unwrap().latent(), 1);
    let columns = [("count".into(), vec![1.0]), ("exposure".into(), vec![1.0])].into();
    let family = family::build("poisson", family::Data { terms: 1, columns, options: vec![] }).unwrap();
    assert!(Block::new(family, vec![scaled; 2], 1).is_err_and(|error| error.to_string().contains("only one")));
}
