"""Means and standard errors at any rows, with all that the model has."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.partitions import Part, split
from jesf.inputs.rows import Arguments, Rows
from jesf.passes.placement import Placement
from jesf.results import grouped, kriging, trend
from jesf.results.estimates import Estimates
from jesf.results.model import Model


def linear(model: Model, estimates: Estimates, rows: Rows, placement: Placement) -> np.ndarray:
    """The linear predictor (n, R), without any local error."""
    values = trend.mean(model, estimates, rows, placement)
    if model.levels is not None:
        grouped.add_effects(values, model, estimates, rows)
    return values


def predict(
    model: Model,
    estimates: Estimates,
    columns: np.ndarray,
    rows: Rows,
    placement: Placement,
    se: bool,
) -> list[np.ndarray]:
    """The mean (n, R) on the scale of y, and with `se` a new observation's standard error."""
    values, family = linear(model, estimates, rows, placement), model.family
    source = trend if model.levels is None else grouped
    variance: Any = source.variance(model, estimates, rows, placement) if se else None
    if model.anchors is not None:
        kriging.krige(model, estimates, columns, rows, placement, values, variance)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        mean = values if family is None else family.mean(values)
        if not se:
            return [mean]
        slope = 1 if family is None else family.variance(values)
        variance *= slope**2
        variance += slope / (1 if rows.weights is None else rows.weights[:, None])
        np.sqrt(variance, out=variance)
        variance *= estimates.sigma
    variance[~rows.keep] = np.nan
    return [mean, variance]


class LazyPrediction:
    """`fit.predict` on each partition of Dask input, as Dask collections."""

    def __init__(self, fit: Any, arguments: Arguments, se: bool) -> None:
        self._fit, self._se, (self._names, _) = fit, se, split(arguments)

    def _of(self, part: Part) -> list[Any]:
        given = replace(self._names, **part).by_row()
        given.pop("y")
        found = self._fit.predict(given.pop("x"), **given, se=self._se)
        return [self._like(next(iter(part.values())), v) for v in (found if self._se else [found])]

    def _like(self, rows: Any, values: np.ndarray) -> Any:
        if not hasattr(rows, "index"):
            return values
        if values.ndim == 1:
            return pd.Series(values, rows.index, name=self._fit.responses[0])
        return pd.DataFrame(values, rows.index, self._fit.responses)

    def collections(self, arguments: Arguments, shape: tuple[int, ...]) -> list[Any]:
        """`shape` is that of one row's prediction."""
        import dask.array as da
        from dask import delayed

        first = next(value for value in arguments.by_row().values() if hasattr(value, "dask"))
        task = delayed(self._of, nout=1 + self._se)
        results = zip(*(task(part) for part in split(arguments)[1]), strict=True)
        if hasattr(first, "index"):
            import dask.dataframe as dd

            meta = self._like(first._meta, np.empty((0, *shape)))
            return [dd.from_delayed(list(own), meta, first.divisions) for own in results]
        shapes = [(length, *shape) for length in first.chunks[0]]
        return [
            da.concatenate(list(map(da.from_delayed, own, shapes, [float] * len(own))))
            for own in results
        ]
