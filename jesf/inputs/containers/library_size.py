"""The library sizes of an AnnData: the total count of each row."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jesf.inputs.containers import annotated
from jesf.inputs.containers.annotated import AnnData
from jesf.inputs.rows import Arguments, Library
from jesf.inputs.tables.columns import (
    Matrix,
    as_columns,
    as_names,
    check_lengths,
    is_names,
    to_floats,
)
from jesf.inputs.tables.libraries import is_raw
from jesf.inputs.tables.values import holds_counts, row_totals

COVARIATE = "log_library_size"
COUNT_LAYER = re.compile("count|raw|umi", re.IGNORECASE)
TOTAL_COLUMN = re.compile(r"total_counts|n_counts|nCount_\w+|sum_umi")  # scanpy's, Seurat's, …


def _possible_counts(adata: AnnData) -> Iterator[Matrix]:
    """The matrices that may hold raw counts, the likeliest first. Each is read on demand."""
    layers = [] if is_raw(adata) else [name for name in adata.layers if name is not None]
    for layer in filter(COUNT_LAYER.search, layers):
        yield annotated.responses(adata, layer).values
    for holder in (adata, getattr(adata, "raw", None)):
        if holder is not None and holder.X is not None:
            yield annotated.responses(holder).values


def count_totals(adata: AnnData, obs: pd.DataFrame) -> np.ndarray:
    """(n,) each row's total of the raw counts behind normalised values."""
    for matrix in filter(holds_counts, _possible_counts(adata)):
        return row_totals(matrix)
    for name in filter(TOTAL_COLUMN.fullmatch, map(str, obs.columns)):
        return to_floats(obs[name])
    raise ValueError(
        "library_size=True needs the counts behind these values, as layers['counts'], or their "
        "totals, as obs['total_counts']. The AnnData has neither."
    )


def _log(totals: np.ndarray) -> np.ndarray:
    """The log of the totals, with NaN where a total is zero."""
    return np.log(np.where(totals > 0, totals, np.nan))


def _with_column(x: object, obs: pd.DataFrame) -> object:
    """X, in whatever form it was given, with the log library size as its last column."""
    if isinstance(x, str) and x not in obs.columns:
        return f"{x} + {COVARIATE}"
    if x is None or is_names(x):
        return [*as_names(x), COVARIATE]
    given = as_columns(x, "X")
    check_lengths({"y": obs.shape, "X": given.values.shape})
    names = given.names or [f"x{k}" for k in range(given.values.shape[1])]
    index = x.index if isinstance(x, pd.Series | pd.DataFrame) else obs.index
    frame = pd.DataFrame(np.asarray(given.values), index, names)
    return frame.assign(**{COVARIATE: obs[COVARIATE].to_numpy()})


def with_covariate(arguments: Arguments, adata: AnnData) -> Arguments:
    """Add the log library size to X, in the unpacked arguments of a Gaussian model."""
    totals = count_totals(adata, arguments.data)
    obs = arguments.data.assign(**{COVARIATE: _log(np.where(totals == 0, 1, totals))})
    return replace(arguments, data=obs, x=_with_column(arguments.x, obs), totals=totals)


def for_new_rows(library: Library, arguments: Arguments, adata: AnnData) -> Arguments:
    """Add the new rows' log library sizes, as covariate or offset, unless the user gave them."""
    if library.is_covariate and COVARIATE not in arguments.data:
        obs = arguments.data.assign(**{COVARIATE: _log(count_totals(adata, arguments.data))})
        has_matrix = not (arguments.x is None or is_names(arguments.x))
        x = _with_column(arguments.x, obs) if has_matrix else arguments.x
        return replace(arguments, data=obs, x=x)
    if (
        not library.is_covariate
        and arguments.offset is None
        and adata.n_vars == library.n_responses
    ):
        totals = row_totals(annotated.responses(adata, library.layer).values)
        return replace(arguments, offset=_log(totals))
    return arguments
