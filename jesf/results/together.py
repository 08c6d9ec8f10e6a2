"""The methods of a fit that take its responses together."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jesf.basis.record import GraphBasis
from jesf.engine.latent import LatentFactors
from jesf.inference.correlations import MAX_RESPONSES, scaled_noise
from jesf.inference.reach import warn_of_far_sites
from jesf.inputs.rows import Rows
from jesf.inputs.tables.grids import Stacking
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.messages import warn
from jesf.results import annotating, correlations, prediction, tables
from jesf.results.predicting import Predictions
from jesf.runtime.compilation import float64

if TYPE_CHECKING:
    import xarray

FACTOR = "factor"


class JointMethods(Predictions):
    def _noise_covariances(self) -> np.ndarray | None:
        """The covariances (R, R) of the responses' noise in a row, or None if not known."""
        training = self._training
        known = self._notes.noise
        if known is not None:
            return np.asarray(known[np.ix_(self._columns, self._columns)])
        if training is None or not training.is_intact or not 1 < len(self) <= MAX_RESPONSES:
            return None
        model_parts = self._model.layout, self._model.spec.family
        with float64():
            fit_parts = self._estimates, self._columns
            noise = scaled_noise(*model_parts, *fit_parts, training.rows, self._placed())
        return np.asarray(noise @ noise.T)

    def correlations(self) -> pd.DataFrame:
        """The correlation of each two responses' spatial fields, with a test that allows for space.

        It is that of the fields which X leaves, corrected for their shrinkage and for noise that
        two responses share within a row.

        Returns:
            A row for each pair: `first`, `second`, `correlation`, a standard normal `statistic`,
            `p_value`, and `q_value` over all pairs. They are NaN if a response has no field, or
            one with a `spatial_p` of 0.01 or a `spatial_q` of 0.05 or more.

        Raises:
            ValueError: For one response or more than 2,000, and for a fit of `esf`.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fits = jesf.resf(["CMEDV", "NOX", "AGE"], data=tracts, coords=["x", "y"])
            >>> fits.correlations()["correlation"].gt(0).tolist()
            [False, False, True]
        """
        correlations.check_pairs(len(self), self._model.spec.is_random)
        noise = self._noise_covariances()
        if noise is None:
            warn(
                "The residuals of this fit are not at hand, so the noise is taken as independent "
                "between responses. A file keeps its covariances if it is saved with tests=True "
                f"and up to {MAX_RESPONSES:,} responses."
            )
            noise = np.eye(len(self))
        fit_parts = self._model, self._estimates, self.responses
        tests = self._spatial_tests()
        with float64():
            return correlations.correlations(*fit_parts, tests, noise, self._placed())

    def _latent(self, wanted: str, error: type[Exception] = AttributeError) -> LatentFactors:
        if self._all.latent is None:
            raise error(f"This fit has no {wanted}: it was made without factors=.")
        return self._all.latent

    @property
    def _factor_names(self) -> pd.Index:
        count = self._model.spec.n_factors
        return pd.Index([f"{FACTOR}{number + 1}" for number in range(count)], name=FACTOR)

    @property
    def loadings(self) -> pd.DataFrame:
        """The change (R, F) in each response's linear predictor for one unit of each score."""
        self._latent("loadings")
        index = pd.Index(self.responses, name="response", tupleize_cols=False)
        return pd.DataFrame(self._estimates.loadings, index, self._factor_names, copy=True)

    @property
    def factor_shares(self) -> pd.Series:
        """Each factor's share (F,) of the variance of all fitted fields, largest first."""
        shares = self._latent("factor_shares").shares
        return pd.Series(shares, self._factor_names, name="share", copy=True)

    def _scores(self, rows: Rows) -> np.ndarray:
        latent = self._latent("factor_scores", ValueError)
        with float64():
            return latent.scores(self._model.layout, rows, self._placed())

    def factor_scores(
        self, coords: Any = None, *, samples: Any = None
    ) -> "pd.DataFrame | xarray.DataArray":
        """The fields that the responses share, at any sites.

        Over the training rows they are uncorrelated, with the mean zero, and each has its
        `factor_shares` as its variance. One that the data do not support is zero everywhere.

        Args:
            coords: Sites, or a table, an AnnData or a cube that has them. By default those of
                the training rows.
            samples: The sites' labels, for a fit with samples, unless `coords` has that column.

        Returns:
            A table (n, F); for a cube, an array on its grid with the dimension `factor`.

        Raises:
            ValueError: If the fit was made without `factors`.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> names = ["CMEDV", "NOX", "AGE", "RM", "INDUS"]
            >>> fits = jesf.resf(names, data=tracts, coords=["x", "y"], factors=2)
            >>> fits.factor_scores(tracts.head(3)).shape
            (3, 2)
        """
        self._latent("factor_scores", ValueError)
        with float64():
            rows, index, grid = self._sites(coords, samples)
            if grid is not None:
                rows = self._without_empty_cells(rows, coords, grid)
            warn_of_far_sites(self._model.distances(rows).from_batch)
        scores = self._scores(rows)
        names = self._factor_names
        if grid is not None:
            return grid.maps(
                scores, on_host(rows.sites), Stacking((FACTOR,), "scores"), list(names)
            )
        return pd.DataFrame(scores, rows.index if coords is None else index, names)

    def _trained_rows_of(self, adata: Any) -> Rows | None:
        """The training rows that match the AnnData's obs_names, if it cannot say where they lie."""
        labels = self._model.labels
        training = self._training
        has_samples = all(group.name in adata.obs for group in labels.block_groups)
        if labels.coords is not None and (has_samples or labels.blocks != "samples"):
            return None
        index = None if training is None else training.rows.index
        places = pd.Index([] if index is None else index).drop_duplicates(keep=False)
        if training is not None and adata.obs_names.isin(places).all():
            rows = training.checked().of_responses(self._columns)
            return rows.take(pd.Index(index).get_indexer_for(adata.obs_names))
        if isinstance(self._model.basis, GraphBasis):
            raise ValueError("A fit on a graph basis annotates only its own rows, by obs_names.")
        return None

    def _scores_of(self, adata: Any) -> np.ndarray:
        rows = self._trained_rows_of(adata)
        return np.array(self.factor_scores(adata) if rows is None else self._scores(rows))

    def _smoothed(self, adata: Any, places: np.ndarray) -> np.ndarray:
        """The fitted expression (n, genes) at one library size, a few responses at a time."""
        model = self._model
        smoothed = np.full(adata.shape, np.nan, np.float32)
        rows = self._trained_rows_of(adata)
        matched = np.flatnonzero(places >= 0)
        with float64():
            if rows is None:
                rows = self._read(annotating.new_rows_of(self._labels, adata))
            rows = annotating.at_common_library_size(rows, model.labels, model.spec.family)
            for block in row_blocks(len(matched), adata.n_obs):
                estimates = self._estimates.take(matched[block])
                means = prediction.fitted(model, estimates, rows, self._placed())
                smoothed[:, places[matched[block]]] = means
        return smoothed

    def annotate(self, adata: Any, *, key: str = "jesf", layer: str | None = None) -> None:
        """Write the results into an AnnData, whose genes are matched by name.

        The columns of `glance()` go into `var`, each after `key` and an underscore. With `factors`
        the scores go into `obsm["X_jesf"]` and the loadings into `varm["jesf_loadings"]`. Genes
        that were not fitted get NaN. `uns[key]` lists what was written, and the next call with
        that key replaces just that.

        For tissue domains, cluster `obsm["X_jesf"]`, as with scikit-learn's `GaussianMixture`.
        Contrasts are not written: they stay in the table of `contrasts`.

        Args:
            adata: It may have other genes, other rows or another order than the fit's.
            key: In place of "jesf" in all those names.
            layer: The name of a new dense layer for the smoothed expression, at one library size
                for all rows: for counts with an offset, 10,000.

        Raises:
            ValueError: If no response is in `var_names`, if `adata` is a view, or if it has
                one of those names that an earlier call did not write. It is then unchanged.

        Examples:
            >>> import anndata
            >>> tracts = jesf.datasets.boston().rename(index=str)
            >>> adata = anndata.AnnData(tracts[["CMEDV", "NOX"]], tracts[["x", "y"]])
            >>> jesf.resf(adata, coords=["x", "y"]).annotate(adata)
            >>> adata.var["jesf_status"].tolist()
            ['converged', 'converged']
        """
        annotating.check_target(adata, key, layer)
        responses: list[Hashable] = self.responses
        places = annotating.find_genes(adata, responses)
        latent = self._all.latent
        annotations = annotating.Annotations(
            table=tables.glance(self._model, self._estimates, responses, self._spatial_tests()),
            scores=None if latent is None else self._scores_of(adata),
            loadings=self._estimates.loadings,
            shares=None if latent is None else latent.shares,
        )
        layers = {} if layer is None else {layer: self._smoothed(adata, places)}
        annotating.write(adata, key, places, annotations, layers)
