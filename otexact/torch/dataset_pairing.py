"""Pair fresh noise with a whole data set, as semi-discrete flow matching does."""

import math
import numbers
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from otexact.arrays.equal_rows import distinct_rows
from otexact.arrays.kinds import eager
from otexact.arrays.scalars import positive
from otexact.arrays.torch.host import data_of
from otexact.arrays.validation import read_numbers
from otexact.compiled.arrays import Integers
from otexact.costs.sampling import even_sample
from otexact.engine.budget import Bar
from otexact.errors import InvalidInputError, warn_at_caller
from otexact.linear.progress import progress_bar
from otexact.torch.best_points import DataPoints, best_points
from otexact.torch.inputs import require_batch
from otexact.torch.semidiscrete import PotentialFit, expected_samples

# The noise is centred by the mean of this many samples.
_CENTRING_SAMPLES = 256
# A state recognises its data by the sum of this many coordinates of each point. The sums may differ
# by this share of their range, which allows for a cast to half precision.
_FINGERPRINT_COORDINATES = 32
_FINGERPRINT_ERROR = 2.0**-6


def _read_labels(groups: Any, size: int) -> Integers:
    labels = np.zeros(size, np.int64) if groups is None else read_numbers("groups", groups)
    if labels.shape != (size,) or (size and labels.dtype.kind == "f"):
        raise InvalidInputError(
            f"groups must hold {size} integers, not {labels.dtype} of shape {labels.shape}"
        )
    return labels.astype(np.int64)


def _members(labels: Integers) -> dict[int, Integers]:
    """The places of each label, in ascending order of the labels."""
    order = np.argsort(labels, kind="stable")
    classes, starts = np.unique(labels[order], return_index=True)
    return dict(zip(classes.tolist(), np.split(order, starts[1:]), strict=False))


