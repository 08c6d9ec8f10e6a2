"""A table of any library, of which only the columns in use are ever converted."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.tables import libraries
from jesf.inputs.tables.columns import check_names, computed, has_names, is_lazy, select, to_pandas
from jesf.inputs.tables.geometry import geometry_columns
from jesf.messages import listed

Needed = Mapping[str, Sequence[Hashable]]  # the columns that each argument uses


def _is_records(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None


def is_table(value: object) -> bool:
    if is_lazy(value):
        return isinstance(getattr(value, "_meta", None), pd.DataFrame)
    native = isinstance(value, pd.DataFrame | Mapping)
    return native or _is_records(value) or libraries.is_foreign_table(value)


def _length(entry: object) -> int | None:
    """The length of a dict's entry, or None for a single value."""
    single = isinstance(entry, str | bytes) or getattr(entry, "ndim", None) == 0
    return len(entry) if isinstance(entry, Sized) and not single else None


def _usual_length(entries: Iterable[object]) -> int:
    lengths = Counter(length for length in map(_length, entries) if length is not None)
    return max(lengths, key=lengths.__getitem__, default=0)


def _as_column(entry: object) -> object:
    if libraries.is_foreign(entry):
        return to_pandas(entry).array  # it has no index by which to be aligned
    # pandas would make floats of whole numbers that stand beside a None.
    is_list = isinstance(entry, list | tuple)
    if is_list and pd.api.types.infer_dtype(entry) in ("integer", "integer-na", "boolean"):
        return pd.array(entry) if pd.isna(np.array(entry, object)).any() else entry
    return computed(entry)


def _from_dict(entries: Mapping[Hashable, object]) -> pd.DataFrame:
    try:
        return pd.DataFrame({name: _as_column(entry) for name, entry in entries.items()})
    except ValueError as error:
        shapes = {name: getattr(e, "shape", _length(e)) for name, e in entries.items()}
        raise ValueError(
            f"The columns that are used must each have one value a row ({error}). "
            f"Their sizes are {listed(shapes.items(), 20)}."
        ) from None


def _blank(names: Sequence[Hashable], index: pd.Index) -> pd.DataFrame:
    nans = np.broadcast_to(np.nan, (len(index), len(names)))  # a view that takes no memory
    return pd.DataFrame(nans, index, pd.Index(names, tupleize_cols=False), copy=False)


def _outline(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if is_lazy(source):
        return source._meta
    if isinstance(source, Mapping):
        return _blank(list(source), pd.RangeIndex(_usual_length(source.values())))
    return _blank(libraries.names_of(source), libraries.index_of(source))


class Table:
    """A table of any supported library, whose columns are converted on demand.

    Attributes:
        outline: A pandas frame with the table's names and length, but perhaps not its values.
            That of a Dask frame has no rows.
    """

    def __init__(self, data: Any) -> None:
        if not is_table(data):
            raise TypeError(
                "data must be a pandas, Polars or Arrow table, a dict of columns, an AnnData, or "
                f"an xarray object with the names of its coords; got {type(data).__name__}."
            )
        self.source = {name: data[name] for name in data.dtype.names} if _is_records(data) else data
        self.outline = _outline(self.source)

    def geometry_columns(self) -> list[Hashable]:
        return geometry_columns(self.outline if is_lazy(self.source) else self.source)

    def frame(self, needed: Needed) -> pd.DataFrame:
        """A frame with at least the needed columns. That of a Dask table is still lazy."""
        for argument, names in needed.items():
            check_names(self.outline, names, argument)
        if isinstance(self.source, pd.DataFrame):
            return self.source
        used = dict.fromkeys(name for names in needed.values() for name in names)
        columns = [name for name in used if name in self.outline.columns]
        if is_lazy(self.source):
            return self.source[columns]
        if not columns:
            return pd.DataFrame(index=self.outline.index)
        if isinstance(self.source, Mapping):
            return _from_dict({name: self.source[name] for name in columns})
        return libraries.to_frame(self.source, columns)

    def pick(self, names: Sequence[Hashable], argument: str) -> pd.DataFrame:
        """A frame of just these columns, in this order."""
        frame = self.frame({argument: names})
        return frame if is_lazy(frame) else select(frame, names, argument)


def pick_if_present(value: object, names: Sequence[Hashable] | None, argument: str) -> object:
    """The named columns, if `value` is a table that has them all; otherwise `value` itself."""
    if not names or not is_table(value):
        return value
    table = Table(value)
    return table.pick(names, argument) if has_names(table.outline, names) else value
