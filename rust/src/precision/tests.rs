//! Values, determinants, gradients and draws against dense algebra. The Python tests hold the CAR and the stationary
//! SPDE precisions themselves against their closed forms, and the last tests here the anisotropic and barrier ones.

use super::matrix_sum::{Coefficients, FixedMatrices, MatrixSum};
use super::*;
use crate::numeric::vector::Eigen;
use crate::numeric::{Dual, Real, seeded};
use crate::sparse::{Factor, Lists, Symbolic};
use proptest::prelude::*;

const PLACES: [f64; 10] = [0.0, 0.0, 1.0, 0.1, 0.2, 1.0, 1.3, 0.9, 2.0, 0.0];
const TRIANGLES: [f64; 9] = [0.0, 1.0, 2.0, 1.0, 2.0, 3.0, 4.0, 3.0, 1.0];
const ALL_PAIRS: [f64; 6] = [0.0, 1.0, 0.0, 2.0, 1.0, 2.0];
const TIMES: [f64; 5] = [-1.0, 0.0, 2.0, 5.0, 6.0];
const WISHART: [f64; 10] = [3.1, 0.5, 0.1, 0.0, 0.1, 0.3, 0.0, 0.0, 0.0, 1.0];

fn built(kind: &str, arrays: &[(&str, &[f64])]) -> Result<Arc<dyn Precision>> {
    let data = arrays.iter().map(|(name, values)| (name.to_string(), values.to_vec())).collect();
    build(kind, Data(data), &Stop::default())
}

fn factor(kind: &str, arrays: &[(&str, &[f64])], indices: &[usize]) -> KroneckerFactor {
    KroneckerFactor { precision: built(kind, arrays).unwrap(), indices: indices.to_vec() }
}

fn car(index: usize) -> KroneckerFactor {
    factor("car", &[("places", &PLACES), ("neighbours", &[0.0, 1.0, 1.0, 0.0, 1.0, 2.0, 2.0, 3.0])], &[index])
}

fn spde(index: usize) -> KroneckerFactor {
    factor("spde", &[("places", &PLACES), ("triangles", &TRIANGLES)], &[index])
}

/// An SPDE of this kind with a barrier on one triangle.
fn barred(kind: &str, indices: &[usize]) -> KroneckerFactor {
    factor(kind, &[("places", &PLACES), ("triangles", &TRIANGLES), ("fractions", &[1.0, 0.4, 1.0])], indices)
}

fn iid(size: usize) -> KroneckerFactor {
    factor("iid", &[("size", &[size as f64])], &[])
}

fn ar1(times: &[f64], index: usize) -> KroneckerFactor {
    factor("ar1", &[("times", times)], &[index])
}

fn random_walk(times: &[f64]) -> KroneckerFactor {
    factor("rw", &[("times", times)], &[])
}

fn unstructured(pairs: &[f64], indices: &[usize]) -> KroneckerFactor {
    factor("unstructured", &[("size", &[(indices.len() - pairs.len() / 2) as f64]), ("pairs", pairs)], indices)
}

/// A kind with `N` hyperparameters and no positions: a random walk of three steps, plus a ridge.
struct Walk<const N: usize>;

impl<const N: usize> Coefficients for Walk<N> {
    const HYPERPARAMETERS: usize = N;

    fn coefficients(&self, theta: &[Dual]) -> Vec<Dual> {
        let sum = theta.iter().fold(Dual::constant(0.0), |sum, &each| sum + each);
        vec![sum.exp(), theta.last().map_or(Dual::constant(0.5), |&last| (last * -2.0).exp())]
    }
}

fn walk<const N: usize>(indices: [usize; N]) -> KroneckerFactor {
    let mut cliques = Lists::default();
    [[0, 1], [1, 2]].into_iter().for_each(|pair| cliques.push(pair));
    let matrices = vec![vec![1.0, -1.0, 2.0, -1.0, 1.0], vec![1.0, 0.0, 1.0, 0.0, 1.0]];
    let terms = FixedMatrices { pattern: Pattern::of(3, &cliques).unwrap(), matrices };
    let precision = Arc::new(MatrixSum::new(Walk::<N>, terms, None, None, &Stop::default()).unwrap());
    KroneckerFactor { precision, indices: indices.to_vec() }
}

