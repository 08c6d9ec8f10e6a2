"""The test of a spatial pattern against X alone: on one map, or summed over samples."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from jesf.basis.record import Basis
from jesf.basis.samples import SampleBasis
from jesf.engine.problem import Problem
from jesf.inference.on_cells import statistics_on_cells
from jesf.inference.pairs.running import LEAST_ROWS, pair_statistics
from jesf.inference.tails import Statistics, Tested
from jesf.inputs.roles.covariates import standardise
from jesf.inputs.tables.values import on_host
from jesf.passes.collecting import collect
from jesf.passes.levels import rows_by_level
from jesf.passes.sources import InMemory
from jesf.runtime.progress import tracking
from jesf.terms.base import Setting
from jesf.terms.layout import Layout
from jesf.terms.spatial import Spatial

DEPENDENT = 1e-4  # what other columns leave of one, relative to its length


def _independent_columns(x: np.ndarray) -> np.ndarray:
    """The positions of independent columns that span x together with a column of ones."""
    varying = np.flatnonzero(np.ptp(x, axis=0))
    centred = x[:, varying] - x[:, varying].mean(axis=0)
    if not varying.size:
        return varying
    triangle, order = linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r", pivoting=True)
    return np.sort(varying[order[: np.sum(np.abs(np.diag(triangle)) > DEPENDENT)]])


def _within(problem: Problem, source: InMemory, basis: Basis) -> Problem:
    """The problem of some rows on one map, on which some covariates may be constant."""
    rows = source.sample.rows
    x = on_host(rows.x)
    x = x[:, _independent_columns(x[rows.keep])]
    names, standard = standardise(x, rows.keep, tuple(range(x.shape[1])), intercept=True)
    labels = replace(problem.layout.setting.labels, blocks=None)
    setting = Setting(labels, names, standard, is_random=True)
    layout = Layout(setting, basis, (Spatial(setting, "spatial"),))
    return replace(problem, layout=layout, source=InMemory(replace(rows, x=x), source.gaps))


def _statistics(problem: Problem) -> tuple[Statistics, np.ndarray]:
    """The test statistics on one map, and the spatial shares."""
    family = problem.spec.family
    basis = problem.layout.basis
    if family.is_linear:
        return statistics_on_cells(problem)
    return pair_statistics(basis, family, collect(problem.source), problem.placement)


def _over_samples(problem: Problem, source: InMemory, basis: SampleBasis) -> Tested:
    """The test summed over samples, in each of which X has its own coefficients.

    A sample is weighted by its number of rows, as in the score test.
    """
    rows = source.sample.rows
    count = len(source.gap_pattern)
    total: Statistics | None = None
    shares, n_tested = np.zeros(count), np.zeros(count)
    quiet = replace(problem, placement=problem.placement.quiet)
    with tracking(int(rows.keep.sum()), "rows", problem.placement.progress) as progress:
        for level, positions in rows_by_level(rows.blocks, rows.keep):
            part = basis._parts[level]
            sample_source = source.take(positions)
            if part is not None and sample_source.n_obs.max() >= LEAST_ROWS:
                statistics, sample_shares = _statistics(_within(quiet, sample_source, part))
                is_tested = (sample_source.n_obs >= LEAST_ROWS) & statistics.exists
                n_rows = np.where(is_tested, sample_source.n_obs, 0)
                total = statistics.weighted(n_rows / rows.keep.sum()).plus(total)
                shares += n_rows * np.nan_to_num(sample_shares)
                n_tested += n_rows
            progress.finished(len(positions))
    tested = Tested.blank(count)
    if total is not None and (known := np.flatnonzero(n_tested)).size:
        tested.log_p[known] = total.take(known).log_p()
        tested.shares[known] = shares[known] / n_tested[known]
    return tested


def against_x_alone(problem: Problem, among: np.ndarray | None = None) -> Tested:
    """Test for a spatial pattern, fitting no more than X.

    `among` holds the positions of the rows to test, by default all.
    """
    basis = problem.layout.basis
    if among is not None or isinstance(basis, SampleBasis):
        source = collect(problem.source)
        source = source if among is None else source.take(among)
        if isinstance(basis, SampleBasis):
            return _over_samples(problem, source, basis)
        if source.n_obs.max() < LEAST_ROWS:
            return Tested.blank(len(source.gap_pattern))
        problem = _within(problem, source, basis)
    return Tested.of(*_statistics(problem))
