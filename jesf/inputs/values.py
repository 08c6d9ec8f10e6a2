"""Reading matrices in blocks, wherever they live, and finding what is missing in them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jesf.families import Family
from jesf.inputs.resident import Resident
from jesf.inputs.tables import Matrix
from jesf.messages import listed, warn, which
from jesf.runtime.compilation import compiled

BLOCK_VALUES = 2**21
LARGEST_LOG = 50  # no exposure is e⁵⁰


def row_blocks(n_rows: int, width: int = 1) -> Iterator[slice]:
    size = max(BLOCK_VALUES // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def on_host(block: Matrix) -> np.ndarray:
    """In float64."""
    return np.asarray(block.toarray() if sparse.issparse(block) else block, np.float64)


def summarise(
    function: Callable[..., Any], block: Matrix, *constants: np.ndarray, neutral: np.ndarray | float
) -> Any:
    """`function(values, *constants)` in float64 where the block lives, with its result on the host.

    On a device the values are padded with `neutral`.
    """
    if isinstance(block, Resident):
        return jax.device_get(compiled(function)(block.padded(fill=neutral), *constants))
    return function(on_host(block), *constants)


def _column_sums(values: Matrix) -> Matrix:
    return values.sum(axis=0)


def _missing_and_infinite(values: Matrix) -> tuple[Matrix, Matrix]:
    xp = values.__array_namespace__()
    return xp.isnan(values).T, xp.isinf(values).T


def _suspect_columns(values: Matrix) -> np.ndarray:
    """A sum is not finite if any term is not, and needs no copy of the matrix."""
    if isinstance(values, Resident):
        sums = jax.device_get(compiled(_column_sums)(values.array)).ravel()[values.columns]
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _column_sums(values)
    return np.flatnonzero(~np.isfinite(sums))


def sample_rows(keep: np.ndarray, size: int, seed: int = 0) -> np.ndarray:
    """The positions of at most `size` kept rows, drawn at random and sorted."""
    count = int(np.count_nonzero(keep))
    if count <= size:
        return np.flatnonzero(keep)
    ranks = np.sort(np.random.default_rng(seed).choice(count, size, replace=False))
    return ranks if count == len(keep) else np.flatnonzero(keep)[ranks]


def find_gaps(
    values: Matrix, argument: str, names: Sequence[Hashable] | None = None
) -> dict[int, np.ndarray]:
    """For each column that has NaN, the rows where it does. Infinities are refused."""
    suspects = _suspect_columns(values)
    gaps = {}
    distinct: dict[bytes, np.ndarray] = {}
    if suspects.size and sparse.issparse(values):
        values = values.tocsc()
    for block in row_blocks(len(suspects), values.shape[0]):
        part = values[:, suspects[block]]
        missing, infinite = summarise(_missing_and_infinite, part, neutral=0)
        if infinite.any():
            first = infinite.any(axis=1).argmax()
            column = int(suspects[block][first])
            raise ValueError(
                f"{argument} is infinite in column {names[column] if names else column!r}, at "
                f"rows {listed(np.flatnonzero(infinite[first]))}. Correct those values, or set "
                "them to NaN to drop them."
            )
        for column, rows in zip(suspects[block], missing[: part.shape[1]], strict=True):
            if rows.any():
                pattern = np.packbits(rows).tobytes()
                gaps[int(column)] = distinct.setdefault(pattern, np.flatnonzero(rows))
    return gaps


def complete_rows(
    values: Matrix, argument: str, names: Sequence[Hashable] | None = None
) -> np.ndarray:
    complete = np.ones(values.shape[0], bool)
    for rows in find_gaps(values, argument, names).values():
        complete[rows] = False
    return complete


def _kept_blocks(y: Matrix, keep: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """With NaN in the other rows."""
    for block in row_blocks(len(keep), y.shape[1]):
        yield block, np.where(keep[block, None], on_host(y[block]), np.nan)


def check_domain(y: Matrix, keep: np.ndarray, names: Sequence[Hashable], family: Family) -> None:
    lowest, highest = family.bounds
    for block, values in _kept_blocks(y, keep) if np.isfinite(family.bounds).any() else ():
        outside = (values < lowest) | (values > highest)
        if outside.any():
            column = int(outside.any(axis=0).argmax())
            row = int(outside[:, column].argmax())
            raise ValueError(
                f"With family={family.name!r} y must hold {family.holds}, but {names[column]!r} "
                f"is {values[row, column]:g} at row {block.start + row}."
            )


def _responses_with(
    flag: Callable[[np.ndarray], np.ndarray], y: Matrix, keep: np.ndarray
) -> np.ndarray:
    """(R,) whether `flag` marks any kept value of each."""
    found = np.zeros(y.shape[1], bool)
    for _, values in _kept_blocks(y, keep):
        found |= flag(values).any(axis=0)
    return found


def warn_of_shares(y: Matrix, keep: np.ndarray, names: Sequence[Hashable]) -> None:
    """For the binomial family without weights."""
    shares = _responses_with(lambda values: (values > 0) & (values < 1), y, keep)
    if shares.any():
        warn(
            f"{listed(compress(names, shares))} holds shares, and each counts as one trial. "
            "With the binomial family weights takes the trials."
        )


def _is_fraction(values: np.ndarray) -> np.ndarray:
    """By more than float32 loses of a count that is scaled and scaled back."""
    return np.asarray(np.abs(values - values.round()) > 1e-3 + 1e-6 * values)


def warn_of_fractions(y: Matrix, keep: np.ndarray, names: Sequence[Hashable]) -> None:
    """For a likelihood of counts, without weights."""
    fractions = _responses_with(_is_fraction, y, keep)
    if fractions.any():
        warn(
            f"Not whole numbers: {which(names, fractions)}. This family is for raw counts, which "
            "an AnnData may keep in a layer. For other amounts use family='quasipoisson'."
        )


def warn_of_unlogged_offset(offset: np.ndarray, keep: np.ndarray) -> None:
    largest = np.max(offset, where=keep, initial=0)
    if largest > LARGEST_LOG:
        warn(
            f"The offset reaches {largest:,.0f}, but it is on the scale of the link. For an "
            "exposure or a library size, pass its log."
        )


def check_positive(y: Matrix, keep: np.ndarray, names: Sequence[Hashable], transform: str) -> None:
    for block, values in _kept_blocks(y, keep):
        if (values <= 0).any():
            row, column = np.argwhere(values <= 0)[0].tolist()
            raise ValueError(
                f"With transform={transform!r} y must be positive, but {names[column]!r} is "
                f"{values[row, column]:g} at row {block.start + row}. transform='yeo-johnson' "
                "takes zeros and negative values."
            )
