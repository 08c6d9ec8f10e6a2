"""One pass over all partitions, before a fit.

It counts what is missing and draws a sample, from which the knots, the levels of factors and the
state of transforms are learnt once.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.families.base import ANY_SUPPORT
from jesf.inputs import formulas
from jesf.inputs.formulas import Side
from jesf.inputs.reading.missing import Missing
from jesf.inputs.reading.partitions import Lazy, Part, Partitions, combine, to_parts
from jesf.inputs.reading.training import Inputs, SiteReader, only_used, read_data, read_inputs
from jesf.inputs.roles.groups import Grouping, unite
from jesf.inputs.roles.sites import Sites, read_sites
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.columns import Columns, as_columns, is_lazy

SAMPLE_VALUES = 2**23
SAMPLE_ROWS = (5000, 200_000)  # at least and at most
MAX_LEVELS = 2000  # of one factor, that one partition forces into the sample
LABELLED = (pd.Series, pd.DataFrame)
# One argument in one partition. An array may be masked.
Piece: TypeAlias = np.ndarray | sparse.sparray | pd.Series | pd.DataFrame


def _take(piece: Piece, rows: np.ndarray) -> Piece:
    if sparse.issparse(piece):
        return sparse.csr_array(piece)[rows]
    return piece.iloc[rows] if isinstance(piece, LABELLED) else piece[rows]


def _join(first: Piece, second: Piece) -> Piece:
    if sparse.issparse(first) or sparse.issparse(second):
        return sparse.vstack([sparse.csr_array(first), sparse.csr_array(second)], format="csr")
    if np.ma.isMaskedArray(first) or np.ma.isMaskedArray(second):
        return np.ma.concatenate([first, second])  # type: ignore[no-untyped-call, unused-ignore]
    if isinstance(first, np.ndarray):
        return np.concatenate([first, second])
    if isinstance(first, pd.DataFrame):
        return pd.DataFrame({name: _join(first[name], second[name]) for name in first})
    return _join_series(first, second)


def _join_series(first: pd.Series, second: pd.Series) -> pd.Series:
    if first.empty or second.empty:  # an empty column's type is only a guess
        return (second if first.empty else first).reset_index(drop=True)
    has_categories = any(
        isinstance(column.dtype, pd.CategoricalDtype) for column in (first, second)
    )
    if has_categories and first.dtype != second.dtype:
        values = pd.concat([first.astype(object), second.astype(object)], ignore_index=True)
        return values.astype("category")
    return pd.concat([first, second], ignore_index=True)


class _Sample(NamedTuple):
    """A random sample: the rows with the smallest keys. A negative key forces a row in."""

    part: Part
    keys: np.ndarray
    size: int
    missing: Missing
    groupings: tuple[Grouping, ...] = ()  # from all rows, since a sample may miss levels

    def trimmed(self) -> "_Sample":
        size = self.size + np.count_nonzero(self.keys < 0)
        if np.count_nonzero(np.isfinite(self.keys)) <= size:
            rows = np.flatnonzero(np.isfinite(self.keys))
        else:
            rows = np.sort(np.argpartition(self.keys, size)[:size])
        part = {name: _take(piece, rows) for name, piece in self.part.items()}
        return self._replace(part=part, keys=self.keys[rows])


def _merge(first: _Sample, second: _Sample) -> _Sample:
    part = {name: _join(value, second.part[name]) for name, value in first.part.items()}
    keys = np.r_[first.keys, second.keys]
    groupings = tuple(map(unite, first.groupings, second.groupings))
    return _Sample(part, keys, first.size, first.missing + second.missing, groupings).trimmed()


def _forced_rows(part: Part, keep: np.ndarray, categories: Sequence[np.ndarray]) -> list[int]:
    """The rows a sample must hold: each factor's levels, and each covariate's extremes.

    They are positions among all rows, and only kept rows are chosen.
    """
    kept = np.flatnonzero(keep)
    rows = []
    for name in ("data", "x") if kept.size else ():
        piece = part.get(name)
        table = (
            piece if piece is None or isinstance(piece, LABELLED) else as_columns(piece, "X").values
        )
        for _, column in pd.DataFrame(table, copy=False).items():
            column = (column if keep.all() else column.iloc[kept]).reset_index(drop=True)
            if column.dtype.kind in "iufM" and column.notna().any():
                rows += [column.argmin(), column.argmax()]
    for codes in categories:
        rows += pd.Series(codes[kept]).drop_duplicates().index[:MAX_LEVELS].tolist()
    return list(kept[rows].tolist())


def _draw(
    part: Part, number: int, missing: Missing, keep: np.ndarray, forced: list[int]
) -> _Sample:
    keys = np.where(keep, np.random.default_rng(number).random(len(keep)), np.inf)
    keys[forced] = -1
    width = sum(int(np.prod(value.shape[1:])) for value in part.values())
    return _Sample(
        part, keys, int(np.clip(SAMPLE_VALUES // width, *SAMPLE_ROWS)), missing
    ).trimmed()


def _survey_part(arguments: Arguments, reader: SiteReader, part: Part, number: int) -> _Sample:
    if "data" in part:  # the sample has no index, so any level that is used becomes a column
        part = part | {"data": only_used(arguments, part["data"])}
    # A formula's transforms wait for the sample, so zeros and NaN stand in for its matrices.
    y = arguments.y
    x = arguments.x
    frame = part.get("data")
    categories = [formulas.categories(s, frame) if isinstance(s, Side) else [] for s in (y, x)]
    if isinstance(x, Side):
        present = [formulas.present(x, frame), *(codes >= 0 for codes in categories[1])]
        x = np.where(np.logical_and.reduce(present), 0, np.nan)
    if isinstance(y, Side) and not arguments.library_size:  # which needs the counts themselves
        names = tuple(map(":".join, y.terms))  # to match the columns of offsets or weights
        value = ANY_SUPPORT if arguments.family.support.is_open else 0
        y = Columns(
            np.where(formulas.responses_present(y, frame), value, np.nan), names, flat=False
        )
    inputs = read_inputs(replace(replace(arguments, y=y, x=x), **part), reader, report=False)
    keep = inputs.rows.keep
    missing = inputs.missing
    if frame is not None and not missing.n_kept:
        missing = missing.by_columns_of([frame])
    # A response with few values in all may have none in a random sample.
    seen = [np.setdiff1d(np.flatnonzero(keep), gaps)[:8] for gaps in inputs.gaps.values()]
    forced = _forced_rows(part, keep, [*categories[0], *categories[1]])
    sample = _draw(part, number, missing, keep, forced + [row for rows in seen for row in rows])
    return sample._replace(groupings=inputs.labels.groups)


def survey(arguments: Arguments, reader: SiteReader) -> tuple[Inputs, Partitions]:
    """The `Inputs` of a sample, with the missing counts of all rows; and the partitions."""
    from dask import delayed

    if is_lazy(arguments.data):
        arguments = read_data(arguments)
    arguments, parts = to_parts(arguments)
    # Bound beforehand, since Dask would take a dataclass argument apart.
    task = delayed(partial(_survey_part, arguments, reader))
    sample = combine([task(part, number) for number, part in enumerate(parts)], _merge)
    sample.missing.report(arguments.missing)
    arguments = replace(arguments, groupings=sample.groupings)
    sampled = {name: _unlabelled(value) for name, value in sample.part.items()}
    inputs = Partitions(arguments, reader, parts).read(sampled)
    y = inputs.response or arguments.y
    x = inputs.labels.covariates.formula or arguments.x
    learnt = Partitions(replace(arguments, y=y, x=x), reader, parts)
    return replace(inputs, missing=sample.missing), learnt


def _unlabelled(value: Piece) -> Piece:
    return value.reset_index(drop=True) if isinstance(value, LABELLED) else value


def _survey_sites(part: Part, number: int) -> _Sample:
    keep = read_sites(part["coords"]).complete
    counts = len(keep), int(np.count_nonzero(keep)), 0
    return _draw(part, number, Missing(*counts, np.zeros(0), frozenset(), np.zeros(0)), keep, [])


def sample_sites(coords: Lazy) -> tuple[Sites, int, int]:
    """A sample of lazy coordinates, the number of complete sites, and the number of rows."""
    from dask import delayed

    _, parts = to_parts(Arguments(coords=coords))
    sample = combine([delayed(_survey_sites)(p, k) for k, p in enumerate(parts)], _merge)
    return read_sites(sample.part["coords"]), sample.missing.n_kept, sample.missing.n_rows
