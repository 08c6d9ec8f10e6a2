"""The power of a transform, by the profile likelihood. Trial powers are responses of one batch."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jesf.engine.estimates import Estimates
from jesf.engine.loop import fit_all
from jesf.engine.problem import Problem
from jesf.engine.reporting import to_estimates
from jesf.engine.status import SUCCESSES, Status
from jesf.errors import Errors
from jesf.families.transforms import Transform
from jesf.inputs.rows import Labels, Rows
from jesf.inputs.tables import Matrix
from jesf.inputs.values import check_positive, on_host, row_blocks, sample_rows
from jesf.messages import warn, which
from jesf.passes.sources import Derived, Partition, Source
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking

BOUNDS = (-3.0, 3.0)
# Of the log of y to the power. Far below it, the 1 that is taken off leaves none of y's digits.
LOG_SIZES = (-23.0, 200.0)
SAMPLE_ROWS = 1000
N_GUESSES = 13
STENCIL = np.array([-1.0, 0.0, 1.0])
MAX_WIDTH = 0.5
MAX_MOVE = 10.0  # widths
MAX_ROUNDS = 20
TRIAL_VALUES = 2**25  # of transformed responses at a time


class Sizes(NamedTuple):
    """Of each response's `log_size`."""

    n_obs: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


class Powers(NamedTuple):
    values: np.ndarray  # (R,)
    settled: np.ndarray
    sizes: Sizes


def _add_up(transform: Transform, labels: Labels, partition: Partition, _: Placement) -> np.ndarray:
    rows, sums = partition.rows, np.zeros((3, len(labels.responses)))
    if transform.needs_positive:
        check_positive(rows.y, rows.keep, labels.responses, transform.name)
    for block in row_blocks(len(rows.keep), len(labels.responses)):
        sizes = transform.log_size(on_host(rows.y[block])[rows.keep[block]])
        sums += [np.sum(~np.isnan(sizes), axis=0), *np.nansum([sizes, sizes**2], axis=1)]
    return sums


def survey_sizes(transform: Transform, labels: Labels, source: Source, at: Placement) -> Sizes:
    """This also checks that the transform takes y."""
    n_obs, *sums = source.total(partial(_add_up, transform, labels), at)
    mean, mean_square = np.array(sums) / np.maximum(n_obs, 1)
    return Sizes(n_obs, mean, np.sqrt(np.maximum(mean_square - mean**2, 1e-12)))


def _transformed(
    transform: Transform, parents: np.ndarray, powers: np.ndarray, rows: Rows
) -> Matrix:
    if sparse.issparse(rows.y) and not transform.needs_positive:  # which keeps zeros
        y = rows.y[:, parents].astype(np.float64)
        y.data = transform.forward(y.data, powers[y.indices])
        return y
    y = np.empty((len(rows.keep), len(parents)))
    for block in row_blocks(*y.shape):
        y[block] = transform.forward(on_host(rows.y[block])[:, parents], powers)
    y[~rows.keep] = 0
    return y


def at_powers(problem: Problem, parents: np.ndarray, powers: np.ndarray) -> Problem:
    assert problem.spec.transform is not None
    derive = partial(_transformed, problem.spec.transform, parents, powers)
    return replace(problem, source=Derived(problem.source, parents, derive))


def _log_jacobian(
    problem: Problem, n_obs: np.ndarray, mean: np.ndarray, powers: np.ndarray
) -> np.ndarray:
    """REML's likelihood is of n - K contrasts, so that y's units do not move its power."""
    return np.asarray((n_obs - problem.spec.reml * problem.layout.n_terms) * mean * (powers - 1))


def _bounds(sizes: Sizes) -> np.ndarray:
    """(2, R)"""
    with np.errstate(divide="ignore"):
        limits = np.sort(np.divide.outer(LOG_SIZES, sizes.mean), axis=0)
    return np.asarray(limits.clip(*BOUNDS))


def _vertex(values: np.ndarray) -> np.ndarray:
    """The peak of a parabola through values (R, 3) on the stencil, or a long step uphill."""
    below, middle, above = values.T
    slope, bend = (above - below) / 2, np.minimum(above + below - 2 * middle, -1e-12)
    return np.asarray(np.clip(-slope / bend, -MAX_MOVE, MAX_MOVE))


