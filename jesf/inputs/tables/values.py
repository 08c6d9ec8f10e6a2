"""Reading matrices in blocks, wherever they live, and finding what is missing in them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jesf.families import FAMILIES, GAUSSIAN, Family
from jesf.families.base import Support
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.resident import DeviceMatrix
from jesf.messages import listed, warn, which
from jesf.runtime.compilation import compiled

BLOCK_VALUES = 2**21
FIRST_ROWS = 16
LARGEST_LOG = 50  # no exposure is e⁵⁰
LARGEST_COUNT = np.float32(2**64)  # a larger number is whole only for want of digits
Flag = Callable[[np.ndarray], np.ndarray]


def row_blocks(n_rows: int, width: int = 1) -> Iterator[slice]:
    size = max(BLOCK_VALUES // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def as_index(columns: np.ndarray) -> np.ndarray | slice:
    """An index for ascending positions: a slice if they are consecutive, which is far quicker."""
    first, last = int(columns[0]), int(columns[-1])
    return slice(first, last + 1) if last - first == len(columns) - 1 else columns


def on_host(block: Matrix) -> np.ndarray:
    """A block as a dense float64 NumPy array."""
    return np.asarray(block.toarray() if sparse.issparse(block) else block, np.float64)


def summarise(
    function: Callable[..., Any], block: Matrix, *constants: np.ndarray, neutral: np.ndarray | float
) -> Any:
    """`function(values, *constants)` in float64 where the block lives, with its result on the host.

    On a device the values are padded with `neutral`.
    """
    if isinstance(block, DeviceMatrix):
        return jax.device_get(compiled(function)(block.padded(fill=neutral), *constants))
    return function(on_host(block), *constants)


def _column_sums(values: Matrix) -> Matrix:
    return values.sum(axis=0)


def _missing_and_infinite(values: Matrix) -> tuple[Matrix, Matrix]:
    xp = values.__array_namespace__()
    return xp.isnan(values).T, xp.isinf(values).T


def _suspect_columns(values: Matrix) -> np.ndarray:
    """The columns that may hold NaN or infinity, because their sum is not finite.

    Summing needs no copy of the matrix.
    """
    if isinstance(values, DeviceMatrix):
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
    """Blocks of rows of y, each with its slice, and with NaN in the dropped rows."""
    for block in row_blocks(len(keep), y.shape[1]):
        yield block, np.where(keep[block, None], on_host(y[block]), np.nan)


def value_blocks(y: Matrix) -> Iterator[tuple[int, Matrix]]:
    """Blocks of rows of y, each with its starting row. A sparse one has no duplicate entries."""
    is_sparse = sparse.issparse(y)
    for block in row_blocks(y.shape[0], y.nnz // max(y.shape[0], 1) if is_sparse else y.shape[1]):
        part: Matrix = y[block] if is_sparse else np.asarray(y[block])
        if is_sparse:
            part.sum_duplicates()
        yield block.start, part


def _flagged(flag: Flag, y: Matrix, keep: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and the columns of the kept values that `flag` marks."""
    blocks = value_blocks(y)
    if flag(np.zeros(1)).any():  # zeros are flagged, and a sparse y does not store them
        blocks = ((block.start, on_host(y[block])) for block in row_blocks(*y.shape))
    for start, part in blocks:
        if sparse.issparse(part):
            entries = np.flatnonzero(flag(part.data))
            rows = np.searchsorted(part.indptr, entries, "right") - 1
            columns = part.indices[entries]
        elif (is_flagged := flag(part)).any():
            rows, columns = np.divmod(np.flatnonzero(is_flagged), part.shape[1])
        else:
            continue
        is_kept = keep[start + rows]
        if is_kept.any():
            yield start + rows[is_kept], columns[is_kept]


def _has_extremes_in(support: Support, y: Matrix) -> bool:
    """Whether y is a NumPy array whose extremes are in the support: a check with no copy."""
    if not isinstance(y, np.ndarray) or not y.size:
        return False
    extremes = np.array([y.min(), y.max()], np.float64)
    return not (np.isnan(extremes) | support.excludes(extremes)).any()


def _advice(y: Matrix, keep: np.ndarray, column: int) -> str:
    """A sentence that names the families which accept all values of one response."""
    values = on_host(y[:, column : column + 1])[keep]
    are_counts = holds_counts(values)
    names = [
        repr(name)
        for name, family in FAMILIES.items()
        if not (family.is_linear or family.support.excludes(values).any())
        and (are_counts or not family.is_discrete or family.has_dispersion)
    ]
    return f"It is taken by family={' or '.join(names or [repr(GAUSSIAN.name)])}."


