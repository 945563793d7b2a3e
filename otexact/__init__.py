"""Exact optimal transport for machine-learning pipelines."""

from otexact.api.distances import dist, unif
from otexact.api.emd import emd, emd2, emd2_lazy
from otexact.api.line import emd2_1d, emd_1d, wasserstein_1d
from otexact.api.solve import solve, solve_batch, solve_grid, solve_sample
from otexact.api.verify import Certificate, verify
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.grid_cost import GridCost
from otexact.result import BatchResult, Result

__version__ = "0.1.0"
