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
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.rows import Labels, Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import check_positive, on_host, row_blocks, sample_rows
from jesf.messages import warn, which
from jesf.passes.sources import Derived, Partition, Source
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking

BOUNDS = (-3.0, 3.0)
# The bounds of log(y^power). Far below them, subtracting 1 leaves none of y's digits.
LOG_SIZES = (-23.0, 200.0)
SAMPLE_ROWS = 1000
N_GUESSES = 13
STENCIL = np.array([-1.0, 0.0, 1.0])
MAX_WIDTH = 0.5
MAX_MOVE = 10.0  # widths
# Beside an offset y's scale matters too. These limit the change in its log:
SCALE_STEP = 1.0  # between guesses
SCALE_WIDTH = 0.25  # over a width
# Second differences of the log-likelihood over the stencil, up to which it is near a parabola:
MAX_BEND = 8.0
MAX_BEND_PER_ROW = 0.25  # without an offset, which makes the peak lopsided
LEVEL = 0.01  # a difference in log-likelihood that is not worth another round
MAX_ROUNDS = 20
TRIAL_VALUES = 2**25  # of transformed responses at a time


class Sizes(NamedTuple):
    """Each response's moments of `log_jacobian_factor`, and the signs of its y."""

    n_obs: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    has_positive: np.ndarray  # this and the next are of y itself
    has_negative: np.ndarray

    @property
    def typical(self) -> np.ndarray:
        """The root mean square: how fast the log of the transformed scale moves with the power."""
        return np.asarray(np.hypot(self.mean, self.spread))

    @property
    def power_of_log(self) -> np.ndarray:
        """The power that takes the log of the bulk of y."""
        return np.where(self.has_negative & (self.mean < 0), 2, 0)


class Powers(NamedTuple):
    values: np.ndarray  # (R,)
    settled: np.ndarray
    sizes: Sizes


def _add_up(transform: Transform, labels: Labels, partition: Partition, _: Placement) -> np.ndarray:
    rows = partition.rows
    sums = np.zeros((5, len(labels.responses)))
    if transform.needs_positive:
        check_positive(rows.y, rows.keep, labels.responses, transform.name)
    for block in row_blocks(len(rows.keep), len(labels.responses)):
        y = on_host(rows.y[block])[rows.keep[block]]
        sizes = transform.log_jacobian_factor(y)
        sums[:3] += np.sum([~np.isnan(sizes), y > 0, y < 0], axis=1)
        sums[3:] += np.nansum([sizes, sizes**2], axis=1)
    return sums


def survey_sizes(
    transform: Transform, labels: Labels, source: Source, placement: Placement
) -> Sizes:
    """Summarise `log_jacobian_factor` in one pass, and check that the transform takes y."""
    n_obs, n_positive, n_negative, *sums = source.total(
        partial(_add_up, transform, labels), placement
    )
    mean, mean_square = np.array(sums) / np.maximum(n_obs, 1)
    spread = np.sqrt(np.maximum(mean_square - mean**2, 1e-12))
    return Sizes(n_obs, mean, spread, n_positive > 0, n_negative > 0)


def _transformed(
    transform: Transform, parents: np.ndarray, powers: np.ndarray, rows: Rows
) -> Matrix:
    if sparse.issparse(rows.y) and not transform.needs_positive:  # which keeps zeros
        y = rows.y[:, parents].astype(np.float64)
        y.sum_duplicates()  # a cell may be stored in several parts
        y.data = transform.forward(y.data, powers[y.indices])
        return y
    y = np.empty((len(rows.keep), len(parents)))
    for block in row_blocks(*y.shape):
        y[block] = transform.forward(on_host(rows.y[block][:, parents]), powers)
    y[~rows.keep] = 0
    return y


def at_powers(problem: Problem, parents: np.ndarray, powers: np.ndarray) -> Problem:
    assert problem.spec.transform is not None
    derive = partial(_transformed, problem.spec.transform, parents, powers)
    return replace(problem, source=Derived(problem.source, parents, derive))


def _log_jacobian(
    problem: Problem, estimates: Estimates, mean: np.ndarray, powers: np.ndarray
) -> np.ndarray:
    """(R,) the log Jacobian of the transform, which takes the likelihood back to that of y.

    REML counts only its n - K contrasts, so that y's units do not move its power.
    """
    n_values = estimates.n_obs - problem.spec.reml * estimates.ranks
    return np.asarray(n_values * mean * (powers - 1))


