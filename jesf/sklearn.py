"""Estimators for scikit-learn. The sites are some of the columns of X."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import qr
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jesf.annotations import BasisMethod, KernelName, Likelihood, NoiseVariance
from jesf.basis.build import moran_basis
from jesf.basis.record import Basis
from jesf.core.kernels import Kernel
from jesf.docstrings import arguments_as_in
from jesf.messages import listed
from jesf.models.resf import resf

__all__ = ["MoranEigenvectors", "RESFRegressor"]

_COLLINEAR = 1e-5  # a column is dropped if others explain all but this share of its length


def _site_columns(estimator: BaseEstimator) -> list[int]:
    count = estimator.n_features_in_
    names = list(getattr(estimator, "feature_names_in_", ()))
    if estimator.coords is None:
        return list(range(min(count, 2)))
    places = {name: k for k, name in enumerate(names)} | {
        k: k % count for k in range(-count, count)
    }
    if unknown := [key for key in estimator.coords if key not in places]:
        raise ValueError(
            f"coords has {listed(unknown)}, but X has {listed(names or range(count))}."
        )
    return [places[key] for key in estimator.coords]


def _build(estimator: BaseEstimator, sites: np.ndarray, method: BasisMethod = "auto") -> Basis:
    names = "n_vectors", "kernel", "kernel_range", "lonlat", "seed"
    return moran_basis(sites, method=method, **{name: getattr(estimator, name) for name in names})


@arguments_as_in(moran_basis)
class MoranEigenvectors(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A transformer that replaces the coordinates with Moran eigenvectors, for any learner.

    The vectors follow X's other columns.

    Args:
        coords: The coordinates' names or positions in X. By default its first two columns.

    Attributes:
        basis_: The fitted `jesf.Basis`.

    Examples:
        >>> features = jesf.datasets.boston()[["x", "y", "RM"]]
        >>> jesf.sklearn.MoranEigenvectors(n_vectors=20).fit_transform(features).shape
        (506, 21)
    """

    def __init__(
        self,
        coords: Sequence[str | int] | None = None,
        *,
        n_vectors: int | None = None,
        kernel: KernelName | Kernel = "exponential",
        method: BasisMethod = "auto",
        kernel_range: float | None = None,
        lonlat: bool | None = None,
        seed: int = 0,
    ) -> None:
        self.coords = coords
        self.n_vectors = n_vectors
        self.kernel = kernel
        self.method = method
        self.kernel_range = kernel_range
        self.lonlat = lonlat
        self.seed = seed

    def fit(self, X: Any, y: Any = None) -> Self:
        """Compute the basis of X's sites.

        Args:
            X: A table or matrix (n, columns), with the coordinates among its columns.
            y: It is ignored.

        Returns:
            The transformer itself.

        Raises:
            ValueError: If X has a missing value, or lacks a column of `coords`.
        """
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        self._sites = _site_columns(self)
        self.basis_ = _build(self, X[:, self._sites], method=self.method)
        self._n_features_out = self.basis_.n_vectors
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Replace the coordinates with the vectors at those sites.

        Args:
            X: A table or matrix (n, columns), with the coordinates among its columns.

        Returns:
            An array (n, other columns + L).

        Raises:
            ValueError: If X has a missing value, or lacks a column that `fit` had.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return np.hstack([np.delete(X, self._sites, 1), self.basis_.vectors(X[:, self._sites])])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Args:
            input_features: The names of X's columns. By default those that `fit` saw.

        Returns:
            An array (other columns + L,) of names.
        """
        vectors = super().get_feature_names_out(input_features)
        if input_features is None:
            numbered = [f"x{k}" for k in range(self.n_features_in_)]
            input_features = getattr(self, "feature_names_in_", numbered)
        others = np.delete(np.asarray(input_features, object), self._sites)
        return np.concatenate([others, vectors])


def _independent_columns(x: np.ndarray) -> np.ndarray:
    """The positions of a largest set of columns that vary and are linearly independent.

    Encoders make collinear columns, and a fold can make a rare one constant.
    """
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    if not varying.size:
        return varying
    centred = x[:, varying] - x[:, varying].mean(axis=0)
    triangle, order = qr(centred / np.linalg.norm(centred, axis=0), mode="r", pivoting=True)
    return np.sort(varying[order[: np.count_nonzero(np.abs(np.diag(triangle)) > _COLLINEAR)]])


@arguments_as_in(moran_basis, resf)
class RESFRegressor(RegressorMixin, BaseEstimator):
    """RE-ESF of one target or many, on the columns of X that are not coordinates.

    Args:
        coords: The coordinates' names or positions in X. By default its first two columns.
        method: The likelihood that is maximised: "reml" or "ml".
        variance: The estimate of σ²: "paper" is spmoran's (Eq. 23), and "reml" is lme4's.

    Attributes:
        fit_: The `jesf.Fit`.
        coef_: One for each column of X. It is zero for coordinates, and for a column that is
            constant or repeats others.
        intercept_: The intercept.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> model = jesf.sklearn.RESFRegressor().fit(tracts[["x", "y", "RM"]], tracts["CMEDV"])
        >>> model.predict(tracts[["x", "y", "RM"]]).shape
        (506,)
    """

    def __init__(
        self,
        coords: Sequence[str | int] | None = None,
        *,
        n_vectors: int | None = None,
        kernel: KernelName | Kernel = "exponential",
        kernel_range: float | None = None,
        lonlat: bool | None = None,
        seed: int = 0,
        method: Likelihood = "reml",
        variance: NoiseVariance = "paper",
        local: bool = False,
    ) -> None:
        self.coords = coords
        self.n_vectors = n_vectors
        self.kernel = kernel
        self.kernel_range = kernel_range
        self.lonlat = lonlat
        self.seed = seed
        self.method = method
        self.variance = variance
        self.local = local

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Args:
            X: A table or matrix (n, columns), with the coordinates among its columns.
            y: The targets, (n,) or (n, R).

        Returns:
            The regressor itself.

        Raises:
            ValueError: If X has a missing value, or lacks a column of `coords`.
        """
        checks = {"multi_output": True, "y_numeric": True, "ensure_min_samples": 2}
        X, y = validate_data(self, X, y, dtype=np.float64, **checks)
        self._sites = _site_columns(self)
        others = np.delete(np.arange(X.shape[1]), self._sites)
        self._terms = others[_independent_columns(X[:, others])]
        sites = X[:, self._sites]
        self.fit_ = resf(
            y,
            X[:, self._terms],
            coords=sites,
            basis=_build(self, sites),
            method=self.method,
            variance=self.variance,
            local=self.local,
        )
        self.intercept_ = self.fit_.coef[..., 0]
        self.coef_ = np.zeros((*y.shape[1:], X.shape[1]))
        self.coef_[..., self._terms] = self.fit_.coef[..., 1:]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the mean at new rows.

        Args:
            X: A table or matrix (n, columns), with the coordinates among its columns.
            return_std: Whether to also give the standard error of a new observation.

        Returns:
            An array (n,) or (n, R), or with `return_std` two of them.

        Raises:
            ValueError: If X has a missing value, or lacks a column that `fit` had.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self.fit_.predict(X[:, self._terms], coords=X[:, self._sites], se=return_std)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
