"""Values at places: as the cells of a grid, as markers, or for many sites as an image."""

from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from jesf.basis.knots import distinct
from jesf.plot._canvas import PLAIN, axes
from jesf.plot._places import Places
from jesf.plot._side_by_side import SideBySide
from jesf.runtime.padding import pad


class Colours(TypedDict):
    cmap: str
    norm: Normalize


MAX_MARKERS = 50_000  # beyond this, sites are averaged in the cells of an image
CELLS = 400
SKEWED = 10  # a log scale is used where the highest values are over this many medians
WIDEST_RATIO = 1e4  # of a log scale
INKED = 1.1  # the markers' area over the map's, so that those of a lattice just touch


def _cell_means(
    sites: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    """An image of the values' means in square cells, and its extent for `imshow`."""
    low = sites.min(axis=0)
    span = np.ptp(sites, axis=0)
    size = span.max() / CELLS
    cells = ((sites - low) / size).astype(np.int64)
    width, height = cells.max(axis=0) + 1
    flat = cells[:, 1] * width + cells[:, 0]
    counts = np.bincount(flat, minlength=width * height)
    means = np.bincount(flat, values, width * height) / np.where(counts > 0, counts, np.nan)
    extent = low[0], low[0] + width * size, low[1], low[1] + height * size
    return means.reshape(height, width), extent


def _corners(places: Places) -> np.ndarray | None:
    """The corners (2, rows + 1, columns + 1) of a grid's cells. None if it has gaps or folds."""
    if len(places.shape) != 2 or min(places.shape) < 2 or not np.isfinite(places.sites).all():
        return None
    x, y = places.sites[:, :2].T.reshape(2, *places.shape)
    if places.lonlat:
        x = np.unwrap(np.unwrap(x, period=360, axis=1), period=360, axis=0)
    (x_down, x_across), (y_down, y_across) = np.gradient(x), np.gradient(y)
    if np.ptp(np.sign(x_down * y_across - x_across * y_down)):
        return None
    padded = np.pad([x, y], ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
    between_rows = (padded[:, 1:] + padded[:, :-1]) / 2
    return np.asarray((between_rows[:, :, 1:] + between_rows[:, :, :-1]) / 2)


def unwrap(sites: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Longitudes in whichever of -180 to 180 and 0 to 360 keeps the sites `like` together."""
    start = min((-180, 0), key=lambda west: round(np.ptp((like[:, 0] - west) % 360), 6))
    return np.column_stack([(sites[:, 0] - start) % 360 + start, sites[:, 1]])


def aspect(places: Places) -> float:
    """The map's aspect ratio: the length of a vertical unit over that of a horizontal one."""
    if not places.lonlat:
        return 1.0
    middle = (np.nanmin(places.sites[:, 1]) + np.nanmax(places.sites[:, 1])) / 2
    return float(1 / max(np.cos(np.deg2rad(middle)), 0.2))


def proportion(places: Places) -> float:
    """A map's height over its width, within what a page can hold."""
    sites = places.sites[np.isfinite(places.sites).all(axis=1)]
    if sites.shape[1] == 1 or not len(sites):
        return 0.6
    width, height = np.ptp(unwrap(sites, sites) if places.lonlat else sites[:, :2], axis=0)
    return float(np.clip(aspect(places) * height / (width or 1), 0.15, 1.6))


def _count_spots(sites: np.ndarray) -> int:
    """The number of places that the eye tells apart: visits that differ by a jitter are one."""
    cell = np.ptp(sites, axis=0).max() / CELLS or 1
    return len(distinct(np.round((sites - sites[0]) / cell))[0])


def _site_means(sites: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The distinct sites and the mean of each; also whether the values of any site differed."""
    by_site = pd.Series(values).groupby(list(sites.T), sort=False)
    first = ~pd.DataFrame(sites).duplicated().to_numpy()
    differ = not np.allclose(by_site.min(), by_site.max(), atol=1e-6 * np.ptp(values), rtol=0)
    return sites[first], by_site.mean().to_numpy(), differ


def draw_sites(
    ax: Axes, sites: np.ndarray, values: np.ndarray, **style: Unpack[Colours]
) -> ScalarMappable:
    """Draw values at distinct sites (n, 2), as markers or as an image."""
    if len(sites) > MAX_MARKERS:
        image, extent = _cell_means(sites, values)
        return ax.imshow(image, origin="lower", extent=extent, interpolation="none", **style)
    area = ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2
    size = np.clip(INKED * area / _count_spots(sites), 1, 40)
    x, y = sites.T
    return ax.scatter(x, y, s=size, c=values, linewidths=0, rasterized=True, **style)


def label_axes(ax: Axes, places: Places) -> None:
    """Label the axes, and set their aspect ratio to that of the coordinates."""
    labelled = (ax.xaxis, ax.yaxis)
    for axis, label in zip(labelled, places.axis_labels, strict=False):
        axis.set_label_text(label, **PLAIN)
    if places.sites.shape[1] > 1:
        ax.set_aspect(aspect(places))
    ax.locator_params(nbins=int(np.clip(1.2 * ax.bbox.width / ax.figure.dpi, 2, 4)))


def _over_time(places: Places, values: np.ndarray) -> tuple[Places, np.ndarray, bool]:
    """Average a grid over time, if its cells repeat. Also say whether the values differed."""
    sites = places.sites.reshape(*places.shape or (-1,), places.sites.shape[1])
    repeated = [k for k in range(len(places.shape)) if not np.ptp(sites, axis=k).any()]
    if not repeated or len(places.shape) < 2:
        return places, values, False
    axis = repeated[0]
    by_time = np.ma.masked_invalid(np.where(places.shown, values, np.nan).reshape(places.shape))
    once = sites.take(0, axis)
    places = Places(
        once.reshape(-1, once.shape[-1]), places.lonlat, places.axis_labels, once.shape[:-1]
    )
    differ = not np.ma.allclose(by_time.min(axis), by_time.max(axis))
    return places, by_time.mean(axis).filled(np.nan).ravel(), differ


def _across_the_seam(places: Places, values: np.ndarray) -> tuple[Places, np.ndarray]:
    """Rejoin the halves of a grid that is cut in two where the longitudes wrap around."""
    if not places.lonlat or len(places.shape) != 2 or not np.isfinite(places.sites).all():
        return places, values
    joined = unwrap(places.sites, places.sites)
    longitudes = joined[:, 0].reshape(places.shape)
    # A global grid narrows by one step at most, where it holds both ends of the longitudes.
    step = np.diff(np.unique(places.sites[:, 0])).min(initial=360)
    is_cut = np.ptp(longitudes) < np.ptp(places.sites[:, 0]) - 1.5 * step
    meridians = [axis for axis in (0, 1) if not np.ptp(longitudes, axis=axis).any()]
    if not is_cut or not meridians:
        return places, values
    across = 1 - meridians[0]
    positions = np.arange(len(values)).reshape(places.shape)
    order = np.take_along_axis(positions, longitudes.argsort(across), across).ravel()
    shown = np.broadcast_to(places.shown, len(values))
    return places._replace(sites=joined[order], shown=shown[order]), values[order]


def needs_log_scale(values: np.ndarray) -> bool:
    """Whether the values are positive, and so skewed that most would have nearly one colour."""
    middle, high = np.quantile(values, [0.5, 0.995])
    return bool(values.min() > 0 and high > SKEWED * middle)


def _colours(values: np.ndarray, middle: float | None) -> Colours:
    if middle is None:
        low, high = np.quantile(values, [0.005, 0.995])
        low, high = (low, high) if low < high else (values.min(), values.max())
        if needs_log_scale(values):
            return Colours(cmap="viridis", norm=LogNorm(max(low, high / WIDEST_RATIO), high))
        return Colours(cmap="viridis", norm=Normalize(low, high))
    reach = float(np.quantile(np.abs(values - middle), 0.99)) or 1.0
    return Colours(cmap="coolwarm", norm=Normalize(middle - reach, middle + reach))


def _on_a_plane(places: Places) -> np.ndarray:
    """The sites as points (n, 2) on a plane, scaled by the map's aspect ratio."""
    sites = unwrap(places.sites, places.sites) if places.lonlat else places.sites[:, :2]
    return np.asarray(pad(sites, 2, axis=1) * (1, aspect(places)))


def draw_map(
    ax: Axes | None, places: Places, values: np.ndarray, title: str, middle: float | None = 0
) -> Axes:
    """Draw values at places as a map with a colour bar.

    Sites in one dimension give a line, and in three their first two coordinates a map.
    The colours diverge from `middle`, if there is one.
    """
    if places.panels is not None:
        panels = SideBySide(places, _on_a_plane(places))
        ax = draw_map(ax, panels.places, values, title, middle)
        panels.label(ax)
        return ax
    places, values, is_mean = _over_time(places, values)
    places, values = _across_the_seam(places, values)
    title += "\n(mean over time)" if is_mean else ""
    shown = places.shown & np.isfinite(values) & np.isfinite(places.sites).all(axis=1)
    if not shown.any():
        raise ValueError(f"There is nothing to draw: {title} is missing at every site.")
    ax = axes(ax)
    sites = places.sites[shown]
    if sites.shape[1] == 1:
        ax.plot(sites[:, 0], values[shown], "," if len(sites) > MAX_MARKERS else ".")
    else:
        corners = _corners(places)
        drawn: ScalarMappable
        if corners is None:
            sites = unwrap(sites, sites) if places.lonlat else sites[:, :2]
            sites, means, differ = _site_means(sites, values[shown])
            title += "\n(mean at each site)" if differ and not is_mean else ""
            drawn = draw_sites(ax, sites, means, **_colours(means, middle))
        else:
            cells = np.where(shown, values, np.nan).reshape(places.shape)
            style = _colours(values[shown], middle)
            drawn = ax.pcolormesh(*corners, cells, rasterized=True, **style)
        bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.03, 1)), extend="both")
        if not isinstance(drawn.norm, LogNorm):
            bar.ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    ax.set_title(title, **PLAIN)
    label_axes(ax, places)
    return ax
