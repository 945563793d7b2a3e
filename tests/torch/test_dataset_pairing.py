import copy
import io
import math
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from device import Device, Remote
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from otexact import InvalidInputError
from otexact.torch import DatasetPairing, best_points

DATA, NOISE = (
    torch.tensor(np.random.default_rng(n).normal(size=(n, 8))).float() for n in (500, 50_000)
)
CLASSES = torch.arange(500) % 3 * 10
KINDS = {
    "plain": DATA,
    "far and small": 1e-2 * DATA + 100,
    "huge": 1e25 * DATA,
    "flat": DATA * (torch.arange(8) < 2),
    "near copies": DATA[:100].repeat(5, 1) + 1e-3 * DATA,
    "copies": DATA[:30][torch.arange(500) ** 2 % 30],
    "one point": DATA[:1].repeat(500, 1),
    "heavy tails": DATA / DATA[:, :1].abs() ** 0.7,
    "bytes": (30 * DATA + 128).to(torch.uint8),
    "half": DATA.bfloat16(),
    "double": 1e-9 * DATA.double() + 1,
}


def chi_squared(indices, size=500):
    """Less what the sampling itself adds."""
    counts = indices.bincount(minlength=size).double()
    assert len(counts) == size and counts.min() > 0
    return float(counts.var() / counts.mean() ** 2 - 1 / counts.mean())


@pytest.fixture(scope="module")
def pairing():
    return DatasetPairing(DATA, seed=0).fit()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_the_data_is_drawn_evenly(kind):
    given = KINDS[kind].clone()
    pairing = DatasetPairing(given, seed=0)
    assert math.isnan(pairing.chi_squared)
    assert chi_squared(pairing(NOISE)) == pytest.approx(pairing.chi_squared, abs=0.01)
    assert pairing.chi_squared <= 0.05 and torch.equal(given, KINDS[kind])


def test_the_pairs_are_optimal_among_themselves(pairing):
    costs = cdist(NOISE[:300], DATA[pairing(NOISE[:300])], "sqeuclidean")
    assert costs.trace() == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=1e-8)


@pytest.mark.parametrize("size", [2, 65, 9000])
def test_the_two_best_scores(size):
    data, noise, potentials = NOISE[-size:].double(), NOISE[:150].double(), NOISE[:size, 0].double()
    points = best_points.DataPoints(data, torch.arange(size), torch.zeros(2, 8, dtype=float))
    expected = (noise @ data.T + potentials).topk(2)
    found = best_points.best_points(points, potentials, noise, with_second=True)
    torch.testing.assert_close(tuple(found), (expected.indices[:, 0], expected.values))


def test_a_smaller_tolerance_is_met():
    assert chi_squared(DatasetPairing(DATA, tol=0.01, seed=0)(NOISE)) < 0.012


def test_a_sampler_of_images():
    def sampler(count):
        return torch.rand(count, 2, 4) + 1000

    pairing = DatasetPairing(DATA.reshape(-1, 2, 4), sampler=sampler, seed=0)
    assert chi_squared(pairing(sampler(50_000))) < 0.055
    assert pairing(sampler(0)).shape == (0,)


def test_each_class_is_paired_on_its_own():
    pairing, wanted = DatasetPairing(DATA, CLASSES, seed=0), CLASSES.repeat(100)
    chosen = pairing(NOISE, wanted.numpy())
    assert torch.equal(CLASSES[chosen], wanted) and chi_squared(chosen) < 0.05
    with pytest.raises(InvalidInputError, match="class 5, which the data lacks"):
        pairing(NOISE[:2], [0, 5])


def test_a_seed_repeats_the_fit_and_spares_the_generator(pairing, capsys):
    before = torch.get_rng_state()
    again, other = (DatasetPairing(DATA, seed=seed, progress=True)(NOISE) for seed in (0, 1))
    assert torch.equal(before, torch.get_rng_state()) and "samples" in capsys.readouterr().err
    assert torch.equal(again, pairing(NOISE)) and not torch.equal(other, again)


