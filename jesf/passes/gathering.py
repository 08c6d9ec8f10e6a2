"""From rows to the centred moments of every response.

Responses that have the same rows share a design: one Gram matrix and one count.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from jesf.core.moments import Moments
from jesf.inputs.covariates import SAMPLE_ROWS, Standard
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host, sample_rows
from jesf.passes.features import Features
from jesf.passes.placement import Placement
from jesf.passes.progress import paced
from jesf.passes.sums import Pilot, Sums, subset_gram, sum_rows

FEW_GAPS = 0.05  # of the rows


class Designs(NamedTuple):
    """The first has every kept row. P counts the padded vectors and the terms."""

    gram: np.ndarray  # (designs, P, P) of [E - centre, X]
    centre: np.ndarray  # (designs, P) the weighted means of [E, X]
    n_rows: np.ndarray  # (designs,)
    total_weight: np.ndarray
    log_weights: np.ndarray  # their sum


@dataclass(frozen=True)
class Gathered:
    designs: Designs
    design: np.ndarray  # (R,) which of them each response has
    cross: np.ndarray  # (R, P)
    squares: np.ndarray  # (R,)
    totals: np.ndarray  # (R,) the weighted sum of r
    pilot: Pilot

    @property
    def n_terms(self) -> int:
        return int(self.pilot.coef.shape[1])

    @property
    def n_vectors(self) -> int:
        """With padding."""
        return int(self.cross.shape[1]) - self.n_terms

    def moments(self, design: int, responses: Any) -> Any:
        gram, count = self.designs.gram[design], self.designs.n_rows[design]
        return Moments(count, gram, self.cross[responses], self.squares[responses])  # type: ignore[arg-type]

    def by_design(self, chosen: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The positions where `chosen` (R,) holds, grouped by design."""
        responses = np.flatnonzero(chosen)
        ordered = responses[np.argsort(self.design[responses], kind="stable")]
        designs, starts = np.unique(self.design[ordered], return_index=True)
        return list(zip(designs.tolist(), np.split(ordered, starts[1:]), strict=False))


def group_gaps(
    gaps: dict[int, np.ndarray], n_responses: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct sets of missing rows, none first, and each response's set."""
    numbers, design = {b"": 0}, np.zeros(n_responses, np.int64)
    for response, rows in gaps.items():
        design[response] = numbers.setdefault(rows.astype(np.int64).tobytes(), len(numbers))
    return [np.frombuffer(key, np.int64) for key in numbers], design


def stand_ins(n_rows: np.ndarray) -> np.ndarray:
    """For each design, one with nearly its spectra: the first, unless many rows differ."""
    return np.where(n_rows < (1 - FEW_GAPS) * n_rows[0], np.arange(len(n_rows)), 0)


def _without(keep: np.ndarray, rows: np.ndarray) -> np.ndarray:
    remaining = keep.copy()
    remaining[rows] = False
    return remaining


def fit_pilot(
    rows: Rows, standard: Standard, lacking: list[np.ndarray], design: np.ndarray
) -> Pilot:
    """Least squares on a sample of each response's own rows."""
    coef, scale = np.zeros((len(design), len(standard.constant))), np.ones(len(design))
    if sparse.issparse(rows.y):
        return Pilot(coef, scale)
    sample = sample_rows(rows.keep, SAMPLE_ROWS)
    shared = standard.apply(on_host(rows.x[sample])), on_host(rows.y[sample])
    for number, missing in enumerate(lacking):
        responses, there = np.flatnonzero(design == number), ~np.isin(sample, missing)
        if there.mean() > 0.25:
            x, y = shared[0][there], shared[1][np.ix_(there, responses)]
        else:
            own = sample_rows(_without(rows.keep, missing), SAMPLE_ROWS)
            x, y = standard.apply(on_host(rows.x[own])), on_host(rows.y[np.ix_(own, responses)])
        if y.size:
            level = y[0] * standard.ones.any()  # first, or it would swamp the slopes
            slopes = np.linalg.pinv(x, rcond=1e-6) @ (y - level)
            coef[responses] = slopes.T + level[:, None] * standard.ones
            spread = np.maximum(np.abs(y - level - x @ slopes), 1e-9 * np.abs(y)).max(axis=0)
            scale[responses] = np.where(spread > 0, spread, 1)
    return Pilot(coef, scale)


def centre_sums(
    sums: Sums,
    grams: np.ndarray,
    counts: np.ndarray,
    log_weights: np.ndarray,
    design: np.ndarray,
    pilot: Pilot,
    features: Features,
) -> Gathered:
    """Finish any rotation, and centre the vectors on each design's own rows."""
    n_terms, cross = pilot.coef.shape[1], sums.cross
    if features.rotation is not None:
        rotation = block_diag(features.rotation, np.eye(n_terms + 1))
        grams, cross = rotation.T @ grams @ rotation, cross @ rotation
    total_weight = grams[:, -1, -1]
    centre = grams[:, -1, :-1] / np.where(counts > 0, total_weight, np.inf)[:, None]
    shift = centre.copy()
    shift[:, -n_terms:] = 0
    centred = grams[:, :-1, :-1].copy()
    for gram, moved, mean, weight in zip(centred, shift, centre, total_weight, strict=True):
        gram -= weight * (np.outer(moved, mean) + np.outer(mean - moved, moved))
    return Gathered(
        designs=Designs(centred, centre, counts, total_weight, log_weights),
        design=design,
        cross=cross[:, :-1] - cross[:, -1:] * shift[design],
        squares=sums.squares,
        totals=cross[:, -1],
        pilot=pilot,
    )


def gather(
    rows: Rows,
    gaps: dict[int, np.ndarray],
    features: Features,
    standard: Standard,
    placement: Placement,
) -> Gathered:
    lacking, design = group_gaps(gaps, rows.y.shape[1])
    pilot = fit_pilot(rows, standard, lacking, design)
    n_kept = np.count_nonzero(rows.keep)
    with paced(len(rows.keep) + sum(map(len, lacking)), "rows", placement.progress) as pace:
        sums = sum_rows(rows, features, standard, pilot, placement, pace)
        grams = np.empty((len(lacking), *sums.gram.shape))
        for gram, missing in zip(grams, lacking, strict=True):
            # Subtracting is cheap for a few rows, and would cancel digits for most of them.
            few = 2 * len(missing) < n_kept
            subset = missing if few else np.flatnonzero(_without(rows.keep, missing))
            part = subset_gram(rows, subset, features, standard, placement) if subset.size else 0
            gram[:] = sums.gram - part if few else part
            pace.started(None, len(missing))
    counts = np.array([n_kept - len(missing) for missing in lacking], np.float64)
    log_weights = np.zeros(len(lacking))
    if rows.weights is not None:
        total = np.log(rows.weights[rows.keep]).sum()
        log_weights[:] = [total - np.log(rows.weights[missing]).sum() for missing in lacking]
    return centre_sums(sums, grams, counts, log_weights, design, pilot, features)
