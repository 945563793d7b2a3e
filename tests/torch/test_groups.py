"""Pairing minibatches within classes."""

import collections

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otexact
from otexact.torch import pair_minibatch


def minibatches(seed, size, classes):
    rng = np.random.default_rng(seed)
    labels = rng.integers(-2, classes - 2, size) * 7
    return tuple(
        map(torch.tensor, (*rng.normal(size=(2, size, 2, 3)), labels, rng.permutation(labels)))
    )


@given(
    st.integers(0, 2**32),
    st.integers(1, 80),
    st.integers(1, 9),
    st.sampled_from(["sqeuclidean", "cosine", "chebyshev", lambda x, y: abs(x - y).sum()]),
)
def test_each_class_is_paired_at_its_least_cost(seed, size, classes, metric):
    x0, x1, g0, g1 = minibatches(seed, size, classes)
    same, paired, order = pair_minibatch(x0, x1, torch.arange(size), metric=metric, groups=(g0, g1))
    assert same is x0 and torch.equal(paired, x1[order]) and torch.equal(g1[order], g0)
    assert sorted(order.tolist()) == list(range(size))
    costs = np.where(g0[:, None] == g1, cdist(x0.flatten(1), x1.flatten(1), metric), np.inf)
    assert costs[range(size), order].sum() == pytest.approx(
        costs[linear_sum_assignment(costs)].sum()
    )


@pytest.mark.parametrize(
    "convert", [torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.int, torch.Tensor.half]
)
def test_classes_may_come_in_any_form(convert):
    x0, x1, g0, g1 = minibatches(0, 30, 3)
    expected = pair_minibatch(x0, x1, groups=(g0, g1))[1]
    assert torch.equal(pair_minibatch(x0, x1, groups=[convert(g0), g1])[1], expected)


def test_gradients_reach_the_reordered_samples():
    x0, x1, g0, g1 = minibatches(0, 12, 3)
    assert torch.autograd.gradcheck(
        lambda x: pair_minibatch(x0, x, groups=(g0, g1))[1], x1.requires_grad_()
    )


def test_one_graph_serves_any_counts_and_vmap_agrees():
    def pair(x0, x1, g0, g1):
        return pair_minibatch(x0, x1, groups=(g0, g1))[1]

    batches = [minibatches(seed, 20, 2 + seed) for seed in range(3)]
    compiled = torch.compile(pair, backend="aot_eager", fullgraph=True)
    compiled(*batches[0])
    with torch._dynamo.config.patch(error_on_recompile=True):
        found = torch.stack([compiled(*batch) for batch in batches])
    assert torch.equal(found, torch.stack([pair(*batch) for batch in batches]))
    assert torch.equal(found, torch.vmap(pair)(*map(torch.stack, zip(*batches, strict=True))))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (([0, 5, 5], [0, 5, 7]), "class 5 has 2 samples in x0, but 1 in x1"),
        ((torch.tensor([1, 1, 2]).int(), [0, 1, 2]), "class 0 has 0 samples in x0, but 1 in x1"),
        (([0, 1, np.nan], [0, 1, np.nan]), "groups holds NaN"),
        (([0, 1], [0, 1]), r"shape \(3,\)"),
        ((torch.eye(3), torch.eye(3)), r"shape \(3,\)"),
        (torch.zeros(3), "must be a pair"),
        ((list("abc"), list("abc")), "real numbers"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(otexact.InvalidInputError, match=message):
        pair_minibatch(torch.zeros(3, 2), torch.ones(3, 2), groups=groups)


@pytest.mark.parametrize(
    ("bad", "metric", "words"),
    [(torch.nan, "sqeuclidean", r"x1 holds NaN .* \[3, 0\]"), (0, "cosine", "x1: point 3 is zero")],
)
def test_a_bad_sample_is_named_by_its_row(bad, metric, words):
    x1, classes = torch.tensor([1.0, 1, 1, bad]), [3, 4, 3, 4]
    with pytest.raises(otexact.InvalidInputError, match=words):
        pair_minibatch(torch.ones(4), x1, groups=(classes, classes), metric=metric)


def test_extras_of_any_kind_follow_x1():
    Pair, labels = collections.namedtuple("Pair", "first second"), torch.tensor([7, 8, 9])
    extras = (
        ["a", "b", "c"],
        ("a", "b", "c"),
        None,
        {"labels": labels, "more": {"arrays": labels.numpy(), "absent": None}},
        collections.UserDict(labels=labels),
        Pair(labels, [1, 2, 3]),
    )
    x0, x1 = torch.tensor([0.0, 1, 2]), torch.tensor([2.0, 0, 1])
    _, _, texts, same, absent, nested, tokens, pair = pair_minibatch(x0, x1, *extras)
    assert (texts, same, absent) == (["b", "c", "a"], ("b", "c", "a"), None)
    found = nested["labels"], nested["more"]["arrays"], tokens["labels"], pair.first
    assert [x.tolist() for x in found] == [[8, 9, 7]] * 4 and pair.second == [2, 3, 1]
    assert type(tokens) is collections.UserDict and extras[4]["labels"] is labels
    for extra, words in ((["a"], "length 3 of x1, not 1"), ({"scale": 3.5}, "not float")):
        with pytest.raises(otexact.InvalidInputError, match=words):
            pair_minibatch(x0, x1, extra)
