"""Latent factors: fields that a batch of responses shares, and each response's loadings on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jesf.core.loadings import Loadings, loadings
from jesf.engine.steps import Algebra, PaddedDesign
from jesf.inputs.rows import Rows
from jesf.passes.levels import rows_by_level
from jesf.passes.products import combine_vectors
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout


def fields_at(layout: Layout, gammas: np.ndarray, rows: Rows, placement: Placement) -> np.ndarray:
    """Evaluate fields (n, any) from coefficients (any, L) of the uncentred vectors.

    A sample that has no field gets zeros.
    """
    defer = placement.precision == "float64"
    if 0 not in layout.nested:
        at_sites = Rows.at(rows.sites, rows.keep)
        return combine_vectors(layout.basis._recipe(defer=defer), at_sites, gammas, placement)
    values = np.where(rows.keep[:, None], np.zeros(len(gammas)), np.nan)
    bases = layout.basis._of_levels(layout.n_levels)
    ends = np.cumsum([0 if basis is None else basis.n_vectors for basis in bases])
    by_level = np.split(gammas, ends[:-1], axis=1)
    for level, positions in rows_by_level(rows.blocks, rows.keep):
        if (basis := bases[level]) is not None:
            at_sites = Rows.at(rows.sites[positions], rows.keep[positions])
            vectors = basis._recipe(defer=defer)
            values[positions] = combine_vectors(vectors, at_sites, by_level[level], placement.quiet)
    return values


@dataclass(frozen=True, eq=False)
class LatentFactors:
    """F fields, as coefficients of the L vectors. Those that the data do not support are zero."""

    gammas: np.ndarray  # (F, L) of the scores, which are uncorrelated over the rows
    means: np.ndarray  # (F,) subtracted to centre the scores
    shares: np.ndarray  # (F,) of the variance of the batch's fields
    prior_root: np.ndarray  # (F, L) the same span, on which a typical loading is standard normal

    @staticmethod
    def none(n_factors: int, n_vectors: int) -> "LatentFactors":
        zeros = np.zeros((n_factors, n_vectors))
        return LatentFactors(zeros, np.zeros(n_factors), np.zeros(n_factors), zeros)

    def scores(self, layout: Layout, rows: Rows, placement: Placement) -> np.ndarray:
        """(n, F) the factors' centred values at these rows."""
        return np.asarray(fields_at(layout, self.gammas, rows, placement) - self.means)


def as_effects(layout: Layout, gammas: np.ndarray) -> np.ndarray:
    """Place the vectors' coefficients (..., L) among otherwise zero effects (..., P + Q)."""
    effects = np.zeros((*gammas.shape[:-1], layout.n_effects))
    effects[..., layout.effects_of(0)] = gammas
    return effects


class _LoadingInputs(NamedTuple):
    variances: Array  # (N + Q,)
    fields: Array  # (F, P + Q)
    cross: Array  # (P + Q,)


def _loadings(design: PaddedDesign, _: None, given: _LoadingInputs) -> Loadings:
    return loadings(design.gram, *given)


def find_loadings(
    algebra: Algebra,
    designs: np.ndarray,
    variances: np.ndarray,
    fields: np.ndarray,
    cross: np.ndarray | None = None,
) -> Loadings:
    """The posterior of each response's loadings on its fields (R, F, L), on the host.

    Without `cross` the mean is zero.
    """
    effects = as_effects(algebra.layout, fields)
    cross = np.zeros_like(effects[:, 0]) if cross is None else cross
    given = _LoadingInputs._make(map(algebra.padded_columns, (variances, effects, cross)))
    cost = algebra.cost(3, 1, 16)._replace(is_scratch=True)
    padded = algebra.on_designs(_loadings, designs, None, given, cost)
    return Loadings._make(
        (padded.mean, algebra.real_columns(padded.root), padded.log_det, padded.edf)
    )
