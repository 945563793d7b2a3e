import itertools

import numpy as np
import pytest

from otexact import InvalidInputError
from otexact.bernoulli import membership


def gamma(beta):
    matrix = np.eye(4)
    matrix[3, :3] = matrix[:3, 3] = beta
    return matrix / 4


def exchangeable(d, diagonal, other):
    return np.full((d, d), other) + (diagonal - other) * np.eye(d)


def assert_proved(B, is_member, **options):
    answer = membership(B, **options)
    assert answer.is_member == is_member
    if is_member:
        assert answer.weights.min() > 0 and len(answer.weights) <= len(B) * (len(B) + 1) // 2 + 1
        np.testing.assert_allclose(answer.vectors.T * answer.weights @ answer.vectors, B, atol=1e-8)
        return answer
    assert (answer.hyperplane * B).sum() > answer.offset + 1e-10
    vertices = (np.arange(2 ** len(B))[:, None] >> np.arange(len(B)) & 1).astype(np.float32)
    assert (vertices @ answer.hyperplane * vertices).sum(axis=1).max() <= answer.offset + 1e-11
    return answer


def test_table_6_3():
    draws = assert_proved(gamma(1 / 8), True).sample(40000, seed=0)
    np.testing.assert_allclose(draws.T @ draws / 40000, gamma(1 / 8), atol=0.01)


def test_table_6_4():
    assert 0 < assert_proved(gamma(1 / 2), False).distance <= 1 / 56 + 1e-12
    assert round(assert_proved(gamma(1 / 2), False, exact_distance=True).distance, 3) == 0.018


@pytest.mark.parametrize(
    ("eta", "kappa", "is_member"), [(0.5, 0.99, True), (0.4, 0.2, False), (0.3, 0.9, True)]
)
def test_class_1(eta, kappa, is_member):
    assert_proved(exchangeable(20, eta, kappa * eta**2), is_member)


def test_class_2():
    p, q = 0.3, 0.6
    assert_proved(exchangeable(20, p / (p + q), p / (p + q) * (p + 1) / (p + q + 1)), True)


def test_class_3(rng):
    vectors = rng.integers(0, 2, (5000, 20))
    assert_proved(vectors.T * rng.dirichlet(np.ones(5000)) @ vectors, True)


@pytest.mark.parametrize(
    "B",
    [
        [[1.5]],
        [[-0.1]],
        [[0.5, 0.1], [0.2, 0.5]],
        [[0.2, 0.3], [0.3, 0.9]],
        exchangeable(3, 0.5, 0.1),
    ],
)
def test_necessary_conditions(B):
    assert_proved(np.array(B), False)


def test_every_vertex_is_a_member():
    for x in itertools.product((0, 1), repeat=3):
        assert assert_proved(np.outer(x, x), True).vectors.tolist() == [list(x)]


@pytest.mark.parametrize(
    ("B", "cause"),
    [(np.eye(25), "limit of 24"), (np.ones((2, 3)), "square"), ([[np.nan]], "finite")],
)
def test_bad_input(B, cause):
    with pytest.raises(InvalidInputError, match=cause):
        membership(B)
