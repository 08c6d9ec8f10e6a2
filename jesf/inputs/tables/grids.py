"""The shape that xarray's values had before they became rows, and the way back to it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import xarray as xr

VARIABLE = "<variable>"  # stands among the dimensions for the variables of a Dataset
RESPONSE = "response"


class Stacking(NamedTuple):
    """How a cube's values became responses. With several dimensions each label is a tuple."""

    dims: tuple[Hashable, ...]
    name: Hashable  # of the one variable


def _index(labels: Sequence[Hashable]) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


def _response_axes(
    dims: tuple[Hashable, ...], responses: Sequence[Any]
) -> tuple[dict[Hashable, int], dict[Hashable, tuple[Hashable, pd.Index]]]:
    """The sizes and the coordinates of the dimensions that these responses span."""
    if not dims:
        return {}, {}
    by_dim = [list(responses)] if len(dims) == 1 else list(zip(*responses, strict=True))
    levels = [list(dict.fromkeys(labels)) for labels in by_dim]
    if list(product(*levels)) != list(zip(*by_dim, strict=True)):  # the labels form no full grid
        names = ["variable" if dim == VARIABLE else dim for dim in dims]
        coords = {
            name: (RESPONSE, _index(dim_labels))
            for name, dim_labels in zip(names, by_dim, strict=True)
        }
        return {RESPONSE: len(responses)}, dict(coords.items())
    indexes = dict(zip(dims, map(_index, levels), strict=True))
    sizes = {dim: len(index) for dim, index in indexes.items()}
    return sizes, {dim: (dim, index) for dim, index in indexes.items()}


@dataclass(frozen=True)
class Grid:
    """The cells of a cube, which in C order are the rows."""

    sizes: Mapping[Hashable, int]  # of the dimensions that span the rows
    skeleton: "xr.Dataset"  # all the cube's coordinates, and none of its values
    order: tuple[Hashable, ...]  # of all its dimensions
    attrs: Mapping[Hashable, Mapping[Hashable, object]] = field(default_factory=dict)  # by variable

    def fold(
        self,
        values: np.ndarray,
        stacking: Stacking,
        responses: Sequence[Hashable],
        *,
        flat: bool,
        is_whole: bool = False,
    ) -> "xr.DataArray | xr.Dataset":
        """Reshape values (n, R) into an xarray object with the cube's coordinates.

        `is_whole` says that they stand for the entire cube.
        """
        import xarray as xr

        sizes, coords = _response_axes(stacking.dims, responses)
        shape = (*self.sizes.values(), *sizes.values())
        array = xr.DataArray(values.reshape(shape), coords, [*self.sizes, *sizes], stacking.name)
        if is_whole:
            bare = [dim for dim in sizes if dim in self.order and dim not in self.skeleton.coords]
            array = array.drop_vars(bare).assign_coords(self.skeleton.coords)
        else:
            array = array.assign_coords(self._of_cells(besides=[*sizes, *coords]).coords)
        added = [dim for dim in array.dims if dim not in self.order]
        array = array.transpose(*added, *(dim for dim in self.order if dim in array.dims))
        if flat:
            array = array.isel(dict.fromkeys(sizes, 0))
        return self._by_variable(array)

    def maps(
        self, values: np.ndarray, sites: np.ndarray, stacking: Stacking, names: Sequence[Hashable]
    ) -> "xr.DataArray":
        """As `fold`, for values that depend on the rows' sites (n, D) alone, and not on time."""
        folded = cast("xr.DataArray", self.fold(values, stacking, names, flat=False))
        cube = sites.reshape(*self.sizes.values(), -1)
        repeated = [
            dim
            for axis, (dim, size) in enumerate(self.sizes.items())
            if size > 1 and not np.nan_to_num(np.diff(cube, axis=axis)).any()
        ]
        return folded.max(repeated) if repeated else folded  # which passes over missing times

    def unfold(self, array: "xr.DataArray", argument: str) -> np.ndarray:
        """Broadcast an array over the dimensions that span the rows, and flatten it to (n,)."""
        if others := [dim for dim in array.dims if dim not in self.sizes]:
            raise ValueError(f"{argument} varies over {others}, which the rows do not.")
        for dim in array.dims:
            known = self.skeleton.indexes.get(dim)
            is_other = known is not None and not known.equals(array.indexes.get(dim, known))
            if is_other or array.sizes[dim] != self.sizes[dim]:
                raise ValueError(f"{argument} has other values of {dim!r} than data. Align them.")
        return np.ravel(array.variable.set_dims(self.sizes).to_numpy())

    def _of_cells(self, besides: Sequence[Hashable]) -> "xr.Dataset":
        others = [dim for dim in self.skeleton.dims if dim not in self.sizes]
        return self.skeleton.drop_dims(others).drop_vars(besides, errors="ignore")

    def _by_variable(self, array: "xr.DataArray") -> "xr.DataArray | xr.Dataset":
        if VARIABLE in array.dims:
            dataset = array.to_dataset(VARIABLE)
            for name, variable in dataset.items():
                variable.attrs.update(self.attrs.get(name, {}))
            return dataset
        if VARIABLE in array.coords:
            array = array.drop_vars(VARIABLE).rename(array[VARIABLE].item())
        return array.assign_attrs(self.attrs.get(array.name, {}))
