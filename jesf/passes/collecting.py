"""Joining all partitions of a source, for work that needs each row's neighbours."""

import numpy as np
from scipy import sparse

from jesf.inputs.containers.spooling import SparseSpool, Spool
from jesf.inputs.rows import Rows
from jesf.passes.sources import InMemory, OnDask, Source

OF_NULL_MODELS = ("x", "sites", "keep", "weights", "offset", "groups")


def collect(source: Source) -> InMemory:
    """Join a source's partitions, read one at a time. Large arrays go to temporary files."""
    if isinstance(source, InMemory):
        return source
    assert isinstance(source, OnDask)
    like = source.sample.rows
    arrays = {name: getattr(like, name) for name in OF_NULL_MODELS}
    spools = {
        name: Spool(np.float64 if array.dtype.kind == "f" or name == "x" else array.dtype)
        for name, array in arrays.items()
        if array is not None
    }
    y = (SparseSpool if sparse.issparse(like.y) else Spool)(np.float64)
    gaps: dict[int, list[np.ndarray]] = {}
    n_rows = 0
    for inputs in source.each_partition():
        for name, spool in spools.items():
            spool.append(getattr(inputs.rows, name))
        y.append(inputs.rows.y)
        for response, lacking in inputs.gaps.items():
            gaps.setdefault(response, []).append(n_rows + lacking)
        n_rows += len(inputs.rows.keep)
    rows = Rows(y=y.joined(), **{name: spool.joined() for name, spool in spools.items()})
    return InMemory(rows, {response: np.concatenate(parts) for response, parts in gaps.items()})
