"""What a penalised spline adds to the straight line that X already has.

The columns are natural cubic splines, scaled so that equal variances penalise the integral of the
squared second derivative.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from jesf.basis.ties import distinct_values
from jesf.core.priors import ROUGHNESS, Prior
from jesf.inputs.roles.covariates import find_terms
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import sample_rows
from jesf.messages import counted, number
from jesf.passes.features import Recipe, Vectors, as_read
from jesf.storage.fields import Fields, Record
from jesf.terms.base import SAMPLE_ROWS, Setting, Term, TermEstimates

MAX_KNOTS = 20
LEAST_VALUES = 4


def _knots(name: Hashable, values: np.ndarray) -> np.ndarray:
    """Knots at evenly spaced ranks of the distinct values."""
    distinct = distinct_values(values)
    if len(distinct) < LEAST_VALUES:
        raise ValueError(
            f"smooth: {name!r} has too few distinct values for a spline: it has "
            f"{counted(len(distinct), 'value')}, and needs {LEAST_VALUES}. Leave it linear, or "
            "make it a factor."
        )
    ranks = np.linspace(0, len(distinct) - 1, min(MAX_KNOTS, len(distinct)))
    return np.asarray(distinct[ranks.round().astype(int)])


def _bends(knots: np.ndarray) -> np.ndarray:
    """The values (k, k - 2) at the knots of splines whose second derivatives are orthonormal."""
    widths = np.diff(knots)
    beside = np.diag(widths[1:-1], 1) / 6
    overlaps = np.diag(widths[:-1] + widths[1:]) / 3 + beside + beside.T
    slopes = np.cumsum(np.linalg.cholesky(overlaps), axis=0)  # of the chords between knots
    return np.pad(np.cumsum(widths[1:, None] * slopes, axis=0), ((2, 0), (0, 0)))


def _natural_spline(knots: np.ndarray, values: np.ndarray) -> PPoly:
    """The natural cubic spline through the values, continued linearly beyond its knots."""
    spline = CubicSpline(knots, values, bc_type="natural")
    for end, start, new_knot in [(0, -1, knots[0] - 1), (-1, 0, knots[-1] + 1)]:
        slope = spline(knots[end], 1)
        zeros = np.zeros(values.shape[1])
        line = np.array([zeros, zeros, slope, values[end] + start * slope])
        spline.extend(line[:, None], np.array([new_knot]))
    return spline


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    position: int  # among X's columns
    knots: np.ndarray  # (k,)
    values: np.ndarray  # (k, k - 2) of the columns at the knots, times `unit`
    unit: float  # which gives the largest column unit size
    mean: float  # of the covariate

    option = "smooth"

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        positions = find_terms(asked, setting.names, "smooth")
        return [cls._learn(setting, position, rows) for position in positions]

    @classmethod
    def _learn(cls, setting: Setting, position: int, rows: Rows) -> Self:
        """Build the spline, with columns orthogonal on the data to each other and to any line."""
        name = setting.names[position]
        covariate = setting.column(position, rows)
        knots = _knots(name, covariate[rows.keep])
        sample = covariate[sample_rows(rows.keep, SAMPLE_ROWS)]
        on_unit, sample_on_unit = (
            (points - knots[0]) / np.ptp(knots) for points in (knots, sample)
        )
        bends = _bends(on_unit)
        columns = _natural_spline(on_unit, bends)(sample_on_unit)
        line = np.linalg.lstsq(np.vander(sample_on_unit, 2), columns)[0]
        columns -= np.vander(sample_on_unit, 2) @ line
        squares, axes = np.linalg.eigh(columns.T @ columns / len(columns))
        values = (bends - np.vander(on_unit, 2) @ line) @ axes
        unit, mean = float(squares.max() ** 0.5), float(sample.mean())
        return cls(setting, name, position, knots, values, unit, mean)

    @cached_property
    def _spline(self) -> PPoly:
        return _natural_spline(self._on_unit(self.knots), self.values / self.unit)

    def _on_unit(self, covariate: np.ndarray) -> np.ndarray:
        return np.asarray((covariate - self.knots[0]) / np.ptp(self.knots))

    def columns_at(self, covariate: np.ndarray) -> np.ndarray:
        return np.asarray(self._spline(self._on_unit(covariate)))

    def _read(self, rows: Rows) -> np.ndarray:
        return self.columns_at(self.setting.column(self.position, rows))

    @property
    def prior(self) -> Prior:
        return ROUGHNESS

    def recipe(self, vectors: Vectors) -> Recipe:
        return Recipe(as_read, np.ones(self.values.shape[1]), read=self._read)

    def part_in_x(self, rows: Rows) -> np.ndarray:
        """The columns' least-squares lines: zero on the batch's rows, maybe not on a response's."""
        covariate = self.setting.column(self.position, rows)
        line = np.vander(self._on_unit(covariate), 2)
        return np.asarray(line @ np.linalg.lstsq(line, self.columns_at(covariate))[0])

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        sigma = estimates.sigma * np.sqrt(estimates.variances[:, 0]) / self.unit
        return {f"edf[{self.name}]": 1 + estimates.edf, f"sigma_smooth[{self.name}]": sigma}

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        is_bent = reported[f"sigma_smooth[{self.name}]"] > 0
        edf = number(reported[f"edf[{self.name}]"]) if is_bent else "straight"
        return {"smooth": str(self.name), "knots": str(len(self.knots)), "edf": edf}

    def to_record(self) -> Record:
        names = "position", "knots", "values", "unit", "mean"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        position = fields.index("position", len(setting.names))
        knots = fields.array("knots", None)
        values = fields.array("values", len(knots), len(knots) - 2)
        unit, mean = fields.get("unit", float), fields.get("mean", float)
        return cls(setting, setting.names[position], position, knots, values, unit, mean)
