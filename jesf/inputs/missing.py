"""Which rows and values are missing, and saying so."""

from typing import NamedTuple

import numpy as np

from jesf.inputs.messages import counted, listed, warn


class Missing(NamedTuple):
    n_rows: int  # that arrived
    n_kept: int
    n_dropped: int  # for a missing value, as opposed to a zero weight
    dropped: np.ndarray  # their positions, if these are known
    arguments: frozenset[str]  # that had the missing values
    n_gaps: np.ndarray  # (R,) the kept rows that each response lacks

    def __add__(self, other: "Missing") -> "Missing":  # type: ignore[override]
        n_rows, n_kept, n_dropped = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        arguments, n_gaps = self.arguments | other.arguments, self.n_gaps + other.n_gaps
        return Missing(n_rows, n_kept, n_dropped, np.zeros(0, int), arguments, n_gaps)

    def report(self, missing: str) -> None:
        """One warning, or one error, for all that is missing."""
        parts = []
        if self.n_dropped:
            where = " or ".join(sorted(self.arguments, key=str.lower, reverse=True))
            rows = f" (rows {listed(self.dropped)})" if self.dropped.size else ""
            total = counted(self.n_rows, "row")
            parts.append(f"{self.n_dropped:,} of {total} with missing {where}{rows}")
        # A response with no value at all is reported by its status.
        n_values = self.n_gaps[(self.n_gaps < self.n_kept) | (missing == "raise")].sum()
        if n_values:
            parts.append(f"{counted(n_values, 'missing value')} of y, each from its own response")
        if parts and missing == "raise":
            raise ValueError(f"missing='raise', but the fit would drop {' and '.join(parts)}.")
        if not self.n_kept:
            raise ValueError(f"No usable rows remain of {self.n_rows:,}: too few rows to fit.")
        if parts:
            warn(f"Dropped {' and '.join(parts)}.")


def sift(
    lacking: dict[str, np.ndarray],
    gaps: dict[int, np.ndarray],
    wanted: np.ndarray,
    n_responses: int,
) -> tuple[np.ndarray, dict[int, np.ndarray], Missing]:
    """The rows to keep, each response's gaps among them, and the count of both."""
    empty = np.zeros(len(wanted), bool)
    if len(gaps) == n_responses:
        empty = np.bincount(np.concatenate([*gaps.values()]), minlength=len(wanted)) == n_responses
    lacking = {name: rows & wanted for name, rows in {"y": empty, **lacking}.items()}
    dropped = np.logical_or.reduce(list(lacking.values()))
    keep = wanted & ~dropped
    gaps = {response: rows[keep[rows]] for response, rows in gaps.items() if keep[rows].any()}
    n_gaps = np.zeros(n_responses, np.int64)
    n_gaps[list(gaps)] = [len(rows) for rows in gaps.values()]
    arguments = frozenset(name for name, rows in lacking.items() if rows.any())
    counts = len(keep), int(np.count_nonzero(keep)), int(np.count_nonzero(dropped))
    return keep, gaps, Missing(*counts, np.flatnonzero(dropped), arguments, n_gaps)
