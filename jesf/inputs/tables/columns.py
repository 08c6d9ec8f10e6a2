"""Tables and arrays of any kind, as pandas frames and numeric matrices."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Number
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.tables.libraries import (
    is_anndata,
    is_foreign,
    is_foreign_table,
    to_frame,
    to_series,
)
from jesf.inputs.tables.resident import DeviceMatrix, stays_on_device
from jesf.messages import listed

# NumPy (also memory-mapped) of any real type, or a `DeviceMatrix`. Blocks are converted as read.
Matrix = Any
ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__", "__buffer__")


class Columns(NamedTuple):
    values: Matrix  # (n, columns)
    names: tuple[Hashable, ...] | None
    flat: bool  # it arrived as a vector


def is_lazy(value: object) -> bool:
    return any(kind.__module__.startswith("dask") for kind in type(value).__mro__)


def computed(value: Any) -> Any:
    """Compute a Dask array, keeping any mask or sparsity. Other values pass through."""
    return value.compute() if is_lazy(value) and hasattr(value, "chunks") else value


def to_numpy(value: object) -> np.ndarray:
    """Like `np.asarray`, but keeps a mask, such as that of a netCDF variable's fill values."""
    array = np.asanyarray(value)
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def to_pandas(value: object) -> Any:
    """Convert a Polars or Arrow object to pandas. Other values pass through."""
    if not is_foreign(value):
        return value
    return to_frame(value) if is_foreign_table(value) else to_series(value)


def _is_known(value: object) -> bool:
    if isinstance(value, str | bytes | Number | np.generic) or value is None:
        return True
    if isinstance(value, Sequence):
        return not len(value) or _is_known(value[0]) or not hasattr(value[0], "__getitem__")
    is_container = is_anndata(value) or isinstance(value, Mapping)
    return not is_container and any(hasattr(value, name) for name in ARRAY_PROTOCOLS)


def check_array_like(value: object, argument: str) -> None:
    """Refuse what is not array-like: NumPy would iterate over it, perhaps without end."""
    if not _is_known(value):
        kind = type(value).__name__
        if isinstance(value, Sequence):
            kind += f" of {type(value[0]).__name__}"
        raise TypeError(f"{argument} must be an array, a table or a list of values; got {kind}.")


def is_names(value: object) -> bool:
    """Whether a value names columns, as opposed to holding data."""
    if isinstance(value, list | tuple | pd.Index):
        return len(value) > 0 and all(isinstance(item, str) for item in value)
    return isinstance(value, str)


def is_scalar(value: object) -> bool:
    """Whether a value is a single number. A boolean is not."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_names(value: Any) -> list[str]:
    """The columns that a value names; none if it holds data."""
    if not is_names(value):
        return []
    return [value] if isinstance(value, str) else list(value)


def _levels(frame: pd.DataFrame) -> list[Hashable]:
    """The names of the index, which serve as columns where no column has them."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def has_names(frame: pd.DataFrame, names: Sequence[Hashable]) -> bool:
    return all(name in frame.columns or name in _levels(frame) for name in names)


def check_names(frame: pd.DataFrame, names: Sequence[Hashable], argument: str) -> None:
    """Require that each name is that of exactly one column, or level of the index."""
    absent = [name for name in names if not has_names(frame, [name])]
    if absent:
        present = [*frame.columns, *_levels(frame)]
        known = {str(name).strip().lower(): name for name in present}
        close = get_close_matches(str(absent[0]).lower(), known, n=1)
        hint = f"Did you mean {known[close[0]]!r}?" if close else f"It has {listed(present)}."
        raise ValueError(f"{argument} needs {listed(absent)}, which the table lacks. {hint}")
    doubled = set(frame.columns[frame.columns.duplicated()]).intersection(names)
    if doubled:
        raise ValueError(f"{argument}: several columns are named {listed(doubled)}; rename them.")


def select(frame: pd.DataFrame, names: Sequence[Hashable], argument: str) -> pd.DataFrame:
    """The named columns and levels of the index, as columns."""
    check_names(frame, names, argument)
    levels = [name for name in _levels(frame) if name in names]
    if levels:
        frame = frame.copy(deep=False)
        for name in levels:
            frame[name] = frame.index.get_level_values(name)
    return frame[list(names)]


