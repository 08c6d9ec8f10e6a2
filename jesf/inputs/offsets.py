"""An offset: values, a column or an expression of columns."""

from collections.abc import Hashable, Sequence

import pandas as pd

from jesf.inputs import formulas
from jesf.inputs.tables import as_names, resolve


def offset_columns(offset: object, outline: pd.DataFrame) -> Sequence[Hashable]:
    expression = formulas.parse_expression(offset, outline, "offset")
    return as_names(offset) if expression is None else expression.columns


def find_offset(offset: object, frame: pd.DataFrame | None) -> object:
    """Its values."""
    if frame is not None and (expression := formulas.parse_expression(offset, frame, "offset")):
        return formulas.evaluate_expression(expression, frame, "offset")
    return resolve(offset, frame, "offset")
