"""The largest model that this machine's memory can hold."""

import math

from jesf.basis.limits import values_in_memory
from jesf.errors.local.tiles import MAX_TILE_ROWS
from jesf.inputs.rows import Labels
from jesf.terms.layout import Layout

# Arrays of P × (P + Q) that a fit holds at once. With two factors of 1,500 levels the peak is 11.
COPIES = 10
MAX_BLOCKS = 5000  # each takes passes of its own, of some milliseconds however few its rows


def max_columns(n_levels: int, n_patterns: int) -> int:
    """The most dense columns that memory holds beside the absorbed levels.

    Each gap pattern has sums of its own.
    """
    values = values_in_memory() / (COPIES + n_patterns - 1)
    return int((math.sqrt(n_levels**2 + 4 * values) - n_levels) / 2)


def check_columns_of_x(n_terms: int) -> None:
    if n_terms > (limit := max_columns(0, 1)):
        raise ValueError(
            f"X has {n_terms:,} columns, which do not fit in this machine's memory: the limit is "
            f"{limit:,}. Give a factor with many levels as groups=, which needs no columns."
        )


def check_block_count(labels: Labels) -> None:
    """Refuse too many samples or replicates, before any basis is built."""
    for name, levels in labels.block_groups:
        if len(levels) > MAX_BLOCKS:
            raise ValueError(
                f"{labels.blocks}: {name!r} has {len(levels):,} levels, and the limit is "
                f"{MAX_BLOCKS:,}. Merge them; or for a random intercept alone, pass groups=."
            )


def _check_block_memory(layout: Layout, n_patterns: int) -> None:
    size = layout.block_size
    kind = layout.setting.labels.blocks
    limit = values_in_memory() // ((COPIES + n_patterns - 1) * size * (size + layout.n_dense))
    if layout.n_levels > limit:
        patterns = f", with {n_patterns:,} patterns of gaps or weights," * (n_patterns > COPIES)
        raise ValueError(
            f"{layout.n_levels:,} {kind} of {size:,} columns each{patterns} do not fit in this "
            f"machine's memory: the limit is {limit:,} of that size. Use fewer vectors."
        )


def check_tiles(layout: Layout, n_rows: int) -> None:
    """Refuse too many rows for a family's local process, which has an absorbed column for each."""
    limit = values_in_memory() // (2 * COPIES * (layout.n_dense + MAX_TILE_ROWS))
    if n_rows > limit:
        raise ValueError(
            f"With a family, local=True on {n_rows:,} rows does not fit in this machine's memory: "
            f"the limit is {limit:,} rows. Use fewer vectors."
        )


def check_layout(layout: Layout, n_patterns: int) -> None:
    if layout.nested:
        _check_block_memory(layout, n_patterns)
    limit = max_columns(layout.n_absorbed, n_patterns)
    if layout.n_dense <= limit:
        return
    dense = (number for number in range(len(layout.terms)) if number not in layout.in_blocks)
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
