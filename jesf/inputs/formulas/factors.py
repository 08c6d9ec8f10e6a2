"""Evaluating one factor of a formula at some rows of a table."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jesf.inputs.formulas.running import run
from jesf.inputs.formulas.side import FormulaFactor, Side
from jesf.inputs.formulas.values import Categories, Values, interpret
from jesf.inputs.tables.columns import select

PROBED_ROWS = 8


class Evaluated(NamedTuple):
    factor: FormulaFactor  # with its states
    values: Values  # at the chosen rows
    rows: np.ndarray  # (n,) a mask of the chosen rows

    def missing(self) -> np.ndarray:
        """A mask (n,) of the rows that were not evaluated, or that have no category."""
        missing = ~self.rows
        if isinstance(self.values, Categories):
            missing[self.rows] = self.values.codes < 0
        return missing

    def at(self, rows: np.ndarray) -> Values:
        """The values at the rows of a mask (n,), missing where they were not evaluated."""
        if np.array_equal(rows, self.rows):
            return self.values
        return self.values.take(np.where(self.rows, np.cumsum(self.rows) - 1, -1)[rows])


def having(frame: pd.DataFrame, columns: Sequence[Hashable]) -> np.ndarray:
    """A mask (n,) of the rows where none of these columns is missing."""
    return np.array(select(frame, columns, "The formula").notna().all(axis=1), bool)


def evaluate_factor(side: Side, label: str, frame: pd.DataFrame, rows: np.ndarray) -> Evaluated:
    factor = side.factors[label]
    learning = not side.names
    table = select(frame, factor.columns, "The formula")
    table = (table if rows.all() else table[rows]).reset_index(drop=True)
    try:
        result, states = run(factor, table, side.scope, learning=learning)
        values = interpret(result, len(table), as_categories=factor.levels is not None)
    except Exception as error:  # the caller's own code may raise anything
        kind = TypeError if factor.column is not None else ValueError
        reason = str(error).rstrip(".") or type(error).__name__
        raise kind(f"Cannot evaluate the formula's {label!r}: {reason}.") from error
    if not learning and factor.levels is None and isinstance(values, Categories):
        raise TypeError(f"{label!r} was numeric in the fit, but is text here. Convert it.")
    return Evaluated(replace(factor, states=states), values, rows)


def is_pooled(side: Side, label: str, evaluated: Evaluated, frame: pd.DataFrame) -> bool:
    """Whether a factor's value in a row depends on other rows, as in x - x.mean().

    It is evaluated again on a few rows alone: evenly spaced ones, and those with its lowest and
    highest value, which catch x > x.median().
    """
    if evaluated.factor.column is not None or not evaluated.rows.any():
        return False
    frozen = replace(side, factors={label: evaluated.factor}, names=(label,))
    positions = np.flatnonzero(evaluated.rows)
    ranks = evaluated.values.ranks()
    spread = np.arange(1, len(ranks), len(ranks) // PROBED_ROWS + 2)
    low, high = (np.flatnonzero(ranks == end(ranks))[:PROBED_ROWS] for end in (np.min, np.max))
    for probe in (spread, low, high):
        if not probe.size:
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                columns = select(frame, evaluated.factor.columns, "The formula")
                table = columns.iloc[positions[probe]]
                alone = evaluate_factor(frozen, label, table, np.ones(len(probe), bool)).values
        except (TypeError, ValueError):
            if probe is spread:
                return True
            continue  # code may fail on equal values without pooling them
        if not evaluated.values.take(probe).equals(alone):
            return True
    return False
