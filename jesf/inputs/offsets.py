"""An offset: values, a column or an expression of columns, and rows without exposure."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jesf.inputs import formulas
from jesf.inputs.tables import Matrix, as_names, resolve
from jesf.inputs.values import on_host, row_blocks


def offset_columns(offset: object, outline: pd.DataFrame) -> Sequence[Hashable]:
    expression = formulas.parse_expression(offset, outline, "offset")
    return as_names(offset) if expression is None else expression.columns


def find_offset(offset: object, frame: pd.DataFrame | None) -> object:
    """Its values."""
    if frame is not None and (expression := formulas.parse_expression(offset, frame, "offset")):
        return formulas.evaluate_expression(expression, frame, "offset")
    return resolve(offset, frame, "offset")


def check_nothing_counted(y: Matrix, unexposed: np.ndarray, names: Sequence[Hashable]) -> None:
    """A row without exposure says nothing if its y is zero, and is impossible if it is not."""
    rows = np.flatnonzero(unexposed)
    for block in row_blocks(len(rows), y.shape[1]):
        values = on_host(y[rows[block]])
        if (values > 0).any():
            row, column = np.argwhere(values > 0)[0].tolist()
            raise ValueError(
                f"offset is -inf at row {rows[block][row]}, which means no exposure, but "
                f"{names[column]!r} is {values[row, column]:g} there. Correct the exposure, or "
                "set it to NaN to drop the row."
            )
