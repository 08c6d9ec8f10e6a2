"""The variances of predictions for many responses of one design, at a small part of their cost.

As in `core.spectra`, one decomposition at a value of α gives them for every σγ. A response's own
α lies between two of a lattice, whose results are interpolated.
"""

from dataclasses import dataclass

import numpy as np

from jesf.core.priors import POWER
from jesf.engine.posterior import Posterior
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import row_blocks
from jesf.passes.designs import Design, by_design
from jesf.passes.products import multiply

STEP = 0.25  # in log(1 + α)
WORTH_SHARING = 16  # responses


@dataclass(frozen=True)
class _Reduced:
    """A design with X projected out of the vectors."""

    gram: np.ndarray  # (L, L)
    columns: np.ndarray  # (P, P) gives those vectors, and then X made orthonormal

    @staticmethod
    def of(design: Design, n_vectors: int) -> "_Reduced":
        gram = design.gram
        columns = np.eye(len(design.gram))
        of_x, between = gram[n_vectors:, n_vectors:], gram[n_vectors:, :n_vectors]
        columns[n_vectors:, :n_vectors] = -np.linalg.solve(of_x, between)
        columns[n_vectors:, n_vectors:] = np.linalg.inv(np.linalg.cholesky(of_x)).T
        return _Reduced((columns.T @ gram @ columns)[:n_vectors, :n_vectors], columns)


def _of_design(posterior: Posterior, alphas: np.ndarray, rows: Rows) -> np.ndarray:
    design = posterior.designs[0]
    spectrum = posterior.layout.spectrum
    features = posterior.features
    reduced = _Reduced.of(design, len(spectrum))
    responses = np.arange(len(alphas))
    weights = features.to_evaluated(reduced.columns.T, design.centre)
    columns = multiply(rows, features, posterior.placement, weights)
    vectors, of_x = np.split(columns, [len(spectrum)], axis=1)
    values = np.zeros((len(alphas), len(columns)))
    # A change of α matters least if it keeps the variance of the vector that is half shrunk.
    pivots = np.sum(posterior.variances * np.diag(reduced.gram) > 1, axis=1).clip(1) - 1
    below = np.floor(np.log1p(alphas) / STEP)
    lower, upper = np.expm1(STEP * below), np.expm1(STEP * (below + 1))
    nearness = (upper - alphas) / (upper - lower)
    for node in np.union1d(below, below + 1):
        prior = spectrum ** np.expm1(STEP * node)
        roots = np.sqrt(prior)[:, None]
        signals, axes = np.linalg.eigh(roots * reduced.gram * roots.T)
        chosen = responses[(below == node) | (below == node - 1)]
        sizes = (posterior.variances[chosen, pivots[chosen]] / prior[pivots[chosen]])[:, None]
        shares = np.where(below[chosen] == node, nearness[chosen], 1 - nearness[chosen])[:, None]
        gains = shares * sizes / (1 + sizes * signals.clip(min=0))
        for block in row_blocks(len(vectors), len(spectrum)):
            values[chosen, block] += gains @ np.square(vectors[block] @ (roots * axes)).T
    return np.asarray(values.T + np.sum(of_x**2, axis=1, keepdims=True))


def quick_variance(posterior: Posterior, alphas: np.ndarray | None, rows: Rows) -> np.ndarray:
    """A faster `Posterior.variance` where responses share a plain design. Its root is within 2%."""
    if alphas is None or posterior.layout.priors != (POWER,) or posterior.pins is not None:
        return posterior.variance(rows)
    values = np.empty((len(rows.keep), len(alphas)))
    is_left = np.ones(len(alphas), bool)
    for responses in by_design(posterior.designs).values():
        if len(responses := responses[np.isfinite(alphas[responses])]) >= WORTH_SHARING:
            values[:, responses] = _of_design(posterior.take(responses), alphas[responses], rows)
            is_left[responses] = False
    if is_left.any():
        values[:, is_left] = posterior.take(is_left).variance(rows)
    return values
