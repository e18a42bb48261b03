//! Draws, products and moments against the dense covariance.

use super::bordered_draw::inverse_root_times;
use super::*;
use crate::numeric::seeded;
use crate::numeric::vector::{Eigen, add_scaled, dot};
use proptest::prelude::*;

const SIDE: usize = 8;
const CELLS: usize = SIDE * SIDE;

/// A term weight·ππ' of S⁻¹, where π holds uneven shares of some consecutive cells.
#[derive(Clone, Debug)]
struct Sum {
    cells: std::ops::Range<usize>,
    weight: f64,
}

/// A CAR prior plus some sums, each as a border, and the dense S⁻¹. `shift` is added to the diagonal.
fn posterior(sums: &[Sum], shift: f64) -> (PosteriorCovariance, Vec<f64>) {
    let mut entries: Vec<_> = (0..CELLS).map(|i| (i, i, 4.01 + shift)).collect();
    entries.extend((0..CELLS).filter(|i| i % SIDE > 0).map(|i| (i, i - 1, -1.0)));
    entries.extend((SIDE..CELLS).map(|i| (i, i - SIDE, -1.0)));
    let mut dense = vec![0.0; CELLS * CELLS];
    entries.iter().for_each(|&(i, j, value)| (dense[i * CELLS + j], dense[j * CELLS + i]) = (value, value));
    for (border, Sum { cells, weight }) in (CELLS..).zip(sums) {
        let share = |i: usize| (1.0 + 0.9 * (i as f64).sin()) / cells.len() as f64;
        entries.push((border, border, -weight.signum()));
        for i in cells.clone() {
            entries.push((border, i, weight.abs().sqrt() * share(i)));
            cells.clone().for_each(|j| dense[i * CELLS + j] += weight * share(i) * share(j));
        }
    }
    let (mut cliques, stop) = (Lists::default(), Stop::default());
    entries.iter().for_each(|&(i, j, _)| cliques.push([i as u32, j as u32]));
    let pattern = Pattern::of(CELLS + sums.len(), &cliques).unwrap();
    let mut matrix = vec![0.0; pattern.slots()];
    entries.iter().for_each(|&(i, j, value)| matrix[pattern.slot(i as u32, j as u32)] = value);
    let positions: Vec<_> = (0..CELLS).map(|i| Some([(i % SIDE) as f64, (i / SIDE) as f64])).collect();
    let symbolic = Arc::new(Symbolic::new(&pattern, &positions, &stop).unwrap());
    let inverse = factorised(symbolic, &matrix, &stop).unwrap().selected_inverse(&stop).unwrap();
    let matrices = Matrices { precision: vec![0.0; matrix.len()], matrix, inverse };
    (PosteriorCovariance::restored(pattern.0, positions, vec![None; CELLS], matrices, &stop).unwrap(), dense)
}

fn unit(k: usize) -> Vec<f64> {
    (0..CELLS).map(|i| f64::from(i == k)).collect()
}

fn times(dense: &[f64], x: &[f64]) -> Vec<f64> {
    dense.chunks(x.len()).map(|row| dot(row, x)).collect()
}

/// The draws from unit vectors are the columns of a root X of S, so X'S⁻¹X is the identity.
fn assert_draws_have_the_covariance(sums: &[Sum], shift: f64) {
    let (covariance, precision) = posterior(sums, shift);
    let draw = |white: &[f64]| covariance.draw(white, &Stop::default()).unwrap().unwrap();
    let columns: Vec<_> = (0..CELLS).map(|k| draw(&unit(k))).collect();
    for (a, column) in columns.iter().enumerate() {
        let product = times(&precision, column);
        assert!(columns.iter().zip(unit(a)).all(|(other, expected)| (dot(other, &product) - expected).abs() < 2e-6));
    }
    // Any other draw is the same linear map of its noise. The unit draws' errors add up to at most Σ|z| tolerances.
    let white: Vec<f64> = (0..CELLS).map(|i| (i as f64 * 2.3).cos()).collect();
    let mut error = draw(&white);
    columns.iter().zip(&white).for_each(|(column, z)| add_scaled(&mut error, -z, column));
    assert!(dot(&error, &times(&precision, &error)).sqrt() < 5e-5);
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn draws_have_the_dense_covariance(sums in prop::collection::vec((0..40_usize, 17..24_usize, -3.0..9.0_f64), 0..6)) {
        // The weights run from slightly negative to that of a count of 8,000.
        let sum = |&(start, len, log_weight): &(usize, usize, f64)| Sum { cells: start..start + len, weight: log_weight.exp() - 1.0 };
        assert_draws_have_the_covariance(&sums.iter().map(sum).collect::<Vec<_>>(), 0.0);
    }
}

