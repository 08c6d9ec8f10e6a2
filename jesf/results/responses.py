"""The base of `Fit`: a selection from a batch of fitted responses, and how it is indexed."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.engine.problem import Problem
from jesf.inference.on_cells import LeastSquares
from jesf.inference.significance import Tests, gaussian_tests, spatial_tests
from jesf.inputs.containers import has_values, sites_in, sites_in_samples
from jesf.inputs.roles.sites import read_sites
from jesf.inputs.rows import Labels, Rows
from jesf.inputs.tables.grids import RESPONSE, Grid, Stacking
from jesf.messages import warn
from jesf.passes.sources import InMemory
from jesf.results import diagnostics, prediction
from jesf.results.lookup import Lookup
from jesf.results.model import FittedModel
from jesf.results.training import Training
from jesf.runtime.compilation import float64
from jesf.runtime.placement import Address, Placement, place


@dataclass
class Notes:
    """Tests that are made on first use, and shared with the fits of single responses."""

    spatial: Tests | None = None
    residual: dict[int, diagnostics.ResidualTest] = field(default_factory=dict)
    checksums: np.ndarray | None = None  # of a loaded fit's responses
    weight_checksums: np.ndarray | None = None
    null: LeastSquares | None = None
    noise: np.ndarray | None = None  # (R, R) covariances of the noise, for a fit without rows


class Located(NamedTuple):
    """Sites without covariates, and the labels or the grid that they came with."""

    rows: Rows
    labels: pd.Index | None
    grid: Grid | None


class Responses:
    _model: FittedModel
    _all: Estimates  # of every response that was fitted together with these
    _columns: np.ndarray  # the positions of these responses in `_all`
    _flat: bool  # a single response, whose values have no axis of responses
    _training: Training | None
    _address: Address | None  # None for a loaded fit
    _notes: Notes

    @classmethod
    def _of(
        cls,
        model: FittedModel,
        estimates: Estimates,
        training: Training | None = None,
        address: Address | None = None,
        columns: np.ndarray | None = None,
        flat: bool | None = None,
        notes: Notes | None = None,
    ) -> Self:
        fit = cls()
        fit._model = model
        fit._all = estimates
        fit._training = training
        fit._address = address
        fit._columns = np.arange(len(estimates.status)) if columns is None else columns
        fit._notes = notes or Notes()
        fit._flat = model.labels.flat if flat is None else flat
        return fit

    @cached_property
    def _estimates(self) -> Estimates:
        return self._all.take(self._columns)

    @property
    def _labels(self) -> Labels:
        """The labels of these responses alone."""
        return self._model.labels.of_responses(self._columns.tolist())

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """The values without their leading axis of responses, if y was a vector."""
        return values[0, ...] if self._flat else values

    def _like_y(self, values: np.ndarray, grid: Grid | None, is_trained: bool = False) -> Any:
        """Values (n, R) as an array, or on the grid that their rows came from."""
        if grid is None:
            return values[:, 0] if self._flat else values
        labels = self._model.labels
        unstacked = Stacking((), self.responses[0]) if self._flat else Stacking((RESPONSE,), None)
        is_whole = is_trained and np.array_equal(self._columns, range(len(labels.responses)))
        stacking = labels.stacking or unstacked
        return grid.fold(values, stacking, self.responses, flat=self._flat, is_whole=is_whole)

    def _like_training(self, values: np.ndarray) -> Any:
        values.flags.writeable = False
        return self._like_y(values, self._trained().grid, is_trained=True)

    def _placed(self) -> Placement:
        return place() if self._address is None else self._address.find()

    @cached_property
    def _fitted(self) -> np.ndarray:
        """The fitted values as a plain array (n, R)."""
        training = self._trained()
        with float64():
            rows = training.checked().of_responses(self._columns)
            values = prediction.fitted(self._model, self._estimates, rows, self._placed())
        values = training.mask(values, self._columns)
        prediction.warn_of_range_ends(self._model, values)
        return values

    def _residuals(self) -> np.ndarray:
        with float64():
            return np.asarray(self._trained().responses(self._columns) - self._fitted)

    def _left_out(self) -> np.ndarray:
        rows = self._trained().checked()
        with float64():
            fit_parts = self._estimates, self._columns
            return prediction.left_out(self._model, *fit_parts, rows, self._placed())

    def _posterior(self) -> Posterior:
        return self._estimates.posterior(self._model.layout, self._placed())

    def _trained(self) -> Training:
        if self._training is None:
            raise ValueError("A loaded or Dask fit holds no training rows. Call predict() on them.")
        return self._training

    def _without_empty_cells(self, rows: Rows, coords: object, grid: Grid) -> Rows:
        """Drop the cells of a cube that never have data, such as land."""
        has_data = self._trained().rows.keep if coords is None else has_values(coords, grid)
        return replace(rows, keep=rows.keep & has_data)

    def _sites(self, coords: Any, samples: Any) -> Located:
        """Read the sites in `coords`, or by default take those of the training rows."""
        labels = self._model.labels
        read = self._model.basis._read
        if samples is not None and (coords is None or labels.blocks != "samples"):
            raise ValueError("samples= labels the sites in coords, for a fit that has samples.")
        if coords is None:
            if self._training is None:
                raise ValueError("A loaded or Dask fit holds no training rows, so pass coords.")
            trained = self._trained().checked()
            sites = read_sites(trained.sites)
            keep = sites.complete & (trained.blocks >= 0 if labels.blocks == "samples" else True)
            rows = replace(Rows.at(sites.values, keep), groups=trained.groups, index=trained.index)
            return Located(rows, None, self._trained().grid)
        if labels.blocks == "samples":
            rows = sites_in_samples(labels, coords, samples, read)[0]
            grid = None
        else:
            coords, grid = sites_in(labels, coords)
            sites = read(coords)
            rows = Rows.at(sites.values, sites.complete)
        has_labels = isinstance(coords, pd.Series | pd.DataFrame)
        return Located(rows, coords.index if has_labels else None, grid)

    def _test_all(self) -> Tests:
        model = self._model
        training = self._trained()
        source = InMemory(training.rows, training.gaps)
        problem = Problem(model.spec, model.layout, source, self._placed())
        if model.spec.spatial_test != "gaussian" and not training.is_intact:
            warn(
                "The arrays of this fit were changed after it was made, and large ones are not "
                "copied. So any spatial_p is that of spatial_test='gaussian', which needs no rows."
            )
            return gaussian_tests(problem, self._all)
        return spatial_tests(problem, self._all, self._notes.null)

    def _spatial_tests(self) -> Tests:
        if self._notes.spatial is None:
            with float64():
                self._notes.spatial = self._test_all()
        return {name: values[self._columns] for name, values in self._notes.spatial.items()}

    def _checksums(self) -> np.ndarray | None:
        """A checksum (R,) of each response's values, or None if they are not known."""
        if self._training is not None and self._training.is_intact:
            with float64():
                return self._training.checksums(self._columns)
        return None if self._notes.checksums is None else self._notes.checksums[self._columns]

    def _weight_checksums(self) -> np.ndarray | None:
        """A checksum (R,) of each response's weights, or None if they are not known."""
        if self._training is not None and self._training.is_intact:
            return self._training.weight_checksums(self._columns)
        known = self._notes.weight_checksums
        return None if known is None else known[self._columns]

    @property
    def responses(self) -> list[Hashable]:
        """The names of the R responses."""
        return [self._model.labels.responses[column] for column in self._columns]

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator[Self]:
        return (self._part(np.array([position]), flat=True) for position in range(len(self)))

    def __contains__(self, response: Hashable) -> bool:
        return response in self._lookup.positions

    def __getitem__(self, key: object) -> Self:
        """One response by name or position; several by a list, a slice or a boolean mask."""
        return self._part(*self._lookup(key))

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.responses)

    def _part(self, positions: np.ndarray, flat: bool) -> Self:
        whole = self._model, self._all, self._training, self._address
        return self._of(*whole, self._columns[positions], flat, self._notes)

    def _whole_batch(self) -> Self:
        return self._of(self._model, self._all, self._training, self._address, notes=self._notes)

    def __getstate__(self) -> dict[str, object]:
        # What is cached can be computed again.
        kept = ("_model", "_all", "_columns", "_flat", "_training", "_address", "_notes")
        return {name: getattr(self, name) for name in kept}
