"""Checking rows to predict at, with columns matched to the fit's by name."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.reading.training import SiteReader, read_named, used_columns
from jesf.inputs.roles.exposures import by_response, find_weights, for_responses, read_columns
from jesf.inputs.roles.groups import encode, group_columns, join_factors, new_groups
from jesf.inputs.roles.offsets import find_offset, offset_columns, without_infinities
from jesf.inputs.roles.sites import Sites, find_coords
from jesf.inputs.rows import Arguments, Labels, Rows
from jesf.inputs.tables.cf import decoded_frame
from jesf.inputs.tables.columns import (
    check_lengths,
    has_names,
    is_lazy,
    is_names,
    resolve,
    select,
    shared_index,
    to_pandas,
)
from jesf.inputs.tables.dates import NUMBERS, calendar_dates_as_text, check_clock, read_time
from jesf.inputs.tables.frames import Table, is_table, pick_if_present
from jesf.inputs.tables.geometry import active_geometry
from jesf.inputs.tables.values import complete_rows
from jesf.messages import counted, listed, warn


def _coords_columns(labels: Labels, table: pd.DataFrame) -> Sequence[Hashable]:
    """The columns with a new table's sites: those that the fit used, or else its geometry."""
    geometry = active_geometry(table)
    if labels.coords is not None and (geometry is None or has_names(table, labels.coords)):
        return labels.coords
    return () if geometry is None else (geometry,)


def new_coords(labels: Labels, coords: object, table: pd.DataFrame | None) -> object:
    if coords is None and table is not None and (names := _coords_columns(labels, table)):
        return select(table, names, "coords")
    return find_coords(pick_if_present(coords, labels.coords, "coords"), table)


def _covariate_columns(labels: Labels) -> tuple[str, Sequence[Hashable]]:
    """What messages call the covariates, and the columns that they come from."""
    formula = labels.covariates.formula
    return ("X", labels.covariates.labels) if formula is None else ("The formula", formula.columns)


def needed_columns(
    labels: Labels, arguments: Arguments, outline: pd.DataFrame
) -> dict[str, Sequence[Hashable]]:
    """The columns of `data` that the arguments name, and the fit's for those left out."""
    needed = used_columns(arguments, outline)
    if arguments.x is None and labels.covariates.named:
        argument, names = _covariate_columns(labels)
        needed[argument] = names
    needed["The model"] = labels.named
    if arguments.coords is None:
        needed["coords"] = _coords_columns(labels, outline)
    if arguments.offset is None and is_names(labels.offset):
        needed["offset"] = offset_columns(labels.offset, outline)
    if arguments.time is None and isinstance(labels.time, str):
        needed["time"] = [labels.time]
    needed["groups"] = group_columns(arguments.groups, outline, labels.plain_groups)
    if labels.blocks:
        needed[labels.blocks] = group_columns(arguments.blocks, outline, labels.block_groups)
    return needed


def cut_to_fit(labels: Labels, arguments: Arguments) -> Arguments:
    """The same arguments, with each table, Dask's too, cut down to what the fit uses."""
    if arguments.groups is not None and not labels.plain_groups:
        raise ValueError("groups= was passed, but the fit has no groups.")
    if arguments.blocks is not None and labels.blocks != (name := arguments.blocks_label):
        raise ValueError(f"{name}= was passed, but the fit has no {name}.")
    if arguments.time is not None and not labels.time:
        raise ValueError("time= was passed, but the fit has no time.")
    if labels.covariates.named and is_table(arguments.x):
        beside_dask = is_partitioned(arguments) and not is_lazy(arguments.x)
        if arguments.data is None and not beside_dask:  # X may then hold the sites too
            arguments = replace(arguments, x=None, data=arguments.x)
        else:
            argument, names = _covariate_columns(labels)
            arguments = replace(arguments, x=Table(arguments.x).pick(names, argument))
    if arguments.data is not None:
        table = Table(arguments.data)
        needed = needed_columns(labels, arguments, table.outline)
        arguments = replace(arguments, data=decoded_frame(table, needed))
    factors = [grouping.name for grouping in labels.plain_groups]
    return replace(
        arguments,
        coords=pick_if_present(arguments.coords, labels.coords, "coords"),
        groups=pick_if_present(arguments.groups, factors, "groups"),
    )


def _as_in_fit(
    argument: str, label: str | tuple[str, ...] | bool, value: object, table: pd.DataFrame | None
) -> object:
    """The offset or time of new rows. By default it is the column that the fit used."""
    if value is None and is_names(label) and table is not None:
        value = label
    if value is None and label:
        raise ValueError(
            f"The fit was given {argument}=, so pass {argument}= for the new rows too."
        )
    return value


