"""Moran's coefficient (Eq. 1) and its test."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from jesf.annotations import Alternative, KernelName
from jesf.core.kernels import Kernel
from jesf.dependence.weights import Strip, Weights, tracked
from jesf.inputs.containers import unpack
from jesf.inputs.roles.sites import decide_lonlat, find_coords, read_sites, to_space
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.cf import decoded_values
from jesf.inputs.tables.columns import (
    Matrix,
    as_columns,
    check_lengths,
    resolve,
    shared_index,
    to_pandas,
    users_index,
)
from jesf.inputs.tables.libraries import is_anndata
from jesf.inputs.tables.values import find_gaps, on_host
from jesf.messages import check_choice, counted, warn
from jesf.passes.sources import group_gaps
from jesf.runtime.compilation import float64
from jesf.runtime.placement import Placement, place
from jesf.runtime.progress import tracking

ALTERNATIVES = ("greater", "less", "two-sided")
LEAST_ROWS = 4
BLOCK_VALUES = 2**22
KERNEL_COLUMNS = 256  # the fewest in a block, since each block evaluates the n² kernel anew


@dataclass(frozen=True)
class MoranTest:
    """The result of Moran's test: floats for one response, and arrays (R,) for many.

    Attributes:
        statistic: Moran's I. It is NaN for a constant.
        z: Its distance from its mean under independence, in standard deviations.
        p_value: From the normal distribution of z.
    """

    statistic: float | np.ndarray
    z: float | np.ndarray
    p_value: float | np.ndarray

    @staticmethod
    def _of(statistic: np.ndarray, z: np.ndarray, alternative: str, flat: bool) -> "MoranTest":
        tail = {"greater": -z, "less": z, "two-sided": -np.abs(z)}[alternative]
        p_value = special.ndtr(tail) * (2 if alternative == "two-sided" else 1)
        return MoranTest(*(float(a[0]) if flat else a for a in (statistic, z, p_value)))


class MoranForms(NamedTuple):
    """Quadratic forms in U = (W + W') / 2, of P design columns Z and R tested columns e."""

    n_rows: int
    total: float  # 1'U1
    squares: float  # tr U²
    row_squares: float  # 1'U²1
    ratio: np.ndarray  # (R,) e'Ue / e'e
    powers: np.ndarray  # (3, P, P) Z'Z, Z'UZ and Z'U²Z


def quadratic_forms(strips: Iterable[Strip], n_design: int) -> MoranForms:
    n_rows = 0
    total = squares = row_squares = np.float64(0)
    numerator = denominator = np.zeros(())  # of the ratio
    powers = np.zeros((3, n_design, n_design))
    for strip in strips:
        z, e = np.split(strip.columns, [n_design], 1)
        uz, ue = np.split(strip.lagged, [n_design], 1)
        n_rows += len(strip.sums)
        total += strip.sums.sum()
        squares += strip.squares
        row_squares += strip.sums @ strip.sums
        numerator = numerator + (e * ue).sum(0)
        denominator = denominator + (e * e).sum(0)
        powers += np.stack([z.T @ z, z.T @ uz, uz.T @ uz])
    ratio = numerator / np.where((denominator > 0) & (total > 0), denominator, np.nan)
    return MoranForms(n_rows, total or np.nan, squares, row_squares, ratio, powers)


def _z(deviation: float | np.ndarray, variance: float | np.ndarray) -> np.ndarray:
    return np.asarray(deviation / np.sqrt(np.where(variance > 0, variance, np.nan)))


def randomisation_z(forms: MoranForms, kurtosis: np.ndarray) -> np.ndarray:
    """The z-score of Moran's I, by Cliff and Ord's moments over all permutations of the values."""
    n = float(forms.n_rows)
    s0 = forms.total
    s1 = 2 * forms.squares
    s2 = 4 * forms.row_squares
    second = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    second -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = second / ((n - 1) * (n - 2) * (n - 3) * s0**2) - 1 / (n - 1) ** 2
    return _z(n / s0 * forms.ratio + 1 / (n - 1), variance)


def residual_z(forms: MoranForms, ratio: float, root: np.ndarray) -> float:
    """The z-score of Moran's I for residuals with covariance σ² R, R = I - Z root' root Z'.

    The moments are Cliff and Ord's exact ones when R is a projection, as for least squares.
    """
    gram, once, twice = forms.powers
    inverse = root.T @ root
    dof = forms.n_rows - np.sum(inverse * gram)
    mean = -np.sum(inverse * once) / dof
    # The trace of ((U - mean) R)², expanded.
    inner = inverse @ (once - mean * gram)
    trace = forms.squares + forms.n_rows * mean**2 + np.sum(inner * inner.T)
    trace -= 2 * np.sum(inverse * (twice - 2 * mean * once + mean**2 * gram))
    return float(_z(ratio - mean, 2 * trace / (dof * (dof + 2))))


def normalised(values: np.ndarray) -> np.ndarray:
    """Scale each column to a largest magnitude of one, so powers neither overflow nor vanish."""
    size = np.abs(values).max(axis=0)
    return np.asarray(values / np.where(size > 0, size, 1))


def _test_columns(
    matrix: Matrix,
    rows: np.ndarray,
    responses: np.ndarray,
    weights: Weights,
    points: np.ndarray,
    placement: Placement,
) -> np.ndarray:
    """Moran's I and its z on `rows`, (2, responses). One block of columns is dense at a time."""
    multiply = weights.among(rows, points[rows], placement)
    least = KERNEL_COLUMNS if isinstance(weights.kind, str) and weights.kind == "kernel" else 1
    width = max(BLOCK_VALUES // len(rows), least)
    blocks = np.split(responses, range(width, len(responses), width))
    parts = []
    with tracking(len(rows) * len(blocks), "rows", placement.progress) as progress:
        for block in blocks:
            centred = on_host(matrix[:, block][rows])
            centred = centred - centred[0]  # which leaves a constant exactly zero
            centred = normalised(centred - centred.mean(axis=0))
            forms = quadratic_forms(tracked(multiply(centred.__getitem__), progress), 0)
            spread = np.mean(centred**2, axis=0)
            kurtosis = np.mean(centred**4, axis=0) / np.where(spread > 0, spread, 1) ** 2
            parts.append([len(rows) / forms.total * forms.ratio, randomisation_z(forms, kurtosis)])
    return np.hstack(parts)


def moran_test(
    values: Any,
    coords: Any = None,
    *,
    weights: Any = "kernel",
    n_neighbors: int = 8,
    kernel: KernelName | Kernel = "exponential",
    kernel_range: float | None = None,
    lonlat: bool | None = None,
    alternative: Alternative = "greater",
    progress: bool | None = None,
) -> MoranTest:
    """Test raw values for spatial dependence, by Moran's coefficient under randomisation.

    For the residuals of a model use `Fit.moran_test`.

    Args:
        values: (n,) or (n, R), an AnnData or a cube. Each column is tested on the rows that it has.
        coords: Sites (n, D). They are not needed with a matrix of your own as `weights`.
        weights: "kernel", which costs n² operations; "knn", for binary weights to the `n_neighbors`
            nearest sites; or a SciPy sparse or libpysal matrix, whose ids are matched to the pandas
            index of `values`, or to its `obs_names`.
        n_neighbors: The number of neighbours for "knn".
        kernel: For "kernel", as in `moran_basis`.
        kernel_range: Its range. By default the longest edge of the sites' minimum spanning tree.
        lonlat: Whether `coords` are degrees of longitude and latitude.
        alternative: "greater" (positive dependence), "less" or "two-sided".
        progress: Whether to show a bar, as for `resf`.

    Returns:
        A `MoranTest`, with floats for one response and arrays (R,) for many.

    Raises:
        ValueError: For a bad option, arguments whose numbers of rows differ, or under four rows.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> jesf.moran_test(tracts["CMEDV"], tracts[["x", "y"]], weights="knn").p_value < 0.001
        True
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    with float64():
        arguments = unpack(Arguments(values, coords=coords), needs_sites=isinstance(weights, str))
        given = decoded_values(arguments.y), resolve(arguments.coords, arguments.data, "coords")
        placement = place(progress=progress)
        obs_names = arguments.data.index if is_anndata(values) else None
        values, coords = map(to_pandas, given)
        index = users_index(shared_index({"values": values, "coords": coords}), given)
        index = obs_names if index is None else index
        matrix, names, flat = as_columns(values, "values", keep_sparse=True)
        matrix = matrix.tocsc() if sparse.issparse(matrix) else matrix  # it is read by columns
        n_rows = matrix.shape[0]
        chosen = Weights.read(weights, n_rows, index, n_neighbors, kernel, kernel_range)
        keep = np.ones(n_rows, bool)
        points = np.empty((n_rows, 0))
        if chosen.needs_sites:
            sites = read_sites(find_coords(coords, None))
            if arguments.in_degrees:
                sites = sites._replace(geographic=True)
            check_lengths({"coords": sites.values.shape, "values": matrix.shape})
            keep = sites.complete
            points = on_host(to_space(sites.values, decide_lonlat(sites, lonlat)))
        if keep.sum() < LEAST_ROWS:
            raise ValueError(f"Too few rows: Moran's test needs {LEAST_ROWS}; got {keep.sum()}.")
        gaps = find_gaps(matrix, "values", names)
        if gaps or not keep.all():
            n_values = counted(sum(map(len, gaps.values())), "missing value")
            warn(f"Dropped {n_values}, and {counted(np.sum(~keep), 'row')} without coords.")
        statistic, z = np.full((2, matrix.shape[1]), np.nan)
        lacking, pattern = group_gaps(gaps, matrix.shape[1])
        for number, missing in enumerate(lacking):
            rows = np.setdiff1d(np.flatnonzero(keep), missing)
            responses = np.flatnonzero(pattern == number)
            if len(rows) < LEAST_ROWS or not responses.size:
                continue
            tested = _test_columns(matrix, rows, responses, chosen, points, placement)
            statistic[responses], z[responses] = tested
    return MoranTest._of(statistic, z, alternative, flat)
