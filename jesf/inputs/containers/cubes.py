"""xarray: the named coordinates span the rows, and the other dimensions the responses."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jesf.inputs import formulas
from jesf.inputs.containers.cells import Cells, as_dataset, find_degrees, merged, outline_of
from jesf.inputs.containers.cube_exposures import matrices_by_response
from jesf.inputs.containers.spooling import spool
from jesf.inputs.reading.new_rows import needed_columns
from jesf.inputs.reading.training import parse_formula, used_columns
from jesf.inputs.rows import Arguments, Labels
from jesf.inputs.tables.cf import decoded, inheritable
from jesf.inputs.tables.columns import Columns, as_columns, as_names, check_names, is_names
from jesf.inputs.tables.frames import Needed, Table
from jesf.inputs.tables.grids import VARIABLE, Grid, Stacking
from jesf.inputs.tables.libraries import is_xarray
from jesf.messages import listed


def _is_table(data: object, needed: Needed) -> bool:
    """Whether a Dataset can be read as a table: the variables in use lie along one dimension."""
    if not isinstance(data, xr.Dataset):
        return False
    names = {name for names in needed.values() for name in names}
    if not names <= set(data.data_vars):
        return False
    shapes = {data[name].dims for name in names}
    return len(shapes) <= 1 and all(len(dims) == 1 for dims in shapes)


def holds_sites(value: Any, names: Sequence[Hashable]) -> bool:
    """Whether an xarray object is a container of sites with the coordinates `names`.

    A DataArray with a row for each site counts as plain values, whatever its coordinates.
    """
    known = as_dataset(value).variables
    if not names or not all(name in known for name in names):
        return False
    spanned = {dim for name in names for dim in known[name].dims}
    return len(spanned) > 1 or not isinstance(value, xr.DataArray)


def _weightless(weights: object, dataset: xr.Dataset, like: xr.DataArray) -> np.ndarray | None:
    """A flat mask of the values of `like` that have a zero weight; None if no weights fit it."""
    given = [dataset[name] for name in as_names(weights)] if is_names(weights) else [weights]
    given = list(weights.values()) if isinstance(weights, xr.Dataset) else given
    arrays = [array for array in given if isinstance(array, xr.DataArray)]
    fitting = [array for array in arrays if array.sizes.items() <= like.sizes.items()]
    masks = [(decoded(array).variable == 0).set_dims(dict(like.sizes)) for array in fitting]
    return np.any(masks, axis=0).ravel() if masks else None


def _evaluated(
    side: formulas.Side, dataset: xr.Dataset, weights: object
) -> dict[Hashable, xr.DataArray]:
    """A formula's responses, computed elementwise on the cube."""
    plain = [side.factors[label].column for term in side.terms for label in term]
    if None not in plain and len(plain) == len(side.terms):
        return {name: dataset[name] for name in plain}
    arrays = xr.broadcast(*(decoded(dataset[name]) for name in side.columns))
    frame = pd.DataFrame({array.name: array.to_numpy().ravel() for array in arrays})
    like = arrays[0]
    side, values = formulas.responses(side, frame, _weightless(weights, dataset, like))
    return {
        name: xr.DataArray(column.reshape(like.shape), like.coords, like.dims)
        for name, column in zip(side.names, values.T, strict=True)
    }


def _variables(
    arguments: Arguments, dataset: xr.Dataset, cells: Cells, taken: set[Hashable]
) -> xr.Dataset:
    """The variables that are the responses."""
    y = arguments.y
    if isinstance(y, formulas.Side):
        return xr.Dataset(_evaluated(y, dataset, arguments.weights))
    if is_names(y):
        return dataset.reset_coords(set(as_names(y)) & set(dataset.coords))[as_names(y)]
    if not is_xarray(y):
        raise TypeError(
            "With an xarray object as data, y must be a formula, names of its variables, or a "
            f"DataArray; got {type(y).__name__}."
        )
    offered = as_dataset(y)
    if isinstance(y, xr.DataArray):
        return offered
    names = [name for name in offered.data_vars if name not in taken]
    return offered[[name for name in names if cells.sizes.keys() <= set(offered[name].dims)]]


def _as_one(variables: xr.Dataset, cells: Cells) -> xr.DataArray:
    shapes = {name: array.dims for name, array in variables.items()}
    if not shapes or not all(cells.sizes.keys() <= set(dims) for dims in shapes.values()):
        raise ValueError(
            f"y must span {listed(cells.sizes)}, as the sites do; "
            f"got {listed(shapes.items()) or 'no such variable'}."
        )
    if len(set(map(frozenset, shapes.values()))) > 1:
        raise ValueError(
            f"The responses must have the same dimensions; got {listed(shapes.items())}. Name "
            "those that belong together, as in jesf.resf(['a', 'b'], data=...)."
        )
    if len(shapes) == 1:
        return next(iter(variables.values()))
    return variables.to_dataarray(VARIABLE)


