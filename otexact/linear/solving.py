"""The one entry to the linear solve, for every geometry, option and array library."""

from typing import TYPE_CHECKING, Any, TypeAlias, cast

from otexact.arrays.backend import Backend
from otexact.arrays.scalars import is_default, thread_count
from otexact.engine.flat_batch import Wanted
from otexact.linear.inputs import Inputs
from otexact.linear.options import read_options
from otexact.linear.transport import Build, Transport

if TYPE_CHECKING:
    from otexact.linear.traced_transport import TracedTransport

AnyTransport: TypeAlias = "Transport | TracedTransport"
#: What a `Result` holds.
EVERYTHING = Wanted(plans=True, potentials=True)
PLAN_ONLY = Wanted(plans=True)
VALUE_ONLY = Wanted()


def solve_transport(
    build: Build,
    inputs: Inputs,
    wanted: Wanted = EVERYTHING,
    n_jobs: Any = 1,
    backend: Backend | None = None,
) -> AnyTransport:
    """Solve the batch that `build` makes of `inputs`, with its items on `n_jobs` threads.

    A caller that has converted some inputs already passes the `backend` of the original ones.
    """
    backend = backend or inputs.backend()
    threads = backend.default_threads() if is_default(n_jobs) else thread_count("n_jobs", n_jobs)
    if backend.is_traced:
        from otexact.linear.traced_transport import TracedTransport

        return TracedTransport(cast(Any, backend), inputs, build, threads)
    return Transport(backend, inputs, build(inputs, read_options(inputs.options)), wanted, threads)


def solve_clouds(
    build: Build, inputs: Inputs, wanted: Wanted = EVERYTHING, n_jobs: Any = 1
) -> AnyTransport:
    """`solve_transport` for clouds. The solve and its gradient share one copy from their device."""
    backend = inputs.backend()
    if type(backend) is not Backend:
        inputs = Inputs(
            inputs.a, inputs.b, tuple(map(backend.to_host, inputs.costs)), inputs.options
        )
    return solve_transport(build, inputs, wanted, n_jobs, backend)