/// Lists of effects, whose hyperparameters lie scattered among eight parameters.
fn models() -> Vec<Vec<Vec<KroneckerFactor>>> {
    let correlated = || unstructured(&[0.0, 1.0], &[6, 1, 4]);
    vec![
        vec![vec![car(3)]],
        vec![vec![spde(0)]],
        vec![vec![barred("barrier-spde", &[4])]],
        vec![vec![factor("anisotropic-spde", &[("places", &PLACES), ("triangles", &TRIANGLES)], &[1, 6, 2])]],
        vec![vec![barred("anisotropic-spde", &[5, 0, 3]), unstructured(&[], &[7])]],
        vec![vec![iid(3)]],
        vec![vec![walk([])], vec![walk([5, 2])]],
        vec![vec![unstructured(&[0.0, 1.0, 1.0, 2.0], &[7, 0, 2, 5, 3])]],
        vec![vec![car(2), unstructured(&[], &[7])]],
        vec![vec![spde(2), unstructured(&[0.0, 1.0, 1.0, 2.0], &[1, 3, 4, 5, 6])]],
        vec![vec![correlated(), car(0)]],
        vec![vec![spde(7), walk([0, 3]), correlated()]],
        vec![vec![iid(2), correlated(), walk([2]), unstructured(&[], &[6])]],
        vec![vec![ar1(&TIMES, 2)], vec![random_walk(&TIMES)], vec![ar1(&[7.0], 3)], vec![random_walk(&[7.0])]],
        vec![vec![spde(7), ar1(&TIMES[..3], 0), correlated()]],
        vec![vec![car(2), random_walk(&TIMES[1..4]), unstructured(&[], &[5])]],
        vec![vec![car(5), correlated()], vec![iid(4), unstructured(&[], &[6])], vec![spde(5), unstructured(&[], &[0])]],
    ]
}

fn dense(pattern: &Pattern, values: &[f64]) -> Vec<f64> {
    let (n, mut matrix) = (pattern.size(), vec![0.0; pattern.size().pow(2)]);
    pattern.entries().zip(values).for_each(|((i, j), &value)| (matrix[i * n + j], matrix[j * n + i]) = (value, value));
    matrix
}

/// The block diagonal of Kronecker products, by the definition.
fn dense_precision(effects: &[Vec<KroneckerFactor>], parameters: &[f64], n: usize) -> Vec<f64> {
    let (mut matrix, mut offset) = (vec![0.0; n * n], 0);
    for factors in effects {
        let (mut block, mut size) = (vec![1.0], 1);
        for KroneckerFactor { precision, indices } in factors {
            let theta: Vec<f64> = indices.iter().map(|&index| parameters[index]).collect();
            let (next, m) = (dense(precision.pattern(), &precision.values(&theta).unwrap()), precision.size());
            let entry = |i: usize, j: usize| block[i / m * size + j / m] * next[i % m * m + j % m];
            (block, size) = ((0..(size * m).pow(2)).map(|k| entry(k / (size * m), k % (size * m))).collect(), size * m);
        }
        (0..size * size).for_each(|k| matrix[(offset + k / size) * n + offset + k % size] = block[k]);
        offset += size;
    }
    matrix
}

fn assert_gradient_is_numerical(function: impl Fn(&[f64]) -> Differentiated, at: &[f64], tolerance: f64) {
    let gradient = function(at).gradient;
    assert_eq!(gradient.len(), at.len());
    for (k, derivative) in gradient.into_iter().enumerate() {
        let moved = |step: f64| (0..at.len()).map(|i| at[i] + step * f64::from(i == k)).collect::<Vec<_>>();
        let numerical = (function(&moved(1e-5)).value - function(&moved(-1e-5)).value) / 2e-5;
        assert!((numerical - derivative).abs() < tolerance * (1.0 + derivative.abs()), "{k}: {numerical} {derivative}");
    }
}

fn unit(size: usize, k: usize) -> Vec<f64> {
    (0..size).map(|i| f64::from(i == k)).collect()
}

fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < tolerance), "{found:?} is not {expected:?}");
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn densities_and_draws_match_the_dense_precision(parameters in prop::array::uniform8(-0.7..0.7_f64)) {
        for effects in models() {
            let (prior, stop) = (LatentPrior::new(effects.clone()).unwrap(), Stop::default());
            let (n, gmrf) = (prior.size(), prior.at(&parameters).unwrap());
            let pattern = Pattern::of(n, &prior.cliques()).unwrap();
            let (slots, expected) = (prior.slots(&pattern), dense_precision(&effects, &parameters, n));
            assert_close(&dense(&pattern, &gmrf.precision(&slots, pattern.slots())), &expected, 1e-12);

            let eigen = Eigen::of(&expected);
            let log_determinant: f64 = eigen.values.iter().map(|value| value.ln()).sum();
            prop_assert!((gmrf.log_determinant(&stop).unwrap().value - log_determinant).abs() < 1e-9);
            prop_assert!((gmrf.approximate_log_determinant(&stop).unwrap() - log_determinant).abs() < 5e-3);
            assert_gradient_is_numerical(|at| prior.at(at).unwrap().log_determinant(&stop).unwrap(), &parameters, 1e-5);

            let entry = |i: usize, j: usize| ((i + j) as f64).cos() + (i * j) as f64 / 50.0;
            let moments: Vec<f64> = pattern.entries().map(|(i, j)| entry(i, j)).collect();
            let moment = |slot: usize, i: usize, j: usize| 0.5 * (moments[slot] + entry(i, j));
            let density = |at: &[f64]| prior.at(at).unwrap().expected_log_density(&slots, moment, &stop).unwrap();
            let trace: f64 = (0..n * n).map(|k| expected[k] * entry(k / n, k % n)).sum();
            prop_assert!((2.0 * density(&parameters).value + trace - log_determinant).abs() < 1e-9);
            assert_gradient_is_numerical(density, &parameters, 1e-5);

            let draws: Vec<_> = (0..n).map(|k| gmrf.draw(&unit(n, k), &stop).unwrap()).collect();
            let covariance: Vec<f64> = (0..n * n).map(|k| draws.iter().map(|u| u[k / n] * u[k % n]).sum()).collect();
            assert_close(&covariance, &eigen.mapped(f64::recip), 1e-9);
        }
    }

    #[test]
    fn a_log_sd_scales_the_variables_that_it_lists(parameters in prop::array::uniform8(-0.7..0.7_f64)) {
        for effects in models() {
            let prior = LatentPrior::new(effects.clone()).unwrap();
            let n = prior.size();
            for Scale { parameter, variables } in prior.scales() {
                let (mut raised, mut by) = (parameters, vec![1.0; n]);
                raised[parameter] += 2.0_f64.ln();
                variables.iter().for_each(|&i| by[i as usize] *= 2.0);
                let after = dense_precision(&effects, &raised, n);
                let restored: Vec<f64> = (0..n * n).map(|k| after[k] * by[k / n] * by[k % n]).collect();
                assert_close(&restored, &dense_precision(&effects, &parameters, n), 1e-9);
            }
        }
    }
}

#[test]
fn a_shared_log_sd_is_listed_once() {
    let scales = LatentPrior::new(models().pop().unwrap()).unwrap().scales();
    assert_eq!(scales.iter().map(|scale| scale.parameter).collect::<Vec<_>>(), [6, 1, 0]);
    assert_eq!(scales[0].variables, [0, 2, 4, 6, 8, 10, 11, 12, 13]);
}

#[test]
fn an_unstructured_precision_inverts_its_covariance() {
    let precision = unstructured(&[0.0, 2.0], &[0, 1, 2, 3]).precision;
    let values = precision.values(&[2.0_f64.ln(), 0.0, 3.0_f64.ln(), 0.5_f64.atanh()]).unwrap();
    let covariance = Eigen::of(&dense(precision.pattern(), &values)).mapped(f64::recip);
    assert_close(&covariance, &[4.0, 0.0, 3.0, 0.0, 1.0, 0.0, 3.0, 0.0, 9.0], 1e-12);
}

#[test]
fn processes_in_time_invert_their_covariances() {
    let covariance = |KroneckerFactor { precision, .. }, theta: &[f64]| {
        Eigen::of(&dense(precision.pattern(), &precision.values(theta).unwrap())).mapped(f64::recip)
    };
    let pairs = || TIMES.into_iter().flat_map(|s| TIMES.map(|t| (s, t)));
    for phi in [-0.8, 0.0, 0.3, 0.999_f64] {
        let expected: Vec<f64> = pairs().map(|(s, t)| phi.powi((s - t).abs() as i32)).collect();
        assert_close(&covariance(ar1(&TIMES, 0), &[phi.atanh()]), &expected, 1e-9);
        let prior = LatentPrior::new(vec![vec![ar1(&TIMES, 0)]]).unwrap();
        let slots = prior.slots(ar1(&TIMES, 0).precision.pattern());
        let moment = |_, i: usize, j: usize| 0.7_f64.powi((i - j) as i32);
        let density =
            |at: &[f64]| prior.at(at).unwrap().expected_log_density(&slots, moment, &Stop::default()).unwrap();
        assert_gradient_is_numerical(density, &[phi.atanh()], 1e-6);
    }
    let expected: Vec<f64> = pairs().map(|(s, t)| 1.0 + s.min(t) - TIMES[0]).collect();
    assert_close(&covariance(random_walk(&TIMES), &[]), &expected, 1e-9);
    assert!(ar1(&TIMES, 0).precision.values(&[400.0]).is_none());
}

