"""What responses share: a heat map of their correlations, and the maps of latent factors."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jesf.basis.record import GraphBasis
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import has_names
from jesf.messages import check_count, counted
from jesf.plot._canvas import PLAIN, axes, canvas, short
from jesf.plot._drawing import draw_map, proportion
from jesf.plot._maps import areas_of
from jesf.plot._places import Places, find_places
from jesf.plot._side_by_side import WIDER
from jesf.results.fit import Fit

MAX_LABELS = 60
MAP_WIDTH, BAR_WIDTH = 3.6, 2.4  # inches
BAR_HEIGHT = 0.2


def _matrix(table: pd.DataFrame) -> pd.DataFrame:
    """The table of pairs as a square matrix, over the responses that have any correlation."""
    if not has_names(table, ["first", "second", "correlation"]):
        raise ValueError("This plot takes a fit, or the table of its correlations().")
    known = table[table["correlation"].notna()]
    if known.empty:
        raise ValueError("There is nothing to draw: fewer than two responses have a field.")
    codes, names = pd.concat([known["first"], known["second"]]).factorize()
    first, second = np.split(codes, 2)
    matrix = np.where(np.eye(len(names)), 1, np.nan)
    matrix[first, second] = matrix[second, first] = known["correlation"]
    return pd.DataFrame(matrix, names, names)


def correlations(fits: Fit | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the correlations of the fields as a heat map, with similar responses side by side.

    The order is that of clustering by average linkage. Responses without a field are left out.

    Args:
        fits: A fit of many responses, or rows of the table of its `correlations()`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If fewer than two responses have a field, or as `Fit.correlations` does.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fits = jesf.resf(["CMEDV", "NOX", "AGE"], "~ RM", data=tracts, coords=["x", "y"])
        >>> jesf.plot.correlations(fits).get_title()
        'Fields of 3 responses'
    """
    matrix = _matrix(fits if isinstance(fits, pd.DataFrame) else fits.correlations())
    distances = squareform(1 - matrix.fillna(0).to_numpy(), checks=False)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average"))
    matrix = matrix.iloc[order, order]
    ax = axes(ax)
    colours = colormaps["coolwarm"].with_extremes(bad="white")
    image = ax.imshow(matrix.to_numpy(), cmap=colours, vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation")
    labels = [short(name, 24) for name in matrix.index] if len(matrix) <= MAX_LABELS else []
    size = np.clip(250 / len(matrix), 4, 10)
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize=size, **PLAIN)
    ax.set_yticks(range(len(labels)), labels, fontsize=size, **PLAIN)
    ax.set_title(f"Fields of {counted(len(matrix), 'response')}")
    return ax


def _scores(fits: Fit, places: Places, coords: object) -> np.ndarray:
    sites = places.sites
    if isinstance(fits.basis, GraphBasis):
        sites = areas_of(fits.basis, coords, fits._training)[:, None]
    keep = ~np.isnan(sites).any(axis=1)
    groups = None
    if places.panels is not None:
        keep = keep & (places.panels.levels >= 0)
        groups = places.panels.levels[:, None]
    return fits._scores(Rows(np.empty((len(keep), 0)), sites, keep, groups=groups))


def _draw_leaders(ax: Axes, loadings: pd.Series, count: int) -> None:
    """Draw bars for the `count` loadings of largest magnitude."""
    leaders = loadings[loadings.abs().rank(ascending=False, method="first") <= count].sort_values()
    colours = colormaps["coolwarm"](np.where(leaders > 0, 0.9, 0.1))
    ax.barh(range(len(leaders)), leaders, color=colours)
    ax.set_yticks(range(len(leaders)), [short(name, 20) for name in leaders.index], **PLAIN)
    ax.yaxis.tick_right()
    ax.tick_params(labelsize="small")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_xlabel("loading")


def factors(
    fits: Fit, n: int = 8, *, coords: Any = None, figure: FigureBase | None = None
) -> FigureBase:
    """Map each latent factor, beside the responses that load most on it.

    Args:
        fits: A fit with `factors`. Those that the data do not support are left out.
        n: The number of responses to show for each.
        coords: Where to draw: sites, or a table, an AnnData or a cube that has them. By default the
            training sites. A loaded fit and one on a graph basis need it.
        figure: The figure or subfigure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        ValueError: If the fit has no factor that the data support.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> names = ["CMEDV", "NOX", "AGE", "RM", "INDUS"]
        >>> fits = jesf.resf(names, data=tracts, coords=["x", "y"], factors=1)
        >>> len(jesf.plot.factors(fits).axes)
        2
    """
    check_count("n", n)
    supported = np.flatnonzero(fits._latent("factors to draw", ValueError).shares)
    if not supported.size:
        raise ValueError("There is nothing to draw: these responses share no factor.")
    places = find_places(fits, coords)
    if fits._model.labels.blocks == "replicates":  # which all have the same factors
        places = places._replace(panels=None)
    scores = _scores(fits, places, coords)
    shares = fits.factor_shares
    loadings = fits.loadings
    n_columns = 1 if len(supported) < 3 else 2
    n_rows = -(-len(supported) // n_columns)
    shape = proportion(places) if places.panels is None else 1 / WIDER
    height = max(0.75 * MAP_WIDTH * shape, BAR_HEIGHT * min(n, len(fits))) + 0.9
    figure = canvas(figure, n_columns * (MAP_WIDTH + BAR_WIDTH), n_rows * height)
    grid = figure.add_gridspec(n_rows, 2 * n_columns, width_ratios=[3, 1] * n_columns)
    for place, factor in enumerate(supported.tolist()):
        title = f"Factor {factor + 1}: {shares.iloc[factor]:.1%} of the fields' variance"
        draw_map(figure.add_subplot(grid[2 * place]), places, scores[:, factor], title)
        _draw_leaders(figure.add_subplot(grid[2 * place + 1]), loadings.iloc[:, factor], n)
    return figure
