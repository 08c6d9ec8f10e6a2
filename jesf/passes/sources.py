"""Sources of rows, which can be read repeatedly: memory, a device, or Dask's partitions."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jesf.inputs.reading.partitions import Part, Partitions, combine
from jesf.inputs.reading.training import Inputs
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.runtime.compilation import float64
from jesf.runtime.placement import Placement

Totals = TypeVar("Totals")
NO_ROWS = np.zeros(0, np.int64)


def _add(first: Totals, second: Totals) -> Totals:
    total: Totals = jax.tree.map(np.add, first, second)
    return total


class Partition(NamedTuple):
    """Rows that are in memory, or on a device, at one time."""

    rows: Rows
    lacking: Sequence[np.ndarray]  # for each gap pattern, the kept rows that it lacks

    def take(self, chosen: np.ndarray) -> "Partition":
        """Some of the rows, by their sorted positions."""
        rows = replace(self.rows.take(chosen), y=self.rows.y[chosen])
        shared = (np.intersect1d(missing, chosen, assume_unique=True) for missing in self.lacking)
        return Partition(rows, [np.searchsorted(chosen, missing) for missing in shared])


class Source(Protocol):
    @property
    def gap_pattern(self) -> np.ndarray:
        """(R,) each response's pattern. Those with the same one have the same rows and weights.

        Pattern zero has every kept row, and any weights that all responses share.
        """

    @property
    def sample(self) -> Partition:
        """All the rows, or a sample from across the partitions."""

    def total(
        self,
        add_up: Callable[[Partition, Placement], Totals],
        placement: Placement,
        merge: Callable[[Totals, Totals], Totals] = _add,
    ) -> Totals:
        """The sum over all partitions of a tree of arrays. Both functions must pickle."""


def group_gaps(
    gaps: Mapping[int, np.ndarray], n_responses: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct sets of missing rows, the empty one first, and each response's set."""
    numbers = {b"": 0}
    pattern = np.zeros(n_responses, np.int64)
    for response, rows in gaps.items():
        pattern[response] = numbers.setdefault(rows.astype(np.int64).tobytes(), len(numbers))
    return [np.frombuffer(key, np.int64) for key in numbers], pattern


def equal_columns(values: np.ndarray) -> np.ndarray:
    """(R,) a number for each column, counted from zero, which equal columns share."""
    numbers: dict[bytes, int] = {}
    digests = (hashlib.blake2b(column.tobytes()).digest() for column in values.T)
    return np.array([numbers.setdefault(digest, len(numbers)) for digest in digests])


