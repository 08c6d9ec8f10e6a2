"""From the text of a formula to its sides."""

import ast
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise, takewhile
from keyword import iskeyword

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.utils.context import capture_context

from jesf.inputs.formulas import syntax
from jesf.inputs.formulas.side import FormulaFactor, Side
from jesf.inputs.formulas.tokens import Token, outermost, tokenise
from jesf.inputs.formulas.vocabulary import borrow
from jesf.inputs.tables.columns import select
from jesf.messages import frames_to_caller, listed

STAND_IN = re.compile(r"_factor(\d+)_")
FROM_R = {"^": "**", "%%": "%", "%/%": "//"}
INTERCEPT = ("1",)
Terms = tuple[tuple[str, ...], ...]


def _as_python(token: Token) -> str:
    """A token of arithmetic as Python source, with R's operators and names translated."""
    if token.is_code:
        return f"({token.text})"
    is_bare_name = token.is_factor and not token.text.startswith("`")
    if is_bare_name and not all(map(_is_python_name, token.text.split("."))):
        return f"`{token.text}`"
    return FROM_R.get(token.text, token.text)


def _is_python_name(word: str) -> bool:
    return word.isidentifier() and (word in ("True", "False") or not iskeyword(word))


def _as_responses(tokens: list[Token], needs_trials: bool) -> list[Token]:
    """The tokens left of the tilde, where '+' lists responses and all else is arithmetic.

    Arithmetic becomes a single token of code.
    """
    has_dot = Token(".") in tokens
    list_operators = "+-:()" if has_dot else "+:()"
    if all(token.is_factor or token.text in list_operators for token in tokens):
        return tokens
    if has_dot:
        raise ValueError(
            "left of '~' a '.' lists responses, which '+' and '-' can add to or take from, so "
            "its arithmetic is unclear. Write I(...) for each response"
        )
    tree = syntax.read(" ".join(map(_as_python, tokens)))
    expression = ast.unparse(tree)
    if any(token == Token("+") and position > 0 for position, token in outermost(tokens)):
        raise ValueError(
            "left of '~' a '+' lists responses, so its arithmetic is unclear. Write "
            f"I({expression}) for one response, or I(...) around each of several"
        )
    match tree:
        case ast.BinOp(_, ast.Div(), trials) if needs_trials:
            raise ValueError(
                f"{expression} is a share, and with the binomial family weights takes the "
                f"trials. Pass weights={ast.unparse(trials).strip('`')!r}"
            )
    return [Token(expression, is_code=True)]


def _groupings(tokens: Sequence[Token]) -> Iterator[list[Token]]:
    """The tokens that follow the bar in each (... | ...)."""
    for position, (token, following) in enumerate(pairwise(tokens)):
        if token == Token("|") and following != Token("|"):
            yield list(takewhile(lambda t: t != Token(")"), tokens[position + 1 :]))


def _grouping_columns(grouping: Sequence[Token]) -> list[str]:
    """The factors that follow a bar, named as in lme4, where a/b stands for a and a:b."""
    names = [token.text.strip("`") for token in grouping if token.is_factor]
    if Token("/") in grouping:
        return list(accumulate(names, "{}:{}".format))
    return [":".join(names)]


def _check_no_bars(tokens: Sequence[Token]) -> None:
    if Token("|") not in tokens:
        return
    if Token("|") in (token for _, token in outermost(tokens)):
        raise ValueError("it has several parts, and '|' is not supported")
    names = [name for grouping in _groupings(tokens) for name in _grouping_columns(grouping)]
    raise ValueError(
        f"random intercepts are not written in the formula. Pass groups=[{listed(names)}] to "
        "resf; a slope can vary over space with varying=, but not by group"
    )


