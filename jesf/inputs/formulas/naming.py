"""Which columns of a formula's matrix a name stands for."""

import re
from itertools import combinations

from jesf.inputs.formulas.side import Side

TermLabels = tuple[str, ...]  # of the factors in a product


def _owner(column: str, terms: list[TermLabels]) -> TermLabels:
    """The term that a column of the matrix comes from, judged by the column's name.

    An interaction may also give columns of only some of its factors, where no other term does.
    """

    def is_made_of(labels: TermLabels) -> bool:
        pattern = ":".join(rf"{re.escape(label)}(\[.*\])?" for label in labels)
        return re.fullmatch(pattern, column, re.DOTALL) is not None

    for size in range(max(map(len, terms)), 0, -1):
        for term in sorted(terms, key=len):
            if any(map(is_made_of, combinations(term, size))):
                return term
    return ()


def columns_named(side: Side, name: str) -> list[int]:
    """The positions of the matrix's columns that `name` stands for.

    It names a term, such as "C(kind):a"; or else a table's column, and so the terms that use that
    column alone.
    """

    def plain(text: str) -> list[str]:
        return sorted(text.replace(" ", "").split(":"))

    terms = [tuple(label for label in term if label in side.factors) for term in side.terms]
    chosen = [term for term in terms if plain(":".join(term)) == plain(name)]
    chosen = chosen or [term for term in terms if side.columns_of(term) == (name,)]
    owners = (_owner(column, terms) for column in side.names)
    return [position for position, owner in enumerate(owners) if owner and owner in chosen]
