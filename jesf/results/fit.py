"""The fit that every model returns."""

import os
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jesf.basis.record import Basis
from jesf.dependence.moran import ALTERNATIVES, MoranTest
from jesf.engine.status import SUCCESSES
from jesf.families import PARAMETERS
from jesf.inference.reach import warn_of_far_sites
from jesf.messages import check_between, check_choice
from jesf.results import (
    coefficients,
    contrasts,
    curves,
    diagnostics,
    impacts,
    summary,
    surfaces,
    tables,
)
from jesf.results.combinations import Coefficients
from jesf.results.saving import Saved, fit_record
from jesf.results.together import Together
from jesf.runtime.compilation import float64
from jesf.storage.files import write_file


def _estimate(name: str, doc: str) -> property:
    def read(fit: "Fit") -> object:
        values = getattr(fit._estimates, name, fit._estimates.reported.get(name))
        if values is None:
            raise AttributeError(f"This {fit._model.spec.model} fit has no {name}.")
        shaped = fit._shaped(values)
        return shaped if shaped.ndim else shaped.item()

    return property(read, doc=doc)


class Fit(Together):
    """The result of any model, for one response or many.

    Values are NumPy and read-only. When y was a matrix each has a leading axis of responses,
    and `fit[name]` is the fit of one.
    """

    coef = _estimate("coef", "The coefficients, (K,).")
    se = _estimate("se", "Their standard errors, (K,).")
    alpha = _estimate("alpha", "The scale of dependence: large is global. 1 if σγ is zero.")
    sigma_gamma = _estimate("sigma_gamma", "σγ, in the units of y.")
    sigma = _estimate("sigma", "The standard deviation of the noise.")
    loglik = _estimate("loglik", "Eq. 20 with its constants; for ESF, the Gaussian likelihood.")
    n_obs = _estimate("n_obs", "The number of rows used.")
    power = _estimate("power", "Of a transform of y.")
    rho = _estimate("rho", "Of a spatial lag or error model.")
    status = _estimate("status", "How the fit ended, in words.")

    @property
    def terms(self) -> list[Hashable]:
        return list(self._model.names)

    @property
    def basis(self) -> Basis:
        return self._model.basis

    @property
    def gamma(self) -> np.ndarray:
        """The coefficients of the vectors, (L,); for ESF zero where not selected.

        With `samples` it holds those of one sample after the other.
        """
        gamma = self._estimates.effects[:, self._model.layout.effects_of(0)]
        gamma.flags.writeable = False
        return self._shaped(gamma)

    @property
    def selected(self) -> np.ndarray:
        """For ESF, which vectors are in the model, (L,)."""
        if self._model.spec.is_random:
            raise AttributeError("A resf fit has no selected: it shrinks every vector instead.")
        return self._shaped(self._estimates.variances[:, : self.basis.n_vectors] > 0)

    @property
    def converged(self) -> bool | np.ndarray:
        """Whether the fit is an ordinary one. No spatial variance counts as converged."""
        succeeded = np.isin(self._estimates.status, SUCCESSES)
        return bool(succeeded[0]) if self._flat else succeeded

    @cached_property
    def fitted(self) -> Any:
        """What `predict` gives at the training rows, shaped like y; NaN where one was dropped."""
        return self._like_training(self._fitted)

    @cached_property
    def residuals(self) -> Any:
        """y - fitted."""
        return self._like_training(self._residuals())

    @cached_property
    def loo_residuals(self) -> Any:
        """Each y less its prediction from the other rows, at the fitted variances; no refit."""
        return self._like_training(self._left_out())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each response and term, with t tests and intervals at `level`."""
        check_between("level", level, 0, 1)
        return self._with_q_values(tables.tidy(self._model, self._estimates, self.responses, level))

    def glance(self) -> pd.DataFrame:
        """A row for each response."""
        return tables.glance(self._model, self._estimates, self.responses, self._spatial_tests())

    def vcov(self) -> np.ndarray:
        """The covariance of `coef`, (K, K). Its diagonal is `se` squared."""
        return self._shaped(coefficients.covariance(self._estimates.se, self._correlation()))

    def wald_test(self, terms: Any) -> pd.DataFrame:
        """The F test that some coefficients, or combinations of them, are all zero.

        Args:
            terms: A name or several. That of a factor, a spline or a product in the formula
                stands for all its columns. Or a matrix with a row for each combination and a
                column for each of `terms`; a DataFrame may name only some.

        Returns:
            A row for each response: `statistic`, `df_num`, `df_denom`, `p_value`, and with
            several responses `q_value`.
        """
        table = coefficients.wald_test(self._model, self._coefficients(), self.responses, terms)
        return self._with_q_values(table)

    def contrasts(
        self, factor: Hashable, against: Hashable = "rest", level: float = 0.95
    ) -> pd.DataFrame:
        """Differences between the levels of a factor of the formula, on the scale of the link.

        Args:
            factor: Its column, or its name in the formula.
            against: "rest", for each level less the mean of the other levels; "pairs", for every
                two; or one level, for each other level less that one.
            level: Of the intervals.

        Returns:
            The columns of `tidy`, with a row for each response and contrast.

        Example:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ C(CHAS)", data=tracts, coords=["x", "y"])
            >>> fit.contrasts("CHAS", against=0)["term"].tolist()
            ['1 - 0']
        """
        check_between("level", level, 0, 1)
        found = self._model, self._coefficients(), self.responses
        return self._with_q_values(contrasts.contrasts(*found, factor, against, level))

    def _with_q_values(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self._flat else tables.with_q_values(table, len(self))

    def _coefficients(self) -> Coefficients:
        return Coefficients.of(self._model, self._estimates, self._correlation())

    def _correlation(self) -> np.ndarray:
        with float64():
            return coefficients.correlation(self._model, self._estimates, self._placed())

    def moran_test(
        self,
        *,
        weights: Any = "kernel",
        n_neighbors: int = 8,
        kernel_range: float | None = None,
        alternative: str = "greater",
    ) -> MoranTest:
        """Test the residuals for spatial dependence, with the moments of regression residuals.

        The arguments are those of `jesf.moran_test`. "kernel" is the basis's kernel or graph.
        """
        check_choice("alternative", alternative, ALTERNATIVES)
        training = self._trained()
        keep = training.rows.keep
        with float64():
            chosen = diagnostics.read_weights(
                self.basis, weights, training.rows, n_neighbors, kernel_range
            )
            statistic, z = diagnostics.residual_moran(
                self._model, self._estimates, self._columns, training, chosen, self._placed(), keep
            )
        return MoranTest._of(statistic, z, alternative, self._flat)

    @property
    def group_effects(self) -> pd.DataFrame:
        """The random intercepts of any factor: a row for each response and level."""
        if not self._model.layout.factors:
            raise AttributeError("This fit has no group_effects: it was made without groups=.")
        with float64():
            return tables.group_effects(self._posterior(), self._estimates.sigma, self.responses)

    def varying_coef(
        self, coords: Any = None, *, widen: bool = True, samples: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The intercept and the `varying` coefficients at any sites, and their standard errors.

        Each table has a column for each term; with many responses, for each (response, term).
        The sites are by default those of the training rows. `widen` is that of `predict`.
        With `samples` each has its own surfaces, so give the sites' labels, unless a table of
        them has that column. With `replicates` the intercept's is that of the common field.
        """
        check_choice("widen", widen, (True, False))
        names = surfaces.names(self._model.layout)
        if not names:
            raise ValueError("This fit has neither an intercept nor varying coefficients.")
        with float64():
            rows, index, _ = self._sites(coords, samples)
            distances = self._model.distances(rows)
            warn_of_far_sites(distances.from_batch)
            beyond = distances.from_responses(self._estimates.has_data)
            found = self._posterior(), self._estimates.sigma
            coef, se = surfaces.surfaces(*found, rows, beyond * widen)
        columns = names if self._flat else pd.MultiIndex.from_product([self.responses, names])
        return pd.DataFrame(coef, index, columns), pd.DataFrame(se, index, columns)

    def smooth_effect(
        self, term: Hashable, values: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A `smooth` term's curve and pointwise band, with a row for each response and value.

        It includes the term's straight line, and has the mean zero over the training rows.

        Args:
            values: Of the term. By default 100, evenly over its range.
        """
        check_between("level", level, 0, 1)
        with float64():
            found = self._posterior(), self._estimates.sigma, self.responses
            return curves.smooth_effect(*found, term, values, level)

    def impacts(self, level: float = 0.95) -> pd.DataFrame:
        """Of a lag or error model: a row for each response and slope, with intervals at `level`.

        Each is the mean change in an area's y when the covariate rises by one: in that area
        (`direct`), in all others (`indirect`), and in all (`total`). With a family, it is that of
        the linear predictor.
        """
        check_between("level", level, 0, 1)
        return impacts.impacts(self._model, self._estimates, self.responses, level)

    def save(self, path: str | os.PathLike[str], *, tests: bool = True) -> None:
        """Write one file that `jesf.load` reads. Only `local=True` puts training rows in it.

        Args:
            tests: First make the spatial tests of `glance`, and what `correlations` needs of the
                residuals. A loaded fit cannot. With `varying` or `time` they can take longer than
                the fit.
        """
        check_choice("tests", tests, (True, False))
        if not len(self):
            raise ValueError("This fit has no responses, so there is nothing to save.")
        if self._flat:
            self._residual_test()
        spatial = self._spatial_tests() if tests or self._notes.spatial is not None else {}
        known = self._notes.residual
        residual = {
            k: known[column] for k, column in enumerate(self._columns.tolist()) if column in known
        }
        labels = replace(self._labels, flat=self._flat)
        checksums = self._checksums(), self._weight_checksums()
        has_noise = self._model.spec.is_random and (tests or self._notes.noise is not None)
        noise = self._noise_covariances() if has_noise else None
        saved = Saved(self._model, labels, self._estimates, spatial, residual, *checksums, noise)
        write_file(path, {"fit": fit_record(saved), "basis": self.basis._to_record()})

    def _residual_test(self) -> diagnostics.ResidualTest | None:
        key = int(self._columns[0])
        known = self._notes.residual
        if key not in known and self._training is not None and self._estimates.sigma[0] > 0:
            with float64():
                known[key] = diagnostics.summary_test(
                    self._model, self._estimates, self._columns, self._training, self._placed()
                )
        return known.get(key)

    def _summary(self) -> summary.Summary:
        notes = summary.of_dispersion(self._model, self._estimates.is_overdispersed)
        if not self._flat and self._model.spec.model == "quantile_resf":
            return summary.of_quantiles(self._model, self.tidy(), self.glance())
        if not self._flat:
            notes += summary.of_factors(self._all.latent)
            return summary.of_many(self._model, self.tidy(), self.glance(), notes)
        if not self._model.spec.is_random:
            notes.append(f"Vectors selected: {self.selected.sum()}.")
        notes += summary.of_residuals(self._model, self._residual_test(), self.n_obs)
        return summary.of_one(self._model, self.tidy(), self.glance(), notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


for _parameter in PARAMETERS.values():
    setattr(Fit, _parameter.name, _estimate(_parameter.name, _parameter.meaning))
