"""Weights and offsets that vary along the dimensions of a cube's responses."""

from collections.abc import Hashable, Sequence
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from jesf.inputs import formulas
from jesf.inputs.containers.cells import Cells, check_aligned, outline_of
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.cf import decoded
from jesf.inputs.tables.columns import check_names
from jesf.inputs.tables.grids import VARIABLE
from jesf.messages import listed

EACH = "<response>"  # the dimension along which the responses are picked


def _named(text: str, argument: str, cells: Cells) -> xr.DataArray | None:
    """The variable that `text` names, or the value of an offset's expression.

    None if it varies only over the cells.
    """
    dataset = cells.dataset
    outline = outline_of(dataset)
    side = formulas.parse_expression(text, outline, argument) if argument == "offset" else None
    names = [text] if side is None else side.columns
    check_names(outline, names, argument)
    if all(map(cells.has, names)):
        return None
    if side is None:
        return dataset[text]
    arrays = xr.broadcast(*(decoded(dataset[name].compute()) for name in names))
    frame = pd.DataFrame({array.name: array.to_numpy().ravel() for array in arrays})
    values = formulas.evaluate_expression(side, frame, argument).to_numpy()
    return xr.DataArray(values.reshape(arrays[0].shape), arrays[0].coords, arrays[0].dims)


def _varying(value: object, argument: str, cells: Cells) -> xr.DataArray | None:
    """The values of weights or an offset if they have a dimension beyond the cells', or None."""
    if isinstance(value, str):
        value = _named(value, argument, cells)
    if not isinstance(value, xr.DataArray | xr.Dataset) or set(value.dims) <= cells.sizes.keys():
        return None
    check_aligned(value, cells.dataset, argument)
    if isinstance(value, xr.DataArray):
        return decoded(value.compute())
    return value.compute().map(decoded).to_dataarray(VARIABLE)


def _as_matrix(
    array: xr.DataArray, argument: str, cells: Cells, labels: dict[Hashable, Sequence[Hashable]]
) -> np.ndarray:
    """The array as (n, R), picked by each response's label along each dimension."""
    if VARIABLE in array.dims and VARIABLE not in labels and array.sizes[VARIABLE] == 1:
        array = array.squeeze(VARIABLE)
    picks = {}
    for dim in (dim for dim in array.dims if dim not in cells.sizes):
        along = "its variables" if dim == VARIABLE else repr(dim)
        if dim not in labels:
            raise ValueError(
                f"{argument} varies along {along}, but neither the sites nor the responses do. "
                "Select or average along it."
            )
        wanted = pd.Index(labels[dim], tupleize_cols=False)
        positions = array.get_index(dim).get_indexer(wanted)
        if (positions < 0).any():
            absent = listed(wanted[positions < 0].unique())
            raise ValueError(f"{argument} lacks {absent} along {along}.")
        picks[dim] = xr.Variable(EACH, positions)
    picked = array.variable.isel(picks)
    spread = picked.set_dims({**cells.sizes, EACH: picked.sizes.get(EACH, 1)})
    return np.asarray(spread).reshape(prod(cells.sizes.values()), -1)


def matrices_by_response(
    arguments: Arguments, cells: Cells, dims: Sequence[Hashable], responses: Sequence[Hashable]
) -> dict[str, np.ndarray]:
    """The weights and the offset as (n, R), if they vary along the responses' `dims`."""
    by_dim = zip(*responses, strict=True) if len(dims) > 1 else [responses]
    labels = dict(zip(dims, by_dim, strict=False))
    given = {"weights": arguments.weights, "offset": arguments.offset}
    arrays = {name: _varying(value, name, cells) for name, value in given.items() if dims}
    return {
        name: _as_matrix(array, name, cells, labels)
        for name, array in arrays.items()
        if array is not None
    }
