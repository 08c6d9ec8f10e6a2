"""Several maps in one figure."""

from math import ceil, log, sqrt
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.transforms import Bbox

from jesf.annotations import Interval
from jesf.basis.record import GraphBasis
from jesf.docstrings import arguments_as_in
from jesf.inputs.containers import has_values, unpack_new
from jesf.inputs.reading.new_rows import read_new_rows
from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.rows import Arguments, Rows
from jesf.messages import check_choice, check_count, listed, number, warn_of_ignored
from jesf.plot._canvas import PLAIN, canvas, short, single
from jesf.plot._drawing import draw_map, proportion
from jesf.plot._maps import spatial_component, training_places
from jesf.plot._places import Panels, Places, find_places, places_of
from jesf.plot._side_by_side import WIDER
from jesf.plot._tested import Maps, check_table, maps_of_table
from jesf.results.fit import Fit
from jesf.results.prediction import Wanted, predict
from jesf.runtime.compilation import float64

RANKINGS = ("spatial_z", "spatial_share", "sigma_gamma", "edf")  # the first that a fit has
SUBJECTS = {
    "spatial": "Spatial component",
    "fitted": "Fitted values",
    "observed": "Observed values",
}
WIDTH = 10  # inches


def _panels(figure: FigureBase | None, count: int, places: Places) -> list[Axes]:
    shape = proportion(places) if places.panels is None else 1 / WIDER

    def misfit(n_columns: int) -> float:
        """A layout's penalty: it should be a little wider than high, with few empty places."""
        n_rows = ceil(count / n_columns)
        return abs(log(n_columns / (n_rows * shape) / 1.6)) + 0.3 * (n_rows * n_columns - count)

    n_columns = min(range(1, count + 1), key=misfit)
    n_rows = ceil(count / n_columns)
    width = min(WIDTH / n_columns, 5 / sqrt(shape))
    height = n_rows * (0.75 * width * shape + 0.55) + 0.8
    # Around axes of a fixed aspect the constrained layout can push labels off the page.
    figure = canvas(figure, n_columns * width, height, "compressed")
    return [figure.add_subplot(n_rows, n_columns, 1 + place) for place in range(count)]


def _match_limits(panels: list[Axes]) -> None:
    """Make all panels show the same area, since only the outer ones have ticks."""
    area = Bbox.union([ax.dataLim for ax in panels])
    for ax in panels:
        ax.update_datalim(area.get_points())
        ax.autoscale_view()


def _ranking(table: pd.DataFrame, by: str | None, is_drawable: np.ndarray | bool) -> pd.Series:
    """The values of `by` for the drawable rows, highest first, indexed by position in the table."""
    table = table.reset_index(drop=True).select_dtypes("number")
    by = next(name for name in RANKINGS if name in table) if by is None else by
    if by not in table:
        raise ValueError(
            f"by must be a numeric column of glance() or of the table: {listed(table, 30)}; "
            f"got {by!r}."
        )
    ranking = table[by][table[by].notna() & is_drawable].sort_values(ascending=False, kind="stable")
    if ranking.empty:
        raise ValueError(f"There is nothing to draw: no response has a fit with {by}.")
    return ranking


def _values(fit: Fit, show: str, places: Places, coords: object) -> np.ndarray:
    if show == "spatial":
        return spatial_component(fit, places, coords)
    with float64():
        return (fit._fitted if show == "fitted" else fit._trained().responses(fit._columns))[:, 0]


def _maps_of_fits(fits: Fit, positions: np.ndarray, show: str, coords: object) -> Maps:
    places = (find_places if show == "spatial" else training_places)(fits, coords)
    chosen = fits._part(positions, flat=False)
    values = [_values(fit, show, places, coords) for fit in chosen]
    return Maps(SUBJECTS[show], places, chosen.responses, values)


