"""Checking the arguments of a fit."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jesf.inputs import formulas
from jesf.inputs.reading.missing import EMPTY, Missing, drop_unusable_rows
from jesf.inputs.roles.covariates import Covariates
from jesf.inputs.roles.exposures import Unusable, find_weights, for_responses, read_columns
from jesf.inputs.roles.groups import (
    encode,
    find_groups,
    group_columns,
    join_factors,
    learn_groupings,
)
from jesf.inputs.roles.offsets import (
    check_zero_without_exposure,
    find_offset,
    offset_columns,
    without_infinities,
)
from jesf.inputs.roles.sites import Sites, find_coords
from jesf.inputs.rows import Arguments, Labels, Library, Rows
from jesf.inputs.tables.cf import decoded_frame
from jesf.inputs.tables.columns import (
    Columns,
    Matrix,
    as_columns,
    as_names,
    check_lengths,
    resolve,
    select,
    shared_index,
    users_index,
)
from jesf.inputs.tables.dates import NUMBERS, read_time
from jesf.inputs.tables.frames import Table
from jesf.inputs.tables.grids import Grid
from jesf.inputs.tables.values import check_domain, complete_rows, find_gaps, row_totals
from jesf.messages import check_choice, listed

SiteReader = Callable[[object], Sites]
IN_MESSAGES = {"x": "X", "named": "The model"}


@dataclass(frozen=True)
class Inputs:
    rows: Rows
    labels: Labels
    sites: Sites
    gaps: dict[int, np.ndarray]  # for each response, the kept rows that it lacks
    missing: Missing
    response: formulas.Side | None = None
    grid: Grid | None = None


def used_columns(arguments: Arguments, outline: pd.DataFrame) -> dict[str, Sequence[Hashable]]:
    """The columns that each argument names, under the argument's name in messages."""
    used: dict[str, Sequence[Hashable]] = {
        IN_MESSAGES.get(name, name): as_names(value) for name, value in arguments.by_row().items()
    }
    used["offset"] = offset_columns(arguments.offset, outline)
    used[arguments.groups_label] = group_columns(arguments.groups, outline)
    used[arguments.blocks_label] = group_columns(arguments.blocks, outline)
    del used["blocks"]
    sides = [side for side in (arguments.y, arguments.x) if isinstance(side, formulas.Side)]
    used["The formula"] = [name for side in sides for name in side.columns]
    return used


