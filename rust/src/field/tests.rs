//! Determinants, derivatives and draws against dense algebra. The Python tests hold the precisions
//! themselves against their closed forms.

use super::*;
use crate::numeric::seeded;
use proptest::prelude::*;

fn fields() -> Vec<Field> {
    let (places, stop) = (vec![[0.0, 0.0], [1.0, 0.1], [0.2, 1.0], [1.3, 0.9], [2.0, 0.0]], Stop::default());
    let car = Arc::new(Structure::car(places.clone(), &[[0, 1], [1, 0], [1, 2], [2, 3]], &stop).unwrap());
    let matern = Arc::new(Structure::matern(places, &[[0, 1, 2], [1, 2, 3], [4, 3, 1]], &stop).unwrap());
    let each = |structure: Arc<Structure>| {
        [(1, vec![]), (2, vec![]), (3, vec![[0, 1], [1, 2]])]
            .map(|(components, pairs)| Field::new(structure.clone(), components, pairs).unwrap())
    };
    [car, matern].into_iter().flat_map(each).collect()
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn densities_and_draws_match_the_dense_precision(theta in prop::array::uniform6(-0.7..0.7_f64)) {
        for field in fields() {
            let (n, stop, theta) = (field.size(), Stop::default(), &theta[..field.parameters()]);
            let pattern = Pattern::of(n, &field.cliques()).unwrap();
            let (slots, mut dense) = (field.slots(&pattern), vec![0.0; n * n]);
            for ((i, j), value) in pattern.entries().zip(field.at(theta).unwrap().precision(&slots, pattern.slots())) {
                (dense[i * n + j], dense[j * n + i]) = (value, value);
            }
            let moment = |_, i: usize, j: usize| ((i + j) as f64).cos() + (i * j) as f64 / 50.0;
            let density = |theta: &[f64]| field.at(theta).unwrap().expected_log_density(&slots, moment, &stop).unwrap();
            let (eigen, (value, gradient)) = (Eigen::of(&dense), density(theta));
            prop_assert!((field.at(theta).unwrap().interpolated_log_determinant(&stop).unwrap() - eigen.values.iter().map(|value| value.ln()).sum::<f64>()).abs() < 5e-3);
            let trace: f64 = (0..n * n).map(|k| dense[k] * moment(0, k / n, k % n)).sum();
            prop_assert!((2.0 * value + trace - eigen.values.iter().map(|value| value.ln()).sum::<f64>()).abs() < 1e-9);
            for (k, slope) in gradient.iter().enumerate() {
                let moved = |step: f64| density(&(0..theta.len()).map(|i| theta[i] + step * f64::from(i == k)).collect::<Vec<_>>()).0;
                prop_assert!(((moved(1e-5) - moved(-1e-5)) / 2e-5 - slope).abs() < 1e-5 * (1.0 + slope.abs()));
            }
            let unit = |k: usize| (0..n).map(|i| f64::from(i == k)).collect::<Vec<_>>();
            let draws: Vec<_> = (0..n).map(|k| field.at(theta).unwrap().draw(&unit(k), &stop).unwrap()).collect();
            for (k, expected) in eigen.mapped(f64::recip).into_iter().enumerate() {
                prop_assert!((draws.iter().map(|draw| draw[k / n] * draw[k % n]).sum::<f64>() - expected).abs() < 1e-9);
            }
        }
    }
}

#[test]
fn correlations_that_cannot_hold_together_give_no_field() {
    assert!(fields()[2].at(&[0.0, 0.0, 0.0, 0.0, 2.0, 2.0]).is_none());
}

#[test]
fn the_covariance_priors_gradients_are_their_slopes() {
    let scale = vec![0.5, 0.1, 0.0, 0.1, 0.3, 0.0, 0.0, 0.0, 1.0];
    for prior in [CovariancePrior::Determinant, CovariancePrior::InverseWishart(3.1, scale)] {
        let field = Field::new(fields()[0].structure.clone(), 3, vec![[0, 1], [0, 2], [1, 2]]).unwrap();
        let (field, theta) = (field.with_prior(prior).unwrap(), [0.2, 0.0, -0.4, 0.1, 0.6, -0.2, 0.3]);
        for (k, slope) in field.at(&theta).unwrap().log_prior().1.into_iter().enumerate() {
            let moved = |step: f64| std::array::from_fn::<_, 7, _>(|i| theta[i] + step * f64::from(i == k));
            let [above, below] = [1e-5, -1e-5].map(|step| field.at(&moved(step)).unwrap().log_prior().0);
            assert!(((above - below) / 2e-5 - slope).abs() < 1e-7);
        }
    }
}
