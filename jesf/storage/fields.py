"""Reading a saved record, with the type and shape of every field checked."""

from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np

Record = dict[str, object]
Kind = TypeVar("Kind")
NUMBER_SIZES = (4, 8)  # in bytes


def require(holds: bool | np.bool_, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


class Fields:
    def __init__(self, record: object) -> None:
        if not isinstance(record, dict):
            raise ValueError("a record is not one")
        self._record: dict[Hashable, object] = record

    def names(self) -> list[Any]:
        return list(self._record)

    def has(self, name: str) -> bool:
        return self._record.get(name) is not None

    def value(self, name: Hashable) -> Any:
        """A field with no check of its type, as for a label that came from the user."""
        if name not in self._record:
            raise ValueError(f"the field {name!r} is missing")
        return self._record[name]

    def get(self, name: str, kind: type[Kind]) -> Kind:
        value = self.value(name)
        if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
            raise ValueError(f"the field {name!r} is not of the type {kind.__name__}")
        return value

    def count(self, name: str, least: int = 0) -> int:
        if self.get(name, int) < least:
            raise ValueError(f"the field {name!r} is below {least}")
        return self.get(name, int)

    def index(self, name: str, size: int) -> int:
        if self.count(name) >= size:
            raise ValueError(f"the field {name!r} is not below {size}")
        return self.count(name)

    def labels(self, name: str) -> tuple[Hashable, ...]:
        labels = tuple(self.get(name, list))
        hash(labels)
        return labels

    def texts(self, name: str) -> tuple[str, ...]:
        return tuple(map(str, self.get(name, list)))

    def array_as_saved(self, name: str, *shape: int | None, kind: str = "f") -> np.ndarray:
        """An array in its saved precision, checked for its shape and NumPy `kind`.

        A length of None matches any. `kind` is f, i, b or U.
        """
        array = self.get(name, np.ndarray)
        lengths = zip(shape, array.shape, strict=False)
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in lengths
        )
        if not fits or array.dtype.kind != kind:
            raise ValueError(f"the array {name!r} does not belong with the others")
        if kind in "fi" and array.itemsize not in NUMBER_SIZES:
            raise ValueError(f"the array {name!r} holds {array.dtype}")
        return array.astype(array.dtype.newbyteorder("="), copy=False)  # JAX needs native order

    def array(self, name: str, *shape: int | None, kind: str = "f") -> np.ndarray:
        """A checked array, with floats in float64, so that no program meets two precisions."""
        array = self.array_as_saved(name, *shape, kind=kind)
        return array.astype(np.float64, copy=False) if kind == "f" else array

    def finite_array(self, name: str, *shape: int | None) -> np.ndarray:
        array = self.array(name, *shape)
        require(np.isfinite(array).all(), f"the array {name!r} is not finite")
        return array

    def indices(self, name: str, length: int | None, size: int) -> np.ndarray:
        indices = self.array(name, length, kind="i")
        is_within = (indices >= 0) & (indices < size)
        require(is_within.all(), f"the array {name!r} points outside its {size} items")
        return indices

    def optional_array(self, name: str, *shape: int | None, kind: str = "f") -> np.ndarray | None:
        return self.array(name, *shape, kind=kind) if self.has(name) else None

    def record(self, name: str) -> "Fields":
        return Fields(self.value(name))

    def records(self, name: str) -> list["Fields"]:
        return [Fields(item) for item in self.get(name, list)]
