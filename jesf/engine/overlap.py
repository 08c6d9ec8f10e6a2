"""How far a design can tell a term from X, and from other terms."""

from collections.abc import Sequence

import numpy as np

from jesf.passes.designs import Design, by_design
from jesf.terms.layout import Layout

SPANNED = 1e-5  # of a term's squared length, left by X; above float32's rounding


def squared_lengths(layout: Layout, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """(P + Q,) of each column, and of what X leaves of it."""
    gram = design.gram
    with_x = np.vstack([gram[:, layout.fixed], design.links[:, layout.fixed]])
    inverse = np.linalg.pinv(gram[layout.fixed, layout.fixed], hermitian=True)
    squares = np.append(np.diag(gram), design.counts)
    return squares, squares - np.sum(with_x @ inverse * with_x, axis=1)


def adds_to_x(layout: Layout, designs: np.ndarray) -> np.ndarray:
    """(R, B) False where X spans a term, so that the likelihood says nothing of its variance."""
    adds = np.zeros((len(designs), len(layout.terms)), bool)
    places = [layout.effects_of(term) for term in range(len(layout.terms))]
    for design, responses in by_design(designs).items():
        squares, left = squared_lengths(layout, design)
        adds[responses] = [left[term].sum() > SPANNED * squares[term].sum() for term in places]
    return adds


def likeness(layout: Layout, designs: np.ndarray, terms: Sequence[int]) -> np.ndarray:
    """(R, T) for each of these terms, its largest RV coefficient with another.

    Escoufier's RV is a squared correlation between sets of columns. It is taken as one where a
    term is nested, and so has much of any dense term on the same vectors.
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
