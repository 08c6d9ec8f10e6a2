"""The observed values behind some rows of the table of `spatial_test`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jesf.families import FAMILIES
from jesf.inputs.containers import unpack
from jesf.inputs.reading.detection import detect_family
from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.reading.training import Inputs, read_inputs
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.roles.groups import Grouping
from jesf.inputs.roles.sites import read_sites
from jesf.inputs.rows import Arguments, Rows
from jesf.inputs.tables.columns import as_names, has_names, is_names
from jesf.inputs.tables.frames import is_table
from jesf.inputs.tables.libraries import is_anndata, is_xarray
from jesf.inputs.tables.values import on_host
from jesf.messages import listed, warn
from jesf.plot._places import Panels, Places, places_at
from jesf.runtime.compilation import float64


class Maps(NamedTuple):
    subject: str
    places: Places
    names: Sequence[Hashable]
    values: Sequence[np.ndarray]  # (n,) each


def check_table(table: pd.DataFrame, data: object, show: str) -> None:
    if not has_names(table, ["response", "spatial_z"]):
        raise ValueError("top takes a fit, or the table of jesf.spatial_test.")
    if data is None:
        raise ValueError("The table holds no values to draw. Pass what was tested as data=.")
    if show == "fitted":
        raise ValueError("spatial_test fits nothing, so its table shows only observed values.")
    if "by" not in table.attrs and "response" in table and table["response"].duplicated().any():
        warn(
            "The table has several rows for a response, but does not recall by which column, so "
            "each map shows all of data. Give spatial_test the name of that column as by=."
        )


def _arguments(table: pd.DataFrame, data: Any, coords: object) -> Arguments:
    """Rebuild the arguments of `spatial_test`, as far as the table's `attrs` record them."""
    recalled = table.attrs
    coords = (recalled.get("coords") or None) if coords is None else coords
    arguments = Arguments(data, coords=coords, offset=recalled.get("offset"))
    arguments = arguments.with_blocks(recalled.get("samples"), None)
    by = recalled.get("by")
    if is_anndata(data):
        return replace(arguments, layer=recalled.get("layer"), groups=by)
    if is_xarray(data) and not hasattr(data, "data_vars"):
        return arguments
    if not (is_table(data) or is_xarray(data)):
        return replace(arguments, offset=None)
    if "y" in recalled:
        y = recalled["y"]
        y = f"{y.partition('~')[0]} ~ 1" if isinstance(y, str) and "~" in y else y
        return replace(arguments, y=y, data=data, groups=by)
    # Both need every response, in its order.
    needs_all = recalled.get("library_size") or len(as_names(arguments.offset)) > 1
    if is_names(coords) and not needs_all:
        return replace(arguments, y=list(table["response"].unique()), data=data, groups=by)
    return replace(arguments, offset=None)  # the table was y itself


def _read(table: pd.DataFrame, data: Any, coords: object) -> tuple[Inputs, bool]:
    """Read the data that were tested. Also say whether the responses are counts."""
    arguments = unpack(_arguments(table, data, coords))
    if is_partitioned(arguments):
        raise ValueError("A map needs its rows in memory. Compute the Dask input first.")
    name = table.attrs.get("family")
    family = detect_family(arguments) if name is None else FAMILIES[name]
    are_counts = family.holds_counts
    # Unless divided by the rows' totals, the counts of an AnnData would show little but those.
    is_bare = is_anndata(data) and arguments.offset is None and data.n_vars > 1
    takes_totals = are_counts and (table.attrs.get("library_size") or is_bare)
    arguments = replace(arguments, family=family, library_size=bool(takes_totals))
    return read_inputs(arguments, read_sites, report=False), are_counts


def _exposures(rows: Rows) -> np.ndarray:
    """The exposures exp(offset) relative to the median row's, (1, n) or (R, n)."""
    assert rows.offset is not None
    offset = by_response(rows.offset)
    typical = pd.DataFrame(offset[rows.keep]).median().to_numpy()  # which skips the gaps
    return np.asarray(np.exp(offset - typical).T)


def _levels(table: pd.DataFrame, grouping: Grouping) -> list[Hashable]:
    """The level of `by` for each row of the table."""
    column = grouping.name if grouping.name in table else "level"
    if column not in table:
        raise ValueError(f"The table lacks its column of levels, {grouping.name!r}.")
    levels = list(table[column])
    if unknown := [level for level in dict.fromkeys(levels) if level not in grouping.levels]:
        raise ValueError(f"data has no rows where {grouping.name!r} is {listed(unknown)}.")
    return levels


def maps_of_table(table: pd.DataFrame, data: object, coords: object) -> Maps:
    """The observed values to map for each row of the table. With `by`, only those of its level."""
    table = table if "response" in table else table.reset_index()
    with float64():
        inputs, are_counts = _read(table, data, coords)
        rows = inputs.rows
        names = list(table["response"])
        positions = {name: place for place, name in enumerate(inputs.labels.responses)}
        if unknown := [name for name in names if name not in positions]:
            raise ValueError(f"data lacks the responses {listed(unknown)}.")
        columns = np.array([positions[name] for name in names])
        values = on_host(rows.y[:, columns]).T
        places = places_at(inputs.sites, bool(inputs.sites.geographic), inputs.grid)
    places = places._replace(panels=Panels.of(inputs.labels, rows))
    values[:, ~rows.keep] = np.nan
    subject = "Observed values"
    if are_counts and rows.offset is not None:
        subject = "Normalised counts"
        values = values / _exposures(rows.of_responses(columns))
    for grouping in inputs.labels.plain_groups:
        assert rows.groups is not None
        levels = _levels(table, grouping)
        codes = np.array(list(map(grouping.levels.index, levels)))
        values[codes[:, None] != rows.groups[:, 0]] = np.nan
        names = [f"{name} in {level}" for name, level in zip(names, levels, strict=True)]
    return Maps(subject, places, names, list(values))
