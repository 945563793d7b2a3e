"""Choose a solve's route. The sizes here affect only speed.

Where a size names a benchmark, that one shows whether it is still right. `ablation` shows what the
routes gain. Run one with `python examples/benchmarks/run.py NAME`.
"""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from otexact.costs.base import Cost
from otexact.costs.clusters import POOL_SIZE
from otexact.costs.points.metric import Metric, degree_of
from otexact.costs.points.products import MIN_PRODUCT_DIMS
from otexact.costs.points.rounded import MAX_ROUNDED_DIMS, has_quick_bytes, has_vnni
from otexact.costs.points.tree_cost import MAX_TREE_DIMS
from otexact.engine.problem import Problem, Start
from otexact.engine.smoothing.grid.layout import lines_of
from otexact.methods.matching.method import is_sparse_assignment
from otexact.methods.small.kernel import ALWAYS_AUCTION, NEVER_AUCTION
from otexact.methods.small.optimise import MIN_SMOOTHED_SIDE
from otexact.routes import SWITCHES, RouteName, takes

#: The small kernel takes problems with up to this many nodes with mass. See `families`.
SMALL_MAX_NODES = 900
#: It takes assignments with up to this many nodes, by an auction. See `assignments`.
SMALL_MAX_AUCTION_NODES = 3072
#: In a loop of solves, a smaller problem is solved from cold. See `warm_starts`.
WARM_START_MIN_NODES = 500
# Ties, heavy tails and clusters slow column generation down, so for such costs the small kernel
# takes up to this many nodes. See `cliffs`.
_SMALL_MAX_IRREGULAR_NODES = 2100
# It takes this many if the costs suit smoothing, and at most this share is forbidden.
_SMALL_MAX_SMOOTHED_NODES = 2400
_SMALL_MAX_FORBIDDEN_SHARE = 0.7
# Costs that reach this many times their upper quartile make the small auction repeat itself.
# With more than this many nodes, column generation is then quicker. See `cliffs`.
_MULTISCALE_MIN_RATIO = 1e5
_MULTISCALE_MAX_NODES = 2200
#: The methods that the small kernel runs, each with the smallest assignment that it auctions.
_AUCTION_MIN_SIZES = {"auto": 16, "simplex": NEVER_AUCTION, "auction": ALWAYS_AUCTION}
# A single larger problem is checked for duplicates and for a Monge order first. See `cliffs`.
_UNEXAMINED_MAX_NODES = 1500

#: For a batched call of the small kernel, no larger matrix is written out.
BATCHED_MAX_ENTRIES = 2**22
#: A sparse matrix is expanded for it up to this many entries, and a `PointCost` up to this many.
BATCHED_MAX_SPARSE_ENTRIES = 256**2
BATCHED_MAX_BIN_ENTRIES = 400**2
#: Writing out this many of a grid's costs takes as long as setting up an item on the general path.
BATCHED_GRID_ENTRIES_PER_ITEM = 2**17
# With this many multiplications, two clouds go to the general path, for its matrix product; or, if
# their metric has no kernel, for its time limit.
_BATCHED_MAX_PRODUCT_TERMS = 2**23
# Other clouds' costs are summed in one call, which must not keep Ctrl-C waiting.
_BATCHED_MAX_TERMS = 2**30

# A lopsided problem has this many rows, and for k columns this many times k³: its searches grow
# faster with the columns than the simplex does. See `lopsided`.
_LOPSIDED_MIN_ROWS = 900
_LOPSIDED_MIN_ROWS_PER_CUBE = 1 / 28
# Its costs are read as one matrix. If they are not stored, that may have this many entries.
_LOPSIDED_MAX_BUILT_ENTRIES = 2**26

# With no side this long, a coarser problem costs more than it saves.
_LEVELS_MIN_SIDE = 300
# Smoothing on a shortlist does not pay where one side is more than this many times the other.
_SMOOTHING_MAX_ASPECT = 16
# Shorter rows are priced about as quickly as their cached arcs would be.
_CACHE_MIN_SIDE = 512

