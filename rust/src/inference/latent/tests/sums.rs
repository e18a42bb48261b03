//! Counts over blocks of cells, with other effects beside the cells' or among them.

use super::*;
use crate::inference::latent::sums::Approximation;
use crate::numeric::vector::{add_scaled, dot};

/// The counts of the blocks. One is high enough to be damped, but not so high that its ELBO has several maxima.
const COUNTS: [f64; 6] = [40.0, 25.0, 0.0, 55.0, 31.0, 120.0];
/// The intercept, and the log SDs of the cells' effect and of another.
const PARAMETERS: [f64; 3] = [3.2, -0.3, -0.7];
/// Blocks of these many cells have dense low-rank parts, and bordered ones.
const SIDES: [usize; 2] = [4, 20];

/// For each block, its `cells` nodes. Each has its own cell's variable, and what `more` gives for its block and cell.
fn blocks(cells: usize, first: usize, more: impl Fn(usize, usize) -> Vec<(u32, f64)>) -> Vec<Vec<Node>> {
    let node = |block: usize, cell: usize| Node {
        weight: (1.0 + (cell % 3) as f64) / (2 * cells) as f64,
        ..Node::on(&[vec![((first + block * cells + cell) as u32, 1.0)], more(block, cell)].concat())
    };
    (0..COUNTS.len()).map(|block| (0..cells).map(|cell| node(block, cell)).collect()).collect()
}

/// The variable of the observer of a block. Two observers follow the cells.
fn observer(cells: usize, block: usize) -> Vec<(u32, f64)> {
    vec![((COUNTS.len() * cells + block % 2) as u32, 1.0)]
}

/// The ELBO, and all that the corrections make of the sums.
fn results(model: &Arc<Model>, parameters: &[f64]) -> [f64; 6] {
    let ((engine, outcome), stop) = (converged(model, true, parameters), &Stop::default());
    let (correction, state) = (engine.elbo_correction(true, stop).unwrap(), &engine.accepted);
    let moments = state.moments.as_ref().unwrap();
    let approximation = Approximation { point: &state.point, curvature: &state.curvature, moments };
    let stabilisers = model.stabilisers(approximation, false, stop).unwrap();
    [
        outcome.value,
        correction.amount,
        correction.within_sum_variance,
        engine.broad_sum_shares(stop).unwrap()[0],
        stabilisers.proximal_weights.iter().sum(),
        stabilisers.leading_variances.concat().iter().sum(),
    ]
}

/// Fails unless the results that `wanted` picks agree to this share of their size.
#[track_caller]
fn assert_alike(found: [f64; 6], expected: [f64; 6], wanted: std::ops::Range<usize>, tolerance: f64) {
    let is_close = |k: usize| (found[k] - expected[k]).abs() <= tolerance * expected[k].abs();
    assert!(wanted.into_iter().all(is_close), "{found:?} and {expected:?}");
}

#[test]
fn a_latent_bias_may_come_before_a_sum_or_after_it_or_among_its_nodes() {
    for cells in SIDES {
        let counts = COUNTS.map(|count| count.max(3.0));
        let fitted =
            |inputs| results(&model(vec![poisson(&counts, inputs)], 3, &[(6 * cells, 1), (2, 2)]), &PARAMETERS);
        let sum = || input(&blocks(cells, 0, |_, _| vec![]), &[0]);
        let bias = || input(&(0..6).map(|block| vec![Node::on(&observer(cells, block))]).collect::<Vec<_>>(), &[]);
        let (before, after) = (fitted(vec![bias(), sum()]), fitted(vec![sum(), bias()]));
        let among = fitted(vec![input(&blocks(cells, 0, |block, _| observer(cells, block)), &[0])]);
        assert!(
            before[1] > 0.1 && before[2] > 0.2 && before[3] > 0.8 && before[4] > 1.0 && before[5] > 0.2,
            "{before:?}"
        );
        assert_alike(before, after, 0..6, 1e-5);
        // As two inputs, the bias and the log sum are taken as jointly normal. Among the nodes that is not needed.
        assert_alike(among, after, 0..1, 1e-4);
        assert_alike(among, after, 1..4, 0.01);
        assert_alike(among, after, 5..6, 0.02);
    }
}

