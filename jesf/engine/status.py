"""How the fit of one response ended."""

from collections.abc import Hashable, Sequence
from enum import StrEnum

import numpy as np

from jesf.messages import counted, listed, warn


class Status(StrEnum):
    CONVERGED = "converged"
    NO_SPATIAL_VARIANCE = "no spatial variance"
    ON_A_BOUND = "on a bound"
    NOT_CONVERGED = "not converged"
    CONSTANT = "constant"
    PERFECT = "perfect fit"
    NO_DATA = "no data"
    TOO_FEW_ROWS = "too few rows"
    COLLINEAR = "collinear"
    SEPARATION = "separation"
    NUMERICAL_FAILURE = "numerical failure"


GOES_ON = ""  # in the loop, for a response that has not ended
SUCCESSES = (Status.CONVERGED.value, Status.NO_SPATIAL_VARIANCE.value, Status.ON_A_BOUND.value)
MEANINGS = {
    Status.NO_SPATIAL_VARIANCE: "the likelihood is highest with no spatial term",
    Status.ON_A_BOUND: "a variance, a nugget or a range is at the end of what is tried",
    Status.NOT_CONVERGED: "the search stopped short, so the estimates may be off",
    Status.CONSTANT: "the response does not vary, so there is nothing to test",
    Status.PERFECT: "the model leaves no residual, so there is nothing to test",
    Status.NO_DATA: "every value of the response is missing",
    Status.TOO_FEW_ROWS: "the response has too few values for this model",
    Status.COLLINEAR: "X is collinear on the rows that the response has",
    Status.SEPARATION: (
        "some rows can be fitted exactly, as in a level with no event, so an estimate runs to "
        "infinity; any finite estimates are still valid"
    ),
    Status.NUMERICAL_FAILURE: "the weights overflow or span too wide a range; check y and offset",
}


def statuses(count: int, status: str) -> np.ndarray:
    """An array of one status. It holds objects, since a text dtype would truncate a longer one."""
    return np.full(count, status, object)


def warn_of_failures(status: np.ndarray, responses: Sequence[Hashable]) -> None:
    """One warning that counts the responses without an ordinary fit."""
    failed = ~np.isin(status, SUCCESSES)
    if failed.any():
        kinds = []
        for kind in dict.fromkeys(status[failed]):
            names = [responses[int(position)] for position in np.flatnonzero(status == kind)]
            kinds.append(f"{len(names):,} {kind} ({listed(names, 3)}: {MEANINGS[Status(kind)]})")
        total = counted(len(status), "response")
        warn(f"No ordinary fit for {failed.sum():,} of {total}: {'; '.join(kinds)}.")
