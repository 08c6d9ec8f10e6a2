"""Maps. `coords` defaults to the training sites; a fit on a graph basis needs it.

A fit on a graph basis takes `coords` in the order of its own rows.
"""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from jesf.basis.knots import distinct
from jesf.basis.record import Basis, GraphBasis
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import check_lengths
from jesf.messages import check_choice, check_count, listed
from jesf.passes.levels import rows_by_level
from jesf.passes.products import combine_vectors
from jesf.plot._canvas import PLAIN, axes, short, single
from jesf.plot._drawing import draw_map, draw_sites, label_axes, unwrap
from jesf.plot._places import Places, find_places, read_places
from jesf.results.fit import Fit
from jesf.results.training import Training
from jesf.runtime.compilation import float64
from jesf.runtime.padding import pad
from jesf.runtime.placement import Placement, place


def areas_of(basis: GraphBasis, coords: object, training: Training | None) -> np.ndarray:
    """For each row of `coords`, its area's position in the graph."""
    if training is not None:
        return np.asarray(training.rows.sites[:, 0])
    index = coords.index if isinstance(coords, pd.Series | pd.DataFrame) else None
    return basis._neighbours.areas(index)


def _pattern(
    basis: Basis, sites: np.ndarray, gamma: np.ndarray, placement: Placement
) -> np.ndarray:
    """The field E γ at these sites, computed without holding E."""
    rows = Rows.at(sites, ~np.isnan(sites).any(axis=1))
    with float64():
        vectors = basis._recipe(defer=placement.precision == "float64")
        return combine_vectors(vectors, rows, gamma[None], placement)[:, 0]


def _of_levels(fit: Fit, places: Places) -> np.ndarray:
    """The field of each row's sample, or what its replicate adds to the common one."""
    assert places.panels is not None
    layout = fit._model.layout
    levels = places.panels.levels
    term = layout.nested[0]
    effects = fit._estimates.effects[0, layout.n_dense :].reshape(layout.n_levels, -1)
    values = np.zeros(len(levels))
    bases = fit.basis._of_levels(layout.n_levels)
    for level, rows in rows_by_level(levels, levels >= 0):
        if (basis := bases[level]) is not None:
            gamma = effects[level, layout.in_block(term, level)]
            values[rows] = _pattern(basis, places.sites[rows], gamma, fit._placed())
    return values


def spatial_component(fit: Fit, places: Places, coords: object) -> np.ndarray:
    """One response's fitted spatial field at the places, (n,)."""
    if places.panels is None:
        return _common_field(fit, places, coords)
    common = 0 if fit._model.labels.blocks == "samples" else _common_field(fit, places, coords)
    return np.where(places.panels.levels >= 0, common + _of_levels(fit, places), np.nan)


def _common_field(fit: Fit, places: Places, coords: object) -> np.ndarray:
    if isinstance(fit.basis, GraphBasis):
        values = (fit.basis._vectors @ fit.gamma)[areas_of(fit.basis, coords, fit._training)]
    else:
        values = _pattern(fit.basis, places.sites, fit.gamma, fit._placed())
    if hasattr(fit, "rho"):  # a lag or error model, whose vectors are not centred
        return np.asarray(values)
    return np.asarray(values - fit._estimates.designs[0].centre @ fit.gamma)