class DatasetPairing(nn.Module):
    """The optimal map from a distribution of noise to a whole data set, under the squared distance.

    It fits one potential for each data point, so that noise draws all of them about equally often.
    A call then finds each sample's partner by one product with the data, on the data's device.

    Parameters
    ----------
    data : (n, ...) tensor
        The data set, in floats or in bytes. It is not copied, and must not be changed. It follows
        the module's device, but is not part of its `state_dict`.
    groups : (n,) tensor or array of int, optional
        The class of each point. Each class is then paired with all the noise, on its own.
    sampler : callable, optional
        Given a count, it returns that many samples of noise. The default is standard normal.
    tol : float
        The fit ends once `chi_squared` is under this. Its time is inversely proportional to it.
    seed : int, optional
        Seeds torch's CPU generator for the fit, which then leaves that as it found it.
    progress : bool
        Show a tqdm bar during the fit.

    Examples
    --------
    >>> import torch
    >>> pairing = DatasetPairing(torch.tensor([30.0, 10.0, 20.0]), seed=0).fit()
    >>> pairing(torch.tensor([-1.0, 0.0, 1.0]))
    tensor([1, 2, 0])
    """

    __module__ = "otexact.torch"
    data: Tensor
    # The other buffers are the state that users store, so their names and meanings must not change.
    _labels: Tensor
    _fingerprint: Tensor
    #: For each point, the first of its class that is equal to it.
    _originals: Tensor
    #: These two are as in `DataPoints`: for each original, and for each class.
    _potentials: Tensor
    _centres: Tensor
    #: NaN until it is fitted.
    _chi_squared: Tensor

    def __init__(
        self,
        data: Tensor,
        groups: Any = None,
        *,
        sampler: Callable[[int], Tensor] | None = None,
        tol: float = 0.05,
        seed: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        require_batch("data", data)
        if not data.numel() or not (data.is_floating_point() or data.itemsize == 1):
            found = f"{data.dtype} of shape {tuple(data.shape)}"
            raise InvalidInputError(f"data must hold some floats or bytes, not {found}")
        if not (sampler is None or callable(sampler)):
            raise InvalidInputError(f"sampler must be a function of a count, not {sampler!r}")
        if not (seed is None or isinstance(seed, numbers.Integral)):
            raise InvalidInputError(f"seed must be an integer, not {seed!r}")
        self.sampler, self.tol, self.seed = sampler, positive("tol", tol), seed
        self.progress, self._has_groups = progress, groups is not None
        self.register_buffer("data", data.detach().contiguous(), persistent=False)

        (size, dims), labels = self._flat.shape, _read_labels(groups, len(data))
        like = self.data.new_empty(0, dtype=data.dtype if data.itemsize == 8 else torch.float32)
        coordinates = self._uploaded(even_sample(dims, _FINGERPRINT_COORDINATES))
        state = {
            "_labels": self._uploaded(labels),
            "_fingerprint": self._flat.index_select(1, coordinates).to(like.dtype).sum(1),
            "_originals": self._uploaded(np.arange(size)),
            "_potentials": like.new_zeros(size),
            "_centres": like.new_zeros(len(np.unique(labels)), 2, dims),
            "_chi_squared": like.new_full((), math.nan),
        }
        for name, tensor in state.items():
            self.register_buffer(name, tensor)

    @property
    def chi_squared(self) -> float:
        """How unevenly the data is drawn: the variance of the points' frequencies over their
        squared mean. The fit measures it on fresh noise; until then it is NaN."""
        return float(self._chi_squared)

    @property
    def _flat(self) -> Tensor:
        return self.data.reshape(len(self.data), -1)

    def _uploaded(self, numbers: Integers) -> Tensor:
        return torch.from_numpy(numbers.copy()).to(self.data.device)

    def _read_noise(self, name: str, noise: Any) -> Tensor:
        require_batch(name, noise)
        if noise.shape[1:] != self.data.shape[1:] or noise.is_complex():
            raise InvalidInputError(
                f"{name} must hold real samples of the data's shape {tuple(self.data.shape[1:])}, "
                f"not {noise.dtype} of shape {tuple(noise.shape[1:])}"
            )
        flat = noise.detach().reshape(len(noise), self._flat.shape[1])
        flat = flat.to(self._centres.dtype).to(self.data.device)
        if len(flat) and not flat.abs().amax() < math.inf:
            raise InvalidInputError(f"{name} holds NaN or infinity")
        return flat

    def _draw(self, bar: Bar | None, count: int) -> Tensor:
        shape = count, *self.data.shape[1:]
        noise = torch.randn(shape, device="cpu") if self.sampler is None else self.sampler(count)
        flat = self._read_noise("the sampler's result", noise)
        if len(flat) != count:
            raise InvalidInputError(f"sampler returns {len(flat)} samples when asked for {count}")
        if bar is not None:
            bar.update(count)
        return flat

    @eager
    def fit(self) -> Self:
        """Fit the potentials. The first call does that too, unless a fitted state was loaded.

        Returns
        -------
        self
            The fitted module. A warning says if it could not reach `tol`.
        """
        classes = list(_members(data_of(self._labels)).values())
        total = sum(expected_samples(len(rows), self.tol) for rows in classes)
        self._chi_squared.fill_(math.nan)
        self._forget()
        with (
            torch.no_grad(),
            torch.random.fork_rng([], enabled=self.seed is not None),
            progress_bar(self.progress, "samples", total) as bar,
        ):
            if self.seed is not None:
                torch.default_generator.manual_seed(int(self.seed))
            draw = partial(self._draw, bar)
            self._centres[:, 0] = draw(_CENTRING_SAMPLES).mean(0)
            found = [
                self._fit_class(*own, draw) for own in zip(classes, self._centres, strict=True)
            ]
        self._chi_squared.fill_(np.average(found, weights=[*map(len, classes)]))
        if max(found) > self.tol:
            warn_at_caller(
                f"the data is drawn unevenly: χ² is {max(found):.3g}, and tol is {self.tol:g}. The "
                "noise may have too few distinct values, or the data may need float64"
            )
        return self

    def _fit_class(self, rows: Integers, centres: Tensor, draw: Callable[[int], Tensor]) -> float:
        points = data_of(self._flat.index_select(0, self._uploaded(rows)))
        if not (is_finite := np.isfinite(points).all(axis=1)).all():
            raise InvalidInputError(
                f"data holds NaN or infinity in point {rows[is_finite.argmin()]}"
            )
        firsts, places = distinct_rows(points)
        centres[1] = (
            torch.from_numpy(points.mean(0, np.float64)).to(centres.dtype).to(centres.device)
        )
        distinct = DataPoints(self._flat, self._uploaded(rows[firsts]), centres)
        weights = np.bincount(places) / len(rows)
        potentials, chi_squared = PotentialFit(distinct, weights, draw, self.tol).run()
        self._potentials[distinct.rows] = potentials
        self._originals[self._uploaded(rows)] = self._uploaded(rows[firsts[places]])
        return chi_squared

    @cached_property
    def _classes(self) -> dict[int, tuple[int, Tensor]]:
        """By label: the class's place, and its originals."""
        originals, members = data_of(self._originals), _members(data_of(self._labels))
        return {
            label: (place, self._uploaded(np.unique(originals[rows])))
            for place, (label, rows) in enumerate(members.items())
        }

    @cached_property
    def _sorted_originals(self) -> tuple[Tensor, Tensor] | None:
        """With their order; or None if no point has a copy."""
        has_copies = sum(len(rows) for _, rows in self._classes.values()) < len(self.data)
        return self._originals.sort(stable=True) if has_copies else None

    def _forget(self) -> None:
        """Drop what was derived from the buffers."""
        for name in ("_classes", "_sorted_originals"):
            vars(self).pop(name, None)

    @eager
    def forward(self, noise: Tensor, groups: Any = None) -> Tensor:
        """Find each sample's partner in the data.

        Parameters
        ----------
        noise : (k, ...) tensor
            Samples of the noise that was fitted, each with the shape of a data point.
        groups : (k,) tensor or array of int, optional
            The class in which to pair each sample. It is needed if the data has classes.

        Returns
        -------
        (k,) tensor of int
            Indices into the data, on its device. Equal data points share their samples at random.
        """
        flat = self._read_noise("noise", noise)
        if (groups is not None) != self._has_groups:
            raise InvalidInputError(
                "groups must be given for both the data and the noise, or neither"
            )
        members = _members(_read_labels(groups, len(flat)))
        if math.isnan(self.chi_squared):
            self.fit()
        chosen = self._originals.new_empty(len(flat))
        for label, samples in members.items():
            if label not in self._classes:
                raise InvalidInputError(f"groups holds the class {label}, which the data lacks")
            (place, rows), own = self._classes[label], self._uploaded(samples)
            points = DataPoints(self._flat, rows, self._centres[place])
            best, scores = best_points(points, self._potentials[rows], flat[own])
            if not scores.isfinite().all():
                raise InvalidInputError(
                    "noise is so large that its products with the data overflow"
                )
            chosen[own] = rows[best]
        return (
            chosen if self._sorted_originals is None else _any_copy(chosen, *self._sorted_originals)
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a model to its device, but not to its dtype: the fit holds for these digits."""

        def moved(x: Tensor) -> Tensor:
            sample = fn(x.new_empty(0))
            return fn(x) if sample.dtype == x.dtype else x.to(sample.device)

        self._forget()
        return super()._apply(moved, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for name, share in (("_fingerprint", _FINGERPRINT_ERROR), ("_labels", 0)):
            ours = data_of(getattr(self, name))
            theirs = data_of(state.get(prefix + name, getattr(self, name)))
            if theirs.shape != ours.shape or np.abs(theirs - ours).max() > share * np.ptp(ours):
                raise InvalidInputError(
                    "this state was fitted to other data or groups, or to these in another order"
                )
        self._forget()
        super()._load_from_state_dict(state, prefix, *others)


def _any_copy(originals: Tensor, sorted_originals: Tensor, order: Tensor) -> Tensor:
    """For each of `originals`, one of the points that equal it, at random."""
    first = torch.searchsorted(sorted_originals, originals)
    counts = torch.searchsorted(sorted_originals, originals, right=True) - first
    return order[first + torch.randint_like(originals, 2**62) % counts]
