"""Measures of how much a term's columns overlap with X and with other terms."""

from collections.abc import Sequence

import numpy as np

from jesf.passes.designs import Design, by_design
from jesf.terms.layout import Layout

SPANNED = 1e-5  # the share of a term's squared length that X must leave; above float32's rounding


def squared_lengths(layout: Layout, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """(P + Q,) each column's squared length, before and after X is projected out."""
    gram = design.gram
    with_x = np.vstack([gram[:, layout.fixed], design.links[:, layout.fixed]])
    inverse = np.linalg.pinv(gram[layout.fixed, layout.fixed], hermitian=True)
    squares = np.append(np.diag(gram), design.counts)
    return squares, squares - np.sum(with_x @ inverse * with_x, axis=1)


def adds_to_x(layout: Layout, designs: np.ndarray) -> np.ndarray:
    """(R, B) True where a term is not in the span of X, so that its variance can be estimated."""
    adds = np.zeros((len(designs), len(layout.terms)), bool)
    places = [layout.effects_of(term) for term in range(len(layout.terms))]
    for design, responses in by_design(designs).items():
        squares, left = squared_lengths(layout, design)
        adds[responses] = [left[term].sum() > SPANNED * squares[term].sum() for term in places]
    return adds


def likeness(layout: Layout, designs: np.ndarray, terms: Sequence[int]) -> np.ndarray:
    """(R, T) each of these terms' largest RV coefficient with another of them.

    Escoufier's RV is a squared correlation between sets of columns. It is taken as one where a
    term is nested, since that overlaps much with any dense term on the same vectors.
    """
    if layout.nested:
        return np.full((len(designs), len(terms)), float(len(terms) > 1))
    largest = np.zeros((len(designs), len(terms)))
    blocks = [layout.effects_of(term) for term in terms]
    for design, responses in by_design(designs).items():
        gram = design.gram
        sizes = np.array([[np.linalg.norm(gram[np.ix_(a, b)]) for b in blocks] for a in blocks])
        norm_products = np.maximum(np.outer(np.diag(sizes), np.diag(sizes)), np.finfo(float).tiny)
        largest[responses] = (sizes**2 / norm_products).max(
            axis=1, where=~np.eye(len(terms), dtype=bool), initial=0
        )
    return largest
