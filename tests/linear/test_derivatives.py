"""Derivatives by the options, and of the values beside the main one."""

import jax
import numpy as np
import pytest
import torch

import otexact

TV = {"unbalanced": 10, "unbalanced_type": "TV"}


def by_torch(function, x):
    x = torch.tensor(x, requires_grad=True)
    return torch.autograd.grad(function(x), x)[0].tolist()


def by_jax(function, x):
    return jax.grad(function)(np.array(x)).tolist()


@pytest.fixture(params=[by_torch, by_jax])
def gradient(request):
    return request.param


@pytest.mark.parametrize(
    "value",
    [
        lambda a, mass: otexact.solve([[3.0]], a, [2.0], mass=mass).value,
        lambda a, mass: otexact.emd2(a, [2.0], [[3.0]], mass=mass),
        lambda a, mass: otexact.solve_batch([[[3.0]]], a=a, b=[2.0], mass=mass).value.sum(),
        lambda a, mass: otexact.emd2_1d([0.0], [3.0], a, [2.0], "euclidean", mass=mass),
    ],
)
def test_by_the_mass(gradient, value):
    assert gradient(lambda a: value(a, 0.5 * a.sum()), [1.0]) == [1.5]


def test_by_the_prices(gradient):
    def value(prices):
        return otexact.solve([[3.0]], [1.0], [4.0], unbalanced=prices, unbalanced_type="TV").value

    assert gradient(value, [10.0, 5.0]) == [0, 3]


def test_the_linear_value_has_a_gradient_by_the_costs_only(gradient):
    assert gradient(lambda M: otexact.solve(M, [1.0], [2.0], **TV).value_linear, [[3.0]]) == [[1]]
    with pytest.raises(otexact.InvalidInputError, match="value_linear has no gradient"):
        gradient(lambda a: otexact.solve([[3.0]], a, [2.0], **TV).value_linear, [1.0])


def test_the_barycentric_map_by_its_targets():
    result = otexact.solve([[0, 1, 5], [5, 1, 0]])
    found = by_torch(lambda y: result.barycentric_map(y)[0, 0], [[1.0], [2.0], [3.0]])
    np.testing.assert_allclose(found, [[2 / 3], [1 / 3], [0]], rtol=1e-6)
