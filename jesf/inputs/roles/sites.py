"""Coordinates: planar, on the sphere, or held in a geometry column."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jesf.inputs.tables.columns import Matrix, as_columns, resolve
from jesf.inputs.tables.geometry import (
    active_geometry,
    crs_name,
    find_geometry,
    other_meridian,
    read_points,
)
from jesf.inputs.tables.values import complete_rows, on_host, row_blocks, summarise
from jesf.messages import check_choice, listed, warn

EARTH_RADIUS_KM = 6371.0088
MAX_LONGITUDE = 720  # a global grid may start at any meridian, as ocean grids do at 20° east
MAX_LATITUDE = 90 + 1e-4  # a pole that was reached by adding up steps may be off by rounding
LONGITUDE = re.compile(r"(.*[_ .])?(decimal)?(lon|long|lng|longitude)([_ .].*)?", re.IGNORECASE)
LATITUDE = re.compile(r"(.*[_ .])?(decimal)?(lat|latitude)([_ .].*)?", re.IGNORECASE)
HEIGHT = re.compile(r"(.*[_ .])?(z|depth|height|elev(ation)?|alt(itude)?)([_ .].*)?", re.IGNORECASE)
GAP = 30  # in map widths: a distance at which every kernel is negligible
STEEP = 10  # a third coordinate that spans this many times the first two is not an angle


class Sites(NamedTuple):
    values: Matrix  # (n, D)
    names: tuple[Hashable, ...] | None
    complete: np.ndarray  # (n,) no coordinate is missing
    crs: str | None  # as WKT, from a geometry column
    geographic: bool | None  # what the CRS says


def find_coords(coords: object, frame: pd.DataFrame | None) -> object:
    """The values of `coords`, looked up by name in the frame, or by default its geometry."""
    if coords is not None:
        return resolve(coords, frame, "coords")
    if frame is not None and active_geometry(frame) is not None:
        return frame.geometry
    raise ValueError(
        "coords is required: an (n, 2) array, or names such as ['x', 'y'], of columns in data or "
        "of a cube's coordinates."
    )


def _from_geometry(column: object, crs: str | None) -> Sites:
    values, points_crs = read_points(column, crs)
    complete = complete_rows(values, "coords")
    if points_crs is not None:
        return Sites(values, None, complete, points_crs.to_wkt(), points_crs.is_geographic)
    if crs is not None:
        warn(
            f"The geometry has no CRS, and is taken to be in that of the basis, {crs_name(crs)}. "
            "Say which it is in with GeoPandas's .set_crs()."
        )
    return Sites(values, None, complete, crs, None)


def read_sites(coords: object, crs: str | None = None) -> Sites:
    """Checked coordinates. Geometry is reprojected to `crs`, if there is one."""
    if (column := find_geometry(coords)) is not None:
        return _from_geometry(column, crs)
    values, names, _ = as_columns(coords, "coords")
    if not 1 <= values.shape[1] <= 3:
        hint = " It looks transposed." if values.shape[0] <= 3 else ""
        raise ValueError(f"coords must have 1, 2 or 3 columns; got shape {values.shape}.{hint}")
    return Sites(values, names, complete_rows(values, "coords", names), None, None)


def _named(sites: Sites, *patterns: re.Pattern[str]) -> bool:
    names = sites.names or ()
    return len(names) == 2 and all(map(re.Pattern.fullmatch, patterns, map(str, names)))


def _extremes(values: Matrix) -> tuple[Matrix, Matrix]:
    xp = values.__array_namespace__()
    missing = xp.isnan(values)
    least = xp.where(missing, np.inf, values).min(axis=0)
    greatest = xp.where(missing, -np.inf, values).max(axis=0)
    return least, greatest


def _bounds(values: Matrix) -> np.ndarray:
    """The least and the greatest of each coordinate, (2, D); infinite if it has no value."""
    low, high = np.full(values.shape[1], np.inf), np.full(values.shape[1], -np.inf)
    for block in row_blocks(len(values)):
        least, greatest = summarise(_extremes, values[block], neutral=np.nan)
        low = np.minimum(low, least)
        high = np.maximum(high, greatest)
    return np.array([low, high])


def _reach(bounds: np.ndarray) -> np.ndarray:
    """The largest absolute value of each coordinate."""
    return np.asarray(np.maximum(-bounds[0], bounds[1]).clip(0))


def check_degrees(sites: Sites, argument: str = "coords") -> None:
    if sites.values.shape[1] != 2:
        raise ValueError(
            f"lonlat=True needs two columns in {argument}, longitude then latitude; "
            f"got {sites.values.shape[1]}. With a depth or height, project the degrees to its unit."
        )
    reach = _reach(_bounds(sites.values))
    is_raster_swapped = sites.geographic and sites.names == ("y", "x")
    is_named_swapped = is_raster_swapped or _named(sites, LATITUDE, LONGITUDE)
    if is_named_swapped or reach[0] <= MAX_LATITUDE < reach[1] <= MAX_LONGITUDE:
        raise ValueError(f"{argument} looks swapped: give longitude first, then latitude.")
    if reach[0] > MAX_LONGITUDE or reach[1] > MAX_LATITUDE:
        raise ValueError(
            f"With lonlat=True {argument} must be in degrees, but it reaches {reach[0]:g} and "
            f"{reach[1]:g}. For projected coordinates pass lonlat=False."
        )


def _mixes_units(sites: Sites) -> bool:
    """Whether the names or values suggest that degrees are mixed with a depth or a height."""
    names = list(map(str, sites.names or ()))
    angles = [name for name in names if LONGITUDE.fullmatch(name) or LATITUDE.fullmatch(name)]
    others = [name for name in names if name not in angles]
    if angles and others and (len(angles) == 2 or any(map(HEIGHT.fullmatch, others))):
        return True
    if sites.values.shape[1] != 3:
        return False
    bounds = _bounds(sites.values)
    reach = _reach(bounds)[:2]
    spans = bounds[1] - bounds[0]
    could_be_degrees = reach.max() <= 360 and reach.min() <= 90
    return bool(could_be_degrees and 0 < STEEP * spans[:2].max() < spans[2])


def decide_lonlat(sites: Sites, lonlat: bool | None) -> bool:
    """Whether to measure on the sphere, from the argument, the CRS and the names."""
    check_choice("lonlat", lonlat, (None, True, False))
    if lonlat and sites.geographic is False:
        raise ValueError("lonlat=True, but the geometry's CRS is projected. Leave lonlat unset.")
    if lonlat is None:
        lonlat = sites.geographic
    if lonlat is None:
        if _named(sites, LONGITUDE, LATITUDE) or _named(sites, LATITUDE, LONGITUDE):
            warn(
                f"coords {listed(sites.names or ())} look like degrees but are taken as planar. "
                "Pass lonlat=True (longitude first) to measure on the sphere, or lonlat=False."
            )
        elif _mixes_units(sites):
            warn(
                "coords look like degrees beside a depth or height, but distances take one unit "
                "of each as equal. Project the degrees to the other's unit, or scale the columns "
                "as you see fit and pass lonlat=False."
            )
    if lonlat:
        check_degrees(sites)
    return bool(lonlat)


def _lie_apart(values: Matrix, others: Matrix, lonlat: bool) -> bool:
    """Whether the gap between two sets of sites exceeds the extent of the second."""
    low, high = _bounds(to_space(values, lonlat))
    other_low, other_high = _bounds(to_space(others, lonlat))
    gap = np.maximum(low - other_high, other_low - high).max()
    return bool(np.isfinite(gap) and gap > (other_high - other_low).max())


def check_same_system(sites: Sites, known: Matrix, crs: str | None, lonlat: bool) -> None:
    """Check that new sites seem to be in the coordinate system of a basis's `known` ones.

    It matters where one side has no CRS to settle the question.
    """
    if crs is None and sites.geographic not in (None, lonlat):
        raise ValueError(
            f"The geometry is {'in degrees' if sites.geographic else 'projected'}, but the "
            f"basis has lonlat={lonlat} and no CRS. Convert it with .to_crs()."
        )
    if lonlat:
        check_degrees(sites)
    if crs is None and sites.crs is not None:
        if lonlat and (meridian := other_meridian(sites.crs)):
            warn(
                f"The geometry counts longitude from {meridian}, and the basis has no CRS. If "
                "the basis counts from Greenwich, convert the geometry with .to_crs(4326)."
            )
        elif _lie_apart(sites.values, known, lonlat):
            warn(
                f"The geometry, in {crs_name(sites.crs)}, lies far from the sites of the basis, "
                "which has no CRS. If those are in another system, convert it with .to_crs()."
            )
    if crs is not None and sites.crs is None and _lie_apart(sites.values, known, lonlat):
        warn(
            f"coords lie far from the sites of the basis, which are in {crs_name(crs)}. If they "
            "are in another system, pass them as geometry with a CRS."
        )


def to_space(values: Matrix, lonlat: bool) -> np.ndarray:
    """Sites as float64 points in Euclidean space. For degrees, distances are chords in km."""
    points = on_host(values)
    return on_sphere(points) if lonlat else points


def set_apart(points: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Shift each level's points along the first axis, so that neighbours share a level."""
    moved = points.copy()
    moved[:, 0] += GAP * levels * np.nanmax(np.nanmax(points, axis=0) - np.nanmin(points, axis=0))
    return moved


def on_sphere(values: Matrix) -> Matrix:
    """Longitude and latitude in float64 degrees as points (n, 3) in km, in NumPy or under jit."""
    xp = values.__array_namespace__()
    lon, lat = xp.deg2rad(values[:, 0] % 360), xp.deg2rad(values[:, 1])
    ring = xp.where(xp.abs(values[:, 1]) >= 90, 0, xp.cos(lat))  # a pole is one site
    return EARTH_RADIUS_KM * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)], axis=1)


def to_degrees(points: np.ndarray) -> np.ndarray:
    """Longitude and latitude of the nearest points on the sphere."""
    x, y, z = points.T
    radians = np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.asarray(np.rad2deg(radians))
