"""The tokens of a formula. Each piece of Python code is a single token."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jesf.inputs.formulas import syntax

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
WORD = r"[\w.]+"
OPERATOR = r"%in%|%/%|%%|\*\*|//|[<>=!]="
TOKEN = re.compile(
    "|".join([syntax.STRING, syntax.QUOTED, NUMBER, WORD, OPERATOR, r"\s+", "."]), re.DOTALL
)


class Token(NamedTuple):
    text: str
    is_code: bool = False  # a call, a subscript or braces: one factor, whatever it holds

    @property
    def is_factor(self) -> bool:
        is_name = re.fullmatch(WORD, self.text) and not re.fullmatch(NUMBER, self.text)
        return self.is_code or self.text.startswith("`") or bool(is_name)


def tokenise(formula: str) -> Iterator[Token]:
    """Split a formula into tokens, without spaces and with each piece of Python as one."""
    pieces = TOKEN.findall(formula)
    start = 0
    while start < len(pieces):
        stop = start + 1
        depth = int(pieces[start] == "{")
        while stop < len(pieces) and (depth or _goes_on(pieces[start], pieces[stop])):
            depth += (pieces[stop] in "([{") - (pieces[stop] in ")]}")
            stop += 1
        if depth:
            raise ValueError("a bracket is never closed")
        if pieces[start] == "{":
            yield Token("".join(pieces[start + 1 : stop - 1]), is_code=True)
        elif not pieces[start].isspace():
            yield Token("".join(pieces[start:stop]), is_code=stop > start + 1)
        start = stop


def _goes_on(first: str, piece: str) -> bool:
    """Whether a piece continues a name, as a call, a subscript or a method."""
    return Token(first).is_factor and first[0] != "`" and (piece in "([" or piece[0] == ".")


def outermost(tokens: Sequence[Token]) -> Iterator[tuple[int, Token]]:
    """The tokens outside all parentheses, with their positions."""
    depth = 0
    for position, token in enumerate(tokens):
        depth -= token == Token(")")
        if depth == 0 and token not in (Token("("), Token(")")):
            yield position, token
        depth += token == Token("(")
