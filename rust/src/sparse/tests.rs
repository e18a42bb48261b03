//! The sparse algebra against faer's dense algebra, and against its own residuals at scale.

use super::*;
use crate::control::Stop;
use crate::numeric::seeded;
use crate::numeric::vector::{Eigen, largest};
use crate::quadrature::Point;
use proptest::prelude::*;
use std::sync::Arc;

/// A rook lattice, with one border over each square block of cells.
fn lattice(side: u32, block: Option<u32>) -> (Pattern, Vec<Point>, Vec<f64>) {
    let (mut cliques, n) = (Lists::default(), side * side);
    for i in 0..n {
        let border = block.map(|block| n + i / side / block * (side / block) + i % side / block);
        let others = [(i % side > 0).then(|| i - 1), i.checked_sub(side), border];
        others.into_iter().flatten().for_each(|other| cliques.push([i, other]));
    }
    let pattern = Pattern::of((n + block.map_or(0, |block| (side / block).pow(2))) as usize, &cliques).unwrap();
    let value = |(i, j): (usize, usize)| match (i == j, i < n as usize) {
        (true, true) => 4.01 + (i % 3) as f64 / 100.0,
        (false, true) | (true, false) => -1.0,
        (false, false) => 0.1 + (j % 5) as f64 / 50.0,
    };
    let values = pattern.entries().map(value).collect();
    (pattern, (0..n).map(|i| [f64::from(i % side), f64::from(i / side)]).collect(), values)
}

fn factorised(pattern: &Pattern, places: &[Point], values: &[f64]) -> Factor {
    let mut factor = Factor::new(Arc::new(Symbolic::new(pattern, places, &Stop::default()).unwrap()));
    assert!(factor.factorise(values, &Stop::default()).unwrap());
    factor
}

fn assert_matches_dense(pattern: &Pattern, places: &[Point], values: &[f64]) {
    let (n, factor) = (pattern.size(), factorised(pattern, places, values));
    let mut dense = vec![0.0; n * n];
    pattern.entries().zip(values).for_each(|((i, j), &value)| (dense[i * n + j], dense[j * n + i]) = (value, value));
    let eigen = Eigen::of(&dense);
    let inverse = eigen.mapped(f64::recip);
    assert_eq!(factor.negatives(), eigen.values.iter().filter(|&&value| value < 0.0).count());
    assert!((factor.log_determinant() - eigen.values.iter().map(|value| value.abs().ln()).sum::<f64>()).abs() < 1e-8);
    for ((i, j), entry) in pattern.entries().zip(factor.selected_inverse(&Stop::default()).unwrap()) {
        assert!((entry - inverse[i * n + j]).abs() < 1e-10, "{i}, {j}");
    }
    factor.solve(&(0..n).map(|i| f64::from(i == 0)).collect::<Vec<_>>()).iter().zip(inverse).for_each(|(a, b)| {
        assert!((a - b).abs() < 1e-10);
    });
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn any_pattern_matches_dense_algebra(
        places in prop::collection::vec(prop::array::uniform2(0..6_u8), 1..70),
        groups in prop::collection::vec(prop::collection::vec(0..1000_u32, 0..6), 0..60),
        borders in 0..4_usize,
    ) {
        let (n, mut cliques) = (places.len() + borders, Lists::default());
        groups.iter().for_each(|group| cliques.push(group.iter().map(|i| i % n as u32)));
        let pattern = Pattern::of(n, &cliques).unwrap();
        let diagonal = |i: usize| (1.0 + n as f64) * if i < places.len() { 1.0 } else { -1.0 };
        let values: Vec<f64> = pattern.entries().map(|(i, j)| if i == j { diagonal(i) } else { ((i * 7 + j) as f64).sin() }).collect();
        assert_matches_dense(&pattern, &places.iter().map(|place| place.map(f64::from)).collect::<Vec<_>>(), &values);
    }
}

#[test]
fn a_bordered_lattice_matches_dense_algebra() {
    let (pattern, places, values) = lattice(21, Some(7));
    assert_matches_dense(&pattern, &places, &values);
}

#[test]
fn borders_keep_large_blocks_sparse() {
    let stored = |block| {
        let (pattern, places, _) = lattice(224, block);
        Symbolic::new(&pattern, &places, &Stop::default()).unwrap().stored()
    };
    // CHOLMOD with AMD stores 2.1 million entries for the bare lattice, and 6.3 million with dense 14 × 14 blocks.
    assert!([None, Some(14), Some(56)].into_iter().all(|block| stored(block) < 2_200_000));
}

#[test]
fn a_million_unknowns_leave_no_residual() {
    let (pattern, places, values) = lattice(1000, Some(50));
    let factor = factorised(&pattern, &places, &values);
    let b: Vec<f64> = (0..pattern.size()).map(|i| (i as f64).sin()).collect();
    let product = pattern.multiply(&values, &factor.solve(&b));
    assert!(largest(&product.iter().zip(&b).map(|(a, b)| a - b).collect::<Vec<_>>()) < 1e-10);
    // Each diagonal entry of A times its inverse needs only the selected entries.
    let inverse = factor.selected_inverse(&Stop::default()).unwrap();
    let products: Vec<f64> = values.iter().zip(inverse).map(|(a, z)| a * z).collect();
    assert!(pattern.multiply(&products, &vec![1.0; b.len()]).iter().all(|one| (one - 1.0).abs() < 1e-9));
}

#[test]
fn a_singular_matrix_is_reported() {
    let mut cliques = Lists::default();
    cliques.push([0, 1]);
    let (pattern, stop) = (Pattern::of(2, &cliques).unwrap(), Stop::default());
    let mut factor = Factor::new(Arc::new(Symbolic::new(&pattern, &[[0.0; 2]; 2], &stop).unwrap()));
    for values in [[1.0; 3], [f64::NAN, 0.0, 1.0]] {
        assert_eq!(factor.factorise(&values, &stop), Ok(false));
    }
}
