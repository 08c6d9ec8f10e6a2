"""The fit that both models return."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jesf.basis.record import Basis
from jesf.dependence.moran import ALTERNATIVES, MoranTest
from jesf.dependence.weights import Weights
from jesf.inputs.messages import check_between, check_choice, listed
from jesf.inputs.rows import read_new_rows
from jesf.passes.compilation import float64
from jesf.passes.placement import Placement, place
from jesf.results import diagnostics, prediction, summary, tables
from jesf.results.estimates import Estimates
from jesf.results.model import Model
from jesf.results.significance import false_discovery_rates, spatial_p
from jesf.results.status import SUCCESSES
from jesf.results.training import Training


def _estimate(name: str, doc: str) -> Any:
    def read(fit: "Fit") -> Any:
        values = getattr(fit._estimates, name)
        if values is None:
            raise AttributeError(f"This {fit._model.options['model']} fit has no {name}.")
        return fit._shaped(values)

    return property(read, doc=doc)


class Fit:
    """The result of `resf` or `esf`, for one response or many.

    Values are NumPy and read-only. When y was a matrix each has a leading axis of responses,
    and `fit[name]` is the fit of one.
    """

    _model: Model
    _all: Estimates  # of every response that was fitted together with these
    _columns: np.ndarray  # which of them these are
    _flat: bool
    _training: Training | None
    _placement: Placement | None
    _notes: dict[Any, Any]  # tests made on first use, shared with the fits of single responses

    coef = _estimate("coef", "The coefficients, (K,).")
    se = _estimate("se", "Their standard errors, (K,).")
    alpha = _estimate("alpha", "The scale of dependence: large is global. 1 if σγ is zero.")
    sigma_gamma = _estimate("sigma_gamma", "σγ, in the units of y.")
    sigma = _estimate("sigma", "The standard deviation of the noise.")
    loglik = _estimate("loglik", "Eq. 20 with its constants; for ESF, the Gaussian likelihood.")
    n_obs = _estimate("n_obs", "The number of rows used.")
    status = _estimate("status", "How the fit ended, in words.")

    @classmethod
    def _of(
        cls,
        model: Model,
        estimates: Estimates,
        training: Training | None = None,
        placement: Placement | None = None,
        columns: np.ndarray | None = None,
        flat: bool | None = None,
    ) -> "Fit":
        fit = cls()
        fit._model, fit._all, fit._training, fit._placement = model, estimates, training, placement
        fit._columns = np.arange(len(estimates.status)) if columns is None else columns
        fit._notes = {}
        fit._flat = model.labels.flat if flat is None else flat
        return fit

    @cached_property
    def _estimates(self) -> Estimates:
        return self._all.take(self._columns)

    def _shaped(self, values: np.ndarray) -> Any:
        return values if not self._flat else values[0] if values.ndim > 1 else values[0].item()

    def _like_y(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self._flat else values

    def _placed(self) -> Placement:
        return self._placement or place()

    def _trained(self) -> Training:
        if self._training is None:
            raise ValueError("This fit holds no training rows. Call predict() on them instead.")
        return self._training

    @property
    def terms(self) -> list[Hashable]:
        return list(self._model.terms)

    @property
    def responses(self) -> list[Hashable]:
        return [self._model.labels.responses[column] for column in self._columns]

    @property
    def basis(self) -> Basis:
        return self._model.basis

    @property
    def gamma(self) -> np.ndarray:
        """The coefficients of the vectors, (L,); for ESF zero where not selected."""
        return self._shaped(self._estimates.effects[:, : self.basis.n_vectors])

    @property
    def selected(self) -> np.ndarray:
        """For ESF, which vectors are in the model, (L,)."""
        if self._model.is_random:
            raise AttributeError("A resf fit has no selected: it shrinks every vector instead.")
        return self._shaped(self._estimates.scales[:, : self.basis.n_vectors] > 0)

    @property
    def converged(self) -> Any:
        """Whether the fit is an ordinary one. No spatial variance counts as converged."""
        return self._shaped(np.isin(self._estimates.status, SUCCESSES))

    @cached_property
    def fitted(self) -> np.ndarray:
        """Xβ + Eγ, shaped like y, with NaN where a row was dropped."""
        training = self._trained()
        with float64():
            values = prediction.mean(
                self._model, self._estimates, training.checked(), self._placed()
            )
        values = training.mask(values, self._columns)
        values.flags.writeable = False
        return self._like_y(values)

    @cached_property
    def residuals(self) -> np.ndarray:
        """y - fitted."""
        with float64():
            values = self._like_y(self._trained().responses(self._columns)) - self.fitted
        values.flags.writeable = False
        return values

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each response and term, with t tests and intervals at `level`."""
        check_between("level", level, 0, 1)
        return tables.tidy(self._estimates, self.responses, self.terms, level)

    def glance(self) -> pd.DataFrame:
        """A row for each response."""
        if self._all.spatial_statistic is None:
            return tables.glance(self._estimates, self.responses, {})
        if "spatial_p" not in self._notes:
            with float64():
                self._notes["spatial_p"] = spatial_p(self._model, self._all, self._placed())
        p = self._notes["spatial_p"]
        tests = {
            "spatial_p": p[self._columns],
            "spatial_q": false_discovery_rates(p)[self._columns],
        }
        return tables.glance(self._estimates, self.responses, tests)

    def moran_test(
        self,
        *,
        weights: Any = "kernel",
        n_neighbors: int = 8,
        kernel_range: float | None = None,
        alternative: str = "greater",
    ) -> MoranTest:
        """Test the residuals for spatial dependence, with the moments of regression residuals.

        The arguments are those of `jesf.moran_test`, and the kernel is the basis's.
        """
        check_choice("alternative", alternative, ALTERNATIVES)
        training = self._trained()
        keep = training.rows.keep
        with float64():
            chosen = Weights.read(weights, len(keep), n_neighbors, self.basis.kernel, kernel_range)
            statistic, z = diagnostics.residual_moran(
                self._model, self._estimates, self._columns, training, chosen, self._placed(), keep
            )
        return MoranTest._of(statistic, z, alternative, self._flat)

    def predict(
        self,
        X: Any = None,
        *,
        data: Any = None,
        coords: Any = None,
        se: bool = False,
        weights: Any = None,
    ) -> Any:
        """The mean at new rows, shaped like y; with `se`, also a new observation's standard error.

        Columns are matched to the fit's by name. `weights` are the precision weights of the
        new observations, one by default, and affect only `se`.
        """
        check_choice("se", se, (True, False))
        with float64():
            rows = read_new_rows(self._model.labels, X, data, coords, weights, self.basis._read)
            setting = self._model, self._estimates, rows, self._placed()
            mean = self._like_y(prediction.mean(*setting))
            return (mean, self._like_y(prediction.standard_error(*setting))) if se else mean

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator["Fit"]:
        return (self._part(np.array([position]), flat=True) for position in range(len(self)))

    def __contains__(self, response: Hashable) -> bool:
        return response in self._positions

    def __getitem__(self, key: Any) -> "Fit":
        """One response by name or position; several by a list, a slice or a boolean mask."""
        if isinstance(key, slice):
            return self._part(np.arange(len(self))[key], flat=False)
        if isinstance(key, list | np.ndarray | pd.Series | pd.Index):
            if len(key) and all(isinstance(item, bool | np.bool_) for item in key):
                return self._part(np.arange(len(self))[np.asarray(key, bool)], flat=False)
            return self._part(np.array([self._position(item) for item in key], int), flat=False)
        return self._part(np.array([self._position(key)]), flat=True)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {response: position for position, response in enumerate(self.responses)}

    def _position(self, key: Any) -> int:
        if key in self._positions:
            return self._positions[key]
        # Where names are themselves numbers, a number is never a position.
        if isinstance(key, Integral) and not isinstance(self.responses[0], Integral):
            return range(len(self))[int(key)]
        raise KeyError(f"No response is named {key!r}. The fit has {listed(self.responses)}.")

    def _part(self, positions: np.ndarray, flat: bool) -> "Fit":
        columns = self._columns[positions]
        part = self._of(self._model, self._all, self._training, self._placement, columns, flat)
        part._notes = self._notes
        return part

    def _glimpse(self) -> diagnostics.Glimpse | None:
        key = int(self._columns[0])
        if key not in self._notes and self._training is not None and self._estimates.sigma[0] > 0:
            with float64():
                self._notes[key] = diagnostics.glimpse(
                    self._model, self._estimates, self._columns, self._training, self._placed()
                )
        return self._notes.get(key)

    def _summary(self) -> summary.Summary:
        if not self._flat:
            return summary.of_many(self._model, self.tidy(), self.glance())
        notes = [] if self._model.is_random else [f"Vectors selected: {self.selected.sum()}."]
        notes += summary.of_residuals(self._model, self._glimpse(), self.n_obs)
        return summary.of_one(self._model, self.tidy(), self.glance(), notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __getstate__(self) -> dict[str, Any]:
        # Devices do not pickle, and what is cached can be computed again.
        kept = ("_model", "_all", "_columns", "_flat", "_training", "_notes")
        return {name: getattr(self, name) for name in kept} | {"_placement": None}