def _labels(cube: xr.DataArray, dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
    indexes = [cube.get_index(dim) for dim in dims]
    for dim, index in zip(dims, indexes, strict=True):
        if index.has_duplicates:
            doubled = listed(index[index.duplicated()].unique())
            raise ValueError(f"The coordinate {dim!r} names the responses, but repeats {doubled}.")
    if not dims:
        return (cube.name,)
    return tuple(indexes[0]) if len(dims) == 1 else tuple(product(*indexes))


def _response_dims(cube: xr.DataArray, cells: Cells) -> tuple[Hashable, ...]:
    return tuple(dim for dim in cube.dims if dim not in cells.sizes)


def _responses(cube: xr.DataArray, cells: Cells) -> tuple[Columns, Stacking]:
    others = _response_dims(cube, cells)
    names = _labels(cube, others)
    n_cells = prod(cells.sizes.values())
    # In the order in which the values lie, so that the usual cubes are not copied.
    if cube.dims[0] in cells.sizes:
        matrix = spool(cube.transpose(*cells.sizes, *others).data).reshape(n_cells, len(names))
    else:
        matrix = spool(cube.transpose(*others, *cells.sizes).data).reshape(len(names), n_cells).T
    return Columns(as_columns(matrix, "y").values, names, not others), Stacking(others, cube.name)


def _flattened(
    arguments: Arguments,
    cells: Cells,
    needed: Needed,
    formula: object,
    time: object,
    matrices: Mapping[str, np.ndarray],
) -> Arguments:
    """The arguments other than y, with the cube's cells as rows.

    `formula` and `time` are the model's, which the arguments of new rows may leave out. `matrices`
    has any weights and offset that vary along the responses.
    """
    needed = {argument: names for argument, names in needed.items() if argument not in matrices}

    def by_row(value: object, argument: str) -> object:
        return matrices[argument] if argument in matrices else cells.flatten(value, argument)

    dated = formulas.dated_columns(formula) if isinstance(formula, formulas.Side) else set()
    return replace(
        arguments,
        data=cells.frame(needed, dated),
        calendar=cells.calendar(time),
        x=cells.flatten(arguments.x, "X"),
        weights=by_row(arguments.weights, "weights"),
        offset=by_row(arguments.offset, "offset"),
        offset_name=arguments.offset if isinstance(arguments.offset, str) else None,
        groups=cells.flatten(arguments.groups, "groups"),
        blocks=cells.flatten(arguments.blocks, arguments.blocks_label),
        time=cells.flatten(arguments.time, "time"),
    )


def unpack(arguments: Arguments) -> Arguments:
    dataset = merged(arguments.y, arguments.data)
    outline = outline_of(dataset)
    coords = as_names(arguments.coords)
    check_names(outline, coords, "coords")
    cells = Cells.spanned_by(dataset, coords, arguments.time, arguments.blocks)
    off_cells = [name for name in outline if name not in dataset.data_vars or not cells.has(name)]
    parsed = parse_formula(arguments, Table(outline), off_cells)
    needed = used_columns(parsed, outline)
    if _is_table(arguments.data, needed) and not isinstance(arguments.y, xr.Dataset):
        return arguments
    for argument, names in needed.items():
        check_names(outline, names, argument)
    needed = used_columns(replace(parsed, y=None), outline)
    taken = {name for names in needed.values() for name in names}
    variables = _variables(parsed, dataset, cells, taken)
    variables = variables.assign({name: decoded(raw).variable for name, raw in variables.items()})
    cube = _as_one(variables, cells)
    cells = cells.ordered_like(cube)
    dims = _response_dims(cube, cells)
    matrices = matrices_by_response(parsed, cells, dims, _labels(cube, dims))
    flattened = _flattened(parsed, cells, needed, parsed.x, parsed.time, matrices)
    y, stacking = _responses(cube, cells)
    attrs = {name: inheritable(array.attrs) for name, array in variables.items()}
    grid = replace(cells.grid(cube), attrs=attrs)
    degrees = find_degrees(dataset, coords, list(variables))
    return replace(flattened, y=y, grid=grid, stacking=stacking, in_degrees=degrees)


def unpack_new(labels: Labels, arguments: Arguments) -> Arguments:
    dataset = as_dataset(arguments.data)
    outline = outline_of(dataset)
    needed = needed_columns(labels, arguments, outline)
    if labels.stacking is None and _is_table(arguments.data, needed):
        return arguments
    if not needed["coords"]:
        raise ValueError("Pass coords=: the names of the grid's coordinates, such as ['x', 'y'].")
    for argument, names in needed.items():
        check_names(outline, names, argument)
    time = labels.time if arguments.time is None else arguments.time
    blocks = [grouping.name for grouping in labels.block_groups]
    blocks = blocks if arguments.blocks is None else [arguments.blocks]
    cells = Cells.spanned_by(dataset, needed["coords"], time, *blocks)
    like = next(
        (array for array in dataset.values() if cells.sizes.keys() <= set(array.dims)), None
    )
    cells = cells if like is None else cells.ordered_like(like)
    if arguments.offset is None and isinstance(labels.offset, str):
        arguments = replace(arguments, offset=labels.offset)
    dims = () if labels.stacking is None else labels.stacking.dims
    matrices = matrices_by_response(arguments, cells, dims, labels.responses)
    flattened = _flattened(arguments, cells, needed, labels.covariates.formula, time, matrices)
    return replace(flattened, grid=cells.grid(like))


def has_values(cube: Any, grid: Grid) -> np.ndarray | bool:
    """A mask (n,) of the cells where each variable that spans the grid has some value."""
    spanning = [
        array for array in as_dataset(cube).values() if grid.sizes.keys() <= set(array.dims)
    ]
    masks = [
        decoded(array).notnull().any(set(array.dims) - grid.sizes.keys()) for array in spanning
    ]
    flat = [mask.transpose(*grid.sizes).to_numpy().ravel() for mask in masks]
    return np.asarray(np.all(flat, axis=0)) if flat else True
