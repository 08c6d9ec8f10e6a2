"""The rows that a fit was made on, kept for fitted values and residuals."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jesf.inputs.reading.training import Inputs
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.grids import Grid
from jesf.inputs.tables.values import on_host, row_blocks

MAX_COPY_BYTES = 2**25
PROBED_VALUES = 2**16
ARRAYS = ("x", "sites", "y", "weights", "offset", "time", "named")


def _is_borrowed(array: Matrix) -> bool:
    """Whether an array is too large to copy, so that its owner could still change it."""
    values = array.data if sparse.issparse(array) else array
    return isinstance(values, np.ndarray) and values.nbytes > MAX_COPY_BYTES


def _probe(array: Matrix) -> bytes:
    """An evenly spaced sample of an array's values, by which to notice a change."""
    values = array.data if sparse.issparse(array) else array
    return bytes(values[:: values.size // PROBED_VALUES + 1].tobytes())


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32((values + 0.0).astype("<f8").tobytes())  # no -0.0


@dataclass(frozen=True)
class Training:
    given: Rows
    transformed: Matrix  # y after its transform, or None
    gaps: dict[int, np.ndarray]
    probes: dict[str, bytes]  # samples of the borrowed arrays, to notice a change
    grid: Grid | None
    chose_anisotropy: bool

    @staticmethod
    def hold(inputs: Inputs, transformed: Matrix, chose_anisotropy: bool) -> "Training":
        rows = inputs.rows
        arrays = {name: getattr(rows, name) for name in ARRAYS}
        probes = {name: _probe(array) for name, array in arrays.items() if _is_borrowed(array)}
        copies = {
            name: array.copy()
            for name, array in arrays.items()
            if name not in probes and (isinstance(array, np.ndarray) or sparse.issparse(array))
        }
        return Training(
            replace(rows, **copies), transformed, inputs.gaps, probes, inputs.grid, chose_anisotropy
        )

    @property
    def rows(self) -> Rows:
        """The rows as the model was fitted to them, with y after any transform."""
        return self.given if self.transformed is None else replace(self.given, y=self.transformed)

    @property
    def is_intact(self) -> bool:
        return all(
            _probe(getattr(self.given, name)) == probe for name, probe in self.probes.items()
        )

    def checked(self) -> Rows:
        if not self.is_intact:
            raise ValueError(
                "The arrays of this fit were changed after it was made; large ones are not "
                "copied. Use predict() on the original data."
            )
        return self.rows

    def responses(self, columns: np.ndarray) -> np.ndarray:
        """These columns of y as they were given, before any transform."""
        self.checked()
        return on_host(self.given.y[:, columns])

    def checksums(self, columns: np.ndarray) -> np.ndarray:
        """For each response, a checksum of the values that it has, in order."""
        checksums = []
        for block in row_blocks(len(columns), len(self.rows.keep)):
            values = self.responses(columns[block])[self.rows.keep].T
            checksums += [_checksum(response[~np.isnan(response)]) for response in values]
        return np.array(checksums, np.int64)

    def weight_checksums(self, columns: np.ndarray) -> np.ndarray:
        """For each response, a checksum of its rows' weights, which are ones if none were given."""
        given = self.given
        checksums = np.empty(len(columns), np.int64)
        shared = (
            None if given.has_weights_by_response else _checksum(given.kept_weights[given.keep])
        )
        for position, column in enumerate(columns.tolist()):
            if shared is None or column in self.gaps:
                weights = given.of_responses(column).kept_weights
                checksums[position] = _checksum(weights[self.used(column)])
            else:
                checksums[position] = shared
        return checksums

    def used(self, column: int) -> np.ndarray:
        """A mask (n,) of the rows that a response has."""
        used = self.given.keep.copy()
        used[self.gaps.get(column, [])] = False
        return used

    def mask(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Put NaN, in place, where each response has no value."""
        for position, column in enumerate(columns):
            values[self.gaps.get(int(column), []), position] = np.nan
        return values
