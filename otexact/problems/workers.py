"""Run jobs on joblib's workers: threads by default, else those of `joblib.parallel_config`."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from otexact.compiled.threads import checkpoint
from otexact.costs.points.candidate_search import Executor, ExecutorFactory, on_threads
from otexact.problems.settings import thread_count

# A wait for a worker looks at the clock after so many seconds.
_PATIENCE = 0.2
# A Dask task costs some milliseconds, so jobs share one, as long as every thread still has several.
_MOST_JOBS_PER_TASK, _TASKS_PER_THREAD = 5, 4


class _Opaque:
    """Dask searches a task's lists and tuples for other tasks. It leaves this alone."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _opened(function: Callable[..., Any], *arguments: _Opaque) -> Any:
    return function(*(argument.content for argument in arguments))


def _kept(shared: _Opaque) -> _Opaque:
    return shared


class Workers(NamedTuple):
    size: int
    #: The client, if the workers are a Dask cluster's.
    dask: Any
    is_streaming: bool

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, jobs: Iterable[Any]
    ) -> Iterator[Any]:
        """`function(shared, job)` for each job, in order."""
        import joblib

        if self.dask is not None:
            return _map_on_cluster(self.dask, function, [_hand_over(self.dask, shared)], jobs)
        form = "generator" if self.is_streaming else "list"
        parallel = joblib.Parallel(self.size, prefer="threads", return_as=form)
        return iter(parallel(joblib.delayed(function)(shared, job) for job in jobs))


def _hand_over(client: Any, content: Any) -> Any:
    """A future that each worker fetches once. Being a task's result rather than scattered data, it
    is made again if the workers that hold it are lost."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_kept, _Opaque(content), pure=False)


def _map_on_cluster(
    client: Any, function: Callable[..., Any], held: list[Any], jobs: Iterable[Any]
) -> Iterator[Any]:
    """`function(*held, job)` for each job, in order, where `held` are futures."""
    tasks = [_Opaque(job) for job in jobs]
    shared = ([future] * len(tasks) for future in held)
    futures = client.map(partial(_opened, function), *shared, tasks, pure=False)
    try:
        yield from map(_awaited, futures)
    finally:
        client.cancel([future for future in futures if not future.done()])


def _awaited(future: Any) -> Any:
    while not future.done():
        checkpoint()
        with suppress(TimeoutError):
            future.exception(timeout=_PATIENCE)
    return future.result()


def _in_turn(
    function: Callable[..., Any], held: Any, question: Any, jobs: Sequence[Any]
) -> list[Any]:
    return [function(held, question, job) for job in jobs]


def _on_cluster(client: Any, content: Any) -> Executor:
    held, threads = _hand_over(client, content), max(sum(client.nthreads().values()), 1)

    def team(function: Callable[..., Any], question: Any, jobs: Sequence[Any]) -> list[Any]:
        size = min(1 + len(jobs) // (_TASKS_PER_THREAD * threads), _MOST_JOBS_PER_TASK)
        tasks = (jobs[at : at + size] for at in range(0, len(jobs), size))
        shared = [held, _hand_over(client, question)]
        answers = _map_on_cluster(client, partial(_in_turn, function), shared, tasks)
        return [answer for some in answers for answer in some]

    return team


def executor_factory(threads: int) -> ExecutorFactory:
    """Teams on the Dask cluster that `joblib.parallel_config` names, or else on threads."""
    client = workers_for(None).dask if "joblib" in sys.modules else None
    return partial(on_threads, threads) if client is None else partial(_on_cluster, client)


def workers_for(n_jobs: Any) -> Workers:
    """`n_jobs` workers or, if that is None, as many as `joblib.parallel_config` says."""
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    thread_count("n_jobs", n_jobs)
    wanted = configured if n_jobs is None else -1 if n_jobs == "max" else n_jobs
    dask = getattr(backend, "client", None)
    count = backend.effective_n_jobs(wanted) if dask else thread_count("n_jobs", wanted)
    return Workers(count, dask, backend.supports_return_generator)
