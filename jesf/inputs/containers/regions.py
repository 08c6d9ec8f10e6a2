"""Areas, regions and folds: arguments with a value per row that are no part of the model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.containers import annotated
from jesf.inputs.roles.groups import as_table
from jesf.inputs.rows import Arguments, Rows
from jesf.inputs.tables.columns import (
    as_names,
    check_lengths,
    holds_numbers,
    is_names,
    is_scalar,
    shared_index,
    to_floats,
    to_pandas,
)
from jesf.inputs.tables.frames import Table, is_table
from jesf.inputs.tables.grids import Grid
from jesf.inputs.tables.libraries import is_anndata, is_xarray
from jesf.messages import listed

RESERVED = "response", "estimate", "std_error", "conf_low", "conf_high"


class Regions(NamedTuple):
    """The regions over which rows are summed, with each row's area."""

    labels: pd.DataFrame  # a row for each region
    of_rows: np.ndarray  # (n,) each row's region
    areas: np.ndarray  # (n,)

    def as_matrix(self) -> sparse.csc_array:
        """The areas as a sparse (regions, n) matrix, with no entry for a row of zero area."""
        rows = np.flatnonzero(self.areas)
        shape = len(self.labels), len(self.areas)
        return sparse.csc_array((self.areas[rows], (self.of_rows[rows], rows)), shape)


def _named(value: object, argument: str, holder: Any, grid: Grid | None) -> pd.DataFrame:
    names = as_names(value)
    if is_xarray(holder):
        known = [*getattr(holder, "data_vars", ()), *holder.coords]
        if absent := [name for name in names if name not in known]:
            raise ValueError(f"{argument} names {listed(absent)}, but data has {listed(known)}.")
        columns = {name: columns_of(holder[name], argument, None, grid) for name in names}
        return pd.DataFrame({name: table.iloc[:, 0] for name, table in columns.items()})
    holder = annotated.obs_of(holder) if is_anndata(holder) else holder
    if not is_table(holder):
        raise ValueError(f"{argument}={value!r} names columns, so pass the table as data=.")
    return Table(holder).pick(names, argument)


def columns_of(value: Any, argument: str, holder: object, grid: Grid | None) -> pd.DataFrame:
    """An argument as a table, from its values or from names in `holder`.

    A cube's values are broadcast over `grid`.
    """
    if is_names(value) and (isinstance(value, str) or len(set(value)) == len(value)):
        return _named(value, argument, holder, grid)
    if grid is not None and is_xarray(value):
        return pd.DataFrame({value.name or argument: grid.unfold(value, argument)})
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and all(isinstance(part, pd.Series) for part in value):
        value = pd.concat(value, axis=1)
    value = to_pandas(value)
    table = as_table(value, argument)
    if isinstance(value, pd.Series | pd.DataFrame):
        shared_index({"data": holder, argument: value})
    has_names = isinstance(value, pd.DataFrame) or getattr(value, "name", None) is not None
    return table if has_names or table.shape[1] > 1 else table.set_axis([argument], axis=1)


def _areas(area: object, holder: object, grid: Grid | None, n_rows: int) -> np.ndarray:
    if not n_rows:
        raise ValueError("There are no rows to sum over.")
    values = np.full(n_rows, area) if area is None or is_scalar(area) else area
    table = columns_of(values, "area", holder, grid)
    if area is None or table.shape[1] > 1 or not holds_numbers(table.iloc[:, 0]):
        raise TypeError(
            "area must be a number, one for each row, or the name of a column. For a cube it may "
            "be a DataArray."
        )
    areas = to_floats(table.iloc[:, 0])
    check_lengths({"data": (n_rows,), "area": areas.shape})
    if (wrong := np.flatnonzero(~(np.isfinite(areas) & (areas >= 0)))).size:
        raise ValueError(
            f"area is negative or missing at rows {listed(wrong)}. Zero leaves a row out."
        )
    return areas


def read_regions(
    area: object, by: object, given: Arguments, grid: Grid | None, n_rows: int
) -> Regions:
    """Check `area` and `by`. `given` holds the arguments of the new rows, as they came."""
    holders = given.data, given.x, given.coords
    holder = next((h for h in holders if is_table(h) or is_xarray(h) or is_anndata(h)), None)
    areas = _areas(area, holder, grid, n_rows)
    if by is None:
        return Regions(pd.DataFrame(index=[0]), np.zeros(n_rows, int), areas)
    labels = columns_of(by, "by", holder, grid).reset_index(drop=True)
    check_lengths({"data": (n_rows,), "by": labels.shape[:1]})
    if taken := [name for name in labels if name in RESERVED]:
        raise ValueError(f"by names {listed(taken)}, as the result does a column. Rename it.")
    if (missing := np.flatnonzero(labels.isna().any(axis=1) & (areas > 0))).size:
        raise ValueError(
            f"by is missing at rows {listed(missing)}. An area of zero leaves one out."
        )
    groups = labels.groupby(list(labels), observed=True)
    of_rows = groups.ngroup().fillna(0).to_numpy(int)
    return Regions(groups.size().index.to_frame(index=False), of_rows, areas)


def read_folds(folds: object, rows: Rows, grid: Grid | None) -> np.ndarray:
    """(n,) each training row's fold, as an integer code of its label."""
    if isinstance(folds, str):
        raise ValueError(f"folds takes the labels themselves, as in data[{folds!r}].")
    values = grid.unfold(folds, "folds") if grid and is_xarray(folds) else to_pandas(folds)
    labels = as_table(values, "folds")
    check_lengths({"the fit": rows.keep.shape, "folds": labels.shape[:1]})
    if rows.index is not None:
        shared_index({"The fit's rows": rows.index.to_series(), "folds": folds})
    if (missing := np.flatnonzero(labels.isna().any(axis=1) & rows.keep)).size:
        raise ValueError(f"folds is missing at rows {listed(missing)}.")
    return np.asarray(labels.groupby(list(labels), observed=True).ngroup().fillna(-1), int)
