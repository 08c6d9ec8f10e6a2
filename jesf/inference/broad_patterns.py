"""Patterns as broad as the map, such as trends, in terms of the vectors.

The vectors fade towards the edge of the map, so a trend takes many of them. Their coefficients
then move together, which Eq. 4 does not know. It matters little to a fit, but much to what
counts a field's independent parts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jesf.basis.record import Basis, KernelBasis
from jesf.inference.extent import Extent, Footprint, maps_of
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.passes.products import evaluate_vectors
from jesf.runtime.placement import Placement

N_PATTERNS = 24
N_POINTS, N_CENTRES = 4000, 300
RANK = 1e-10
WEIGHT_IN_AXES = 5.0  # of the broad patterns' variance, over that of Eq. 4 at α = 1


class BroadPatterns(NamedTuple):
    """The broad patterns of one map, as coefficients of its vectors."""

    places: slice  # of its vectors among all
    gammas: np.ndarray  # (patterns, L) standard normal multiples give a smooth field of variance 1
    covariance: np.ndarray  # (L, L) of the vectors over the map


def _some(points: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(points[sample_rows(np.ones(len(points), bool), count)])


def _smooth_patterns(points: np.ndarray) -> np.ndarray:
    """(n, patterns) the leading eigenfunctions of a Gaussian kernel as wide as the points."""
    squared_length = np.linalg.eigvalsh(np.atleast_2d(np.cov(points.T)))[-1]
    centres = _some(points, N_CENTRES)

    def kernel(sites: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-cdist(sites, centres, "sqeuclidean") / (2 * squared_length)))

    values, axes = np.linalg.eigh(kernel(centres))
    values, axes = values[::-1][:N_PATTERNS], axes[:, ::-1][:, :N_PATTERNS]
    patterns = kernel(points) @ (axes / np.sqrt(np.where(values > RANK, values, np.inf)))
    return np.pad(patterns, ((0, 0), (0, N_PATTERNS - len(values))))


def _of_map(
    basis: KernelBasis, footprint: Footprint | None, start: int, placement: Placement
) -> BroadPatterns:
    points = np.asarray(basis._functions.knots)
    if basis.method != "exact" and footprint is not None:
        points = np.vstack([points, _some(footprint.centres * footprint.unit, N_POINTS)])
    vectors = evaluate_vectors(
        replace(basis._recipe(defer=False), locate=on_host), points, placement
    )
    vectors -= vectors.mean(axis=0)
    gram = vectors.T @ vectors
    ridge = RANK * np.trace(gram) * np.eye(len(gram))
    gammas = np.linalg.solve(gram + ridge, vectors.T @ _smooth_patterns(points)).T
    places = slice(start, start + basis.n_vectors)
    return BroadPatterns(places, gammas, gram / len(points))


def broad_patterns(basis: Basis, extent: Extent, placement: Placement) -> list[BroadPatterns]:
    """The broad patterns of each map that has coordinates."""
    maps = [part for _, part in maps_of(basis)]
    starts = np.cumsum([0, *(part.n_vectors for part in maps)]).tolist()
    footprints: Sequence[Footprint | None] = extent if len(extent) else [None] * len(maps)
    parts = zip(maps, footprints, starts, strict=False)
    return [_of_map(*arguments, placement) for arguments in parts]


class SmoothAxes(NamedTuple):
    """A rotation of the vectors' coefficients, along which smooth fields are nearly independent."""

    rotations: list[tuple[slice, np.ndarray]]  # for each map
    log_spectrum: np.ndarray  # (L,) in place of that of the eigenvalues

    @staticmethod
    def of(spectrum: np.ndarray, maps: Sequence[BroadPatterns]) -> "SmoothAxes":
        rotations = []
        variances = spectrum.copy()
        for places, gammas, covariance in maps:
            plain = spectrum[places] / (spectrum[places] @ np.diag(covariance))
            values, axes = np.linalg.eigh(np.diag(plain) + WEIGHT_IN_AXES * gammas.T @ gammas)
            variances[places] = values.clip(min=plain.min())
            rotations.append((places, axes))
        return SmoothAxes(rotations, np.log(variances / variances.max()))

    def onto(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Rotate coefficients (..., L) onto the axes; or with `power=2`, independent variances."""
        rotated = values.copy()
        for places, axes in self.rotations:
            rotated[..., places] = np.tensordot(values[..., places], axes**power, 1)
        return rotated

    def back(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        transposed = [(places, axes.T) for places, axes in self.rotations]
        return self._replace(rotations=transposed).onto(values, power)
