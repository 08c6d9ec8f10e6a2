"""Checking rows to predict at, with columns matched to the fit's by name."""

from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.groups import as_table, encode, new_groups
from jesf.inputs.messages import counted, listed, warn
from jesf.inputs.reading import SiteReader, read_vector
from jesf.inputs.rows import Arguments, Labels, Rows
from jesf.inputs.sites import find_coords
from jesf.inputs.tables import as_frame, check_lengths, resolve, shared_index, to_pandas
from jesf.inputs.values import complete_rows


def new_coords(labels: Labels, coords: Any, table: pd.DataFrame | None) -> Any:
    coords = to_pandas(coords)
    if labels.coords is not None:
        source = table if coords is None else coords
        if isinstance(source, pd.DataFrame) and set(labels.coords) <= set(source.columns):
            return source[list(labels.coords)]
        if coords is None and table is not None and not hasattr(table, "crs"):
            coords = list(labels.coords)  # for the error that names what is absent
    return find_coords(coords, table)


def _new_offset(labels: Labels, offset: Any, table: pd.DataFrame | None) -> Any:
    if offset is None and isinstance(labels.offset, str) and table is not None:
        offset = labels.offset
    if offset is None and labels.offset:
        raise ValueError("The fit has an offset, so pass offset= for the new rows too.")
    return resolve(offset, table, "offset")


def read_new_rows(labels: Labels, arguments: Arguments, read_sites: SiteReader) -> Rows:
    x, frame = to_pandas(arguments.x), None if arguments.data is None else as_frame(arguments.data)
    table = x if frame is None and isinstance(x, pd.DataFrame) else frame
    x, coords = resolve(x, frame, "X"), new_coords(labels, arguments.coords, table)
    if arguments.groups is not None and not labels.groups:
        raise ValueError("groups= was passed, but the fit has no groups.")
    groups = new_groups(arguments.groups, table, labels.groups) if labels.groups else None
    given = {
        "weights": resolve(arguments.weights, table, "weights"),
        "offset": _new_offset(labels, arguments.offset, table),
    }
    shared_index({"data": frame, "X": x, "coords": coords, "groups": groups, **given})

    sites = read_sites(coords)
    matrix = labels.covariates.read(x, frame, len(sites.complete))
    more = {name: read_vector(value, name) for name, value in given.items() if value is not None}
    present = [~np.isnan(vector) for vector in more.values()]
    if groups is not None:
        more["groups"] = encode(as_table(groups), labels.groups)
        present.append(as_table(groups).notna().all(axis=1).to_numpy())
    check_lengths({n: a.shape for n, a in {"coords": sites.values, "X": matrix, **more}.items()})
    present += [sites.complete, complete_rows(matrix, "X", labels.covariates.labels)]
    keep = np.logical_and.reduce(present)
    if not keep.all():
        rows = np.flatnonzero(~keep)
        warn(f"{counted(rows.size, 'row')} with missing values get NaN (rows {listed(rows)}).")
    return Rows(matrix, sites.values, keep, **more)
