"""POT's `ot.gromov`: the square loss without regularisation is ours, and the rest is POT's."""

from typing import TYPE_CHECKING, Any

from otexact.api.gromov import solve_gromov_sample
from otexact.pot.names import pot_attribute
from otexact.pot.solvers import (
    fused_gromov_wasserstein,
    fused_gromov_wasserstein2,
    gromov_wasserstein,
    gromov_wasserstein2,
    solve_gromov,
)

__all__ = [
    "fused_gromov_wasserstein",
    "fused_gromov_wasserstein2",
    "gromov_wasserstein",
    "gromov_wasserstein2",
    "solve_gromov",
    "solve_gromov_sample",
]
# Being a package lets `import otexact.gromov.x` fall through to POT's submodules.
__path__: list[str] = []


# Hidden from type checkers, so that they report a misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        return pot_attribute(__name__, name)
