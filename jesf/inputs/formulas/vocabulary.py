"""The names that a formula may use, and those that it borrows from its caller."""

import ast
from collections.abc import Hashable, Iterable, Mapping
from types import ModuleType

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from jesf.inputs.formulas.side import Module
from jesf.inputs.formulas.syntax import NAMESPACES, local_names
from jesf.inputs.formulas.transforms import LEARNING, Learning
from jesf.inputs.tables.dates import UNRECORDED, days
from jesf.messages import warn


def _exp10(values: ArrayLike) -> object:
    return np.power(10.0, values)


def _categorical(
    data: object,
    contrasts: object = None,
    *,
    levels: Iterable[Hashable] | None = None,
    **options: object,
) -> FactorValues:
    """The formula's C(). A value that is not among the given levels is missing, as in R."""
    if levels is not None:
        known = pd.Index(list(levels), dtype=object)
        codes = known.get_indexer(pd.Index(np.asarray(data, object), dtype=object))
        data = pd.Categorical.from_codes(codes, known)
    return TRANSFORMS["C"](data, contrasts, **options)


FROM_FORMULAIC = ("I", "contr", "hashed", "lag", "Diff", "Helmert", "Poly", "Sum", "Treatment")
# These take precedence over a function of the caller's with the same name.
BUILT_IN: dict[str, object] = {
    **{name: TRANSFORMS[name] for name in FROM_FORMULAIC},
    **{name: getattr(np, name) for name in ("exp", "exp2", "log", "log2", "log10")},
    **LEARNING,
    "np": np,
    "exp10": _exp10,
    "C": _categorical,
}
# A function of the caller's with the same name takes precedence over these.
DEFAULTS: dict[str, object] = {
    "abs": abs,
    "round": np.round,
    "pow": np.float_power,
    "days": Learning(days, UNRECORDED),
    **{kind.__name__: kind for kind in (bool, float, int, str)},
}
SAME_MEANING = ("formulaic", "jax", "math", "numpy", "patsy")
IN_OTHER_WORDS = {
    "offset": "Pass offset= instead, with the name of a column or its values.",
    "cbind": "List responses with '+'. For the binomial family write the share, k / n, and "
    "pass the trials as weights=.",
    "factor": "Write C(name).",
    "s": "For a spline write bs(name, df=5).",
}


def _is_callers_own(name: str, value: object) -> bool:
    """Whether the caller's function may differ from the built-in one of that name."""
    library = (getattr(value, "__module__", None) or "").partition(".")[0]
    if getattr(value, "__name__", None) == name:
        return not (library in SAME_MEANING or isinstance(value, np.ufunc))
    return callable(value) and value is not TRANSFORMS.get(name)


def _unknown_function(name: str) -> ValueError:
    in_numpy = f"Write np.{name}." if name in vars(np) else ""
    hint = IN_OTHER_WORDS.get(name, in_numpy)
    return ValueError(f"The formula calls {name!r}, which is not a known function. {hint}".strip())


def borrow(
    trees: Iterable[ast.expr], scope: Mapping[str, object], n_rows: int
) -> tuple[dict[str, object], list[str]]:
    """The values that code takes from the caller's scope, and the names that must be columns."""
    whole = ast.Tuple(list(trees), ast.Load())
    nodes = list(ast.walk(whole))
    skipped = local_names(whole) | {"Q", *NAMESPACES}
    called = {n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)}
    names = dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n.id not in skipped)
    borrowed = {}
    absent = []
    for name in names:
        value = scope.get(name)
        is_constant = name in scope and name not in called and not callable(value)
        if name in BUILT_IN and not is_constant:
            if _is_callers_own(name, value):
                warn(
                    f"In a formula {name}() is jesf's transform, not your function of that name. "
                    "To use yours, give it another name."
                )
        elif name in called and not callable(value):
            if name not in DEFAULTS:
                raise _unknown_function(name)
        elif name in scope and getattr(value, "shape", ())[:1] != (n_rows,):
            borrowed[name] = Module(value.__name__) if isinstance(value, ModuleType) else value
        elif name not in DEFAULTS:
            absent.append(name)  # rows come from the table alone
    return borrowed, absent
