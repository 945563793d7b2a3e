"""Run jobs on joblib's workers: threads by default, else those of `joblib.parallel_config`."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from otexact.arrays.scalars import thread_count
from otexact.compiled.threads import checkpoint
from otexact.costs.points.candidate_search import Executor, ExecutorFactory, on_threads

# While it waits for a worker, a solve checks its time limit this often, in seconds.
_POLL_SECONDS = 0.2
# A Dask task takes some milliseconds to schedule, so several jobs share one, as long as every
# thread of the cluster still gets several tasks.
_MAX_JOBS_PER_TASK = 5
_MIN_TASKS_PER_THREAD = 4


class _Opaque:
    """Hides its content from Dask, which would search lists and tuples for other tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _call_unwrapped(function: Callable[..., Any], *arguments: _Opaque) -> Any:
    return function(*(argument.content for argument in arguments))


def _identity(shared: _Opaque) -> _Opaque:
    return shared


class Workers(NamedTuple):
    size: int
    #: The client, if the workers are a Dask cluster's.
    dask: Any
    is_streaming: bool
    #: The name of joblib's backend, if it must not be the configured one.
    backend: str | None = None

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, jobs: Iterable[Any]
    ) -> Iterator[Any]:
        """`function(shared, job)` for each job, in order."""
        import joblib

        if self.dask is not None:
            return _map_on_cluster(self.dask, function, [_share(self.dask, shared)], jobs)
        if self.size == 1:
            return (function(shared, job) for job in jobs)
        form = "generator" if self.is_streaming else "list"
        parallel = joblib.Parallel(self.size, self.backend, prefer="threads", return_as=form)
        return iter(parallel(joblib.delayed(function)(shared, job) for job in jobs))


def _share(client: Any, content: Any) -> Any:
    """A future for `content`, which each worker fetches once.

    It is a task's result rather than scattered data, so Dask recomputes it if a worker is lost.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_identity, _Opaque(content), pure=False)


def _map_on_cluster(
    client: Any, function: Callable[..., Any], shared_futures: list[Any], jobs: Iterable[Any]
) -> Iterator[Any]:
    """`function(*shared, job)` for each job, in order, where `shared` are the futures' results."""
    tasks = [_Opaque(job) for job in jobs]
    shared = ([future] * len(tasks) for future in shared_futures)
    futures = client.map(partial(_call_unwrapped, function), *shared, tasks, pure=False)
    try:
        yield from map(_awaited, futures)
    finally:
        client.cancel([future for future in futures if not future.done()])


def _awaited(future: Any) -> Any:
    while not future.done():
        checkpoint()
        with suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
    return future.result()


def _run_jobs(
    function: Callable[..., Any], data: Any, query: Any, jobs: Sequence[Any]
) -> list[Any]:
    return [function(data, query, job) for job in jobs]


def _on_cluster(client: Any, content: Any) -> Executor:
    data, threads = _share(client, content), max(sum(client.nthreads().values()), 1)

    def executor(function: Callable[..., Any], query: Any, jobs: Sequence[Any]) -> list[Any]:
        size = min(1 + len(jobs) // (_MIN_TASKS_PER_THREAD * threads), _MAX_JOBS_PER_TASK)
        tasks = (jobs[at : at + size] for at in range(0, len(jobs), size))
        shared = [data, _share(client, query)]
        results = _map_on_cluster(client, partial(_run_jobs, function), shared, tasks)
        return [result for some in results for result in some]

    return executor


def executor_factory(threads: int) -> ExecutorFactory:
    """Executors on the Dask cluster that `joblib.parallel_config` names, or else on threads."""
    client = workers_for(None).dask if "joblib" in sys.modules else None
    return partial(on_threads, threads) if client is None else partial(_on_cluster, client)


def _is_in_dask_task() -> bool:
    utilities = sys.modules.get("distributed.utils")
    return utilities is not None and hasattr(utilities.thread_state, "execution_state")


def workers_for(n_jobs: Any) -> Workers:
    """`n_jobs` workers or, if that is None, as many as `joblib.parallel_config` says."""
    import joblib

    asked = thread_count("n_jobs", n_jobs)
    # A task that waited for other tasks could hold the very thread that they need.
    if _is_in_dask_task():
        return Workers(asked, None, True, "threading")
    backend, configured = joblib.parallel.get_active_backend()
    wanted = configured if n_jobs is None else -1 if n_jobs == "max" else n_jobs
    dask = None if wanted == 1 else getattr(backend, "client", None)
    count = backend.effective_n_jobs(wanted) if dask else thread_count("n_jobs", wanted)
    return Workers(count, dask, backend.supports_return_generator)