def check_domain(y: Matrix, keep: np.ndarray, names: Sequence[Hashable], family: Family) -> None:
    if family.is_linear or _has_extremes_in(family.support, y):
        return
    for rows, columns in _flagged(family.support.excludes, y, keep):
        row, column = int(rows[columns.argmin()]), int(columns.min())
        value = on_host(y[row : row + 1, column : column + 1]).item()
        raise ValueError(
            f"With family={family.name!r} y must hold {family.support.description}, but "
            f"{names[column]!r} is {value:g} at row {row}. {_advice(y, keep, column)}"
        )


def _responses_with(flag: Flag, y: Matrix, keep: np.ndarray) -> np.ndarray:
    """(R,) whether `flag` marks any kept value of each response."""
    is_flagged = np.zeros(y.shape[1], bool)
    for _, columns in _flagged(flag, y, keep):
        is_flagged[columns] = True
    return is_flagged


def warn_of_shares(y: Matrix, keep: np.ndarray, names: Sequence[Hashable]) -> None:
    """Warn of values strictly between 0 and 1, for a binomial model without weights."""
    shares = _responses_with(lambda values: (values > 0) & (values < 1), y, keep)
    if shares.any():
        warn(
            f"{listed(compress(names, shares))} holds shares, and each counts as one trial. "
            "With the binomial family weights takes the trials."
        )


def _is_fraction(values: np.ndarray) -> np.ndarray:
    """Mark the values that are not whole, allowing for a count rescaled in float32 and back."""
    if values.dtype.kind in "biu":
        return np.zeros(values.shape, bool)
    is_inexact = np.asarray(values != np.rint(values))
    if is_inexact.any():
        is_inexact = np.abs(values - np.rint(values)) > 1e-3 + 1e-6 * values
    return is_inexact


def _is_no_count(values: np.ndarray) -> np.ndarray:
    """Mark the values that are negative, not whole, or too large to be counts.

    It is stricter than `_is_fraction`, which passes any value that is tiny or huge.
    """
    if values.dtype.kind in "biu":
        return np.asarray(values < 0)
    is_inexact = np.asarray(values != np.rint(values))
    if is_inexact.any():
        rounding = np.minimum(1e-5 * values, 0.01)  # of a count that is scaled and scaled back
        is_inexact = np.abs(values - np.rint(values)) > rounding
    is_huge = (values > LARGEST_COUNT) & np.isfinite(values)
    return np.asarray(is_inexact | is_huge | (values < 0))


def _any_flagged(flag: Flag, y: Matrix) -> bool:
    """Whether `flag` marks any value. The first rows are tried first, and often settle it."""
    parts = y[:FIRST_ROWS], y
    return any(any(_flagged(flag, part, np.ones(part.shape[0], bool))) for part in parts)


def holds_counts(y: Matrix) -> bool:
    """Whether every value that is not missing is a whole number, and none is negative."""
    return not _any_flagged(_is_no_count, y)


def holds_presences(y: Matrix) -> bool:
    """Whether counts are only zeros and ones."""
    return not _any_flagged(lambda values: values > 1, y)


def row_totals(y: Matrix) -> np.ndarray:
    """(n,) each row's sum over the values that are not missing."""
    totals = np.zeros(y.shape[0])
    for start, part in value_blocks(y):
        sums = part.sum(axis=1, dtype=np.float64)
        if np.isnan(sums).any():
            sums = np.nansum(on_host(part), axis=1)
        totals[start : start + len(sums)] = sums
    return totals


def warn_of_fractions(y: Matrix, keep: np.ndarray, names: Sequence[Hashable]) -> None:
    """Warn of values that are not whole, for a likelihood of counts without weights."""
    fractions = _responses_with(_is_fraction, y, keep)
    if fractions.any():
        warn(
            f"Not whole numbers: {which(names, fractions)}. This family is for raw counts, which "
            "an AnnData may keep in a layer. For other amounts use family='quasipoisson'."
        )


def warn_of_unlogged_offset(offset: np.ndarray, keep: np.ndarray) -> None:
    """Warn if an offset, (n, 1) or (n, R), is too large to be a logarithm."""
    largest = np.max(offset, where=keep[:, None] & ~np.isnan(offset), initial=0)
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