def resolve(value: Any, frame: pd.DataFrame | None, argument: str) -> Any:
    """Look names up in the frame; pass values through."""
    if not is_names(value):
        return to_pandas(value)
    if frame is None:
        raise ValueError(f"{argument}={value!r} names columns, so pass the table as data=.")
    if isinstance(value, str):
        return select(frame, [value], argument)[value]
    return select(frame, list(value), argument)


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric or boolean, by its type or, for objects, its contents."""
    if column.dtype == object:
        numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return pd.api.types.infer_dtype(column.dropna()) in numeric
    return column.dtype.kind in "biuf" or "decimal" in str(column.dtype)


def to_floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind not in "biuf":
        column = column.astype(object).where(column.notna(), np.nan)
    return np.asarray(column.to_numpy(np.float64, na_value=np.nan))


def _frame_values(frame: pd.DataFrame, argument: str) -> Matrix:
    if all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in set(frame.dtypes)):
        return frame.to_numpy()
    text = [name for name, column in frame.items() if not holds_numbers(column)]
    if text:
        raise TypeError(
            f"{argument} must be numeric, but {listed(text)} is not. Convert it with "
            "pandas.to_numeric, or use a formula for factors."
        )
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in frame.dtypes):
        return frame.sparse.to_coo()
    return np.column_stack([to_floats(column) for _, column in frame.items()])


def _array_values(value: object, argument: str) -> Matrix:
    value = computed(value)
    if isinstance(value, jax.Array):
        return value if stays_on_device(value) else np.asarray(jax.device_get(value))
    if sparse.issparse(value) or isinstance(value, DeviceMatrix):
        return value
    check_array_like(value, argument)
    try:
        array = to_numpy(value)
        if np.ma.isMaskedArray(array):
            return np.ma.filled(array.astype(np.float64), np.nan)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            return np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{argument} must be a rectangular array of numbers: {error}") from None
    return array


def as_columns(value: Any, argument: str, *, keep_sparse: bool = False) -> Columns:
    """A numeric matrix with its labels, without a copy where that can be avoided."""
    if isinstance(value, Columns):
        return value
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{argument} is being traced by JAX. Under jit or grad use jesf.core.")
    value = to_pandas(value)
    names = None
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame(index=False)
    if isinstance(value, pd.Series):
        names = None if value.name is None else (value.name,)
        values = _frame_values(value.to_frame(value.name or argument), argument)
    elif isinstance(value, pd.DataFrame):
        names = tuple(value.columns)
        values = _frame_values(value, argument)
        if value.columns.has_duplicates:
            doubled = listed(value.columns[value.columns.duplicated()].unique())
            raise ValueError(f"{argument}: several columns are named {doubled}; rename them.")
    else:
        values = _array_values(value, argument)
    if values.dtype.kind not in "biuf" and values.dtype != jax.numpy.bfloat16:
        raise TypeError(f"{argument} must hold real numbers; got {values.dtype}.")
    if values.ndim not in (1, 2):
        raise ValueError(f"{argument} must have 1 or 2 dimensions; got shape {values.shape}.")
    flat = values.ndim == 1 or isinstance(value, pd.Series)
    if isinstance(values, jax.Array):
        values = DeviceMatrix.of(values)
    elif values.ndim == 1:
        values = values.reshape(values.shape[0], 1)
    if sparse.issparse(values):
        values = sparse.csr_array(values) if keep_sparse else values.toarray()
    return Columns(values, names, flat)


def shared_index(arguments: Mapping[str, object]) -> pd.Index | None:
    """The index that all pandas arguments share. Indexes of equal length must be equal.

    So rows are never matched by position against their labels.
    """
    labelled = [
        (name, value.index)
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    for name, index in labelled[1:]:
        first, expected = labelled[0]
        if len(index) == len(expected) and not index.equals(expected):
            raise ValueError(
                f"{name} and {first} have different pandas indexes. Align them (with .loc or "
                ".reindex), or pass .to_numpy() to match rows by position."
            )
    return labelled[0][1] if labelled else None


def users_index(index: pd.Index | None, given: Iterable[object]) -> pd.Index | None:
    """`index`, or None if it is only the row numbers that conversion to pandas added."""
    if index is None or any(isinstance(value, pd.Series | pd.DataFrame) for value in given):
        return index
    return None if index.equals(pd.RangeIndex(len(index))) else index


def check_lengths(shapes: Mapping[str, tuple[int, ...]]) -> int:
    """The number of rows, on which all arguments must agree."""
    (first, (n_rows, *_)), *others = shapes.items()
    for name, shape in others:
        if shape[0] != n_rows:
            hint = " It looks transposed: rows are sites." if shape[1:] == (n_rows,) else ""
            raise ValueError(
                f"{name} has shape {shape}, but {first} has {n_rows:,} rows; "
                f"they must have one row per observation.{hint}"
            )
    return n_rows
