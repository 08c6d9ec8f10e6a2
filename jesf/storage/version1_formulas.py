"""Converting the formulas of format 1 to the current form.

Format 1 holds each factor as it was written, and the states of formulaic 1.2 under that
library's keys. Its coefficients belong to the columns as they were computed then, so where the
meaning of some code has since been corrected, the code is rewritten to say what it meant.
"""

import ast
import copy
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jesf.inputs.formulas import syntax
from jesf.inputs.formulas.side import FormulaFactor, Side, State

Old = dict[str, Any]  # a record as the file has it

# NumPy's functions that were given booleans as they are, and so gave booleans.
ON_TRUTHS = dict.fromkeys(("add", "maximum", "fmax"), "logical_or")
ON_TRUTHS |= dict.fromkeys(("multiply", "minimum", "fmin"), "logical_and")


def _key(call: ast.Call) -> str:
    """The text of a call, with quoted names made into identifiers."""
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, ast.Name) and node.id.startswith("`"):
            name = re.sub(r"\W", "_", node.id[1:-1])
            node.id = f"_{name}" if name[0].isdigit() else name
    return ast.unparse(call).replace('"', r'\\\\"')


def _scaling(old: Old) -> State:
    if "ddof" not in old:  # one for each column of a spline
        parts = [_scaling(part) for part in old.values()]
        return {name: np.array([part[name] for part in parts]) for name in ("shift", "unit")}
    shift, unit = old["center"], old["scale"]
    return {
        "shift": np.asarray(0 if shift is None else shift, np.float64),
        "unit": np.asarray(1 if unit is None else unit, np.float64),
    }


def _spline(old: Old, n_repeats: int) -> State:
    """A spline's state, from knots that begin and end with `n_repeats` copies of the bounds."""
    knots = [float(knot) for knot in old["knots"]]
    inner = knots[n_repeats : len(knots) - n_repeats]
    return {"lower_bound": knots[0], "upper_bound": knots[-1], "knots": inner}


def _degree(call: ast.Call, scope: Old, knots: Sequence[float]) -> int:
    given = [*call.args[3:4], *(word.value for word in call.keywords if word.arg == "degree")]
    match given:
        case []:
            return 3
        case [ast.Constant(int(degree))]:
            return degree
        case [ast.Name(name)]:
            return int(scope[name])
    return min(knots.count(knots[0]), knots.count(knots[-1])) - 1


def _state(call: ast.Call, old: Old, scope: Old) -> State:
    name = ast.unparse(call.func)
    if name in ("scale", "center", "standardize"):
        return _scaling(old)
    if name == "poly" and old:
        shifts, squares = (old[part] for part in ("alpha", "norms2"))
        return {
            "shifts": np.array([shifts[k] for k in range(len(shifts))]),
            "squares": np.array([squares[k] for k in range(len(squares))]),
        }
    if name == "bs":
        return _spline(old, _degree(call, scope, old["knots"]) + 1)
    if name in ("cr", "cs", "cc"):
        return _spline(old, 1) | {"constraints": old["constraints"]}
    return dict(old)


def _is_truth(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.Mult(), right):
            return _is_truth(left) and _is_truth(right)
        case ast.UnaryOp(ast.Invert() | ast.USub(), operand):
            return _is_truth(operand)
        case ast.Call(ast.Name("I"), [argument]):
            return _is_truth(argument)
        case ast.Call(ast.Attribute(_, name)):
            return name.startswith(("is", "between", "logical_", "greater", "less", "equal"))
    return isinstance(node, ast.Compare)


class _AsItWasMeant(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node.func:
            case ast.Name("exp10"):  # was the tenth power
                node.func = syntax.parse_code("np.power")
                node.args.append(ast.Constant(10))
            case ast.Attribute(column, "astype") as method:  # saw floats, as functions still do
                method.value = ast.Call(ast.Name("I", ast.Load()), [column], [])
            case ast.Attribute(ast.Name("np"), name) as function if all(map(_is_truth, node.args)):
                function.attr = ON_TRUTHS.get(name, name)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if _is_truth(node.left) and _is_truth(node.right):  # booleans stayed booleans
            logical = {ast.Add: ast.BitOr(), ast.Mult: ast.BitAnd()}
            node.op = logical.get(type(node.op), node.op)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and _is_truth(node.operand):
            node.op = ast.Invert()
        return node


def _computed(
    text: str, columns: Sequence[Hashable], states: Old, scope: Old
) -> tuple[str, dict[int, State]]:
    tree = syntax.read(text)
    known = [call for call in syntax.calls(tree) if _key(call) in states]
    by_call = {call: _state(call, states[_key(call)], scope) for call in known}
    tree = _AsItWasMeant().visit(syntax.mark_columns(tree, columns))
    numbered = enumerate(syntax.calls(tree))
    return ast.unparse(tree), {k: by_call[call] for k, call in numbered if call in by_call}


def read_side(fields: Old) -> Side:
    factors = {}
    for text, eval_method in (factor for term in fields["terms"] for factor in term):
        levels = tuple(fields["levels"][text]) if text in fields["levels"] else None
        if eval_method == "lookup":
            factors[text] = FormulaFactor(ast.unparse(syntax.reading(text)), levels=levels)
        elif eval_method == "python":
            setting = fields["columns"], fields["transforms"], fields["scope"]
            factors[text] = FormulaFactor(*_computed(text, *setting), levels)
    terms = tuple(tuple(text for text, _ in term) for term in fields["terms"])
    return Side(terms, factors, fields["scope"], fields["names"], fields["pooled"])
