"""From sites to a Basis: exact, or by the Nyström extension."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jesf.annotations import BasisMethod, KernelName
from jesf.basis.anisotropy import (
    ISOTROPY,
    Anisotropy,
    check_plane,
    isotropising_map,
    read_anisotropy,
    squeezed,
)
from jesf.basis.kernels import check_kernel
from jesf.basis.knots import (
    SAMPLE_PER_KNOT,
    SAMPLE_ROWS,
    all_distinct,
    distinct,
    kmeans_knots,
)
from jesf.basis.limits import check_knots, max_knots
from jesf.basis.record import Basis, BuildOptions, KernelBasis, NoPatternError
from jesf.basis.samples import SampleBasis, build_samples
from jesf.basis.strays import find_strays, stray_rows, warn_of_strays
from jesf.basis.tree import longest_edge
from jesf.core.kernels import KERNELS, Kernel
from jesf.core.nystrom import Eigenfunctions, decompose, extend
from jesf.inputs.containers import annotated
from jesf.inputs.reading.survey import sample_sites
from jesf.inputs.roles.groups import encode, find_groups, learn_groupings, one_factor
from jesf.inputs.roles.sites import (
    Sites,
    check_degrees,
    decide_lonlat,
    read_sites,
    to_degrees,
    to_space,
)
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import check_lengths, is_lazy, to_pandas
from jesf.inputs.tables.libraries import is_anndata
from jesf.inputs.tables.values import sample_rows
from jesf.messages import check_between, check_choice, check_count, counted, warn
from jesf.runtime.compilation import compiled, float64
from jesf.runtime.padding import bucket, pad
from jesf.runtime.placement import Devices, Placement, place
from jesf.runtime.threads import blas_for

DEFAULT_VECTORS = 200
MAX_AUTO_EXACT = 2000
POSITIVE = 1e-8  # of the largest eigenvalue; a smaller one is rounding
LEAST_SHARE_OF_VECTORS = 0.7  # warn if outlying sites leave under this share of the vectors


def moran_basis(
    coords: Any,
    *,
    n_vectors: int | None = None,
    kernel: KernelName | Kernel = "exponential",
    method: BasisMethod = "auto",
    knots: Any = None,
    kernel_range: float | None = None,
    anisotropy: tuple[float, float] | None = None,
    lonlat: bool | None = None,
    samples: Any = None,
    seed: int = 0,
    devices: Any = None,
) -> Basis:
    """Compute the Moran eigenvectors of some sites, as a function of coordinates.

    They are the map patterns with positive spatial dependence, from the broadest to the finest. One
    basis serves many fits, any subset of the rows, and new sites.

    Args:
        coords: Sites (n, D) with D up to 3, GeoPandas geometry, or an AnnData.
        n_vectors: At most this many. By default 200 for the Nyström approximation, and all for an
            exact basis or your own knots.
        kernel: The connectivity of two sites: "exponential", "gaussian", "spherical", or a JAX
            function of distance / range that is 1 at zero.
        method: "exact", "nystrom", or "auto", which is exact up to 2,000 distinct sites.
        knots: Your own knots (m, D) for the Nyström approximation, in place of k-means centres.
        kernel_range: The kernel's range. By default the longest edge of the knots' minimum spanning
            tree.
        anisotropy: (ratio, angle) for a field that reaches `ratio` times as far along one axis, at
            `angle` degrees anticlockwise from east. Ranges are then those across that axis.
        lonlat: Whether `coords` are degrees of longitude and latitude. Ranges are then in km.
        samples: A label for each site, or for an AnnData a column of `obs`. Each sample then gets a
            basis of its own, with these options, for the `samples` of `resf`.
        seed: The seed of k-means and its sample of sites.
        devices: Where the knots' matrix is decomposed, as for `resf`.

    Returns:
        A `Basis` of L vectors. `basis.vectors(coords)` evaluates them, (n, L).

    Raises:
        ValueError: For a bad option, sites that are too few for any pattern, or a basis that would
            not fit in memory.

    Examples:
        >>> sites = jesf.datasets.boston()[["x", "y"]]
        >>> jesf.moran_basis(sites, n_vectors=20).vectors(sites).shape
        (506, 20)
    """
    check_choice("method", method, ("auto", "exact", "nystrom"))
    check_count("seed", seed, least=0)
    if n_vectors is not None:
        check_count("n_vectors", n_vectors)
    if kernel_range is not None:
        check_between("kernel_range", kernel_range, 0, np.inf)
    if knots is not None and method == "exact":
        raise ValueError("An exact basis has every site as a knot: drop knots= or method='exact'.")
    if samples is not None and (knots is not None or is_lazy(coords)):
        raise ValueError("samples is not supported together with knots or Dask input.")
    direction = read_anisotropy(anisotropy)
    placement = place(devices, progress=False)
    with float64():
        check_kernel(kernel)
        if is_lazy(coords):
            sites, n_sites, n_rows = sample_sites(coords)
        else:
            sites = read_sites(annotated.sites(coords) if is_anndata(coords) else to_pandas(coords))
            n_sites = int(np.count_nonzero(sites.complete))
            n_rows = len(sites.complete)
        if n_sites < n_rows:
            warn(f"The basis leaves out {counted(n_rows - n_sites, 'row')} without coords.")
        options = decide_lonlat(sites, lonlat), n_vectors, kernel, method, knots, kernel_range, seed

        def build(keep: np.ndarray, n_sites: int) -> KernelBasis:
            devices = placement.algebra
            return build_basis(sites, keep, *options, direction, n_sites=n_sites, devices=devices)

        if samples is None:
            return build(sites.complete, n_sites)
        frame = annotated.obs_of(coords) if is_anndata(coords) else None
        labels = one_factor(find_groups(samples, frame, argument="samples"), "samples")
        check_lengths({"coords": sites.values.shape, "samples": labels.shape[:1]})
        keep = sites.complete & labels.notna().all(axis=1).to_numpy()
        [grouping] = learn_groupings(labels, keep)
        levels = encode(labels, [grouping])[:, 0]
        return build_samples(build, sites, keep, levels, grouping.levels, keep.sum(), placement)


def _read_given_knots(knots: object, sites: Sites, lonlat: bool) -> np.ndarray:
    """Check the user's knots, and give the distinct ones as points in space."""
    given = read_sites(to_pandas(knots), sites.crs)
    if given.values.shape[1] != sites.values.shape[1] or not given.complete.all():
        raise ValueError(
            f"knots must have {sites.values.shape[1]} columns like coords, and no missing "
            f"value; got shape {given.values.shape}."
        )
    if sites.crs is None and given.geographic not in (None, lonlat):
        raise ValueError(
            f"knots are {'in degrees' if given.geographic else 'projected'}, but coords have "
            f"lonlat={lonlat} and no CRS. Convert them with .to_crs()."
        )
    if lonlat:
        check_degrees(given, "knots")
    return distinct(to_space(given.values, lonlat))[0]


