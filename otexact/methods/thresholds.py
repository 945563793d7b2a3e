"""The sizes at which "auto" changes its choice. They affect only speed.

Each names the benchmark that shows whether it is still right. Run one with
`python examples/benchmarks/run.py NAME`.
"""

from otexact.compiled.roles import taken_in

taken_in(__name__)

#: The small kernel takes problems with up to this many nodes with mass. See `families`.
SMALL_MAX_NODES = 900
#: Ties, heavy tails and clusters slow column generation down, so for such costs the small kernel
#: takes up to this many nodes. See `cliffs`.
SMALL_MAX_IRREGULAR_NODES = 2100
#: It takes this many if the costs suit smoothing. See `families`.
SMALL_MAX_SMOOTHED_NODES = 2400
#: It takes assignments with up to this many nodes, by an auction. See `assignments`.
SMALL_MAX_AUCTION_NODES = 3072
#: For a smaller assignment, the simplex is quicker than the auction. See `batches`.
AUCTION_MIN_SIZE = 16

#: Costs that reach this many times their upper quartile make the small auction repeat itself.
#: Above MULTISCALE_MAX_NODES, column generation is then quicker. See `cliffs`.
MULTISCALE_MIN_RATIO = 1e5
MULTISCALE_MAX_NODES = 2200

#: Sample 8 sqrt(n) rows: with random costs, about 32 of them share a cheapest column.
COLLISION_ROWS_PER_ROOT = 8
#: A large assignment is auctioned if its rows collide this many times as often as random picks.
#: See `choices`.
AUCTION_MIN_COLLISIONS = 3.0

#: A single assignment with more nodes is checked for duplicates and for a Monge order before it
#: is auctioned. See `cliffs`.
UNEXAMINED_MAX_NODES = 1500
#: In a loop of solves, a smaller problem is solved from cold. See `warm_starts`.
WARM_START_MIN_NODES = 500
#: `linear_sum_assignment` auctions a square matrix from this side on, unless it is gated. Otherwise
#: it uses augmenting paths. See `matching`.
MATCHING_MIN_AUCTION_SIZE = 80

#: Between clouds, a matrix is built only up to these numbers of entries: where a k-d tree can take
#: over, where matrix products can, and where neither can. See `cloud_cliffs`.
STORED_MAX_ENTRIES_WITH_TREE = (SMALL_MAX_AUCTION_NODES // 2) ** 2
STORED_MAX_ENTRIES_WITH_PRODUCTS = 2200**2
STORED_MAX_ENTRIES = 2**27
