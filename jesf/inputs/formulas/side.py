"""One side of a formula, as plain data."""

import ast
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from jesf.inputs.formulas.syntax import calls, column_of, columns_in, parse_code

State = dict[str, Any]  # what one call of a transform has learnt


class Module(NamedTuple):
    """A module that a formula uses, by name, since modules do not pickle."""

    name: str


@dataclass(frozen=True)
class FormulaFactor:
    """A column, or code that computes a value for each row."""

    code: str
    states: Mapping[int, State] = field(default_factory=dict)  # by position in `syntax.calls`
    levels: tuple[Hashable, ...] | None = None  # None if it is numeric

    @cached_property
    def columns(self) -> tuple[Hashable, ...]:
        return columns_in(parse_code(self.code))

    @cached_property
    def column(self) -> Hashable | None:
        """The column's name, if the factor is just a column."""
        return column_of(parse_code(self.code))

    @property
    def declared_column(self) -> Hashable | None:
        """The column's name, if the factor is a column alone in a C()."""
        match parse_code(self.code):
            case ast.Call(ast.Name("C"), [first, *_]):
                return column_of(first)
        return None


@dataclass(frozen=True)
class Side:
    terms: tuple[tuple[str, ...], ...]  # products of factors' labels and of numbers, such as "1"
    factors: Mapping[str, FormulaFactor]  # by label
    scope: Mapping[str, object]  # the caller's functions and constants that it names
    names: tuple[str, ...] = ()  # of the matrix's columns, once it has learnt from rows
    pooled: tuple[str, ...] = ()  # the factors whose value in a row depends on other rows

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.columns_of(self.factors)

    def columns_of(self, labels: Iterable[str]) -> tuple[Hashable, ...]:
        factors = (self.factors[label] for label in labels if label in self.factors)
        return tuple(dict.fromkeys(name for factor in factors for name in factor.columns))


def declared_factors(side: Side) -> set[Hashable]:
    """The columns that stand alone in a C()."""
    return {factor.declared_column for factor in side.factors.values()} - {None}


def dated_columns(side: Side) -> set[Hashable]:
    """The columns that are used inside a call of days()."""
    nodes = (call for factor in side.factors.values() for call in calls(parse_code(factor.code)))
    return {name for call in nodes if ast.unparse(call.func) == "days" for name in columns_in(call)}


def levels_by_column(side: Side | None) -> dict[Hashable, tuple[Hashable, ...]]:
    return {
        factor.column or factor.declared_column or label: factor.levels
        for label, factor in (side.factors if side else {}).items()
        if factor.levels is not None
    }
