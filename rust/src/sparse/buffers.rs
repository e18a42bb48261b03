//! Working memory that is handed from one front to the next. A fresh buffer must be mapped and cleared, which can
//! take longer than the arithmetic that is done in it.

use std::sync::{Mutex, MutexGuard};

/// A buffer of fewer numbers than this stays with its task. The allocator reuses such sizes cheaply by itself.
const MIN_SHARED_LEN: usize = 1 << 15;
/// The most large buffers that wait to be used again. Beyond that the smallest is freed.
const MAX_SHARED_COUNT: usize = 8;

/// The large buffers that all the tasks of one factor share.
#[derive(Default)]
pub struct SharedBuffers(Mutex<Vec<Vec<f64>>>);

impl SharedBuffers {
    /// The waiting buffers, from the shortest up.
    fn waiting(&self) -> MutexGuard<'_, Vec<Vec<f64>>> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// Makes the pool for one task.
    pub fn pool(&self) -> BufferPool<'_> {
        BufferPool { small: vec![], shared: self }
    }
}

/// One task's source of buffers.
pub struct BufferPool<'a> {
    small: Vec<Vec<f64>>,
    shared: &'a SharedBuffers,
}

impl BufferPool<'_> {
    /// Returns a buffer of at least `len` numbers, whose contents are arbitrary.
    pub fn take(&mut self, len: usize) -> Vec<f64> {
        if len < MIN_SHARED_LEN {
            let mut buffer = self.small.pop().unwrap_or_default();
            buffer.resize(len.max(buffer.len()), 0.0);
            return buffer;
        }
        let found = {
            let mut waiting = self.shared.waiting();
            let shortest = waiting.partition_point(|buffer| buffer.len() < len);
            (shortest < waiting.len()).then(|| waiting.remove(shortest))
        };
        found.unwrap_or_else(|| vec![0.0; len])
    }

    /// Takes back a buffer that is no longer needed.
    pub fn give(&mut self, buffer: Vec<f64>) {
        if buffer.len() < MIN_SHARED_LEN {
            return self.small.push(buffer);
        }
        let mut waiting = self.shared.waiting();
        let place = waiting.partition_point(|other| other.len() < buffer.len());
        waiting.insert(place, buffer);
        if waiting.len() > MAX_SHARED_COUNT {
            waiting.remove(0);
        }
    }
}
