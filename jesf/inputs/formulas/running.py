"""Running a factor's code, in a namespace that has no builtins."""

import ast
import copy
import importlib
import operator
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from types import CodeType

import numpy as np
import pandas as pd

from jesf.inputs.formulas import operators
from jesf.inputs.formulas.side import FormulaFactor, Module, State
from jesf.inputs.formulas.syntax import calls, column_of, parse_code
from jesf.inputs.formulas.transforms import Learning
from jesf.inputs.formulas.vocabulary import BUILT_IN, DEFAULTS

ARITHMETIC: dict[type[ast.AST], Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
LOGICAL: dict[type[ast.AST], Callable[..., object]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Invert: operator.invert,
}


def _hook(name: str, *arguments: ast.expr) -> ast.Call:
    """A call of a hook of `_Run`, under a name that no formula can spell."""
    return ast.Call(ast.Name(f"<{name}>", ast.Load()), list(arguments), [])


class _Router(ast.NodeTransformer):
    """Sends columns, operators and calls through the hooks of `_Run`."""

    def __init__(self, tree: ast.expr) -> None:
        self._numbers = {call: number for number, call in enumerate(calls(tree))}

    def _with_type_kept(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Call) and column_of(node) is not None:
            return _hook("typed", *node.args)
        routed: ast.expr = self.visit(node)
        return routed

    def _operate(self, node: ast.BinOp | ast.UnaryOp, *operands: ast.expr) -> ast.AST:
        kind = type(node.op)
        if kind in LOGICAL:
            return _hook(kind.__name__, *map(self._with_type_kept, operands))
        if kind in ARITHMETIC:
            return _hook(kind.__name__, *map(self.visit, operands))
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return self._operate(node, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._operate(node, node.operand)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if column_of(node) is not None:
            return _hook("column", *node.args)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
            node.func.value = self._with_type_kept(node.func.value)
        else:
            node.func = self.visit(node.func)
        number = ast.Constant(self._numbers[node])
        call = _hook("call", number, node.func, *map(self.visit, node.args))
        call.keywords = [self.visit(keyword) for keyword in node.keywords]
        return call


def _compile(code: str) -> CodeType:
    tree = parse_code(code)
    routed = ast.Expression(_Router(tree).visit(tree))
    return compile(ast.fix_missing_locations(routed), "<formula>", "eval")


class _Run:
    """One evaluation of a factor. With `keep_types`, integers and booleans are not made floats."""

    def __init__(
        self, factor: FormulaFactor, table: pd.DataFrame, learning: bool, keep_types: bool
    ):
        self._table = table
        self._learning = learning
        self._keep_types = keep_types
        self.states: dict[int, State] = {} if learning else copy.deepcopy(dict(factor.states))

    def _typed(self, name: Hashable) -> pd.Series:
        return operators.typed(self._table[name])

    def _column(self, name: Hashable) -> pd.Series:
        return (
            self._typed(name) if self._keep_types else operators.for_arithmetic(self._table[name])
        )

    def _state(self, number: int, unrecorded: State | None = None) -> State:
        if self._learning or number in self.states:
            return self.states.setdefault(number, {})
        if unrecorded is None:
            raise ValueError("the fit does not hold what this transform learnt")
        return unrecorded

    def _call(
        self,
        number: int,
        function: Callable[..., object] | Learning,
        /,
        *arguments: object,
        **options: object,
    ) -> object:
        if isinstance(function, Learning):
            state = self._state(number, function.unrecorded)
            return function.function(*arguments, **options, state=state)
        if getattr(function, "__is_stateful_transform__", False):  # the user's, for formulaic
            return function(*arguments, **options, _state=self._state(number))
        if isinstance(function, np.ufunc) and not self._keep_types:
            arguments = tuple(map(operators.as_floats, arguments))
        return function(*arguments, **options)

    def hooks(self) -> dict[str, object]:
        named: dict[str, object] = {
            "column": self._column,
            "typed": self._typed,
            "call": self._call,
        }
        for rule, operations in ((operators.arithmetic, ARITHMETIC), (operators.logical, LOGICAL)):
            named |= {kind.__name__: partial(rule, op) for kind, op in operations.items()}
        return {f"<{name}>": function for name, function in named.items()}


def run(
    factor: FormulaFactor, table: pd.DataFrame, scope: Mapping[str, object], *, learning: bool
) -> tuple[object, dict[int, State]]:
    """The value of a factor on the rows of a table, and the states of its transforms."""
    if factor.column is not None:
        return operators.for_arithmetic(table[factor.column]), {}
    program = _compile(factor.code)
    borrowed = {
        name: importlib.import_module(value.name) if isinstance(value, Module) else value
        for name, value in scope.items()
    }

    def attempt(keep_types: bool) -> tuple[object, dict[int, State]]:
        evaluation = _Run(factor, table, learning, keep_types)
        names: dict[str, object] = (
            DEFAULTS | BUILT_IN | borrowed | evaluation.hooks() | {"__builtins__": {}}
        )
        with np.errstate(all="ignore"):  # what goes wrong is reported by name afterwards
            return eval(program, names), evaluation.states

    try:
        return attempt(keep_types=False)
    except (TypeError, ValueError, IndexError, KeyError):
        # Some functions need their types, as a mask or an index does.
        if not any(operators.typed(table[name]).dtype.kind in "biu" for name in factor.columns):
            raise
        return attempt(keep_types=True)
