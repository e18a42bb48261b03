//! Which entries of a symmetric matrix are stored, and where.

use crate::control::{Result, require};
use std::ops::Range;

/// Lists of indices, stored one after another, as in a compressed sparse matrix.
#[derive(Clone)]
pub struct Lists {
    /// Where each list starts in `members`, and then where the last ends.
    pub starts: Vec<usize>,
    pub members: Vec<u32>,
}

impl Default for Lists {
    fn default() -> Self {
        Self { starts: vec![0], members: vec![] }
    }
}

impl Lists {
    /// Builds `lists` lists from pairs `(list, member)`, by a counting sort that keeps the members' order.
    pub fn gather(lists: usize, pairs: impl Iterator<Item = (usize, usize)> + Clone) -> Self {
        let mut starts = vec![0; lists + 2];
        pairs.clone().for_each(|(list, _)| starts[list + 2] += 1);
        (1..starts.len()).for_each(|k| starts[k] += starts[k - 1]);
        let mut members = vec![0; starts[lists + 1]];
        pairs.for_each(|(list, member)| {
            members[starts[list + 1]] = member as u32;
            starts[list + 1] += 1;
        });
        starts.pop();
        Self { starts, members }
    }

    /// Appends a list.
    pub fn push(&mut self, members: impl IntoIterator<Item = u32>) {
        self.members.extend(members);
        self.starts.push(self.members.len());
    }

    /// The number of lists.
    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// Where a list lies in `members`.
    #[inline]
    pub fn range(&self, list: usize) -> Range<usize> {
        self.starts[list]..self.starts[list + 1]
    }

    /// The members of a list.
    #[inline]
    pub fn of(&self, list: usize) -> &[u32] {
        &self.members[self.range(list)]
    }

    /// Each member with its list, as `(member, list)`.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        (0..self.count()).flat_map(move |list| self.of(list).iter().map(move |&member| (member as usize, list)))
    }
}

/// The sparsity pattern of a symmetric matrix: the rows of each column of its lower triangle, sorted and so led by the
/// diagonal. An entry's index among them all is its *slot*.
#[derive(Clone)]
pub struct Pattern(pub Lists);

impl Pattern {
    /// Builds the pattern that holds the diagonal, and every pair of variables within each clique.
    pub fn of(size: usize, cliques: &Lists) -> Result<Self> {
        let fits = size.max(cliques.count()) < u32::MAX as usize;
        require(fits && cliques.members.iter().all(|&i| (i as usize) < size), "a clique names an unknown variable")?;
        let cliques_of = Lists::gather(size, cliques.pairs());
        let (mut columns, mut last_seen_in, mut rows) = (Lists::default(), vec![u32::MAX; size], vec![]);
        for j in 0..size as u32 {
            rows.push(j);
            for &i in cliques_of.of(j as usize).iter().flat_map(|&clique| cliques.of(clique as usize)) {
                if i > j && std::mem::replace(&mut last_seen_in[i as usize], j) != j {
                    rows.push(i);
                }
            }
            rows.sort_unstable();
            columns.push(rows.drain(..));
        }
        require(columns.members.len() < u32::MAX as usize, "the matrix has too many entries")?;
        Ok(Self(columns))
    }

    /// The number of variables.
    pub fn size(&self) -> usize {
        self.0.count()
    }

    /// The number of entries in the lower triangle.
    pub fn slots(&self) -> usize {
        self.0.members.len()
    }

    /// The slot of a variable's diagonal entry.
    #[inline]
    pub fn diagonal(&self, i: usize) -> usize {
        self.0.starts[i]
    }

    /// The slot of an entry of either triangle, if the pattern holds it.
    #[inline]
    pub fn find(&self, i: u32, j: u32) -> Option<usize> {
        let column = i.min(j) as usize;
        let found = if i == j { Ok(0) } else { self.0.of(column).binary_search(&i.max(j)) };
        found.ok().map(|offset| self.0.starts[column] + offset)
    }

    /// The slot of an entry that the pattern was built to hold.
    #[inline]
    pub fn slot(&self, i: u32, j: u32) -> usize {
        self.find(i, j).expect("the pattern holds its own cliques")
    }

    /// As [`Pattern::find`], but it first tries the slot that follows `previous`. That spares the search when a
    /// column's rows are visited in order, as those of a smooth's variables are.
    #[inline]
    pub fn find_after(&self, previous: usize, i: u32, j: u32) -> Option<usize> {
        let (column, next) = (self.0.range(i.min(j) as usize), previous + 1);
        if column.contains(&next) && self.0.members[next] == i.max(j) { Some(next) } else { self.find(i, j) }
    }

    /// As [`Pattern::find_after`], for an entry that the pattern was built to hold.
    #[inline]
    pub fn slot_after(&self, previous: usize, i: u32, j: u32) -> usize {
        self.find_after(previous, i, j).expect("the pattern holds its own cliques")
    }

    /// The row and column of each slot in turn.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.0.pairs()
    }

    /// The adjacency graph, as a list of each variable's neighbours.
    pub fn graph(&self) -> Lists {
        Lists::gather(self.size(), self.entries().filter(|(i, j)| i != j).flat_map(|(i, j)| [(i, j), (j, i)]))
    }

    /// tr(AB), for two symmetric matrices on this pattern.
    pub fn trace_of_product(&self, a: &[f64], b: &[f64]) -> f64 {
        let products = a.iter().zip(b).map(|(a, b)| a * b);
        self.entries().zip(products).map(|((i, j), product)| product * if i == j { 1.0 } else { 2.0 }).sum()
    }

    /// Multiplies the matrix that has these `values` by `x`, which is taken to be zero past its end.
    pub fn multiply(&self, values: &[f64], x: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; self.size()];
        for (j, &x_j) in x.iter().enumerate() {
            let (rows, values) = (self.0.of(j), &values[self.0.range(j)]);
            let mut sum = values[0] * x_j;
            for (&i, &value) in rows.iter().zip(values).skip(1) {
                sum += value * x.get(i as usize).unwrap_or(&0.0);
                product[i as usize] += value * x_j;
            }
            product[j] += sum;
        }
        product
    }
}