def only_used(arguments: Arguments, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns, and levels of the index, that the arguments name."""
    names = (name for names in used_columns(arguments, frame).values() for name in names)
    return select(frame, list(dict.fromkeys(names)), "The model")


def parse_formula(
    arguments: Arguments, table: Table | None, hidden: Sequence[Hashable] = ()
) -> Arguments:
    """The same arguments, with any formula in y or X replaced by its sides.

    A formula's dot leaves out the columns in `hidden`.
    """
    y = arguments.y
    x = arguments.x
    frame = None if table is None else table.outline
    whole = isinstance(y, str) and "~" in y
    if whole and x is not None:
        raise ValueError("y is a whole formula, so leave X out. The table goes in data=.")
    if not whole and not (isinstance(x, str) and (frame is None or x not in frame.columns)):
        return arguments
    if table is None or frame is None:
        raise ValueError(f"The formula {y if whole else x!r} needs its table: pass data=.")
    named = [name for names in used_columns(arguments, frame).values() for name in names]
    reserved = ["geometry", *table.geometry_columns(), *named, *hidden]
    needs_trials = arguments.family.weights_are_trials and arguments.weights is None
    left, right = formulas.parse(
        y if whole else x, frame, arguments.intercept, reserved, needs_trials=needs_trials
    )
    if (left is None) == whole:
        raise ValueError(
            f"A formula in y needs a response before '~', and one in X must have none; "
            f"got {y if whole else x!r}."
        )
    return replace(arguments, y=left or y, x=right)


def read_data(arguments: Arguments) -> Arguments:
    """The same arguments, with formulas parsed and `data` as a frame with the columns in use."""
    if arguments.data is None:
        return parse_formula(arguments, None)
    table = Table(arguments.data)
    parsed = parse_formula(arguments, table)
    return replace(parsed, data=decoded_frame(table, used_columns(parsed, table.outline)))


def read_named(names: tuple[str, ...], frame: pd.DataFrame | None) -> np.ndarray | None:
    """The values (n, columns) of the numeric columns that terms read, or None if none do."""
    if not names:
        return None
    if frame is None:
        raise ValueError(f"The model needs the columns {listed(names)}: pass the table as data=.")
    values = np.asarray(as_columns(select(frame, names, "The model"), listed(names)).values, float)
    find_gaps(values, "data", names)
    return values


def _named(columns: Columns, stem: str) -> tuple[Hashable, ...]:
    return columns.names or tuple(f"{stem}{k}" for k in range(columns.values.shape[1]))


def _name_or_presence(value: object) -> str | bool:
    return value if isinstance(value, str) else value is not None


def _offset_label(arguments: Arguments) -> str | tuple[str, ...] | bool:
    names = tuple(as_names(arguments.offset))
    return names if len(names) > 1 else arguments.offset_name or _name_or_presence(arguments.offset)


def read_responses(
    y: object, frame: pd.DataFrame | None, weights: Columns | None
) -> tuple[Columns, formulas.Side | None]:
    if not isinstance(y, formulas.Side):
        columns = as_columns(y, "y", keep_sparse=True)
        if columns.values.shape[1] == 0:
            raise ValueError(f"y has no responses: its shape is {columns.values.shape}.")
        names = ("y",) if columns.flat and not columns.names else _named(columns, "y")
        return columns._replace(names=names), None
    weightless = None
    if frame is not None and weights is not None:
        check_lengths({"data": frame.shape, "weights": weights.values.shape[: 2 - weights.flat]})
        weightless = (weights.values <= 0).any(axis=1)
    side, values = formulas.responses(y, frame, weightless)
    return Columns(values, side.names, flat=len(side.names) == 1), side


def _library_sizes(arguments: Arguments, y: Matrix, names: Sequence[Hashable]) -> np.ndarray:
    if arguments.totals is not None:
        return arguments.totals
    if len(names) == 1:
        raise ValueError(
            "The library size is a row's total over all responses, and y has only one. Pass the "
            "log of the totals as offset=, or library_size=False."
        )
    return row_totals(y)


def _library(arguments: Arguments, n_responses: int) -> Library | None:
    layer = None if arguments.origin is None else arguments.origin.layer
    return (
        Library(arguments.family.is_linear, n_responses, layer) if arguments.library_size else None
    )


def _check_distinct(factors: pd.DataFrame, argument: str) -> None:
    if factors.columns.has_duplicates:
        raise ValueError(
            f"{factors.columns[-1]!r} is named twice. {argument} already treats each of its "
            "levels by itself, so leave it out of the other argument."
        )


def read_inputs(arguments: Arguments, read_sites: SiteReader, *, report: bool = True) -> Inputs:
    """Check every argument that has rows, and with `report` warn of what is missing."""
    check_choice("intercept", arguments.intercept, (True, False))
    check_choice("missing", arguments.missing, ("drop", "raise"))
    parsed = read_data(arguments).decoded()
    frame = parsed.data
    y = resolve(parsed.y, frame, "y")
    x = resolve(parsed.x, frame, "X")
    coords = find_coords(parsed.coords, frame)
    groups = find_groups(parsed.groups, frame)
    blocks = find_groups(parsed.blocks, frame, argument=arguments.blocks_label)
    given = {
        "weights": find_weights(parsed.weights, frame),
        "offset": find_offset(parsed.offset, frame),
    }
    time = resolve(parsed.time, frame, "time")
    by_row = {"data": frame, "y": y, "X": x, "coords": coords, arguments.groups_label: groups}
    by_row |= {**given, "time": time, arguments.blocks_label: blocks}
    index = users_index(shared_index(by_row), arguments.by_row().values())

    sites = read_sites(coords)
    if arguments.in_degrees:
        sites = sites._replace(geographic=True)
    has_link = not arguments.family.is_linear
    unchecked = {
        name: read_columns(value, name, len(sites.complete))
        for name, value in given.items()
        if value is not None
    }
    responses, left = read_responses(y, frame, unchecked.get("weights"))
    names = responses.names or ()
    exposures = {
        name: for_responses(table, name, names, is_log=has_link and name == "offset")
        for name, table in unchecked.items()
    }
    lacking = {"coords": ~sites.complete}
    times = clock = None
    if time is not None:
        times, clock = read_time(time, arguments.calendar)
        lacking["time"] = np.isnan(times)
    shapes = {} if frame is None else {"data": frame.shape}
    shapes[arguments.coords_label] = sites.values.shape
    if arguments.coords_label != "coords":  # a graph's positions have no shape that the user knows
        shapes = {arguments.coords_label: sites.values.shape} | shapes
    shapes["y"] = responses.values.shape[: 2 - responses.flat]
    shapes |= {name: values.shape for name, values in exposures.items()}
    shapes |= {} if times is None else {"time": times.shape}
    factors = join_factors(groups, blocks, arguments.blocks_label)
    if factors is not None:
        _check_distinct(factors, arguments.blocks_label)
        lacks_label = factors.isna().to_numpy()
        if blocks is not None:
            shapes[arguments.blocks_label] = factors.shape[:1]
            lacking[arguments.blocks_label], lacks_label = lacks_label[:, -1], lacks_label[:, :-1]
        if groups is not None:
            shapes[arguments.groups_label] = lacks_label.shape
            lacking[arguments.groups_label] = lacks_label.any(axis=1)
    named = read_named(arguments.named, frame)
    if named is not None:
        lacking |= dict(zip(map(repr, arguments.named), np.isnan(named).T, strict=True))
    if isinstance(x, formulas.Side):
        lacking["X"] = ~formulas.present(x, frame)
    else:
        columns = as_columns(np.empty((len(sites.complete), 0)) if x is None else x, "X")
        covariates = Covariates(_named(columns, "x"), bool(columns.names))
        matrix = columns.values
        shapes["X"] = matrix.shape
        lacking["X"] = ~complete_rows(matrix, "X", covariates.labels)
    n_rows = check_lengths(shapes)

    unusable = Unusable.of(exposures, n_rows)
    lacking |= unusable.rows()
    if "offset" in exposures:
        check_zero_without_exposure(responses.values, unusable.lacking["exposure"], names)
        exposures["offset"] = without_infinities(exposures["offset"])
    all_gaps = find_gaps(responses.values, "y", names)  # first, or a new gap could hide an infinity
    if (values := unusable.as_gaps(responses.values)) is not responses.values:
        all_gaps = find_gaps(values, "y", names)
    if arguments.library_size:
        totals = _library_sizes(arguments, responses.values, names)
        lacking[EMPTY] = totals == 0
        if has_link:
            exposures["offset"] = np.log(np.where(totals > 0, totals, np.nan))
    keep, gaps, missing = drop_unusable_rows(lacking, all_gaps, unusable, len(names))
    if isinstance(x, formulas.Side):
        side, matrix, complete = formulas.evaluate(x, frame, keep)
        covariates = Covariates(side.names, True, side)
        if not np.array_equal(complete, keep):  # a computed factor is missing
            lacking["X"] |= keep & ~complete
            keep, gaps, missing = drop_unusable_rows(lacking, all_gaps, unusable, len(names))
    if not missing.n_kept:
        used = None if frame is None else only_used(parsed, frame)
        missing = missing.by_columns_of([used, y, x, coords, factors, *given.values()])
    if report:
        missing.report(arguments.missing, "row" if arguments.grid is None else "cell")
    check_domain(values, keep, names, arguments.family)
    groupings = arguments.groupings or (() if factors is None else learn_groupings(factors, keep))
    codes = None if factors is None else encode(factors, groupings)
    coords_names = sites.names or tuple(as_names(arguments.coords)) or None  # also of geometry
    labels = Labels(
        responses=names,
        flat=responses.flat,
        covariates=covariates,
        coords=coords_names,
        offset=_offset_label(arguments) or "offset" in exposures,
        groups=groupings,
        named=arguments.named,
        time=_name_or_presence(arguments.time),
        dated=clock not in (None, NUMBERS),
        clock=clock,
        stacking=arguments.stacking,
        library=_library(arguments, len(names)),
        blocks=None if blocks is None else arguments.blocks_label,
    )
    rows = Rows(
        matrix,
        sites.values,
        keep,
        values,
        groups=codes,
        time=times,
        named=named,
        index=index,
        **exposures,
    )
    return Inputs(rows, labels, sites, gaps, missing, left, arguments.grid)
