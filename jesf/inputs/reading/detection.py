"""Telling presences, counts and measurements apart by their values."""

from dataclasses import replace
from functools import partial

from jesf.families import FAMILIES, Family
from jesf.inputs.reading.partitions import Part, combine, is_partitioned, to_parts
from jesf.inputs.reading.training import read_data, read_responses
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.columns import is_lazy, resolve
from jesf.inputs.tables.values import holds_counts, holds_presences

NESTED = ("binomial", "poisson", "gaussian")  # each accepts all values of those before it


def _narrowest(arguments: Arguments, part: Part) -> int:
    """The position in `NESTED` of the first family that accepts y in these rows."""
    parsed = read_data(replace(arguments, **part)).decoded()
    responses, _ = read_responses(resolve(parsed.y, parsed.data, "y"), parsed.data, None)
    if not holds_counts(responses.values):
        return NESTED.index("gaussian")
    return NESTED.index("binomial" if holds_presences(responses.values) else "poisson")


def detect_family(arguments: Arguments) -> Family:
    if not is_partitioned(arguments):
        return FAMILIES[NESTED[_narrowest(arguments, {})]]
    from dask import delayed

    arguments, parts = to_parts(read_data(arguments) if is_lazy(arguments.data) else arguments)
    task = delayed(partial(_narrowest, arguments))
    return FAMILIES[NESTED[combine([task(part) for part in parts], max)]]
