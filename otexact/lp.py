"""POT's `ot.lp`: the exact solvers are ours, and any other name is POT's."""

from typing import TYPE_CHECKING, Any

from otexact.api.emd import emd, emd2, emd2_lazy
from otexact.api.line import emd2_1d, emd_1d, wasserstein_1d
from otexact.pot.names import pot_attribute
from otexact.pot.solvers import free_support_barycenter

__all__ = [
    "emd",
    "emd2",
    "emd2_1d",
    "emd2_lazy",
    "emd_1d",
    "free_support_barycenter",
    "wasserstein_1d",
]
# Being a package lets `import otexact.lp.x` fall through to POT's submodules.
__path__: list[str] = []


# Hidden from type checkers, so that they report a misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        return pot_attribute(__name__, name)
