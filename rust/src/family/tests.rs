//! Every family's first three derivatives against finite differences. The Python tests hold their
//! values against SciPy's distributions.

use super::*;
use crate::numeric::hermite::rule;
use crate::numeric::seeded;
use crate::numeric::vector::{Eigen, add_scaled, dot};
use proptest::prelude::*;

/// A family with two terms, and the number of inputs that each takes.
fn case(name: &str, options: &[&str], inputs: usize, columns: &[(&str, &[f64])]) -> (Box<dyn Family>, usize) {
    let columns = columns.iter().map(|(name, values)| (name.to_string(), values.to_vec())).collect();
    let options = options.iter().map(|option| option.to_string()).collect();
    (build(name, Data { terms: 2, columns, options }).unwrap(), inputs)
}

/// Two sites, each with two counts and some visits that found nothing.
fn sites(known: &[f64]) -> [(&str, &[f64]); 7] {
    [
        ("sizes0", &[2.0, 2.0]),
        ("first0", &[0.0, 2.0, 0.0, 0.0]),
        ("second0", &[0.1, -0.5, 0.0, 0.3]),
        ("sizes1", &[1.0, 1.0]),
        ("first1", &[0.0, 0.0]),
        ("second1", &[3.0, 2.0]),
        ("known", known),
    ]
}

fn site_cases(known: f64) -> [(Box<dyn Family>, usize); 5] {
    [
        (["probit", "counts false-positive", "visits probit"], 6),
        (["logit", "counts false-positive", "visits"], 6),
        (["logit", "counts", "visits probit"], 5),
        (["probit", "counts negative-binomial", "visits"], 6),
        (["logit", "counts false-positive negative-binomial", "visits"], 7),
    ]
    .map(|(options, inputs)| case("occupancy", &options, inputs, &sites(&[known; 2])))
}

fn cases() -> Vec<(Box<dyn Family>, usize)> {
    let counts: &[(&str, &[f64])] = &[("count", &[0.0, 13.0]), ("exposure", &[2.0, 0.5]), ("log_effort", &[0.3, -1.0])];
    let visits: &[(&str, &[f64])] =
        &[("groups", &[2.0, 2.0]), ("detections", &[0.0, 0.0, 2.0, 0.0]), ("misses", &[3.0, 1.0, 1.0, 2.0])];
    let distances: &[(&str, &[f64])] = &[("distance", &[0.0, 1.4])];
    let catches: &[(&str, &[f64])] = &[("catch", &[0.0, 2.5])];
    vec![
        case("poisson", &[], 2, counts),
        case("captures", &[], 2, counts),
        case("counts", &["false-positive"], 3, counts),
        case("counts", &["negative-binomial"], 3, counts),
        case("counts", &["false-positive", "negative-binomial"], 4, counts),
        case("presence", &[], 2, &[("present", &[0.0, 1.0])]),
        case("catch", &[], 4, catches),
        case("catch", &["gamma"], 4, catches),
        case("declaration", &[], 7, catches),
        case("declaration", &["gamma"], 5, catches),
        case("occupancy", &["probit", "counts false-positive negative-binomial", "visits"], 7, &sites(&[0.0, 1.0])),
        case("occupancy", &["logit", "counts", "visits probit"], 5, &sites(&[1.0, 0.0])),
        case("normal", &[], 2, &[("measured", &[0.0, 1.5])]),
        case("sighting", &["half-normal"], 2, distances),
        case("sighting", &["exponential"], 2, distances),
        case("sighting", &["hazard-rate"], 3, distances),
        case("tweedie", &[], 4, catches),
        case("visits", &[], 3, visits),
        case("visits", &["probit"], 3, visits),
    ]
}

