"""Offsets given as values, columns or expressions, and rows with zero exposure."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jesf.inputs import formulas
from jesf.inputs.roles.exposures import stack_columns
from jesf.inputs.tables.columns import Matrix, as_names, is_names, resolve
from jesf.inputs.tables.values import on_host, row_blocks


def _columns_of(text: str, outline: pd.DataFrame) -> Sequence[Hashable]:
    expression = formulas.parse_expression(text, outline, "offset")
    return [text] if expression is None else expression.columns


def offset_columns(offset: object, outline: pd.DataFrame) -> Sequence[Hashable]:
    return [name for text in as_names(offset) for name in _columns_of(text, outline)]


def _values_of(text: str, frame: pd.DataFrame) -> object:
    if expression := formulas.parse_expression(text, frame, "offset"):
        return formulas.evaluate_expression(expression, frame, "offset")
    return resolve(text, frame, "offset")


def find_offset(offset: object, frame: pd.DataFrame | None) -> object:
    """The values of the offset, with any names and expressions evaluated in the frame."""
    if frame is None or not is_names(offset):
        return resolve(offset, frame, "offset")
    columns = [_values_of(text, frame) for text in as_names(offset)]
    return columns[0] if len(columns) == 1 else stack_columns(columns, "offset")


def check_zero_without_exposure(
    y: Matrix, unexposed: np.ndarray, names: Sequence[Hashable]
) -> None:
    """Refuse a positive y where the exposure is zero. `unexposed` is (n, 1) or (n, R).

    A zero there carries no information, and any other y is impossible.
    """
    rows = np.flatnonzero(unexposed.any(axis=1))
    for block in row_blocks(len(rows), y.shape[1]):
        values = np.where(unexposed[rows[block]], on_host(y[rows[block]]), 0)
        if (values > 0).any():
            row, column = np.argwhere(values > 0)[0].tolist()
            raise ValueError(
                f"offset is -inf at row {rows[block][row]}, which means no exposure, but "
                f"{names[column]!r} is {values[row, column]:g} there. Correct the exposure, or "
                "set it to NaN to drop the row."
            )


def without_infinities(offset: np.ndarray) -> np.ndarray:
    """The offset with NaN in place of -inf, so that zero exposure counts as missing."""
    return np.where(np.isneginf(offset), np.nan, offset)
