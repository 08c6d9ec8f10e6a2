"""Running the test over the columns of y, a few at a time."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jesf.basis.record import Basis
from jesf.core.pairs import adjusted, shared
from jesf.core.pairs.forms import CellSites, PairStatistics, cubed_kernels
from jesf.core.scores import prior_variances
from jesf.families import Family
from jesf.inference.pairs import nulls
from jesf.inference.pairs.sites import arrange
from jesf.inference.pairs.slabs import Slab, dense_slabs, runs, sparse_slabs
from jesf.inference.pairs.stored import StoredSums
from jesf.inference.tails import PairSums
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import on_host
from jesf.passes.cells import NO_ROW
from jesf.passes.sources import InMemory, equal_columns, group_gaps, without
from jesf.runtime.compilation import compiled
from jesf.runtime.mapping import Cost, Job, chunk_width, map_chunks
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking
from jesf.runtime.threads import in_threads

LEAST_ROWS = 10
LARGE_COUNT = 1e4
SPARSE_ENOUGH = 0.04  # the share of stored values below which they alone are the quicker
STORED_VALUES = 2**19  # that one thread sums at once
BYTES_EACH = 80  # on a device, for each value of y
CPU_WIDTHS = (1, 8, 64)


class _Shared(NamedTuple):
    sites: CellSites
    exposure: shared.Exposure
    tables: shared.Tables


_Adjusted = tuple[CellSites, adjusted.NullColumns]


def _of_sums(given: _Shared, sums: shared.ScoreSums, *, vectorise: bool) -> PairStatistics:
    return shared.forms(*given, shared.ScoreSums._make(part.T for part in sums))


def _of_values(given: tuple[_Shared, Array], y: Array, *, vectorise: bool) -> PairStatistics:
    of_rows, positions = given
    return shared.forms(*of_rows, shared.dense_sums(*of_rows, y.T[positions]))


def _of_adjusted(
    given: tuple[_Adjusted, Array], y: Array, *, link: adjusted.Link, vectorise: bool
) -> PairStatistics:
    of_rows, positions = given
    return adjusted.forms(*of_rows, y.T[positions], link, vectorise)


def _cubed_kernels(sites: CellSites) -> Array:
    centred = sites.vectors - sites.vectors.mean(axis=0)
    return cubed_kernels(centred, prior_variances(sites.spectrum))


@dataclass(frozen=True)
class _PairTest:
    """The test of responses that have the same rows, weights and offset."""

    family: Family
    rows: Rows  # without y
    order: np.ndarray  # for each place its row, or NO_ROW
    sites: CellSites
    n_responses: int
    placement: Placement

    def _width(self, bytes_each: int) -> int:
        """The number of responses in a launch: one for all slabs, so that they share a program."""
        widths: tuple[int, ...] = CPU_WIDTHS
        if self._has_covariates and self.n_responses < widths[-1]:
            widths = widths[:-1]  # each lane fits a model, so a padded one costs in full
        return chunk_width(self.n_responses, self.placement, Cost(bytes_each, widths))

    def _run(
        self, step: Callable[..., PairStatistics], job: Job, bytes_each: int, **options: Hashable
    ) -> PairStatistics:
        cost = Cost(bytes_each, recurs=True)
        width = self._width(bytes_each)
        return map_chunks(step, job, self.placement, cost, width, **options)

    @cached_property
    def _has_covariates(self) -> bool:
        return nulls.has_covariates(self.rows)

    @cached_property
    def _shared(self) -> _Shared:
        given = self.placement.algebra.share((self.sites, nulls.exposure(self.rows, self.order)))
        return _Shared(*given, compiled(shared.tables)(*given))

    @cached_property
    def _adjusted(self) -> _Adjusted:
        given = self.sites, nulls.covariates(self.rows, self.order)
        sites, by_place = self.placement.algebra.share(given)
        return sites, adjusted.NullColumns._make((*by_place, compiled(_cubed_kernels)(sites)))

    @cached_property
    def _stored_sums(self) -> StoredSums:
        _, exposure, tables = jax.device_get(self._shared)
        strata = nulls.in_places(nulls.strata_of(nulls.offset_of(self.rows)), self.order)
        return StoredSums(self.sites, exposure, tables.diagonals, strata)

    def _of_dense(self, slab: Slab) -> PairStatistics:
        values = slab.values
        if not self.family.is_discrete:  # an amount has no unit, and nor has a large count's score
            totals = values.sum(axis=0)
            values = values * (LARGE_COUNT * len(self.rows.keep) / np.where(totals > 0, totals, 1))
        bytes_each = BYTES_EACH * len(self.order)
        if not self._has_covariates:
            job = Job((self._shared, slab.positions), values.T)
            return self._run(_of_values, job, bytes_each)
        link = adjusted.of_presences if self.family.weights_are_trials else adjusted.of_counts
        is_cpu = self.placement.algebra.is_cpu
        # A CPU takes the responses of a block one by one, and an accelerator holds all their work.
        bytes_each *= 1 if is_cpu else self._adjusted[1].x.shape[1]
        job = Job((self._adjusted, slab.positions), values.T)
        return self._run(_of_adjusted, job, bytes_each, link=link)

    def _of_stored(self, slab: Slab) -> PairStatistics:
        # A column's sums by cell count as stored values too.
        n_cells = len(self.sites.vectors)
        parts = [slab.take(run).values for run in runs(slab.n_stored + n_cells, STORED_VALUES)]
        sums = zip(*in_threads(self._stored_sums, parts), strict=True)
        joined = shared.ScoreSums._make(np.hstack(pieces).T for pieces in sums)
        return self._run(_of_sums, Job(self._shared, joined), BYTES_EACH * n_cells)

    def forms(
        self, y: Matrix, columns: np.ndarray, order: np.ndarray
    ) -> Iterator[tuple[np.ndarray, PairStatistics]]:
        """Yield these columns a few at a time, with their statistics.

        `order` has each place's row of y.
        """
        width = self._width(BYTES_EACH * len(order))
        if not sparse.issparse(y):
            for slab in dense_slabs(y, columns, order, width):
                yield slab.columns, self._of_dense(slab)
            return
        for slab in sparse_slabs(y, columns, order):
            is_rare = (slab.n_stored < SPARSE_ENOUGH * len(order)) & (not self._has_covariates)
            if is_rare.any():
                yield slab.columns[is_rare], self._of_stored(slab.take(is_rare))
            for part in slab.take(~is_rare).made_dense(width):
                yield part.columns, self._of_dense(part)


def _with_same_null(rows: Rows, pattern: np.ndarray) -> np.ndarray:
    """(R,) a number that responses share if they have the same rows, weights and offset."""
    if rows.offset is None or rows.offset.ndim == 1:
        return pattern
    return np.asarray(pattern * len(pattern) + equal_columns(rows.offset))


def _forms(
    basis: Basis,
    family: Family,
    rows: Rows,
    columns: np.ndarray,
    null: np.ndarray,
    placement: Placement,
) -> Iterator[tuple[np.ndarray, PairStatistics]]:
    """Yield the statistics of responses that have every kept row, a few at a time.

    Those with the same number in `null` share a test.
    """
    kept = np.flatnonzero(rows.keep)
    if len(kept) < LEAST_ROWS:
        return
    order, sites = arrange(basis, on_host(rows.sites[kept]), placement)
    rows_of_y = np.where(order == NO_ROW, NO_ROW, kept[order])
    for number in np.unique(null):
        alike = columns[null == number]
        tested_rows = rows.of_responses(int(alike[0])).take(kept)
        test = _PairTest(family, tested_rows, order, sites, len(alike), placement)
        yield from test.forms(rows.y, alike, rows_of_y)


def pair_statistics(
    basis: Basis, family: Family, source: InMemory, placement: Placement
) -> tuple[PairSums, np.ndarray]:
    """Each response's pair sums and spatial share. NaN if it is constant, or has too few rows."""
    rows, lacking = source.sample
    null = _with_same_null(rows, source.gap_pattern)
    # Patterns that differ only in their weights share the arrangement of the sites.
    gaps, of_patterns = group_gaps(dict(enumerate(lacking)), len(lacking))
    gaps_of = of_patterns[source.gap_pattern]
    sums, shares = PairSums.blank(len(null)), np.full(len(null), np.nan)
    with tracking(len(null), "tests", placement.progress) as progress:
        for number in np.unique(gaps_of):
            pattern_rows = replace(rows, keep=without(rows.keep, gaps[number]))
            columns = np.flatnonzero(gaps_of == number)
            chunks = _forms(basis, family, pattern_rows, columns, null[columns], placement.quiet)
            for responses, forms in chunks:
                *cumulants, shares[responses] = map(np.asarray, forms)
                sums.put(responses, PairSums(*cumulants))
                progress.finished(len(responses))
    return sums, shares
