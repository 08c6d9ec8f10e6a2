"""Linear combinations of the coefficients: their covariance, and which are estimable."""

from dataclasses import dataclass

import numpy as np

from jesf.engine import aliasing
from jesf.engine.estimates import Estimates
from jesf.engine.laplace import separation
from jesf.results.model import FittedModel
from jesf.results.tables import degrees_of_freedom


def _projectors(pins: np.ndarray) -> np.ndarray:
    """Rescale the pins (R, K, K), each a multiple of a projection matrix, to those projections."""
    largest = np.linalg.norm(pins, 2, axis=(1, 2), keepdims=True)
    return np.asarray(pins / np.where(largest > 0, largest, 1))


@dataclass(frozen=True)
class Coefficients:
    """One finite solution for the coefficients of each of R responses.

    A linear combination of them is a row of weights (..., K).
    """

    coef: np.ndarray  # (R, K)
    se: np.ndarray  # (R, K)
    correlation: np.ndarray  # (R, K, K)
    dof: np.ndarray  # (R, K)
    to_terms: np.ndarray  # (K, K) from the standard form
    # Projections (R, K, K) in standard form, divided by the least length that is not negligible:
    lacking: np.ndarray  # on the directions that are not estimable
    separated: np.ndarray  # on those that separation sends to infinity

    @staticmethod
    def of(model: FittedModel, estimates: Estimates, correlation: np.ndarray) -> "Coefficients":
        lacking = separated = np.zeros((1, *correlation.shape[1:]))
        if estimates.pins is not None:
            lacking = _projectors(estimates.pins) / aliasing.INVOLVED[model.precision]
        if estimates.separations is not None:
            separated = estimates.separations / separation.INVOLVED
        return Coefficients(
            coef=estimates.coef if estimates.pinned_coef is None else estimates.pinned_coef,
            se=estimates.se if estimates.pinned_se is None else estimates.pinned_se,
            correlation=correlation,
            dof=degrees_of_freedom(model, estimates),
            to_terms=model.layout.setting.standard.to_terms,
            lacking=np.broadcast_to(lacking, correlation.shape),
            separated=np.broadcast_to(separated, correlation.shape),
        )

    def parts_in(self, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Project combinations (R or 1, M, K), at unit length in standard form, on `directions`.

        The result is (R, M, K). A projection that is longer than one is not negligible.
        """
        standard = weights @ self.to_terms
        sizes = np.hypot.reduce(np.abs(standard), axis=-1, keepdims=True)
        return np.asarray(standard / np.where(sizes > 0, sizes, 1) @ directions)

    def are_inestimable(self, weights: np.ndarray) -> np.ndarray:
        """Whether each combination is not estimable from a response's rows, (R, M)."""
        return np.asarray(np.linalg.norm(self.parts_in(self.lacking, weights), axis=-1) > 1)

    def are_separated(self, weights: np.ndarray) -> np.ndarray:
        """Whether separation makes each combination infinite, (R, M)."""
        return np.asarray(np.linalg.norm(self.parts_in(self.separated, weights), axis=-1) > 1)

    def combine(
        self, weights: np.ndarray, chosen: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values (R, M) of combinations, their standard errors and correlations (R, M, M)."""
        is_used = weights != 0
        with np.errstate(divide="ignore", invalid="ignore"):  # of responses that have no fit
            values = np.where(is_used, weights * self.coef[chosen, None], 0).sum(axis=-1)
            spread = np.where(is_used, weights * self.se[chosen, None], 0)
            sizes = np.abs(spread).max(axis=-1)  # so that no square overflows
            spread /= np.where(sizes > 0, sizes, 1)[..., None]
            covariance = spread @ np.nan_to_num(self.correlation[chosen]) @ spread.swapaxes(1, 2)
            roots = np.sqrt(np.einsum("rmm->rm", covariance))
            return values, sizes * roots, covariance / roots[:, :, None] / roots[:, None]

    def least_dof(self, weights: np.ndarray) -> np.ndarray:
        """The fewest degrees of freedom (R, M) among the coefficients of each combination."""
        return np.asarray(np.where(weights != 0, self.dof[:, None], np.inf).min(axis=-1))
