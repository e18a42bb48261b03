"""Where jobs run: in this process, in local ones, or on a Dask cluster. Each gives outcomes as they come."""

from collections.abc import Generator, Iterator
from concurrent import futures
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from ..digests import forget_geometry
from ..errors import InputError, warn
from .job import Job, Outcome, described, run_job

if TYPE_CHECKING:
    from distributed import Client

Outcomes = Generator[Outcome, None, None]

_DIED = "its worker died each time that it was tried, most likely for want of memory"
_SECONDS_TO_CONNECT = 20


def here(jobs: Iterator[Job]) -> Outcomes:
    try:
        yield from (run_job(job, None) for job in jobs)
    finally:
        forget_geometry()


def _packed(jobs: Iterator[Job]) -> Iterator[Job | Outcome]:
    """Pickle each job's model in turn, so that one that cannot be sent to a worker fails alone."""
    import cloudpickle

    for job in jobs:
        try:
            yield replace(job, make=cloudpickle.dumps(job.make))
        except Exception as error:
            yield Outcome(job.name, failure=f"it cannot be sent to a worker ({described(error)}). Try workers=1.")


def locally(jobs: Iterator[Job], workers: int, threads: int) -> Outcomes:
    """Run jobs in local processes. Each is a pool of its own, so that the death of one spares the other jobs."""
    import loky

    waiting, running = _packed(jobs), dict[futures.Future[Outcome], tuple[loky.ProcessPoolExecutor, Job, bool]]()
    pools = [loky.ProcessPoolExecutor(1) for _ in range(workers)]
    idle = pools.copy()
    try:
        while True:
            while idle and (job := next(waiting, None)) is not None:
                if isinstance(job, Outcome):
                    yield job
                else:
                    pool = idle.pop()
                    running[pool.submit(run_job, job, threads)] = pool, job, False
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                pool, job, is_retry = running.pop(future)
                if (error := future.exception()) is not None:
                    pools.append(pool := loky.ProcessPoolExecutor(1))
                if error is not None and not is_retry:
                    running[pool.submit(run_job, job, threads)] = pool, job, True
                else:
                    idle.append(pool)
                    yield future.result() if error is None else Outcome(job.name, failure=f"{_DIED}.")
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def _on_worker(job: Job) -> Outcome:
    from distributed import get_worker

    return run_job(job, get_worker().state.nthreads)


def on_cluster(jobs: Iterator[Job], client: "Client") -> Outcomes:
    """Run jobs on a Dask cluster. Dask itself gives the job of a lost worker to another."""
    try:
        import distributed
    except ImportError:
        raise InputError('a cluster needs Dask. Install it with: pip install "isdm-core[dask]"') from None
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(
                    distributed.Client(client, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at '{client}' ({error}). Start one with: dask scheduler"
                ) from None
        elif not isinstance(client, distributed.Client):
            raise InputError("expected a dask.distributed.Client, or the address of a scheduler.")
        if not client.nthreads():
            warn(f"waiting for the first worker. Start one with: dask worker {client.scheduler.address}")
        waiting, running = _packed(jobs), dict[distributed.Future, str]()
        ended = distributed.as_completed(loop=client.loop)
        stack.callback(lambda: client.cancel(list(running)) if running and client.status == "running" else None)
        while True:
            while len(running) < max(2, 2 * len(client.nthreads())) and (job := next(waiting, None)) is not None:
                if isinstance(job, Outcome):
                    yield job
                else:
                    ended.add(future := client.submit(_on_worker, job, pure=False))
                    running[future] = job.name
            if not running:
                return
            name = running.pop(future := next(ended))
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = Outcome(name, failure=f"{_DIED}.")
            except (futures.CancelledError, OSError) as error:
                raise InputError(f"the cluster was lost ({described(error)}). Run again to resume.") from None
            except Exception as error:
                outcome = Outcome(name, failure=f"{described(error)}. Has every worker this release of isdm-core?")
            yield outcome
