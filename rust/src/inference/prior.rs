//! Priors, as densities on the scale on which a parameter is estimated, so with the link's Jacobian.

use super::likelihood::Evaluation;
use crate::control::{Error, Result};
use crate::numeric::vector::{add_scaled, dot};
use crate::numeric::{Jet, Real};

/// The function that takes a parameter from its natural scale to the one on which it is estimated.
#[derive(Clone, Copy)]
enum Link {
    Identity,
    Log,
    Logit,
    Atanh,
    /// The logit of a value between 1 and 2, less 1.
    LogitFromOne,
    /// An angle whose natural scale is degrees.
    Radians,
}

/// A family of densities at location 0 and scale 1, with SciPy's shape parameters.
#[derive(Clone, Copy)]
enum Density {
    Flat,
    Normal,
    LogNormal(f64),
    Gamma(f64),
    InverseGamma(f64),
    Beta(f64, f64),
    Student(f64),
    Logistic,
}

/// The prior of one parameter, which is a linear combination of the problem's on its link's scale.
#[derive(Clone)]
pub struct Prior {
    /// The weights of that combination.
    pub row: Vec<f64>,
    link: Link,
    density: Density,
    location: f64,
    scale: f64,
    /// The least and the greatest value on the natural scale.
    support: [f64; 2],
}

impl Prior {
    /// `density` is the name of a family with its shape parameters.
    pub fn new(
        row: Vec<f64>,
        link: &str,
        density: (&str, &[f64]),
        [location, scale, low, high]: [f64; 4],
    ) -> Result<Self> {
        let link = match link {
            "identity" => Link::Identity,
            "log" => Link::Log,
            "logit" => Link::Logit,
            "atanh" => Link::Atanh,
            "logit-1-2" => Link::LogitFromOne,
            "radians" => Link::Radians,
            _ => return Err(Error::Invalid(format!("no link is called '{link}'"))),
        };
        let density = match density {
            ("flat", []) => Density::Flat,
            ("normal", []) => Density::Normal,
            ("log-normal", &[sd]) => Density::LogNormal(sd),
            ("gamma", &[shape]) => Density::Gamma(shape),
            ("inverse-gamma", &[shape]) => Density::InverseGamma(shape),
            ("beta", &[a, b]) => Density::Beta(a, b),
            ("student", &[degrees_of_freedom]) => Density::Student(degrees_of_freedom),
            ("logistic", []) => Density::Logistic,
            (name, _) => return Err(Error::Invalid(format!("no density is called '{name}' and has those shapes"))),
        };
        Ok(Self { row, link, density, location, scale, support: [low, high] })
    }

    /// The log density of the parameter on its link's scale, up to a constant.
    fn log_density<R: Real>(&self, linear: R) -> R {
        let log_logistic_density = |x: R| x.log_logistic() + (-x).log_logistic();
        let (natural, log_jacobian) = match self.link {
            Link::Identity => (linear, R::constant(0.0)),
            Link::Log => (linear.exp(), linear),
            Link::Logit => (linear.log_logistic().exp(), log_logistic_density(linear)),
            Link::Atanh => ((linear * 2.0).log_logistic().exp() * 2.0 + -1.0, log_logistic_density(linear * 2.0)),
            Link::LogitFromOne => (linear.log_logistic().exp() + 1.0, log_logistic_density(linear)),
            Link::Radians => (linear * 1.0_f64.to_degrees(), R::constant(0.0)),
        };
        if !(self.support[0]..=self.support[1]).contains(&natural.value()) {
            return R::constant(f64::NEG_INFINITY);
        }
        let x = (natural + -self.location) * self.scale.recip();
        log_jacobian
            + match self.density {
                Density::Flat => R::constant(0.0),
                Density::Normal => x * x * -0.5,
                Density::LogNormal(sd) => x.ln() * x.ln() * (-0.5 / (sd * sd)) - x.ln(),
                Density::Gamma(shape) => x.ln() * (shape - 1.0) - x,
                Density::InverseGamma(shape) => x.ln() * -(shape + 1.0) - x.recip(),
                Density::Beta(a, b) => x.ln() * (a - 1.0) + (-x + 1.0).ln() * (b - 1.0),
                Density::Student(degrees_of_freedom) => {
                    (x * x * degrees_of_freedom.recip() + 1.0).ln() * (-0.5 * (degrees_of_freedom + 1.0))
                }
                Density::Logistic => log_logistic_density(x),
            }
    }
}

/// The sum of the log priors, with its gradient and Hessian.
pub fn evaluate(priors: &[Prior], parameters: &[f64]) -> Evaluation {
    let mut sum = Evaluation::zero(parameters.len());
    for prior in priors {
        let [linear] = Jet::variables([dot(&prior.row, parameters)]);
        let jet = prior.log_density(linear);
        sum.value += jet.value;
        add_scaled(&mut sum.gradient, jet.gradient[0], &prior.row);
        for (hessian_row, weight) in
            sum.hessian.chunks_mut(parameters.len().max(1)).zip(&prior.row).filter(|(_, weight)| **weight != 0.0)
        {
            add_scaled(hessian_row, jet.hessian[0][0] * weight, &prior.row);
        }
    }
    sum
}