/// The value, then the gradient, then the Hessian.
fn evaluate<T: Real>(family: &(impl Derivatives<T> + ?Sized), term: usize, inputs: &[T]) -> Vec<T> {
    let n = inputs.len();
    let mut all = vec![T::constant(0.0); 1 + n + n * n];
    let (gradient, hessian) = all[1..].split_at_mut(n);
    all[0] = family.derivatives(term, inputs, gradient, hessian);
    all
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn derivatives_match_finite_differences(point in prop::array::uniform8(-2.0..2.0_f64), term in 0..2_usize) {
        for (number, (family, n)) in cases().into_iter().enumerate() {
            prop_assert!(family.accepts(term, n));
            let here = evaluate(&*family, term, &point[..n]);
            for i in 0..n {
                let moved = |step: f64| (0..n).map(|k| point[k] + step * f64::from(k == i)).collect::<Vec<_>>();
                let (below, above) = (evaluate(&*family, term, &moved(-1e-5)), evaluate(&*family, term, &moved(1e-5)));
                let duals: Vec<_> = (0..n).map(|k| Dual { value: point[k], slope: f64::from(k == i) }).collect();
                let third = evaluate(&*family, term, &duals);
                for k in 0..here.len() {
                    let exact = if k == 0 { here[1 + i] } else if k <= n { here[n + i * n + k] } else { third[k].slope };
                    let slope = (above[k] - below[k]) / 2e-5;
                    prop_assert!((slope - exact).abs() < 1e-5 * (1.0 + exact.abs()), "case {number}, input {i}, entry {k}");
                }
            }
        }
    }
}

#[test]
fn expectations_match_a_fine_grid() {
    let covariance = [0.4, -0.1, -0.1, 0.05];
    let (first, second) = ([0.4_f64.sqrt(), -0.1 / 0.4_f64.sqrt()], 0.025_f64.sqrt());
    for (number, (family, n)) in cases().into_iter().enumerate() {
        let (mean, mut ours) = (&[0.3, -0.2, 0.1, 0.4, 0.0, 1.0, -1.0][..n], vec![0.0; 1 + n + n * n]);
        let (normal, mut grid) = (Normal { mean, random: &[0, 1], covariance: &covariance }, ours.clone());
        ours[0] = family.expectation(1, &normal, ours[1..].split_at_mut(n), &mut Cubature::default());
        for [a, b] in (0..61 * 61).map(|k| [k / 61, k % 61].map(|step| f64::from(step - 30) / 4.0)) {
            let mut inputs = mean.to_vec();
            (inputs[0], inputs[1]) = (mean[0] + a * first[0], mean[1] + a * first[1] + b * second);
            let weight = (-0.5 * (a * a + b * b)).exp() / (16.0 * std::f64::consts::TAU);
            add_scaled(&mut grid, weight, &evaluate(&*family, 1, &inputs));
        }
        assert!(ours.iter().zip(&grid).all(|(a, b)| (a - b).abs() < 1e-4 * (1.0 + b.abs())), "{number}: {ours:?}");
    }
}

/// The mean of a term's value, gradient and Hessian by a full product of Gauss-Hermite rules.
fn by_full_product(family: &dyn Family, term: usize, normal: &Normal) -> Vec<f64> {
    let (n, m) = (normal.mean.len(), normal.random.len());
    let (root, points) = (Eigen::of(normal.covariance).mapped(f64::sqrt), rule(0.3).collect::<Vec<_>>());
    let mut sum = vec![0.0; 1 + n + n * n];
    for number in 0..points.len().pow(m as u32) {
        let (mut inputs, mut weight) = (normal.mean.to_vec(), 1.0);
        for (k, direction) in root.chunks(m).enumerate() {
            let (z, share) = points[number / points.len().pow(k as u32) % points.len()];
            normal.random.iter().zip(direction).for_each(|(&input, size)| inputs[input] += z * size);
            weight *= share;
        }
        add_scaled(&mut sum, weight, &evaluate(family, term, &inputs));
    }
    sum
}

