"""A formula is code. One from a file may use only arithmetic and a list of known functions."""

import ast
import re

import numpy as np

from jesf.inputs.formulas import Module, Side, syntax_tree

MODULES = ("numpy", "math")
NUMPY_FUNCTIONS = frozenset(
    [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
    + ["clip", "digitize", "isin", "mean", "median", "nan_to_num", "round", "std", "where"]
)
FUNCTIONS = frozenset(
    {"C", "I", "Q", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
    | {"Diff", "Helmert", "Poly", "Sum", "Treatment"}
    | {"abs", "exp", "exp2", "exp10", "log", "log2", "log10"}
)
VALUES = frozenset({"contr", "float", "int", "np", "str"}) | FUNCTIONS
ATTRIBUTES = NUMPY_FUNCTIONS | {
    *("e", "inf", "nan", "pi"),
    *("astype", "between", "fillna", "max", "min"),
    *("SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"),
}
NODES = (
    *(ast.Expression, ast.Load, ast.List, ast.Tuple, ast.Call),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
# formulaic pastes a call's text back into code, and has its own idea of where quotes end.
UNSAFE_TEXT = re.compile(r"""["'`\\\x00-\x1f]""")


def _is_allowed(node: ast.AST, side: Side) -> bool:
    match node:
        case ast.Name(id=name):
            return name in VALUES or name in side.columns or name in side.scope
        case ast.Attribute(attr=name):
            return name in ATTRIBUTES
        case ast.Constant(value=str(text)):
            return not UNSAFE_TEXT.search(text)
        case ast.Constant(value=value):
            return value is None or isinstance(value, int | float)
        case ast.keyword(arg=name):
            return name is not None and not name.startswith("_")
    return isinstance(node, NODES)


def _is_plain(expression: str, side: Side) -> bool:
    strings = re.findall(r"""'[^']*'|"[^"]*["]""", expression)
    if re.search(r"[#\\\x00-\x1f]", re.sub(r"`[^`]*`|'[^'\\]*'", "", expression)):
        return False
    if any("`" in text for text in strings):
        return False
    try:
        return all(_is_allowed(node, side) for node in ast.walk(syntax_tree(expression)))
    except (SyntaxError, ValueError):
        return False


def vet(side: Side) -> None:
    """Refuse a side that could do more than compute columns."""
    for name, value in side.scope.items():
        if isinstance(value, Module) and value.name not in MODULES:
            raise ValueError(_refusal(name))
    computed = [text for term in side.terms for text, how in term if how == "python"]
    for expression in computed + [name for name in side.levels if name not in side.columns]:
        if not _is_plain(expression, side):
            raise ValueError(_refusal(expression))


def _refusal(code: str) -> str:
    return (
        f"The formula's {code!r} is more than a saved fit may run. Compute it as a column, or "
        "put it in a function of your own and pass that to jesf.load(path, functions=...)."
    )
