"""Run jobs on joblib's workers: threads by default, else those of `joblib.parallel_config`."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from otexact.problems.settings import thread_count


class _Opaque:
    """Dask searches a task's lists and tuples for other tasks. It leaves this alone."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _opened(function: Callable[..., Any], shared: _Opaque, job: _Opaque) -> Any:
    return function(shared.content, job.content)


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
            return self._map_on_cluster(function, shared, jobs)
        form = "generator" if self.is_streaming else "list"
        parallel = joblib.Parallel(self.size, prefer="threads", return_as=form)
        return iter(parallel(joblib.delayed(function)(shared, job) for job in jobs))

    def _map_on_cluster(
        self, function: Callable[..., Any], shared: Any, jobs: Any
    ) -> Iterator[Any]:
        """Each worker fetches `shared` once. Being a task's result rather than scattered data, it
        is made again if the workers that hold it are lost."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            held = self.dask.submit(_kept, _Opaque(shared), pure=False)
        tasks = [_Opaque(job) for job in jobs]
        futures = self.dask.map(partial(_opened, function), [held] * len(tasks), tasks, pure=False)
        try:
            for future in futures:
                yield future.result()
        finally:
            self.dask.cancel([held, *futures])


def workers_for(n_jobs: Any) -> Workers:
    """`n_jobs` workers or, if that is None, as many as `joblib.parallel_config` says."""
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    thread_count("n_jobs", n_jobs)
    wanted = configured if n_jobs is None else -1 if n_jobs == "max" else n_jobs
    dask = getattr(backend, "client", None)
    count = backend.effective_n_jobs(wanted) if dask else thread_count("n_jobs", wanted)
    return Workers(count, dask, backend.supports_return_generator)
