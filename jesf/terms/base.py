"""The interface of a term. The engine sees its columns and its prior, and never asks its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jesf.core.priors import EXCHANGEABLE, Prior
from jesf.inputs.roles.covariates import Standard
from jesf.inputs.rows import Labels, Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import on_host
from jesf.messages import number
from jesf.passes.features import Recipe, Vectors
from jesf.passes.sources import Source
from jesf.runtime.placement import Placement
from jesf.runtime.randomness import NormalDraws
from jesf.storage.fields import Fields, Record

VectorsAt = Callable[[Matrix], np.ndarray]  # the basis (n, L) at some sites
SAMPLE_ROWS = 20_000  # over which a term's part in X is found


@dataclass(frozen=True)
class Setting:
    """What is known of a fit before its terms are made."""

    labels: Labels
    names: tuple[Hashable, ...]  # of X's K columns, with the intercept
    standard: Standard
    is_random: bool  # resf, as opposed to esf

    def read(self, columns: Sequence[str], rows: Rows) -> np.ndarray:
        """The values (n, columns) of table columns that `Term.columns_named` asked for."""
        assert rows.named is not None, "Term.columns_named asked for no column"
        return rows.named[:, [self.labels.named.index(name) for name in columns]]

    def column(self, position: int, rows: Rows) -> np.ndarray:
        """(n,) one of X's columns as it was given."""
        place = position - (len(self.names) - rows.x.shape[1])
        if place < 0:  # the intercept that was added
            return np.ones(len(rows.keep))
        return on_host(rows.x[:, place : place + 1])[:, 0]


class TermEstimates(NamedTuple):
    """The estimates of one term, for R responses."""

    spectrum: np.ndarray  # (columns,) as its recipe gave it
    variances: np.ndarray  # (R, columns) of the prior, relative to σ²
    shape: np.ndarray  # (R,) of the prior
    sigma: np.ndarray  # (R,)
    edf: np.ndarray  # (R,) of its coefficients


@dataclass(frozen=True)
class Term(ABC):
    """Some columns whose coefficients have a prior."""

    setting: Setting
    name: Hashable

    option: ClassVar[str]  # the argument of resf that asks for it, and its name in a saved file
    is_spatial: ClassVar[bool] = False  # its columns are made of the vectors

    @classmethod
    def asked_in(cls, options: Mapping[str, object]) -> object:
        """What `build` needs of the arguments of resf. None if they do not ask for this kind."""
        return options.get(cls.option)

    @classmethod
    def columns_named(cls, asked: Any) -> Sequence[str]:
        """The numeric columns of the table that it needs, to be read by `Setting.read`."""
        return ()

    @classmethod
    def survey(cls, asked: Any, source: Source, placement: Placement) -> object:
        """Read all rows, if a sample will not do. `build` gets the result as `asked`."""
        return asked

    @classmethod
    @abstractmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        """Check the user's argument, and learn what is needed from the rows or a sample of them."""

    @abstractmethod
    def recipe(self, vectors: Vectors) -> Recipe:
        """How to compute the term's columns, for a fit and for prediction alike."""

    @abstractmethod
    def to_record(self) -> Record:
        """The state to save for `from_fields`: text, numbers, labels and arrays."""

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self: ...

    @property
    def prior(self) -> Prior:
        return EXCHANGEABLE

    @property
    def is_nested(self) -> bool:
        """Whether it has columns of its own for each sample or replicate, under Eq. 4's prior."""
        return self.is_spatial and self.setting.labels.blocks == "samples"

    @property
    def is_selectable(self) -> bool:
        """Whether it is left out where that lowers the BIC."""
        return False

    def part_in_x(self, rows: Rows) -> np.ndarray | None:
        """(n, columns) the part of its columns that X's coefficients report as their own, if any.

        `rows` are some of one response's. X must span the part.
        """
        return None

    def mean_slopes(
        self, spectrum: np.ndarray, reported: Mapping[str, np.ndarray]
    ) -> np.ndarray | None:
        """(R, columns, K) the matrix that takes β to its prior mean, unless that mean is zero."""
        return None

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        """Its columns of `glance`, each (R,)."""
        return {f"sigma[{self.name}]": estimates.sigma * np.sqrt(estimates.variances[:, 0])}

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        """Its row of the summary, by heading. Terms with the same headings share a table."""
        return {self.option: str(self.name), "sigma": number(reported[f"sigma[{self.name}]"])}

    def unmodelled(
        self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt
    ) -> np.ndarray | float:
        """(n, R) the variance that new rows have beyond the columns, from the prior `variances`."""
        return 0.0

    def draw_unmodelled(
        self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt, normals: NormalDraws
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows and joint draws of the `unmodelled` part, from one response's `variances`."""
        yield from ()
