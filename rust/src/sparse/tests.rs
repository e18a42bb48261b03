//! The sparse algebra against faer's dense algebra, and against its own residuals at scale.

use super::*;
use crate::control::Stop;
use crate::numeric::seeded;
use crate::numeric::vector::{Eigen, largest};
use crate::quadrature::Point;
use proptest::prelude::*;
use std::sync::Arc;

/// A rook lattice, with one border over each square block of cells.
fn lattice(side: u32, block: Option<u32>) -> (Pattern, Vec<Option<Point>>, Vec<f64>) {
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
    (pattern, (0..n).map(|i| Some([f64::from(i % side), f64::from(i / side)])).collect(), values)
}

fn factorised(pattern: &Pattern, places: &[Option<Point>], values: &[f64]) -> Factor {
    let mut factor = Factor::new(Arc::new(Symbolic::new(pattern, places, &Stop::default()).unwrap()));
    assert!(factor.factorise(values, &Stop::default()).unwrap());
    factor
}

fn assert_matches_dense(pattern: &Pattern, places: &[Option<Point>], values: &[f64]) {
    let (n, factor) = (pattern.size(), factorised(pattern, places, values));
    let mut dense = vec![0.0; n * n];
    pattern.entries().zip(values).for_each(|((i, j), &value)| (dense[i * n + j], dense[j * n + i]) = (value, value));
    let eigen = Eigen::of(&dense);
    let inverse = eigen.mapped(f64::recip);
    assert_eq!(factor.negative_eigenvalues(), eigen.values.iter().filter(|&&value| value < 0.0).count());
    assert!((factor.log_determinant() - eigen.values.iter().map(|value| value.abs().ln()).sum::<f64>()).abs() < 1e-8);
    for ((i, j), entry) in pattern.entries().zip(factor.selected_inverse(&Stop::default()).unwrap()) {
        assert!((entry - inverse[i * n + j]).abs() < 1e-10, "{i}, {j}");
    }
    let units: Vec<Vec<f64>> = (0..n.min(22)).map(|k| (0..n).map(|i| f64::from(i == k)).collect()).collect();
    let columns = factor.solve_many(&units, &Stop::default()).unwrap().concat();
    assert!(columns.len() == n * units.len() && columns.iter().zip(&inverse).all(|(a, b)| (a - b).abs() < 1e-10));
    factor.solve(&(0..n).map(|i| f64::from(i == 0)).collect::<Vec<_>>()).iter().zip(inverse).for_each(|(a, b)| {
        assert!((a - b).abs() < 1e-10);
    });
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn any_pattern_matches_dense_algebra(
        places in prop::collection::vec(prop::array::uniform2(0..6_u8), 1..70),
        placeless_below in prop::sample::select(vec![0, 0, 1, 3, 6_u8]),
        groups in prop::collection::vec(prop::collection::vec(0..1000_u32, 0..6), 0..60),
        borders in 0..4_usize,
    ) {
        let (n, mut cliques) = (places.len() + borders, Lists::default());
        groups.iter().for_each(|group| cliques.push(group.iter().map(|i| i % n as u32)));
        let pattern = Pattern::of(n, &cliques).unwrap();
        let diagonal = |i: usize| (1.0 + n as f64) * if i < places.len() { 1.0 } else { -1.0 };
        let values: Vec<f64> = pattern.entries().map(|(i, j)| if i == j { diagonal(i) } else { ((i * 7 + j) as f64).sin() }).collect();
        let positions = places.iter().map(|place| (place[0] >= placeless_below).then(|| place.map(f64::from)));
        assert_matches_dense(&pattern, &positions.collect::<Vec<_>>(), &values);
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

/// A lattice of `SIDE` × `SIDE` cells and some placeless variables, which `cliques` ties to the cells.
fn with_placeless(count: u32, cliques: impl Iterator<Item = Vec<u32>>) -> (Pattern, Vec<Option<Point>>) {
    let ((cells, mut positions, _), mut all) = (lattice(SIDE, None), Lists::default());
    cells.entries().for_each(|(i, j)| all.push([i as u32, j as u32]));
    cliques.for_each(|clique| all.push(clique));
    positions.resize((CELLS + count) as usize, None);
    (Pattern::of(positions.len(), &all).unwrap(), positions)
}

const SIDE: u32 = 100;
const CELLS: u32 = SIDE * SIDE;

/// A cell that looks random, and is not the last of its row.
fn scattered(row: u32) -> u32 {
    let hash = (u64::from(row).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
    hash % SIDE * SIDE + hash / SIDE % (SIDE - 1)
}

fn stored((pattern, positions): &(Pattern, Vec<Option<Point>>)) -> usize {
    Symbolic::new(pattern, positions, &Stop::default()).unwrap().stored()
}

fn order_by_position((pattern, positions): &(Pattern, Vec<Option<Point>>)) -> Vec<u32> {
    ordering::by_position(pattern, &pattern.graph(), positions, &[], &Stop::default()).unwrap()
}

#[test]
fn a_level_for_each_row_goes_first_and_dense_variables_go_last() {
    let (rows, observers) = (100_000, 20);
    let row = |row: u32| vec![scattered(row), scattered(row) + 1, CELLS + row % observers, CELLS + observers + row];
    let model = with_placeless(observers + rows, (0..rows).map(row));
    let order = order_by_position(&model);
    assert!(order[..rows as usize].iter().all(|&i| i >= CELLS + observers));
    assert!(order[(rows + CELLS) as usize..].iter().all(|i| (CELLS..CELLS + observers).contains(i)));
    // A row's column has four entries, and an observer adds one to each cell's. Supernodes store some zeros too.
    let bare = stored(&with_placeless(0, std::iter::empty()));
    assert!(stored(&model) < bare + 2 * (4 * rows + observers * CELLS) as usize);
}

#[test]
fn a_level_for_each_block_is_dissected_with_its_cells() {
    let block = |cell: u32| CELLS + cell / SIDE / 5 * (SIDE / 5) + cell % SIDE / 5;
    let model = with_placeless(CELLS / 25, (0..CELLS).map(|cell| vec![cell, block(cell)]));
    let (bordered, positions, _) = lattice(SIDE, Some(5));
    let as_borders = (bordered, positions);
    assert_eq!(order_by_position(&model), order_by_position(&as_borders));
}

#[test]
fn a_model_with_no_positions_stays_sparse() {
    let (rows, groups, mut cliques) = (100_000, 20, Lists::default());
    (0..rows).for_each(|row| cliques.push([row % groups, groups + row]));
    let size = (groups + rows) as usize;
    assert!(stored(&(Pattern::of(size, &cliques).unwrap(), vec![None; size])) < 3 * size);
}

/// A lasting field on a queen lattice, and then one with a value for each period, which touches it in every cell.
/// Successive periods are neighbours if they `are_correlated`.
fn through_time(side: u32, count: u32, are_correlated: bool) -> (Pattern, Vec<Option<Point>>, Vec<Option<Period>>) {
    let (mut cliques, cells) = (Lists::default(), side * side);
    for corner in (0..cells - side).filter(|cell| cell % side + 1 < side) {
        let square = [0, 1, side, side + 1].map(|step| corner + step);
        for t in 0..count {
            let next = if are_correlated { (t + 1).min(count - 1) } else { t };
            cliques.push(square.into_iter().flat_map(|i| [i, cells + i * count + t, cells + i * count + next]));
        }
    }
    let cell = |i: u32| i.checked_sub(cells).map_or(i, |k| k / count);
    let period = |i: u32| i.checked_sub(cells).map(|k| Period { index: k % count, count, stride: 1 });
    let all = 0..cells * (1 + count);
    let positions = all.clone().map(|i| Some([cell(i) % side, cell(i) / side].map(f64::from))).collect();
    (Pattern::of(all.len(), &cliques).unwrap(), positions, all.map(period).collect())
}

#[test]
fn cuts_between_periods_make_the_work_grow_as_their_number() {
    let work = |count: u32, are_correlated: bool| {
        let (pattern, positions, periods) = through_time(12, count, are_correlated);
        Symbolic::with_periods(&pattern, &positions, &periods, &Stop::default()).unwrap().work()
    };
    // Cuts through the plane alone would multiply it by 27.
    assert!(work(96, true) < 5.0 * work(32, true));
    assert!(work(96, false) < 3.5 * work(32, false));
}

#[test]
fn fronts_of_many_tiles_leave_no_residual_on_any_number_of_threads() {
    let ((pattern, positions, periods), stop) = (through_time(18, 16, true), Stop::default());
    let symbolic = Arc::new(Symbolic::with_periods(&pattern, &positions, &periods, &stop).unwrap());
    let shapes = || (0..symbolic.supernodes.len()).map(|s| symbolic.shape(s));
    assert!(shapes().any(|(width, _)| width > tiles::MAX_TILE_WIDTH));
    assert!(shapes().any(|(width, rows)| width > tiles::MAX_TRIANGLE_TILE_WIDTH && rows > tiles::MAX_TILE_WIDTH));
    let value = |(i, j): (usize, usize)| if i == j { 30.0 } else { ((i * 7 + j) as f64).sin() };
    let values: Vec<f64> = pattern.entries().map(value).collect();
    let right_sides: Vec<Vec<f64>> =
        (1..6).map(|k| (0..pattern.size()).map(|i| ((i * k) as f64).cos()).collect()).collect();
    let mut factor = Factor::new(symbolic.clone());
    let [alone, shared] = [1, 3].map(|threads| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            assert!(factor.factorise(&values, &stop).unwrap());
            (factor.selected_inverse(&stop).unwrap(), factor.solve_many(&right_sides, &stop).unwrap())
        })
    });
    assert!(alone == shared);
    let products: Vec<f64> = values.iter().zip(alone.0).map(|(a, z)| a * z).collect();
    assert!(pattern.multiply(&products, &vec![1.0; pattern.size()]).iter().all(|one| (one - 1.0).abs() < 1e-10));
    for (x, b) in alone.1.iter().zip(&right_sides) {
        assert!(pattern.multiply(&values, x).iter().zip(b).all(|(a, b)| (a - b).abs() < 1e-10));
    }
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
    let mut factor = Factor::new(Arc::new(Symbolic::new(&pattern, &[Some([0.0; 2]); 2], &stop).unwrap()));
    for values in [[1.0; 3], [f64::NAN, 0.0, 1.0]] {
        assert_eq!(factor.factorise(&values, &stop), Ok(false));
    }
}
