"""Geometry x option x array library, on the routes of small and of large problems.

Each cell agrees with HiGHS, and its gradient with finite differences of HiGHS's values; or it is
refused by name. Under KL and L2, a duality gap proves the reference values instead. The last tests
fail if a geometry, an option, a method or a metric has no cell.
"""

import functools
import inspect
import warnings
from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pytest
import torch
from device import Device, Remote
from forms import FORMS, SIZE, M, X, Y, of_clouds
from reference import assert_soft_optimal, highs_tv_value, highs_value, soft_value, weights
from scipy.spatial.distance import cdist
from stress import as_if_large, on_general_path

import otexact
from otexact.arrays.metrics import METRICS
from otexact.geometry.base import ConstantCost, Geometry
from otexact.linear.batch import Batch
from otexact.linear.options import KEYWORDS, SolveOptions
from otexact.methods.registry import METHODS

A, B = weights(SIZE)
UNIFORM = np.full(SIZE, 1 / SIZE)
TV = {"unbalanced": (0.3, 0.5), "unbalanced_type": "TV"}
KL = {"unbalanced": (0.6, 1.5)}
L2 = {"unbalanced": (4.0, 9.0), "unbalanced_type": "L2"}
HOLES = np.arange(SIZE) % 4 != 1
STEP = 1e-6
#: Two clouds that take longer to download than their matrix.
LONG_POINTS = np.random.default_rng(0).random((2, SIZE, 8), np.float32)


class Option(NamedTuple):
    keywords: dict
    a: np.ndarray = A
    b: np.ndarray = B
    #: The words of the error, if no geometry takes it.
    refusal: str = ""

    @property
    def may_stop(self):
        return "max_iter" in self.keywords or "time_limit" in self.keywords


OPTIONS = {
    "plain": Option({"method": "auto"}),
    "simplex": Option({"method": "simplex", "start": "north_west", "pivot": "row"}),
    "iio": Option({"method": "iio"}),
    "auction": Option({"method": "auction"}, UNIFORM, UNIFORM),
    "mechanical": Option({"method": "mechanical", "variant": "B"}),
    "additive": Option({"method": "additive", "delta": 0.01}),
    "potentials_init": Option({"potentials_init": (np.zeros(SIZE), np.arange(SIZE) / 4)}),
    "warm_start": Option({"warm_start": otexact.solve(M.T)}),
    "progress and threads": Option({"progress": True, "n_threads": 2}),
    "rescaled": Option({"check_marginals": False}, b=3 * B),
    "maximize": Option({"maximize": True}),
    "mass": Option({"mass": 0.7}, b=2 * B),
    "maximal mass": Option({"mass": "min", "maximize": True}, b=B / 2),
    "unbalanced": Option(TV, b=1.5 * B),
    "unbalanced mass": Option({**TV, "mass": 0.5}, refusal="unbalanced cannot be combined"),
    "KL": Option(KL, A * HOLES, 1.5 * B),
    "L2": Option(L2, A * HOLES, 1.5 * B * HOLES[::-1]),
    "held KL": Option({"unbalanced": (np.inf, 0.8), "method": "simplex"}, b=1.5 * B),
    "KL by auction": Option({**KL, "method": "auction"}, refusal="cannot be combined with unbal"),
    "max_iter": Option({"max_iter": 1}),
    "time_limit": Option({"time_limit": 0}),
    "stopped maximum": Option({"max_iter": 1, "maximize": True}),
    "stopped mass": Option({"time_limit": 0, "mass": 0.7}, b=2 * B),
    "capped mass": Option({"max_iter": 1, "mass": 0.7}, b=2 * B),
    "stopped unbalanced": Option({"time_limit": 0, **TV}, b=1.5 * B),
    "capped unbalanced": Option({"max_iter": 1, **TV}, b=1.5 * B),
    "stopped L2": Option({"time_limit": 0, **L2}, b=1.5 * B),
    "capped KL": Option({"max_iter": 1, **KL}, b=1.5 * B),
}
#: JAX runs these as it does "KL" and "L2", so it gets only their cells on the quick diagonals.
SAMPLED_UNDER_JAX = ("held KL", "KL by auction", "stopped L2", "capped KL")
#: The other metrics are crossed with the libraries only.
METRIC_FORMS = {
    name: of_clouds(name, 1.5)
    for name in [
        "euclidean",
        "cityblock",
        "chebyshev",
        "minkowski",
        "cosine",
        "correlation",
        "haversine",
    ]
}
ALL_FORMS = FORMS | METRIC_FORMS
ROUTES = {
    "batched": nullcontext,
    "general": on_general_path,
    "large": as_if_large,
}


def moved_mass(keywords, a, b):
    mass = keywords.get("mass")
    return min(a.sum(), b.sum()) if mass == "min" else mass


def is_soft(keywords):
    return "unbalanced" in keywords and keywords.get("unbalanced_type") != "TV"