#[test]
fn white_noise_is_read_with_the_first_factor_fastest() {
    let prior = LatentPrior::new(vec![vec![iid(3), iid(2)]]).unwrap();
    let draw = prior.at(&[]).unwrap().draw(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], &Stop::default());
    assert_eq!(draw.unwrap(), [1.0, 4.0, 2.0, 5.0, 3.0, 6.0]);
}

#[test]
fn variables_take_their_positions_from_whichever_factor_has_them() {
    let prior = LatentPrior::new(vec![vec![iid(1)], vec![iid(2), car(0), iid(2)]]).unwrap();
    let of_car = PLACES.as_chunks().0.iter().flat_map(|&position| [Some(position); 2]);
    assert_eq!(prior.positions(), [None].into_iter().chain(of_car.clone()).chain(of_car).collect::<Vec<_>>());
}

#[test]
fn impossible_hyperparameters_give_no_gmrf() {
    let prior = LatentPrior::new(vec![vec![spde(0), unstructured(&[0.0, 1.0, 1.0, 2.0], &[1, 1, 1, 2, 2])]]).unwrap();
    assert!(prior.at(&[0.0, 0.0, 0.5, f64::NAN]).is_some());
    for parameters in [&[0.0, 0.0, 2.0][..], &[0.0, 200.0, 0.0], &[f64::NAN, 0.0, 0.0], &[-400.0, 0.0, 0.0], &[0.0]] {
        assert!(prior.at(parameters).is_none(), "{parameters:?}");
    }
}

#[test]
fn hyperpriors_match_their_densities_and_count_once() {
    let parameters = [0.2, 9.0, -0.4, 0.1, 0.6, -0.2, 0.3];
    let (sd, r) = ([0.2, -0.4, 0.1].map(f64::exp), [0.6, -0.2, 0.3].map(f64::tanh));
    let correlations = [1.0, r[0], r[1], r[0], 1.0, r[2], r[1], r[2], 1.0];
    let covariance = Eigen::of(&(0..9).map(|k| correlations[k] * sd[k / 3] * sd[k % 3]).collect::<Vec<_>>());
    let log_determinant = |eigen: &Eigen| eigen.values.iter().map(|value| value.ln()).sum::<f64>();
    let trace: f64 = covariance.mapped(f64::recip).iter().zip(&WISHART[1..]).map(|(a, b)| a * b).sum();
    let log_jacobian: f64 = (0..3).map(|k| 4.0 * sd[k].ln() + (1.0 - r[k] * r[k]).ln()).sum();
    let cases = [
        (("lkj", &[2.0][..]), log_determinant(&Eigen::of(&correlations))),
        (("lkj", &[3.5]), 2.5 * log_determinant(&Eigen::of(&correlations))),
        (("wishart", &WISHART), log_jacobian - 0.5 * (7.1 * log_determinant(&covariance) + trace)),
    ];
    for (hyperprior, expected) in cases {
        let shared =
            factor("unstructured", &[("size", &[3.0]), ("pairs", &ALL_PAIRS), hyperprior], &[0, 2, 3, 4, 5, 6]);
        let prior = LatentPrior::new(vec![vec![car(1), shared.clone()], vec![iid(2), shared]]).unwrap();
        assert!((prior.at(&parameters).unwrap().log_hyperprior().value - expected).abs() < 1e-12);
        assert_gradient_is_numerical(|at| prior.at(at).unwrap().log_hyperprior(), &parameters, 1e-8);
    }
}