def _bounds(sizes: Sizes) -> np.ndarray:
    """(2, R) the bounds of each power. Negative y is raised to 2 less it, which mirrors them."""
    lower = np.where(sizes.has_negative & ~sizes.has_positive, 2 - BOUNDS[1], BOUNDS[0])
    upper = np.where(sizes.has_negative, 2 - BOUNDS[0], BOUNDS[1])
    with np.errstate(divide="ignore"):
        limits = np.sort(np.divide.outer(LOG_SIZES, sizes.mean), axis=0)
    return np.asarray((sizes.power_of_log + limits).clip(lower, upper))


def _vertex(values: np.ndarray) -> np.ndarray:
    """The peak of a parabola through values (R, 3) on the stencil, or a long step uphill."""
    below, middle, above = values.T
    slope, bend = (above - below) / 2, np.minimum(above + below - 2 * middle, -1e-12)
    return np.asarray(np.clip(-slope / bend, -MAX_MOVE, MAX_MOVE))


def _guess(problem: Problem, transform: Transform, sizes: Sizes) -> np.ndarray:
    """(R,) starting powers, by least squares on X and any offset alone, at a sample of rows."""
    rows = problem.source.sample.rows
    sample = sample_rows(rows.keep, SAMPLE_ROWS)
    x, _ = np.linalg.qr(problem.layout.setting.standard.apply(on_host(rows.x[sample])))
    lower, upper = _bounds(sizes).clip(*np.add.outer(BOUNDS, sizes.power_of_log))
    y = on_host(rows.y[sample])
    offset = np.zeros((len(sample), 1))
    n_guesses = N_GUESSES
    if rows.offset is not None:
        offset = by_response(rows.offset[sample])
        n_guesses += int(np.max((upper - lower) * sizes.typical) / SCALE_STEP)
    grid = np.linspace(lower, upper, n_guesses)
    is_observed = ~np.isnan(y)
    counts = np.maximum(is_observed.sum(axis=0), 1)
    mean_size = np.nansum(transform.log_jacobian_factor(y), axis=0) / counts

    def loglik(powers: np.ndarray) -> np.ndarray:
        values = transform.forward(y, powers) - offset
        values = np.where(is_observed, values - np.nansum(values, axis=0) / counts, 0)
        squares = np.sum((values - x @ (x.T @ values)) ** 2, axis=0)
        return np.asarray(mean_size * powers - np.log(np.maximum(squares, 1e-300)) / 2)

    table = np.array(list(map(loglik, grid)))
    responses = np.arange(y.shape[1])
    best = table.argmax(axis=0).clip(1, n_guesses - 2)
    around = table[best[:, None] + STENCIL.astype(int), responses[:, None]]
    return np.asarray(grid[best, responses] + _vertex(around).clip(-1, 1) * (grid[1] - grid[0]))