def _split_by_weights(
    lacking: list[np.ndarray], pattern: np.ndarray, weights: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Split the gap patterns by the responses' weights (n, R). None stays in pattern zero."""
    pairs = pattern * len(pattern) + equal_columns(weights)
    _, firsts, numbers = np.unique(pairs, return_index=True, return_inverse=True)
    return [NO_ROWS, *(lacking[number] for number in pattern[firsts])], numbers + 1


def without(keep: np.ndarray, rows: np.ndarray) -> np.ndarray:
    remaining = keep.copy()
    remaining[rows] = False
    return remaining


class InMemory:
    """A source with one partition, of NumPy's arrays, SciPy's or JAX's."""

    def __init__(self, rows: Rows, gaps: Mapping[int, np.ndarray]) -> None:
        lacking, self.gap_pattern = group_gaps(gaps, rows.y.shape[1])
        if rows.has_weights_by_response:
            lacking, self.gap_pattern = _split_by_weights(
                lacking, self.gap_pattern, rows.kept_weights
            )
        self.sample = Partition(rows, lacking)

    @property
    def gaps(self) -> dict[int, np.ndarray]:
        """The kept rows that each response lacks, for those that lack any."""
        lacking = (self.sample.lacking[pattern] for pattern in self.gap_pattern)
        return {response: rows for response, rows in enumerate(lacking) if len(rows)}

    @property
    def n_obs(self) -> np.ndarray:
        """(R,) the number of kept rows that each response has."""
        rows, lacking = self.sample
        return np.asarray(rows.keep.sum() - np.array(list(map(len, lacking)))[self.gap_pattern])

    def take(self, chosen: np.ndarray) -> "InMemory":
        """Some of the rows, by their sorted positions."""
        rows, lacking = self.sample.take(chosen)
        return InMemory(rows, {k: lacking[pattern] for k, pattern in enumerate(self.gap_pattern)})

    def without(self, dropped: np.ndarray) -> "InMemory":
        """A copy with some rows dropped. They stay in place, so that the same programs serve."""
        rows = replace(self.sample.rows, keep=without(self.sample.rows.keep, dropped))
        return InMemory(rows, {k: missing[rows.keep[missing]] for k, missing in self.gaps.items()})

    def of_responses(self, columns: np.ndarray) -> "InMemory":
        rows, lacking = self.sample
        if np.array_equal(columns, np.arange(len(self.gap_pattern))):
            return self
        gaps = {k: lacking[pattern] for k, pattern in enumerate(self.gap_pattern[columns])}
        return InMemory(replace(rows.of_responses(columns), y=rows.y[:, columns]), gaps)

    def total(
        self,
        add_up: Callable[[Partition, Placement], Totals],
        placement: Placement,
        merge: Callable[[Totals, Totals], Totals] = _add,
    ) -> Totals:
        return add_up(self.sample, placement)


def _partition(inputs: Inputs, with_gaps: np.ndarray) -> Partition:
    lacking = (inputs.gaps.get(response, NO_ROWS) for response in with_gaps)
    return Partition(inputs.rows, [NO_ROWS, *lacking])


@dataclass(frozen=True)
class _Task(Generic[Totals]):
    """The work on one partition, as it is sent to Dask's workers."""

    partitions: Partitions
    with_gaps: np.ndarray
    add_up: Callable[[Partition, Placement], Totals]
    placement: Placement

    def run(self, part: Part) -> Totals:
        with float64():
            partition = _partition(self.partitions.read(part), self.with_gaps)
            return self.add_up(partition, self.placement)


class OnDask:
    """A source whose partitions each return their totals, which Dask adds."""

    def __init__(self, partitions: Partitions, sample: Inputs) -> None:
        # A sample cannot show that two responses have the same gaps, or the same weights.
        has_gaps = (sample.missing.n_gaps > 0) | sample.rows.has_weights_by_response
        self._partitions = partitions
        self._with_gaps = np.flatnonzero(has_gaps)
        self.gap_pattern = np.cumsum(has_gaps) * has_gaps
        self.sample = _partition(sample, self._with_gaps)

    def each_partition(self) -> Iterator[Inputs]:
        """Read the partitions in order, in this process."""
        import dask

        return (self._partitions.read(*dask.compute(part)) for part in self._partitions.parts)

    def total(
        self,
        add_up: Callable[[Partition, Placement], Totals],
        placement: Placement,
        merge: Callable[[Totals, Totals], Totals] = _add,
    ) -> Totals:
        from dask.delayed import delayed

        task = _Task(replace(self._partitions, parts=[]), self._with_gaps, add_up, placement.quiet)
        run = delayed(task.run)
        total: Totals = combine([run(part) for part in self._partitions.parts], merge)
        return total


@dataclass(frozen=True)
class _Derivation:
    derive: Callable[[Rows], Matrix]
    parents: np.ndarray
    patterns: np.ndarray  # those of the source that are still in use

    def __call__(self, partition: Partition) -> Partition:
        rows = replace(partition.rows.of_responses(self.parents), y=self.derive(partition.rows))
        return Partition(rows, [partition.lacking[pattern] for pattern in self.patterns])


def _on_derived(
    derivation: _Derivation,
    add_up: Callable[[Partition, Placement], Totals],
    partition: Partition,
    placement: Placement,
) -> Totals:
    return add_up(derivation(partition), placement)


class Derived:
    """A source of derived responses, each with its parent's gaps, weights and offset."""

    def __init__(
        self, source: Source, parents: np.ndarray, derive: Callable[[Rows], Matrix]
    ) -> None:
        patterns, numbers = np.unique(np.r_[0, source.gap_pattern[parents]], return_inverse=True)
        self._source = source
        self._derivation = _Derivation(derive, parents, patterns)
        self.gap_pattern = numbers[1:]
        self.sample = self._derivation(source.sample)

    def total(
        self,
        add_up: Callable[[Partition, Placement], Totals],
        placement: Placement,
        merge: Callable[[Totals, Totals], Totals] = _add,
    ) -> Totals:
        if isinstance(self._source, InMemory):
            return add_up(self.sample, placement)
        return self._source.total(partial(_on_derived, self._derivation, add_up), placement, merge)
