"""Benjamini and Hochberg's adjustment. SciPy's takes no NaN, and is slow to import."""

import numpy as np


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """The q-values along the first axis, among the p-values that are not NaN."""
    order = np.argsort(p, axis=0)  # which puts NaN last
    ranks = np.arange(1, len(p) + 1).reshape(-1, *[1] * (p.ndim - 1))
    rates = np.take_along_axis(p, order, axis=0) * np.sum(~np.isnan(p), axis=0) / ranks
    q = np.empty_like(p)
    np.put_along_axis(q, order, np.fmin.accumulate(rates[::-1], axis=0)[::-1], axis=0)
    return q
