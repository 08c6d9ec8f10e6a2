"""The records that the loop's steps exchange. Every array has a leading axis of responses."""

from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jesf.core.priors import OFF
from jesf.terms.layout import Layout

Batch = TypeVar("Batch")


def take(batch: Batch, chosen: np.ndarray | slice | int) -> Batch:
    part: Batch = jax.tree.map(itemgetter(chosen), batch)
    return part


def put(batch: Batch, chosen: np.ndarray | slice, part: Batch) -> None:
    for whole, new in zip(jax.tree.leaves(batch), jax.tree.leaves(part), strict=True):
        whole[chosen] = new


class Systems(NamedTuple):
    """The moments at the current weights, of r = (y - X pilot) / scale."""

    responses: np.ndarray  # among the columns of y
    designs: np.ndarray  # a Design for each
    cross: np.ndarray  # (P + Q,)
    squares: np.ndarray
    pilot: np.ndarray  # (K,)
    scale: np.ndarray
    constant: np.ndarray  # what the rows add to the log-likelihood
    needs_global_search: np.ndarray  # for other local maxima in θ, or another selection
    error_parameters: np.ndarray  # (any,) NaN where rows are independent


class Choice(NamedTuple):
    """The prior variances: θ for RE-ESF, and a selection for ESF."""

    strengths: np.ndarray  # (B,)
    shapes: np.ndarray  # (B,)
    selected: np.ndarray  # (N,)
    height: np.ndarray  # what the search maximised, for comparing choices on one system
    converged: np.ndarray

    @staticmethod
    def none(layout: Layout, count: int) -> "Choice":
        shape = count, len(layout.terms)
        selected = np.zeros((count, layout.n_random), bool)
        height = np.full(count, -np.inf)
        converged = np.ones(count, bool)
        return Choice(np.full(shape, OFF), np.zeros(shape), selected, height, converged)


class Solved(NamedTuple):
    """The solutions of some systems (Eqs. 20 to 24), in the scale of their moments."""

    variances: np.ndarray  # (N + Q,)
    effects: np.ndarray  # (P + Q,)
    covariance: np.ndarray  # (K, K)
    residual_squares: np.ndarray
    penalty: np.ndarray
    loglik: np.ndarray
    edf: np.ndarray
    term_edf: np.ndarray  # (B,) of the random coefficients


class Verdict(NamedTuple):
    keep: np.ndarray  # whether this round's solution is the one to report so far
    status: np.ndarray  # how a response has ended; empty while it goes on
