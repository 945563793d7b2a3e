"""Exact optimal transport for machine-learning pipelines.

`__all__`, here and in the submodules that `_SUBMODULES` lists, is the public surface. Everything
else is private. A name that otexact lacks is looked up in POT.
"""

import importlib
from typing import TYPE_CHECKING, Any

from otexact.api.assignment import capacitated_assignment, linear_sum_assignment
from otexact.api.config import show_config
from otexact.api.distances import dist, unif
from otexact.api.emd import emd, emd2, emd2_lazy
from otexact.api.gromov import solve_gromov_sample
from otexact.api.line import emd2_1d, emd_1d, wasserstein_1d
from otexact.api.pairwise import pairwise_wasserstein
from otexact.api.paradox import MoreForLess, more_for_less
from otexact.api.precompile import precompile
from otexact.api.solve import solve_graph, solve_grid
from otexact.api.verify import Certificate, verify, verify_sample
from otexact.compiled.backend import backend as _backend
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.point_cost import PointCost
from otexact.linear.batch_result import BatchResult
from otexact.linear.result import Result
from otexact.pot.names import let_imports_fall_through as _let_imports_fall_through
from otexact.pot.names import pot_attribute
from otexact.pot.patch import PotPatch, patch_pot
from otexact.pot.solvers import (
    fused_gromov_wasserstein,
    fused_gromov_wasserstein2,
    gromov_wasserstein,
    gromov_wasserstein2,
    sliced_wasserstein_distance,
    solve,
    solve_batch,
    solve_gromov,
    solve_sample,
    solve_sample_batch,
)

__version__ = "0.3.0"
__all__ = [
    "BatchResult",
    "Certificate",
    "GridCost",
    "InfeasibleError",
    "InvalidInputError",
    "MoreForLess",
    "PointCost",
    "PotPatch",
    "Result",
    "capacitated_assignment",
    "dist",
    "emd",
    "emd2",
    "emd2_1d",
    "emd2_lazy",
    "emd_1d",
    "fused_gromov_wasserstein",
    "fused_gromov_wasserstein2",
    "gromov_wasserstein",
    "gromov_wasserstein2",
    "linear_sum_assignment",
    "more_for_less",
    "pairwise_wasserstein",
    "patch_pot",
    "precompile",
    "show_config",
    "sliced_wasserstein_distance",
    "solve",
    "solve_batch",
    "solve_graph",
    "solve_grid",
    "solve_gromov",
    "solve_gromov_sample",
    "solve_sample",
    "solve_sample_batch",
    "unif",
    "verify",
    "verify_sample",
    "wasserstein_1d",
]
_SUBMODULES = ("bernoulli", "datasets", "gromov", "lp", "plot", "sklearn", "torch")

if TYPE_CHECKING:
    from otexact import bernoulli as bernoulli
    from otexact import datasets as datasets
    from otexact import gromov as gromov
    from otexact import lp as lp
    from otexact import plot as plot
    from otexact import sklearn as sklearn
    from otexact import torch as torch

_backend()
_let_imports_fall_through()


# Hidden from type checkers, so that they report a misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        return pot_attribute(__name__, name)