#[test]
fn common_variables_of_no_variance_change_nothing_however_many() {
    for (cells, common) in [(4, 1), (4, 12), (20, 1), (20, 60)] {
        let fitted = |common: u32| {
            let bins = blocks(cells, 0, |_, _| (0..common).map(|k| (6 * cells as u32 + k, 1.0)).collect());
            results(
                &model(vec![poisson(&COUNTS, vec![input(&bins, &[0])])], 3, &[(6 * cells, 1), (60, 2)]),
                &[3.2, -0.3, -9.0],
            )
        };
        assert_alike(fitted(common), fitted(0), 0..6, 1e-4);
    }
}

#[test]
fn rows_without_shares_may_be_of_any_width() {
    let loadings = Loadings { width: 100, index: (0..100).collect(), loading: vec![] };
    let design = Design { raw: vec![], centre: &[], transform: &[], columns: vec![], constants: vec![], loadings };
    let nodes = Nodes::new(design, &[0], &[1.0], &[], &[0, 1]).unwrap();
    assert_eq!(nodes.loadings.row(0).dot(&[0.5; 100]), 50.0);
}

/// The contrasts of some nodes under a dense S, by brute force: Σπ·C(j, j) and Σππ·C(j, l)², with the sum's mean and J.
fn dense_contrasts(bin: &[Node], mean: &[f64], covariance: &[f64]) -> (f64, f64, f64, Vec<f64>) {
    let n = mean.len();
    let between =
        |a: &[f64], b: &[f64]| covariance.chunks(n).zip(a).map(|(line, left)| left * dot(line, b)).sum::<f64>();
    let dense = |node: &Node| {
        let mut row = vec![0.0; n];
        node.row.iter().for_each(|&(i, share)| row[i as usize] += share);
        row
    };
    let mut rows: Vec<_> = bin.iter().map(dense).collect();
    let mass = |(node, row): (&Node, &Vec<f64>)| node.weight * (dot(row, mean) + 0.5 * between(row, row)).exp();
    let total: f64 = bin.iter().zip(&rows).map(mass).sum();
    let shares: Vec<f64> = bin.iter().zip(&rows).map(|each| mass(each) / total).collect();
    let gradient = crate::numeric::vector::combination(&shares, &rows);
    rows.iter_mut().for_each(|row| add_scaled(row, -1.0, &gradient));
    let each = || rows.iter().zip(&shares);
    let squares = each().flat_map(|(a, p)| each().map(move |(b, q)| p * q * between(a, b).powi(2))).sum();
    (each().map(|(row, share)| share * between(row, row)).sum(), squares, total, gradient)
}

/// The ELBO correction of Poisson counts over separate ground by dense algebra. Each term has a bin from each of
/// `sums`.
fn dense_correction(engine: &Engine, counts: &[f64], sums: &[&[Vec<Node>]]) -> f64 {
    let (covariance, (mean, _)) = (dense_covariance(engine), engine.mean_and_variance());
    let between =
        |a: &[f64], b: &[f64]| covariance.chunks(a.len()).zip(a).map(|(line, left)| left * dot(line, b)).sum::<f64>();
    let mut correction = 0.0;
    for (term, count) in counts.iter().enumerate() {
        let each: Vec<_> = sums.iter().map(|bins| dense_contrasts(&bins[term], &mean, &covariance)).collect();
        let (mut gradient, mut log_expected) = (vec![0.0; mean.len()], PARAMETERS[0]);
        for (_, _, total, of_sum) in &each {
            add_scaled(&mut gradient, 1.0, of_sum);
            log_expected += total.ln() - 0.5 * between(of_sum, of_sum);
        }
        let variance = between(&gradient, &gradient);
        let remaining = 1.0 - (log_expected + 0.5 * variance).exp() * variance;
        for (within, squares, ..) in each {
            correction += 0.5 * ((within.exp_m1() - within) * squares / (within * within) * count * remaining).ln_1p();
        }
    }
    correction
}

/// Counts that are near their expectations, so that nothing is damped.
const EVEN_COUNTS: [f64; 6] = [40.0, 25.0, 18.0, 55.0, 31.0, 36.0];

