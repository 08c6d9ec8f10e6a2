"""Joint draws of one response's linear predictor, with every source of its standard error."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jesf.basis.record import KernelBasis
from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.errors import Errors
from jesf.inference.reach import faded_share, field_variances
from jesf.inference.unseen_fields import field_range, stationary_draws
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.passes.levels import rows_by_level
from jesf.runtime.randomness import NormalDraws

MAX_VALUES = 2**24  # of the draws that are made at once
LEAST_DRAWS = 16  # for which the rows' columns are evaluated
# Where the vectors fade, a whole region errs the same way. In ranges of the field; with one, the
# totals of `benchmarks.totals calibration` cover 86 to 90% over a sparse part.
FADED_RANGE = 3.0


class _UnseenField(NamedTuple):
    rows: np.ndarray
    points: np.ndarray  # in units of the field's range
    spreads: np.ndarray


def _unseen_field(
    posterior: Posterior, term: int, rows: Rows, chosen: np.ndarray, variances: np.ndarray | float
) -> _UnseenField:
    """The range and size of a stationary field that stands in for a term at the chosen rows.

    Those rows are in one sample or replicate if the term has a field for each.
    """
    layout = posterior.layout
    basis = posterior.layout.basis
    prior = posterior.variances[0, layout.variances_of(term)]
    if not layout.setting.is_random:  # ESF's coefficients have no prior, so their size stands in
        prior = posterior.effects[0, layout.effects_of(term)] ** 2
    if term in layout.nested:
        bases = basis._of_levels(layout.n_levels)
        level = int(rows.blocks[chosen[0]])
        if level < 0:  # a new one is taken to be like the first that has a field
            level = next(number for number, candidate in enumerate(bases) if candidate is not None)
        blocks = posterior.variances[0, layout.n_random :].reshape(layout.n_levels, -1)
        basis, prior = bases[level] or basis, blocks[level, layout.in_block(term, level)]
    assert isinstance(basis, KernelBasis)
    part = rows.take(chosen)
    points = on_host(basis._locate(part.sites)) / field_range(basis, prior)
    return _UnseenField(chosen, points, np.sqrt(variances) * layout.carrier_at(term, part))


def _faded_fields(posterior: Posterior, rows: Rows, beyond: np.ndarray) -> Iterator[_UnseenField]:
    """The fields to add far from the data, where the vectors fade. `posterior` is in units of σ."""
    if not beyond.any():
        return
    for term, [variance] in field_variances(posterior).items():
        levels = rows.distinct_blocks if term in posterior.layout.nested else np.zeros(len(beyond))
        for _, chosen in rows_by_level(levels, (beyond > 0) & (variance > 0)):
            added = variance * faded_share(beyond[chosen])
            field = _unseen_field(posterior, term, rows, chosen, added)
            yield field._replace(points=field.points / FADED_RANGE)


def _new_samples(posterior: Posterior, rows: Rows) -> Iterator[_UnseenField]:
    for term, [variance] in posterior.typical_fields().items():
        for _, chosen in rows_by_level(rows.distinct_blocks, (rows.blocks < 0) & (variance > 0)):
            yield _unseen_field(posterior, term, rows, chosen, variance)


class Sampler:
    """Draws the linear predictor of one fitted response, at rows that are all kept.

    Attributes:
        centre: (n,) η at these estimates. It is NaN where `predict` is.
    """

    def __init__(
        self,
        posterior: Posterior,
        estimates: Estimates,
        errors: Errors,
        rows: Rows,
        beyond: np.ndarray,
    ) -> None:
        self._posterior = posterior
        self._rows = rows
        self._sigma = float(estimates.sigma[0])
        self._local = errors.error_draws(posterior, estimates, rows)
        centre = posterior.mean(rows)
        errors.adjust(posterior, estimates, rows, centre, None)
        self.centre = centre[:, 0]
        relative = posterior.in_units_of(estimates.divisor)
        self._fields = [*_faded_fields(relative, rows, beyond), *_new_samples(posterior, rows)]
        self._roots = posterior.roots()

    def _change(self, effects: np.ndarray) -> np.ndarray:
        """(n, any) the changes in the predicted η, from changes (any, P + Q) in the effects."""
        change_at = partial(self._posterior.products, effects)
        change = change_at(self._rows)
        if self._local is not None:
            change -= self._local.taken_up(change_at)
        return change

    def _deviations(self, normals: NormalDraws) -> np.ndarray:
        deviations = self._change(self._roots.draw(normals))
        self._posterior.add_unmodelled(deviations, self._rows, normals)
        for chosen, points, spreads in self._fields:
            deviations[chosen] += spreads[:, None] * stationary_draws(points, normals)
        if self._local is not None:
            deviations += self._local.draw(normals)
        deviations *= self._sigma
        return deviations

    def deviations(self, normals: NormalDraws) -> Iterator[np.ndarray]:
        """Draws of η less `centre`, in parts (n, some draws) whose size is bounded."""
        most = max(
            MAX_VALUES // max(len(self.centre), self._posterior.layout.n_effects), LEAST_DRAWS
        )
        for start in range(0, normals.n_draws, most):
            yield self._deviations(replace(normals, n_draws=min(most, normals.n_draws - start)))
