//! The named arrays from which a precision is built, and the checks on them.

use super::MAX_VARIABLES;
use crate::control::{Error, Result, require};
use crate::quadrature::Point;
use std::collections::HashMap;

/// Flat arrays by name. Counts and indices arrive as floats too. Reading an array removes it.
pub struct Data(pub HashMap<String, Vec<f64>>);

fn is_index(value: f64, end: usize) -> bool {
    value.fract() == 0.0 && (0.0..end as f64).contains(&value)
}

impl Data {
    /// Reads finite numbers that need not be given.
    pub fn optional(&mut self, name: &str) -> Result<Option<Vec<f64>>> {
        let values = self.0.remove(name);
        require(values.iter().flatten().all(|value| value.is_finite()), &format!("'{name}' must be finite"))?;
        Ok(values)
    }

    /// Reads finite numbers in rows of `N`.
    pub fn rows<const N: usize>(&mut self, name: &str) -> Result<Vec<[f64; N]>> {
        let values = self.optional(name)?.ok_or_else(|| Error::Invalid(format!("the precision needs '{name}'")))?;
        let (rows, rest) = values.as_chunks();
        require(rest.is_empty(), &format!("'{name}' must hold rows of {N} numbers"))?;
        Ok(rows.to_vec())
    }

    /// Reads `size`, the number of levels.
    pub fn size(&mut self) -> Result<usize> {
        match self.rows("size")?[..] {
            [[size]] if is_index(size - 1.0, MAX_VARIABLES) => Ok(size as usize),
            _ => Err(Error::Invalid(format!("'size' must be one whole number from 1 to {MAX_VARIABLES}"))),
        }
    }

    /// Reads `places`, the x and y of each level.
    pub fn positions(&mut self) -> Result<Vec<Point>> {
        let positions = self.rows("places")?;
        require(!positions.is_empty(), "'places' must not be empty")?;
        Ok(positions)
    }

    /// Reads rows of `N` indices of levels, of which there are `size`.
    pub fn indices<const N: usize>(&mut self, name: &str, size: usize) -> Result<Vec<[u32; N]>> {
        let rows = self.rows::<N>(name)?;
        let are_indices = rows.as_flattened().iter().all(|&value| is_index(value, size));
        require(are_indices, &format!("'{name}' must hold whole numbers from 0 to below {size}"))?;
        Ok(rows.into_iter().map(|row| row.map(|value| value as u32)).collect())
    }

    /// Fails if an array was not read, so that a misspelt optional one is not ignored.
    pub(super) fn require_all_read(&self) -> Result<()> {
        self.0.keys().min().map_or(Ok(()), |name| Err(Error::Invalid(format!("the precision takes no '{name}'"))))
    }
}
