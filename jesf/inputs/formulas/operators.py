"""Arithmetic on columns, without the traps of NumPy's integers and booleans.

Integers overflow unseen, and True + True is True. So numbers are floats wherever floats hold
them exactly, and only larger integers, such as ids, stay integers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.tables.columns import holds_numbers, to_floats

EXACT = 2.0**53  # below this every integer is a float
WHOLE_RESULTS = (operator.add, operator.sub, operator.floordiv, operator.mod)
Operand = Any  # whatever a user's formula computes with: mostly a column, an array or a number


def _kind(value: object) -> str:
    return str(value.dtype.kind) if isinstance(value, np.ndarray | pd.Series) else ""


def as_floats(value: Operand) -> Operand:
    return value.astype(np.float64) if _kind(value) in ("b", "i", "u") else value


def _floats_if_exact(value: Operand) -> Operand:
    floats = as_floats(value)
    return floats if floats is value or (np.abs(floats) < EXACT).all() else value


def typed(column: pd.Series) -> pd.Series:
    """A column in a standard type: booleans, 64-bit numbers, dates, objects or a categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column.copy()
    if not holds_numbers(column):
        return column.astype(object)
    floats = to_floats(column)
    content = pd.api.types.infer_dtype(column)
    size = np.abs(floats).max(initial=0)  # NaN where there are gaps, which only floats can hold
    if content == "boolean" and size <= 1:
        return pd.Series(floats == 1, name=column.name)
    is_whole = content == "integer" or (content == "decimal" and size >= EXACT)
    if is_whole and size < 2.0**63:
        return pd.Series(column.to_numpy(np.int64), name=column.name, copy=True)
    if is_whole and size <= 2.0**64 and floats.min() >= 0:
        return pd.Series(column.to_numpy(np.uint64), name=column.name, copy=True)
    return pd.Series(floats, name=column.name, copy=True)


def for_arithmetic(column: pd.Series) -> pd.Series:
    return _floats_if_exact(typed(column))


def _as_integers(value: Operand) -> Operand:
    """The value as integers, or None unless it holds whole numbers."""
    if _kind(value) == "f" and (np.abs(value) < EXACT).all() and not np.mod(value, 1).any():
        return value.astype(np.int64)
    is_whole = _kind(value) in ("b", "i", "u") or isinstance(value, int | np.integer | np.bool_)
    return value if is_whole else None


def arithmetic(operation: Callable[..., Operand], *operands: Operand) -> Operand:
    if operation is operator.mul and all(_kind(operand) == "b" for operand in operands):
        return operation(*operands)  # a product of conditions stays boolean
    operands = tuple(map(_floats_if_exact, operands))
    rounded = operation(*map(as_floats, operands))
    has_large = any(_kind(operand) in ("i", "u") for operand in operands)
    if not has_large or operation not in WHOLE_RESULTS or not (np.abs(rounded) < 2.0**63).all():
        return rounded
    integers = [_as_integers(operand) for operand in operands]
    if any(operand is None for operand in integers):
        return rounded
    exact = operation(*(np.asarray(operand).astype(object) for operand in integers))
    return _floats_if_exact(pd.Series(exact.astype(np.int64)))


def _as_truths(value: Operand) -> Operand:
    """The value as booleans, or None unless it holds booleans, or zeros and ones."""
    if not _kind(value):
        return value if isinstance(value, bool | np.bool_) else None
    return value == 1 if np.isin(value, (0, 1)).all() else None


def logical(operation: Callable[..., Operand], *operands: Operand) -> Operand:
    """Apply a logical operator. & and | and the shifts also work on the bits of whole numbers."""
    if operation not in (operator.xor, operator.invert):
        converted = [_as_integers(operand) for operand in operands]
        problem = "& and | need booleans or whole numbers, with each comparison in parentheses"
    elif any(map(_kind, operands)):
        converted = [_as_truths(operand) for operand in operands]
        problem = "^ and ~ need booleans; a power is written **"
    elif operation is operator.invert:
        return operation(*operands)
    else:
        raise TypeError("a power is written **")
    if any(operand is None for operand in converted):
        raise TypeError(problem)
    return operation(*converted)
