"""A rough fit that is taken off the responses, so that their sums lose no digits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jesf.inputs.roles.covariates import SAMPLE_ROWS, Standard
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.passes.sources import Source, without
from jesf.runtime.padding import pad

Index = slice | np.ndarray


class Pilot(NamedTuple):
    coef: np.ndarray  # (R, K)
    scale: np.ndarray  # (R,)

    def take(self, chosen: np.ndarray) -> "Pilot":
        return Pilot(self.coef[chosen], self.scale[chosen])

    def padded(self, chosen: slice, width: int) -> "Pilot":
        return Pilot(pad(self.coef[chosen], width), pad(self.scale[chosen], width, mode="edge"))


@dataclass(frozen=True)
class _LessOffset:
    """y - offset, computed only for the block that is indexed."""

    y: Matrix
    offset: np.ndarray

    def __getitem__(self, block: tuple[Index, Index]) -> np.ndarray:
        offset = (
            self.offset[block] if self.offset.ndim == 2 else self.offset[block[0]].reshape(-1, 1)
        )
        return np.asarray(on_host(self.y[block]) - offset)


def less_offset(rows: Rows) -> Matrix:
    """y less any offset, to be indexed by rows and columns."""
    return rows.y if rows.offset is None else _LessOffset(rows.y, rows.offset)


def fit_pilot(source: Source, standard: Standard, with_offset: bool) -> Pilot:
    """Least squares on a sample of each response's own rows."""
    rows, lacking = source.sample
    n_responses = len(source.gap_pattern)
    coef = np.zeros((n_responses, len(standard.constant)))
    scale = np.ones(n_responses)
    values = less_offset(rows) if with_offset else rows.y
    if sparse.issparse(values):
        return Pilot(coef, scale)
    sample = sample_rows(rows.keep, SAMPLE_ROWS)
    shared_x, shared_y = standard.apply(on_host(rows.x[sample])), on_host(values[sample, :])
    for pattern, missing in enumerate(lacking):
        responses = np.flatnonzero(source.gap_pattern == pattern)
        is_observed = ~np.isin(sample, missing)
        if is_observed.mean() > 0.25:
            x, y = shared_x[is_observed], shared_y[np.ix_(is_observed, responses)]
        else:
            resample = sample_rows(without(rows.keep, missing), SAMPLE_ROWS)
            x = standard.apply(on_host(rows.x[resample]))
            y = on_host(values[np.ix_(resample, responses)])
        if y.size:
            height = y[0] * standard.ones.any()  # first, or it would swamp the slopes
            slopes = np.linalg.pinv(x, rcond=1e-6) @ (y - height)
            coef[responses] = slopes.T + height[:, None] * standard.ones
            spread = np.maximum(np.abs(y - height - x @ slopes), 1e-9 * np.abs(y)).max(axis=0)
            scale[responses] = np.where(spread > 0, spread, 1)
    return Pilot(coef, scale)