#[test]
fn bad_data_are_refused() {
    let refused = |kind: &str, arrays: &[(&str, &[f64])], part: &str| match built(kind, arrays) {
        Err(Error::Invalid(message)) => assert!(message.contains(part), "{message}"),
        _ => panic!("{kind} accepted {arrays:?}"),
    };
    refused("ar9", &[], "ar9");
    refused("iid", &[], "needs 'size'");
    refused("iid", &[("size", &[2.0]), ("sise", &[2.0])], "sise");
    for size in [&[][..], &[0.0], &[-1.0], &[1.5], &[1e15], &[f64::NAN], &[2.0, 2.0]] {
        refused("iid", &[("size", size)], "'size'");
    }
    for places in [&[][..], &[0.0], &[0.0, f64::INFINITY]] {
        refused("car", &[("places", places), ("neighbours", &[])], "'places'");
    }
    for neighbours in [&[0.0][..], &[0.0, 5.0], &[0.0, -1.0], &[0.0, 0.5], &[0.0, f64::NAN]] {
        refused("car", &[("places", &PLACES), ("neighbours", neighbours)], "'neighbours'");
    }
    refused("spde", &[("places", &PLACES), ("triangles", &[0.0, 1.0, 1.0])], "no area");
    refused("spde", &[("places", &PLACES), ("triangles", &[0.0, 1.0, 2.0])], "in no triangle");
    for fractions in [&[1.0, 1.0][..], &[1.0, 0.0, 1.0], &[1.0, 1.5, 1.0]] {
        let arrays = [("places", &PLACES[..]), ("triangles", &TRIANGLES), ("fractions", fractions)];
        refused("barrier-spde", &arrays, "'fractions'");
    }
    for times in [&[][..], &[0.5], &[1.0, 1.0], &[2.0, 1.0], &[0.0, f64::NAN], &[-1e308, 1e308]] {
        refused("ar1", &[("times", times)], "'times'");
    }
    refused("rw", &[("size", &[2.0]), ("times", &TIMES)], "'size'");
    refused("unstructured", &[("size", &[65.0]), ("pairs", &[])], "at most");
    for pairs in [&[1.0, 0.0][..], &[1.0, 1.0], &[0.0, 3.0], &[0.0, 1.0, 0.0, 1.0]] {
        refused("unstructured", &[("size", &[3.0]), ("pairs", pairs)], "'pairs'");
    }
    let (size, pairs) = (("size", &[3.0][..]), ("pairs", &ALL_PAIRS[..]));
    refused("unstructured", &[size, ("pairs", &[]), ("wishart", &WISHART)], "every pair");
    refused("unstructured", &[size, pairs, ("wishart", &[])], "'wishart'");
    refused("unstructured", &[size, pairs, ("lkj", &[0.0])], "'lkj'");
    refused("unstructured", &[size, pairs, ("lkj", &[2.0]), ("wishart", &WISHART)], "not both");
}

#[test]
fn bad_effects_are_refused() {
    let too_few_indices = KroneckerFactor { indices: vec![], ..car(0) };
    for effects in [vec![], vec![vec![]], vec![vec![too_few_indices]], vec![vec![iid(1000); 8]]] {
        assert!(LatentPrior::new(effects).is_err());
    }
    let prior = LatentPrior::new(vec![vec![car(2)]]).unwrap();
    assert!(prior.require_parameters(3).is_ok() && prior.require_parameters(2).is_err());
    assert!(prior.at(&[0.0; 3]).unwrap().draw(&[0.0; 4], &Stop::default()).is_err());
}

/// The side of the square lattice on which closed forms are checked, in vertices a unit apart.
const SIDE: usize = 121;
const MIDDLE: usize = SIDE / 2;

/// An SPDE on that lattice, whose squares are cut along alternate diagonals. `fraction` is given each column of squares.
fn on_lattice(kind: &str, fraction: impl Fn(usize) -> f64) -> Arc<dyn Precision> {
    let places: Vec<f64> = (0..SIDE * SIDE).flat_map(|k| [(k % SIDE) as f64, (k / SIDE) as f64]).collect();
    let (mut triangles, mut fractions) = (vec![], vec![]);
    for (x, y) in (0..SIDE - 1).flat_map(|y| (0..SIDE - 1).map(move |x| (x, y))) {
        let [a, b, c, d] = [0, 1, SIDE + 1, SIDE].map(|step| (y * SIDE + x + step) as f64);
        triangles.extend(if (x + y) % 2 == 0 { [a, b, c, a, c, d] } else { [a, b, d, b, c, d] });
        fractions.extend([fraction(x); 2]);
    }
    built(kind, &[("places", &places), ("triangles", &triangles), ("fractions", &fractions)]).unwrap()
}