def optimum(form, keywords, *arrays):
    *costs, a, b = arrays
    matrix, sign = form.matrix(*costs), -1 if keywords.get("maximize") else 1
    if is_soft(keywords):
        penalty = {name: x for name, x in keywords.items() if name.startswith("unbalanced")}
        assert_soft_optimal(result := otexact.solve(matrix, a, b, **penalty), matrix, a, b, penalty)
        return result.value
    if "unbalanced" in keywords:
        return highs_tv_value(a, b, matrix, keywords["unbalanced"])
    b = b if "mass" in keywords else b * a.sum() / b.sum()
    signed = np.where(matrix < np.inf, sign * matrix, np.inf)
    return sign * highs_value(a, b, signed, moved_mass(keywords, a, b))


@functools.cache
def reference(form_name, option_name):
    """The optimum; and for each input, a direction and the optimum's derivative along it."""
    form, (keywords, a, b, _) = ALL_FORMS[form_name], OPTIONS[option_name]
    arrays, rng = [*form.costs, a, b], np.random.default_rng(0)
    is_balanced = not keywords.keys() & {"mass", "unbalanced", "check_marginals"}
    derivatives = []
    # Equal weights are a kink, and an inexact plan has a gradient of its own.
    is_exact = keywords.get("method") != "additive" and not OPTIONS[option_name].may_stop
    for k, array in enumerate(arrays[: len(form.costs) if a is UNIFORM else None] * is_exact):
        direction = rng.normal(size=array.shape) * (array != 0)
        if is_balanced and k >= len(form.costs):
            direction -= direction.mean()
        ahead, behind = (
            optimum(form, keywords, *arrays[:k], array + step * direction, *arrays[k + 1 :])
            for step in (STEP, -STEP)
        )
        derivatives.append((direction, (ahead - behind) / (2 * STEP)))
    return optimum(form, keywords, *arrays), derivatives


def in_numpy(solve, arrays):
    return lambda: (solve(*arrays), None)


def in_torch(solve, arrays):
    def run():
        tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
        answer = solve(*tensors)
        gradients = torch.autograd.grad(answer.value, tensors)
        plan = answer.plan.detach() if torch.is_tensor(answer.plan) else answer.plan
        return answer._replace(value=answer.value.item(), plan=plan), [x.numpy() for x in gradients]

    return run


def in_jax(solve, arrays, is_compiled=True):
    """Under `grad`, and if it `is_compiled` also under `jit` and `vmap`."""

    def with_answer(*inputs):
        answer = solve(*inputs)
        return answer.value, answer

    differentiated = jax.grad(with_answer, range(len(arrays)), has_aux=True)
    compiled = jax.jit(jax.vmap(differentiated))

    def run():
        with jax.enable_x64():
            if is_compiled:
                outputs = compiled(*(np.stack([x, x]) for x in arrays))
                gradients, answer = jax.tree.map(lambda x: np.asarray(x)[1], outputs)
            else:
                gradients, answer = jax.tree.map(np.asarray, differentiated(*arrays))
        return answer, gradients

    return run


LIBRARIES = {"numpy": in_numpy, "torch": in_torch, "jax": in_jax}


def check_plan(answer, matrix, option):
    """The plan is feasible, and the value is its own."""
    (keywords, a, b, _), plan = option, np.asarray(answer.plan)
    rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    cost = plan[plan != 0] @ matrix[plan != 0]
    assert plan.min() >= 0
    if is_soft(keywords):
        cost = soft_value(plan, matrix, a, b, keywords)[0]
    elif "unbalanced" in keywords:
        cost += np.dot(keywords["unbalanced"], [abs(rows - a).sum(), abs(columns - b).sum()])
    elif "mass" in keywords:
        assert plan.sum() == pytest.approx(moved_mass(keywords, a, b))
        assert (rows <= a + 1e-12).all() and (columns <= b + 1e-12).all()
    else:
        np.testing.assert_allclose([rows, columns], [a, b * a.sum() / b.sum()], atol=1e-12)
    assert answer.value == pytest.approx(cost, rel=1e-12)


