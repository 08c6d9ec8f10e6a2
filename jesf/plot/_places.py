"""Where a map's values lie, and what its axes are called."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jesf.basis.record import Basis, GraphBasis
from jesf.inputs.containers import has_values, sites_in, sites_in_samples
from jesf.inputs.roles.sites import Sites, read_sites
from jesf.inputs.rows import Labels, Rows
from jesf.inputs.tables.columns import check_lengths, to_pandas
from jesf.inputs.tables.geometry import crs_unit
from jesf.inputs.tables.grids import Grid
from jesf.inputs.tables.values import on_host
from jesf.plot._canvas import short
from jesf.results.fit import Fit
from jesf.runtime.compilation import float64

DEGREES = ("longitude", "latitude")


class Panels(NamedTuple):
    """Samples or replicates, which are drawn side by side."""

    levels: np.ndarray  # (n,) -1 for a row that is in none
    titles: Sequence[Hashable]

    @staticmethod
    def of(labels: Labels, rows: Rows) -> "Panels | None":
        return Panels(rows.blocks, labels.groups[-1].levels) if labels.blocks else None


class Places(NamedTuple):
    sites: np.ndarray  # (n, D)
    lonlat: bool
    axis_labels: tuple[str, ...]
    shape: tuple[int, ...] = ()  # of the grid whose cells they are
    shown: np.ndarray | bool = True  # (n,)
    panels: Panels | None = None


def _cf_label(name: Hashable, grid: Grid | None) -> str:
    """An axis label, with the long name and units that a cube's CF attributes give, if any."""
    attrs = {} if grid is None or name not in grid.skeleton.coords else grid.skeleton[name].attrs
    label = attrs.get("long_name", attrs.get("standard_name", name))
    return f"{short(label)} [{short(attrs['units'])}]" if "units" in attrs else short(label)


def _axis_labels(sites: Sites, lonlat: bool, grid: Grid | None) -> tuple[str, ...]:
    if sites.crs is not None and not lonlat:
        return tuple(f"{name} [{crs_unit(sites.crs)}]" for name in "xy")
    if sites.names:
        return tuple(_cf_label(name, grid) for name in sites.names)
    return DEGREES if lonlat else ()


def places_of(basis: Basis, sites: Sites, grid: Grid | None = None) -> Places:
    lonlat = basis.lonlat or bool(sites.geographic and isinstance(basis, GraphBasis))
    return places_at(sites, lonlat, grid)


def places_at(sites: Sites, lonlat: bool, grid: Grid | None) -> Places:
    shape = () if grid is None else tuple(grid.sizes.values())
    return Places(on_host(sites.values), lonlat, _axis_labels(sites, lonlat, grid), shape)


def read_places(basis: Basis, coords: object, grid: Grid | None = None) -> Places:
    if coords is None:
        raise ValueError("Pass coords: the sites at which to draw.")
    with float64():
        if not isinstance(basis, GraphBasis):
            return places_of(basis, basis._read(to_pandas(coords)), grid)
        places = places_of(basis, read_sites(to_pandas(coords)), grid)
    check_lengths({"The basis's graph": basis._vectors.shape, "coords": places.sites.shape})
    return places


def find_places(fit: Fit, coords: object) -> Places:
    """Where to draw a fit: at `coords`, or by default at the training sites.

    Cells that are always missing, as land, stay blank.
    """
    labels = fit._model.labels
    training = fit._training
    if coords is not None and labels.blocks == "samples":
        with float64():
            rows, sites = sites_in_samples(labels, coords, None, fit.basis._read)
        return places_of(fit.basis, sites)._replace(panels=Panels.of(labels, rows))
    if coords is not None or training is None or isinstance(fit.basis, GraphBasis):
        coordinates, grid = (None, None) if coords is None else sites_in(labels, coords)
        return read_places(fit.basis, coordinates, grid)._replace(shown=has_values(coords, grid))
    with float64():
        sites = fit.basis._read(training.checked().sites)._replace(names=labels.coords)
        places = places_of(fit.basis, sites, training.grid)
    places = places._replace(panels=Panels.of(labels, training.rows))
    return places if training.grid is None else places._replace(shown=training.rows.keep)