# With fewer lines of pixels along an axis, most lanes of grid smoothing would be idle.
_GRID_MIN_LINES = 6
# It takes time for empty pixels too. With this many nodes, it pays up to one empty pixel for each.
# Since pivots slow down with size, more nodes allow more, up to the second number. See `grids`.
_GRID_BREAK_EVEN_NODES = 5000
_GRID_MAX_EMPTY_PER_NODE = 4.0

# A part of a matrix, or a view of a cost, is written out if it has up to this many entries.
_STORED_MAX_VIEW_ENTRIES = 2**22
# So are the costs between a few pixels with mass, where that is quicker than the c-transform: up to
# this many entries, or up to this many for each pixel of the grids. See `grids`.
_STORED_MAX_GRID_ENTRIES = 100_000
_STORED_MAX_PER_PIXEL = 8
# Between clouds, a matrix is built only up to these numbers of entries: where a k-d tree can take
# over, where matrix products can, and where neither can. See `choices`.
_STORED_MAX_ENTRIES_WITH_TREE = (SMALL_MAX_AUCTION_NODES // 2) ** 2
_STORED_MAX_ENTRIES_WITH_PRODUCTS = 2200**2
_STORED_MAX_ENTRIES = 2**27
# In fewer dimensions, a product takes no longer than the scan of its results. See `products`.
_BYTES_MIN_DIMS = 24
# Screening in bytes leaves far more entries to refine, so it pays only from these sizes, and only
# with VNNI. See `ablation`.
_BYTE_SCREENING_MIN_SIDE = 240
_BYTE_SCREENING_MIN_DIMS = 1024
# The share of the entries to refine grows with the dimension, and falls with the points.
_BYTE_SCREENING_MAX_DIMS_PER_POINT = 16
# Screening solves the problem twice, which saves time only if the product is large. See `pairing`.
_SCREENING_MIN_DIMS = 256
_SCREENING_MIN_SIDE = 32
_SCREENING_MIN_MULTIPLICATIONS = 2**23

# `linear_sum_assignment` auctions a square matrix from this side on. From the second, it pads a
# matrix to a square if its sides differ by at most this share. See `matching`.
_MATCHING_MIN_AUCTION_SIZE = 80
_MATCHING_MIN_PADDED_SIZE = 350
_MATCHING_MAX_PADDED_SHARE = 0.02
# Otherwise it tries augmenting paths if their worst case scans at most this many entries; or if one
# side is this many times the other, which keeps them short, up to this many entries.
_MATCHING_MAX_WORST_CASE = 2**34
_MATCHING_MIN_SHORT_ASPECT = 1.5
_MATCHING_MAX_ENTRIES = 2**27

_NEED_FIXED_MARGINALS: frozenset[RouteName] = frozenset(
    ("sorting", "flow", "monge order", "lopsided", "near copies")
)


class Route(NamedTuple):
    """`name` is a solver, a reduction, or the start from which column generation goes on."""

    name: RouteName
    #: In column generation: whether to smooth on the first shortlist, and to cache each row's arcs.
    smooths: bool = False
    caches: bool = False
    #: In the small kernel: the most nodes that it may solve without an auction.
    max_nodes: int = SMALL_MAX_NODES


def choose(problem: Problem, start: Start | None, skipped: frozenset[RouteName]) -> Iterator[Route]:
    """The routes for a problem, best first. The last one never gives way."""
    cost, profile, (m, n) = problem.cost, problem.cost.profile, problem.cost.shape
    is_cold, is_small = start is None, m + n <= SMALL_MAX_NODES
    if problem.penalty is not None:
        skipped |= _NEED_FIXED_MARGINALS

    def offers(name: RouteName, pays: bool | Callable[[], bool] = True) -> bool:
        return name not in skipped and takes(name, pays)

    if profile.is_monge and offers("sorting"):
        yield Route("sorting")
    if profile.has_network and offers("flow"):
        yield Route("flow")
    if profile.is_sparse and is_cold and is_sparse_assignment(problem):
        if offers("sparse matching"):
            yield Route("sparse matching")
    # The small kernel starts from potentials alone, so it would waste the arcs of a warm start.
    may_be_small = start is None or (not len(start.rows) and problem.is_assignment)
    may_be_small &= not (profile.is_sparse or problem.was_declined)
    # A small problem is solved sooner than its duplicates are found.
    if may_be_small and is_small and offers("small kernel"):
        yield Route("small kernel")
    if (problem.penalty is None or problem.penalty.is_homogeneous) and offers("merging"):
        yield Route("merging")
    if is_cold and not profile.is_sparse and offers("monge order", not is_small):
        yield Route("monge order")
    has_quick_rows = not (profile.is_sparse or profile.needs_path_search or profile.uses_shielding)
    if has_quick_rows and min(m, n) > 1:
        if offers("lopsided", is_lopsided(m, n, is_stored=profile.is_stored)):
            yield Route("lopsided")
    if may_be_small and not is_small and profile.is_stored:
        max_nodes = _small_max_nodes(problem)
        by_auction = m + n <= SMALL_MAX_AUCTION_NODES and problem.is_assignment
        pays = m + n <= max_nodes or (by_auction and offers("auction"))
        if offers("small kernel", pays and not _has_many_scales(cost)):
            yield Route("small kernel", max_nodes=max_nodes if pays else m + n)

    # The ties that spoil smoothing would also overflow the cache.
    def suits_smoothing() -> bool:
        return profile.sampled.suits_smoothing

    caches = profile.is_stored and offers(
        "row cache", min(m, n) >= _CACHE_MIN_SIDE and suits_smoothing
    )
    if not is_cold:
        yield Route("warm start", caches=caches)
    if problem.penalty and offers("balanced start", lambda: _has_quick_balanced_route(cost)):
        yield Route("balanced start")
    if offers("near copies", lambda: cost.has_near_copies(problem.a, problem.b)):
        yield Route("near copies", caches=caches)
    if offers("grid smoothing", lambda: _suits_grid_smoothing(cost)):
        yield Route("grid smoothing")
    is_oblong = max(m, n) > _SMOOTHING_MAX_ASPECT * min(m, n)
    smooths = profile.is_stored and offers("smoothing", not is_oblong and suits_smoothing)
    if offers("levels", lambda: _suits_levels(cost)):
        yield Route("levels", smooths, caches)
    yield Route("cold start", smooths, caches)


def choose_for_auction(problem: Problem, start: Start | None) -> Iterator[RouteName]:
    """Like `choose`, for the method "auction": the small kernel, or the bids' first prices."""
    cost, profile = problem.cost, problem.cost.profile
    max_nodes = SMALL_MAX_AUCTION_NODES if profile.is_stored else SMALL_MAX_NODES
    if not (profile.is_sparse or problem.was_declined):
        if takes("small kernel", sum(cost.shape) <= max_nodes):
            yield "small kernel"
    if start is None and takes("levels", lambda: _suits_levels(cost)):
        yield "levels"
    yield "cold start" if start is None else "warm start"


def is_lopsided(m: int, n: int, *, is_stored: bool = False) -> bool:
    few, many = min(m, n), max(m, n)
    is_in_reach = is_stored or m * n <= _LOPSIDED_MAX_BUILT_ENTRIES
    min_rows = max(_LOPSIDED_MIN_ROWS, _LOPSIDED_MIN_ROWS_PER_CUBE * few**3)
    return is_in_reach and few > 1 and many >= min_rows


def _small_max_nodes(problem: Problem) -> int:
    cost, sampled = problem.cost, problem.cost.profile.sampled
    # Where soft marginals span many orders of size, smoothing on a shortlist copes better.
    if sum(cost.shape) > _SMALL_MAX_SMOOTHED_NODES or problem.penalty is not None:
        return SMALL_MAX_NODES
    if min(cost.shape) >= MIN_SMOOTHED_SIDE and sampled.suits_smoothing:
        if sampled.forbidden_share <= _SMALL_MAX_FORBIDDEN_SHARE:
            return _SMALL_MAX_SMOOTHED_NODES
    return _SMALL_MAX_IRREGULAR_NODES if sampled.is_irregular else SMALL_MAX_NODES


def _has_many_scales(cost: Cost) -> bool:
    if sum(cost.shape) <= _MULTISCALE_MAX_NODES:
        return False
    probe = cost.profile.sampled.probe
    quartile = np.sort(probe, axis=None)[3 * probe.size // 4]
    return cost.known_magnitude > _MULTISCALE_MIN_RATIO * abs(float(quartile)) > 0


def _has_quick_balanced_route(cost: Cost) -> bool:
    """Whether a balanced solve takes far less time than column generation would."""
    profile = cost.profile
    is_tall = profile.is_stored and is_lopsided(*cost.shape, is_stored=True)
    return profile.is_monge or is_tall or profile.has_network


def _suits_levels(cost: Cost) -> bool:
    (few, many), profile = sorted(cost.shape), cost.profile
    if many < _LEVELS_MIN_SIDE or few < 2 or profile.is_sparse or profile.needs_path_search:
        return False
    # A much longer side can always be pooled, since its potentials follow from the other's.
    return profile.pools_points or many >= 2 * POOL_SIZE * few or profile.sampled.has_low_rank


def _suits_grid_smoothing(cost: Cost) -> bool:
    if (grids := cost.unpadded()[0].grids()) is None:
        return False
    lines, nodes = lines_of(*grids), sum(cost.shape)
    pixels = max(map(operator.mul, lines, map(max, grids[0].shape, grids[1].shape)))
    allowed_empty = nodes * min(nodes / _GRID_BREAK_EVEN_NODES, _GRID_MAX_EMPTY_PER_NODE)
    return min(lines) >= _GRID_MIN_LINES and pixels - max(cost.shape) <= allowed_empty


def auction_min_size(method: str) -> int | None:
    """The smallest assignment that the small kernel auctions; None if it cannot run `method`."""
    return _AUCTION_MIN_SIZES.get(
        "simplex" if method == "auto" and not takes("auction") else method
    )


def is_worth_examining(nodes: int, may_have_duplicates: Callable[[], bool]) -> bool:
    """Whether a single problem that a batched kernel could take should go through `choose`."""
    return nodes > _UNEXAMINED_MAX_NODES or (nodes > SMALL_MAX_NODES and may_have_duplicates())


def max_batched_entries(metric: Metric | None, dims: int, lazy: bool | None) -> int:
    """The most costs between two clouds that are written out for a batched call."""
    is_quick = metric is not None and (dims < MIN_PRODUCT_DIMS or metric.is_cityblock)
    terms = _BATCHED_MAX_TERMS if is_quick else _BATCHED_MAX_PRODUCT_TERMS
    return min(SMALL_MAX_NODES**2 // 4 if lazy else BATCHED_MAX_ENTRIES, terms // dims - 1)


def suits_storing(cost: Cost, m: int, n: int) -> bool:
    """Whether to write out the costs between the m sources and the n sinks that have mass."""
    profile = cost.profile
    if profile.pixels and not profile.is_monge:
        max_entries = max(_STORED_MAX_GRID_ENTRIES, _STORED_MAX_PER_PIXEL * profile.pixels)
        return takes("stored matrix", m * n <= max_entries)
    is_view = profile.is_view or (profile.is_stored and (m, n) != cost.shape)
    return is_view and takes("stored matrix", m * n <= _STORED_MAX_VIEW_ENTRIES)


def suits_cancelling(problem: Problem) -> bool:
    """Whether to leave out the mass that the two sides share. Other routes then solve the rest."""
    return problem.cost.is_metric and problem.penalty is None and takes("cancelling")


def suits_capping(cost: Cost) -> bool:
    """Whether total variation between equal weights should stay an assignment, for the auction."""
    return takes("capping", cost.profile.is_stored and sum(cost.shape) <= SMALL_MAX_AUCTION_NODES)


class Access(NamedTuple):
    """How a method reads a cost."""

    #: Whether it reads whole rows again and again, so that a stored matrix is quickest.
    reads_whole_rows: bool = False
    #: Whether it is "auto", which sorts points on a line and pools a lopsided problem.
    is_auto: bool = True
    #: Whether it may run on approximate costs first.
    may_screen: bool = False
    #: Whether it seeks the most expensive plan, and whether it may do so on reflected clouds.
    maximizes: bool = False
    may_reflect: bool = False

    def when_reflected(self) -> "Access":
        return self._replace(maximizes=False, may_reflect=False)


def choose_for_clouds(
    metric: Metric, shape: tuple[int, int], dims: int, lazy: bool | None, access: Access
) -> Iterator[RouteName]:
    """The ways to hold the cost between two clouds, best first. The last never gives way."""
    (m, n), has_tree = shape, dims <= MAX_TREE_DIMS
    if access.may_reflect and metric.exponent == 1 and not (metric.is_cityblock or metric.is_angle):
        reflected = choose_for_clouds(metric, shape, dims, lazy, access.when_reflected())
        if takes("reflection", next(reflected) != "stored matrix"):
            yield "reflection"
    if has_tree:
        is_sorted = dims == 1 and degree_of(metric) >= 1 and access.is_auto
        max_entries = 0 if is_sorted else _STORED_MAX_ENTRIES_WITH_TREE
    elif metric.is_cityblock or access.reads_whole_rows or access.maximizes:
        max_entries = _STORED_MAX_ENTRIES
    else:
        max_entries = _STORED_MAX_ENTRIES_WITH_PRODUCTS
    is_stored = m * n <= max_entries if lazy is None else not lazy
    is_tall = access.is_auto and lazy is None and dims > 1 and is_lopsided(m, n)
    if access.may_screen and not (access.maximizes or metric.is_cityblock) and metric.exponent <= 1:
        is_long = dims >= _SCREENING_MIN_DIMS and min(m, n) >= _SCREENING_MIN_SIDE
        is_large = m * n * dims >= _SCREENING_MIN_MULTIPLICATIONS
        if takes("screening", is_stored and not is_tall and is_long and is_large):
            yield "screening"
    # Cityblock costs often tie too much for the lopsided solver. A k-d tree is then quicker.
    if takes("stored matrix", is_stored or (is_tall and not (metric.is_cityblock and has_tree))):
        yield "stored matrix"
    elif has_tree and takes("k-d tree"):
        yield "k-d tree"
    elif not (has_tree or metric.is_cityblock) and takes("products"):
        yield "products"
    else:
        yield "scan"


def scans_in_bytes(dims: int) -> bool:
    """Whether the route "products" should first try 8 bits."""
    pays = dims >= _BYTES_MIN_DIMS and has_quick_bytes()
    return dims <= MAX_ROUNDED_DIMS and takes("8-bit products", pays)


def screens_in_bytes(shape: tuple[int, int], dims: int) -> bool:
    """Whether the route "screening" should."""
    min_side = max(_BYTE_SCREENING_MIN_SIDE, dims / _BYTE_SCREENING_MAX_DIMS_PER_POINT)
    is_large = min(shape) >= min_side and dims >= _BYTE_SCREENING_MIN_DIMS
    return dims <= MAX_ROUNDED_DIMS and takes("8-bit products", is_large and has_vnni())


def pads_to_square(m: int, n: int) -> bool:
    """Whether an assignment should get constant rows or columns, so that it can be auctioned."""
    is_near = 0 < abs(m - n) <= _MATCHING_MAX_PADDED_SHARE * m
    return takes("square padding", is_near and m >= _MATCHING_MIN_PADDED_SIZE)


def suits_augmenting_paths(m: int, n: int) -> bool:
    if m < _MATCHING_MIN_AUCTION_SIZE > n and not SWITCHES:
        return True  # The rest would add a tenth to so small a solve.
    few, many = (m, n) if m < n else (n, m)
    is_auctioned = few >= _MATCHING_MIN_AUCTION_SIZE and (m == n or pads_to_square(m, n))
    are_short = many >= _MATCHING_MIN_SHORT_ASPECT * few and m * n <= _MATCHING_MAX_ENTRIES
    is_bounded = are_short or m * n * few <= _MATCHING_MAX_WORST_CASE
    return takes("augmenting paths", is_bounded and not is_auctioned)