def _new_time(labels: Labels, time: object, calendar: str | None) -> np.ndarray:
    if labels.clock is None:
        return _time_without_clock(labels, time)
    values, clock = read_time(time, calendar)
    if not np.isnan(values).all():
        check_clock(clock, labels.clock, "time")
    return values


def _time_without_clock(labels: Labels, time: Any) -> np.ndarray:
    """Read new times for a fit of format 2, which records only whether its times were dates.

    Such a fit counts the days of a cube's calendar as numbers.
    """
    values, clock = read_time(calendar_dates_as_text(time) if np.ndim(time) == 1 else time)
    dated = clock != NUMBERS
    if dated != labels.dated and not np.isnan(values).all():
        given, expected = ("dates", "numbers") if dated else ("numbers", "dates")
        raise TypeError(f"time holds {given}, but in the fit it held {expected}. Convert it.")
    return values


def _with_gaps_in_offset(rows: Rows) -> Rows:
    """Put NaN in the offset, and so in the prediction, where a response lacks weight or offset."""
    if rows.offset is None and rows.weights is None:
        return rows
    offset = by_response(np.zeros(len(rows.keep)) if rows.offset is None else rows.offset)
    is_lacking = np.isnan(offset) | np.isnan(by_response(rows.kept_weights))
    count = np.count_nonzero(is_lacking[rows.keep])
    if not count:
        return rows
    warn(f"NaN for {counted(count, 'predicted value')}, whose own offset or weight is missing.")
    return replace(rows, offset=np.where(is_lacking, np.nan, offset))


def read_new_rows(
    labels: Labels, arguments: Arguments, read_sites: SiteReader
) -> tuple[Rows, Sites]:
    """The checked rows to predict at, and their sites with the names and CRS they came with."""
    arguments = cut_to_fit(labels, arguments).decoded()
    x = to_pandas(arguments.x)
    frame = arguments.data
    table = x if frame is None and isinstance(x, pd.DataFrame) else frame
    x = resolve(x, frame, "X")
    coords = new_coords(labels, arguments.coords, table)
    groups = new_groups(arguments.groups, table, labels.plain_groups, "groups")
    blocks = new_groups(arguments.blocks, table, labels.block_groups, str(labels.blocks))
    if labels.library and not labels.library.is_covariate and arguments.offset is None:
        raise ValueError(
            f"The fit has library_size=True, over {labels.library.n_responses:,} responses. Pass "
            "offset= with the log of the new rows' library sizes, or an AnnData of those genes."
        )
    given = {
        "weights": find_weights(arguments.weights, table),
        "offset": find_offset(_as_in_fit("offset", labels.offset, arguments.offset, table), table),
    }
    time = resolve(_as_in_fit("time", labels.time, arguments.time, table), table, "time")
    by_row = {"data": frame, "X": x, "coords": coords, "groups": groups, "time": time, **given}
    shared_index(by_row | {str(labels.blocks): blocks})

    sites = read_sites(coords)
    n_rows = len(sites.complete)
    matrix = labels.covariates.read(x, frame, n_rows)
    arrays = {
        name: for_responses(
            read_columns(value, name, n_rows), name, labels.responses, is_log=name == "offset"
        )
        for name, value in given.items()
        if value is not None
    }
    if "offset" in arrays:
        arrays["offset"] = without_infinities(arrays["offset"])
    if time is not None:
        arrays["time"] = _new_time(labels, time, arguments.calendar)
    present = [~np.isnan(by_response(values)).all(axis=1) for values in arrays.values()]
    if (named := read_named(labels.named, table)) is not None:
        arrays["named"] = named
        present.append(~np.isnan(named).any(axis=1))
    if (factors := join_factors(groups, blocks, str(labels.blocks))) is not None:
        arrays["groups"] = encode(factors, labels.groups)
        arrays["new_levels"] = np.column_stack(
            [column.factorize()[0] for _, column in factors.items()]
        )
        present.append(factors.notna().all(axis=1).to_numpy())
    check_lengths({n: a.shape for n, a in {"coords": sites.values, "X": matrix, **arrays}.items()})
    present += [sites.complete, complete_rows(matrix, "X", labels.covariates.labels)]
    keep = np.logical_and.reduce(present)
    if not keep.all():
        rows = np.flatnonzero(~keep)
        warn(f"{counted(rows.size, 'row')} with missing values get NaN (rows {listed(rows)}).")
    return _with_gaps_in_offset(Rows(matrix, sites.values, keep, **arrays)), sites
