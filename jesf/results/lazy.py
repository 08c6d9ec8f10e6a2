"""Predictions for Dask input, as Dask collections that line up with it.

They are made by `map_partitions` and `map_blocks`, so Dask knows that each partition of the result
has the rows of the same partition of the input. Otherwise it would match rows by their index,
which repeats from one Parquet file to the next.
"""

import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.reading.partitions import Lazy, is_framed, line_up
from jesf.inputs.rows import Arguments

# A function from rows in memory to results (n, R), such as the mean and its standard error.
Predict = Callable[[Arguments], Sequence[np.ndarray]]


class _OnPartition:
    """The task that predicts one partition. Its results stand side by side, to be computed once."""

    def __init__(self, predict: Predict, arguments: Arguments, names: Sequence[str]) -> None:
        self._predict = predict
        self._arguments = arguments
        self._names = names
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token  # or Dask would pickle the whole fit to name the task

    def __call__(self, *values: Any) -> pd.DataFrame | np.ndarray:
        part = dict(zip(self._names, values, strict=True))
        results = np.hstack(self._predict(replace(self._arguments, **part)))
        return pd.DataFrame(results, values[0].index) if is_framed(values[0]) else results


def _one_result(
    results: pd.DataFrame, columns: slice, names: list[Hashable], flat: bool
) -> pd.DataFrame | pd.Series:
    frame = results.iloc[:, columns].set_axis(names, axis=1)
    return frame.iloc[:, 0] if flat else frame


def predict_lazily(
    predict: Predict, arguments: Arguments, n_results: int, responses: list[Hashable], flat: bool
) -> list[Lazy]:
    """A Dask collection for each result of `predict`. With `flat` they lack the responses' axis."""
    rest, lazy = line_up(arguments)
    task = _OnPartition(predict, rest, list(lazy))
    collections = list(lazy.values())
    first = collections[0]
    width = n_results * len(responses)
    spans = [slice(start, start + len(responses)) for start in range(0, width, len(responses))]
    if is_framed(first):
        import dask.dataframe as dd

        empty = pd.DataFrame(np.empty((0, width)), first._meta.index)
        results = dd.map_partitions(task, *collections, meta=empty, token="predict")
        cuts = [(span, responses, flat) for span in spans]
        return [
            results.map_partitions(_one_result, *cut, meta=_one_result(empty, *cut)) for cut in cuts
        ]

    import dask.array as da

    matrices = [array[:, None] if array.ndim == 1 else array for array in collections]
    chunks = first.chunks[0], (width,)
    results = da.map_blocks(task, *matrices, chunks=chunks, meta=np.empty((0, 0)))
    return [results[:, span.start if flat else span] for span in spans]
