"""For each kind of call, how to build a `Batch` from its inputs."""

import math
from typing import Any

from otexact.arrays import labels
from otexact.arrays.backend import AutodiffBackend
from otexact.arrays.kinds import is_tracer
from otexact.arrays.libraries import backend_for
from otexact.arrays.metrics import Distance
from otexact.arrays.types import Array
from otexact.arrays.validation import read_numbers, require_side
from otexact.errors import InvalidInputError
from otexact.geometry.base import Geometry
from otexact.geometry.clouds import two_clouds
from otexact.geometry.graph import Graph
from otexact.geometry.reading import read_cost
from otexact.linear.arguments import cloud_batch, matrix_batch
from otexact.linear.batch import Batch, single_problem
from otexact.linear.inputs import Inputs
from otexact.linear.options import Options
from otexact.linear.transport import Build
from otexact.linear.weights import require_weights


def one_matrix(inputs: Inputs, options: Options) -> Batch:
    """Builds a single problem whose cost is anything that `read_cost` takes."""
    return single_problem(read_cost(inputs.costs[0]), inputs.a, inputs.b, options)


def many_matrices(inputs: Inputs, options: Options) -> Batch:
    return matrix_batch(inputs.costs[0], inputs.a, inputs.b, options)


def one_geometry(geometry: Geometry) -> Build:
    return lambda inputs, options: single_problem(geometry, inputs.a, inputs.b, options)


def one_cloud_pair(distance: Distance, lazy: bool | None) -> Build:
    """What builds a single problem between two clouds."""

    def build(inputs: Inputs, options: Options) -> Batch:
        x, y = inputs.costs
        return single_problem(two_clouds(x, y, distance, lazy), inputs.a, inputs.b, options)

    return build


def many_cloud_pairs(distance: Distance) -> Build:
    return lambda inputs, options: cloud_batch(inputs.costs, inputs.a, inputs.b, options, distance)


def one_graph(is_directed: bool) -> Build:
    def build(inputs: Inputs, options: Options) -> Batch:
        return single_problem(Graph(inputs.costs[0], is_directed), inputs.a, inputs.b, options)

    return build


def two_images(inputs: Inputs, options: Options) -> Batch:
    batch = one_matrix(inputs, options)
    batch.weight_names = "A", "B"
    batch.unbalanced_hint = "Pass normalize=True to scale each image to mass 1"
    return batch


def read_images(A: Any, B: Any, normalize: bool) -> tuple[Array, Array]:
    """The weights for `two_images`. They keep their gradients."""
    labels.warn_unless_aligned(("A", "B"), A, B)
    return _read_image("A", A, normalize), _read_image("B", B, normalize)


def _read_image(name: str, given: Any, normalize: bool) -> Array:
    require_side(name, math.prod(getattr(given, "shape", ())), "pixels")
    image = given if is_tracer(given) else read_numbers(name, given)
    if not 1 <= image.ndim <= 3 or not image.size:
        raise InvalidInputError(
            f"{name} must have 1 to 3 axes and not be empty, but has shape {image.shape}"
        )
    if not is_tracer(image):
        require_weights(name, image)
    backend = backend_for(given)
    if not isinstance(backend, AutodiffBackend):
        return image.astype(float) / image.sum(dtype=float) if normalize else image
    if not normalize:
        return given
    # A total in half precision could overflow. A negative total must not turn the masses positive.
    wide = backend.read(given)
    wide = backend.widen(wide) if image.dtype.kind in "iub" else wide
    return backend.array(wide / abs(wide.sum()))
