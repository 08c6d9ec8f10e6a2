"""Checking that a saved formula, which is code, uses only arithmetic and known functions.

The check reads the same tree that `running` compiles, and there the code has no builtins.
"""

import ast
from collections.abc import Collection

import numpy as np

from jesf.inputs.formulas.side import Module, Side
from jesf.inputs.formulas.syntax import parse_code
from jesf.inputs.formulas.vocabulary import BUILT_IN, DEFAULTS

MODULES = ("numpy", "math")
NUMPY_FUNCTIONS = frozenset(
    [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
    + ["clip", "digitize", "isin", "mean", "median", "nan_to_num", "round", "std", "where"]
)
NAMES = frozenset({"Q", *BUILT_IN, *DEFAULTS} - {"hashed", "lag"})
ATTRIBUTES = NUMPY_FUNCTIONS | {
    *("e", "inf", "nan", "pi"),
    *("astype", "between", "fillna", "max", "min"),
    *("SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"),
}
NODES = (
    *(ast.Load, ast.List, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop),
)


def _is_allowed(node: ast.AST, scope: Collection[str]) -> bool:
    match node:
        case ast.Name(name):
            return name in NAMES or (name in scope and not name.startswith("__"))
        case ast.Attribute(_, name):
            return name in ATTRIBUTES
        case ast.Call(function):
            return isinstance(function, ast.Name | ast.Attribute)
        case ast.Constant(value):
            return value is None or isinstance(value, int | float | str)
        case ast.keyword(name):
            return name is not None and not name.startswith("_")
    return isinstance(node, NODES)


def vet(side: Side) -> None:
    """Refuse a side that could do more than compute columns."""
    for name, value in side.scope.items():
        if isinstance(value, Module) and value.name not in MODULES:
            raise refusal(name)
    for label, factor in side.factors.items():
        if not all(_is_allowed(node, side.scope) for node in ast.walk(parse_code(factor.code))):
            raise refusal(label)


def refusal(code: str) -> ValueError:
    return ValueError(
        f"The formula's {code!r} is more than a saved fit may run. Compute it as a column, or "
        "put it in a function of your own and pass that to jesf.load(path, functions=...)."
    )