#[test]
fn two_sums_in_one_term_are_both_corrected() {
    for cells in SIDES {
        let (first, second) = (blocks(cells, 0, |_, _| vec![]), blocks(3, 6 * cells, |_, _| vec![]));
        let built = |inputs| model(vec![poisson(&EVEN_COUNTS, inputs)], 3, &[(6 * cells, 1), (18, 2)]);
        let forwards = built(vec![input(&first, &[0]), input(&second, &[])]);
        let found = results(&forwards, &PARAMETERS);
        assert_alike(results(&built(vec![input(&second, &[]), input(&first, &[0])]), &PARAMETERS), found, 0..6, 1e-5);
        let expected = dense_correction(&converged(&forwards, true, &PARAMETERS).0, &EVEN_COUNTS, &[&first, &second]);
        assert_close(found[1], expected, 0.05 * expected);
    }
}

#[test]
fn the_correction_is_near_dense_algebra_where_effects_mix_in_a_row() {
    for cells in SIDES {
        let (first, along) = (6 * cells as u32, |cell: usize| cell as f64 / (cells - 1) as f64);
        let coarse_mesh = |block: usize, cell: usize| {
            let (left, share) = (first + 2 * block as u32, 0.3 + 0.2 * along(cell));
            vec![(left, share), (left + 1, 1.0 - share)]
        };
        let halves = |block: usize, cell: usize| vec![(first + (2 * block + 2 * cell / cells) as u32, 1.0)];
        let slope = |block: usize, cell: usize| vec![(first + block as u32, 2.0 * along(cell) - 1.0)];
        for bins in [blocks(cells, 0, coarse_mesh), blocks(cells, 0, halves), blocks(cells, 0, slope)] {
            let model = model(vec![poisson(&EVEN_COUNTS, vec![input(&bins, &[0])])], 3, &[(6 * cells, 1), (12, 2)]);
            let expected = dense_correction(&converged(&model, true, &PARAMETERS).0, &EVEN_COUNTS, &[&bins]);
            let found = results(&model, &PARAMETERS);
            assert_close(found[1], expected, 0.2 * expected);
            assert_close(found[3], 1.0, 1e-12);
        }
    }
}

/// A smooth's row of this many basis functions from the variable `first` on, for a cell of a block.
fn smooth(first: usize, size: usize, block: usize, cell: usize) -> Vec<(u32, f64)> {
    let x = block as f64 + (cell as f64).sin();
    (0..size).map(|k| ((first + k) as u32, (0.7 * x * (k + 1) as f64).cos() / (k + 1) as f64)).collect()
}

#[test]
fn a_smooth_beside_the_cells_is_corrected_as_by_dense_algebra() {
    for cells in SIDES {
        let bins = blocks(cells, 0, |block, cell| smooth(6 * cells, 8, block, cell));
        let model = model(vec![poisson(&EVEN_COUNTS, vec![input(&bins, &[0])])], 3, &[(6 * cells, 1), (8, 2)]);
        let expected = dense_correction(&converged(&model, true, &PARAMETERS).0, &EVEN_COUNTS, &[&bins]);
        assert_close(results(&model, &PARAMETERS)[1], expected, 0.05 * expected);
    }
}

#[test]
fn a_smooth_alone_makes_no_sum_broad() {
    for size in [8, 24] {
        let node = |block: usize, cell: usize| Node { weight: 0.05, ..Node::on(&smooth(0, size, block, cell)) };
        let bins: Vec<Vec<Node>> = (0..6).map(|block| (0..20).map(|cell| node(block, cell)).collect()).collect();
        let model = model(vec![poisson(&EVEN_COUNTS, vec![input(&bins, &[0])])], 3, &[(size, 2)]);
        assert_eq!(results(&model, &PARAMETERS)[3], 0.0);
    }
}

#[test]
fn the_sign_and_the_units_of_a_slopes_covariate_change_nothing() {
    for (cells, change_within) in [(4, 0.0), (20, 0.0), (4, 1.0), (20, 1.0)] {
        let fitted = |unit: f64| {
            let mut bins = blocks(cells, 0, |_, _| vec![]);
            for (cell, node) in bins.iter_mut().flat_map(|bin| bin.iter_mut().enumerate()) {
                node.row[0].1 = unit * (1.0 + change_within * (2.0 * cell as f64).sin());
            }
            let parameters = [PARAMETERS[0], PARAMETERS[1] - unit.abs().ln()];
            let model = model(vec![poisson(&EVEN_COUNTS, vec![input(&bins, &[0])])], 2, &[(6 * cells, 1)]);
            let mut found = results(&model, &parameters);
            found[4] /= unit * unit;
            let engine = converged(&model, true, &parameters).0;
            let (covariance, (mean, _)) = (dense_covariance(&engine), engine.mean_and_variance());
            let each = bins.iter().map(|bin| dense_contrasts(bin, &mean, &covariance));
            let leading_variance: f64 = each.map(|(within, squares, ..)| squares / within).sum();
            (found, leading_variance, dense_correction(&engine, &EVEN_COUNTS, &[&bins]))
        };
        let (found, leading_variance, correction) = fitted(2.0);
        [-2.0, 500.0].into_iter().for_each(|unit| assert_alike(fitted(unit).0, found, 0..6, 1e-4));
        assert_close(found[5], leading_variance, 0.2 * leading_variance);
        // The correction takes the shares at m. Those are the dense ones only if the nodes have like variances.
        if change_within == 0.0 {
            assert_close(found[1], correction, 0.05 * correction);
        }
        assert!(found[3] > 0.8, "{found:?}");
    }
}

