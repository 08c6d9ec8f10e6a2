"""Dask collections, aligned so that they can be read a partition at a time."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.formulas import Side
from jesf.inputs.reading.training import Inputs, SiteReader, read_inputs
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.columns import is_lazy, is_names, is_scalar, to_numpy

FAN_IN = 4
Lazy = Any  # an array, frame, series or delayed value of Dask's
Part = dict[str, Any]  # the user's arguments that have rows, by name, for some of the rows
Total = TypeVar("Total")


def is_partitioned(arguments: Arguments) -> bool:
    return any(map(is_lazy, arguments.by_row().values()))


def _holds_rows(value: object) -> bool:
    return not (is_names(value) or is_scalar(value) or isinstance(value, Side))


def is_framed(value: object) -> bool:
    """Whether a value is a frame or a series, pandas's or Dask's, as opposed to an array."""
    return isinstance(getattr(value, "_meta", value), pd.Series | pd.DataFrame)


def line_up(arguments: Arguments) -> tuple[Arguments, dict[str, Lazy]]:
    """The arguments that hold no rows, and the others as collections partitioned alike."""
    given = {name: value for name, value in arguments.by_row().items() if value is not None}
    by_row = {name: value for name, value in given.items() if _holds_rows(value)}
    framed = [name for name, value in by_row.items() if is_lazy(value) and is_framed(value)]
    if framed and (len(framed) < len(by_row) or len({by_row[n].npartitions for n in framed}) > 1):
        raise ValueError(
            f"{', '.join(by_row)} are not partitioned alike. Put them in one Dask DataFrame, and "
            "pass their column names."
        )
    emptied: Part = dict.fromkeys(by_row)
    return replace(arguments, **emptied), by_row if framed else _chunked_alike(by_row)


def _as_part(*values: object, names: Sequence[str]) -> Part:
    return dict(zip(names, values, strict=True))


def to_parts(arguments: Arguments) -> tuple[Arguments, list[Part]]:
    """The arguments that hold no rows, and the others as a delayed Part for each partition."""
    rest, lazy = line_up(arguments)
    names = list(lazy)
    collections = list(lazy.values())
    if not is_framed(collections[0]):
        blocks = zip(*(array.to_delayed().ravel() for array in collections), strict=True)
        return rest, [_as_part(*block, names=names) for block in blocks]
    import dask.dataframe as dd

    # As one expression: Dask merges Parquet files by the share of their columns that is read, so
    # frames that it optimises apart end with different partitions.
    parts = dd.map_partitions(
        _as_part, *collections, names=names, meta=(None, object), enforce_metadata=False
    )
    return rest, parts.to_delayed()


def _as_dask_array(value: object) -> Lazy:
    """A value as a Dask array. A masked array keeps its mask, and a sparse one stays sparse."""
    import dask.array as da

    if is_lazy(value):
        return value
    array = sparse.csr_array(value) if sparse.issparse(value) else to_numpy(value)
    return da.from_array(array, chunks=-1, asarray=False)


def _chunked_alike(by_row: Part) -> dict[str, Lazy]:
    if "data" in by_row:
        raise TypeError("With Dask arrays, data= must be left out or be a Dask DataFrame.")
    arrays = [_as_dask_array(value) for value in by_row.values()]
    chunks = next(value for value in by_row.values() if is_lazy(value)).chunks[0]
    shapes = {name: array.shape for name, array in zip(by_row, arrays, strict=True)}
    if any(np.isnan(shape[0]) for shape in shapes.values()):
        raise ValueError("A Dask array has an unknown length: call .compute_chunk_sizes() on it.")
    if len({shape[0] for shape in shapes.values()}) > 1:
        raise ValueError(f"The arrays must have one row per observation; got shapes {shapes}.")
    return {n: a.rechunk((chunks, *a.shape[1:])) for n, a in zip(by_row, arrays, strict=True)}


def combine(tasks: Sequence[Lazy], function: Callable[[Total, Total], Total]) -> Total:
    """Reduce the tasks' results with `function` in a tree, on Dask's current scheduler."""
    from dask import delayed

    while len(tasks) > 1:
        groups = [tasks[start : start + FAN_IN] for start in range(0, len(tasks), FAN_IN)]
        tasks = [delayed(reduce)(function, list(group)) for group in groups]
    # pandas sets and restores filters. Racing threads can leave one that ignores all our warnings.
    with warnings.catch_warnings():
        total: Total = tasks[0].compute()
    return total


@dataclass(frozen=True)
class Partitions:
    arguments: Arguments  # without rows, and with what the formulas learnt
    reader: SiteReader
    parts: list[Part]

    def read(self, part: Part) -> Inputs:
        return read_inputs(replace(self.arguments, **part), self.reader, report=False)
