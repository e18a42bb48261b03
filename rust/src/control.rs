//! Errors, the flag by which a caller stops long work, and a count of that work.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

#[derive(Debug, thiserror::Error, PartialEq)]
pub enum Error {
    /// Arguments that do not fit together. Trying other parameter values will not help.
    #[error("{0}")]
    Invalid(String),
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Fails with [`Error::Invalid`] unless `holds`.
pub fn require(holds: bool, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(message.into())) }
}

/// Checks that `offsets` divide `0..len` into consecutive runs.
pub fn require_offsets(offsets: &[usize], len: usize, what: &str) -> Result<()> {
    let holds = offsets.first() == Some(&0) && offsets.last() == Some(&len) && offsets.is_sorted();
    require(holds, &format!("the offsets of {what} must rise from 0 to {len}"))
}

/// Set from another thread; long loops look at it between chunks.
#[derive(Default)]
pub struct Stop(AtomicBool);

impl Stop {
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// The steps that a fit cannot do without. Benchmarks hold its time against what they alone would take.
#[derive(Clone, Copy)]
pub enum Work {
    Factorisation,
    Inverse,
    Solve,
    Pass,
}

static DONE: [AtomicU64; 4] = [const { AtomicU64::new(0) }; 4];

impl Work {
    pub fn count(self) {
        DONE[self as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// How many of each there have been in this process.
    pub fn done() -> [u64; 4] {
        DONE.each_ref().map(|count| count.load(Ordering::Relaxed))
    }
}
