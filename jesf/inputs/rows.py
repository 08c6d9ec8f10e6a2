"""A model's arguments as they arrive, and the checked rows and labels that they become."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jesf.families import GAUSSIAN, Family
from jesf.inputs.roles.covariates import Covariates
from jesf.inputs.roles.groups import Grouping
from jesf.inputs.tables.cf import decoded_values
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.grids import Grid, Stacking


class Origin(NamedTuple):
    """The AnnData that y was taken from."""

    adata: Any
    layer: str | None


class Library(NamedTuple):
    """How a fit used the library size, a row's total over the responses."""

    is_covariate: bool  # otherwise it is the offset
    n_responses: int  # the number that were summed
    layer: str | None


@dataclass(frozen=True)
class Arguments:
    """A model's arguments as given. Data may come as values, names in `data`, or formulas."""

    y: Any = None
    x: Any = None
    data: Any = None
    coords: Any = None
    weights: Any = None
    offset: Any = None
    groups: Any = None
    intercept: bool = True
    missing: str = "drop"
    time: Any = None
    layer: str | None = None
    library_size: bool | None = False
    blocks: Any = None  # the samples or the replicates
    blocks_label: str = "samples"  # which of the two `blocks` holds
    # The rest are derived from the user's arguments.
    family: Family = GAUSSIAN
    named: tuple[str, ...] = ()  # further numeric columns of `data`, for the terms
    groupings: tuple[Grouping, ...] | None = None  # if they are known already
    coords_label: str = "coords"  # for messages
    groups_label: str = "groups"  # likewise
    grid: Grid | None = None  # if the rows were the cells of a cube
    stacking: Stacking | None = None  # how a cube's values became responses
    in_degrees: bool = False  # by the units or the CRS of its coordinates
    calendar: str | None = None  # the clock of its times, if cftime's dates became days
    origin: Origin | None = None
    totals: np.ndarray | None = None  # the library sizes, where they are not those of y
    offset_name: str | None = None  # if a cube's variable or expression became its values

    def with_blocks(self, samples: object, replicates: object) -> "Arguments":
        if samples is not None and replicates is not None:
            raise ValueError(
                "samples is not supported together with replicates. Combine the two as "
                "samples='a:b', which gives every pair a field of its own."
            )
        if replicates is None:
            return replace(self, blocks=samples)
        return replace(self, blocks=replicates, blocks_label="replicates")

    def by_row(self) -> dict[str, Any]:
        names = "y", "x", "data", "coords", "weights", "offset", "groups", "blocks", "time"
        return {name: getattr(self, name) for name in names} | {"named": self.named or None}

    def decoded(self) -> "Arguments":
        """A copy in which each DataArray is unpacked and has NaN for its fill values."""
        names = "y", "x", "coords", "weights", "offset", "groups", "blocks", "time"
        return replace(self, **{name: decoded_values(getattr(self, name)) for name in names})


def _columns(values: np.ndarray | None, chosen: int | np.ndarray) -> np.ndarray | None:
    return values if values is None or values.ndim == 1 else values[:, chosen]


@dataclass(frozen=True)
class Rows:
    """The arrays that have a row per observation. Dropped rows stay in place.

    y is NaN in a kept row where that response's own weight or offset is unusable.
    """

    x: Matrix  # (n, columns) without an added intercept
    sites: Matrix  # (n, D)
    keep: np.ndarray  # (n,)
    y: Matrix = None  # (n, R), dense or CSR; None for new rows
    weights: np.ndarray | None = None  # (n,) or (n, R)
    offset: np.ndarray | None = None  # (n,) or (n, R)
    groups: np.ndarray | None = None  # (n, F) each factor's level; -1 if the fit has not seen it
    new_levels: np.ndarray | None = None  # (n, F) for new rows: unseen levels get codes too
    time: np.ndarray | None = None  # (n,) dates are in days since 1970
    named: np.ndarray | None = None  # (n, columns) the values of the columns `Labels.named`
    index: pd.Index | None = None  # (n,) the labels that the rows came with

    @staticmethod
    def at(sites: Matrix, keep: np.ndarray) -> "Rows":
        """Rows that have coordinates and nothing else."""
        return Rows(np.empty((len(keep), 0)), sites, keep)

    @property
    def blocks(self) -> np.ndarray:
        """(n,) each row's sample or replicate, in a fit that has them."""
        assert self.groups is not None
        return self.groups[:, -1]

    @property
    def distinct_blocks(self) -> np.ndarray:
        """(n,) codes of the samples or replicates that also tell the unseen ones apart."""
        return self.blocks if self.new_levels is None else self.new_levels[:, -1]

    @property
    def kept_weights(self) -> np.ndarray:
        """The weights, (n,) or (n, R): zero for a dropped row, and one if none were given."""
        keep = self.keep[:, None] if self.has_weights_by_response else self.keep
        return np.where(keep, 1.0 if self.weights is None else self.weights, 0)

    @property
    def has_weights_by_response(self) -> bool:
        return self.weights is not None and self.weights.ndim == 2

    @property
    def unweighted(self) -> "Rows":
        return replace(self, weights=None)

    def take(self, chosen: np.ndarray | slice) -> "Rows":
        """Some of the rows, without y."""
        arrays = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "y"}
        taken = {name: array[chosen] for name, array in arrays.items() if array is not None}
        return replace(self, y=None, **taken)

    def of_responses(self, columns: int | np.ndarray) -> "Rows":
        """The rows without y, and with the weights and offsets of some responses only.

        A single position gives them as vectors.
        """
        weights = _columns(self.weights, columns)
        return replace(self, y=None, weights=weights, offset=_columns(self.offset, columns))

    def of_design(self, columns: np.ndarray) -> "Rows":
        """Like `of_responses`, for responses that share their weights, which become (n,)."""
        weights = _columns(self.weights, int(columns[0]))
        return replace(self, weights=weights).of_responses(columns)


@dataclass(frozen=True)
class Labels:
    """What a fit remembers of its inputs, to label results and to read new rows."""

    responses: tuple[Hashable, ...]
    flat: bool  # y was a vector, so results have no response axis
    covariates: Covariates
    coords: tuple[Hashable, ...] | None
    # The offset's column name or expression; a tuple with one per response; or whether it exists.
    offset: str | tuple[str, ...] | bool = False
    groups: tuple[Grouping, ...] = ()
    named: tuple[str, ...] = ()  # the columns that terms read
    time: str | bool = False  # its column's name, or whether there is one
    dated: bool = False  # the times were dates
    clock: str | None = None  # of the times, see `tables.dates`; None in a file of format 2
    parent: Hashable = None  # the one y whose quantiles the responses are
    stacking: Stacking | None = None  # if y was a cube
    library: Library | None = None
    blocks: str | None = None  # "samples" or "replicates", which are then the last of `groups`

    @property
    def plain_groups(self) -> tuple[Grouping, ...]:
        """The factors of the argument `groups`, without the samples or replicates."""
        return self.groups[:-1] if self.blocks else self.groups

    @property
    def block_groups(self) -> tuple[Grouping, ...]:
        """The factor of `samples` or `replicates`, as a tuple that is empty if there is none."""
        return self.groups[-1:] if self.blocks else ()

    def of_responses(self, columns: Sequence[int]) -> "Labels":
        offset = self.offset
        if isinstance(offset, tuple):
            offset = tuple(offset[column] for column in columns)
        responses = tuple(self.responses[column] for column in columns)
        return replace(self, responses=responses, offset=offset)