def check_cell(form_name, option_name, library):
    form, option = ALL_FORMS[form_name], OPTIONS[option_name]
    run = LIBRARIES[library](
        lambda *x: form.solve(x[:-2], *x[-2:], option.keywords), [*form.costs, option.a, option.b]
    )
    if refusal := option.refusal or form.refusals.get(option_name):
        with pytest.raises(otexact.InvalidInputError, match=refusal):
            run()
        return
    best, derivatives = reference(form_name, option_name)
    for route in ROUTES.values():
        with route(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            answer, gradients = run()
        stops = ["numItermax reached" in str(warning.message) for warning in caught]
        assert all(stops) and (option.may_stop or not stops)
        excess = (answer.value - best) * (-1 if option.keywords.get("maximize") else 1)
        assert -1e-9 <= excess < (np.inf if stops else option.keywords.get("delta", 1e-9))
        assert answer.lower_bound is None or answer.lower_bound <= best + 1e-9
        if answer.plan is not None:
            check_plan(answer, form.matrix(*form.costs), option)
        for gradient, (direction, expected) in zip(gradients or (), derivatives, strict=False):
            assert np.vdot(gradient, direction) == pytest.approx(expected, abs=1e-6)


def cells():
    for row, (form_name, form) in enumerate(FORMS.items()):
        for column, option_name in enumerate(OPTIONS):
            # The loss has a flag of this name, and keeps its own starts.
            if option_name == "warm_start" and form_name.startswith("loss"):
                continue
            for library in form.libraries:
                # JAX compiles each cell, so a quick run has only every 12th diagonal of them.
                marks = [pytest.mark.slow] if library == "jax" and (row + column) % 12 else []
                if marks and option_name in SAMPLED_UNDER_JAX:
                    continue
                yield pytest.param(form_name, option_name, library, marks=marks)
    for form_name in METRIC_FORMS:
        yield from ((form_name, "plain", library) for library in LIBRARIES)


@pytest.mark.parametrize(("form", "option", "library"), list(cells()))
def test_a_cell(form, option, library):
    check_cell(form, option, library)


#: The geometries with points: a solve under the squared distance, and where the sinks lie.
WITH_POINTS = {
    "clouds": (lambda *w, **k: otexact.solve_sample(X, Y, *w, **k), Y),
    "bins at points": (lambda *w, **k: otexact.solve(otexact.PointCost(Y), *w, **k), Y),
    "grid": (
        lambda *w, **k: otexact.solve(otexact.GridCost((1, 2, 3)), *w, **k),
        np.argwhere(np.ones((1, 2, 3))),
    ),
}


@pytest.mark.filterwarnings("ignore:numItermax")
@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, jax.numpy.asarray])
@pytest.mark.parametrize("option", [name for name, x in OPTIONS.items() if not x.refusal])
@pytest.mark.parametrize("geometry", WITH_POINTS)
def test_a_cell_on_new_points(geometry, option, convert):
    (solve, sinks), (keywords, a, b, _) = WITH_POINTS[geometry], OPTIONS[option]
    result, points = solve(convert(a), convert(b), **keywords), 2 * LONG_POINTS[0, :, :3]
    plan, v = np.asarray(result.plan, float), np.asarray(result.potential_b)
    scores = (cdist(points, sinks, "sqeuclidean") - v) * (-1 if "maximize" in keywords else 1)
    scores[:, (b == 0) & ~plan.any(axis=0)] = np.inf
    chosen = np.asarray(result.assign(convert(points)))
    np.testing.assert_allclose(scores[np.arange(SIZE), chosen], scores.min(axis=1), atol=1e-5)
    with np.errstate(invalid="ignore"):
        expected = A @ plan / plan.sum(axis=0)
    np.testing.assert_allclose(np.asarray(result.push(convert(A))).ravel(), expected, 1e-5)


def solve_on_device(a, b, keywords):
    """The value, and whether `verify_sample` proves it."""
    with Device():
        x, y = (Remote(torch.tensor(side)) for side in LONG_POINTS)
        result = otexact.solve_sample(x, y, a, b, **keywords)
        b = b * a.sum() / b.sum() if "check_marginals" in keywords else b
        return result.value.held.item(), otexact.verify_sample(result, x, y, a, b).ok


@pytest.mark.parametrize("name", [x for x in OPTIONS if x != "additive"])
def test_a_cell_on_a_device(name):
    keywords, a, b, refusal = OPTIONS[name]
    if refusal or OPTIONS[name].may_stop:
        with (
            pytest.raises(ValueError, match=refusal)
            if refusal
            else warnings.catch_warnings(action="ignore")
        ):
            assert np.isfinite(solve_on_device(a, b, keywords)[0])
        return
    best = optimum(FORMS["clouds"], keywords, *LONG_POINTS.astype(float), a, b)
    assert solve_on_device(a, b, keywords) == (pytest.approx(best, rel=1e-5), True)


def test_every_option_and_method_has_a_cell():
    used = [option.keywords for option in OPTIONS.values()]
    assert set().union(*used) == SolveOptions.__annotations__.keys() >= set(KEYWORDS)
    assert {keywords.get("method", "auto") for keywords in used} == METHODS.keys()
    assert {name for method in METHODS.values() for name in method.options} <= set().union(*used)


def test_every_metric_with_a_gradient_has_a_cell():
    differentiable = {name for name, entry in METRICS.items() if entry.formula is not None}
    # SciPy has no "kl", so test_sample_batch.py checks that against POT.
    assert differentiable == {*METRIC_FORMS, "sqeuclidean", "kl"}


def concrete_subclasses(base):
    for subclass in base.__subclasses__():
        yield from concrete_subclasses(subclass)
        if not inspect.isabstract(subclass):
            yield subclass


def test_every_geometry_has_a_cell():
    with mock.patch.object(Batch, "__init__", autospec=True, side_effect=Batch.__init__) as spy:
        for form in FORMS.values():
            form.solve(form.costs, A, B, {})
        solve_on_device(A, B, {})
    used = {type(call.args[1]) for call in spy.call_args_list}
    # Only the certificate uses a constant cost, and it solves nothing.
    assert used == set(concrete_subclasses(Geometry)) - {ConstantCost}