class _Terms:
    """Expands a side into terms with formulaic, which sees a plain name for every factor."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._names = [*frame.columns, *frame.index.names]
        self._numbers: dict[str, int] = {}  # by label
        self._trees: dict[str, ast.expr] = {}

    def _stand_in(self, label: str, tree: ast.expr) -> str:
        self._trees.setdefault(label, tree)
        return f"_factor{self._numbers.setdefault(label, len(self._numbers))}_"

    def _column(self, name: str) -> str:
        return self._stand_in(name, syntax.reading(name))

    def _masked(self, token: Token) -> str:
        if token.is_code:
            tree = syntax.read(token.text)
            label = ast.unparse(tree)
            return self._stand_in(label, syntax.mark_columns(tree, self._names))
        is_column = token.is_factor and token.text != "."
        return self._column(token.text.strip("`")) if is_column else token.text

    def _expand(self, tokens: Sequence[Token], others: Sequence[str], template: str) -> Terms:
        text = " ".join(map(self._masked, tokens))
        available = [self._column(name) for name in others] if Token(".") in tokens else []
        labels = list(self._numbers)

        def restored(text: str) -> str:
            return STAND_IN.sub(lambda match: labels[int(match[1])], text)

        try:
            context = {"__formulaic_variables_available__": available}
            parsed = Formula.from_spec(template.format(text), context=context)
        except (FormulaicError, SyntaxError) as error:
            raise ValueError(restored(str(error).splitlines()[0]).rstrip(".")) from None
        side = getattr(parsed, "lhs", parsed)
        if not isinstance(side, SimpleFormula):
            raise ValueError("it has several parts")
        return tuple(tuple(restored(factor.expr) for factor in term.factors) for term in side)

    def left(self, tokens: Sequence[Token], others: Sequence[str]) -> Terms:
        return self._expand(tokens, others, "{} ~ 1")

    def right(self, tokens: Sequence[Token], others: Sequence[str]) -> Terms:
        return self._expand(tokens, others, "~ {}")

    def columns(self, terms: Terms) -> set[Hashable]:
        trees = self._used(terms).values()
        return {name for tree in trees for name in syntax.columns_in(tree)}

    def _used(self, terms: Terms) -> dict[str, ast.expr]:
        labels = (label for term in terms for label in term)
        return {label: self._trees[label] for label in labels if label in self._trees}

    def side(self, terms: Terms, scope: Mapping[str, object]) -> Side:
        trees = self._used(terms)
        borrowed, absent = borrow(trees.values(), scope, len(self._frame))
        side = Side(
            terms, {label: FormulaFactor(ast.unparse(t)) for label, t in trees.items()}, borrowed
        )
        select(self._frame, [*side.columns, *absent], "The formula")
        return side


def mentioned(formula: str) -> list[str]:
    """The words of a formula that may name columns."""
    words = re.findall(r"`([^`]*)`|Q\(['\"](.*?)['\"]\)|((?>[^\W\d][\w.]*))(?!\s*\()", formula)
    return ["".join(groups) for groups in words]


def parse(
    formula: str,
    frame: pd.DataFrame,
    intercept: bool,
    reserved: Sequence[Hashable] = (),
    *,
    needs_trials: bool = False,
) -> tuple[Side | None, Side]:
    """Parse a formula into its left side, if any, and its right.

    A dot stands for all columns but `reserved`.
    """
    others = [name for name in frame.columns if isinstance(name, str) and name not in reserved]
    reader = _Terms(frame)
    try:
        tokens = list(tokenise(formula))
        tildes = [position for position, token in outermost(tokens) if token == Token("~")]
        if len(tildes) > 1:
            raise ValueError("it has several parts")
        before, after = (tokens[: tildes[0]], tokens[tildes[0] + 1 :]) if tildes else ([], tokens)
        _check_no_bars(after)
        left = reader.left(_as_responses(before, needs_trials), others) if before else ()
        on_left = reader.columns(left)
        right = reader.right(after, [name for name in others if name not in on_left])
    except ValueError as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {error}.") from None
    right = tuple(term for term in right if intercept or term != INTERCEPT)
    scope = capture_context(frames_to_caller()) or {}
    return reader.side(left, scope) if left else None, reader.side(right, scope)
