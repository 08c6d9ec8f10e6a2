"""Estimating the anisotropy that a batch of responses shares.

The likelihood cannot choose it, since it rewards the fit between near neighbours. So the variogram
proposes a direction, and block cross-validation chooses among some ratios along it, or none.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jesf.basis.anisotropy import ISOTROPY, Anisotropy, check_plane
from jesf.basis.build import with_anisotropy
from jesf.engine.problem import Problem
from jesf.errors import Independent
from jesf.inference.folds import rows_of_folds, rows_of_maps, spatial_blocks
from jesf.inference.variogram import directional_range
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.roles.sites import to_space
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.passes.sources import InMemory
from jesf.results.model import FittedModel
from jesf.results.validation import held_out

MAX_RESPONSES = 64
MAX_ROWS = 50_000
LEAST_SITES = 50  # for a map to enter the variogram
N_FOLDS = 5
N_BLOCKS = 100
LEAST_RATIO = 1.25
# Multiples of the variogram's ratio to try. That ratio holds at short lags, and a real field is
# often more elongated at long ones.
RATIO_MULTIPLES = 1.0, 1.6
EVIDENCE = 1.645  # the least mean gain over blocks and responses, in its standard errors


def _residuals(problem: Problem, rows: Rows, y: np.ndarray) -> np.ndarray:
    """Least-squares residuals (n, R) from X and any offset, scaled to unit variance.

    With a non-Gaussian family or a transform, the ranks of y stand in for it.
    """
    if not problem.spec.family.is_linear or problem.spec.transform:
        y = pd.DataFrame(y).rank().to_numpy()
    x = np.column_stack([problem.layout.setting.standard.apply(on_host(rows.x)), np.ones(len(y))])
    offsets = np.broadcast_to(0 if rows.offset is None else by_response(rows.offset), y.shape)
    residuals = np.full_like(y, np.nan)
    for column, (values, offset) in enumerate(zip(y.T, offsets.T, strict=True)):
        is_known = ~np.isnan(values)
        terms = np.column_stack([x, offset])[is_known]
        unexplained = values[is_known] - terms @ np.linalg.lstsq(terms, values[is_known])[0]
        if unexplained.size and np.ptp(unexplained):
            residuals[is_known, column] = unexplained / unexplained.std()
    return residuals


def _proposal(problem: Problem) -> Anisotropy:
    given = problem.source.sample.rows
    lonlat = problem.layout.basis.lonlat
    chosen = sample_rows(given.keep, MAX_ROWS)
    rows = given.take(chosen)
    residuals = _residuals(problem, rows, on_host(given.y[chosen]))
    points = on_host(to_space(rows.sites, lonlat))
    maps = rows_of_maps(problem.layout, rows)
    large = [on_map for on_map in maps if len(np.unique(points[on_map], axis=0)) >= LEAST_SITES]
    if not large:
        return ISOTROPY
    return directional_range([(points[on_map], residuals[on_map]) for on_map in large], lonlat)


def _deviances(problem: Problem, blocks: np.ndarray) -> np.ndarray:
    """The cross-validated deviance (blocks, R), summed within each spatial block."""
    model = FittedModel(problem.spec, problem.layout, Independent(), problem.placement.precision)
    sums = np.zeros((blocks.max() + 1, len(problem.source.gap_pattern)))
    for part in held_out(model, problem, rows_of_folds(blocks % N_FOLDS, blocks >= 0), None):
        by_block = pd.DataFrame(part.deviance).groupby(blocks[part.rows]).sum()
        sums[np.ix_(by_block.index, part.columns)] += by_block.to_numpy()
    return sums


def _are_lower(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether the deviances `new` are significantly lower than `old`. Both are (blocks, R)."""
    with np.errstate(invalid="ignore"):  # of responses that have no fit
        gains = np.nan_to_num((old - new) / (old + new).sum(axis=0))
    return bool(gains.mean() > EVIDENCE * gains.std() / np.sqrt(gains.size))


def _at_anisotropy(problem: Problem, anisotropy: Anisotropy) -> Problem:
    """The problem with its basis rebuilt for this anisotropy."""
    layout = problem.layout
    rows = problem.source.sample.rows
    if anisotropy == layout.basis.anisotropy:
        return problem
    basis = with_anisotropy(layout.basis, anisotropy, rows, problem.placement.quiet)
    return replace(problem, layout=replace(layout, basis=basis), moments=None, start=None)


def with_estimated_anisotropy(problem: Problem) -> Problem:
    """The problem with its basis at the anisotropy that predicts held-out blocks best.

    That is chosen on a sample of the responses, without any local process, transform or factors.
    """
    assert isinstance(problem.source, InMemory)
    check_plane(problem.source.sample.rows.sites.shape[1])
    plain = _at_anisotropy(problem, ISOTROPY)
    columns = sample_rows(np.ones(len(problem.source.gap_pattern), bool), MAX_RESPONSES)
    source = problem.source.of_responses(columns)
    quiet = problem.placement.quiet
    proposal = _proposal(Problem(problem.spec, plain.layout, source, quiet))
    if proposal.ratio < LEAST_RATIO:
        return plain
    spec = replace(problem.spec, local=False, transform_name=None, n_factors=0)
    blocks = spatial_blocks(plain.layout, source.sample.rows, N_BLOCKS, seed=0)

    def deviances_of(trial: Problem) -> np.ndarray:
        return _deviances(Problem(spec, trial.layout.absorbing(), source, quiet), blocks)

    best, lowest = plain, deviances_of(plain)
    for factor in RATIO_MULTIPLES:
        trial = _at_anisotropy(problem, proposal._replace(ratio=factor * proposal.ratio))
        deviances = deviances_of(trial)
        if _are_lower(deviances, lowest):
            best, lowest = trial, deviances
    return best