#[test]
fn many_random_inputs_in_any_order_match_a_full_product() {
    let variances = [0.5, 0.3, 0.4, 0.2, 0.3];
    let correlation = |a: usize, b: usize| (-0.4_f64).powi(a.abs_diff(b) as i32);
    for (number, (family, n)) in cases().into_iter().enumerate() {
        // A catch's third input is the log of an SD, in which it is too steep for any rule at these variances.
        // So is a Tweedie's, which is the logit of its power.
        let is_catch = (6..10).contains(&number) || number == 16;
        let mut random: Vec<usize> = (0..n).filter(|&input| !(is_catch && input == 2)).take(5).collect();
        let (m, mean) = (random.len(), &[0.3, -0.2, 0.1, 0.4, 0.0, 1.0, -1.0][..n]);
        if m < 3 {
            continue;
        }
        let covariance = |random: &[usize]| -> Vec<f64> {
            let entry = |a: usize, b: usize| correlation(a, b) * f64::sqrt(variances[a % 5] * variances[b % 5]);
            random.iter().flat_map(|&a| random.iter().map(move |&b| entry(a, b))).collect()
        };
        for term in 0..2 {
            let exact =
                by_full_product(&*family, term, &Normal { mean, random: &random, covariance: &covariance(&random) });
            for _ in 0..m {
                random.rotate_left(1);
                let normal = Normal { mean, random: &random, covariance: &covariance(&random) };
                let mut ours = vec![0.0; exact.len()];
                ours[0] = Cubature::default().average(&*family, term, &normal, ours[1..].split_at_mut(n));
                let error = ours.iter().zip(&exact).map(|(a, b)| (a - b).abs() / (1.0 + b.abs())).fold(0.0, f64::max);
                let case = format!("case {number}, term {term}, order {random:?}");
                assert!((ours[0] - exact[0]).abs() < 3e-3, "{case}: {} and {}", ours[0], exact[0]);
                // The worst entries are second derivatives of a site that three inputs move at once.
                assert!(error < 0.07, "{case}: {error}");
            }
        }
    }
}

#[test]
fn a_direction_of_little_variance_fades_from_the_interactions_without_a_jump() {
    let (counts, _) = case("counts", &["false-positive"], 3, &[("count", &[4.0; 2]), ("log_effort", &[0.0; 2])]);
    let error = |variance: f64| {
        let covariance = [0.3, 0.0, 0.0, 0.0, 0.3, 0.0, 0.0, 0.0, variance];
        let (normal, mut out) = (Normal { mean: &[0.2; 3], random: &[2, 1, 0], covariance: &covariance }, [0.0; 12]);
        Cubature::default().average(&*counts, 0, &normal, out.split_at_mut(3))
            - by_full_product(&*counts, 0, &normal)[0]
    };
    let errors: Vec<f64> = (20..100).map(|step| error(1e-4 * f64::from(step))).collect();
    assert!(errors.iter().all(|error| error.abs() < 1e-3), "{errors:?}");
    assert!(errors.windows(2).all(|pair| (pair[0] - pair[1]).abs() < 4e-5), "{errors:?}");
}

