"""Finding responses by name or position."""

import re
from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from jesf.messages import listed, warn

DATE = re.compile(r"\d{4}(-\d\d){0,2}")


class Lookup:
    def __init__(self, responses: Sequence[Hashable]) -> None:
        self._responses = responses
        self.positions = {response: position for position, response in enumerate(responses)}

    def _position(self, key: Hashable) -> int:
        key = pd.Timestamp(key) if isinstance(key, np.datetime64) else key
        if key in self.positions:
            return self.positions[key]
        if len(dates := self._dated(key)) == 1:
            return dates[0]
        # Where names are themselves numbers, a number is never a position.
        if isinstance(key, Integral) and not isinstance(self._responses[0], Integral):
            return range(len(self._responses))[int(key)]
        raise KeyError(f"No response is named {key!r}. The fit has {listed(self._responses)}.")

    def _starting_with(self, key: object) -> list[int]:
        """The positions of the tuple names, such as (response, quantile), that start with `key`."""
        named = enumerate(self._responses)
        return [place for place, name in named if isinstance(name, tuple) and name[:1] == (key,)]

    def _dated(self, key: object) -> list[int]:
        """The positions of the names that are dates in a year, month or day such as "1997-12"."""
        if not (isinstance(key, str) and DATE.fullmatch(key)):
            return []
        dates = (
            (place, name) for place, name in enumerate(self._responses) if hasattr(name, "year")
        )
        return [place for place, date in dates if str(date).startswith(key)]

    def _in_order(self, mask: Sequence[bool] | np.ndarray | pd.Series | pd.Index) -> np.ndarray:
        """The mask in the responses' order. A Series indexed by their names is matched by name."""
        flags = np.asarray(mask, bool)
        places = range(len(self._responses))
        if not isinstance(mask, pd.Series):
            return flags
        if mask.index.name != "response" and mask.index.equals(pd.Index(places)):
            return flags
        if len(mask) == len(places) and set(mask.index) == set(self.positions):
            return flags[np.argsort([self.positions[name] for name in mask.index])]
        if set(mask.index) == set(places):
            warn(
                "The mask comes from a sorted table, and is read by position. To match it by "
                "name, make it from glance().set_index('response')."
            )
        return flags

    def __call__(self, key: object) -> tuple[np.ndarray, bool]:
        """The positions that a key picks, and whether it names a single response."""
        if isinstance(key, slice):
            return np.arange(len(self._responses))[key], False
        if not isinstance(key, list | np.ndarray | pd.Series | pd.Index):
            if isinstance(key, str) and key not in self.positions:
                if places := self._starting_with(key):
                    return np.array(places), False
                if len(places := self._dated(key)) > 1:
                    return np.array(places), False
            return np.array([self._position(key)]), True
        if len(key) and all(isinstance(item, bool | np.bool_) for item in key):
            return np.arange(len(self._responses))[self._in_order(key)], False
        return np.array([self._position(item) for item in key], int), False
