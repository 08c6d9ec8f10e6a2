"""From a side and a table to a matrix, at the fit and again for new rows."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term

from jesf.inputs.formulas.factors import Evaluated, evaluate_factor, having, is_pooled
from jesf.inputs.formulas.side import FormulaFactor, Side
from jesf.inputs.formulas.values import Categories, Numbers, check_text
from jesf.inputs.tables.columns import select
from jesf.messages import listed


def present(side: Side, frame: pd.DataFrame) -> np.ndarray:
    """Which rows have every column that the side uses."""
    return having(frame, side.columns)


def _learn_levels(
    label: str, evaluated: Evaluated, frame: pd.DataFrame, rows: np.ndarray
) -> FormulaFactor:
    values = evaluated.at(rows)
    column = evaluated.factor.column
    if isinstance(values, Numbers):
        return evaluated.factor
    levels = values.seen()
    if column is not None and select(frame, [column], label).dtypes.iloc[0] != "category":
        check_text(column, levels)
    if len(levels) < 2:
        raise ValueError(f"The factor {label!r} is constant on the rows used; remove it.")
    return replace(evaluated.factor, levels=levels)


def _learn(
    side: Side, evaluations: Mapping[str, Evaluated], frame: pd.DataFrame, rows: np.ndarray
) -> Side:
    factors = {
        label: _learn_levels(label, evaluated, frame, rows)
        for label, evaluated in evaluations.items()
    }
    learnt = {
        label: evaluated._replace(factor=factors[label]) for label, evaluated in evaluations.items()
    }
    pooled = tuple(
        label for label, evaluated in learnt.items() if is_pooled(side, label, evaluated, frame)
    )
    return replace(side, factors=factors, pooled=pooled)


def expand(
    side: Side, evaluations: Mapping[str, Evaluated], rows: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names and the columns of all terms, with NaN outside `rows` and where one is missing."""
    context = {}
    for label, evaluated in evaluations.items():
        values = evaluated.at(rows)
        levels = side.factors[label].levels
        if isinstance(values, Categories) and levels is not None:
            values = values.recoded(label, levels)
        context[label] = values.for_formulaic()
    terms = [
        Term(
            FormulaicFactor(f, eval_method="lookup" if f in evaluations else "literal")
            for f in term
        )
        for term in side.terms
    ]
    spec = formulaic.ModelSpec(
        formula=formulaic.SimpleFormula(terms, _ordering="none"),
        output="numpy",
        na_action="ignore",
    )
    try:
        with np.errstate(all="ignore"):
            table = pd.DataFrame(index=range(np.count_nonzero(rows)))
            built = spec.get_model_matrix(table, context=context)
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot evaluate the formula: {error}") from error
    matrix = np.asarray(built, np.float64)
    spec = built.model_spec
    # Whole-number levels as people write them: C(year)[T.1994].
    names = tuple(re.sub(r"(?<=\d)\.0\]", "]", name) for name in spec.column_names)
    for labels, term in zip(side.terms, terms, strict=True):
        missing = np.zeros(len(matrix), bool)
        for label in evaluations.keys() & labels:
            missing |= evaluations[label].missing()[rows]
        for column in spec.term_indices[term]:
            _check_defined(names[column], ~np.isfinite(matrix[:, column]) & ~missing, rows)
            matrix[missing, column] = np.nan
    if rows.all():
        return names, matrix
    full = np.full((len(rows), len(names)), np.nan)
    full[rows] = matrix
    return names, full


def _check_defined(name: str, broken: np.ndarray, rows: np.ndarray) -> None:
    if broken.any():
        raise ValueError(
            f"{name!r} is infinite or undefined at rows {listed(np.flatnonzero(rows)[broken])}, "
            "where its columns are not missing. Correct or drop those rows, or change the term."
        )


def finish(
    side: Side, evaluations: Mapping[str, Evaluated], frame: pd.DataFrame, rows: np.ndarray
) -> tuple[Side, np.ndarray]:
    """The side and its matrix, from evaluated factors. At the fit it first learns the levels."""
    if not side.names:
        side = _learn(side, evaluations, frame, rows)
    names, matrix = expand(side, evaluations, rows)
    if side.names and len(names) != len(side.names):
        changed = sorted(set(names) ^ set(side.names))
        raise ValueError(f"The new rows give other columns than the fit's: {listed(changed)}.")
    return replace(side, names=side.names or names), matrix


def check_not_pooled(side: Side) -> None:
    if side.pooled:
        raise ValueError(
            f"{listed(side.pooled)} depends on other rows, so it would mean something else for "
            "new rows or a partition. Use center() or scale(), or compute it as a column."
        )


def evaluate(
    side: Side, frame: pd.DataFrame, rows: np.ndarray
) -> tuple[Side, np.ndarray, np.ndarray]:
    """The side with what it learns from `rows`, its matrix, and the rows that have every factor.

    A side that has learnt already keeps what it knows. The matrix is NaN at the other rows.
    """
    check_not_pooled(side)
    evaluations = {
        label: evaluate_factor(side, label, frame, rows) for label in side.factors if rows.any()
    }
    complete = rows.copy()
    for evaluated in evaluations.values():
        complete &= ~evaluated.missing()
    if not complete.any():
        return side, np.full((len(rows), len(side.names)), np.nan), complete
    if not side.names and not np.array_equal(complete, rows):
        # Transforms learn from the rows that stay.
        numeric = [
            label
            for label, evaluated in evaluations.items()
            if isinstance(evaluated.values, Numbers)
        ]
        evaluations |= {label: evaluate_factor(side, label, frame, complete) for label in numeric}
    return *finish(side, evaluations, frame, complete), complete


def apply(side: Side, frame: pd.DataFrame) -> np.ndarray:
    """The matrix of new rows, with NaN where one lacks a column or a factor."""
    return evaluate(side, frame, present(side, frame))[1]


def categories(side: Side, frame: pd.DataFrame) -> list[np.ndarray]:
    """The codes (n,) of each categorical factor, with levels taken from these rows alone."""
    rows = present(side, frame)
    codes = []
    for label in side.factors if rows.any() else ():
        with suppress(TypeError, ValueError):  # these rows may be too few to learn from
            values = evaluate_factor(side, label, frame, rows).at(np.ones(len(rows), bool))
            if isinstance(values, Categories):
                codes.append(values.codes)
    return codes
