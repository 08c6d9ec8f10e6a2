"""The cells of an xarray object, as the rows of a table."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jesf.inputs.formulas import Side
from jesf.inputs.tables.cf import decoded
from jesf.inputs.tables.columns import as_names, is_names, is_scalar
from jesf.inputs.tables.dates import calendar_days, holds_calendar_dates
from jesf.inputs.tables.grids import VARIABLE, Grid
from jesf.inputs.tables.libraries import is_xarray, library_of
from jesf.messages import listed

UNNAMED = "response"
# As the CF conventions spell them. A rotated pole's are plain degrees.
EAST = re.compile(r"degrees?_?(east|E)")
NORTH = re.compile(r"degrees?_?(north|N)")
OF_CRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}  # attributes, of CF and of GDAL
OTHER_ANGLE = re.compile(r'UNIT\["(grad|gon|radian|arc-)', re.IGNORECASE)


def as_dataset(value: Any) -> xr.Dataset:
    if isinstance(value, xr.DataArray):
        is_free = value.name is not None and value.name not in value.coords
        return value.to_dataset(name=value.name if is_free else UNNAMED)
    if isinstance(value, xr.Coordinates):
        return value.to_dataset()
    if not isinstance(value, xr.Dataset):
        raise TypeError(f"jesf takes xarray's DataArray and Dataset; got {type(value).__name__}.")
    return value


def outline_of(dataset: xr.Dataset) -> pd.DataFrame:
    """An empty table with a column for each variable and dimension of the dataset."""
    return pd.DataFrame(columns=list(dict.fromkeys([*dataset.variables, *dataset.dims])))


def check_aligned(value: Any, dataset: xr.Dataset, argument: str) -> None:
    try:
        xr.align(value, dataset, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{argument} is not on the grid of the data. Put it there with .reindex_like() or "
            f".interp_like(). ({error})"
        ) from None


def merged(y: object, data: object) -> xr.Dataset:
    """One Dataset of all that the arguments may name: `data` with y's coordinates, or else y."""
    if data is None or not is_xarray(y):
        return as_dataset(y if data is None else data)
    dataset = as_dataset(data)
    responses = as_dataset(y)
    check_aligned(responses, dataset, "y")
    extra_coords = {
        name: coord for name, coord in responses.coords.items() if name not in dataset.variables
    }
    return dataset.assign_coords(extra_coords)


def _grid_mappings(dataset: xr.Dataset, responses: Sequence[Hashable]) -> list[xr.DataArray]:
    """The variables that hold the CRS: those that the responses name, or else any."""
    arrays = [dataset[name] for name in responses if name in dataset.variables]
    named = [(array.encoding | array.attrs).get("grid_mapping") for array in arrays]
    if mappings := [dataset[name] for name in named if name in dataset.variables]:
        return mappings
    # xarray's arithmetic drops `grid_mapping`, but keeps the coordinate that it named.
    return [
        dataset[name]
        for name, variable in dataset.variables.items()
        if variable.attrs.keys() & OF_CRS
    ]


