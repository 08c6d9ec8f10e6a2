"""An expression of columns that stands for a column, as in offset="log(hooks)".

A fit keeps only its text. So it learns nothing from the rows, borrows nothing from the caller,
and is vetted whenever it is read.
"""

import ast

import numpy as np
import pandas as pd

from jesf.inputs.formulas import syntax
from jesf.inputs.formulas.factors import evaluate_factor, having
from jesf.inputs.formulas.side import FormulaFactor, Side
from jesf.inputs.formulas.transforms import LEARNING
from jesf.inputs.formulas.values import Numbers
from jesf.inputs.formulas.vetting import vet
from jesf.inputs.formulas.vocabulary import borrow
from jesf.inputs.tables.columns import check_names, has_names
from jesf.messages import listed

POOLING = {*LEARNING, "diff", "max", "mean", "median", "min", "std", "sum"}


def _pools_rows(tree: ast.expr) -> bool:
    called = (ast.unparse(call.func).rpartition(".")[2] for call in syntax.calls(tree))
    return not POOLING.isdisjoint(called)


def parse_expression(value: object, frame: pd.DataFrame, argument: str) -> Side | None:
    """Parse text such as "log(hooks)". None if `value` is not an expression of columns.

    A column with exactly that name takes precedence.
    """
    if not isinstance(value, str) or has_names(frame, [value]):
        return None
    try:
        tree = syntax.read(value)
    except ValueError:
        return None
    if all(map(str.isidentifier, value.split("."))):
        return None
    tree = syntax.mark_columns(tree, [*frame.columns, *frame.index.names])
    side = Side(((value,),), {value: FormulaFactor(ast.unparse(tree))}, scope={})
    try:
        _, absent = borrow([tree], {}, len(frame))
        if not absent:
            vet(side)
    except ValueError:
        raise ValueError(
            f"{argument}={value!r} is no column, and an expression may use only arithmetic and "
            "functions such as log or np.sqrt. Compute it as a column."
        ) from None
    check_names(frame, [*side.columns, *absent], f"{argument}={value!r}")
    if _pools_rows(tree):
        raise ValueError(
            f"{argument}={value!r} depends on other rows, so it would mean something else for new "
            "rows or a partition. Compute it as a column."
        )
    return side if side.columns else None


def evaluate_expression(side: Side, frame: pd.DataFrame, argument: str) -> pd.Series:
    """An expression's values, NaN where a column is missing. The caller checks for infinities."""
    [text] = side.factors
    rows = having(frame, side.columns)
    values = np.full(len(frame), np.nan)
    if rows.any():
        result = evaluate_factor(side, text, frame, rows).values
        if not isinstance(result, Numbers) or result.array.shape[1] != 1:
            raise TypeError(f"{argument}={text!r} must give one number for each row.")
        values[rows] = result.array[:, 0]
    if (undefined := rows & np.isnan(values)).any():
        raise ValueError(
            f"{argument}={text!r} is undefined at rows {listed(np.flatnonzero(undefined))}, where "
            "its columns are not missing. Correct or drop those rows."
        )
    return pd.Series(values, frame.index, name=text)
