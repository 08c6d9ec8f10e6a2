"""Formulas, by way of formulaic, with levels and transforms frozen at the fit."""

import ast
import copy
import importlib
import re
import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jesf.inputs.factors import check_levels, check_not_numbers, normalise
from jesf.inputs.messages import PACKAGE, listed
from jesf.inputs.tables import select

QUOTED = re.compile(r"`([^`]*)`")
PROBED_ROWS = 8
INTERCEPT = (("1", "literal"),)
TermList = tuple[tuple[tuple[str, str], ...], ...]  # terms of factors (expression, how to read it)


class Module(NamedTuple):
    """A module that a formula uses, by name, since modules do not pickle."""

    name: str


@dataclass(frozen=True)
class Side:
    """One side of a formula, as plain data."""

    terms: TermList
    columns: tuple[str, ...]  # of the table
    scope: dict[str, Any]  # the caller's functions and constants that it names
    names: tuple[str, ...] = ()  # of the matrix
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    pooled: tuple[str, ...] = ()  # names whose value in a row depends on other rows


def caller_scope() -> Mapping[str, Any]:
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def syntax_tree(expression: str) -> ast.Expression:
    """A factor's Python, with `quoted names` written as Q('quoted names')."""
    return ast.parse(QUOTED.sub(lambda match: f"Q({match[1]!r})", expression).strip(), mode="eval")


def _names_in(expression: str) -> tuple[list[str], list[str], list[str]]:
    """The names that a factor quotes, reads and calls."""
    nodes = list(ast.walk(syntax_tree(expression)))
    calls = [(n.func, n) for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    quoted = [ast.literal_eval(call.args[0]) for name, call in calls if name.id == "Q"]
    called = [name for name, _ in calls]
    read = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return quoted, read, [name.id for name in called]


def mentioned(formula: str) -> list[str]:
    """The words of a formula that may name columns."""
    words = re.findall(r"`([^`]*)`|Q\(['\"](.*?)['\"]\)|((?>[^\W\d][\w.]*))(?!\s*\()", formula)
    return ["".join(groups) for groups in words]


def _factor_column(expression: str) -> str | None:
    found = re.fullmatch(r"C\(\s*(?:`([^`]*)`|(\w+))\s*(,.*)?\)", expression)
    return found and (found[1] or found[2])


def declared_factors(side: Side) -> set[str]:
    """The columns that stand alone in a C()."""
    return {name for term in side.terms for text, _ in term if (name := _factor_column(text))}


def levels_by_column(side: Side | None) -> dict[Any, Any]:
    return {
        _factor_column(name) or name: found for name, found in (side.levels if side else {}).items()
    }


def _side(terms: TermList, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Side:
    columns, borrowed = [], {}
    for expression, method in (factor for term in terms for factor in term):
        if method == "lookup":
            columns.append(expression)
        if method != "python":
            continue
        quoted, read, called = _names_in(expression)
        columns += quoted + [name for name in read if name in frame.columns]
        for name in called + [name for name in read if name not in frame.columns]:
            if name in TRANSFORMS or (name not in scope and name in ("abs", "int", "float", "str")):
                continue
            value = scope.get(name)
            if name in called and not callable(value):
                raise ValueError(f"The formula calls {name!r}, which is not a known function.")
            if name not in scope or getattr(value, "shape", ())[:1] == (len(frame),):
                columns.append(name)  # rows come from the table alone, so this is an error below
            borrowed[name] = Module(value.__name__) if isinstance(value, ModuleType) else value
    unique = tuple(dict.fromkeys(columns))
    select(frame, unique, "The formula")
    return Side(terms, unique, borrowed)


def parse(
    formula: str, frame: pd.DataFrame, intercept: bool, reserved: Sequence[Any] = ()
) -> tuple[Side | None, Side]:
    """The left side, if any, and the right. A dot stands for all columns but `reserved`."""
    available = [name for name in frame.columns if isinstance(name, str) and name not in reserved]
    try:
        parsed = Formula.from_spec(
            formula, context={"__formulaic_variables_available__": available}
        )
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"Cannot read the formula {formula!r}: {reason}") from None
    sides = [getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)]
    if not all(side is None or isinstance(side, SimpleFormula) for side in sides):
        raise ValueError(f"The formula {formula!r} has several parts; '|' is not supported.")
    left, right = (
        tuple(tuple((f.expr, f.eval_method.value) for f in term.factors) for term in side or ())
        for side in sides
    )
    right = tuple(term for term in right if intercept or term != INTERCEPT)
    scope = caller_scope()
    return _side(left, frame, scope) if left else None, _side(right, frame, scope)


def _materialise(side: Side, table: pd.DataFrame) -> tuple[np.ndarray, Any]:
    terms = [Term([Factor(text, eval_method=how) for text, how in term]) for term in side.terms]
    scope = {
        name: importlib.import_module(value.name) if isinstance(value, Module) else value
        for name, value in side.scope.items()
    }
    spec = ModelSpec(
        formula=SimpleFormula(terms, _ordering="none"),
        output="numpy",
        na_action="ignore",  # type: ignore[arg-type]
        transform_state=copy.deepcopy(side.transforms),
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for name, levels in side.levels.items()
        },
    )
    try:
        with np.errstate(all="ignore"):  # what goes wrong is reported by name afterwards
            matrix = spec.get_model_matrix(table, context=scope)
            return np.asarray(matrix, np.float64), matrix.model_spec
    except (FormulaicError, TypeError) as error:
        raise ValueError(f"Cannot evaluate the formula: {error}") from error