/// The covariance of the lattice's middle vertex with the vertex at any offset from it.
fn covariance_with_middle(precision: &dyn Precision, theta: &[f64]) -> impl Fn(isize, isize) -> f64 + use<> {
    let (stop, positions) = (Stop::default(), precision.positions().unwrap().iter().copied().map(Some));
    let symbolic = Symbolic::new(precision.pattern(), &positions.collect::<Vec<_>>(), &stop).unwrap();
    let (mut factor, middle) = (Factor::new(Arc::new(symbolic)), MIDDLE * SIDE + MIDDLE);
    assert!(factor.factorise(&precision.values(theta).unwrap(), &stop).unwrap());
    let column = factor.solve(&unit(SIDE * SIDE, middle));
    move |x, y| column[middle.wrapping_add_signed(y * SIDE as isize + x)]
}

/// The Matérn correlation zK₁(z) at a distance in ranges, with K₁(z) = ∫exp(−z cosh t) cosh t dt.
fn matern(ranges: f64) -> f64 {
    let z = 8.0_f64.sqrt() * ranges;
    z * (0..1000).map(|k| ((k as f64 + 0.5) / 100.0).cosh()).map(|cosh| (-z * cosh).exp() * cosh / 100.0).sum::<f64>()
}

#[test]
fn an_anisotropic_field_has_unit_variance_and_the_matern_correlation_of_a_stretched_distance() {
    let (precision, range, ratio) = (on_lattice("anisotropic-spde", |_| 1.0), 22.0_f64, 3.0_f64);
    for angle in [0.0, 30.0, 90.0, 126.0].map(f64::to_radians) {
        let covariance = covariance_with_middle(&*precision, &[range.ln(), ratio.ln(), angle]);
        assert!((covariance(0, 0) - 1.0).abs() < 0.05, "{}", covariance(0, 0));
        for (x, y) in [(8, 0), (0, 8), (6, 6), (-6, 6), (20, 12), (-12, 18)] {
            let (sin, cos) = angle.sin_cos();
            let (along, across) = (x as f64 * cos + y as f64 * sin, y as f64 * cos - x as f64 * sin);
            let expected = matern((along / ratio.sqrt()).hypot(across * ratio.sqrt()) / range);
            assert!((covariance(x, y) - expected).abs() < 0.02, "{angle} {x} {y}: {} {expected}", covariance(x, y));
        }
    }
}

#[test]
fn equivalent_anisotropies_give_one_precision() {
    let (anisotropic, isotropic) = (barred("anisotropic-spde", &[]).precision, barred("barrier-spde", &[]).precision);
    let values = |log_ratio: f64, degrees: f64| anisotropic.values(&[0.3, log_ratio, degrees.to_radians()]).unwrap();
    assert_close(&values(0.0, 37.0), &isotropic.values(&[0.3]).unwrap(), 1e-12);
    assert_close(&values(0.8, 20.0), &values(0.8, 200.0), 1e-12);
    assert_close(&values(0.8, 20.0), &values(-0.8, 110.0), 1e-12);
}

#[test]
fn a_barrier_far_away_leaves_the_stationary_field() {
    let theta = [12.0_f64.ln()];
    let stationary = covariance_with_middle(&*on_lattice("spde", |_| 1.0), &theta);
    let barred = covariance_with_middle(&*on_lattice("barrier-spde", |x| if x < 10 { 0.2 } else { 1.0 }), &theta);
    for (x, y) in [(0, 0), (-6, 0), (5, 9)] {
        assert!((barred(x, y) - stationary(x, y)).abs() < 1e-6);
    }
}

#[test]
fn broad_land_has_unit_variance_and_its_fraction_of_the_range() {
    let covariance = covariance_with_middle(&*on_lattice("barrier-spde", |_| 0.2), &[100.0_f64.ln()]);
    assert!((covariance(0, 0) - 1.0).abs() < 0.05 && (covariance(10, 0) - matern(0.5)).abs() < 0.02);
}

/// A coast that lets nothing through is a Neumann boundary, which adds the covariance with each point's mirror image.
#[test]
fn a_tight_barrier_reflects_the_field() {
    let (range, coast) = (20.0_f64, 4);
    let precision = on_lattice("barrier-spde", |x| if x == MIDDLE + coast as usize { 1e-3 } else { 1.0 });
    let covariance = covariance_with_middle(&*precision, &[range.ln()]);
    assert!(covariance(coast + 1, 0).abs() < 1e-3);
    // The strip of land lends its mass to the coast, which damps the image a little.
    for x in [-8, -4] {
        let expected = matern(-x as f64 / range) + matern((2 * coast - x) as f64 / range);
        assert!((0.0..0.1).contains(&(expected - covariance(x, 0))), "{x}: {} {expected}", covariance(x, 0));
    }
}
