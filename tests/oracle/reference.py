"""Plain references. Nothing here imports otexact."""

import warnings

import numpy as np
import ot
import scipy.sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import kl_div

EXACT_METHODS = ("auto", "simplex", "iio", "mechanical")
#: With the auction, for equal weights on a square cost.
ASSIGNMENT_METHODS = (*EXACT_METHODS, "auction")


def pot_value(a, b, M):
    a, b, M = (np.asarray(x).astype(float) for x in (a, b, M))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return ot.emd2(a, b, M, numItermax=10**9)


def highs_value(a, b, M, mass=None, at_least=False):
    """The optimum by a generic LP solver, or None if there is no plan."""
    rows, columns = np.nonzero(np.inf > M)
    arcs = np.arange(len(rows))
    sums = scipy.sparse.coo_array(
        (np.ones(2 * len(arcs)), (np.r_[rows, len(a) + columns], np.r_[arcs, arcs])),
        (len(a) + len(b), len(arcs)),
    )
    weights = np.r_[a, b]
    if at_least:
        limits = {"A_ub": -sums, "b_ub": -weights}
    elif mass is None:
        limits = {"A_eq": sums, "b_eq": weights}
    else:
        limits = {"A_ub": sums, "b_ub": weights, "A_eq": np.ones((1, len(arcs))), "b_eq": [mass]}
    return linprog(M[rows, columns], **limits).fun if len(arcs) else None


def highs_tv_value(a, b, M, prices):
    """The optimum under total variation, with a surplus and a shortfall for each marginal."""
    rows, columns = np.nonzero(np.inf > M)
    arcs, nodes = np.arange(len(rows)), len(a) + len(b)
    ends = np.r_[rows, len(a) + columns], np.r_[arcs, arcs]
    sums = scipy.sparse.coo_array((np.ones(2 * len(arcs)), ends), (nodes, len(arcs)))
    misses, price = scipy.sparse.eye(nodes), np.repeat(np.resize(prices, 2), M.shape)
    costs = np.r_[M[rows, columns], price, price]
    return linprog(costs, A_eq=scipy.sparse.hstack([sums, misses, -misses]), b_eq=np.r_[a, b]).fun


def soft_sides(a, b, options):
    """Whether the penalty is KL, and the price and the weights of each side."""
    prices = np.resize(options["unbalanced"], 2).astype(float)
    return options.get("unbalanced_type", "KL") == "KL", zip(prices, (a, b), strict=True)


def soft_value(plan, M, a, b, options):
    """The objective under KL or L2, and the size that its error is relative to."""
    (is_kl, sides), paid, noise, used = soft_sides(a, b, options), 0.0, 0.0, plan > 0
    for (price, weights), sums in zip(sides, (plan.sum(axis=1), plan.sum(axis=0)), strict=True):
        if price == np.inf:
            np.testing.assert_allclose(sums, weights, rtol=1e-9)
            continue
        # A marginal that is met up to rounding pays for the square of that.
        noise += 1e-17 * price * (weights.sum() if is_kl else weights @ weights)
        if is_kl:
            with np.errstate(all="ignore"):
                change = sums / weights - 1
                series = weights * change**2 * (1 / 2 - change / 6 + change**2 / 12)
            paid += price * np.where(np.abs(change) < 1e-4, series, kl_div(sums, weights)).sum()
        else:
            paid += price * ((sums - weights) ** 2).sum() / 2
    return plan[used] @ M[used] + paid, plan[used] @ np.abs(M[used]) + paid + noise


def soft_bound(u, v, M, a, b, options):
    """What the potentials prove once they are made feasible, and the sum of its terms' sizes."""
    (is_kl, sides), terms = soft_sides(a, b, options), []
    # Each is lowered by its own rounding. Without this, a huge one would lower its partners.
    u, v = u - 1e-14 * np.abs(u), v - 1e-14 * np.abs(v)
    may_gain = not is_kl and np.resize(options["unbalanced"], 2)[1] < np.inf
    u = np.minimum(u, (M - v)[:, (b > 0) | may_gain].min(axis=1))
    for (price, weights), duals in zip(sides, (u, v), strict=True):
        if is_kl and price < np.inf:
            terms.append(-price * weights[weights > 0] * np.expm1(-duals[weights > 0] / price))
        else:
            terms += [weights * duals, -duals * (duals / price) / 2]
    return np.concatenate(terms).sum(), np.abs(np.concatenate(terms)).sum()


def assert_soft_optimal(result, M, a, b, options, rtol=1e-10):
    """A forest, whose value is the one stated, and is proved by the potentials."""
    plan = np.asarray(result.plan)
    assert (plan >= 0).all() and np.count_nonzero(plan) < sum(M.shape)
    value, size = soft_value(plan, M, a, b, options)
    bound, dual_size = soft_bound(*map(np.asarray, result.potentials), M, a, b, options)
    allowed = rtol * size + 1e-13 * dual_size
    assert abs(result.value - value) <= allowed, "the value is not the plan's"
    assert abs(value - bound) <= allowed, f"the gap is {value - bound}"


def assert_optimal(result, M, a=None, b=None, rtol=1e-10):
    """A feasible vertex plan, feasible potentials, and no gap between them."""
    m, n = M.shape
    a, b = (np.full(k, 1 / k) if w is None else np.ravel(w) for w, k in ((a, m), (b, n)))
    plan, (u, v) = np.asarray(result.plan), map(np.asarray, result.potentials)
    used = plan > 0
    assert (plan >= 0).all() and used.sum() < m + n
    np.testing.assert_allclose(plan.sum(axis=1), a, rtol=rtol, atol=1e-14 * a.sum())
    np.testing.assert_allclose(plan.sum(axis=0), b, rtol=rtol, atol=1e-14 * a.sum())
    value, size = plan[used] @ M[used], plan[used] @ np.abs(M[used])
    assert abs(result.value - value) <= rtol * size
    assert (u[:, None] + v - M <= rtol * (np.abs(u)[:, None] + np.abs(v) + size / a.sum())).all()
    assert abs(a @ u + b @ v - value) <= rtol * size + 1e-15 * (a @ np.abs(u) + b @ np.abs(v))


def planar(m, n=None, seed=0):
    rng = np.random.default_rng(seed)
    return cdist(rng.normal(size=(m, 2)), rng.normal(size=(n or m, 2)) + 0.5, "sqeuclidean")


def weights(m, n=None, seed=0, empty=0.0):
    rng = np.random.default_rng(seed + 1000)
    pair = [
        rng.random(k) * (rng.random(k) >= empty) + 0.01 * (np.arange(k) == 0) for k in (m, n or m)
    ]
    return pair[0] / pair[0].sum(), pair[1] / pair[1].sum()


def pixels(shape, spacing=1.0):
    return np.argwhere(np.ones(shape)) * spacing


def pixel_cost(shape, metric="sqeuclidean", spacing=1.0):
    return cdist(pixels(shape, spacing), pixels(shape, spacing), metric)


def great_circles(x, y):
    """The haversine formula, between latitudes and longitudes."""
    half_steps = np.sin((x[:, None] - y) / 2) ** 2
    haversines = (
        half_steps[..., 0] + np.outer(np.cos(x[:, 0]), np.cos(y[:, 0])) * half_steps[..., 1]
    )
    return 2 * np.arcsin(np.sqrt(haversines.clip(0, 1)))
