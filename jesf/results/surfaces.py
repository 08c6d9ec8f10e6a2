"""Spatially varying coefficients at any sites."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jesf.basis.samples import SampleBasis
from jesf.engine.aliasing import INVOLVED, is_pinned
from jesf.engine.posterior import Posterior
from jesf.inference.reach import faded_share, field_variances
from jesf.inputs.rows import Rows
from jesf.passes.features import Features
from jesf.passes.levels import root_of_level, rows_by_level
from jesf.passes.products import Roots, multiply, row_variances
from jesf.terms.layout import Layout
from jesf.terms.varying import Varying


class _Surface(NamedTuple):
    """One coefficient as a function of the site: β + Σ weight Eγ, summed over some terms."""

    position: int  # of β among X's columns
    weights: dict[int, float]  # by term


def _surfaces(layout: Layout) -> list[_Surface]:
    """The surfaces of any intercept and of each varying slope.

    The intercept's is that at X = 0, so that the surfaces times X give the fit.
    """
    varying = {k: term for k, term in enumerate(layout.terms) if isinstance(term, Varying)}
    slopes = [_Surface(term.position, {k: 1 / term.unit}) for k, term in varying.items()]
    intercept = layout.setting.standard.find_intercept()
    if intercept is None:
        return slopes
    origin_weights = {k: -term.origin / term.unit for k, term in varying.items()}
    return [_Surface(intercept, {0: 1.0, **origin_weights}), *slopes]


def names(layout: Layout) -> list[Hashable]:
    return [layout.setting.names[surface.position] for surface in _surfaces(layout)]


def _widened(
    se: np.ndarray, surface: _Surface, by_field: dict[int, np.ndarray], beyond: np.ndarray
) -> np.ndarray:
    """A surface's standard errors, with the variance that distance from the data adds."""
    variance = sum(weight**2 * by_field[term] for term, weight in surface.weights.items())
    return np.asarray(np.hypot(se, np.sqrt(faded_share(beyond) * variance)))


def _is_unknown(posterior: Posterior, surface: _Surface) -> np.ndarray:
    """Whether the surface's β is not estimable from each response's rows, (R,)."""
    if posterior.pins is None:
        return np.zeros(len(posterior.designs), bool)
    direction = posterior.layout.setting.standard.directions()[0][[surface.position]]
    return np.asarray(
        is_pinned(direction, posterior.pins, INVOLVED[posterior.placement.precision])[0]
    )


class _Map(NamedTuple):
    """The rows that share one set of vectors, and where its coefficients are."""

    rows: np.ndarray
    features: Features
    level: int | None  # of a sample, whose block then follows the dense effects


def _maps(layout: Layout, rows: Rows, defer: bool) -> Iterator[_Map]:
    basis = layout.basis
    if not isinstance(basis, SampleBasis):
        yield _Map(np.arange(len(rows.keep)), Features.of(basis._recipe(defer=defer)), None)
        return
    for level, members in rows_by_level(rows.blocks, rows.keep):
        vectors = (basis._parts[level] or basis)._recipe(defer=defer)
        yield _Map(members, Features.of(vectors), level)


def _on_map(
    layout: Layout, surface: _Surface, site_map: _Map, weights: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Turn weights (R, any, P or P + M) of the effects into the surface's weights of [E, 1]."""
    if site_map.level is None:
        places = {k: layout.effects_of(k) for k in surface.weights}
    else:
        places = {k: layout.n_dense + layout.in_block(k, site_map.level) for k in surface.weights}
        centres = np.zeros((1, len(site_map.features.vectors.eigenvalues)))
    parts = [scale * weights[..., places[k]] for k, scale in surface.weights.items()]
    evaluated = site_map.features.to_evaluated(np.sum(parts, axis=0), centres[:, None])
    to_term = layout.setting.standard.to_terms[surface.position]
    evaluated[..., -1] += weights[..., layout.fixed] @ to_term
    if site_map.level is not None and 0 in surface.weights:  # add the sample's random intercept
        evaluated[..., -1] += weights[..., -1]
    return evaluated


def _effects_and_root(posterior: Posterior, roots: Roots, level: int | None) -> np.ndarray:
    """The effects, as the first row above a root of their covariance: (R, 1 + any, P or P + M)."""
    layout = posterior.layout
    dense, in_blocks = np.split(posterior.effects[:, None], [layout.n_dense], axis=2)
    if level is None:
        return np.hstack([dense, roots.dense])
    effects = np.dstack([dense, in_blocks.reshape(len(dense), layout.n_levels, -1)[:, [level]]])
    return np.hstack([effects, np.dstack(root_of_level(roots, level, layout.block_size))])


def _of_chunk(posterior: Posterior, rows: Rows) -> np.ndarray:
    """The varying coefficients and their variances relative to σ², as (2, n, R, surfaces)."""
    layout = posterior.layout
    placement = posterior.placement
    count = len(posterior.designs)
    roots = posterior.roots()
    wanted = _surfaces(layout)
    results = np.full((2, len(rows.keep), count, len(wanted)), np.nan)
    for site_map in _maps(layout, rows, defer=placement.precision == "float64"):
        weights = _effects_and_root(posterior, roots, site_map.level)
        setting = rows.take(site_map.rows), site_map.features, placement
        for number, surface in enumerate(wanted):
            evaluated = _on_map(layout, surface, site_map, weights, posterior.centres)
            results[0, site_map.rows, :, number] = multiply(*setting, evaluated[:, 0])
            roots_of = Roots.of(evaluated[:, 1:]).take
            results[1, site_map.rows, :, number] = row_variances(*setting, roots_of, count)
    return results


def surfaces(
    posterior: Posterior, sigma: np.ndarray, rows: Rows, beyond: np.ndarray
) -> list[np.ndarray]:
    """The coefficients (n, R × surfaces), and their standard errors, which grow with `beyond`."""
    chunks = [_of_chunk(posterior.take(chunk), rows) for chunk in posterior.chunks()]
    coef, variances = np.concatenate(chunks, axis=2)
    se = sigma[:, None] * np.sqrt(variances)
    by_field = field_variances(posterior) if beyond.any() else None
    for number, surface in enumerate(_surfaces(posterior.layout)):
        if by_field is not None:
            se[..., number] = _widened(se[..., number], surface, by_field, beyond)
        is_unknown = _is_unknown(posterior, surface)
        coef[:, is_unknown, number] = se[:, is_unknown, number] = np.nan
    return [values.reshape(len(rows.keep), -1) for values in (coef, se)]
