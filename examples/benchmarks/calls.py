"""Whole calls as pipelines make them: with their cost matrices, and any backward pass."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import ot
from harness import NO_CAP, race, speed_up, table

import otexact

# POT works in the precision of its input, so that is all that its values can agree to.
SINGLE_RTOL = 1e-4
MINIBATCHES = (128, 3072), (256, 4096), (1024, 3072), (256, 2)
RAGGED = "A list of 64 clouds of 10 to 60 points"
LOSS_SHAPES = (1, 10, 3), (32, 64, 3), (256, 20, 300), (32, 256, 3), (8, 1024, 3), RAGGED


def _torch(threads: int = 1) -> Any:
    import torch

    torch.set_num_threads(threads)
    torch.manual_seed(0)
    return torch


def pairing_timings(n: int, d: int) -> list[float]:
    torch = _torch()
    noise, data, equal = torch.randn(n, d), 2 * torch.rand(n, d) - 1, ot.unif(n)

    def by_pot() -> Any:
        plan = ot.emd(equal, equal, (torch.cdist(noise, data) ** 2).numpy(), NO_CAP)
        return data[plan.argmax(axis=1)]

    def ours() -> Any:
        return otexact.torch.pair_minibatch(noise, data)[1]

    ours_cost, their_cost = ((noise - call()).double().square().sum() for call in (ours, by_pot))
    assert their_cost * (1 - SINGLE_RTOL) <= ours_cost <= their_cost * (1 + 1e-12)
    return race(ours, by_pot, rtol=None)


def pairing() -> None:
    """`pair_minibatch` in float32: Gaussian noise against uniform data."""
    rows = ([f"{n} × {d}", speed_up(*pairing_timings(n, d))] for n, d in MINIBATCHES)
    table("`pair_minibatch`", ["Minibatch", "Against `torch.cdist` and `ot.emd`"], rows)


def _with_backward(torch: Any, value: Callable[[], Any], leaves: Sequence[Any]) -> float:
    loss = value()
    torch.autograd.grad(loss, leaves)
    return loss.item()


def _loss_by_pot(torch: Any, xs: Any, ys: Any, equal: dict[int, Any]) -> Any:
    values = [
        ot.emd2(equal[len(x)], equal[len(y)], ot.dist(x, y), numItermax=NO_CAP)
        for x, y in zip(xs, ys, strict=True)
    ]
    return torch.stack(values).mean()


def loss_timings(shape: tuple[int, int, int] | str) -> list[float]:
    """Ours on one thread and on two, and POT's."""
    torch = _torch()
    if shape == RAGGED:
        sizes = torch.randint(10, 61, (2, 64)).tolist()
        xs, ys = ([torch.rand(n, 3) for n in side] for side in sizes)
    else:
        xs, ys = torch.rand(shape), torch.rand(shape)
    leaves = [x.requires_grad_() for x in (xs if isinstance(xs, list) else [xs])]
    equal = {len(x): torch.full((len(x),), 1 / len(x)) for x in (*xs, *ys)}
    values = (
        partial(otexact.torch.WassersteinLoss(n_jobs=1), xs, ys),
        partial(otexact.torch.WassersteinLoss(n_jobs=2), xs, ys),
        partial(_loss_by_pot, torch, xs, ys, equal),
    )
    return race(*(partial(_with_backward, torch, x, leaves) for x in values), rtol=SINGLE_RTOL)


def loss() -> None:
    """`WassersteinLoss` forward and backward, on uniform clouds in float32."""

    def row(shape: tuple[int, int, int] | str) -> list[str]:
        one, two, theirs = loss_timings(shape)
        return [str(shape), speed_up(one, theirs), "" if shape[0] == 1 else speed_up(two, one)]

    header = ["(B, n, d)", "Against a loop of `ot.dist` and `ot.emd2`", "Two threads, against one"]
    table("`WassersteinLoss`", header, map(row, LOSS_SHAPES))


def small_calls() -> None:
    """Single small problems, where the call costs more than the solve."""
    torch, rng = _torch(), np.random.default_rng(0)
    M, (a, b) = rng.random((16, 16)), rng.dirichlet(np.ones(16), 2)
    sparse_a, sparse_b = (np.r_[0, 0, 0, rng.dirichlet(np.ones(13))] for _ in "ab")
    cost, equal = torch.rand(10, 10, requires_grad=True), torch.full((10,), 0.1)
    calls: dict[str, Callable[[Any], Any]] = {
        "`solve(M, a, b).plan`, 16 × 16": lambda module: module.solve(M, a, b).plan,
        "`emd(log=True)`, 16 × 16 with empty bins": lambda module: module.emd(
            sparse_a, sparse_b[::-1], M, log=True
        )[0],
        "`emd2` and backward on tensors, 10 × 10": lambda module: _with_backward(
            torch, partial(module.emd2, equal, equal, cost), [cost]
        ),
    }
    rows = (
        [name, speed_up(*race(partial(call, otexact), partial(call, ot), rtol=SINGLE_RTOL))]
        for name, call in calls.items()
    )
    table("Small calls", ["Call", "Against POT"], rows)


