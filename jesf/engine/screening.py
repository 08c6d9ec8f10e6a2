"""Least squares on X alone, which shows the responses that cannot be fitted."""

from typing import NamedTuple

import numpy as np

from jesf.engine.aliasing import Aliasing
from jesf.engine.status import Status, statuses
from jesf.families import Family
from jesf.passes.designs import by_design
from jesf.passes.gathering import MomentSums
from jesf.terms.layout import Layout

SPARE_ROWS = 2  # beyond the terms: one each for σ and σγ
EPS = np.finfo(np.float64).eps


class Screen(NamedTuple):
    """The least-squares fits on X alone, in each response's own scale, as the moments are."""

    status: np.ndarray  # (R,) CONVERGED where there is something to estimate
    coef: np.ndarray  # (R, K) beyond the pilot
    residual_squares: np.ndarray  # (R,)
    total_squares: np.ndarray  # (R,) about the mean
    centred_cross: np.ndarray  # (R, N) with the pilot put back


def _for_family(status: np.ndarray, sums: MomentSums, family: Family) -> None:
    """Clear, in place, the statuses that do not stop a non-Gaussian family.

    A link can reach any constant but a bound of y, and a y that is linear in X is no perfect fit.
    """
    pilot_means = np.sum(sums.pilot.coef * sums.x_means, axis=1)
    means = pilot_means + sums.pilot.scale * sums.totals / np.maximum(sums.total_weight, 1e-300)
    on_bound = np.isclose(
        means[:, None], [family.support.low, family.support.high], rtol=1e-6, atol=1e-300
    ).any(axis=1)
    status[(status == Status.PERFECT) | ((status == Status.CONSTANT) & ~on_bound)] = (
        Status.CONVERGED
    )


def screen(
    sums: MomentSums, aliasing: Aliasing, layout: Layout, family: Family, precision: str
) -> Screen:
    fixed = layout.fixed
    random = slice(layout.n_random)
    n_responses = len(sums.squares)
    status = statuses(n_responses, Status.CONVERGED)
    coef = np.full((n_responses, layout.n_terms), np.nan)
    residual, total = np.full((2, n_responses), np.nan)
    centred_cross = np.zeros((n_responses, layout.n_random))
    for design, responses in by_design(sums.designs).items():
        weight = sums.total_weight[responses[0]]
        mean = sums.x_means[responses[0]]
        of_terms = design.gram[fixed, fixed]
        if design.n_rows < layout.n_terms - aliasing.counts[responses[0]] + SPARE_ROWS:
            status[responses] = Status.TOO_FEW_ROWS if design.n_rows else Status.NO_DATA
            continue
        if aliasing.is_refused[responses[0]]:
            status[responses] = Status.COLLINEAR
            continue
        cross, squares = sums.cross[responses, fixed], sums.squares[responses]
        pin = 0 if aliasing.pins is None else aliasing.pins[responses[0]]
        coef[responses] = np.linalg.solve(of_terms + pin, cross.T).T
        residual[responses] = squares - np.sum(coef[responses] * cross, axis=1)

        pilot = sums.pilot.coef[responses] / sums.pilot.scale[responses, None]
        # The mean would cancel digits.
        slopes = pilot - np.outer(pilot @ mean, layout.setting.standard.ones)
        summed = sums.totals[responses] + weight * slopes @ mean
        about_zero = squares + np.sum(slopes * (2 * cross + slopes @ of_terms), axis=1)
        total[responses] = about_zero - summed**2 / weight
        centred_cross[responses] = (
            sums.cross[responses, random] + slopes @ design.gram[fixed, random]
        )

        # The sum of squares due to rounding alone: in y's digits, in its variation and in the sums.
        noise = weight * np.sum(pilot**2, axis=1) * (16 * EPS) ** 2
        noise += 1e-22 * about_zero + 100 * np.finfo(precision).eps * squares
        status[responses[residual[responses] <= noise]] = Status.PERFECT
        status[responses[total[responses] <= noise + 100 * EPS * about_zero]] = Status.CONSTANT
    if not family.is_linear:
        _for_family(status, sums, family)
    return Screen(status, coef, residual, total, centred_cross)