def _is_in_degrees(mapping: xr.DataArray) -> bool:
    wkt = str(mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref", "")))
    if OTHER_ANGLE.search(wkt):
        return False
    if "grid_mapping_name" in mapping.attrs:
        return str(mapping.attrs["grid_mapping_name"]) == "latitude_longitude"
    return wkt.startswith(("GEOGCS", "GEOGCRS"))


def _may_be_angle(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is an axis of the raster whose unit is degrees or is not given."""
    is_axis = coordinate.name in (*coordinate.dims, "x", "y")
    return is_axis and str(coordinate.attrs.get("units", "degree")).lower().startswith("deg")


def find_degrees(
    dataset: xr.Dataset, coords: Sequence[Hashable], responses: Sequence[Hashable]
) -> bool:
    """Whether the coordinates are longitude and latitude, by their units or a raster's CRS."""
    if len(coords) != 2:
        return False
    first, second = (str(dataset[name].attrs.get("units")) for name in coords)
    if NORTH.fullmatch(first) and EAST.fullmatch(second):
        raise ValueError("coords is swapped: give longitude first, then latitude.")
    if EAST.fullmatch(first) and NORTH.fullmatch(second):
        return True
    mappings = _grid_mappings(dataset, responses)
    is_geographic = bool(mappings) and all(map(_is_in_degrees, mappings))
    return is_geographic and all(_may_be_angle(dataset[name]) for name in coords)


@dataclass(frozen=True)
class Cells:
    dataset: xr.Dataset
    sizes: Mapping[Hashable, int]  # of the dimensions that span them

    @staticmethod
    def spanned_by(dataset: xr.Dataset, coords: Sequence[Hashable], *extra_axes: object) -> "Cells":
        """The cells spanned by `coords`, and by any times or replicates in `extra_axes`."""
        arrays = [dataset[name] for name in reversed(coords)]  # y before x, as maps want them
        for axis in extra_axes:
            if isinstance(axis, str) and (axis in dataset.variables or axis in dataset.dims):
                arrays.insert(0, dataset[axis])
            elif isinstance(axis, xr.DataArray):
                arrays.insert(0, axis)
        return Cells(dataset, {dim: size for array in arrays for dim, size in array.sizes.items()})

    def ordered_like(self, cube: xr.DataArray) -> "Cells":
        return replace(self, sizes={dim: self.sizes[dim] for dim in cube.dims if dim in self.sizes})

    def has(self, name: Hashable) -> bool:
        """Whether a variable has one value for each cell."""
        return set(self.dataset[name].dims) <= self.sizes.keys()

    def grid(self, cube: xr.DataArray | None) -> Grid:
        skeleton = (self.dataset if cube is None else cube).coords.to_dataset()
        order = tuple(self.sizes if cube is None else cube.dims)
        order = tuple(dim for dim in order if dim != VARIABLE)
        return Grid(self.sizes, skeleton.compute(), order)

    def _column(self, array: xr.DataArray, argument: str, keep_dates: bool = False) -> pd.Series:
        if others := [dim for dim in array.dims if dim not in self.sizes]:
            raise ValueError(
                f"{argument} uses {array.name!r}, which varies along {listed(others)}. Each step "
                "along that is a separate response, and all must share their covariates. Select or "
                "average along it; or pass it as time= or replicates=, which makes a row of each "
                "cell at each step. For a map of trends, use replicates= with varying=."
            )
        values = decoded(array.compute()).to_numpy()
        # As days, a climate model's dates can be used directly as a trend in a formula.
        if not keep_dates and holds_calendar_dates(values.ravel()):
            values = calendar_days(values).values
        if values.dtype != object:
            return pd.Series(self._spread(array.dims, values), name=array.name)
        # By position, since xarray would turn dates with a time zone into nanoseconds.
        positions = self._spread(array.dims, np.arange(values.size).reshape(values.shape))
        return pd.Series(values.ravel(), name=array.name).take(positions).reset_index(drop=True)

    def _spread(self, dims: Sequence[Hashable], values: np.ndarray) -> np.ndarray:
        """Broadcast values over the cells, and flatten them to (n,)."""
        return np.asarray(xr.Variable(dims, values).set_dims(dict(self.sizes))).ravel()

    def frame(
        self, needed: Mapping[str, Sequence[Hashable]], dated: Collection[Hashable]
    ) -> pd.DataFrame:
        """A table of the variables in `needed`. cftime's dates become days, unless `dated`."""
        users = {name: argument for argument, names in needed.items() for name in names}
        columns = {
            name: self._column(self.dataset[name], user, keep_dates=name in dated)
            for name, user in users.items()
        }
        return pd.DataFrame(columns, pd.RangeIndex(prod(self.sizes.values())))

    def calendar(self, time: object) -> str | None:
        """The clock of `time` if it holds cftime's dates, which is lost once they are days."""
        if is_names(time):
            time = self.dataset[as_names(time)[0]]
        if not isinstance(time, xr.DataArray) and library_of(time) != "cftime":
            return None
        values = np.asarray(time).ravel()
        return calendar_days(values).clock if holds_calendar_dates(values) else None

    def flatten(self, value: Any, argument: str) -> object:
        """Broadcast an argument's values over the cells, as rows. Names and numbers pass."""
        if value is None or isinstance(value, Side) or is_names(value) or is_scalar(value):
            return value
        if isinstance(value, date | np.datetime64):
            value = xr.DataArray(pd.Timestamp(value))
        elif library_of(value) == "cftime":
            value = xr.DataArray(value)
        if not isinstance(value, xr.DataArray | xr.Dataset):
            raise TypeError(
                f"Beside a cube, {argument} must be a name or a DataArray, whose dimensions say "
                f"where each value belongs; got {type(value).__name__}."
            )
        check_aligned(value, self.dataset, argument)
        if isinstance(value, xr.DataArray) and argument == "X":
            extra_dims = [dim for dim in value.dims if dim not in self.dataset.dims]
            value = value.to_dataset(extra_dims[0]) if len(extra_dims) == 1 else value
        if isinstance(value, xr.DataArray):
            return self._column(value, argument)
        return pd.DataFrame({name: self._column(array, argument) for name, array in value.items()})
