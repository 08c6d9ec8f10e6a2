"""The largest model that this machine's memory can hold."""

import math

from jesf.basis.limits import values_in_memory
from jesf.terms.layout import Layout

# Arrays of P × (P + Q) that a fit holds at once. With two factors of 1,500 levels the peak is 11.
COPIES = 10


def max_columns(n_levels: int, n_patterns: int) -> int:
    """The most dense columns beside the absorbed levels. Each gap pattern has sums of its own."""
    values = values_in_memory() / (COPIES + n_patterns - 1)
    return int((math.sqrt(n_levels**2 + 4 * values) - n_levels) / 2)


def check_columns_of_x(n_terms: int) -> None:
    if n_terms > (limit := max_columns(0, 1)):
        raise ValueError(
            f"X has {n_terms:,} columns, which do not fit in this machine's memory: the limit is "
            f"{limit:,}. Give a factor with many levels as groups=, which needs no columns."
        )


def check_layout(layout: Layout, n_patterns: int) -> None:
    limit = max_columns(layout.n_levels, n_patterns)
    if layout.n_dense <= limit:
        return
    dense = (number for number in range(len(layout.terms)) if number != layout.absorbed)
    sizes = [(layout.recipes[number].n_columns, str(layout.terms[number].name)) for number in dense]
    size, name = max([*sizes, (layout.n_terms, "X")])
    message = (
        f"The model has {layout.n_dense:,} dense columns, {size:,} of them for {name!r}, "
        f"which do not fit in this machine's memory: the limit is {limit:,}."
    )
    if len(layout.factors) > 1:
        message += " Only the factor with most levels needs no columns: merge or drop the others."
    if n_patterns > COPIES:
        message += (
            f" The responses have {n_patterns:,} patterns of gaps or weights: fit fewer at a time."
        )
    raise ValueError(message)
