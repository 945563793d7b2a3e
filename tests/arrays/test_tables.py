"""Tables of pandas, polars and xarray: their types and their labels."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import otexact
from otexact.sklearn import WassersteinFeatures

NOW = 17 * 10**17
NAMES, TURNED = list("abc"), list("cab")
C = np.array([[0, 1, 3], [1, 0, 2], [3, 2, 0.0]])
W = np.array([0.2, 0.3, 0.5])
CLOUD_CALLS = {
    "solve_sample": lambda x, y: otexact.solve_sample(x, y).value,
    "dist": lambda x, y: otexact.dist(x, y).item(),
    "batch": lambda x, y: otexact.solve_sample_batch([x], [y]).value.item(),
    "pairwise": lambda x, y: otexact.pairwise_wasserstein([x], [y]).item(),
}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("call", CLOUD_CALLS.values(), ids=CLOUD_CALLS)
def test_wide_integers_beside_floats_keep_their_digits(frame, call):
    x, y = frame({"t": [NOW], "v": [0.0]}), frame({"t": [NOW + 1], "v": [0.0]})
    if np.finfo(np.longdouble).nmant >= 63:
        assert call(x, y) == 1
    else:  # On Windows and on Apple's ARM, no type holds both.
        with pytest.warns(UserWarning, match="last digits are lost"):
            call(x, y)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "moment", [datetime.datetime(2020, 1, 1), datetime.date(2020, 1, 1), datetime.timedelta(1)]
)
@pytest.mark.parametrize(
    "call",
    [
        *CLOUD_CALLS.values(),
        lambda x, y: otexact.solve(x),
        lambda x, y: WassersteinFeatures().fit(x),
    ],
)
def test_dates_beside_floats_are_refused(frame, moment, call):
    x = frame({"t": [moment], "v": [1.0]})
    with pytest.raises(otexact.InvalidInputError, match="real numbers"):
        call(x, x)


def frame(values=C, index=NAMES, columns=NAMES):
    return pd.DataFrame(values, index, columns)


def labelled(values=C, index=NAMES, columns=NAMES):
    return xr.DataArray(values, {"i": index, "j": columns}, ("i", "j"))


def vector(kind, labels=NAMES):
    return pd.Series(W, labels) if kind is frame else xr.DataArray(W, {"k": labels}, "k")


#: Each takes a kind of table and an order of the labels.
CALLS = {
    "adjacency": lambda t, o: otexact.solve_graph(t(columns=o), W, W),
    "weights on a graph": lambda t, o: otexact.solve_graph(C, vector(t), vector(t, o)),
    "weights on a grid": lambda t, o: otexact.emd2(vector(t), vector(t, o), otexact.GridCost(3)),
    "images on a grid": lambda t, o: otexact.emd2(t(), t(index=o), otexact.GridCost((3, 3))),
    "images": lambda t, o: otexact.solve_grid(t(), t(columns=o)),
    "weights and cost": lambda t, o: otexact.emd2(W, vector(t, o), t()),
    "weights and points": lambda t, o: otexact.solve_sample(t(), C, vector(t, o)),
    "features": lambda t, o: otexact.dist(t(), t(columns=o)),
    "items": lambda t, o: otexact.solve_batch(C, a=t([W] * 3), b=t([W] * 3, index=o)),
    "batch on a grid": lambda t, o: otexact.solve_batch(
        otexact.GridCost(3), a=t([W] * 3), b=vector(t, o)
    ),
    "histograms": lambda t, o: otexact.pairwise_wasserstein([vector(t), vector(t, o)]),
    "ground": lambda t, o: otexact.pairwise_wasserstein([W], ground=t(columns=o)),
    "structure": lambda t, o: otexact.solve_gromov(t(columns=o), C),
    "structure and weights": lambda t, o: otexact.gromov_wasserstein(C, t(), W, vector(t, o)),
    "fused": lambda t, o: otexact.solve_gromov(C, t(), t(columns=o)),
    "gromov points": lambda t, o: otexact.solve_gromov_sample(t(), C, vector(t, o)),
    "barycenter": lambda t, o: otexact.lp.free_support_barycenter([t()], [W], t(columns=o)),
}


@pytest.mark.parametrize("kind", [frame, labelled])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_only_reordered_labels_draw_the_warning(kind, call):
    with warnings.catch_warnings(action="error"):
        call(kind, NAMES)
    with pytest.warns(UserWarning, match="same labels in different orders"):
        call(kind, TURNED)


@pytest.mark.parametrize("call", [otexact.solve_grid, otexact.solve_sample, otexact.dist])
def test_transposed_axes_draw_the_warning(call):
    image = xr.DataArray(np.arange(9.0).reshape(3, 3), dims=("y", "x"))
    with pytest.warns(UserWarning, match=r"\['y', 'x'\] and \['x', 'y'\]"):
        call(image, image.T)


def test_the_columns_of_a_polars_cost_are_labels():
    with pytest.warns(UserWarning, match="same labels"):
        otexact.emd2(W, pd.Series(W, TURNED), pl.DataFrame(C, NAMES))


@pytest.mark.parametrize("kind", [frame, labelled])
def test_gromov_wasserstein_takes_tables(kind):
    found = otexact.gromov_wasserstein2(kind(), kind(2 * C), vector(kind), vector(kind))
    assert found == otexact.gromov_wasserstein2(C, 2 * C, W, W)
