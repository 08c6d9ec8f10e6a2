"""One panel of checks: of a response's residuals, or of how a batch went."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy import special
from scipy.spatial import KDTree

from jesf.families.links import LOG
from jesf.inputs.roles.sites import to_space
from jesf.inputs.tables.values import sample_rows
from jesf.plot._canvas import PLAIN, canvas, short, single
from jesf.plot._charts import overview
from jesf.plot._drawing import draw_map, needs_log_scale
from jesf.plot._maps import training_places
from jesf.results.fit import Fit

MAX_POINTS = 20_000
N_BINS = 20
NEIGHBOURS = 2 ** np.arange(8)  # the ranks at which bands of distance end
RESIDUAL = "quantile residual, as a normal score"


def _binned(by: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of `by` and of `values`, in bins of `by` with equal counts."""
    bins = np.array_split(np.argsort(by), np.clip(len(by) // 20, 1, N_BINS))
    centres = np.array([by[rows].mean() for rows in bins])
    means = np.array([values[rows].mean() for rows in bins])
    return centres, means


def _against_fitted(ax: Axes, fitted: np.ndarray, residuals: np.ndarray) -> None:
    thinned = slice(None, None, len(fitted) // MAX_POINTS + 1)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(fitted[thinned], residuals[thinned], ".", markersize=2, alpha=0.4, rasterized=True)
    ax.plot(*_binned(fitted, residuals), color="crimson", label="mean")
    ax.set(xlabel="fitted", ylabel=RESIDUAL, title="Is the mean right?")
    ax.legend(loc="upper right")


def _normal_quantiles(ax: Axes, residuals: np.ndarray) -> None:
    expected = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    # Even steps along the axis keep the tails of a large sample.
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 1000)))
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    ax.plot(expected[ranks], np.sort(residuals)[ranks], ".", markersize=3)
    ax.set(xlabel="normal quantile", ylabel=RESIDUAL, title="Is the distribution right?")


def _sums_by_band(points: np.ndarray, scores: np.ndarray, n_rows: int) -> np.ndarray:
    """The number of pairs, and the sums of their distances and products, as (3, bands).

    The bands hold each of `n_rows` rows' nearest neighbour, the next two, the next four, and so on.
    """
    sums = np.zeros((3, len(NEIGHBOURS) - 1))
    edges = NEIGHBOURS[len(points) >= NEIGHBOURS]
    if len(edges) < 2:
        return sums
    rows = sample_rows(np.ones(len(points), bool), n_rows)
    distances, nearest = KDTree(points).query(points[rows], edges[-1], workers=-1)
    # At a repeated site the row itself need not come first.
    nearest = np.where(nearest == rows[:, None], nearest[:, :1], nearest)
    products = scores[rows, None] * scores[nearest]
    for number, (start, stop) in enumerate(pairwise(edges)):
        band = np.s_[:, start:stop]
        sums[:, number] = products[band].size, distances[band].sum(), products[band].sum()
    return sums


def _correlogram(
    ax: Axes, points: np.ndarray, residuals: np.ndarray, levels: np.ndarray, lonlat: bool
) -> None:
    """Draw the residuals' correlation against distance, over the pairs within each level."""
    scores = (residuals - residuals.mean()) / residuals.std()
    members = [levels == level for level in np.unique(levels)]
    n_rows = MAX_POINTS // len(members)
    sums = np.sum([_sums_by_band(points[rows], scores[rows], n_rows) for rows in members], axis=0)
    sums = sums[:, sums[0] > 0]
    mean_distances = sums[1] / sums[0]
    is_new = np.r_[True, ~np.isclose(mean_distances[1:], mean_distances[:-1], rtol=0.05, atol=0)]
    n_pairs, distances, products = np.add.reduceat(
        sums, np.flatnonzero(is_new), axis=1
    )  # on a grid, bands tie
    chance = 2 * np.sqrt(2 / n_pairs)  # two standard errors, where a pair may count twice
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(distances / n_pairs, products / n_pairs, "o-", markersize=3)
    ax.fill_between(distances / n_pairs, -chance, chance, color="grey", alpha=0.2, linewidth=0)
    ax.set(xlabel="distance [km]" if lonlat else "distance", ylabel="correlation of residuals")
    ax.set(title="Does dependence remain?", xlim=(0, None))
    ax.update_datalim([(0, -0.1), (0, 0.1)])
    ax.autoscale_view()


