"""Sites from shapely geometry, with or without GeoPandas around it.

shapely and pyproj are imported where they are used: whoever has geometry or a CRS has them.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jesf.inputs.tables.libraries import library_of
from jesf.messages import listed, warn

if TYPE_CHECKING:
    from pyproj import CRS

GREENWICH_DEGREES = "EPSG:4326"
DEGREE = np.pi / 180


class Points(NamedTuple):
    values: np.ndarray  # (n, 2), NaN where a geometry is missing or empty
    crs: "CRS | None"


def holds_geometry(column: Any) -> bool:
    """Whether a column is one of shapes, by its type or, for objects, its first entry."""
    kind = getattr(column, "dtype", None)
    if str(kind) == "geometry":
        return True
    is_object_vector = isinstance(kind, np.dtype) and kind.kind == "O" and column.ndim == 1
    if not (is_object_vector or isinstance(column, list | tuple)):
        return False
    entries = (entry for entry in column if pd.isna(entry) is not True)
    return library_of(next(entries, None)) == "shapely"


def _is_geoarrow(field: Any) -> bool:
    tagged = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return str(getattr(field.type, "extension_name", tagged)).startswith("geoarrow.")


def geometry_columns(table: Any) -> list[Hashable]:
    if isinstance(table, Mapping):
        return [name for name, column in table.items() if holds_geometry(column)]
    if library_of(table) == "pyarrow":
        return [field.name for field in table.schema if _is_geoarrow(field)]
    if not isinstance(table, pd.DataFrame):
        return []
    others = [place for place, kind in enumerate(table.dtypes) if kind.kind == "O"]
    return [table.columns[place] for place in others if holds_geometry(table.iloc[:, place])]


def active_geometry(table: Any) -> Hashable | None:
    """The name of the column that a GeoDataFrame takes as its geometry."""
    name = table.active_geometry_name if hasattr(type(table), "active_geometry_name") else None
    return name if name is not None and name in table.columns else None


def find_geometry(coords: Any) -> object | None:
    """The column of shapes that `coords` is or holds; None if it is something else."""
    if library_of(coords) == "shapely" and coords.geom_type == "Point":
        return [coords]
    if isinstance(coords, pd.DataFrame):
        name = active_geometry(coords)
        if name is None and coords.shape[1] != 1:
            return None
        coords = coords.iloc[:, 0] if name is None else coords[name]
    return coords if holds_geometry(coords) else None


def _as_shapes(column: object) -> np.ndarray:
    import shapely

    shapes = np.array(column, object)
    shapes[pd.isna(shapes)] = None
    others = np.flatnonzero(~shapely.is_valid_input(shapes))
    if others.size:
        raise TypeError(f"coords holds geometry, but something else at rows {listed(others)}.")
    shapes[shapely.is_empty(shapes)] = None
    return shapes


def _warn_of_heights(shapes: np.ndarray) -> None:
    import shapely

    heights = shapely.get_coordinates(shapes[shapely.has_z(shapes)], include_z=True)[:, 2]
    heights = heights[~np.isnan(heights)]
    if heights.size and np.ptp(heights) > 0:  # a constant, as in KML files, changes no distance
        warn(
            f"The geometry's z, from {heights.min():g} to {heights.max():g}, is ignored. To "
            "measure in three dimensions pass x, y and z in one unit as coords, for points with "
            ".get_coordinates(include_z=True). To ignore z without a warning use .force_2d()."
        )


def _degrees_per_unit(crs: "CRS") -> float:
    ratio = crs.axis_info[0].unit_conversion_factor / DEGREE
    return 1.0 if np.isclose(ratio, 1) else float(ratio)


def _centres(shapes: np.ndarray, half_turn: float) -> np.ndarray:
    import shapely

    centres = shapely.centroid(shapes)
    west, _, east, _ = shapely.bounds(shapes).T
    # The centroid of a shape that crosses the date line is half a world away.
    straddles = east - west > half_turn
    centres[straddles] = shapely.point_on_surface(shapes[straddles])
    return np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])


def _reproject(points: Points, crs: str) -> Points:
    import pyproj

    target = pyproj.CRS(crs)
    if points.crs == target:
        return points
    transformer = pyproj.Transformer.from_crs(points.crs, target, always_xy=True)
    return Points(np.column_stack(transformer.transform(*points.values.T)), target)


def read_points(column: object, crs: str | None) -> Points:
    """The centroids of a geometry column, in `crs` if one is given. Angles come out in degrees."""
    shapes = _as_shapes(column)
    _warn_of_heights(shapes)
    given_crs = getattr(getattr(column, "array", column), "crs", None)
    if given_crs is None:
        return Points(_centres(shapes, np.inf), None)
    scale = _degrees_per_unit(given_crs) if given_crs.is_geographic else 1.0
    points = Points(_centres(shapes, 180 / scale if given_crs.is_geographic else np.inf), given_crs)
    if scale != 1:  # grads, radians or seconds of arc
        from pyproj.crs import GeographicCRS

        points = Points(points.values * scale, GeographicCRS(datum=given_crs.datum))
        crs = crs or GREENWICH_DEGREES
    return points if crs is None else _reproject(points, crs)


def crs_name(crs: str) -> str:
    import pyproj

    return str(pyproj.CRS(crs).name)


def crs_unit(crs: str) -> str:
    import pyproj

    return str(pyproj.CRS(crs).axis_info[0].unit_name)


def other_meridian(crs: str) -> str | None:
    """The name of the meridian that longitudes are counted from, unless it is Greenwich."""
    import pyproj

    meridian = pyproj.CRS(crs).prime_meridian
    return meridian.name if meridian is not None and meridian.longitude else None
