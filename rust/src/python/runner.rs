//! Runs native work without the GIL, on the caller's number of threads, while listening for Ctrl-C.

use crate::control::{Result, Stop, Work};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Each worker's stack. It is twice a usual main thread's, since work that is stolen nests on top of recursion.
const STACK_BYTES: usize = 16 << 20;
/// How often the waiting thread looks for Ctrl-C, which is often enough to feel immediate.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(50);

thread_local! {
    static THREADS: Cell<usize> = const { Cell::new(0) };
}

/// Sets the number of threads for this Python thread's later calls (0 for one per core), and returns
/// the number that it replaces.
#[pyfunction]
pub fn set_threads(threads: usize) -> usize {
    THREADS.replace(threads)
}

/// Returns this process's counts of factorisations, selected inverses, solves and passes over the nodes.
#[pyfunction]
pub fn work_done() -> [u64; 4] {
    Work::done()
}

/// The thread pool for this Python thread's setting, which is started when it is first needed.
fn pool() -> PyResult<Arc<ThreadPool>> {
    // A forked child has none of its parent's threads, so pools are kept by process too.
    type Pools = Vec<((u32, usize), Arc<ThreadPool>)>;
    static POOLS: Mutex<Pools> = Mutex::new(vec![]);
    let key = (std::process::id(), THREADS.get());
    let mut pools = POOLS.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
        return Ok(pool.clone());
    }
    let built = ThreadPoolBuilder::new().num_threads(key.1).stack_size(STACK_BYTES).build();
    let pool = Arc::new(built.map_err(|error| PyRuntimeError::new_err(format!("cannot start threads: {error}")))?);
    pools.push((key, pool.clone()));
    Ok(pool)
}

/// Runs `work` in the pool and waits for it. Ctrl-C asks it to stop, and a panic becomes a `RuntimeError`.
pub fn run<T: Send>(py: Python, work: impl FnOnce(&Stop) -> Result<T> + Send) -> PyResult<T> {
    let (pool, stop) = (pool()?, &Stop::default());
    let (outcome, signal) = py.detach(|| {
        let (sender, receiver) = channel();
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(stop))))));
            let mut signal = Ok(());
            loop {
                match receiver.recv_timeout(SIGNAL_CHECK_INTERVAL) {
                    Err(RecvTimeoutError::Timeout) if signal.is_ok() => {
                        signal = Python::attach(|py| py.check_signals()).inspect_err(|_| stop.request());
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    received => return (received.ok(), signal),
                }
            }
        })
    });
    signal?;
    match outcome {
        Some(Ok(result)) => Ok(result?),
        _ => Err(PyRuntimeError::new_err(
            "an internal error in isdm-core; please report it with the model that caused it",
        )),
    }
}
