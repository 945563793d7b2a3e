"""What an earlier release pickled still opens and works. Add a file for each new format."""

import pickle
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_0_1_0():
    stored = pickle.loads((Path(__file__).parent / "stored-0.1.0.pickle").read_bytes())
    assert (stored["result"].value, stored["result"].permutation.tolist()) == (1.5, [1, 0])
    assert stored["grid result"].interpolate_image(0.5).tolist() == [[0.5, 0.5]]
    assert [item.value for item in stored["batch"]] == [0, 3]
    X = np.eye(4) + 0.1
    for name, output in stored["outputs"].items():
        np.testing.assert_allclose(stored[name].transform(X), output, atol=1e-12)
    assert stored["neighbours"].kneighbors(X)[1].ravel().tolist() == [0, 1, 2, 3]
