"""What all terms with a random intercept for each level share."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.inputs.rows import Rows
from jesf.messages import number
from jesf.passes.features import Recipe, RecipeInputs, Vectors
from jesf.runtime.randomness import NormalDraws
from jesf.terms.base import Term, VectorsAt


@dataclass(frozen=True)
class _OneHot:
    n_levels: int

    def __call__(self, given: RecipeInputs) -> Array:
        codes = given.values
        return (codes == jnp.arange(self.n_levels, dtype=codes.dtype)).astype(codes.dtype)


class RandomIntercepts(Term):
    """A term with an intercept for each level. Each row has a single one, so it can be absorbed."""

    if_no_repeats: ClassVar[str] = ""  # the error's advice if it has a level for every row

    @property
    @abstractmethod
    def labels(self) -> tuple[Hashable, ...]:
        """The labels of the levels."""

    @property
    def n_levels(self) -> int:
        return len(self.labels)

    @abstractmethod
    def levels(self, rows: Rows) -> np.ndarray:
        """(n,) each row's level, or -1 for none."""

    @abstractmethod
    def identities(self, rows: Rows) -> np.ndarray:
        """(n, any) values that are equal for new rows of one level."""

    def check_levels(self, n_rows: int, *, shows_excess: bool) -> None:
        """Raise if the number of levels leaves the variance unidentified.

        With `shows_excess`, single rows can vary more than their family allows, as counts can, so a
        level for every row is accepted.
        """
        if self.n_levels == 1 or (self.n_levels == n_rows and not shows_excess):
            problem = "one level" if self.n_levels == 1 else "a level for every row"
            advice = "" if self.n_levels == 1 else self.if_no_repeats
            raise ValueError(
                f"{self.option}: {self.name!r} has {problem}, so its variance cannot be found."
                + advice
            )

    def _as_column(self, rows: Rows) -> np.ndarray:
        return self.levels(rows)[:, None]

    def recipe(self, vectors: Vectors) -> Recipe:
        return Recipe(_OneHot(self.n_levels), np.ones(self.n_levels), read=self._as_column)

    def unmodelled(self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt) -> np.ndarray:
        """(n, R) the whole prior variance at an unseen level, whose effect is taken as zero."""
        return np.outer(self.levels(rows) < 0, variances[:, 0])

    def draw_unmodelled(
        self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt, normals: NormalDraws
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if (new := np.flatnonzero(self.levels(rows) < 0)).size:
            distinct, levels = np.unique(self.identities(rows)[new], axis=0, return_inverse=True)
            yield new, np.sqrt(variances[0]) * normals(len(distinct))[levels.ravel()]

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        sigma = number(reported[f"sigma[{self.name}]"])
        return {"group": str(self.name), "levels": f"{self.n_levels:,}", "sigma": sigma}


def count_levels(terms: Iterable[Term]) -> int:
    return sum(term.n_levels for term in terms if isinstance(term, RandomIntercepts))