#[test]
fn draws_need_only_the_whole_precision_to_be_positive_definite() {
    let lowest = |dense: &[f64]| Eigen::of(dense).values[0];
    let sums = [Sum { cells: 0..32, weight: 300.0 }, Sum { cells: 32..64, weight: 300.0 }];
    assert!(lowest(&posterior(&[], -0.4).1) < 0.0 && lowest(&posterior(&sums, -0.4).1) > 0.0);
    assert_draws_have_the_covariance(&sums, -0.4);
}

#[test]
fn an_indefinite_precision_gives_no_draw() {
    let subtracted = [Sum { cells: 0..32, weight: -500.0 }];
    for (sums, shift) in [(&[][..], -1.5), (&subtracted, 0.0), (&subtracted, -1.5)] {
        assert_eq!(posterior(sums, shift).0.draw(&[1.0; CELLS], &Stop::default()), Ok(None));
    }
}

#[test]
fn lanczos_vectors_that_are_not_stored_are_computed_again() {
    let (dense, z) = (posterior(&[], 0.0).1, unit(3));
    let found = [0, 5, 1000].map(|stored| inverse_root_times(|x| times(&dense, x), &z, stored, &Stop::default()));
    assert!(found[0] == found[2] && found[1] == found[2]);
    let expected = times(&Eigen::of(&dense).mapped(|value| value.sqrt().recip()), &z);
    let [found, ..] = found;
    assert!(found.unwrap().unwrap().iter().zip(expected).all(|(a, b)| (a - b).abs() < 2e-6));
}

#[test]
fn moments_of_few_sums_and_of_many_match_the_dense_covariance() {
    let (covariance, precision) = posterior(&[Sum { cells: 5..30, weight: 40.0 }], 0.0);
    let dense = Eigen::of(&precision).mapped(f64::recip);
    for count in [10, 100] {
        let mut variables = Lists::default();
        (0..count).for_each(|k| variables.push(k % 37..k % 37 + 1 + k * 7 % 25));
        let weights = |phase: f64| (0..variables.members.len()).map(|k| (k as f64 + phase).sin()).collect::<Vec<_>>();
        let (first, second) = (weights(0.0), weights(1.0));
        let sums = SumPairs { variables, first: &first, second: &second };
        for (pair, found) in covariance.moments(&sums, &Stop::default()).unwrap().into_iter().enumerate() {
            let [first, second] = [&first, &second].map(|weights| {
                let mut spread = vec![0.0; CELLS];
                sums.variables.range(pair).for_each(|k| spread[sums.variables.members[k] as usize] = weights[k]);
                spread
            });
            let product = times(&dense, &first);
            assert!(
                (found[0] - dot(&first, &product)).abs() < 1e-9 && (found[1] - dot(&second, &product)).abs() < 1e-9
            );
        }
    }
}

#[test]
fn one_widening_gives_the_moments_in_every_period() {
    // The first four cells last, and each later run of five is one vertex's periods.
    let (mut covariance, dense) = posterior(&[], 0.0);
    let period = |i: u32| i.checked_sub(4).map(|k| Period { index: k % 5, count: 5, stride: 1 });
    covariance.periods = (0..CELLS as u32).map(period).collect();
    let inverse = Eigen::of(&dense).mapped(f64::recip);
    let in_period = |t: u32| (0..144).map(move |k| [k % 4, 4 + k / 12 * 5 + t, 4 + (k / 12 + 1 + k % 3) % 12 * 5 + t]);
    for t in [2, 0, 4] {
        let (mut variables, weights) = (Lists::default(), [1.0; 3 * 144]);
        in_period(t).for_each(|set| variables.push(set));
        let sums = SumPairs { variables, first: &weights, second: &weights };
        for (set, [variance, _]) in in_period(t).zip(covariance.moments(&sums, &Stop::default()).unwrap()) {
            let expected: f64 = set.iter().flat_map(|&i| set.map(|j| inverse[i as usize * CELLS + j as usize])).sum();
            assert!((variance - expected).abs() < 1e-10);
        }
    }
    assert_eq!(covariance.widenings.0.lock().unwrap().len(), 1);
}