def _profile(
    problem: Problem, errors: Errors, sizes: Sizes, responses: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    """The log-likelihood of y at each response's trial powers (R, 3)."""
    quiet = replace(problem, placement=problem.placement.quiet)
    size = max(TRIAL_VALUES // (len(STENCIL) * len(problem.source.sample.rows.keep)), 1)
    logliks = []
    for start in range(0, len(responses), size):
        parents = responses[start : start + size].repeat(len(STENCIL))
        powers = trials[start : start + size].ravel()
        trial = at_powers(quiet, parents, powers)
        estimates = to_estimates(trial, fit_all(trial, errors))
        logliks.append(
            estimates.loglik + _log_jacobian(problem, estimates, sizes.mean[parents], powers)
        )
    return np.concatenate(logliks).reshape(trials.shape)


def _stencil_limits(problem: Problem, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """(R,) the stencil's first width, and the largest second difference that suits a parabola."""
    widths = np.maximum(2 / np.sqrt(np.maximum(sizes.n_obs, 1)), 0.05) / sizes.spread
    widths = np.minimum(widths, MAX_WIDTH)
    if problem.source.sample.rows.offset is None:
        return widths, np.maximum(MAX_BEND_PER_ROW * sizes.n_obs, MAX_BEND)
    return np.minimum(widths, SCALE_WIDTH / sizes.typical), np.full(len(widths), MAX_BEND)


class _Search(NamedTuple):
    """Each response's state in Newton's method, which bisects where a step would overshoot."""

    powers: np.ndarray
    widths: np.ndarray  # of the stencil
    low: np.ndarray  # this and the next bracket the peak
    high: np.ndarray
    settled: np.ndarray

    @property
    def trials(self) -> np.ndarray:
        """(R, 3) the powers to try next."""
        return np.asarray(self.powers[:, None] + self.widths[:, None] * STENCIL)

    def _bracket(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Narrow the bracket: the peak is not beyond a trial that is lower than its neighbour."""
        rises, falls = np.diff(values) > 0, np.diff(values) < 0
        is_valley = falls[:, :1] & rises[:, 1:]
        low = np.where(rises & ~is_valley, self.trials[:, :-1], -np.inf).max(axis=1)
        high = np.where(falls & ~is_valley, self.trials[:, 1:], np.inf).min(axis=1)
        return np.maximum(self.low, low), np.minimum(self.high, high)

    def step(self, values: np.ndarray, bounds: np.ndarray, max_bend: np.ndarray) -> "_Search":
        """Take one step from the trials' log-likelihoods (R, 3). With no fit, the power is 1."""
        low, high = self._bracket(values)
        powers = self.powers + self.widths * np.nan_to_num(_vertex(values))
        powers = powers.clip(*bounds)
        is_near = np.abs(powers - self.powers) <= self.widths
        excess = np.fmax(-np.diff(values, 2)[:, 0] / max_bend, 1)
        widths = np.where(is_near & (excess > 1), self.widths / np.sqrt(2 * excess), self.widths)

        overshoots = ~is_near & ((powers <= low) | (powers >= high))
        overshoots &= np.isfinite(low) & np.isfinite(high)
        span = np.abs(high[overshoots] - low[overshoots])
        powers[overshoots] = (low[overshoots] + high[overshoots]) / 2
        widths[overshoots] = np.minimum(widths[overshoots], span / 4)
        is_level = overshoots & (np.ptp(values, axis=1) < LEVEL)

        powers = np.where(np.isnan(values).all(axis=1), 1, powers.clip(*bounds))
        return _Search(powers, widths, low, high, (is_near & (excess == 1)) | is_level)


def find_powers(problem: Problem, errors: Errors, sizes: Sizes) -> Powers:
    """Find each power by Newton's method, on differences over a few standard errors."""
    assert problem.spec.transform is not None
    powers = _guess(problem, problem.spec.transform, sizes)
    bounds = _bounds(sizes)
    widths, max_bend = _stencil_limits(problem, sizes)
    moving = np.arange(len(powers))
    settled = np.zeros(len(powers), bool)
    unbounded = np.full(len(powers), np.inf)
    search = _Search(powers, widths, -unbounded, unbounded, settled)
    with tracking(len(powers), "powers", problem.placement.progress) as progress:
        for _ in range(MAX_ROUNDS):
            values = _profile(problem, errors, sizes, moving, search.trials)
            search = search.step(values, bounds[:, moving], max_bend[moving])
            powers[moving], settled[moving] = search.powers, search.settled
            progress.finished(int(search.settled.sum()))
            moving = moving[~search.settled]
            search = _Search(*(part[~search.settled] for part in search))
            if not moving.size:
                break
    return Powers(powers, settled, sizes)


def with_powers(problem: Problem, estimates: Estimates, powers: Powers) -> Estimates:
    """Add the powers and the log Jacobian to the estimates of the transformed responses."""
    is_fitted = np.isin(estimates.status, SUCCESSES)
    sizes = powers.sizes
    is_on_bound = is_fitted & (powers.values == _bounds(sizes)).any(axis=0)
    if is_on_bound.any():
        subject = which(problem.layout.setting.labels.responses, is_on_bound)
        warn(
            f"The power ends on a bound for {subject}. The bounds are {BOUNDS[0]:g} and "
            f"{BOUNDS[1]:g}, or 2 less those for negative y, and narrower where y is so far from 1 "
            "that its digits would be lost."
        )
    return replace(
        estimates,
        status=np.where(is_fitted & ~powers.settled, Status.NOT_CONVERGED.value, estimates.status),
        loglik=estimates.loglik + _log_jacobian(problem, estimates, sizes.mean, powers.values),
        log_slope=sizes.mean * (powers.values - 1),
        n_parameters=estimates.n_parameters + 1,
        reported={"power": powers.values, **estimates.reported},
    )
