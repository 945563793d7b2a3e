"""Plans that serve new points: the fitted map, and noise paired with a whole data set."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ot
from harness import NO_CAP, duration, in_new_process, on_one_core, race, speed_up, table, times
from scipy.ndimage import gaussian_filter
from workloads import embeddings

#: Each turns a stack of digits with values up to 1 into those of another domain.
SHIFTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Blur": lambda images: gaussian_filter(images, (0, 1, 1)),
    "Contrast": lambda images: 0.4 * images**0.5 + 0.3,
}
_SPLITS = 5
_DRAWS_PER_POINT = 200
_MAX_RIVAL_SECONDS = 8
# The best of the learning rates that were tried on this data.
_POT_RATE, _OTT_RATE = 5000, 0.4


def _by_pot(x: np.ndarray, reference: np.ndarray, new: np.ndarray) -> np.ndarray:
    return ot.da.EMDTransport(max_iter=NO_CAP).fit(Xs=x, Xt=reference).transform(Xs=new)


def _by_map(x: np.ndarray, reference: np.ndarray, new: np.ndarray, **options: Any) -> np.ndarray:
    from otexact.sklearn import TransportMap

    return TransportMap(reference, **options).fit(x).transform(new)


def map_accuracy() -> None:
    """A classifier of clean digits, on unseen digits of another domain that are mapped to those."""
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression, Ridge

    digits, labels = load_digits(return_X_y=True)
    maps = {
        "No map": lambda x, reference, new: new,
        "POT's `EMDTransport`": _by_pot,
        "`TransportMap`": _by_map,
        "With a ridge regressor": partial(_by_map, regressor=Ridge()),
    }

    def accuracies(shift: Callable[[np.ndarray], np.ndarray], seed: int) -> list[float]:
        known, fitted, unseen = np.array_split(np.random.default_rng(seed).permutation(1797), 3)
        clean = digits / 16
        shifted = shift(clean.reshape(-1, 8, 8)).reshape(-1, 64)
        model = LogisticRegression(max_iter=1000).fit(clean[known], labels[known])
        clouds = shifted[fitted], clean[known], shifted[unseen]
        return [model.score(mapped(*clouds), labels[unseen]) for mapped in maps.values()]

    rows = (
        [name, *np.mean([accuracies(shift, seed) for seed in range(_SPLITS)], axis=0).round(3)]
        for name, shift in SHIFTS.items()
    )
    table("Accuracy on unseen digits", ["Shift", *maps], rows)


def map_speed() -> None:
    """`TransportMap`: a fit, and the transform of as many new points, in 50 dimensions."""

    def rows() -> Iterator[list[str]]:
        for kind in ("gaussian", "clusters"):
            points, reference = (side.astype(float) for side in embeddings(kind, 8000, 50))
            clouds = points[:4000], reference[:4000] + 1, points[4000:]
            timings = race(
                partial(_by_map, *clouds), partial(_by_pot, *clouds), seconds=4, rtol=None
            )
            yield [f"4000 points, {kind}, against `EMDTransport`", speed_up(*timings)]
        setup = "from otexact.sklearn import TransportMap\nx, y = np.random.randn(2, 50_000, 50)"
        seconds, peak, _ = in_new_process(setup, "TransportMap(y).fit_transform(x)")
        yield ["50000 points", f"{duration(seconds)} and {peak / 1e6:.0f} MB"]

    table("`TransportMap`", ["Problem", "Figure"], rows())


def _chi_squared(data: np.ndarray, potentials: np.ndarray) -> float:
    """Of noise that goes to the greatest inner product plus potential, less the sampling's own."""
    rng, counts, rounds = np.random.default_rng(1), np.zeros(len(data)), 16
    for _ in range(rounds):
        scores = rng.standard_normal(data.shape, np.float32) @ data.T
        scores += potentials
        counts += np.bincount(scores.argmax(axis=1), minlength=len(data))
    return counts.var() / rounds**2 - 1 / rounds


