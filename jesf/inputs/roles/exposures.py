"""Weights and offsets: one column that all responses share, or a column for each."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.tables.columns import (
    Columns,
    Matrix,
    as_columns,
    as_names,
    is_scalar,
    resolve,
)
from jesf.inputs.tables.values import find_gaps, on_host
from jesf.messages import counted, listed

SMALL_WEIGHT = 1e-3  # the cosine of 89.94°


def by_response(values: np.ndarray) -> np.ndarray:
    """Weights or offsets as (n, 1) or (n, R), to broadcast against y."""
    return values if values.ndim == 2 else values[:, None]


def stack_columns(columns: Sequence[object], argument: str) -> np.ndarray:
    """Join columns into a matrix without names: a list goes by order and may repeat a column."""
    return np.hstack([as_columns(column, argument).values for column in columns])


def find_weights(weights: object, frame: pd.DataFrame | None) -> object:
    """The values of the weights, looked up in the frame if they are given by name."""
    if frame is None or len(names := as_names(weights)) < 2:
        return resolve(weights, frame, "weights")
    return stack_columns([resolve(name, frame, "weights") for name in names], "weights")


def read_columns(value: object, argument: str, n_rows: int) -> Columns:
    """Weights or an offset as float64 columns. A single number is repeated for every row."""
    if is_scalar(value):
        if not np.isfinite(np.asarray(value)):
            raise ValueError(f"{argument} must be finite; got {value}.")
        value = np.full(n_rows, value)
    columns = as_columns(value, argument)
    return columns._replace(values=on_host(columns.values))


def _in_order_of(responses: Sequence[Hashable], columns: Columns, argument: str) -> np.ndarray:
    """The columns in the responses' order: by name if all are named, or else by position."""
    values = np.asarray(columns.values)
    places = {name: place for place, name in enumerate(columns.names or ())}
    if all(name in places for name in responses):
        return values[:, [places[name] for name in responses]]
    if values.shape[1] != len(responses):
        raise ValueError(
            f"{argument} must have one value a row, or a column for each response; got shape "
            f"{values.shape} for {counted(len(responses), 'response')}."
        )
    if moved := [name for k, name in enumerate(responses) if places.get(name, k) != k]:
        raise ValueError(
            f"{argument} names only some of the responses, and has {listed(moved)} in another "
            "place than y has. Name its columns as the responses, or pass .to_numpy() to match "
            "them by position."
        )
    return values


def _checked_weights(weights: np.ndarray, subject: str) -> np.ndarray:
    """Refuse negative weights, but set to zero those that are negative only by rounding.

    The cosine of 90° in float32, -4e-8, is an example.
    """
    negative = weights < 0
    if not negative.any():
        return weights
    largest = np.nanmax(weights)
    # Rows near a pole hold only small cosines, which were still rounded at the scale of one.
    is_on_small_scale = 0 < largest < SMALL_WEIGHT
    scale = largest if is_on_small_scale else max(largest, 1)
    if (wrong := weights < -scale * np.finfo(np.float32).eps).any():
        raise ValueError(f"{subject} is negative at rows {listed(np.flatnonzero(wrong))}.")
    return np.where(negative, 0, weights)


def for_responses(
    columns: Columns, argument: str, responses: Sequence[Hashable], *, is_log: bool = False
) -> np.ndarray:
    """Checked weights or offsets: (n,) if they are shared, or else (n, R). A log may be -inf."""
    is_shared = columns.values.shape[1] == 1
    values = columns.values if is_shared else _in_order_of(responses, columns, argument)
    checked = np.where(np.isneginf(values), 0, values) if is_log else values
    find_gaps(checked, argument, None if is_shared else responses)
    if values.shape[1] == 1:
        return _checked_weights(values[:, 0], argument) if argument == "weights" else values[:, 0]
    if argument == "weights" and (values < 0).any():
        named = zip(values.T, responses, strict=True)
        return np.column_stack([_checked_weights(w, f"weights of {name!r}") for w, name in named])
    return values


def _with_nan(y: Matrix, cells: np.ndarray) -> Matrix:
    """A copy of y with NaN where `cells` is true. It is sparse if y is."""
    if not sparse.issparse(y):
        return np.where(cells, np.nan, np.asarray(y))
    entries = np.full(np.count_nonzero(cells), np.nan), np.nonzero(cells)
    return y + sparse.csr_array(entries, y.shape)


@dataclass(frozen=True)
class Unusable:
    """The values of y that weights and offsets rule out. Each mask is (n, 1) or (n, R)."""

    weightless: np.ndarray  # zero weights: the user's choice, so they get no warning
    lacking: Mapping[str, np.ndarray]  # the other values, keyed by what they lack

    @staticmethod
    def of(given: Mapping[str, np.ndarray], n_rows: int) -> "Unusable":
        weightless = by_response(given.get("weights", np.ones(n_rows, bool))) == 0
        lacking = {name: np.isnan(by_response(values)) for name, values in given.items()}
        if "offset" in given:
            lacking["exposure"] = np.isneginf(by_response(given["offset"]))
        return Unusable(weightless, {name: mask & ~weightless for name, mask in lacking.items()})

    @property
    def wanted(self) -> np.ndarray:
        """(n,) whether a row's weight is non-zero for at least one response."""
        return np.asarray(~self.weightless.all(axis=1))

    def rows(self) -> dict[str, np.ndarray]:
        """For each reason in `lacking`, a mask (n,) of the rows that no response can use."""
        return {name: (mask | self.weightless).all(axis=1) for name, mask in self.lacking.items()}

    def as_gaps(self, y: Matrix) -> Matrix:
        """y with NaN where only some responses lose a row. Without such a row it is not copied."""
        masks = self.weightless, *self.lacking.values()
        if all(mask.shape[1] == 1 for mask in masks):
            return y
        is_dropped = reduce(np.logical_or, self.rows().values())
        cells = reduce(np.logical_or, masks) & ~is_dropped[:, None]
        return _with_nan(y, cells) if cells.any() else y

    def n_weightless(self, keep: np.ndarray) -> np.ndarray:
        """The number of kept rows with a zero weight, (1,) or (R,)."""
        return np.asarray(np.count_nonzero(self.weightless & keep[:, None], axis=0))

    def reasons(self, keep: np.ndarray) -> frozenset[str]:
        """The reasons in `lacking` that leave a gap in a kept row."""
        return frozenset(name for name, mask in self.lacking.items() if mask[keep].any())
