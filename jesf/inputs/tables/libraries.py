"""Converting Polars and Arrow objects to pandas, by way of narwhals.

Columns are converted one by one: both libraries' own conversions turn integers with a null into
floats, where large ids merge, and Polars's needs pyarrow.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_raw(value: object) -> bool:
    """Whether a value is the `.raw` of an AnnData."""
    return library_of(value) == "anndata" and type(value).__name__ == "Raw"


def is_anndata(value: object) -> bool:
    return is_raw(value) or any(kind.__name__ == "AnnData" for kind in type(value).__mro__)


def is_xarray(value: object) -> bool:
    return library_of(value) == "xarray"


def is_foreign(value: object) -> bool:
    return library_of(value) in ("polars", "pyarrow")


def is_foreign_table(value: object) -> bool:
    return is_foreign(value) and hasattr(type(value), "schema")


def _nullable(column: nw.Series[Any]) -> ExtensionArray:
    missing = column.is_null().to_numpy()
    if column.dtype == nw.Boolean:
        return pd.arrays.BooleanArray(column.fill_null(False).to_numpy().copy(), missing.copy())
    return pd.arrays.IntegerArray(column.fill_null(0).to_numpy().copy(), missing.copy())


def _values(column: nw.Series[Any]) -> np.ndarray | ExtensionArray | pd.Series:
    kind = column.dtype
    native = column.to_native()
    if kind in (nw.Struct, nw.Array, nw.Int128, nw.UInt128):  # no NumPy vector holds these
        return np.fromiter(column.to_list(), object, len(column))
    if (kind.is_integer() or kind == nw.Boolean) and column.null_count():
        return _nullable(column)
    if library_of(native) == "pyarrow":
        return native.to_pandas()  # which knows dictionaries, and pandas's own types
    if kind == nw.Enum:
        return pd.Categorical(column.to_numpy(), native.dtype.categories.to_list())
    if isinstance(kind, nw.Datetime) and kind.time_zone:  # NumPy has the same instants in UTC
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    return column.to_numpy()


def to_series(column: Any) -> pd.Series:
    """Convert a Polars series or an Arrow array to pandas."""
    if library_of(column) == "pyarrow" and not hasattr(column, "chunks"):
        import pyarrow

        column = pyarrow.chunked_array([column])
    wrapped = nw.from_native(column, series_only=True)
    return pd.Series(_values(wrapped), name=wrapped.name or None)


def _arrow_index_columns(table: Any) -> list[str]:
    """The columns in which Arrow keeps the index of the pandas frame that it came from."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in stored if name in table.column_names]


def names_of(table: Any) -> list[str]:
    if library_of(table) == "polars":
        return list(table.collect_schema())
    index_columns = _arrow_index_columns(table)
    return [name for name in table.column_names if name not in index_columns]


def index_of(table: Any) -> pd.Index:
    if library_of(table) == "polars":
        if not names_of(table):
            return pd.RangeIndex(0)
        # To count rows, an old Polars would compute the last column, which is often a derived one.
        first = nw.from_native(table).lazy().select(nw.nth(0))
        return pd.RangeIndex(first.select(nw.len()).collect().item())
    return table.select(_arrow_index_columns(table)).to_pandas().index


def to_frame(table: Any, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """Convert the named columns, by default all, to pandas. A lazy frame computes no others."""
    available = names_of(table)
    wanted = set(available if names is None else names)
    present = [name for name in available if name in wanted]
    if not present:
        return pd.DataFrame(index=index_of(table))
    if library_of(table) == "polars":
        # By position, since Polars takes names such as * and ^a$ for patterns.
        places = [place for place, name in enumerate(available) if name in wanted]
        chosen = nw.from_native(table).lazy().select(nw.nth(places)).collect().to_native()
        return pd.concat(map(to_series, chosen.get_columns()), axis=1).set_axis(present, axis=1)
    # By position, since Arrow lets columns share a name.
    named = zip(table.column_names, table.columns, strict=True)
    columns = [to_series(column) for name, column in named if name in wanted]
    return pd.concat(columns, axis=1).set_axis(present, axis=1).set_axis(index_of(table))
