"""Joint draws of the mean and of new y, and the quantile residuals that need them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jesf.basis.limits import values_in_memory
from jesf.engine.estimates import Estimates
from jesf.families.observations import Observations
from jesf.inference.draws import Sampler
from jesf.inference.extent import Distances
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.messages import counted
from jesf.results.model import FittedModel
from jesf.results.prediction import on_scale_of_y
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking
from jesf.runtime.randomness import NormalDraws, generator
from jesf.runtime.threads import serial_blas


@dataclass(frozen=True)
class OneResponse:
    """The sampler and random generator of one response, at the rows that it can predict."""

    position: int
    estimates: Estimates
    chosen: np.ndarray  # the positions of `rows` among all rows
    rows: Rows
    sampler: Sampler
    rng: np.random.Generator

    def predictors(self, n_draws: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Draw η in parts: yield each part's slice of the draws, and its values (draws, rows)."""
        start = 0
        for deviations in self.sampler.deviations(NormalDraws(self.rng, n_draws)):
            yield slice(start, start + deviations.shape[1]), self.sampler.centre + deviations.T
            start += deviations.shape[1]


@dataclass(frozen=True)
class Sampling:
    """Joint draws for some responses at some rows. A response's are the same in any batch."""

    model: FittedModel
    estimates: Estimates
    responses: Sequence[Hashable]
    placement: Placement
    checksums: np.ndarray | None  # of each response's values
    rows: Rows
    distances: Distances
    widening: float  # the factor on those distances; zero turns the widening off

    def _identity(self, position: int) -> tuple[Hashable, ...]:
        """The key that keeps a response's draws independent of another fit's, as a hurdle needs."""
        checksum = None if self.checksums is None else self.checksums[position]
        return self.model.spec.family_name, self.responses[position], checksum

    def _beyond(self, estimates: Estimates) -> np.ndarray:
        """Each row's distance (n,) from one response's data, times `widening`."""
        if not self.widening:
            return np.zeros(len(self.rows.keep))
        return np.asarray(self.widening * self.distances.from_responses(estimates.has_data)[:, 0])

    def each(self, seed: int, purpose: str) -> Iterator[OneResponse]:
        """Yield a sampler for each response that has a fit."""
        model = self.model
        chosen = np.flatnonzero(self.rows.keep)
        kept = self.rows.take(chosen)
        has_fit = np.isfinite(self.estimates.effects).all(axis=1) & (len(chosen) > 0)
        # Between small products a threaded BLAS busy-waits, on the cores that JAX needs.
        with (
            serial_blas(),
            tracking(int(has_fit.sum()), "responses", self.placement.progress) as progress,
        ):
            for position in np.flatnonzero(has_fit).tolist():
                estimates = self.estimates.take(np.array([position])).at_posterior_mean()
                rows = kept.of_responses(position)
                posterior = estimates.posterior(model.layout, self.placement.quiet)
                beyond = self._beyond(estimates)[chosen]
                sampler = Sampler(posterior, estimates, model.errors, rows, beyond)
                rng = generator(seed, purpose, *self._identity(position))
                yield OneResponse(position, estimates, chosen, rows, sampler, rng)
                progress.finished(1)

    def _blank(self, n_draws: int) -> np.ndarray:
        shape = n_draws, len(self.rows.keep), len(self.responses)
        if (size := shape[0] * shape[1] * shape[2]) > values_in_memory() / 2:
            raise ValueError(
                f"{counted(n_draws, 'draw')} of {counted(shape[1], 'row')} and "
                f"{counted(shape[2], 'response')} would take {size * 8e-9:,.0f} GB. Take one "
                "response at a time, as fit[name]; or use total(), which keeps no draws."
            )
        return np.full(shape, np.nan)

    def means(self, n_draws: int, seed: int) -> np.ndarray:
        """Posterior draws (draws, n, R) of the mean of y, or under a transform its median."""
        draws = self._blank(n_draws)
        for response in self.each(seed, "mean"):
            for span, eta in response.predictors(n_draws):
                draws[span, response.chosen, response.position] = on_scale_of_y(
                    self.model, response.estimates, eta
                )
        return draws

    def _observations(self, response: OneResponse, eta: np.ndarray) -> Observations:
        family = self.model.spec.family
        estimates = response.estimates
        given = response.rows.kept_weights, estimates.parameters(family), estimates.sigma**2
        return Observations.given(family, eta, *given)

    def new_responses(self, n_draws: int, seed: int) -> np.ndarray:
        """Posterior predictive draws (draws, n, R) of y."""
        draws = self._blank(n_draws)
        for response in self.each(seed, "y"):
            for span, eta in response.predictors(n_draws):
                y = self._observations(response, eta).draw(response.rng)
                if self.model.spec.transform is not None:
                    y = on_scale_of_y(self.model, response.estimates, y)
                draws[span, response.chosen, response.position] = y
        return draws

    def quantile_residuals(self, trained: Rows, columns: np.ndarray) -> np.ndarray:
        """Randomised quantile residuals (n, R), for these columns of the training rows' y.

        The estimate of η has followed the noise, so they are taken at one draw from its posterior.
        """
        residuals = np.full((len(self.rows.keep), len(columns)), np.nan)
        for response in self.each(0, "residuals"):
            [(_, [eta])] = response.predictors(1)
            y = on_host(trained.y[:, [columns[response.position]]])[response.chosen, 0]
            observations = self._observations(response, eta)
            residuals[response.chosen, response.position] = observations.ranks(y, response.rng)
        return residuals
