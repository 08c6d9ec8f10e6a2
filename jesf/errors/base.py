"""What a model of the errors must say."""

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
    """What correlated errors do to one response's draws (n, any) of η, in units of σ."""

    def taken_up(self, change_at: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """The part of a change in the other terms that the predicted errors make up for."""

    def draw(self, normals: NormalDraws) -> np.ndarray:
        """The errors less their predictions."""


class Errors(ABC):
    """How rows are weighted or whitened, and what that adds to a prediction.

    What is written here holds for independent rows.
    """

    kind: ClassVar[str]  # its name in a saved file
    n_parameters: int = 0  # beside σ
    whitens: ClassVar[bool] = False  # which mixes rows, so that no factor can be absorbed

    @property
    def n_anchors(self) -> int:
        """How many training rows it predicts from."""
        return 0

    def check(
        self,
        basis: Basis | None,
        precision: str,
        n_levels: int,
        on_dask: bool = False,
    ) -> None:
        """Refuse, by name, what it cannot go with."""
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
        """Report its parameters, and keep what prediction needs."""
        return self, estimates

    def describe(self, reported: Mapping[str, float], status: str, lonlat: bool) -> list[str]:
        """Its lines of the summary."""
        return []

    def adjust(
        self,
        posterior: Posterior,
        estimates: Estimates,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray | None,
    ) -> np.ndarray | None:
        """Change the posterior's mean (n, R) at new rows, and any variance of it, in place.

        Returns any part of that variance which is the errors' own.
        """
        return None

    def error_draws(
        self, posterior: Posterior, estimates: Estimates, rows: Rows
    ) -> ErrorDraws | None:
        """For one response, at rows that are all kept."""
        return None

    def left_out(self, posterior: Posterior, estimates: Estimates, rows: Rows) -> np.ndarray | None:
        """(n, R) each training row's η from the other rows. NaN where rows are independent."""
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
