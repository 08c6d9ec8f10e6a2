"""Least squares without vectors, which shows the responses that cannot be fitted."""

from typing import NamedTuple

import numpy as np

from jesf.inputs.covariates import Standard
from jesf.passes.gathering import Gathered
from jesf.results.status import Status

EPS = np.finfo(np.float64).eps
COLLINEAR = {"float64": 1e-11, "float32": 1e-6}


class Screen(NamedTuple):
    """Sums of squares are in each response's own scale, as the moments are."""

    status: np.ndarray  # (R,) CONVERGED where there is something to estimate
    coef: np.ndarray  # (R, K) beyond the pilot
    residual_squares: np.ndarray  # (R,)
    total_squares: np.ndarray  # (R,) about the mean
    centred_cross: np.ndarray  # (R, L) E'y, with the pilot put back


def screen(gathered: Gathered, standard: Standard, least_rows: int, precision: str) -> Screen:
    designs, split, n_responses = gathered.designs, gathered.n_vectors, len(gathered.squares)
    status = np.full(n_responses, Status.CONVERGED.value, object)
    coef = np.full((n_responses, gathered.n_terms), np.nan)
    residual, total = np.full((2, n_responses), np.nan)
    centred_cross = np.zeros((n_responses, split))
    for design, own in gathered.by_design(np.ones(n_responses, bool)):
        gram, mean = designs.gram[design, split:], designs.centre[design, split:]
        weight, of_terms = designs.total_weight[design], gram[:, split:]
        if designs.n_rows[design] < least_rows:
            status[own] = (Status.TOO_FEW_ROWS if designs.n_rows[design] else Status.NO_DATA).value
            continue
        spectrum = np.linalg.eigvalsh(of_terms)
        if design > 0 and spectrum[0] < COLLINEAR[precision] * spectrum[-1]:
            status[own] = Status.COLLINEAR.value
            continue
        cross, squares = gathered.cross[own, split:], gathered.squares[own]
        coef[own] = np.linalg.solve(of_terms, cross.T).T
        residual[own] = squares - np.sum(coef[own] * cross, axis=1)

        pilot = gathered.pilot.coef[own] / gathered.pilot.scale[own, None]
        slopes = pilot - np.outer(pilot @ mean, standard.ones)  # the level would cancel digits
        summed = gathered.totals[own] + weight * slopes @ mean
        about_zero = squares + np.sum(slopes * (2 * cross + slopes @ of_terms), axis=1)
        total[own] = about_zero - summed**2 / weight
        centred_cross[own] = gathered.cross[own, :split] + slopes @ gram[:, :split]

        # What rounding leaves: of y's own digits, of its variation, and of the sums.
        noise = weight * np.sum(pilot**2, axis=1) * (16 * EPS) ** 2
        noise += 1e-22 * about_zero + 100 * np.finfo(precision).eps * squares
        status[own[residual[own] <= noise]] = Status.PERFECT.value
        status[own[total[own] <= noise + 100 * EPS * about_zero]] = Status.CONSTANT.value
    return Screen(status, coef, residual, total, centred_cross)
