//! A site that is occupied with probability link⁻¹(η), seen by any number of sources, with its one state
//! summed out (Pacifici et al. 2017, eq. 1 and 3). Factorials are among the problem's constants.
//!
//! Inputs: an offset of 0 on the occupied state, whose slope is that state's probability given the data; η; and then
//! for each source its observations' predictors, followed by its log false positives and log dispersion if it has them.

mod mean;

use super::counts::CountModel;
use super::expectation::{Cubature, Normal};
use super::visits::{log_link, outcomes};
use super::{Data, Derivatives, Family};
use crate::control::{Result, require};
use crate::numeric::{Jet, Real};
use smallvec::{SmallVec, smallvec};
use std::ops::Range;

struct Source {
    /// Where each site's observations start, and where the last ends.
    offsets: Vec<usize>,
    /// Detections and misses, or a count and its log effort.
    observed: [Vec<f64>; 2],
    is_count: bool,
    probit: bool,
    /// How its counts are distributed. For visits it has no extra inputs, and is not used.
    counts: CountModel,
}

struct Occupancy {
    sources: Vec<Source>,
    /// 1 where a site is certainly occupied, −1 where it is certainly not, and otherwise 0.
    known: Vec<f64>,
    probit: bool,
}

/// The first option is the link. Each further one describes a source, in words with spaces between.
pub fn build(mut data: Data) -> Result<Box<dyn Family>> {
    let (options, mut sources) = (std::mem::take(&mut data.options), vec![]);
    require(!options.is_empty(), "occupancy needs a link")?;
    for (k, words) in options[1..].iter().enumerate() {
        let (has, offsets) =
            (|word: &str| words.split(' ').any(|given| given == word), data.offsets(&format!("sizes{k}"))?);
        let mut column = |name: &str| data.column_of(&format!("{name}{k}"), offsets[offsets.len() - 1]);
        let (observed, is_count, probit) = ([column("first")?, column("second")?], has("counts"), has("probit"));
        sources.push(Source { offsets, observed, is_count, probit, counts: CountModel::new(has) });
    }
    Ok(Box::new(Occupancy { sources, known: data.column("known")?, probit: options[0] == "probit" }))
}

impl Source {
    fn observations(&self, site: usize) -> Range<usize> {
        self.offsets[site]..self.offsets[site + 1]
    }

    fn extras(&self) -> usize {
        self.counts.extras()
    }

    /// One count's log-likelihood at an occupied site and at an empty one. A count that an empty site cannot
    /// give makes the site known.
    #[inline]
    fn count<R: Real, const N: usize>(&self, observation: usize, inputs: [R; N]) -> [R; 2] {
        let (observed, extras) = ([self.observed[0][observation], self.observed[1][observation]], &inputs[1..]);
        let empty = match self.counts.false_positive {
            true => self.counts.at_total_rate(observed, extras[0], extras),
            false => R::constant(0.0),
        };
        [self.counts.log_likelihood(observed, inputs[0], extras), empty]
    }
}

/// Each state's log-likelihood with its gradient, and their Hessians' entries as a place and two values.
struct States<T> {
    values: [T; 2],
    slopes: SmallVec<[[T; 2]; 8]>,
    seconds: SmallVec<[(usize, [T; 2]); 16]>,
}

impl<T: Real> States<T> {
    #[inline(always)]
    fn add<const N: usize>(&mut self, inputs: &[T], places: [usize; N], f: impl Fn([Jet<T, N>; N]) -> [Jet<T, N>; 2]) {
        let [occupied, empty] = f(Jet::variables(places.map(|place| inputs[place])));
        self.values = [self.values[0] + occupied.value, self.values[1] + empty.value];
        for (a, &i) in places.iter().enumerate() {
            self.slopes[i] = [self.slopes[i][0] + occupied.gradient[a], self.slopes[i][1] + empty.gradient[a]];
            for (b, j) in places.iter().enumerate() {
                self.seconds.push((i * inputs.len() + j, [occupied.hessian[a][b], empty.hessian[a][b]]));
            }
        }
    }
}

impl Occupancy {
    /// Each source, with the inputs of its observations at a site. Its other inputs come straight after those.
    #[inline(always)]
    fn inputs(&self, site: usize) -> impl Iterator<Item = (&Source, Range<usize>)> {
        self.sources.iter().scan(2, move |next, source| {
            let predictors = *next..*next + source.observations(site).len();
            *next = predictors.end + source.extras();
            Some((source, predictors))
        })
    }
}

impl<T: Real> Derivatives<T> for Occupancy {
    fn derivatives(&self, term: usize, inputs: &[T], gradient: &mut [T], hessian: &mut [T]) -> T {
        let (n, zero, one) = (inputs.len(), T::constant(0.0), T::constant(1.0));
        let mut states = States { values: [inputs[0], zero], slopes: smallvec![[zero; 2]; n], seconds: smallvec![] };
        states.slopes[0][0] = one;
        states.add(inputs, [1], |[eta]| [log_link(eta, self.probit), log_link(-eta, self.probit)]);
        for (source, predictors) in self.inputs(term) {
            let extra = predictors.end;
            for (i, k) in predictors.zip(source.observations(term)) {
                let [found, missed] = [0, 1].map(|column| source.observed[column][k]);
                match source.extras() {
                    _ if !source.is_count => {
                        states.add(inputs, [i], |[x]| [outcomes(found, missed, x, source.probit), Jet::constant(0.0)])
                    }
                    0 => states.add(inputs, [i], |x| source.count(k, x)),
                    1 => states.add(inputs, [i, extra], |x| source.count(k, x)),
                    _ => states.add(inputs, [i, extra, extra + 1], |x| source.count(k, x)),
                }
            }
        }

        let [occupied, empty] = states.values;
        let (value, share) = match self.known[term] {
            0.0 => (occupied.log_add_exp(empty), (occupied - empty).log_logistic().exp()),
            1.0 => (occupied, one),
            _ => (empty, zero),
        };
        let mixed = |[occupied, empty]: [T; 2]| share * occupied + (one - share) * empty;
        for (i, &slopes) in states.slopes.iter().enumerate() {
            let apart = share * (one - share) * (slopes[0] - slopes[1]);
            gradient[i] = mixed(slopes);
            hessian[i * n..]
                .iter_mut()
                .zip(&states.slopes)
                .for_each(|(entry, other)| *entry = apart * (other[0] - other[1]));
        }
        states.seconds.into_iter().for_each(|(place, entries)| hessian[place] = hessian[place] + mixed(entries));
        value
    }
}

impl Family for Occupancy {
    fn accepts(&self, term: usize, inputs: usize) -> bool {
        inputs == 2 + self.sources.iter().map(|source| source.observations(term).len() + source.extras()).sum::<usize>()
    }

    fn expectation(&self, term: usize, normal: &Normal, out: (&mut [f64], &mut [f64]), cubature: &mut Cubature) -> f64 {
        // Where the state is known, the term is a sum of functions of one predictor each.
        match self.known[term] {
            0.0 => cubature.place(normal),
            _ => cubature.place_separately(normal),
        }
        mean::over(cubature, (self, term), normal, out)
    }
}