def lines() -> None:
    """The 1-D functions on Gaussian samples."""
    torch, rng = _torch(), np.random.default_rng(0)

    def rows() -> Iterator[list[str]]:
        u, v = rng.normal(size=(2, 100, 1000))
        calls = (partial(module.wasserstein_1d, u, v, p=2) for module in (otexact, ot))
        yield ["`wasserstein_1d`, (100, 1000) arrays", speed_up(*race(*calls))]

        x, y = torch.randn(256, 200, requires_grad=True), torch.randn(256, 200)
        totals = (lambda m=m: m.wasserstein_1d(x, y, p=2).sum() for m in (otexact, ot))
        calls = (partial(_with_backward, torch, total, [x]) for total in totals)
        timings = race(*calls, rtol=SINGLE_RTOL)
        yield ["`wasserstein_1d` and backward, (256, 200) tensors", speed_up(*timings)]

        for n in (50, 1000, 30000, 10**6):
            u, v = rng.normal(size=(2, n))
            for kind, weights in ("equal", ()), ("random", rng.dirichlet(np.ones(n), 2)):
                calls = (partial(module.emd2_1d, u, v, *weights) for module in (otexact, ot))
                timings = race(*calls, seconds=0.7, rtol=1e-6)
                yield [f"`emd2_1d`, {n} points, {kind} weights", speed_up(*timings)]

    table("On a line", ["Call", "Against POT"], rows())


def distances() -> None:
    """`dist` in high dimension."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 256, 3072)).astype(np.float32)
    calls = (partial(module.dist, x, y) for module in (otexact, ot))
    against_pot = race(*calls, rtol=SINGLE_RTOL)
    rows = [["float32, 256 × 3072, against POT", speed_up(*against_pot)]]
    for dtype in (np.float64, np.float32):
        plain = rng.normal(size=(2, 2000, 768)).astype(dtype)
        clustered = plain + (1000 * rng.integers(2, size=(2, 2000, 1))).astype(dtype)
        calls = (partial(otexact.dist, *clouds) for clouds in (clustered, plain))
        name = f"{dtype.__name__}, 2000 × 768 in two far clusters, against no clusters"
        rows.append([name, speed_up(*race(*calls, rtol=None))])
    table("`dist`", ["Points", "Speed"], rows)


def distance_gradients() -> None:
    """`dist` and its gradient at 2000 × 2000 × 128: the time in torch, and the memory in JAX."""
    import jax

    torch = _torch()
    x, y = (torch.randn(2000, 128, requires_grad=True) for _ in "xy")
    weights = torch.rand(2000, 2000)

    def row(metric: str) -> list[str]:
        totals = (lambda m=m: (weights * m.dist(x, y, metric)).sum() for m in (otexact, ot))
        timings = race(*(partial(_with_backward, torch, t, [x, y]) for t in totals), rtol=1e-3)
        gradient = jax.grad(lambda x, y: (otexact.dist(x, y, metric) ** 2).sum(), (0, 1))
        compiled = jax.jit(gradient).lower(x.numpy(force=True), y.numpy(force=True)).compile()
        matrices = compiled.memory_analysis().temp_size_in_bytes / weights.nbytes
        return [metric, speed_up(*timings), f"{matrices:.1f} matrices"]

    header = ["Metric", "With backward, against POT", "Memory under `jax.jit`"]
    table("`dist` and its gradient", header, map(row, ("sqeuclidean", "euclidean", "cosine")))


def other_metrics() -> None:
    """Many small clouds under metrics other than the Euclidean, against a loop over POT."""
    rng = np.random.default_rng(0)

    def by_pot(xs: Any, ys: Any, metric: str) -> list[float]:
        return [ot.emd2([], [], ot.dist(x, y, metric)) for x, y in zip(xs, ys, strict=True)]

    def batch(metric: str, dtype: type) -> list[str]:
        sizes = rng.integers(20, 61, (2, 200))
        xs, ys = ([rng.standard_normal((n, 384), dtype) for n in side] for side in sizes)
        timings = race(
            lambda: otexact.solve_sample_batch(xs, ys, metric=metric, n_jobs=1).value,
            partial(by_pot, xs, ys, metric),
            rtol=SINGLE_RTOL,
        )
        return [f"Batch, {metric}, {dtype.__name__}", speed_up(*timings)]

    rows = [batch(m, t) for m in ("cosine", "correlation") for t in (np.float32, np.float64)]
    codes = [rng.integers(2, size=(n, 64)).astype(float) for n in rng.integers(20, 61, 40)]
    upper = np.triu_indices(len(codes), 1)
    timings = race(
        lambda: otexact.pairwise_wasserstein(codes, metric="hamming", p=1)[upper],
        partial(by_pot, *([codes[k] for k in side] for side in upper), "hamming"),
    )
    rows.append(["Pairwise, hamming, 64 bits", speed_up(*timings)])
    table("Clouds of 20 to 60 points", ["Call", "Against a POT loop"], rows)
