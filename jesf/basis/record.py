"""The Basis record."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from jesf.core.kernels import KERNELS, Kernel
from jesf.core.nystrom import Eigenfunctions, centred_kernel, eigenvectors
from jesf.inputs.messages import counted, listed
from jesf.inputs.sites import Sites, check_degrees, read_sites, to_space
from jesf.inputs.tables import Matrix, to_pandas
from jesf.passes.compilation import bucket, float64, pad
from jesf.passes.features import Features
from jesf.passes.pieces import evaluate_vectors
from jesf.passes.placement import place

# Rotating after the sums squares this ratio of largest to smallest eigenvalue.
MAX_CONDITION_TO_DEFER = 1e4


@dataclass(frozen=True)
class _Evaluate:
    kernel: Kernel
    rotate: bool

    def __call__(self, functions: Eigenfunctions, sites: Array) -> Array:
        return (eigenvectors if self.rotate else centred_kernel)(functions, sites, self.kernel)


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """Moran eigenvectors as a function of coordinates. Made by `moran_basis`.

    Attributes:
        eigenvalues: (L,), positive and descending.
        knots: (m, D), in the units of the coordinates.
        kernel_range: In the units of the coordinates; with `lonlat`, in km.
        kernel: Its name, or your function.
        method: "exact" or "nystrom".
        lonlat: Whether coordinates are degrees of longitude and latitude.
    """

    eigenvalues: np.ndarray
    knots: np.ndarray
    kernel_range: float
    kernel: str | Kernel
    method: str
    lonlat: bool
    _origin: np.ndarray
    _functions: Eigenfunctions
    _crs: str | None = field(default=None)

    def __post_init__(self) -> None:
        self.eigenvalues.flags.writeable = self.knots.flags.writeable = False

    @property
    def n_vectors(self) -> int:
        return len(self.eigenvalues)

    def vectors(self, coords: Any) -> np.ndarray:
        """The vectors (m, L) at any sites."""
        with float64():
            sites = self._read(to_pandas(coords))
            if not sites.complete.all():
                raise ValueError(
                    f"coords is missing at rows {listed(np.where(~sites.complete)[0])}."
                )
            placement = place()
            features = self._features(placement.precision, defer=False)
            return evaluate_vectors(features, sites.values, self.n_vectors, placement)

    def __repr__(self) -> str:
        return f"Basis({self._describe()})"

    def _describe(self) -> str:
        kernel = getattr(self.kernel, "__name__", self.kernel)
        method = {"exact": "exact", "nystrom": "Nystrom"}[self.method]
        return (
            f"{counted(self.n_vectors, f'{method} vector')}, {kernel} kernel, "
            f"range {self.kernel_range:.5g}{' km' if self.lonlat else ''}"
        )

    def _read(self, coords: Any) -> Sites:
        """Sites, checked against this basis and brought to its CRS."""
        sites = read_sites(coords, self._crs)
        if sites.values.shape[1] != self.knots.shape[1]:
            raise ValueError(
                f"coords has shape {sites.values.shape}, but the basis was built on "
                f"{self.knots.shape[1]} coordinates a site."
            )
        if self._crs is None and sites.geographic not in (None, self.lonlat):
            raise ValueError(
                f"The geometry is {'in degrees' if sites.geographic else 'projected'}, but the "
                f"basis has lonlat={self.lonlat} and no CRS. Convert it with .to_crs()."
            )
        if self.lonlat:
            check_degrees(sites)
        return sites

    def _locate(self, sites: Matrix) -> Matrix:
        return (to_space(sites, self.lonlat) - self._origin) / self.kernel_range

    def _features(self, precision: str, *, defer: bool) -> Features:
        """`defer` leaves the rotation until after the sums, where that is safe and cheaper."""
        knots, means, projection = self._functions
        n_knots, n_vectors = bucket(len(knots) - 1) + 1, bucket(self.n_vectors)
        lengths = np.linalg.norm(projection, axis=0)  # inverse to the knots' eigenvalues
        defer &= precision == "float64" and n_knots <= 2 * n_vectors
        defer &= bool(lengths.max() < MAX_CONDITION_TO_DEFER * lengths.min())
        rotation = pad(pad(projection, n_knots), n_vectors, axis=1)
        padded = (pad(knots, n_knots), pad(means, n_knots), rotation)
        kernel = KERNELS[self.kernel] if isinstance(self.kernel, str) else self.kernel
        return Features(
            locate=self._locate,
            evaluate=_Evaluate(kernel, rotate=not defer),
            constants=Eigenfunctions(*(array.astype(precision) for array in padded)),
            rotation=rotation if defer else None,
            width=n_knots if defer else n_vectors,
        )