def _choose_knots(
    sites: Sites,
    keep: np.ndarray,
    lonlat: bool,
    n_knots: int,
    method: str,
    seed: int,
    squeeze: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The knots, and for an exact basis the number of rows at each."""
    sample = sample_rows(keep, max(SAMPLE_ROWS, SAMPLE_PER_KNOT * n_knots), seed)
    points, counts = distinct(to_space(sites.values[sample], lonlat))
    limit = {"exact": max_knots(), "auto": MAX_AUTO_EXACT, "nystrom": n_knots}[method]
    all_sites = all_distinct(sites.values, keep, lonlat, limit) if len(points) <= limit else None
    if all_sites is not None:
        return all_sites[0], None if method == "nystrom" else all_sites[1]
    if method == "exact":
        raise ValueError(
            f"An exact basis on more than {limit:,} distinct sites does not fit in memory. "
            "Use the Nyström approximation: method='nystrom'."
        )
    check_knots(min(n_knots, len(points)), "Lower n_vectors.")
    knots = kmeans_knots(squeezed(points, squeeze), counts, n_knots, seed)
    knots = knots if squeeze is None else knots @ np.linalg.inv(squeeze)
    return to_space(to_degrees(knots), True) if lonlat else knots, None


def _decompose(
    knots: np.ndarray, counts: np.ndarray, kernel: str | Kernel, devices: Devices
) -> tuple[Array, Eigenfunctions]:
    size = bucket(len(knots) - 1) + 1
    function = KERNELS[kernel] if isinstance(kernel, str) else kernel
    padded = devices.share((pad(knots, size), pad(counts, size)))
    program = compiled(decompose, quick=size <= 300, kernel=function)
    with blas_for(size):
        values, functions = jax.device_get(program(*padded))
    return values, jax.tree.map(lambda array: array[: len(knots)], functions)


def _eigenpairs(
    knots: np.ndarray,
    counts: np.ndarray | None,
    kernel: str | Kernel,
    n_sites: int,
    n_vectors: int | None,
    devices: Devices,
    reach: float,
) -> tuple[np.ndarray, Eigenfunctions]:
    """The positive eigenvalues and their eigenfunctions: exact with `counts`, or else Nyström's."""
    weights = np.ones(len(knots)) if counts is None else counts
    values, functions = _decompose((knots - knots.mean(axis=0)) / reach, weights, kernel, devices)
    eigenvalues, length = extend(values, len(knots), n_sites) if counts is None else (values - 1, 1)
    n_positive = int(np.sum(eigenvalues > POSITIVE * max(float(eigenvalues[0]), 1)))
    kept = slice(min(n_positive, n_vectors or n_positive))
    projection = length * functions.projection[:, kept]
    return np.array(eigenvalues[kept]), functions._replace(projection=projection)


def build_basis(
    sites: Sites,
    keep: np.ndarray,
    lonlat: bool,
    n_vectors: int | None = None,
    kernel: str | Kernel = "exponential",
    method: str = "auto",
    knots: object = None,
    kernel_range: float | None = None,
    seed: int = 0,
    anisotropy: Anisotropy = ISOTROPY,
    *,
    n_sites: int,
    devices: Devices,
) -> KernelBasis:
    """Build the basis of the kept sites, which may be a random subset of all `n_sites`."""
    n_knots = (n_vectors or DEFAULT_VECTORS) + 1
    sampled = n_sites > int(keep.sum())
    if sampled and method == "exact":
        raise ValueError("An exact basis needs every site in memory. Use method='nystrom'.")
    method = "nystrom" if sampled else method
    squeeze = None
    if anisotropy != ISOTROPY:
        check_plane(sites.values.shape[1])
        sample = to_space(sites.values[sample_rows(keep, SAMPLE_ROWS, seed)], lonlat)
        squeeze = isotropising_map(anisotropy, sample, lonlat)
    if knots is None:
        points, counts = _choose_knots(sites, keep, lonlat, n_knots, method, seed, squeeze)
    else:
        points = _read_given_knots(knots, sites, lonlat)
        counts = None
    if len(points) < 2:
        source = "coords" if knots is None else "knots"
        raise NoPatternError(
            f"{source} has {counted(len(points), 'distinct site')}; "
            "a spatial model needs sites that differ."
        )
    check_knots(len(points), "Lower n_vectors." if knots is None else "Pass fewer knots.")
    located = squeezed(points, squeeze)
    reach = float(kernel_range or longest_edge(located).length)
    spectrum = partial(_eigenpairs, located, counts, kernel, n_sites, n_vectors, devices)
    eigenvalues, functions = spectrum(reach)
    if kernel_range is None and (strays := find_strays(located)):
        possible = len(spectrum(strays.kernel_range)[0])
        if len(eigenvalues) < LEAST_SHARE_OF_VECTORS * possible:
            rows = stray_rows(sites, keep, lonlat, points, strays)
            ranges = reach, strays.kernel_range
            warn_of_strays(rows, sites, sampled, ranges, (len(eigenvalues), possible))
    if not len(eigenvalues):
        raise NoPatternError(
            f"At range {reach:g} these {len(points):,} sites have no pattern of positive "
            "dependence. Use more sites, or another kernel or kernel_range."
        )
    return KernelBasis(
        eigenvalues=eigenvalues,
        knots=to_degrees(points) if lonlat else points,
        kernel_range=reach,
        kernel=kernel,
        method="nystrom" if counts is None else "exact",
        lonlat=lonlat,
        anisotropy=anisotropy,
        _squeeze=squeeze,
        _origin=located.mean(axis=0),
        _functions=functions,
        _crs=sites.crs,
        _options=BuildOptions(n_vectors, method, seed),
    )


def with_anisotropy(
    basis: Basis, anisotropy: Anisotropy, rows: Rows, placement: Placement
) -> Basis:
    """Rebuild a basis on the kept rows at this anisotropy, with its kernel, method and size."""
    like = basis._first if isinstance(basis, SampleBasis) else basis
    assert isinstance(like, KernelBasis)
    sites = read_sites(rows.sites)._replace(crs=like._crs)
    n_sites = int(rows.keep.sum())
    options = {"lonlat": like.lonlat, "kernel": like.kernel, **like._options._asdict()}
    build: Callable[..., KernelBasis] = partial(
        build_basis, sites, **options, anisotropy=anisotropy, devices=placement.algebra
    )
    if isinstance(basis, SampleBasis):
        return build_samples(
            build, sites, rows.keep, rows.blocks, basis._samples, n_sites, placement
        )
    return build(rows.keep, n_sites=n_sites)
