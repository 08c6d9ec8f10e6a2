"""How the levels of a factor are coded in a formula's matrix."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from jesf.inputs.formulas.factors import Evaluated, evaluate_factor
from jesf.inputs.formulas.matrix import expand
from jesf.inputs.formulas.side import Side
from jesf.inputs.formulas.values import Categories


def find_factor(side: Side, name: Hashable) -> str | None:
    """The label of the categorical factor written as `name`, or made of that column alone."""
    factors = {label: f for label, f in side.factors.items() if f.levels is not None}
    written = (label for label in factors if label.replace(" ", "") == str(name).replace(" ", ""))
    of_column = (label for label, factor in factors.items() if factor.columns == (name,))
    return next(written, None) or next(of_column, None)


def coding_of(side: Side, label: str) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """A factor's levels, and their rows (J, K) of the model matrix, zero for all other terms."""
    factor = side.factors[label]
    levels = factor.levels or ()
    rows = np.ones(len(levels), bool)
    evaluated = Evaluated(factor, Categories(np.arange(len(levels)), levels), rows)
    if factor.declared_column is not None:  # whose C() may choose the coding
        frame = pd.DataFrame({factor.declared_column: list(levels)})
        evaluated = evaluate_factor(side, label, frame, rows)

    # It has a column for each level, unless an earlier term stands for the intercept.
    for earlier in ((), (("1",),)) if (label,) in side.terms else ():
        names, matrix = expand(replace(side, terms=(*earlier, (label,))), {label: evaluated}, rows)
        factor_columns = names[len(earlier) :]
        if set(factor_columns) <= set(side.names):
            places = np.eye(len(side.names))[list(map(side.names.index, factor_columns))]
            return levels, matrix[:, len(earlier) :] @ places
    raise ValueError(
        f"{label!r} has no columns of its own that show its levels. Make it a column of the "
        "table and a term of the formula, or give wald_test a matrix."
    )
