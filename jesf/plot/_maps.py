"""Maps. `coords` defaults to the training sites; a fit on a graph basis needs it.

A fit on a graph basis takes `coords` in the order of its own rows.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jesf.basis.record import Basis, GraphBasis
from jesf.inputs.new_rows import new_coords
from jesf.inputs.rows import Rows
from jesf.inputs.sites import read_sites
from jesf.inputs.tables import check_lengths, to_pandas
from jesf.inputs.values import on_host
from jesf.messages import check_count, listed
from jesf.passes.products import combine_vectors
from jesf.plot._canvas import PLAIN, axes, draw_map, draw_sites, single, unwrap
from jesf.results.fit import Fit
from jesf.results.training import Training
from jesf.runtime.compilation import float64
from jesf.runtime.padding import pad
from jesf.runtime.placement import Placement, place


def _read(basis: Basis, coords: object) -> np.ndarray:
    if coords is None:
        raise ValueError("Pass coords: the sites at which to draw.")
    with float64():
        if not isinstance(basis, GraphBasis):
            return on_host(basis._read(to_pandas(coords)).values)
        sites = on_host(read_sites(to_pandas(coords)).values)
    check_lengths({"The basis's graph": basis._vectors.shape, "coords": sites.shape})
    return sites


def _sites(fit: Fit, coords: object) -> np.ndarray:
    if coords is not None:
        coords = new_coords(fit._model.labels, coords, None)
    elif fit._training is not None and not isinstance(fit.basis, GraphBasis):
        coords = fit._training.checked().sites
    return _read(fit.basis, coords)


def _areas(basis: GraphBasis, coords: object, training: Training | None) -> np.ndarray:
    """For each row of `coords`, its area's position in the graph."""
    if training is not None:
        return np.asarray(training.rows.sites[:, 0])
    index = coords.index if isinstance(coords, pd.Series | pd.DataFrame) else None
    return basis._neighbours.areas(index)


def _pattern(
    basis: Basis, sites: np.ndarray, gamma: np.ndarray, placement: Placement
) -> np.ndarray:
    """E γ, without holding E."""
    rows = Rows.at(sites, ~np.isnan(sites).any(axis=1))
    with float64():
        vectors = basis._recipe(defer=placement.precision == "float64")
        return combine_vectors(vectors, rows, gamma[None], placement)[:, 0]


def spatial(fit: Fit, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """The spatial component Eγ."""
    fit = single(fit)
    sites = _sites(fit, coords)
    means = fit._estimates.designs[0].centre
    if isinstance(fit.basis, GraphBasis):
        values = (fit.basis._vectors @ fit.gamma)[_areas(fit.basis, coords, fit._training)]
    else:
        values = _pattern(fit.basis, sites, fit.gamma, fit._placed())
    if not hasattr(fit, "rho"):  # whose vectors are not centred
        values = values - means @ fit.gamma
    return draw_map(ax, sites, values, fit.basis.lonlat, f"Spatial component of {fit.responses[0]}")


def residuals(fit: Fit, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """The residuals of the training rows."""
    fit = single(fit)
    sites = _sites(fit, coords)
    values = fit.residuals
    check_lengths({"The fit": values.shape, "coords": sites.shape})
    return draw_map(ax, sites, values, fit.basis.lonlat, f"Residuals of {fit.responses[0]}")


def varying(fit: Fit, term: Hashable, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """One varying coefficient, with the colours centred on its mean."""
    fit = single(fit)
    sites = _sites(fit, coords)
    surfaces, _ = fit.varying_coef(None if isinstance(fit.basis, GraphBasis) else sites)
    if term not in surfaces:
        raise ValueError(f"term must be one that varies: {listed(surfaces)}; got {term!r}.")
    mean = fit.coef[fit.terms.index(term)]
    values = surfaces[term].to_numpy()
    return draw_map(ax, sites, values, fit.basis.lonlat, f"Coefficient of {term}", mean)


def eigenvector(basis: Basis, coords: Any, index: int = 0, *, ax: Axes | None = None) -> Axes:
    """Column `index` of `basis.vectors(coords)`."""
    check_count("index", index, least=0)
    if index >= basis.n_vectors:
        raise ValueError(f"index must be below the {basis.n_vectors} vectors; got {index}.")
    sites = _read(basis, coords)
    if isinstance(basis, GraphBasis):
        values = basis._vectors[_areas(basis, coords, None), index]
    else:
        gamma = (np.arange(basis.n_vectors) == index).astype(np.float64)
        values = _pattern(basis, sites, gamma, place())
    title = f"Vector {index}, eigenvalue {basis.eigenvalues[index]:.4g}"
    return draw_map(ax, sites, values, basis.lonlat, title)


def knots(basis: Basis, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """The knots, over the sites if they are given."""
    if basis.knots is None:
        raise ValueError("A graph basis has no knots.")
    sites = basis.knots if coords is None else _read(basis, coords)
    sites, points = (pad(a[~np.isnan(a).any(axis=1), :2], 2, axis=1) for a in (sites, basis.knots))
    if basis.lonlat:
        sites, points = unwrap(sites, sites), unwrap(points, sites)
    ax = axes(ax)
    draw_sites(ax, sites, np.full(len(sites), 0.3), basis.lonlat, cmap="Greys", vmin=0, vmax=1)
    ax.plot(*points.T, ".", color="crimson")
    ax.set_title(f"{len(points):,} knots", **PLAIN)
    return ax
