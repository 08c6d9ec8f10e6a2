"""The arguments of a model, as checked rows and labels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs import formulas
from jesf.inputs.covariates import Covariates
from jesf.inputs.messages import check_choice, counted, listed, warn
from jesf.inputs.sites import Sites, find_coords
from jesf.inputs.tables import (
    Columns,
    Matrix,
    as_columns,
    as_frame,
    check_lengths,
    is_names,
    resolve,
    shared_index,
    to_pandas,
)
from jesf.inputs.values import complete_rows, find_gaps


@dataclass(frozen=True)
class Rows:
    """The arrays that have a row per observation. Dropped rows stay in place."""

    x: Matrix  # (n, columns) without an added intercept
    sites: Matrix  # (n, D)
    keep: np.ndarray  # (n,)
    y: Matrix = None  # (n, R), dense or CSR; None for new rows
    weights: np.ndarray | None = None  # (n,)


@dataclass(frozen=True)
class Labels:
    responses: tuple[Hashable, ...]
    flat: bool  # y was a vector, so results have no response axis
    covariates: Covariates
    coords: tuple[Hashable, ...] | None
    weights: str | None = None  # the column's name


@dataclass(frozen=True)
class Inputs:
    rows: Rows
    labels: Labels
    sites: Sites
    gaps: dict[int, np.ndarray]  # for each response, the kept rows that it lacks


def _split_formula(
    y: Any, x: Any, frame: pd.DataFrame | None, intercept: bool, reserved: list[Any]
) -> tuple[Any, Any]:
    """y and X as values, or as the sides of a formula."""
    whole = isinstance(y, str) and "~" in y
    if whole and x is not None:
        raise ValueError("y is a whole formula, so leave X out. The table goes in data=.")
    if not whole and not (isinstance(x, str) and (frame is None or x not in frame.columns)):
        return resolve(y, frame, "y"), resolve(x, frame, "X")
    if frame is None:
        raise ValueError(f"The formula {y if whole else x!r} needs its table: pass data=.")
    if is_names(y) and not whole:
        reserved = reserved + ([y] if isinstance(y, str) else list(y))
    left, right = formulas.parse(y if whole else x, frame, intercept, reserved)
    if (left is None) == whole:
        raise ValueError(
            f"A formula in y needs a response before '~', and one in X must have none; "
            f"got {y if whole else x!r}."
        )
    return left or resolve(y, frame, "y"), right


def _read_responses(y: Any, frame: Any) -> Columns:
    if not isinstance(y, formulas.Side):
        return as_columns(y, "y", keep_sparse=True)
    as_columns(frame[list(y.columns)], "The response")  # text would turn into dummy columns
    side, values = formulas.learn(y, frame, np.ones(len(frame), bool))
    return Columns(values, side.names, flat=len(side.names) == 1)


def read_weights(weights: Any) -> np.ndarray:
    values = as_columns(weights, "weights").values
    if values.shape[1] != 1:
        raise ValueError(f"weights must have one value a row; got shape {values.shape}.")
    find_gaps(values, "weights")
    vector = np.asarray(values, np.float64)[:, 0]
    if (vector < 0).any():
        raise ValueError(f"weights is negative at rows {listed(np.flatnonzero(vector < 0))}.")
    return vector


def _report_missing(
    lacking: dict[str, np.ndarray], keep: np.ndarray, n_values: int, missing: str
) -> None:
    """One warning, or one error, for all that is missing."""
    dropped = np.flatnonzero(np.logical_or.reduce(list(lacking.values())))
    parts = []
    if dropped.size:
        where = " or ".join(name for name, rows in lacking.items() if rows.any())
        parts.append(
            f"{dropped.size:,} of {counted(len(keep), 'row')} with missing {where} "
            f"(rows {listed(dropped)})"
        )
    if n_values:
        parts.append(f"{counted(n_values, 'missing value')} of y, each from its own response")
    if parts and missing == "raise":
        raise ValueError(f"missing='raise', but the fit would drop {' and '.join(parts)}.")
    if not keep.any():
        raise ValueError(f"No usable rows remain of {len(keep):,}: too few rows to fit.")
    if parts:
        warn(f"Dropped {' and '.join(parts)}.")


def read_inputs(
    y: Any,
    x: Any,
    data: Any,
    coords: Any,
    weights: Any,
    read_sites: Any,
    intercept: bool,
    missing: str,
) -> Inputs:
    """Check everything that has rows. `read_sites` turns coordinates into Sites."""
    check_choice("intercept", intercept, (True, False))
    check_choice("missing", missing, ("drop", "raise"))
    frame = None if data is None else as_frame(data)
    reserved = [name for v in (coords, weights) if is_names(v) for name in np.atleast_1d(v)]
    y, x = _split_formula(to_pandas(y), to_pandas(x), frame, intercept, [*reserved, "geometry"])
    weights_name = weights if isinstance(weights, str) else None
    coords, weights = find_coords(coords, frame), resolve(weights, frame, "weights")
    shared_index({"data": frame, "y": y, "X": x, "coords": coords, "weights": weights})

    sites, responses = read_sites(coords), _read_responses(y, frame)
    shapes = {"coords": sites.values.shape, "y": responses.values.shape[: 2 - responses.flat]}
    if frame is not None:
        shapes = {"data": frame.shape, **shapes}
    if not isinstance(x, formulas.Side):
        given = as_columns(np.empty((len(sites.complete), 0)) if x is None else x, "X")
        shapes["X"] = given.values.shape
    if weights is not None:
        weights = read_weights(weights)
        shapes["weights"] = weights.shape
    n_rows, n_responses = check_lengths(shapes), responses.values.shape[1]
    if n_responses == 0:
        raise ValueError(f"y has no responses: its shape is {responses.values.shape}.")
    names = responses.names or (("y",) if responses.flat else _numbered("y", n_responses))

    gaps = find_gaps(responses.values, "y", names)
    absences = np.bincount(np.concatenate([np.zeros(0, int), *gaps.values()]), minlength=n_rows)
    lacking = {"y": absences == n_responses, "coords": ~sites.complete}
    if isinstance(x, formulas.Side):
        lacking["X"] = ~formulas.present(x, frame)
    else:
        covariates = Covariates(
            given.names or _numbered("x", given.values.shape[1]), bool(given.names)
        )
        lacking["X"] = ~complete_rows(given.values, "X", covariates.labels)
    wanted = np.ones(n_rows, bool) if weights is None else weights != 0
    if weights is not None:
        lacking["weights"] = np.isnan(weights)
    lacking = {name: rows & wanted for name, rows in lacking.items()}
    keep = wanted & ~np.logical_or.reduce(list(lacking.values()))
    gaps = {response: rows[keep[rows]] for response, rows in gaps.items() if keep[rows].any()}
    # A response with no value at all is reported by its status.
    n_kept = np.count_nonzero(keep)
    partial = [len(rows) for rows in gaps.values() if len(rows) < n_kept or missing == "raise"]
    _report_missing(lacking, keep, sum(partial), missing)

    if isinstance(x, formulas.Side):
        side, matrix = formulas.learn(x, frame, keep)
        covariates = Covariates(side.names, True, side)
    else:
        matrix = given.values
    labels = Labels(names, responses.flat, covariates, sites.names, weights_name)
    return Inputs(Rows(matrix, sites.values, keep, responses.values, weights), labels, sites, gaps)


def _numbered(stem: str, count: int) -> tuple[Hashable, ...]:
    return tuple(f"{stem}{number}" for number in range(count))


def read_new_rows(
    labels: Labels, x: Any, data: Any, coords: Any, weights: Any, read_sites: Any
) -> Rows:
    """Rows to predict at, with columns matched to the fit's by name."""
    x, frame = to_pandas(x), None if data is None else as_frame(data)
    table = x if frame is None and isinstance(x, pd.DataFrame) else frame
    coords = to_pandas(coords)
    if labels.coords is not None:
        source = table if coords is None else coords
        if isinstance(source, pd.DataFrame) and set(labels.coords) <= set(source.columns):
            coords = source[list(labels.coords)]
        elif coords is None and table is not None and not hasattr(table, "crs"):
            coords = list(labels.coords)  # for the error that names what is absent
    coords, weights = find_coords(coords, table), resolve(weights, table, "weights")
    x = resolve(x, frame, "X")
    shared_index({"data": frame, "X": x, "coords": coords, "weights": weights})
    sites = read_sites(coords)
    matrix = labels.covariates.read(x, frame, len(sites.complete))
    shapes = {"coords": sites.values.shape, "X": matrix.shape}
    if weights is not None:
        weights = read_weights(weights)
        shapes["weights"] = weights.shape
    check_lengths(shapes)
    keep = sites.complete & complete_rows(matrix, "X", labels.covariates.labels)
    if weights is not None:
        keep &= ~np.isnan(weights)
    if not keep.all():
        rows = np.flatnonzero(~keep)
        warn(f"{counted(rows.size, 'row')} with missing values get NaN (rows {listed(rows)}).")
    return Rows(matrix, sites.values, keep, weights=weights)
