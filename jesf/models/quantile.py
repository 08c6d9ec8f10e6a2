"""Unconditional quantile regression with a spatial term (Murakami and Seya 2019)."""

from dataclasses import replace
from itertools import product
from typing import Any, Literal

import numpy as np

from jesf.annotations import Direction, Likelihood, Missing, Precision
from jesf.basis.record import Basis
from jesf.docstrings import arguments_as_in
from jesf.inference.quantiles import recentred, warn_of_few_rows, warn_of_ties, with_bootstrap
from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.reading.training import Inputs
from jesf.inputs.rows import Arguments, Labels
from jesf.inputs.tables.columns import check_array_like
from jesf.inputs.tables.grids import Stacking
from jesf.messages import check_between, check_count, warn_of_ignored
from jesf.models.fitting import Request, estimate
from jesf.models.options import asked_terms, idle_of_terms
from jesf.models.resf import resf
from jesf.passes.sources import InMemory
from jesf.results.fit import Fit
from jesf.runtime.compilation import float64
from jesf.runtime.placement import place
from jesf.spec import ModelSpec

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def _read_levels(quantiles: Any) -> np.ndarray:
    check_array_like(quantiles, "quantiles")
    levels = np.asarray(quantiles, object).ravel().tolist()
    for level in levels:
        check_between("Each of quantiles", level, 0, 1)
    rounded = np.array(levels, float).round(12)  # so that fit[0.3] finds 0.1 + 0.2
    if not levels or len(set(rounded)) < len(levels):
        raise ValueError(f"quantiles must hold at least one level, and none twice; got {levels}.")
    return rounded


def _with_axis_of_quantiles(labels: Labels, stacking: Stacking) -> Labels:
    """Add a dimension "quantile" to the labels of a cube's responses.

    Their names have one part for each dimension.
    """
    names: Any = labels.responses
    if len(stacking.dims) > 1:
        names = tuple((*parts, level) for parts, level in names)
    stacking = stacking._replace(dims=(*stacking.dims, "quantile"))
    return replace(labels, responses=names, stacking=stacking)


def _of_quantiles(inputs: Inputs, y: np.ndarray, levels: np.ndarray, is_single: bool) -> Inputs:
    """The inputs with this y, which has a response for each original response and quantile."""
    labels = inputs.labels
    names = tuple(levels.tolist())
    if labels.flat:
        labels = replace(labels, responses=names, flat=is_single, parent=labels.responses[0])
    else:
        labels = replace(labels, responses=tuple(product(labels.responses, names)))
    if labels.stacking is not None:
        labels = _with_axis_of_quantiles(labels, labels.stacking)
    gaps = {
        column * len(levels) + place: rows
        for column, rows in inputs.gaps.items()
        for place in range(len(levels))
    }
    return replace(inputs, rows=replace(inputs.rows, y=y), labels=labels, gaps=gaps)


@arguments_as_in(resf)
def quantile_resf(
    y: Any,
    X: Any = None,
    *,
    quantiles: Any = DECILES,
    n_boot: int = 200,
    seed: int = 0,
    data: Any = None,
    layer: str | None = None,
    coords: Any = None,
    basis: Basis | None = None,
    anisotropy: Direction | None = None,
    method: Likelihood = "reml",
    groups: Any = None,
    site_effects: bool = False,
    varying: Any = None,
    center_varying: bool | None = None,
    varying_select: Literal["bic"] | None = None,
    smooth: Any = None,
    time: Any = None,
    lonlat: bool | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    precision: Precision | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit an unconditional quantile regression with a spatial random effect.

    A coefficient says how a quantile of y, over all rows, moves when the covariate rises in every
    row.

    Args:
        quantiles: Levels between 0 and 1.
        n_boot: The number of bootstrap replicates behind the standard errors.
        seed: The seed of those replicates.

    Returns:
        A `Fit` whose responses are the quantiles, or for a matrix y the pairs (response, quantile).

    Raises:
        ValueError: For a bad value, arguments whose numbers of rows differ, collinear columns of X,
            or options that do not go together. A response that cannot be fitted raises nothing: it
            gets a `status`, and one warning counts those.
        TypeError: For an argument of a type that jesf does not know.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> given = {"data": tracts, "coords": ["x", "y"]}
        >>> fits = jesf.quantile_resf("CMEDV ~ RM", quantiles=[0.1, 0.9], **given)
        >>> fits.responses, fits.coef.shape
        ([0.1, 0.9], (2, 2))
    """
    options = {
        "groups": groups,
        "site_effects": site_effects,
        "varying": varying,
        "center_varying": center_varying,
        "varying_select": varying_select,
        "smooth": smooth,
        "time": time,
    }
    asked = asked_terms(options)
    levels = _read_levels(quantiles)
    check_count("n_boot", n_boot, least=2)
    check_count("seed", seed, least=0)
    spec = ModelSpec("quantile_resf", method=method, variance="reml")
    warn_of_ignored(idle_of_terms(options))
    arguments = Arguments(y, X, data, coords, None, None, groups, intercept, missing, time, layer)
    if is_partitioned(arguments):
        raise ValueError("quantile_resf sorts y, so it does not take Dask input. Compute it first.")
    request = Request(
        spec,
        arguments,
        basis,
        lonlat,
        place(devices, precision, progress),
        asked,
        anisotropy=anisotropy,
    )
    with float64():
        given, _ = request.read()
        responses, sample_quantiles = recentred(given.rows.y, given.rows.keep, levels)
        inputs = _of_quantiles(given, responses, levels, np.ndim(quantiles) == 0)
        problem = request.pose(inputs, InMemory(inputs.rows, inputs.gaps))
        warn_of_ties(sample_quantiles, inputs.labels.responses)
        warn_of_few_rows(sample_quantiles, inputs.labels.responses)
        errors, estimates = estimate(problem)
        estimates = with_bootstrap(problem, estimates, given.rows.y, sample_quantiles, n_boot, seed)
        columns = {
            "quantile": [quantile.level for quantile in sample_quantiles],
            "value": [quantile.value for quantile in sample_quantiles],
        }
        reported = {name: np.array(values) for name, values in columns.items()}
        estimates = replace(estimates, reported=reported | dict(estimates.reported))
        return request.finish(inputs, problem, errors, estimates)
