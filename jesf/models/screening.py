"""The test of which responses are spatial, with no spatial fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jesf.annotations import FamilyName, Missing
from jesf.basis.record import Basis, GraphBasis
from jesf.docstrings import arguments_as_in
from jesf.engine.problem import Problem
from jesf.families import FAMILIES, Family
from jesf.inference.null_model import against_x_alone
from jesf.inference.pairs.running import LEAST_ROWS
from jesf.inference.significance import columns_of
from jesf.inference.tails import Tested
from jesf.inputs.containers import unpack
from jesf.inputs.reading.detection import detect_family
from jesf.inputs.reading.training import Inputs
from jesf.inputs.roles.groups import group_columns
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.columns import as_names, check_names, is_names
from jesf.inputs.tables.frames import Table
from jesf.messages import check_choice, counted, listed, warn, which
from jesf.models.fitting import Request
from jesf.models.library_size import warn_of_few_genes
from jesf.models.options import Asked
from jesf.models.resf import resf
from jesf.passes.collecting import collect
from jesf.results.tables import as_labels
from jesf.runtime.compilation import float64
from jesf.runtime.placement import place
from jesf.spec import ModelSpec
from jesf.terms.levels import Samples

COLUMNS = ("response", "n_obs", "spatial_share", "spatial_z", "spatial_p", "spatial_q")


def _by_columns(by: object, data: object) -> Sequence[Hashable]:
    """The columns of `data` that `by` names. There are none if it holds the labels themselves."""
    if data is None or not is_names(by):
        return []
    return group_columns(by, Table(data).outline)


def _check_by(by: object, data: object) -> None:
    if isinstance(by, str) and data is None:
        raise ValueError(f"by={by!r} names a column, so pass the table as data=.")
    if columns := _by_columns(by, data):
        check_names(Table(data).outline, columns, "by")


def _table(responses: tuple[Hashable, ...], n_obs: np.ndarray, tested: Tested) -> pd.DataFrame:
    log_p, shares = (np.where(n_obs < LEAST_ROWS, np.nan, values) for values in tested)
    columns = {"response": as_labels(responses), "n_obs": n_obs, "spatial_share": shares}
    return pd.DataFrame(columns | columns_of(log_p)).infer_objects()


def _of_all_rows(problem: Problem, inputs: Inputs) -> pd.DataFrame:
    n_obs = inputs.missing.n_kept - inputs.missing.n_gaps
    return _table(inputs.labels.responses, n_obs, against_x_alone(problem))


def _by_level(problem: Problem, inputs: Inputs) -> pd.DataFrame:
    responses = inputs.labels.responses
    groupings = inputs.labels.plain_groups
    if len(groupings) > 1:
        names = listed(grouping.name for grouping in groupings)
        raise ValueError(f"by takes one factor, but got {names}. Combine two as by='a:b'.")
    source = collect(problem.source)
    [(name, levels)] = groupings
    rows, lacking = source.sample
    assert rows.groups is not None
    problem = replace(problem, source=source)
    tables = []
    for code, level in enumerate(levels):
        keep = rows.keep & (rows.groups[:, 0] == code)
        n_gaps = np.array([np.count_nonzero(keep[missing]) for missing in lacking])
        n_obs = np.count_nonzero(keep) - n_gaps[source.gap_pattern]
        tables.append(_table(responses, n_obs, against_x_alone(problem, np.flatnonzero(keep))))
        label = "level" if name in (*COLUMNS, "group") else name
        tables[-1].insert(1, label, as_labels([level] * len(responses)))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True).infer_objects()


def _warn_of_untested(table: pd.DataFrame, responses: tuple[Hashable, ...]) -> None:
    is_untested = table["spatial_p"].isna().to_numpy().reshape(len(responses), -1)
    if not is_untested.any():
        return
    subject = which(responses, is_untested.any(axis=1))
    if is_untested.shape[1] > 1:
        subject += f", in {counted(is_untested.any(axis=0).sum(), 'level')} of by"
    warn(
        f"No test, and so NaN, for {subject}. Such a response is constant, is fitted exactly by "
        f"X, or has under {LEAST_ROWS} rows."
    )


def _names(value: Any) -> str | list[str]:
    return value if isinstance(value, str) else as_names(value)


def _needs_library_size(arguments: Arguments, family: Family) -> bool:
    return family.holds_counts and arguments.origin is not None and arguments.offset is None


@arguments_as_in(resf)
def spatial_test(
    y: Any,
    X: Any = None,
    *,
    data: Any = None,
    layer: str | None = None,
    coords: Any = None,
    basis: Basis | None = None,
    offset: Any = None,
    family: FamilyName | None = None,
    library_size: bool | None = None,
    by: Any = None,
    samples: Any = None,
    weights: Any = None,
    lonlat: bool | None = None,
    missing: Missing = "drop",
    devices: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test which responses vary over space beyond what X explains, with no spatial fit.

    Args:
        family: One of those of `resf`. By default zeros and ones are presences ("binomial"), other
            whole numbers are counts ("poisson") and the rest is "gaussian". The test of counts
            allows for overdispersion.
        library_size: Whether to allow for each row's total count. By default it is on for an
            AnnData's counts with no `offset`.
        by: Labels of the rows, or their column's name. Each level is tested on its own rows.
        samples: Labels of slides with coordinates of their own, or their column's name. Each has
            its own basis and coefficients of X, and their statistics add to one test.

    Returns:
        A table with a row for each response, in their order, or with `by` for each response and
        level. `spatial_share` is the share of the variance left by X that is spatial, net of
        chance. `spatial_p` is the p-value, `spatial_z` its normal quantile, and `spatial_q` its
        adjustment for the false discovery rate. `attrs` has the `family` and the `library_size`
        that were used.

    Raises:
        ValueError: For a bad value, or arguments whose numbers of rows differ. A response that
            cannot be tested raises nothing: it gets NaN, and one warning counts those.
        TypeError: For an argument of a type that jesf does not know.

    Examples:
        >>> data = jesf.simulate(500, sigma_gamma=[0, 1, 0])
        >>> table = jesf.spatial_test(data.y, data.X, coords=data.coords)
        >>> table.query("spatial_q < 0.01")["response"].tolist()
        ['y1']
    """
    check_choice("family", family, (None, *FAMILIES))
    placement = place(devices, None, progress)
    given = Arguments(y, X, data, coords, weights, offset, by, missing=missing, layer=layer)
    given = given.with_blocks(samples, None)
    with float64():
        arguments = unpack(given, needs_sites=not isinstance(basis, GraphBasis))
        _check_by(by, arguments.data)
        chosen = detect_family(arguments) if family is None else FAMILIES[family]
        is_assumed = library_size is None and _needs_library_size(arguments, chosen)
        library_size = True if is_assumed else library_size
        arguments = replace(arguments, library_size=library_size, groups_label="by")
        asked: Asked = {} if samples is None else {Samples: samples}
        request = Request(
            ModelSpec("resf", chosen.name), arguments, basis, lonlat, placement, asked
        )
        inputs, source = request.read()
        if is_assumed:
            warn_of_few_genes(len(inputs.labels.responses))
        problem = request.pose(inputs, source)
        table = (_of_all_rows if by is None else _by_level)(problem, inputs)
    _warn_of_untested(table, inputs.labels.responses)
    table.attrs = {"family": chosen.name, "library_size": bool(library_size)}
    # `plot.top` uses these names to find the values again.
    named = {"y": y, "layer": layer, "coords": coords, "offset": offset}
    named["samples"] = samples if isinstance(samples, str) else None
    named["by"] = inputs.labels.groups[0].name if _by_columns(by, arguments.data) else None
    table.attrs |= {name: _names(value) for name, value in named.items() if is_names(value)}
    return table