#[test]
fn wide_rows_give_laplaces_covariance_by_dense_algebra() {
    // One smooth comes before the cells and one after. The row ends with a variable that the second has too.
    for (cells, size) in [(1, 1), (1, 9), (4, 3), (4, 9), (20, 9)] {
        let (last, n) = (size + 6 * cells, 2 * size + 6 * cells);
        let more = |block: usize, cell: usize| {
            let repeated = vec![((last + cell / 2 % size) as u32, -0.3)];
            [smooth(0, size - 1, block, cell), smooth(last, size, cell, block), repeated].concat()
        };
        let bins = blocks(cells, size, more);
        let effects = [(size, 2), (6 * cells, 1), (size, 2)];
        let model = model(vec![poisson(&EVEN_COUNTS, vec![input(&bins, &[0])])], 3, &effects);
        let (engine, outcome) = converged(&model, false, &PARAMETERS);
        let (mode, mut precision) = (&engine.accepted.point[..n], vec![vec![0.0; n]; n]);
        (0..n).for_each(|i| precision[i][i] = (-2.0 * PARAMETERS[if (size..last).contains(&i) { 1 } else { 2 }]).exp());
        for (bin, count) in bins.iter().zip(EVEN_COUNTS) {
            let (_, _, total, gradient) = dense_contrasts(bin, mode, &vec![0.0; n * n]);
            precision.iter_mut().zip(&gradient).for_each(|(line, left)| add_scaled(line, count * left, &gradient));
            for node in bin {
                let mass = node.weight * node.row.iter().map(|&(i, z)| z * mode[i as usize]).sum::<f64>().exp();
                let weight = mass * (PARAMETERS[0].exp() - count / total);
                for (&(i, left), &(j, right)) in node.row.iter().flat_map(|a| node.row.iter().map(move |b| (a, b))) {
                    precision[i as usize][j as usize] += weight * left * right;
                }
            }
        }
        for (i, line) in dense_covariance(&engine).chunks(n).enumerate() {
            (0..n).for_each(|j| assert_close(dot(line, &precision[j]), f64::from(i == j), 1e-7));
        }
        // The gradient needs every node's variance.
        for k in 0..3 {
            let [above, below] = [1e-4, -1e-4].map(|step| {
                let mut moved = PARAMETERS;
                moved[k] += step;
                converged(&model, false, &moved).1.value
            });
            assert_close(outcome.gradient[k], (above - below) / 2e-4, 1e-4);
        }
    }
}

#[test]
fn wide_rows_of_single_nodes_may_be_split_among_inputs() {
    let (first, second) = (|term: usize| smooth(0, 8, term, 0), |term: usize| smooth(8 + term / 3 * 4, 4, 1, term));
    let single = |row: &dyn Fn(usize) -> Vec<(u32, f64)>, constants: &[usize]| {
        input(&(0..6).map(|term| vec![Node::on(&row(term))]).collect::<Vec<_>>(), constants)
    };
    let built = |inputs| model(vec![poisson(&COUNTS, inputs)], 3, &[(8, 1), (8, 2)]);
    let split = built(vec![single(&first, &[0]), single(&second, &[])]);
    let joined = built(vec![single(&|term| [first(term), second(term)].concat(), &[0])]);
    for is_variational in [false, true] {
        let [split, joined] = [&split, &joined].map(|model| converged(model, is_variational, &PARAMETERS).1);
        assert_close(split.value, joined.value, 1e-8);
        (0..3).for_each(|k| assert_close(split.gradient[k], joined.gradient[k], 1e-5));
    }
}
