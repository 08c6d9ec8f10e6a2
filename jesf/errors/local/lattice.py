"""A lattice of the two local parameters, at whose nodes responses share all work on the columns.

The nodes depend on the rows alone, so what a response finds there does not depend on its company.
Each is computed when a response first asks for it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jesf.errors.local.neighbours import Conditionals, Patch, whitener, whitener_slopes
from jesf.errors.local.region import Region
from jesf.errors.local.whitening import CACHE_BYTES, Neighbourhoods
from jesf.passes.designs import Design
from jesf.runtime.placement import Placement
from jesf.runtime.threads import in_threads

Value = TypeVar("Value")


class Whitened(NamedTuple):
    """What responses share at one pair of parameters."""

    givens: Sequence[Conditionals]  # for each patch
    design: Design
    gram_slopes: np.ndarray  # (2, P, P)


class _Memo(Generic[Value]):
    """Computes many values at once, and remembers the nodes' that were last asked for."""

    def __init__(self, compute: Callable[[np.ndarray], Sequence[Value]], bytes_each: int) -> None:
        self._compute, self._room = compute, CACHE_BYTES // bytes_each
        self._known: dict[bytes, Value] = {}

    def __call__(self, params: np.ndarray, region: Region) -> list[Value]:
        keys = [own.tobytes() for own in params]
        points = dict(zip(keys, params, strict=True))
        found = {key: self._known.pop(key) for key in points if key in self._known}
        if new := [key for key in points if key not in found]:
            values = self._compute(np.array([points[key] for key in new]))
            found.update(zip(new, values, strict=True))
        for key, point in points.items():
            if region.is_node(point):
                self._known[key] = found[key]
        while len(self._known) > self._room:
            del self._known[next(iter(self._known))]
        return [found[key] for key in keys]


class Lattice:
    """Its methods take parameters (R, 2), on or off the nodes, and return a value for each."""

    def __init__(self, shared: Neighbourhoods, placement: Placement) -> None:
        self.shared, self._placement = shared, placement
        row_bytes = 24 * shared.sample.places.shape[1]
        gram_bytes = 24 * shared.features.n_evaluated**2
        self._of_sample = _Memo(self._condition_sample, row_bytes * len(shared.sample.rows))
        self._of_all = _Memo(self._whiten, row_bytes * len(shared.rows.keep) + gram_bytes)

    def sample_at(self, params: np.ndarray) -> list[Conditionals]:
        return self._of_sample(params, self.shared.region)

    def at(self, params: np.ndarray) -> list[Whitened]:
        return self._of_all(params, self.shared.region)

    def _condition_sample(self, params: np.ndarray) -> list[Conditionals]:
        return self.shared.process.condition_each(params, self.shared.sample, self._placement)

    def _whiten(self, params: np.ndarray) -> list[Whitened]:
        shared, size = self.shared, self.shared.features.n_evaluated
        grams, givens = np.zeros((len(params), 3, size, size)), []
        for number, patch in enumerate(shared.patches):
            givens.append(shared.process.condition_each(params, patch, self._placement))
            of_patch = partial(_gram_and_slopes, patch, shared.columns(number))
            for total, part in zip(grams, in_threads(of_patch, givens[-1]), strict=True):
                total += part

        def in_model(place: int) -> Whitened:
            slopes = shared.to_model(shared.to_model(grams[place, 1:]).mT)
            return Whitened([own[place] for own in givens], shared.design(grams[place, 0]), slopes)

        return list(in_threads(in_model, range(len(params))))


def _gram_and_slopes(patch: Patch, columns: np.ndarray, given: Conditionals) -> np.ndarray:
    """(3, W, W) of the whitened columns."""
    white = whitener(patch, given) @ columns
    halves = [white.T @ (operator @ columns) for operator in whitener_slopes(patch, given)]
    return np.stack([white.T @ white, *(half + half.T for half in halves)])