def _residual_checks(fit: Fit, coords: object, figure: FigureBase | None) -> FigureBase:
    """Draw the checks of one response's residuals."""
    places = training_places(fit, coords)
    is_quantile = fit._model.spec.model == "quantile_resf"
    residuals = (fit._residuals() if is_quantile else special.ndtri(fit._quantile_residuals))[:, 0]
    used = np.isfinite(residuals) & np.isfinite(places.sites).all(axis=1)
    if not used.any():
        raise ValueError(f"There are no residuals to draw: the status is {fit.status!r}.")
    if is_quantile:  # whose response has only two values
        figure = canvas(figure, 10, 4)
        map_ax, distance_ax = figure.subplots(1, 2)
    else:
        figure = canvas(figure, 10, 7.5)
        mean_ax, noise_ax, map_ax, distance_ax = figure.subplots(2, 2).flat
        fitted = fit._fitted[used, 0]
        _against_fitted(mean_ax, fitted, residuals[used])
        _normal_quantiles(noise_ax, residuals[used])
        if needs_log_scale(fitted) and fit._model.spec.family.link is LOG:
            mean_ax.set_xscale("log")
    draw_map(map_ax, places, residuals, "Where does it miss?")
    points = to_space(places.sites[used], places.lonlat)
    levels = np.zeros(len(used)) if places.panels is None else places.panels.levels
    _correlogram(distance_ax, points, residuals[used], levels[used], places.lonlat)
    figure.suptitle(short(fit.responses[0], 70), **PLAIN)
    return figure


def _histogram(
    ax: Axes, values: pd.Series, title: str, span: tuple[float, float] | None = None
) -> None:
    ax.hist(values[np.isfinite(values)], N_BINS, range=span)
    ax.set(xlabel=str(values.name), ylabel="responses", title=title)


def _batch_views(fits: Fit, figure: FigureBase | None) -> FigureBase:
    """Draw the four views of a batch."""
    table = fits.glance()
    figure = canvas(figure, 10, 7.5)
    status_ax, tests_ax, noise_ax, scale_ax = figure.subplots(2, 2).flat
    counts = table["status"].value_counts()[::-1]
    status_ax.bar_label(status_ax.barh(counts.index, counts), fmt="{:,.0f}", padding=2)
    status_ax.set(xlabel="responses", title="How did the fits end?", xmargin=0.25)
    status_ax.locator_params(axis="x", nbins=4, integer=True)
    if "spatial_p" in table:
        _histogram(tests_ax, table["spatial_p"], "Which are spatial?", (0, 1))
    else:
        _histogram(tests_ax, table["edf"], "How much does each fit take?")
    noise = table["dispersion" if "dispersion" in table else "sigma"]
    logs = np.log10(noise[noise > 0]).rename(f"log10 {noise.name}")
    _histogram(noise_ax, logs, "How noisy are they?")
    overview(fits, ax=scale_ax).set_title("At what scale?")
    return figure


def diagnostics(fit: Fit, coords: Any = None, *, figure: FigureBase | None = None) -> FigureBase:
    """Draw four checks of one response's residuals, or four views of a batch.

    The checks are the quantile residuals against the fitted values, against the normal
    distribution, on the map, and by distance. The views are the statuses, the spatial p-values, the
    noise, and `overview`.

    Args:
        fit: The fit of one response or many.
        coords: The sites of the training rows, for a fit on a graph basis.
        figure: The figure or subfigure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        ValueError: If the fit of one response holds no rows.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> len(jesf.plot.diagnostics(fit).axes)
        4
    """
    return (
        _residual_checks(single(fit), coords, figure)
        if len(fit) == 1
        else _batch_views(fit, figure)
    )
