"""Spatially varying coefficients at any sites."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from jesf.engine.aliasing import INVOLVED, is_pinned
from jesf.engine.posterior import Posterior
from jesf.inference.reach import faded_share, field_variances
from jesf.inputs.rows import Rows
from jesf.passes.features import Features
from jesf.passes.products import Roots, multiply, row_variances
from jesf.terms.layout import Layout
from jesf.terms.varying import Varying


class _Surface(NamedTuple):
    """β + Σ weight Eγ, over some terms."""

    position: int  # of β among X's columns
    weights: dict[int, float]  # by term


def _surfaces(layout: Layout) -> list[_Surface]:
    """The intercept's is that at X = 0, so that the surfaces times X give the fit."""
    varying = {k: term for k, term in enumerate(layout.terms) if isinstance(term, Varying)}
    slopes = [_Surface(term.position, {k: 1 / term.unit}) for k, term in varying.items()]
    intercept = layout.setting.standard.find_intercept()
    if intercept is None:
        return slopes
    of_origins = {k: -term.origin / term.unit for k, term in varying.items()}
    return [_Surface(intercept, {0: 1.0, **of_origins}), *slopes]


def names(layout: Layout) -> list[Hashable]:
    return [layout.setting.names[surface.position] for surface in _surfaces(layout)]


def _widened(
    se: np.ndarray, surface: _Surface, of_fields: dict[int, np.ndarray], beyond: np.ndarray
) -> np.ndarray:
    of_surface = sum(weight**2 * of_fields[term] for term, weight in surface.weights.items())
    return np.asarray(np.hypot(se, np.sqrt(faded_share(beyond) * of_surface)))


def _is_unknown(posterior: Posterior, surface: _Surface) -> np.ndarray:
    """(R,) where the response's rows leave the surface's own coefficient open."""
    if posterior.pins is None:
        return np.zeros(len(posterior.designs), bool)
    direction = posterior.layout.setting.standard.directions()[0][[surface.position]]
    return np.asarray(
        is_pinned(direction, posterior.pins, INVOLVED[posterior.placement.precision])[0]
    )


def surfaces(
    posterior: Posterior, sigma: np.ndarray, rows: Rows, beyond: np.ndarray
) -> list[np.ndarray]:
    """The coefficients and their standard errors, (n, R × surfaces), which grow with `beyond`."""
    layout = posterior.layout
    features = Features.of(posterior.features.vectors)
    centres = posterior.centres

    def of_vectors(surface: _Surface, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """From weights of the effects to those of [E, 1]."""
        parts = [own * weights[..., layout.effects_of(k)] for k, own in surface.weights.items()]
        evaluated = features.to_evaluated(np.sum(parts, axis=0), centre)
        to_term = layout.setting.standard.to_terms[surface.position]
        evaluated[..., -1] += weights[..., layout.fixed] @ to_term
        return evaluated

    def roots_of(surface: _Surface, chunk: slice) -> Roots:
        dense = of_vectors(surface, posterior.take(chunk).roots().dense, centres[chunk, None])
        return Roots(dense, dense[:, :0, :0], dense[:, 0, :0])

    setting = (rows, features, posterior.placement)
    of_fields = field_variances(posterior) if beyond.any() else None
    coef = []
    se = []
    for surface in _surfaces(layout):
        coef.append(multiply(*setting, of_vectors(surface, posterior.effects, centres)))
        variances = row_variances(*setting, partial(roots_of, surface), len(sigma))
        narrow = sigma * np.sqrt(variances)
        se.append(narrow if of_fields is None else _widened(narrow, surface, of_fields, beyond))
        for values in (coef[-1], se[-1]):
            values[:, _is_unknown(posterior, surface)] = np.nan
    return [np.stack(parts, axis=2).reshape(len(rows.keep), -1) for parts in (coef, se)]