def top(
    fits: Fit | pd.DataFrame,
    n: int = 9,
    *,
    by: str | None = None,
    show: Literal["spatial", "fitted", "observed"] = "spatial",
    coords: Any = None,
    data: Any = None,
    figure: FigureBase | None = None,
) -> FigureBase:
    """Map the `n` highest responses, each with colours of its own.

    Args:
        fits: A fit of many responses, or rows of the table of `jesf.spatial_test`.
        n: The number of maps.
        by: The column of `glance()` or of the table to rank by. By default `spatial_z`, where there
            is one.
        show: Of a fit, the "spatial" field, or the "fitted" or "observed" values. A table shows
            observed values, with counts at a common library size or offset.
        coords: Where to draw: sites, or a table, an AnnData or a cube that has them. By default the
            training sites. A loaded fit and one on a graph basis need it.
        data: For a table, what was tested: the AnnData, cube, table or matrix.
        figure: The figure or subfigure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        ValueError: For a table without `data`, or if no response has a value of `by`.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fits = jesf.resf(["CMEDV", "NOX", "AGE"], "~ RM", data=tracts, coords=["x", "y"])
        >>> jesf.plot.top(fits, 2).get_suptitle()
        'Spatial component of the top 2 of 3'
    """
    check_count("n", n)
    check_choice("show", show, tuple(SUBJECTS))
    if isinstance(fits, pd.DataFrame):
        check_table(fits, data, show)
        ranking = _ranking(fits, by, True)[:n]
        maps = maps_of_table(fits.iloc[ranking.index], data, coords)
    else:
        warn_of_ignored({"data has no effect with a fit, which holds its own": data is not None})
        ranking = _ranking(fits.glance(), by, np.isfinite(fits._estimates.effects).all(axis=1))[:n]
        maps = _maps_of_fits(fits, ranking.index.to_numpy(), show, coords)
    panels = _panels(figure, len(ranking), maps.places)
    n_letters = int(panels[0].bbox.width / panels[0].figure.dpi * 12)
    middle = 0 if maps.subject == SUBJECTS["spatial"] else None
    for ax, name, values, rank in zip(panels, maps.names, maps.values, ranking, strict=True):
        title = f"{short(name, n_letters)}\n{ranking.name} = {number(rank)}"
        draw_map(ax, maps.places, values, title, middle)
        ax.title.set_fontsize("medium")
        ax.label_outer()
    if isinstance(fits, pd.DataFrame) and maps.places.sites.shape[1] > 1:
        _match_limits(panels)
    figure = panels[0].figure
    figure.suptitle(f"{maps.subject} of the top {len(ranking)} of {len(fits):,}")
    return figure


def _rows_to_predict(fit: Fit, arguments: Arguments) -> tuple[Rows, Places]:
    """The rows to predict at and where to draw them. By default they are the training rows."""
    on_areas = isinstance(fit.basis, GraphBasis)
    given = {name for name, value in arguments.by_row().items() if value is not None}
    if not given or (on_areas and given == {"coords"}):
        rows = fit._trained().checked().of_responses(fit._columns)
        return rows, training_places(fit, arguments.coords)
    labels = fit._labels
    containers = (arguments.data, arguments.x, arguments.coords)
    container = next((candidate for candidate in containers if candidate is not None), None)
    arguments = unpack_new(labels, arguments)
    if is_partitioned(arguments):
        raise ValueError("A map needs its rows in memory. Compute the Dask input first.")
    rows, sites = read_new_rows(labels, arguments, fit.basis._read)
    places = places_of(fit.basis, sites, arguments.grid)
    return rows, places._replace(
        shown=has_values(container, arguments.grid), panels=Panels.of(labels, rows)
    )


@arguments_as_in(Fit.predict)
def prediction(
    fit: Fit,
    X: Any = None,
    *,
    data: Any = None,
    coords: Any = None,
    interval: Interval = "mean",
    offset: Any = None,
    groups: Any = None,
    samples: Any = None,
    replicates: Any = None,
    time: Any = None,
    figure: FigureBase | None = None,
) -> FigureBase:
    """Map predictions beside their standard errors, by default at the training rows.

    Args:
        fit: The fit of one response.
        interval: Whether the standard error is that of the "mean" or of a new "observation".
        figure: The figure or subfigure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        ValueError: If the fit has several responses, or as `Fit.predict` does.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> jesf.plot.prediction(fit).get_suptitle()
        'log(CMEDV)'
    """
    fit = single(fit)
    wanted = Wanted(True, interval)
    arguments = Arguments(None, X, data, coords, None, offset, groups, time=time)
    arguments = arguments.with_blocks(samples, replicates)
    with float64():
        rows, places = _rows_to_predict(fit, arguments)
        mean, se = predict(fit._model, fit._estimates, rows, fit._placed(), wanted)
    mean_ax, se_ax = _panels(figure, 2, places)
    draw_map(mean_ax, places, mean[:, 0], "Prediction", None)
    draw_map(se_ax, places, se[:, 0], f"Standard error of the {interval}", None)
    for ax in (mean_ax, se_ax):
        ax.label_outer()
    mean_ax.figure.suptitle(short(fit.responses[0], 70), **PLAIN)
    return mean_ax.figure
