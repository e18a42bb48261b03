//! count·z − exposure·eᶻ, where z is the sum of the inputs: every piece of a Poisson process.
//!
//! A count has both parts. The integral over a surveyed area has only the second, and a record within
//! it only the first (Hefley et al. 2020, eq. 3 to 5). Factorials are among the problem's constants.

use super::expectation::{Cubature, Normal};
use super::{Data, Derivatives, Family};
use crate::control::Result;
use crate::numeric::Real;

struct Poisson {
    count: Vec<f64>,
    exposure: Vec<f64>,
}

pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    Ok(Box::new(Poisson { count: data.column("count")?, exposure: data.column("exposure")? }))
}

impl<T: Real> Derivatives<T> for Poisson {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        let z = inputs[1..].iter().fold(inputs[0], |sum, &input| sum + input);
        let (count, exposure) = (self.count[term], self.exposure[term]);
        let mean = if exposure == 0.0 { T::constant(0.0) } else { z.exp() * exposure };
        gradient.fill(-mean + count);
        hessian.fill(-mean);
        z * count - mean
    }
}

impl Family for Poisson {
    fn accepts(&self, _: usize, inputs: usize) -> bool {
        inputs > 0
    }

    fn is_linear(&self, term: usize, _: usize) -> bool {
        self.count[term] == 0.0
    }

    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), _: &mut Cubature) -> f64 {
        let (z, variance) = (normal.mean.iter().sum::<f64>(), normal.covariance.iter().sum::<f64>());
        self.derivatives(term, &[z + 0.5 * variance], out.0, out.1) - 0.5 * variance * self.count[term]
    }
}
