"""The interface of a model of the errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, Protocol, Self

import numpy as np

from jesf.basis.record import Basis
from jesf.engine.estimates import Estimates
from jesf.engine.laplace.solver import Fits, Solver
from jesf.engine.outcome import Outcome
from jesf.engine.posterior import Posterior
from jesf.engine.problem import Problem, Rounds
from jesf.engine.records import Choice
from jesf.inputs.rows import Rows
from jesf.runtime.randomness import NormalDraws
from jesf.storage.fields import Fields, Record
from jesf.terms.layout import Layout


class ErrorDraws(Protocol):
    """The part of correlated errors in one response's draws (n, any) of η, in units of σ."""

    def taken_up(self, change_at: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """The part of a change in the other terms that the predicted errors make up for."""

    def draw(self, normals: NormalDraws) -> np.ndarray:
        """Draw the errors less their predictions."""


class Errors(ABC):
    """A model of the errors: how rows are weighted or whitened, and what predictions gain.

    The default methods hold for independent rows.
    """

    kind: ClassVar[str]  # its name in a saved file
    n_parameters: int = 0  # beside σ
    whitens: ClassVar[bool] = False  # which mixes rows, so that no factor can be absorbed

    @property
    def n_anchors(self) -> int:
        """The number of training rows from which it predicts."""
        return 0

    def check(
        self,
        basis: Basis | None,
        precision: str,
        n_levels: int,
        on_dask: bool = False,
    ) -> None:
        """Raise a ValueError that names any setting that this model does not support."""
        return

    @abstractmethod
    def is_iterative(self, problem: Problem) -> bool: ...

    @abstractmethod
    def batches(
        self, problem: Problem, responses: np.ndarray, blank: Choice
    ) -> Iterator[Rounds]: ...

    def refine(self, solver: Solver, fits: Fits, outcome: Outcome) -> None:
        """Change, in place, the outcome of a family's fits with independent rows."""
        return

    def finish(self, problem: Problem, estimates: Estimates) -> tuple[Self, Estimates]:
        """Add the errors' parameters to the estimates, and keep what prediction needs."""
        return self, estimates

    def describe(self, reported: Mapping[str, float], status: str, lonlat: bool) -> list[str]:
        """The lines on the errors in a fit's summary."""
        return []

    def adjust(
        self,
        posterior: Posterior,
        estimates: Estimates,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray | None,
    ) -> np.ndarray | None:
        """Add predicted errors to the mean (n, R) at new rows, and update any variance, in place.

        Returns the part of that variance which is the errors' own, if there is one.
        """
        return None

    def error_draws(
        self, posterior: Posterior, estimates: Estimates, rows: Rows
    ) -> ErrorDraws | None:
        """A sampler of one response's correlated errors, if any, at rows that are all kept."""
        return None

    def left_out(self, posterior: Posterior, estimates: Estimates, rows: Rows) -> np.ndarray | None:
        """(n, R) each training row's leave-one-out η. NaN, or None, where rows are independent."""
        return None

    def whiten(
        self, posterior: Posterior, estimates: Estimates, rows: Rows, residuals: np.ndarray
    ) -> np.ndarray:
        """Residuals (n, R) of one design, made independent and of equal variance."""
        return residuals if rows.weights is None else residuals * np.sqrt(rows.weights)[:, None]

    def to_record(self) -> Record:
        return {}

    @classmethod
    def from_fields(cls, fields: Fields, layout: Layout) -> Self:
        return cls()
