"""Records as JSON and a list of arrays.

A value that JSON lacks is an object with one key, its tag, which starts with a dollar sign.
Decoding builds only the types named here.
"""

import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.formulas.side import Module
from jesf.inputs.formulas.vetting import NUMPY_FUNCTIONS
from jesf.inputs.tables.libraries import library_of

DATE_PARTS = ("calendar", "year", "month", "day", "hour", "minute", "second", "microsecond")
Functions = Mapping[str, Callable[..., object]]
# Labels that are written as text: (type, how to read it). A subclass comes before its parent.
TEXTS: dict[str, tuple[type, Callable[[str], object]]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "float": (float, float),
}


def _calendar_date(calendar: str, *parts: int) -> object:
    """A date of a climate model, whose year may have 360 days."""
    try:
        import cftime
    except ImportError:
        raise ImportError("This file holds dates that need the package cftime.") from None
    return cftime.datetime(*parts, calendar=calendar)


BUILDERS: dict[str, Callable[..., object]] = {
    "tuple": lambda *items: items,
    "interval": pd.Interval,
    "period": pd.Period,
    "module": Module,
    "cftime": _calendar_date,
}


class FunctionNeeded(ValueError):
    pass


def encode(value: object, arrays: list[np.ndarray]) -> object:
    def all_of(*items: object) -> list[object]:
        return [encode(item, arrays) for item in items]

    value = value.item() if isinstance(value, np.generic) else value
    is_finite = isinstance(value, float) and math.isfinite(value)
    if value is None or isinstance(value, bool | int | str) or is_finite:
        return value
    for tag, (kind, _) in TEXTS.items():
        if isinstance(value, kind):
            return {f"${tag}": str(value)}
    match value:
        case np.ndarray() if value.dtype != object:
            arrays.append(value)
            return {"$array": len(arrays) - 1}
        case list() | np.ndarray() | pd.Index() | range():
            return all_of(*value)
        case Module(name):
            return {"$module": [name]}
        case tuple():
            return {"$tuple": all_of(*value)}
        case dict() if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return dict(zip(value, all_of(*value.values()), strict=True))
        case dict():
            return {"$dict": [all_of(*pair) for pair in value.items()]}
        case pd.Interval():
            return {"$interval": all_of(value.left, value.right, value.closed)}
        case pd.Period():
            return {"$period": all_of(str(value), value.freqstr)}
    if library_of(value) == "cftime":
        return {"$cftime": [getattr(value, part) for part in DATE_PARTS]}
    if callable(value):
        name = getattr(value, "__name__", "function")
        known = name in NUMPY_FUNCTIONS and value is getattr(np, name)
        return {"$numpy" if known else "$function": name}
    raise TypeError(f"Cannot save {value!r}: a saved fit cannot hold a {type(value).__name__}.")


class Decoder:
    def __init__(self, take_array: Callable[[int], np.ndarray], functions: Functions) -> None:
        self._take_array = take_array
        self._functions = functions

    def decode(self, node: object, key: object = None) -> Any:
        """The value of a JSON node. A user's function is looked up by `key`, the node's name."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        return self.of_object(node, key) if isinstance(node, dict) else node

    def of_object(self, node: dict[str, object], key: object) -> object:
        if not any(name.startswith("$") for name in node):
            return {name: self.decode(value, name) for name, value in node.items()}
        [(tag, content)] = node.items()
        return self.of_tag(tag[1:], content, key)

    def of_tag(self, tag: str, content: Any, key: object) -> object:
        if tag in TEXTS:
            return TEXTS[tag][1](content)
        if tag == "array":
            return self._take_array(content)
        if tag == "dict":
            return {self.decode(name): self.decode(value, name) for name, value in content}
        if tag == "numpy" and content in NUMPY_FUNCTIONS:
            return getattr(np, content)
        if tag != "function":
            return BUILDERS[tag](*self.decode(content))
        if not isinstance(key, str) or key not in self._functions:
            raise FunctionNeeded(
                f"This file needs your function {key!r}, since code is never saved. Pass "
                f"jesf.load(path, functions={{{key!r}: ...}})."
            )
        return self._functions[key]
