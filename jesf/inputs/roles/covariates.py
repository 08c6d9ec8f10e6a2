"""X, from a matrix or a formula, at the fit and again for new rows."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jesf.inputs import formulas
from jesf.inputs.tables.columns import Matrix, as_columns, select, to_pandas
from jesf.inputs.tables.values import on_host, row_blocks, sample_rows, summarise
from jesf.messages import listed

COLLINEAR = 1e-11  # a column is dependent if less of its sum of squares is left unexplained
FAR = 0.2  # below this ratio of spread to size, a column's powers are nearly collinear
SAMPLE_ROWS = 1024


@dataclass(frozen=True)
class Covariates:
    """What is needed to build the fit's X from new data."""

    labels: tuple[Hashable, ...]  # of the columns as given
    named: bool  # the labels came with the data
    formula: formulas.Side | None = None

    def read(self, x: object, frame: pd.DataFrame | None, n_rows: int) -> Matrix:
        x = to_pandas(x)
        table = x if isinstance(x, pd.DataFrame) else frame if x is None else None
        if self.formula is not None:
            if table is None and self.formula.columns:
                raise ValueError("The fit used a formula, so pass the new table as data=.")
            return formulas.apply(
                self.formula, pd.DataFrame(index=range(n_rows)) if table is None else table
            )
        if not self.labels and x is None:
            return np.empty((n_rows, 0))
        if self.named and table is not None:
            x = select(table, self.labels, "X")
        if x is None:
            raise ValueError(f"X is required: the fit has the covariates {listed(self.labels)}.")
        values = as_columns(x, "X").values
        if values.shape[1] != len(self.labels):
            raise ValueError(
                f"X has shape {values.shape}, but the fit has {len(self.labels)} columns: "
                f"{listed(self.labels)}."
            )
        return values


class Standard(NamedTuple):
    """X's standard form: orthonormal columns that span X and its intercept.

    They are (x - shift) @ whiten + constant.
    """

    shift: np.ndarray  # (columns,)
    whiten: np.ndarray  # (columns, K)
    constant: np.ndarray  # (K,)
    to_terms: np.ndarray  # (K, K) takes coefficients of the orthonormal terms to those of X
    ones: np.ndarray  # (K,) the coefficients that give a column of ones; zero if none does

    def apply(self, x: np.ndarray) -> np.ndarray:
        return np.asarray((x - self.shift) @ self.whiten + self.constant)

    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `to_terms`, each divided by its largest absolute entry; and those entries.

        The scaling keeps their squares from overflowing.
        """
        unit = np.abs(self.to_terms).max(axis=1)
        return self.to_terms / unit[:, None], unit

    def spread_of_terms(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviations (R, K) and correlations (R, K, K) of X's coefficients.

        `covariance` is that of the coefficients of the orthonormal columns.
        """
        directions, unit = self.directions()
        scaled = directions @ covariance @ directions.T
        spread = np.sqrt(np.einsum("rkk->rk", scaled))
        return unit * spread, scaled / spread[:, :, None] / spread[:, None]

    def _columns_in_standard_form(self) -> tuple[np.ndarray, np.ndarray]:
        """X's columns as combinations of the orthonormal ones, a row each (K, K); and norms."""
        weights = np.linalg.inv(self.to_terms).T
        return weights, np.hypot.reduce(np.abs(weights), axis=1)

    def column(self, position: int) -> tuple[np.ndarray, float]:
        """One column of X, normalised, as weights (K,) of the orthonormal ones; and its norm."""
        weights, sizes = self._columns_in_standard_form()
        return weights[position] / sizes[position], float(sizes[position])

    def find_intercept(self) -> int | None:
        """The position of the intercept among X's columns, or None.

        It is the column that contributes most to a column of ones.
        """
        carried = np.abs(self.to_terms @ self.ones) * self._columns_in_standard_form()[1]
        return int(carried.argmax()) if self.ones.any() else None


NO_TERMS = Standard(np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), np.zeros(0))


def _moments(values: Matrix, centre: Matrix, unit: Matrix) -> tuple[Matrix, Matrix]:
    scaled = (values - centre) / unit
    return scaled.__array_namespace__().ones(len(scaled)) @ scaled, scaled.T @ scaled


