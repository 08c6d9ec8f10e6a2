"""The largest bases that this machine's memory can hold."""

import os

from jesf.basis.lanczos import most_by_lanczos

MATRICES_IN_EIGH = 6
COPIES_IN_LANCZOS = 5  # of the vectors asked for; the measured peak is 5.7


def values_in_memory() -> int:
    """The number of float64 values that fill this machine's physical memory."""
    known = hasattr(os, "sysconf")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**34
    return memory // 8


def max_knots() -> int:
    """The most knots whose decomposition fits in half of the memory."""
    return int((values_in_memory() / 2 / MATRICES_IN_EIGH) ** 0.5)


def check_knots(n_knots: int, remedy: str) -> None:
    if n_knots > max_knots():
        raise ValueError(
            f"{n_knots:,} knots do not fit in this machine's memory: the limit is "
            f"{max_knots():,} knots, for {max_knots() - 1:,} vectors. {remedy}"
        )


def check_graph_vectors(n_vectors: int, n_areas: int) -> None:
    """Refuse more vectors than either the dense or the sparse solver has the memory for."""
    if n_areas <= max_knots():  # even the dense decomposition fits
        return
    limit = min(values_in_memory() // (COPIES_IN_LANCZOS * n_areas), most_by_lanczos(n_areas))
    if n_vectors > limit:
        raise ValueError(
            f"{n_vectors:,} vectors of {n_areas:,} areas do not fit in this machine's memory: "
            f"the limit is {limit:,}. Lower n_vectors."
        )
