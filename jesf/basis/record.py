"""The Basis record, and its two kinds."""

import os
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from jesf.basis.anisotropy import ISOTROPY, Anisotropy, read_anisotropy, squeezed
from jesf.core.kernels import KERNELS, Kernel
from jesf.core.nystrom import Eigenfunctions, centred_kernel, eigenvectors
from jesf.inputs.roles.graphs import Graph
from jesf.inputs.roles.sites import Sites, check_same_system, on_sphere, read_sites, to_space
from jesf.inputs.tables.columns import Matrix, to_pandas
from jesf.inputs.tables.geometry import crs_name
from jesf.inputs.tables.resident import DeviceMatrix
from jesf.inputs.tables.values import on_host
from jesf.messages import check_choice, counted, listed
from jesf.passes.features import Vectors, as_located
from jesf.passes.products import evaluate_vectors
from jesf.runtime.compilation import compiled, float64
from jesf.runtime.padding import bucket, pad
from jesf.runtime.placement import place
from jesf.storage.fields import Fields, Record, require
from jesf.storage.files import write_file

# The largest eigenvalue over the smallest. Rotating after the sums squares this condition number.
MAX_CONDITION_TO_DEFER = 1e4


class NoPatternError(ValueError):
    """The sites are too few for any vector."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Basis:
    """Moran eigenvectors. Made by `moran_basis` or `graph_basis`.

    Attributes:
        eigenvalues: Those of the L eigenvectors, (L,), from the largest down.
        method: "exact", "nystrom", "graph" or "samples". With "samples", `basis[sample]` is one
            sample's basis, or None if it has too few sites. A graph has none of the following.
        knots: The m points that the basis is built on, (m, D), in the units of the coordinates.
        kernel_range: The kernel's range, in the units of the coordinates; with `lonlat`, in km.
        kernel: The kernel's name, or your function.
        lonlat: Whether coordinates are degrees of longitude and latitude.
        anisotropy: (ratio, angle), which is (1, 0) for an isotropic field.
    """

    eigenvalues: np.ndarray
    method: str
    knots: np.ndarray | None = None
    kernel_range: float | None = None
    kernel: str | Kernel | None = None
    lonlat: bool = False
    anisotropy: Anisotropy = ISOTROPY
    _squeeze: np.ndarray | None = None  # (D, D) the anisotropy's linear map of the points in space

    def __post_init__(self) -> None:
        for array in (self.eigenvalues, self.knots):
            if array is not None:
                array.flags.writeable = False

    @property
    def n_vectors(self) -> int:
        """L, the number of vectors."""
        return len(self.eigenvalues)

    def vectors(self, coords: Any = None, *, devices: Any = None) -> np.ndarray:
        """Evaluate the vectors at any sites.

        Args:
            coords: Sites (m, D), in the system that the basis was built in. A graph basis takes
                none, and gives its own areas.
            devices: Where to compute, as for `resf`.

        Returns:
            An array (m, L).

        Raises:
            ValueError: If a coordinate is missing, or D is not that of the basis.

        Examples:
            >>> basis = jesf.moran_basis(jesf.datasets.boston()[["x", "y"]], n_vectors=20)
            >>> basis.vectors([[330.0, 4680.0]]).shape
            (1, 20)
        """
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the basis to one file, which `jesf.load` reads.

        Args:
            path: The file, which is replaced whole or not at all.

        Raises:
            OSError: If it cannot be written.

        Examples:
            >>> sites = jesf.datasets.boston()[["x", "y"]]
            >>> jesf.moran_basis(sites, n_vectors=20).save("basis.jesf")
            >>> jesf.load("basis.jesf").n_vectors
            20
        """
        write_file(path, {"basis": self._to_record()})

    def __repr__(self) -> str:
        return f"Basis({self._describe()})"

    def _describe(self) -> str:
        raise NotImplementedError

    def _read(self, coords: object) -> Sites:
        """Read coordinates as sites, checked against this basis."""
        raise NotImplementedError

    def _points(self, sites: Matrix) -> np.ndarray:
        """The sites as points in the Euclidean space where the model measures distances."""
        return np.asarray(squeezed(to_space(sites, self.lonlat), self._squeeze))

    def _recipe(self, *, defer: bool) -> Vectors:
        """How a pass over the rows evaluates the vectors.

        `defer` leaves any rotation until after the sums, where that is safe and cheaper.
        """
        raise NotImplementedError

    def _of_levels(self, count: int) -> Sequence["Basis | None"]:
        """The basis of each sample or replicate."""
        return [self] * count

    def _to_record(self) -> Record:
        raise NotImplementedError


