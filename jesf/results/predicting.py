"""The methods of a fit that predict, draw and sum."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, Unpack, overload

import numpy as np
import pandas as pd

from jesf.annotations import Interval, Predicted, PredictOptions, Scale, Values
from jesf.basis.record import GraphBasis
from jesf.docstrings import arguments_as_in
from jesf.engine.problem import Problem
from jesf.inference.folds import rows_of_folds, scattered, spatial_blocks
from jesf.inference.reach import warn_of_far_sites
from jesf.inputs.containers import unpack_new
from jesf.inputs.containers.regions import read_folds, read_regions
from jesf.inputs.reading.new_rows import cut_to_fit, read_new_rows
from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.rows import Arguments, Rows
from jesf.inputs.tables.columns import is_scalar
from jesf.messages import check_between, check_choice, check_count, warn_of_ignored
from jesf.passes.sources import InMemory
from jesf.results import prediction, totals, validation
from jesf.results.direction import with_estimated_anisotropy
from jesf.results.lazy import predict_lazily
from jesf.results.prediction import Wanted
from jesf.results.responses import Responses
from jesf.results.sampling import Sampling
from jesf.runtime.compilation import float64

BLOCKS_A_FOLD = 5


class Predictions(Responses):
    @overload
    def predict(
        self,
        X: Any = None,
        *,
        se: Literal[False] = False,
        level: None = None,
        **options: Unpack[PredictOptions],
    ) -> Predicted: ...

    @overload
    def predict(
        self,
        X: Any = None,
        *,
        se: Literal[True],
        level: None = None,
        **options: Unpack[PredictOptions],
    ) -> tuple[Predicted, Predicted]: ...

    @overload
    def predict(
        self,
        X: Any = None,
        *,
        se: Literal[False] = False,
        level: float,
        **options: Unpack[PredictOptions],
    ) -> tuple[Predicted, Predicted, Predicted]: ...

    @overload
    def predict(
        self,
        X: Any = None,
        *,
        se: bool,
        level: float | None = None,
        **options: Unpack[PredictOptions],
    ) -> "Predicted | tuple[Predicted, ...]": ...

    def predict(
        self,
        X: Any = None,
        *,
        data: Any = None,
        coords: Any = None,
        se: bool = False,
        level: float | None = None,
        scale: Scale = "response",
        interval: Interval | None = None,
        widen: bool = True,
        weights: Any = None,
        offset: Any = None,
        groups: Any = None,
        samples: Any = None,
        replicates: Any = None,
        time: Any = None,
    ) -> Any:
        """Predict the mean at m new rows, with a standard error or limits if they are asked for.

        Columns, the offset, groups and times are matched to the fit's by name, so `data` alone is
        usually enough.

        Args:
            X: The new rows' covariates, if they are not in `data`.
            data: A table of the new rows, an AnnData, or an xarray grid.
            coords: Their sites (m, D), or the names of those columns. By default as in the fit.
            se: Whether to also give a standard error.
            level: Also give limits at this confidence level. They stay inside the family's range.
            scale: "link" gives the linear predictor in place of the mean.
            interval: Whether `se` or the limits are those of a new "observation" or of the "mean".
                By default an observation's, but a family's limits are those of its mean.
            widen: Whether the uncertainty grows with the distance from the data.
            weights: The new observations' weights, by default 1. They do not affect the mean.
            offset: The new rows' offset, by default from the column or expression of the fit. It
                may have a column for each of this fit's responses.
            groups: Their labels. A level that the fit never saw has the effect zero, and a larger
                uncertainty.
            samples: Their samples. A new one has no field, and a larger uncertainty.
            replicates: Their replicates. A new one has the common field alone.
            time: Their times.

        Returns:
            The mean, `(mean, se)` or `(mean, low, high)`. Each is an array (m,), or (m, R) for many
            responses, with NaN where a row has a missing value. Dask input gives lazy output, and
            an xarray grid gives output with its coordinates.

        Raises:
            ValueError: If the new rows lack a column or an argument that the fit had, or have an
                unseen level of a factor of X; or if the fit has a graph basis.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> mean, low, high = fit.predict(data=tracts.head(3), level=0.9)
            >>> bool(((low < mean) & (mean < high)).all())
            True
        """
        wanted = Wanted(se, interval, widen, scale, level)
        warn_of_ignored(wanted.idle(self._model.spec.family, has_weights=weights is not None))
        arguments = Arguments(None, X, data, coords, weights, offset, groups, time=time)
        arguments = self._unpacked(arguments.with_blocks(samples, replicates))
        if is_partitioned(arguments):
            light = self._of(self._model, self._all, None, self._address, self._columns, self._flat)
            predict = partial(light._read_and_predict, wanted=wanted)
            arguments = cut_to_fit(self._labels, arguments)
            outputs = predict_lazily(
                predict, arguments, wanted.n_results, self.responses, self._flat
            )
        else:
            results = self._read_and_predict(arguments, wanted)
            outputs = [self._like_y(values, arguments.grid) for values in results]
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def _unpacked(self, arguments: Arguments) -> Arguments:
        if isinstance(self._model.basis, GraphBasis):
            self._model.basis._read(arguments.coords)  # raises, and explains why not
        return unpack_new(self._labels, arguments)

    def _read(self, arguments: Arguments) -> Rows:
        if is_partitioned(arguments):
            raise ValueError("Joint draws need all rows at once. Compute the Dask input first.")
        return read_new_rows(self._labels, arguments, self._model.basis._read)[0]

    def _read_and_predict(self, arguments: Arguments, wanted: Wanted) -> list[np.ndarray]:
        with float64():
            rows = self._read(arguments)
            return prediction.predict(self._model, self._estimates, rows, self._placed(), wanted)

    def _sampling(self, rows: Rows, widen: bool) -> Sampling:
        fit_parts = self._model, self._estimates, self.responses
        distances = self._model.distances(rows)
        return Sampling(*fit_parts, self._placed(), self._checksums(), rows, distances, widen)

    def _at_new_rows(self, rows: Rows, widen: bool) -> Sampling:
        check_choice("widen", widen, (True, False))
        sampling = self._sampling(rows, widen)
        warn_of_far_sites(sampling.distances.from_batch)
        if self._estimates.pins is not None:
            prediction.warn_of_lacking_levels(self._estimates, rows, self._posterior().mean(rows))
        return sampling

    def _at_training_rows(self) -> Sampling:
        if self._model.spec.model == "quantile_resf":
            raise ValueError("A quantile_resf fit describes a few quantiles, and not all of y.")
        rows = self._trained().checked().of_responses(self._columns)
        return self._sampling(rows, widen=False)

    @arguments_as_in(predict)
    def draws(
        self,
        n: int,
        X: Any = None,
        *,
        data: Any = None,
        coords: Any = None,
        widen: bool = True,
        offset: Any = None,
        groups: Any = None,
        samples: Any = None,
        replicates: Any = None,
        time: Any = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Draw the mean from its posterior, jointly over m new rows.

        Args:
            n: The number of draws.
            seed: Their seed. Responses that differ in name, values or family are independent at any
                seed.

        Returns:
            An array (n, m), or (n, m, R) for many responses. A cube's cells are in C order.

        Raises:
            ValueError: If the new rows lack a column or an argument that the fit had, or have an
                unseen level of a factor of X; for Dask input; or if the draws would not fit in
                memory.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.draws(100, data=tracts).shape
            (100, 506)
        """
        check_count("n", n)
        check_count("seed", seed, least=0)
        arguments = Arguments(None, X, data, coords, None, offset, groups, time=time)
        arguments = self._unpacked(arguments.with_blocks(samples, replicates))
        with float64():
            draws = self._at_new_rows(self._read(arguments), widen).means(n, seed)
        prediction.warn_of_range_ends(self._model, draws)
        return draws[..., 0] if self._flat else draws

    @arguments_as_in(predict)
    def total(
        self,
        X: Any = None,
        *,
        data: Any = None,
        coords: Any = None,
        area: Any = 1,
        by: Any = None,
        level: float = 0.95,
        widen: bool = True,
        offset: Any = None,
        groups: Any = None,
        samples: Any = None,
        replicates: Any = None,
        time: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Estimate the sum of `area` times the mean over new rows, with a confidence interval.

        This is the number to publish as an index. It is a posterior mean, like sdmTMB's
        bias-corrected index. With a log link it exceeds the sum of `predict`, which is computed at
        the posterior mode and so is too low where the field is uncertain. For an index by year,
        `data` must repeat the grid for each year.

        Args:
            area: A number, one for each row, or a column's name. Areas that sum to one give an
                average, and zero leaves a row out.
            by: Labels of the rows, or the names of columns, for a total of each level.
            level: The confidence level.
            seed: The seed of the joint draws behind the estimate.

        Returns:
            A table with a row for each response and level: `response`, the columns of `by`,
            `estimate`, `std_error`, `conf_low` and `conf_high`.

        Raises:
            ValueError: If the new rows lack a column or an argument that the fit had, or have an
                unseen level of a factor of X; for a negative or missing area; or for Dask input.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.total(data=tracts, by="CHAS")["CHAS"].tolist()
            [0, 1]
        """
        check_between("level", level, 0, 1)
        check_count("seed", seed, least=0)
        given = Arguments(None, X, data, coords, None, offset, groups, time=time)
        arguments = self._unpacked(given.with_blocks(samples, replicates))
        with float64():
            rows = self._read(arguments)
            regions = read_regions(area, by, given, arguments.grid, len(rows.keep))
            rows = replace(rows, keep=rows.keep & (regions.areas > 0))
            return totals.total(self._at_new_rows(rows, widen), regions, level, seed)

    def simulate(self, n: int, seed: int = 0) -> np.ndarray:
        """Simulate new y at the training rows, each set from its own draw of the posterior.

        Args:
            n: The number of sets.
            seed: Their seed, as for `draws`.

        Returns:
            An array (n, rows), or (n, rows, R) for many responses. It is NaN where y was missing.

        Raises:
            ValueError: For a fit of `quantile_resf`, or a loaded or Dask fit, which holds no rows.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> fit.simulate(20).shape
            (20, 506)
        """
        check_count("n", n)
        check_count("seed", seed, least=0)
        with float64():
            draws = self._at_training_rows().new_responses(n, seed)
        self._trained().mask(draws.transpose(1, 2, 0), self._columns)
        prediction.warn_of_range_ends(self._model, draws)
        return draws[..., 0] if self._flat else draws

    @cached_property
    def _quantile_residuals(self) -> np.ndarray:
        """The randomised quantile residuals as a plain array (n, R)."""
        with float64():
            return self._at_training_rows().quantile_residuals(self._trained().rows, self._columns)

    @cached_property
    def quantile_residuals(self) -> Values:
        """Randomised quantile residuals, shaped like y: uniform on (0, 1) if the model is right."""
        return self._like_training(self._quantile_residuals)

    def _folds(self, folds: Any, blocks: bool, seed: int) -> list[np.ndarray]:
        training = self._trained()
        rows = training.checked()
        if not is_scalar(folds):
            return rows_of_folds(read_folds(folds, rows, training.grid), rows.keep)
        check_count("folds", folds, least=2)
        if blocks:
            numbers = spatial_blocks(self._model.layout, rows, BLOCKS_A_FOLD * folds, seed)
        else:
            numbers = scattered(rows.keep, seed)
        return rows_of_folds(numbers % folds, rows.keep)

    def cross_validate(self, folds: Any = 5, blocks: bool = True, seed: int = 0) -> pd.DataFrame:
        """Score the predictions for held-out rows, by fitting the model again without each fold.

        Args:
            folds: Their number; or a label for each row, and each label is then held out in turn.
            blocks: Whether to hold out clusters of neighbouring sites, five to a fold, and not
                single rows.
            seed: The seed of those clusters or rows.

        Returns:
            A table of R rows, with means over the held-out rows: `deviance`, `rmse`, and the
            `coverage` of an observation's 95% limits; for presences also `log_loss` and `auc`.

        Raises:
            ValueError: For fewer than two folds, a fit of `quantile_resf`, or a loaded or Dask fit,
                which holds no rows.

        Examples:
            >>> tracts = jesf.datasets.boston()
            >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
            >>> list(fit.cross_validate())
            ['response', 'deviance', 'rmse', 'coverage']
        """
        check_choice("blocks", blocks, (True, False))
        check_count("seed", seed, least=0)
        model = self._model
        training = self._trained()
        if model.spec.model == "quantile_resf":
            raise ValueError("A quantile_resf fit predicts no y, so it has no held-out error.")
        # Latent factors need the whole batch, whichever of its responses these are.
        batch = self._whole_batch() if model.spec.n_factors else self
        with float64():
            held = self._folds(folds, blocks, seed)
            source = InMemory(training.given, training.gaps).of_responses(batch._columns)
            start = batch._estimates if model.spec.is_random else None
            whole = Problem(model.spec, model.layout, source, self._placed(), start=start)
            pose_again = with_estimated_anisotropy if training.chose_anisotropy else None
            parts = validation.held_out(model, whole, held, validation.LEVEL, pose_again)
            table = validation.scores(model, source.sample.rows, batch.responses, parts)
        return table if batch is self else table.iloc[self._columns].reset_index(drop=True)