#[test]
fn the_cubature_has_the_normal_moments_of_every_pair_and_triple() {
    for n in 1..=8 {
        let (random, mean): (Vec<usize>, _) = ((0..n).collect(), vec![0.0; n]);
        let identity: Vec<f64> = (0..n * n).map(|k| f64::from(k % (n + 1) == 0)).collect();
        let (normal, mut cubature) =
            (Normal { mean: &mean, random: &random, covariance: &identity }, Cubature::default());
        cubature.place(&normal);
        let mut steps = vec![vec![0.0; cubature.weights.len()]; n];
        steps.iter_mut().enumerate().for_each(|(input, values)| cubature.fill(&normal, input, values));
        // The mean of a product of distinct squares is 1. Triples are measured among the first six directions.
        for set in (0..1_u32 << n).filter(|set| set.count_ones() < 3 || (set.count_ones() == 3 && *set < 1 << 6)) {
            let product =
                |point: usize| (0..n).filter(|k| set >> k & 1 == 1).map(|k| steps[k][point].powi(2)).product::<f64>();
            let moment: f64 = cubature.weights.iter().enumerate().map(|(point, weight)| weight * product(point)).sum();
            assert!((moment - 1.0).abs() < 1e-4, "{n} inputs, set {set:b}: {moment}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn the_quick_mean_of_visits_is_the_general_one(mean in prop::array::uniform3(-12.0..9.0_f64), log_variance in -6.0..2.0_f64, term in 0..2_usize) {
        let normal = Normal { mean: &mean, random: &[0], covariance: &[log_variance.exp()] };
        for (family, _) in cases().iter().rev().take(2) {
            let (mut quick, mut general, mut cubature) = ([0.0; 13], [0.0; 13], Cubature::default());
            quick[0] = family.expectation(term, &normal, quick[1..].split_at_mut(3), &mut cubature);
            general[0] = cubature.average(&**family, term, &normal, general[1..].split_at_mut(3));
            prop_assert!(quick.iter().zip(general).all(|(a, b)| (a - b).abs() < 1e-9 * (1.0 + b.abs())), "{quick:?} {general:?}");
        }
    }

    #[test]
    fn the_quick_mean_of_a_site_is_the_general_one(
        mean in prop::array::uniform7(-6.0..4.0_f64),
        root in prop::array::uniform16(-1.0..1.0_f64),
        (term, known, rank) in (0..2_usize, -1..2, 1..5_usize),
    ) {
        let covariance: Vec<f64> = (0..16).map(|k| dot(&root[k / 4 * 4..][..rank], &root[k % 4 * 4..])).collect();
        for (family, n) in site_cases(f64::from(known)) {
            // With the state's own predictor second, the weights are not skewed.
            let normal = Normal { mean: &mean[..n], random: &[2, 1, 3, n - 1], covariance: &covariance };
            let ([mut quick, mut general], mut cubature) = ([0; 2].map(|_| vec![0.0; 1 + n + n * n]), Cubature::default());
            quick[0] = family.expectation(term, &normal, quick[1..].split_at_mut(n), &mut cubature);
            general[0] = cubature.sum(&*family, term, &normal, general[1..].split_at_mut(n));
            prop_assert!(quick.iter().zip(&general).all(|(a, b)| (a - b).abs() < 1e-6 * (1.0 + b.abs())), "{quick:?} {general:?}");
        }
    }

    #[test]
    fn a_skewed_site_has_the_derivatives_of_its_value(
        mean in prop::array::uniform7(-2.0..1.0_f64),
        (variance, correlation, term, known) in (1.1..2.2_f64, -0.5..0.5_f64, 0..2_usize, -1..2),
    ) {
        let covariance = [variance, 0.4 * correlation, 0.4 * correlation, 0.17];
        for (family, n) in site_cases(f64::from(known)) {
            let at = |mean: &[f64], covariance: &[f64]| {
                let (normal, mut all) = (Normal { mean, random: &[1, 2], covariance }, vec![0.0; 1 + n + n * n]);
                all[0] = family.expectation(term, &normal, all[1..].split_at_mut(n), &mut Cubature::default());
                all
            };
            let moved = |values: &[f64], places: &[usize], step: f64| {
                let mut values = values.to_vec();
                places.iter().for_each(|&place| values[place] += step);
                values
            };
            let (mean, here) = (&mean[..n], at(&mean[..n], &covariance));
            for i in 0..n {
                let [above, below] = [1e-4, -1e-4].map(|step| at(&moved(mean, &[i], step), &covariance)[0]);
                prop_assert!(((above - below) / 2e-4 - here[1 + i]).abs() < 1e-5);
            }
            for (a, b) in [(0, 0), (0, 1), (1, 1)] {
                let [above, below] = [1e-5, -1e-5].map(|step| at(mean, &moved(&covariance, &[2 * a + b, 2 * b + a], step))[0]);
                let (slope, ours) = ((above - below) / 2e-5, here[1 + n + (1 + a) * n + 1 + b]);
                // The second variance's derivative is a mean Hessian, and the skew gives some weight to the rule's cut
                // corners.
                prop_assert!((slope - ours).abs() < if a == 1 { 1e-3 } else { 2e-4 }, "{n} inputs, entry {a}, {b}: {slope} and {ours}");
            }
        }
    }
}

/// Six positions along a line, with exponential correlation.
fn positions(variance: f64, reach: f64) -> Vec<f64> {
    (0..36_i32).map(|k| variance * (-f64::from((k / 6 - k % 6).abs()) / reach).exp()).collect()
}

fn declared(catch: f64, options: &[&str], mean: &[f64], covariance: &[f64]) -> Vec<f64> {
    let (family, mut all) = (case("declaration", options, 9, &[("catch", &[catch; 2])]).0, vec![0.0; 91]);
    let normal = Normal { mean, random: &[3, 4, 5, 6, 7, 8], covariance };
    all[0] = family.expectation(0, &normal, all[1..].split_at_mut(9), &mut Cubature::default());
    all
}

#[test]
fn a_declarations_expectation_is_close_to_sampling_and_has_the_right_derivatives() {
    let mut state = 1_u64;
    let mut uniform = move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((state >> 11) as f64 + 0.5) / (1_u64 << 53) as f64
    };
    for (variance, reach) in [(0.05, 3.0), (0.25, 3.0), (0.25, 0.5), (1.0, 3.0)] {
        for (catch, zero, options) in
            [(0.0, -3.0, &[][..]), (4.0, -1.0, &[]), (20.0, 2.0, &[]), (9.0, -3.0, &["gamma"])]
        {
            let (mean, covariance) = ([0.2, zero, 0.0, 0.3, -0.5, 1.0, 0.0, 0.6, -1.0], positions(variance, reach));
            let (ours, family) = (
                declared(catch, options, &mean, &covariance),
                case("declaration", options, 9, &[("catch", &[catch; 2])]).0,
            );
            let root = Eigen::of(&covariance).mapped(f64::sqrt);
            let mut sampled = 0.0;
            for _ in 0..15_000 {
                let white = [0; 6].map(|_| (-2.0 * uniform().ln()).sqrt() * (std::f64::consts::TAU * uniform()).cos());
                for sign in [1.0, -1.0] {
                    let mut inputs = mean;
                    inputs[3..].iter_mut().zip(root.chunks(6)).for_each(|(x, row)| *x += sign * dot(row, &white));
                    sampled += evaluate(&*family, 0, &inputs)[0] / 30_000.0;
                }
            }
            // The error is of first order in the variance where zeros are rare, since the sum's CV then varies too.
            let allowed = variance * if zero > 0.0 { 0.2 } else { 0.05 };
            assert!((ours[0] - sampled).abs() < allowed, "{variance}, {reach}, {catch}: {} and {sampled}", ours[0]);
            for i in 0..9 {
                let moved = |step: f64| {
                    declared(
                        catch,
                        options,
                        &std::array::from_fn::<_, 9, _>(|k| mean[k] + step * f64::from(k == i)),
                        &covariance,
                    )[0]
                };
                assert!(((moved(1e-5) - moved(-1e-5)) / 2e-5 - ours[1 + i]).abs() < 1e-5);
            }
            for (a, b) in [(0, 0), (2, 2), (1, 4), (2, 3)] {
                let moved = |step: f64| {
                    let mut covariance = covariance.clone();
                    [a * 6 + b, b * 6 + a].into_iter().for_each(|k| covariance[k] += step);
                    declared(catch, options, &mean, &covariance)[0]
                };
                assert!(((moved(1e-5) - moved(-1e-5)) / 2e-5 - ours[10 + (3 + a) * 9 + 3 + b]).abs() < 1e-5);
            }
        }
    }
}

#[test]
fn a_declaration_of_one_position_is_a_catch_however_likely_a_zero() {
    for (options, zero) in [&[][..], &["gamma"]]
        .into_iter()
        .flat_map(|options| [-600.0, -30.0, 0.0, 30.0, 600.0].map(|zero| (options, zero)))
    {
        let [one, sum] = ["catch", "declaration"].map(|name| case(name, options, 4, &[("catch", &[0.7; 2])]).0);
        let inputs = [0.3, zero, -0.4, 0.5];
        assert!(
            evaluate(&*one, 0, &inputs)
                .iter()
                .zip(evaluate(&*sum, 0, &inputs))
                .all(|(a, b)| (a - b).abs() < 1e-9 * (1.0 + a.abs()))
        );
    }
}

#[test]
fn a_huge_dispersion_gives_the_poisson() {
    let value: f64 = counts::negative_binomial(7.0, 1.5, 40.0);
    assert!((value - (7.0 * 1.5 - 1.5_f64.exp())).abs() < 1e-12);
}

/// A Tweedie term's value, gradient and Hessian.
fn tweedie<T: Real>(catch: f64, inputs: [T; 4]) -> Vec<T>
where
    dyn Family: Derivatives<T>,
{
    evaluate(&*case("tweedie", &[], 4, &[("catch", &[catch; 2])]).0, 0, &inputs)
}

/// The inputs at which a catch of 1 is expected to hold this many gamma weights, with a mean just above it.
fn tweedie_inputs(count: f64, power: f64) -> [f64; 4] {
    let dispersion = (count * (2.0 - power)).recip();
    [0.0, dispersion.ln(), ((power - 1.0) / (2.0 - power)).ln(), 0.5 * dispersion.sqrt().min(1.0)]
}

#[test]
fn a_tweedie_is_a_poisson_sum_of_gamma_weights() {
    for power in [1.001, 1.02, 1.1, 1.3, 1.5, 1.8, 1.99, 1.9999] {
        for count in (-12..34).map(|step| 1.31_f64.powi(step)) {
            let inputs = tweedie_inputs(count, power);
            let (mean, shape) = (inputs[3].exp(), (2.0 - power) / (power - 1.0));
            let expected = count * mean.powf(2.0 - power);
            let rate = expected * shape / mean;
            let log_term = |j: f64| {
                let poisson = j * expected.ln() - expected - libm::lgamma(j + 1.0);
                poisson + j * shape * rate.ln() - rate - libm::lgamma(j * shape)
            };
            let exact =
                (2..200 + 2 * count as u32).map(|j| log_term(f64::from(j))).fold(log_term(1.0), Real::log_add_exp);
            let (ours, rounding) = (tweedie(1.0, inputs)[0], 1e-14 * (10.0 + count) * (10.0 + shape));
            assert!((ours - exact).abs() < rounding, "power {power}, count {count}: {ours} and {exact}");
            assert!((tweedie(0.0, inputs)[0] / expected + 1.0).abs() < 1e-11);
        }
    }
}

#[test]
fn a_tweedie_has_the_derivatives_of_its_value_whether_its_series_is_summed_or_integrated() {
    // The third and fourth cases lie where one method gives way to the other.
    for (count, power) in
        [(1e-6, 1.5), (7.3, 1.02), (25.0, 1.5), (80.0, 1.05), (1e4, 1.3), (1e7, 1.999_999), (1e9, 1.6)]
    {
        let inputs = tweedie_inputs(count, power);
        let here = tweedie(1.0, inputs);
        for i in 1..3 {
            let [below, above] =
                [-1e-6, 1e-6].map(|step| tweedie(1.0, std::array::from_fn(|k| inputs[k] + step * f64::from(k == i))));
            let third = tweedie(1.0, std::array::from_fn(|k| Dual { value: inputs[k], slope: f64::from(k == i) }));
            for k in 0..here.len() {
                let exact = if k == 0 {
                    here[1 + i]
                } else if k <= 4 {
                    here[4 + i * 4 + k]
                } else {
                    third[k].slope
                };
                let (slope, size) = ((above[k] - below[k]) / 2e-6, 1.0 + exact.abs() + 1e-3 * here[k].abs());
                assert!(
                    (slope - exact).abs() < 1e-5 * size,
                    "count {count}, input {i}, entry {k}: {slope} and {exact}"
                );
            }
        }
    }
}

#[test]
fn a_tweedie_tends_to_the_normal_and_to_the_gamma() {
    for log_dispersion in [-30.0, -100.0, -300.0] {
        let all = tweedie(1.0, [0.0, log_dispersion, 0.3, 0.0]);
        assert!((all[0] + 0.5 * (std::f64::consts::TAU.ln() + log_dispersion)).abs() < 1e-12);
        assert!((all[2] + 0.5).abs() < 1e-12 && all[3].abs() < 1e-12, "{all:?}");
    }
    for shape in [0.01_f64, 1.0, 300.0] {
        let scaled = shape * 2.5 / 0.7_f64.exp();
        let gamma = shape * scaled.ln() - scaled - libm::lgamma(shape);
        assert!((tweedie(2.5, [0.2, -shape.ln(), 40.0, 0.5])[0] - gamma).abs() < 1e-10);
    }
}

#[test]
fn a_tweedie_is_finite_far_beyond_real_catches_and_returns_for_any_input() {
    let pairs = |values: &'static [f64]| values.iter().flat_map(move |&a| values.iter().map(move |&b| (a, b)));
    for (catch, log_mean) in [(0.0, 0.0), (0.0, f64::NEG_INFINITY), (1e-100, 3.0), (1.0, 0.0), (1e30, -20.0)] {
        for (log_dispersion, logit_power) in pairs(&[-60.0, -25.0, -8.0, 0.0, 8.0, 25.0, 60.0]) {
            let all = tweedie(catch, [0.0, log_dispersion, logit_power, log_mean]);
            assert!(all.iter().all(|entry| entry.is_finite()), "{catch}, {log_dispersion}, {logit_power}: {all:?}");
        }
        for (log_dispersion, logit_power) in
            pairs(&[f64::NEG_INFINITY, -1e300, -800.0, 0.0, 800.0, f64::INFINITY, f64::NAN])
        {
            assert_ne!(tweedie(catch, [0.0, log_dispersion, logit_power, log_mean])[0], f64::INFINITY);
        }
    }
}

#[test]
fn a_tweedies_series_follows_its_parameters_from_call_to_call() {
    let (family, _) = case("tweedie", &[], 4, &[("catch", &[2.5; 2])]);
    for inputs in [[0.1, 0.2, 0.3, 0.4], [0.5, 0.2, 0.3, 0.0], [0.5, 0.2, -1.0, 0.0], [0.5, 1.0, -1.0, 0.0]] {
        let afresh = std::thread::spawn(move || tweedie(2.5, inputs)).join().unwrap();
        assert_eq!(evaluate(&*family, 0, &inputs), afresh);
        let duals = evaluate(&*family, 0, &inputs.map(Dual::constant));
        assert!(duals.iter().zip(&afresh).all(|(dual, value)| (dual.value - value).abs() < 1e-12));
    }
}

#[test]
fn a_tweedies_closed_mean_is_that_of_the_cubature() {
    let (family, _) = case("tweedie", &[], 4, &[("catch", &[0.0, 2.5])]);
    for (random, covariance) in [(&[3][..], &[0.9][..]), (&[0], &[0.4]), (&[0, 3], &[0.5, -0.2, -0.2, 0.8])] {
        for term in 0..2 {
            let (normal, mut ours) = (Normal { mean: &[0.3, -0.2, 0.6, 0.4], random, covariance }, [0.0; 21]);
            ours[0] = family.expectation(term, &normal, ours[1..].split_at_mut(4), &mut Cubature::default());
            let exact = by_full_product(&*family, term, &normal);
            assert!(ours.iter().zip(&exact).all(|(a, b)| (a - b).abs() < 1e-6 * (1.0 + b.abs())), "{ours:?} {exact:?}");
        }
    }
}

#[test]
fn the_rate_of_positive_catches_may_be_latent() {
    let (mean, covariance) = ([0.2, -0.5, 0.0, 0.3, -0.4], [0.3, 0.05, 0.0, 0.05, 0.2, 0.1, 0.0, 0.1, 0.25]);
    let cases =
        [("catch", 4, [0, 1, 3], 2e-3), ("declaration", 4, [0, 1, 3], 2e-3), ("declaration", 5, [1, 3, 4], 0.02)];
    for ((name, n, random, allowed), options) in
        cases.into_iter().flat_map(|each| [(each, &[][..]), (each, &["gamma"])])
    {
        let (family, _) = case(name, options, n, &[("catch", &[0.0, 2.5])]);
        for (random, covariance) in [(&[1][..], &[0.3][..]), (&random, &covariance)] {
            for term in 0..2 {
                let (normal, mut ours) = (Normal { mean: &mean[..n], random, covariance }, vec![0.0; 1 + n + n * n]);
                ours[0] = family.expectation(term, &normal, ours[1..].split_at_mut(n), &mut Cubature::default());
                let exact = by_full_product(&*family, term, &normal);
                let is_close =
                    ours.iter().zip(&exact).take(1 + n).all(|(a, b)| (a - b).abs() < allowed * (1.0 + b.abs()));
                assert!(is_close, "{name} {options:?}: {ours:?} {exact:?}");
            }
        }
    }
}

#[test]
fn a_declaration_with_a_latent_rate_has_the_derivatives_of_its_value() {
    let mean = [0.2, -0.7, -0.1, 0.3, -0.5, 1.0];
    for (options, term) in [(&[][..], 0), (&[], 1), (&["gamma"], 1)] {
        let (family, _) = case("declaration", options, 6, &[("catch", &[0.0, 4.0])]);
        for random in [&[1, 3, 4, 5][..], &[0, 1, 3, 4, 5]] {
            let m = random.len();
            let entry = |a: usize, b: usize| 0.02 * ((a + 2) * (b + 2)) as f64 * (-0.4_f64).powi(a.abs_diff(b) as i32);
            let covariance: Vec<f64> = (0..m * m).map(|k| entry(k / m, k % m)).collect();
            let at = |mean: &[f64], covariance: &[f64]| {
                let (normal, mut all) = (Normal { mean, random, covariance }, [0.0; 43]);
                all[0] = family.expectation(term, &normal, all[1..].split_at_mut(6), &mut Cubature::default());
                all
            };
            let moved = |values: &[f64], places: &[usize], step: f64| {
                let mut values = values.to_vec();
                places.iter().for_each(|&place| values[place] += step);
                values
            };
            let here = at(&mean, &covariance);
            for i in 0..6 {
                let [above, below] = [1e-5, -1e-5].map(|step| at(&moved(&mean, &[i], step), &covariance)[0]);
                assert!(((above - below) / 2e-5 - here[1 + i]).abs() < 1e-6, "{random:?}, input {i}");
            }
            for (a, b) in (0..m * m).map(|k| (k / m, k % m)) {
                let [above, below] =
                    [1e-5, -1e-5].map(|step| at(&mean, &moved(&covariance, &[a * m + b, b * m + a], step))[0]);
                let ours = here[7 + random[a] * 6 + random[b]];
                assert!(((above - below) / 2e-5 - ours).abs() < 1e-6, "{random:?}, entry {a}, {b}");
            }
        }
    }
}