def test_a_state_restores_it_without_a_fit(pairing):
    torch.save(torch.nn.Sequential(pairing).state_dict(), stored := io.BytesIO())
    model = torch.nn.Sequential(DatasetPairing(DATA))
    model.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    with mock.patch.object(DatasetPairing, "fit", side_effect=AssertionError):
        for restored in (
            model[0],
            pickle.loads(pickle.dumps(pairing)),
            copy.deepcopy(pairing).half(),
        ):
            assert torch.equal(restored(NOISE), pairing(NOISE))
            assert restored.chi_squared == pairing.chi_squared


@pytest.mark.parametrize("arguments", [(DATA.flip(0),), (DATA[1:],), (DATA, CLASSES)])
def test_the_state_of_other_data_is_refused(pairing, arguments):
    with pytest.raises(InvalidInputError, match="fitted to other data"):
        DatasetPairing(*arguments).load_state_dict(pairing.state_dict())


def test_it_pairs_on_the_device_and_in_full_precision():
    data = DATA[torch.arange(500) % 499]
    expected = DatasetPairing(data, seed=0)(NOISE[:5000])
    torch.set_float32_matmul_precision("high")
    try:
        with Device() as device:
            pairing = DatasetPairing(Remote(data), seed=0).fit()
            pairing(Remote(NOISE[:1]))
            device.downloads.clear()
            chosen = pairing(Remote(NOISE[:5000]))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(data[chosen.held], data[expected]) and not device.downloaded


def test_autocast_gradients_and_compile_change_nothing(pairing):
    noise, expected = NOISE[:500].clone().requires_grad_(), pairing(NOISE[:500])
    with torch.autocast("cpu"):
        assert torch.equal(pairing(noise), expected)
    assert torch.equal(torch.compile(lambda x: pairing(x) + 0, backend="eager")(noise), expected)


def test_noise_that_cannot_draw_evenly_gives_a_warning():
    pairing = DatasetPairing(DATA[:50], sampler=lambda count: NOISE[torch.randint(5, (count,))])
    with pytest.warns(UserWarning, match="drawn unevenly"):
        assert pairing.fit().chi_squared > 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: p(NOISE[:, :7]), r"shape \(8,\), not .* \(7,\)"),
        (lambda p: p(NOISE[0]), "data's shape"),
        (lambda p: p(NOISE.numpy()), "must be a dense tensor"),
        (lambda p: p(NOISE.log()), "noise holds NaN"),
        (lambda p: p(NOISE.sign() * 3e38), "overflow"),
        (lambda p: p(NOISE[:2], [0, 0]), "both the data and the noise"),
        (lambda _: DatasetPairing(DATA, CLASSES)(NOISE), "both the data and the noise"),
        (lambda _: DatasetPairing(DATA, CLASSES[1:]), "must hold 500 integers"),
        (lambda _: DatasetPairing(DATA[:0]), "some floats or bytes"),
        (lambda _: DatasetPairing(DATA.long()), "some floats or bytes"),
        (lambda _: DatasetPairing(DATA.log()).fit(), "NaN or infinity in point 0"),
        (lambda _: DatasetPairing(DATA, tol=0), "tol must be"),
        (lambda _: DatasetPairing(DATA, seed=0.5), "seed must be"),
        (lambda _: DatasetPairing(DATA, sampler=NOISE), "sampler must be"),
        (lambda _: DatasetPairing(DATA, sampler=lambda _: NOISE).fit(), "when asked for"),
        (lambda _: DatasetPairing(DATA, sampler=lambda k: torch.ones(k, 8)).fit(), "same sample"),
    ],
)
def test_bad_input_is_named(pairing, call, words):
    with pytest.raises(InvalidInputError, match=words):
        call(pairing)