class BuildOptions(NamedTuple):
    """The options of `moran_basis` that are kept to rebuild a basis at another anisotropy."""

    n_vectors: int | None = None
    method: str = "auto"
    seed: int = 0


AS_BY_DEFAULT = BuildOptions()


def _scaled(
    sites: Matrix, squeeze: Matrix | None, origin: Matrix, kernel_range: float, *, lonlat: bool
) -> Matrix:
    return (squeezed(on_sphere(sites) if lonlat else sites, squeeze) - origin) / kernel_range


@dataclass(frozen=True)
class _Evaluate:
    kernel: Kernel
    rotate: bool

    def __call__(self, constants: tuple[Array, ...], sites: Array) -> Array:
        of_sites = eigenvectors if self.rotate else centred_kernel
        return of_sites(Eigenfunctions(*constants), sites, self.kernel)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KernelBasis(Basis):
    """A basis from a kernel of distances, which can be evaluated at any coordinates."""

    knots: np.ndarray
    kernel_range: float
    kernel: str | Kernel
    _origin: np.ndarray
    _functions: Eigenfunctions
    _crs: str | None
    _options: BuildOptions = AS_BY_DEFAULT  # which a file does not keep

    def vectors(self, coords: Any = None, *, devices: Any = None) -> np.ndarray:
        if coords is None:
            raise ValueError("coords is required: the sites at which to evaluate the vectors.")
        with float64():
            sites = self._read(to_pandas(coords))
            if not sites.complete.all():
                rows = listed(np.flatnonzero(~sites.complete))
                raise ValueError(f"coords is missing at rows {rows}.")
            return evaluate_vectors(self._recipe(defer=False), sites.values, place(devices))

    def _describe(self) -> str:
        kernel = getattr(self.kernel, "__name__", self.kernel)
        method = {"exact": "exact", "nystrom": "Nystrom"}[self.method]
        unit = " km" if self.lonlat else ""
        return (
            f"{counted(self.n_vectors, f'{method} vector')}, {kernel} kernel, "
            f"range {self.kernel_range:.5g}{unit}{self.anisotropy.describe()}"
        )

    def _read(self, coords: object, known: np.ndarray | None = None) -> Sites:
        """Read and check coordinates, which should lie near `known`, by default the knots."""
        sites = read_sites(coords, self._crs)
        if sites.values.shape[1] != self.knots.shape[1]:
            raise ValueError(
                f"coords has shape {sites.values.shape}, but the basis was built on "
                f"{self.knots.shape[1]} coordinates a site."
            )
        check_same_system(sites, self.knots if known is None else known, self._crs, self.lonlat)
        return sites

    def _locate(self, sites: Matrix) -> Matrix:
        constants = self._squeeze, self._origin, self.kernel_range
        if isinstance(sites, DeviceMatrix):
            return sites.map_rows(compiled(_scaled, lonlat=self.lonlat), *constants)
        return _scaled(on_host(sites), *constants, lonlat=self.lonlat)

    def _recipe(self, *, defer: bool) -> Vectors:
        knots, means, projection = map(np.asarray, self._functions)
        n_knots = bucket(len(knots) - 1) + 1
        n_vectors = bucket(self.n_vectors)
        lengths = np.linalg.norm(projection, axis=0)  # inverse to the knots' eigenvalues
        defer &= n_knots <= 2 * n_vectors
        defer &= bool(lengths.max() < MAX_CONDITION_TO_DEFER * lengths.min())
        rotation = pad(projection, n_knots)
        on_device = rotation[:, :0] if defer else pad(rotation, n_vectors, axis=1)
        kernel = KERNELS[self.kernel] if isinstance(self.kernel, str) else self.kernel
        return Vectors(
            eigenvalues=self.eigenvalues,
            locate=self._locate,
            evaluate=_Evaluate(kernel, rotate=not defer),
            constants=(pad(knots, n_knots), pad(means, n_knots), on_device),
            width=n_knots if defer else n_vectors,
            rotation=rotation if defer else None,
            n_scratch=0 if defer else n_knots,
        )

    def _to_record(self) -> Record:
        return {
            "method": self.method,
            "eigenvalues": self.eigenvalues,
            "knots": self.knots,
            "kernel_range": self.kernel_range,
            "kernel": self.kernel,
            "lonlat": self.lonlat,
            "crs": self._crs,
            "anisotropy": None if self._squeeze is None else np.array(self.anisotropy),
            "squeeze": self._squeeze,
            "origin": self._origin,
            "scaled_knots": self._functions.knots,
            "means": self._functions.means,
            "projection": self._functions.projection,
        }

    @staticmethod
    def _from_fields(fields: Fields, eigenvalues: np.ndarray) -> "KernelBasis":
        knots = fields.finite_array("knots", None, None)
        kernel = fields.value("kernel")
        lonlat = fields.get("lonlat", bool)
        method = fields.get("method", str)
        check_choice("method", method, ("exact", "nystrom"))
        if not callable(kernel):
            check_choice("kernel", kernel, KERNELS)
        require(knots.shape[1] in ((2,) if lonlat else (1, 2, 3)), "the knots are not sites")
        kernel_range = fields.get("kernel_range", float)
        require(0 < kernel_range < np.inf, "the kernel's range is not positive")
        crs = fields.get("crs", str) if fields.has("crs") else None
        if crs is not None:
            with suppress(ImportError):  # arrays of coordinates need no pyproj
                crs_name(crs)  # which refuses one that it cannot read
        n_axes = 3 if lonlat else knots.shape[1]
        functions = (
            fields.finite_array("scaled_knots", len(knots), n_axes),
            fields.finite_array("means", len(knots)),
            fields.finite_array("projection", len(knots), len(eigenvalues)),
        )
        is_squeezed = fields.has("squeeze")
        return KernelBasis(
            eigenvalues=eigenvalues,
            method=method,
            knots=knots,
            kernel_range=kernel_range,
            kernel=kernel,
            lonlat=lonlat,
            anisotropy=read_anisotropy(fields.array("anisotropy", 2) if is_squeezed else None),
            _squeeze=fields.finite_array("squeeze", n_axes, n_axes) if is_squeezed else None,
            _origin=fields.finite_array("origin", n_axes),
            _functions=Eigenfunctions._make(functions),
            _crs=crs,
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GraphBasis(Basis):
    """A basis that exists only at the areas of a graph, whose row numbers stand in for sites."""

    _vectors: np.ndarray
    _graph: sparse.csr_array  # symmetric
    _ids: tuple[Hashable, ...] | None = None  # this and the next as in Graph
    _numbered: bool = False
    _centred: bool = True  # the vectors are those of M W M, not of W

    @property
    def _neighbours(self) -> Graph:
        return Graph(self._graph, self._ids, self._numbered)

    def vectors(self, coords: Any = None, *, devices: Any = None) -> np.ndarray:
        if coords is not None:
            self._read(coords)
        return self._vectors.copy()

    def _describe(self) -> str:
        islands = np.count_nonzero(np.diff(self._graph.indptr) == 0)
        areas = counted(len(self._vectors), "area")
        among = f" ({counted(islands, 'island')})" if islands else ""
        return f"{counted(self.n_vectors, 'vector')} of a graph of {areas}{among}"

    def _read(self, coords: object) -> Sites:
        raise ValueError(
            "A graph basis has values only at the areas of its graph, so it cannot predict at "
            "new sites. Use fit.fitted, or a moran_basis of the areas' centroids."
        )

    def _locate(self, areas: Matrix) -> Matrix:
        return pad(self._vectors[areas[:, 0].astype(int)], bucket(self.n_vectors), axis=1)

    def _recipe(self, *, defer: bool) -> Vectors:
        return Vectors(self.eigenvalues, self._locate, as_located, (), bucket(self.n_vectors))

    def _to_record(self) -> Record:
        return {
            "method": self.method,
            "eigenvalues": self.eigenvalues,
            "vectors": self._vectors,
            "weights": self._graph.data,
            "neighbours": self._graph.indices,
            "starts": self._graph.indptr,
            "ids": None if self._ids is None else list(self._ids),
            "numbered": self._numbered,
            "centred": self._centred,
        }

    @staticmethod
    def _from_fields(fields: Fields, eigenvalues: np.ndarray) -> "GraphBasis":
        vectors = fields.finite_array("vectors", None, len(eigenvalues))
        weights = fields.finite_array("weights", None)
        size = len(vectors)
        neighbours = fields.array("neighbours", len(weights), kind="i")
        starts = fields.array("starts", size + 1, kind="i")
        graph = sparse.csr_array((weights, neighbours, starts), (size, size))
        graph.check_format(full_check=True)
        ids = fields.labels("ids") if fields.has("ids") else None
        require(ids is None or len(ids) == size, "the ids are not those of the areas")
        return GraphBasis(
            eigenvalues=eigenvalues,
            method="graph",
            _vectors=vectors,
            _graph=graph,
            _ids=ids,
            _numbered=fields.get("numbered", bool),
            _centred=fields.get("centred", bool),
        )


def read_single_basis(fields: Fields) -> Basis:
    kind = GraphBasis if fields.get("method", str) == "graph" else KernelBasis
    eigenvalues = fields.finite_array("eigenvalues", None)
    require(eigenvalues.any(), "the basis has no vectors")
    return kind._from_fields(fields, eigenvalues)
