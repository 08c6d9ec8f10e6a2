"""What both models do before they estimate: inputs, basis, moments."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jesf.basis.build import build_basis
from jesf.basis.record import Basis
from jesf.inputs.covariates import Standard, standardise
from jesf.inputs.messages import check_choice, counted
from jesf.inputs.rows import Inputs, read_inputs
from jesf.inputs.sites import decide_lonlat, read_sites
from jesf.passes.gathering import Gathered, gather
from jesf.passes.placement import Placement

SPARE_ROWS = 3  # beyond the terms: one each for σ, σγ and α


@dataclass(frozen=True)
class Problem:
    inputs: Inputs
    terms: tuple[Hashable, ...]
    standard: Standard
    basis: Basis
    placement: Placement

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(self.inputs.rows.keep))

    def gather(self) -> Gathered:
        features = self.basis._features(self.placement.precision, defer=True)
        return gather(self.inputs.rows, self.inputs.gaps, features, self.standard, self.placement)


def _check_basis(basis: Any, lonlat: bool | None) -> None:
    check_choice("lonlat", lonlat, (None, True, False))
    if basis is not None and not isinstance(basis, Basis):
        raise TypeError(f"basis must come from jesf.moran_basis; got {type(basis).__name__}.")
    if basis is not None and lonlat not in (None, basis.lonlat):
        raise ValueError(
            f"lonlat={lonlat}, but the basis has lonlat={basis.lonlat}. Leave it unset."
        )


def pose(
    y: Any,
    x: Any,
    *,
    data: Any,
    coords: Any,
    weights: Any,
    basis: Basis | None,
    lonlat: bool | None,
    intercept: bool,
    missing: str,
    placement: Placement,
) -> Problem:
    """Check all input, then build the basis if none is given."""
    _check_basis(basis, lonlat)
    reader = read_sites if basis is None else basis._read
    inputs = read_inputs(y, x, data, coords, weights, reader, intercept, missing)
    rows, covariates = inputs.rows, inputs.labels.covariates
    add_intercept = intercept and covariates.formula is None
    n_rows, n_terms = int(np.count_nonzero(rows.keep)), len(covariates.labels) + add_intercept
    if n_rows < n_terms + SPARE_ROWS:
        raise ValueError(
            f"Too few rows: {counted(n_rows, 'usable row')} for {counted(n_terms, 'term')}. "
            f"The model needs at least {n_terms + SPARE_ROWS}."
        )
    terms, standard = standardise(rows.x, rows.keep, covariates.labels, add_intercept)
    if basis is None:
        basis = build_basis(inputs.sites, rows.keep, decide_lonlat(inputs.sites, lonlat))
    return Problem(inputs, terms, standard, basis, placement)