def spatial(fit: Fit, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """Map the fitted spatial field Eγ, with a panel for each sample or replicate.

    With `coords`, a fit with replicates shows its common field alone.

    Args:
        fit: The fit of one response.
        coords: Where to draw: sites, or a table, an AnnData or a cube that has them. By default the
            training sites. A loaded fit and one on a graph basis need it.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit has several responses, or needs `coords`.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> jesf.plot.spatial(fit).get_title()
        'Spatial component of log(CMEDV)'
    """
    fit = single(fit)
    places = find_places(fit, coords)
    title = f"Spatial component of {short(fit.responses[0])}"
    return draw_map(ax, places, spatial_component(fit, places, coords), title)


def training_places(fit: Fit, coords: object) -> Places:
    places = find_places(fit, coords)
    check_lengths({"The fit": fit._trained().rows.keep.shape, "coords": places.sites.shape})
    has_grid_or_blocks = places.shape or fit._model.labels.blocks
    if coords is not None and has_grid_or_blocks and not isinstance(fit.basis, GraphBasis):
        return find_places(fit, None)  # another cube may have its cells in another order
    return places


def residuals(fit: Fit, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """Map the residuals of the training rows.

    Args:
        fit: The fit of one response.
        coords: The sites of those rows, for a fit on a graph basis.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit has several responses, or holds no rows.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> jesf.plot.residuals(fit).get_title()
        'Residuals of log(CMEDV)'
    """
    fit = single(fit)
    title = f"Residuals of {short(fit.responses[0])}"
    return draw_map(ax, training_places(fit, coords), fit._residuals()[:, 0], title)


def varying(
    fit: Fit,
    term: Hashable,
    coords: Any = None,
    *,
    show: Literal["estimate", "se", "z"] = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Map one varying coefficient, its standard error, or their ratio.

    Args:
        fit: The fit of one response.
        term: A covariate of `varying`, or "Intercept".
        coords: Where to draw: sites, or a table, an AnnData or a cube that has them. By default the
            training sites. A loaded fit and one on a graph basis need it.
        show: The "estimate", with the colours centred on its mean; its "se"; or their ratio "z",
            which compares it with zero. Beyond ±2 is significant at 5% if the coefficient has many
            degrees of freedom; a trend over a few years needs more, as `tidy` shows.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit has several responses, or the term does not vary.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> given = {"data": tracts, "coords": ["x", "y"]}
        >>> fit = jesf.resf("log(CMEDV) ~ RM", varying="RM", center_varying=True, **given)
        >>> jesf.plot.varying(fit, "RM").get_title()
        'Coefficient of RM'
    """
    check_choice("show", show, ("estimate", "se", "z"))
    fit = single(fit)
    places = find_places(fit, coords)
    on_areas = isinstance(fit.basis, GraphBasis)
    shown = np.where(np.reshape(places.shown, (-1, 1)), places.sites, np.nan)
    if fit._model.labels.blocks == "samples":
        surfaces, errors = fit.varying_coef(coords)
    else:  # replicates share their coefficients
        surfaces, errors = fit.varying_coef(None if on_areas else shown)
        places = places._replace(panels=None)
    if term not in surfaces:
        raise ValueError(f"term must be one that varies: {listed(surfaces)}; got {term!r}.")
    estimate = surfaces[term].to_numpy()
    se = errors[term].to_numpy()
    title = f"Coefficient of {short(term)}"
    if show == "se":
        return draw_map(ax, places, se, f"{title}: standard error", None)
    if show == "z":
        return draw_map(ax, places, estimate / se, f"{title}: z")
    return draw_map(ax, places, estimate, title, fit.coef[fit.terms.index(term)])


def eigenvector(basis: Basis, coords: Any, index: int = 0, *, ax: Axes | None = None) -> Axes:
    """Map one vector of a basis.

    Args:
        basis: The basis. Of one for samples, pass `basis[sample]`.
        coords: The sites (n, D) to draw it at.
        index: Its column in `basis.vectors(coords)`. Zero is the broadest.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the basis has no such vector.

    Examples:
        >>> sites = jesf.datasets.boston()[["x", "y"]]
        >>> jesf.plot.eigenvector(jesf.moran_basis(sites), sites, 3).get_title()[:8]
        'Vector 3'
    """
    check_count("index", index, least=0)
    if basis.method == "samples":
        basis.vectors(coords)  # which explains why not
    if index >= basis.n_vectors:
        raise ValueError(f"index must be below the {basis.n_vectors} vectors; got {index}.")
    places = read_places(basis, coords)
    if isinstance(basis, GraphBasis):
        values = basis._vectors[areas_of(basis, coords, None), index]
    else:
        gamma = (np.arange(basis.n_vectors) == index).astype(np.float64)
        values = _pattern(basis, places.sites, gamma, place())
    title = f"Vector {index}, eigenvalue {basis.eigenvalues[index]:.4g}"
    return draw_map(ax, places, values, title)


def knots(basis: Basis, coords: Any = None, *, ax: Axes | None = None) -> Axes:
    """Map the knots of a basis, over the sites if they are given.

    Args:
        basis: The basis.
        coords: Sites (n, D) to show in grey.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For a graph basis, which has no knots.

    Examples:
        >>> sites = jesf.datasets.boston()[["x", "y"]]
        >>> basis = jesf.moran_basis(sites, n_vectors=20, method="nystrom")
        >>> jesf.plot.knots(basis, sites).get_title()
        '21 knots'
    """
    if basis.knots is None:
        raise ValueError("A graph basis has no knots.")
    places = read_places(basis, basis.knots if coords is None else coords)
    sites, points = (
        pad(array[~np.isnan(array).any(axis=1), :2], 2, axis=1)
        for array in (places.sites, basis.knots)
    )
    if basis.lonlat:
        sites, points = unwrap(sites, sites), unwrap(points, sites)
    ax = axes(ax)
    sites, _ = distinct(sites)
    draw_sites(ax, sites, np.full(len(sites), 0.3), cmap="Greys", norm=Normalize(0, 1))
    ax.plot(*points.T, ".", color="crimson")
    label_axes(ax, places)
    ax.set_title(f"{len(points):,} knots", **PLAIN)
    return ax