def _ott_fit(data: np.ndarray, steps: int, rate: float) -> Callable[[], np.ndarray]:
    """Unregularised, by Adagrad on batches of 1024. It is compiled before it is timed."""
    import jax
    import optax
    from ott.geometry import costs, semidiscrete_pointcloud
    from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
    from ott.solvers.linear.semidiscrete import SemidiscreteSolver

    def sampler(key: Any, shape: Any, dtype: Any = None) -> Any:
        return jax.random.normal(key, shape)

    cloud = semidiscrete_pointcloud.SemidiscretePointCloud(
        sampler, jax.numpy.asarray(data), cost_fn=costs.NegDotProduct(), epsilon=0.0
    )
    solver = SemidiscreteSolver(
        num_iterations=steps,
        batch_size=1024,
        optimizer=optax.adagrad(rate, initial_accumulator_value=0.0, eps=1e-12),
        potential_ema=0.9,
        error_eval_every=steps,
        error_num_repeats=1,
        threshold=0.0,
    )
    solve = jax.jit(lambda key: solver(key, SemidiscreteLinearProblem(cloud)).g)
    compiled = solve.lower(key := jax.random.key(0)).compile()
    return lambda: np.asarray(compiled(key))


def _pot_fit(data: np.ndarray, steps: int, rate: float) -> Callable[[], np.ndarray]:
    """On batches of 256, and from the potentials that suit the squared distance."""
    from ot.semidiscrete import solve_semidiscrete

    rng, norms = np.random.default_rng(0), np.square(data).sum(axis=1)

    def sampler(count: int) -> np.ndarray:
        return rng.standard_normal((count, data.shape[1]), np.float32)

    options = {"max_iter": steps, "batch_size": 256, "lr0": rate, "init_potential": norms}
    return lambda: (solve_semidiscrete(data, sampler, **options) - norms) / 2


def _seconds_to_reach(fit: Callable[[int], Any], data: np.ndarray, chi_squared: float) -> float:
    """The time of the last run that falls short, where each is a quarter longer than the one
    before. So it is less than the true time."""
    steps, too_short = 150, 0.0
    while too_short < _MAX_RIVAL_SECONDS:
        call, start = fit(steps), time.perf_counter()
        potentials, seconds = call(), time.perf_counter() - start
        if _chi_squared(data, potentials) <= chi_squared:
            break
        steps, too_short = steps + steps // 4, seconds
    return too_short


def dataset_pairing() -> None:
    """`DatasetPairing`: how evenly it draws, and its fit against POT's and OTT's."""
    import torch

    from otexact.torch import DatasetPairing

    torch.set_num_threads(1)
    rivals = partial(_pot_fit, rate=_POT_RATE), partial(_ott_fit, rate=_OTT_RATE)

    def row(kind: str) -> list[object]:
        data = embeddings(kind, 4000, 32)[0]
        pairing = DatasetPairing(torch.from_numpy(data), seed=0)
        (ours,) = race(pairing.fit, seconds=3)
        counts = pairing(torch.randn(_DRAWS_PER_POINT * len(data), 32)).bincount().numpy()
        chi_squared = counts.var() / _DRAWS_PER_POINT**2 - 1 / _DRAWS_PER_POINT
        theirs = (_seconds_to_reach(partial(fit, data), data, chi_squared) for fit in rivals)
        least = counts.min() / _DRAWS_PER_POINT
        return [
            kind,
            duration(ours),
            f"{chi_squared:.3f}",
            least,
            *(times(x / ours) for x in theirs),
        ]

    header = [
        "Data",
        "Fit",
        "χ²",
        "Least frequency",
        "Against POT, at least",
        "Against OTT, at least",
    ]
    with on_one_core():
        table("4000 points in 32 dimensions", header, map(row, ("gaussian", "clusters")))
    setup = "import torch, otexact.torch\ndata = torch.randn(20_000, 256)"
    seconds, peak, _ = in_new_process(setup, "otexact.torch.DatasetPairing(data).fit()")
    print(f"\n20000 points in 256 dimensions take {duration(seconds)} and {peak / 1e6:.0f} MB.")