def _guess(problem: Problem, transform: Transform, sizes: Sizes) -> np.ndarray:
    """By least squares on X alone, at a sample of rows."""
    rows = problem.source.sample.rows
    sample = sample_rows(rows.keep, SAMPLE_ROWS)
    x, _ = np.linalg.qr(problem.layout.setting.standard.apply(on_host(rows.x[sample])))
    lower, upper = _bounds(sizes)
    y, grid = on_host(rows.y[sample]), np.linspace(lower, upper, N_GUESSES)
    is_there = ~np.isnan(y)
    counts = np.maximum(is_there.sum(axis=0), 1)
    mean_size = np.nansum(transform.log_size(y), axis=0) / counts

    def loglik(powers: np.ndarray) -> np.ndarray:
        values = transform.forward(y, powers)
        values = np.where(is_there, values - np.nansum(values, axis=0) / counts, 0)
        squares = np.sum((values - x @ (x.T @ values)) ** 2, axis=0)
        return np.asarray(mean_size * powers - np.log(np.maximum(squares, 1e-300)) / 2)

    table, each = np.array(list(map(loglik, grid))), np.arange(y.shape[1])
    best = table.argmax(axis=0).clip(1, N_GUESSES - 2)
    around = table[best[:, None] + STENCIL.astype(int), each[:, None]]
    return np.asarray(grid[best, each] + _vertex(around).clip(-1, 1) * (grid[1] - grid[0]))


def _profile(
    problem: Problem, errors: Errors, sizes: Sizes, responses: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    """The log-likelihood of y at each response's trial powers (R, 3)."""
    quiet = replace(problem, placement=problem.placement.quiet)
    size = max(TRIAL_VALUES // (len(STENCIL) * len(problem.source.sample.rows.keep)), 1)
    found = []
    for start in range(0, len(responses), size):
        parents = responses[start : start + size].repeat(len(STENCIL))
        powers = trials[start : start + size].ravel()
        trial = at_powers(quiet, parents, powers)
        loglik = to_estimates(trial, fit_all(trial, errors)).loglik
        found.append(
            loglik + _log_jacobian(problem, sizes.n_obs[parents], sizes.mean[parents], powers)
        )
    return np.concatenate(found).reshape(trials.shape)


def find_powers(problem: Problem, errors: Errors, sizes: Sizes) -> Powers:
    """Newton's method on differences over a few standard errors. One that has no fit keeps 1."""
    assert problem.spec.transform is not None
    powers, (lower, upper) = _guess(problem, problem.spec.transform, sizes), _bounds(sizes)
    widths = np.maximum(2 / np.sqrt(np.maximum(sizes.n_obs, 1)), 0.05) / sizes.spread
    widths = np.minimum(widths, MAX_WIDTH)
    moving, settled = np.arange(len(powers)), np.zeros(len(powers), bool)
    with tracking(len(powers), "powers", problem.placement.progress) as progress:
        for _ in range(MAX_ROUNDS):
            trials = powers[moving, None] + widths[moving, None] * STENCIL
            values = _profile(problem, errors, sizes, moving, trials)
            moved = trials[:, 1] + widths[moving] * np.nan_to_num(_vertex(values))
            moved = moved.clip(lower[moving], upper[moving])
            settled[moving] = np.abs(moved - trials[:, 1]) <= widths[moving]
            powers[moving] = np.where(np.isnan(values).all(axis=1), 1, moved)
            progress.finished(int(settled[moving].sum()))
            moving = moving[~settled[moving]]
            if not moving.size:
                break
    return Powers(powers, settled, sizes)


def with_powers(problem: Problem, estimates: Estimates, powers: Powers) -> Estimates:
    """From those of the transformed responses."""
    is_fitted, sizes = np.isin(estimates.status, SUCCESSES), powers.sizes
    is_on_bound = is_fitted & (powers.values == _bounds(sizes)).any(axis=0)
    if is_on_bound.any():
        subject = which(problem.layout.setting.labels.responses, is_on_bound)
        warn(
            f"The power ends on a bound for {subject}. The bounds are {BOUNDS[0]:g} and "
            f"{BOUNDS[1]:g}, and narrower where y is so far from 1 that its digits would be lost."
        )
    return replace(
        estimates,
        status=np.where(is_fitted & ~powers.settled, Status.NOT_CONVERGED.value, estimates.status),
        loglik=estimates.loglik + _log_jacobian(problem, sizes.n_obs, sizes.mean, powers.values),
        log_slope=sizes.mean * (powers.values - 1),
        n_parameters=estimates.n_parameters + 1,
        reported={"power": powers.values, **estimates.reported},
    )
