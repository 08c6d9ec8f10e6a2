"""The transforms that learn from the rows of a fit. What each keeps in `state` is saved."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from jesf.inputs.formulas.side import State

Spline = Mapping[Hashable, np.ndarray]  # its columns, by their names
FlagOrValue = bool | float | np.ndarray  # whether to find a value from the data, or the value


@dataclass(frozen=True)
class Learning:
    """A transform that takes `state`, which it fills at the fit and reuses for new rows."""

    function: Callable[..., object]
    unrecorded: State | None = None  # the state to use if a saved file holds none; None if required


def _scale(
    data: ArrayLike | Spline,
    center: FlagOrValue = True,
    scale: FlagOrValue = True,
    ddof: float = 1,
    *,
    state: State,
) -> np.ndarray | Spline:
    if isinstance(data, Mapping):  # the columns of a spline
        columns = np.column_stack(list(data.values()))
        scaled = np.asarray(_scale(columns, center, scale, ddof, state=state))
        return dict(zip(data, scaled.T, strict=True))
    values = np.asarray(data, np.float64)
    if not state:
        shift = np.nanmean(values, axis=0) if center is True else center
        squares = np.nansum((values - shift) ** 2, axis=0)
        spread = np.sqrt(squares / (np.sum(~np.isnan(values), axis=0) - ddof))
        unit = spread if scale is True else 1.0 if scale is False else scale
        state.update(shift=np.asarray(shift, np.float64), unit=np.asarray(unit, np.float64))
    return np.asarray((values - state["shift"]) / state["unit"])


def _center(data: ArrayLike | Spline, *, state: State) -> np.ndarray | Spline:
    return _scale(data, scale=False, state=state)


def _standardize(
    x: ArrayLike | Spline,
    center: FlagOrValue = True,
    rescale: FlagOrValue = True,
    ddof: float = 0,
    *,
    state: State,
) -> np.ndarray | Spline:
    return _scale(x, center, rescale, ddof, state=state)


def _poly(
    x: ArrayLike, degree: int = 1, raw: bool = False, *, state: State
) -> np.ndarray | FactorValues:
    """Orthonormal polynomials, by their three-term recurrence."""
    values = np.asarray(x, np.float64)
    if raw:
        return values[:, None] ** np.arange(1, degree + 1)
    learning = not state
    if learning:
        n_distinct = len(np.unique(values[~np.isnan(values)]))
        if not 0 < degree < n_distinct:
            raise ValueError(f"the degree must be from 1 to below the {n_distinct} distinct values")
        state.update(shifts=np.zeros(degree), squares=np.zeros(degree + 1))
        state["squares"][0] = np.sum(~np.isnan(values))
    shifts, squares = state["shifts"], state["squares"]
    polynomials = [np.ones_like(values)]
    for k in range(degree):
        if learning:
            shifts[k] = np.nansum(values * polynomials[k] ** 2) / squares[k]
        earlier = squares[k] / squares[k - 1] * polynomials[k - 1] if k else 0
        polynomials.append((values - shifts[k]) * polynomials[k] - earlier)
        if learning:
            squares[k + 1] = np.nansum(polynomials[-1] ** 2)
    columns = np.column_stack(polynomials[1:]) / np.sqrt(squares[1:])
    return FactorValues(columns, column_names=tuple(str(k + 1) for k in range(degree)))


def _bounds(values: np.ndarray, lower: float | None, upper: float | None) -> State:
    return {
        "lower_bound": float(np.nanmin(values) if lower is None else lower),
        "upper_bound": float(np.nanmax(values) if upper is None else upper),
    }


def _within(values: np.ndarray, bounds: State) -> np.ndarray:
    return np.asarray(values[(values >= bounds["lower_bound"]) & (values <= bounds["upper_bound"])])


def _inner_knots(values: np.ndarray, count: int, given: Iterable[float] | None) -> list[float]:
    if given is not None:
        raise ValueError("give either df or knots")
    if count < 0:
        raise ValueError(f"df must be larger by at least {-count}")
    return list(np.nanquantile(values, np.linspace(0, 1, count + 2)[1:-1]).tolist())


def _b_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: Iterable[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    state: State,
) -> FactorValues:
    values = np.asarray(x, np.float64)
    if not state:
        bounds = _bounds(values, lower_bound, upper_bound)
        if df:
            placing = values if extrapolation == "extend" else _within(values, bounds)
            knots = _inner_knots(placing, df - degree - include_intercept, knots)
        state.update(bounds, knots=sorted(map(float, [] if knots is None else knots)))
    shape = {"degree": degree, "include_intercept": include_intercept}
    return TRANSFORMS["bs"](values, **state, **shape, extrapolation=extrapolation)


def _cubic_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: Iterable[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: ArrayLike | None = None,
    cyclic: bool = False,
    extrapolation: str = "extend",
    *,
    state: State,
) -> FactorValues:
    values = np.asarray(x, np.float64)
    spline = TRANSFORMS["cc" if cyclic else "cr"]
    if not state:
        bounds = _bounds(values, lower_bound, upper_bound)
        if df is not None:
            n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
            count = df - 2 + n_constraints + cyclic
            knots = _inner_knots(np.unique(_within(values, bounds)), count, knots)
        if knots is None:
            raise ValueError("give either df or knots")
        placed = bounds | {"knots": sorted(map(float, knots))}
        if isinstance(constraints, str) and constraints == "center":
            beyond = "clip" if extrapolation == "clip" else "extend"
            free = spline(values, **placed, extrapolation=beyond)
            constraints = [[np.nanmean(column) for column in free.values()]]
        matrix = None if constraints is None else np.atleast_2d(constraints).astype(np.float64)
        state.update(placed, constraints=matrix)
    return spline(values, **state, extrapolation=extrapolation)


def _cyclic_spline(*arguments: Any, **options: Any) -> FactorValues:
    return _cubic_spline(*arguments, **{"cyclic": True, **options})


LEARNING = {
    "scale": Learning(_scale),
    "center": Learning(_center),
    "standardize": Learning(_standardize),
    "poly": Learning(_poly),
    "bs": Learning(_b_spline),
    "cr": Learning(_cubic_spline),
    "cs": Learning(_cubic_spline),
    "cc": Learning(_cyclic_spline),
}
