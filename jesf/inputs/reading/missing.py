"""Finding the rows and values that are missing, and reporting them."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from jesf.inputs.roles.exposures import Unusable
from jesf.messages import counted, listed, warn

EMPTY = "a library size of zero"  # listed among the missing arguments as a reason to drop a row


@dataclass(frozen=True)
class Missing:
    """Counts of the dropped rows and of each response's gaps. Those of partitions add up."""

    n_rows: int  # before any is dropped
    n_kept: int
    n_dropped: int  # for a missing value, as opposed to a zero weight
    dropped: np.ndarray  # their positions, if these are known
    arguments: frozenset[str]  # that had the missing values
    n_gaps: np.ndarray  # (R,) the kept rows that each response lacks
    by_column: Counter[Hashable] = field(default_factory=Counter)  # filled only if no row is kept
    n_weightless: np.ndarray | int = 0  # of those gaps, the ones from a weight of zero
    gap_arguments: frozenset[str] = frozenset()  # other than y, whose missing values made gaps

    def __add__(self, other: "Missing") -> "Missing":
        return Missing(
            n_rows=self.n_rows + other.n_rows,
            n_kept=self.n_kept + other.n_kept,
            n_dropped=self.n_dropped + other.n_dropped,
            dropped=np.zeros(0, int),
            arguments=self.arguments | other.arguments,
            n_gaps=self.n_gaps + other.n_gaps,
            by_column=self.by_column + other.by_column,
            n_weightless=self.n_weightless + other.n_weightless,
            gap_arguments=self.gap_arguments | other.gap_arguments,
        )

    def by_columns_of(self, values: Iterable[object]) -> "Missing":
        """A copy with the number of missing values in each named pandas column of `values`."""
        counts: dict[Hashable, int] = {}
        for value in values:
            if isinstance(value, pd.DataFrame):
                counts |= value.isna().sum().to_dict()
            elif isinstance(value, pd.Series) and value.name is not None:
                counts[value.name] = int(value.isna().sum())
        return replace(self, by_column=+Counter(counts))

    def _reasons(self) -> str:
        lacking = " or ".join(sorted(self.arguments - {EMPTY}, key=str.lower, reverse=True))
        reasons = [f"missing {lacking}"] if lacking else []
        return " or ".join([*reasons, *self.arguments & {EMPTY}])

    def _why_none(self) -> str:
        if EMPTY in self.arguments:
            return f"every row has {self._reasons()}"
        if self.by_column:
            worst = self.by_column.most_common(4)
            return ", ".join(f"{name!r} lacks {count:,}" for name, count in worst)
        if self.arguments:
            return f"values are missing in {' and '.join(sorted(self.arguments))}"
        return "every weight is zero" if self.n_rows else "there are too few rows to fit"

    def report(self, missing: str, unit: str = "row") -> None:
        """Give one warning for all that is missing.

        It is an error instead with missing="raise", or if no row is left.
        """
        parts = []
        if self.n_dropped:
            rows = f" (rows {listed(self.dropped)})" if self.dropped.size and unit == "row" else ""
            total = counted(self.n_rows, unit)
            parts.append(f"{self.n_dropped:,} of {total} with {self._reasons()}{rows}")
        # A response with no value at all is reported by its status.
        is_counted = (self.n_gaps < self.n_kept) | (missing == "raise")
        if n_values := (self.n_gaps - self.n_weightless)[is_counted].sum():
            values = counted(n_values, "missing value")
            arguments = " or ".join(["y", *sorted(self.gap_arguments, reverse=True)])
            parts.append(f"{values} of {arguments}, each from its own response")
        if parts and missing == "raise":
            raise ValueError(f"missing='raise', but the fit would drop {' and '.join(parts)}.")
        if not self.n_kept:
            raise ValueError(f"No usable rows remain of {self.n_rows:,}: {self._why_none()}.")
        if parts:
            warn(f"Dropped {' and '.join(parts)}.")


def _distinct(gaps: dict[int, np.ndarray]) -> Iterable[np.ndarray]:
    """The distinct arrays of gaps. Responses with equal gaps, as from a land mask, share one."""
    return {id(rows): rows for rows in gaps.values()}.values()


def drop_unusable_rows(
    lacking: dict[str, np.ndarray],
    gaps: dict[int, np.ndarray],
    unusable: Unusable,
    n_responses: int,
) -> tuple[np.ndarray, dict[int, np.ndarray], Missing]:
    """Drop unusable rows: the mask of kept rows, each response's gaps in them, and the counts."""
    wanted = unusable.wanted
    empty = np.zeros(len(wanted), bool)
    if len(gaps) == n_responses:
        empty[reduce(partial(np.intersect1d, assume_unique=True), _distinct(gaps))] = True
    lacking = {name: rows & wanted for name, rows in {"y": empty, **lacking}.items()}
    dropped = np.logical_or.reduce(list(lacking.values()))
    keep = wanted & ~dropped
    gaps = {response: rows[keep[rows]] for response, rows in gaps.items() if keep[rows].any()}
    n_gaps = np.zeros(n_responses, np.int64)
    n_gaps[list(gaps)] = [len(rows) for rows in gaps.values()]
    arguments = frozenset(name for name, rows in lacking.items() if rows.any())
    counts = len(keep), int(np.count_nonzero(keep)), int(np.count_nonzero(dropped))
    missing = Missing(
        *counts,
        np.flatnonzero(dropped),
        arguments,
        n_gaps,
        n_weightless=unusable.n_weightless(keep),
        gap_arguments=unusable.reasons(keep),
    )
    return keep, gaps, missing