def _labels(spec: Any) -> tuple[str, ...]:
    """Column names, with whole-number levels as people write them: C(year)[T.1994]."""
    return tuple(re.sub(r"(?<=\d)\.0\]", "]", name) for name in spec.column_names)


def _spread(side: Side, matrix: np.ndarray, table: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """The matrix of the chosen rows at full length, once nothing in it is newly undefined."""
    broken = ~np.isfinite(matrix)
    if broken.any():
        for term, column in zip(side.names, broken.T, strict=True):
            sources = [name for name in side.columns if name in term]
            fresh = np.flatnonzero(rows)[column & table[sources].notna().all(axis=1).to_numpy()]
            if fresh.size:
                raise ValueError(
                    f"{term!r} is infinite or undefined at rows {listed(fresh)}, where its "
                    "columns are not missing. Correct or drop those rows, or change the term."
                )
    if rows.all():
        return matrix
    full = np.full((len(rows), matrix.shape[1]), np.nan)
    full[rows] = matrix
    return full


def _table(side: Side, frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    table = select(frame, side.columns, "The formula")
    table = (table if rows.all() else table[rows]).reset_index(drop=True)
    return pd.DataFrame({name: normalise(table[name]) for name in table}, index=table.index)


def present(side: Side, frame: pd.DataFrame) -> np.ndarray:
    """Which rows have every column that the side uses."""
    return np.asarray(select(frame, side.columns, "The formula").notna().all(axis=1))


def _pooled(side: Side, matrix: np.ndarray, table: pd.DataFrame) -> tuple[str, ...]:
    """The columns that come out differently for a few rows alone, as x - x.mean() does."""
    if all(how != "python" for term in side.terms for _, how in term):
        return ()
    some = np.arange(len(table))[1 :: len(table) // PROBED_ROWS + 2]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            alone = _materialise(side, table.iloc[some].reset_index(drop=True))[0]
        size = np.abs(alone).max(axis=0, initial=0, where=np.isfinite(alone))
        same = np.isclose(alone, matrix[some], 1e-9, 1e-12 * size, equal_nan=True)
    except ValueError:
        return side.names
    return tuple(name for name, own in zip(side.names, same.T, strict=True) if not own.all())


def learn(side: Side, frame: pd.DataFrame, rows: np.ndarray) -> tuple[Side, np.ndarray]:
    """The matrix (NaN outside `rows`), and the side with what it learnt from those rows."""
    table = _table(side, frame, rows)
    for name in {text for term in side.terms for text, how in term if how == "lookup"}:
        check_not_numbers(table[name])
    matrix, spec = _materialise(side, table)
    levels = {
        name: [
            level.item() if isinstance(level, np.generic) else level
            for level in state["categories"]
        ]
        for name, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    single = [name for name, found in levels.items() if len(found) < 2]
    if single:
        raise ValueError(f"The factor {listed(single)} is constant on the rows used; remove it.")
    side = replace(side, names=_labels(spec), transforms=dict(spec.transform_state), levels=levels)
    return replace(side, pooled=_pooled(side, matrix, table)), _spread(side, matrix, table, rows)


def evaluate(side: Side, frame: pd.DataFrame, rows: np.ndarray) -> tuple[Side, np.ndarray]:
    """`learn`, unless the side has learnt already, as for the partitions of a large table."""
    return (side, apply(side, frame, rows)) if side.names else learn(side, frame, rows)


def apply(side: Side, frame: pd.DataFrame, rows: np.ndarray | None = None) -> np.ndarray:
    """The matrix of new rows, with the levels and transforms that `learn` found."""
    if side.pooled:
        raise ValueError(
            f"{listed(side.pooled)} depends on other rows, so it would mean something else for "
            "new rows or a partition. Use center() or scale(), or compute it as a column."
        )
    rows = present(side, frame) if rows is None else rows
    if not rows.any():
        return np.full((len(rows), len(side.names)), np.nan)
    table = _table(side, frame, rows)
    for name in side.columns:
        if name in side.levels:
            check_levels(name, table[name].unique(), side.levels[name])
        elif any((name, "lookup") in term for term in side.terms) and table[name].dtype == object:
            raise TypeError(f"{name!r} was numeric in the fit, but is text here. Convert it.")
    for name, levels in side.levels.items():
        if name not in side.columns:  # a computed factor shows its levels only when evaluated
            alone = replace(side, terms=(((name, "python"),),), levels={})
            check_levels(
                name, _materialise(alone, table)[1].encoder_state[name][1]["categories"], levels
            )
    matrix, spec = _materialise(side, table)
    if _labels(spec) != side.names:
        changed = sorted(set(_labels(spec)) ^ set(side.names))
        raise ValueError(
            f"The new data's columns differ in type from the fit's: {listed(changed)}."
        )
    return _spread(side, matrix, table, rows)