def _survey(x: Matrix, keep: np.ndarray, centre: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The Gram matrix of [1, (x - centre) / unit] over the kept rows."""
    sums = np.zeros(x.shape[1])
    gram = np.zeros((x.shape[1], x.shape[1]))
    for block in row_blocks(len(keep), 8 * x.shape[1]):
        part = x[block] if keep[block].all() else x[block][keep[block]]
        block_sums, block_gram = summarise(_moments, part, centre, unit, neutral=centre)
        sums += block_sums
        gram += block_gram
    return np.block([[np.count_nonzero(keep), sums], [sums[:, None], gram]])


def _collinear(term: Hashable, others: Sequence[Hashable], far: Collection[Hashable]) -> ValueError:
    message = (
        f"X is collinear: {term!r} is a linear combination of {listed(others, 10)}, "
        "up to a constant. Remove one of them."
    )
    if len(others) > 1 and term in far:
        message += (
            " If they are powers of a variable far from zero, such as a calendar year, they "
            "differ by little more than rounding: write poly(year, 3), or centre it first."
        )
    return ValueError(message)


def _independent_factor(
    gram: np.ndarray, terms: tuple[Hashable, ...], far: Collection[Hashable]
) -> np.ndarray:
    """The Cholesky factor of a Gram matrix, or an error that names a dependent set.

    `far` holds the terms whose spread is small relative to their distance from zero.
    """
    factor = np.zeros_like(gram)
    for k, term in enumerate(terms):
        column = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        if column[0] <= COLLINEAR * gram[k, k]:
            shares = np.linalg.solve(gram[:k, :k], gram[:k, k]) * np.sqrt(np.diag(gram)[:k])
            others = [terms[j] for j in np.flatnonzero(np.abs(shares) > 1e-5 * gram[k, k] ** 0.5)]
            # Centring can bring in an intercept that the raw columns do not need.
            others = [other for other in others if other != "Intercept"] or others
            raise _collinear(term, others, far)
        factor[k:, k] = column / np.sqrt(column[0])
    return factor


def standardise(
    x: Matrix, keep: np.ndarray, labels: tuple[Hashable, ...], intercept: bool
) -> tuple[tuple[Hashable, ...], Standard]:
    """The names of X's columns, and its standard form.

    An intercept is put first if one is wanted and absent.
    """
    sample = on_host(x[sample_rows(keep, SAMPLE_ROWS)])
    centre = np.median(sample, axis=0)
    reach = np.abs(sample).max(axis=0)
    unit = np.where(reach > 0, reach, 1)
    gram = _survey(x, keep, centre, unit)
    flat = np.diag(gram)[1:] <= gram[0, 0] * (4 * np.finfo(float).eps) ** 2
    ones_column = np.flatnonzero(flat & (centre == 1))[:1]
    added = int(intercept and not ones_column.size)
    has_intercept = bool(added or ones_column.size)
    refused = [
        k for k in np.flatnonzero(flat) if k not in ones_column and (has_intercept or not centre[k])
    ]
    if refused:
        names = listed(labels[k] for k in refused)
        raise ValueError(f"X has constant columns on the rows used: {names}. Remove them.")
    terms = ("Intercept",) * added + labels
    if not terms:
        raise ValueError("The model has no terms: keep the intercept, or give X a column.")

    # Centring is a change of basis only when there is an intercept to absorb it.
    shift = centre * has_intercept
    shift[ones_column] = 0
    from_survey = np.vstack([centre - shift, np.diag(unit)]) / unit
    if added:
        from_survey = np.column_stack([np.eye(len(gram))[0], from_survey])
    far = [labels[k] for k in np.flatnonzero(np.diag(gram)[1:] < FAR**2 * gram[0, 0])]
    factor = _independent_factor(from_survey.T @ gram @ from_survey / gram[0, 0], terms, far)
    whiten = np.triu(np.linalg.inv(factor.T)) / np.r_[[1.0] * added, unit][:, None]
    position = ones_column[0] if ones_column.size else 0
    to_terms = whiten.copy()
    to_terms[position] -= shift @ whiten[added:]
    ones = factor[position] * has_intercept
    return terms, Standard(shift, whiten[added:], whiten[0] * added, to_terms, ones)


def find_terms(
    asked: object, terms: tuple[Hashable, ...], argument: str, formula: formulas.Side | None = None
) -> list[int]:
    """The positions among X's columns of the names in `asked`. Spaces do not matter.

    With a formula, a factor's name stands for all its columns.
    """
    names = (
        list(asked)
        if isinstance(asked, list | tuple | np.ndarray | pd.Index | pd.Series)
        else [asked]
    )
    places = {str(term).replace(" ", ""): place for place, term in enumerate(terms)}

    def positions(name: Hashable) -> list[int]:
        place = terms.index(name) if name in terms else places.get(str(name).replace(" ", ""))
        if place is not None:
            return [place]
        return [] if formula is None else formulas.columns_named(formula, str(name))

    matches = list(map(positions, names))
    if unknown := [name for name, match in zip(names, matches, strict=True) if not match]:
        raise ValueError(
            f"{argument} names {listed(unknown)}, but the terms are {listed(terms, 30)}."
        )
    return list(dict.fromkeys(place for match in matches for place in match))
