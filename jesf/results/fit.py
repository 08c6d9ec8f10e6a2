"""The fit that every model returns."""

import os
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from jesf.annotations import Alternative, Scalars, Values
from jesf.basis.record import Basis
from jesf.dependence.moran import ALTERNATIVES, MoranTest
from jesf.engine.status import SUCCESSES
from jesf.families import PARAMETERS
from jesf.inference.reach import warn_of_far_sites
from jesf.inputs.tables.grids import Stacking
from jesf.inputs.tables.values import on_host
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
from jesf.results.together import JointMethods
from jesf.runtime.compilation import float64
from jesf.storage.files import write_file

if TYPE_CHECKING:
    import xarray


def _estimate(name: str, doc: str) -> Any:
    """A property of `Fit` that reads this field, or this reported value, of its estimates."""

    def read(fit: "Fit") -> object:
        values = getattr(fit._estimates, name, fit._estimates.reported.get(name))
        if values is None:
            raise AttributeError(f"This {fit._model.spec.model} fit has no {name}.")
        shaped = fit._shaped(values)
        return shaped if shaped.ndim else shaped.item()

    return property(read, doc=doc)  # Any lets the class declare each one's type


class Fit(JointMethods):
    """The result of any model, for one response or many.

    Values are read-only NumPy arrays. Shapes use n rows, K terms and L vectors. If y had R columns,
    each value has a leading axis of length R. `fit[name]` or `fit[position]` is then the fit of one
    response, and a list, a slice or a boolean mask picks several.
    """

    coef: np.ndarray = _estimate("coef", "The coefficients of X, (K,).")
    se: np.ndarray = _estimate("se", "The standard errors of `coef`, (K,).")
    alpha: Scalars = _estimate(
        "alpha", "α, the smoothness of the field: larger is smoother. It is 1 if σγ is zero."
    )
    sigma_gamma: Scalars = _estimate("sigma_gamma", "σγ, the size of the field, in the units of y.")
    sigma: Scalars = _estimate("sigma", "σ, the standard deviation of the noise.")
    loglik: Scalars = _estimate(
        "loglik", "The maximised log-likelihood; by default the restricted one (REML)."
    )
    n_obs: int | np.ndarray = _estimate("n_obs", "The number of rows used.")
    power: Scalars = _estimate("power", "The estimated power of a `transform` of y.")
    rho: Scalars = _estimate("rho", "ρ, the autoregressive parameter of a lag or error model.")
    status: str | np.ndarray = _estimate("status", "How the fit ended, such as 'converged'.")
    # The families declare these, and the end of this file adds them.
    dispersion: Scalars
    size: Scalars
    shape: Scalars
    tweedie_power: Scalars
    precision: Scalars

    @property
    def terms(self) -> list[Hashable]:
        """The names of X's K columns, in the order of `coef`."""
        return list(self._model.names)

    @property
    def basis(self) -> Basis:
        """The Moran eigenvectors. Pass them to another fit to save computing them again."""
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
        """Whether estimation succeeded, also with a variance of zero or on a bound."""
        succeeded = np.isin(self._estimates.status, SUCCESSES)
        return bool(succeeded[0]) if self._flat else succeeded

    @cached_property
    def fitted(self) -> Values:
        """What `predict` gives at the training rows, shaped like y; NaN where one was dropped."""
        return self._like_training(self._fitted)

    @cached_property
    def residuals(self) -> Values:
        """y less `fitted`, shaped like y."""
        return self._like_training(self._residuals())

    @cached_property
    def loo_residuals(self) -> Values:
        """Each y less its prediction from the other rows, at the fitted variances."""
        return self._like_training(self._left_out())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients, with their tests and confidence intervals.

        Args:
            level: The confidence level.

        Returns:
            A table of R × K rows: `response`, `term`, `estimate`, `std_error`, `statistic`,
            `p_value`, `conf_low` and `conf_high`. With several responses, `q_value` is the p-value
            adjusted for the false discovery rate over the responses, within each term.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.tidy().query("conf_low > 0")["term"].tolist()
            ['Intercept', 'RM']
        """
        check_between("level", level, 0, 1)
        return self._with_q_values(tables.tidy(self._model, self._estimates, self.responses, level))

    def glance(self) -> pd.DataFrame:
        """Tabulate each response's variances, criteria of fit, spatial test and status.

        The first call makes the spatial tests, which takes a pass over the rows.
        `spatial_share` is the spatial share of the variance that remains after X.

        Returns:
            A table of R rows: `response`, `n_obs`, the parameters of each term and of the family,
            `loglik`, `aic`, `bic`, `edf`, `spatial_share`, `spatial_z`, `spatial_p`, `spatial_q`
            and `status`, as far as the model has them.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fits = jesf.resf(["CMEDV", "NOX", "AGE"], "~ RM", data=tracts, coords=["x", "y"])
            >>> fits.glance().query("spatial_q < 0.05")["response"].tolist()
            ['CMEDV', 'NOX', 'AGE']
        """
        return tables.glance(self._model, self._estimates, self.responses, self._spatial_tests())

    def vcov(self) -> np.ndarray:
        """Compute the covariance matrix of the coefficients.

        Returns:
            An array (K, K), or (R, K, K) for many responses. Its diagonal is `se` squared.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.vcov().shape
            (3, 3)
        """
        return self._shaped(coefficients.covariance(self._estimates.se, self._correlation()))

    def wald_test(self, terms: Any) -> pd.DataFrame:
        """Test by an F test that some coefficients, or combinations of them, are all zero.

        Args:
            terms: A name or several. That of a factor, a spline or a product in the formula stands
                for all its columns. Or a matrix (any, K) with a row for each combination; a
                DataFrame may name only some columns.

        Returns:
            A table of R rows: `response`, `statistic`, `df_num`, `df_denom`, `p_value`, and with
            several responses `q_value`.

        Raises:
            ValueError: For a name that the model lacks, or a matrix of another width.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.wald_test(["RM", "AGE"])["df_num"].item()
            2
        """
        table = coefficients.wald_test(self._model, self._coefficients(), self.responses, terms)
        return self._with_q_values(table)

    def contrasts(
        self, factor: Hashable, against: Hashable = "rest", level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the differences between the levels of a factor, on the scale of the link.

        For counts they are log fold changes. A level in which a response has no event gets an
        infinite estimate and no p-value; its other contrasts are still valid.

        Args:
            factor: Its column, or its name in the formula.
            against: "rest", for each level less the mean of the other levels; "pairs", for every
                two; or one level, for each other level less that one.
            level: The confidence level.

        Returns:
            A table with the columns of `tidy`, and a row for each response and contrast.

        Raises:
            ValueError: If the formula has no such factor, or the factor no such level.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ C(CHAS)", data=tracts, coords=["x", "y"])
            >>> fit.contrasts("CHAS", against=0)["term"].tolist()
            ['1 - 0']
        """
        check_between("level", level, 0, 1)
        fit_parts = self._model, self._coefficients(), self.responses
        return self._with_q_values(contrasts.contrasts(*fit_parts, factor, against, level))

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
        alternative: Alternative = "greater",
    ) -> MoranTest:
        """Test the residuals for spatial dependence, by Moran's coefficient.

        Args:
            weights: "kernel", the basis's kernel or graph; "knn", for binary weights to the
                `n_neighbors` nearest sites; or a SciPy sparse or libpysal matrix (n, n).
            n_neighbors: The number of neighbours for "knn".
            kernel_range: The kernel's range. By default the longest edge of the sites' minimum
                spanning tree.
            alternative: "greater" (positive dependence), "less" or "two-sided".

        Returns:
            A `MoranTest`, with floats for one response and arrays (R,) for many.

        Raises:
            ValueError: For a bad option, or a loaded or Dask fit, which holds no rows.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.moran_test(weights="knn").statistic < 0.3
            True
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
        """The random intercepts, as a table with a row for each response and level."""
        if not self._model.layout.factors:
            raise AttributeError("This fit has no group_effects: it was made without groups=.")
        with float64():
            return tables.group_effects(self._posterior(), self._estimates.sigma, self.responses)

    @overload
    def varying_coef(
        self,
        coords: Any = ...,
        *,
        widen: bool = ...,
        samples: Any = ...,
        on_grid: Literal[False] = ...,
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @overload
    def varying_coef(
        self, coords: Any = ..., *, widen: bool = ..., samples: Any = ..., on_grid: Literal[True]
    ) -> tuple["xarray.DataArray", "xarray.DataArray"]: ...

    def varying_coef(
        self, coords: Any = None, *, widen: bool = True, samples: Any = None, on_grid: bool = False
    ) -> tuple[object, object]:
        """Map the intercept and the `varying` coefficients, with their standard errors.

        A map is shrunk towards the mean coefficient, the more so the weaker the evidence that it
        varies, which `glance()` tests as `spatial_p[term]`. The standard errors assume fields that
        are equally variable everywhere. With `replicates`, the intercept's map is that of the
        common field.

        Args:
            coords: Sites (m, D), or a table, an AnnData or a cube that has them. By default those
                of the training rows.
            widen: Whether the standard errors grow away from the data, as in `predict`.
            samples: The sites' labels, for a fit with samples, unless `coords` has that column.
            on_grid: Whether to return xarray objects on the grid of the cube in `coords`, or of the
                fit's own. Cells that never have data, such as land, are then NaN.

        Returns:
            Two tables of m rows: the coefficients and their standard errors. Each has a column for
            each term, or with many responses for each (response, term). With `on_grid` they are
            DataArrays with a dimension `term`, and with many responses also `response`.

        Raises:
            ValueError: If the fit has neither an intercept nor a varying coefficient, holds no
                rows and gets no `coords`, or has no cube for `on_grid`.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> given = {"data": tracts, "coords": ["x", "y"]}
            >>> fit = jesf.resf("log(CMEDV) ~ RM", varying="RM", center_varying=True, **given)
            >>> maps, errors = fit.varying_coef()
            >>> list(maps), errors.shape
            (['Intercept', 'RM'], (506, 2))
        """
        check_choice("widen", widen, (True, False))
        check_choice("on_grid", on_grid, (True, False))
        names = surfaces.names(self._model.layout)
        if not names:
            raise ValueError("This fit has neither an intercept nor varying coefficients.")
        with float64():
            rows, index, grid = self._sites(coords, samples)
            if on_grid:
                if grid is None:
                    raise ValueError(
                        "on_grid=True needs an xarray cube as coords, or a fit of one."
                    )
                rows = self._without_empty_cells(rows, coords, grid)
            distances = self._model.distances(rows)
            warn_of_far_sites(distances.from_batch)
            beyond = distances.from_responses(self._estimates.has_data)
            fit_parts = self._posterior(), self._estimates.sigma
            coef, se = surfaces.surfaces(*fit_parts, rows, beyond * widen)
        columns = names if self._flat else pd.MultiIndex.from_product([self.responses, names])
        if on_grid and grid is not None:
            dims = ("term",) if self._flat else ("response", "term")
            maps = partial(grid.maps, sites=on_host(rows.sites), names=list(columns))
            return maps(coef, stacking=Stacking(dims, "estimate")), maps(
                se, stacking=Stacking(dims, "std_error")
            )
        return pd.DataFrame(coef, index, columns), pd.DataFrame(se, index, columns)

    def smooth_effect(
        self, term: Hashable, values: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Evaluate the curve of a `smooth` term, with its pointwise confidence band.

        It includes the term's straight line, and has the mean zero over the training rows.

        Args:
            term: The covariate's name.
            values: Its values (m,). By default 100, evenly over its range.
            level: The confidence level.

        Returns:
            A table of R × m rows: `response`, `value`, `estimate`, `std_error`, `conf_low` and
            `conf_high`.

        Raises:
            ValueError: If the term is not among those of `smooth`.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM", data=tracts, coords=["x", "y"], smooth="RM")
            >>> fit.smooth_effect("RM", [6, 7, 8])["estimate"].is_monotonic_increasing
            True
        """
        check_between("level", level, 0, 1)
        with float64():
            fit_parts = self._posterior(), self._estimates.sigma, self.responses
            return curves.smooth_effect(*fit_parts, term, values, level)

    def impacts(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate each covariate's direct, indirect and total impact, in a lag or error model.

        Each is the mean change in an area's y when the covariate rises by one: in that area
        (`direct`), in all others (`indirect`), and in all (`total`). With a family, it is that of
        the linear predictor.

        Args:
            level: The confidence level.

        Returns:
            A table with a row for each response and slope: `response`, `term`, and the three
            impacts, each with its `_low` and `_high`.

        Raises:
            ValueError: For a fit of any other model.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> from sklearn.neighbors import kneighbors_graph
            >>> W = kneighbors_graph(tracts[["x", "y"]], 5)
            >>> fit = jesf.spatial_lag("log(CMEDV) ~ RM", data=tracts, neighbors=W, center_lag=True)
            >>> fit.impacts()["direct"].item() > 0
            True
        """
        check_between("level", level, 0, 1)
        return impacts.impacts(self._model, self._estimates, self.responses, level)

    def save(self, path: str | os.PathLike[str], *, tests: bool = True) -> None:
        """Write the fit to one file, which `jesf.load` reads.

        Only `local=True` puts training rows in it.

        Args:
            path: The file, which is replaced whole or not at all.
            tests: Whether to first make the spatial tests of `glance`, and what `correlations`
                needs of the residuals. A loaded fit cannot. With `varying` or `time` they can take
                longer than the fit.

        Raises:
            ValueError: If the formula holds code that a file may not.
            OSError: If the file cannot be written.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.save("boston.jesf")
            >>> jesf.load("boston.jesf").n_obs
            506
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
        notes += summary.of_residuals(self._model, self._residual_test(), int(self.n_obs))
        return summary.of_one(self._model, self.tidy(), self.glance(), notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


for _parameter in PARAMETERS.values():
    setattr(Fit, _parameter.name, _estimate(_parameter.name, _parameter.meaning))
