"""A basis for each sample, such as a slide or an island."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jesf.basis.record import Basis, KernelBasis, NoPatternError, read_single_basis
from jesf.inputs.roles.sites import Sites
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import row_blocks
from jesf.messages import counted, listed
from jesf.passes.features import NO_VECTORS, Vectors
from jesf.passes.levels import rows_by_level
from jesf.passes.products import evaluate_vectors
from jesf.runtime.placement import Placement
from jesf.storage.fields import Fields, Record, require

RANK = 1e-8  # of the largest eigenvalue; a smaller one is rounding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampleBasis(Basis):
    """A basis for each sample. `basis[sample]` is None if the sample is too small for a field.

    The eigenvalues and the knots are those of the samples, one after the other.
    """

    knots: np.ndarray
    _samples: tuple[Hashable, ...]
    _parts: tuple[KernelBasis | None, ...]
    _n_sites: np.ndarray  # (J,) the number of sites on which each sample's vectors have unit length

    @staticmethod
    def _of(
        samples: Sequence[Hashable], parts: Sequence[KernelBasis | None], n_sites: np.ndarray
    ) -> "SampleBasis":
        present = [part for part in parts if part is not None]
        if not present:
            raise ValueError(
                f"None of the {counted(len(samples), 'sample')} has enough distinct sites for a "
                "field. For a random intercept alone, pass groups=."
            )
        return SampleBasis(
            eigenvalues=np.concatenate([part.eigenvalues for part in present]),
            method="samples",
            knots=np.vstack([part.knots for part in present]),
            kernel=present[0].kernel,
            lonlat=present[0].lonlat,
            anisotropy=present[0].anisotropy,
            _samples=tuple(samples),
            _parts=tuple(parts),
            _n_sites=n_sites,
        )

    def __getitem__(self, sample: Hashable) -> Basis | None:
        if sample not in self._samples:
            raise KeyError(f"The basis has no sample {sample!r}. It has {listed(self._samples)}.")
        return self._parts[self._samples.index(sample)]

    @property
    def _first(self) -> KernelBasis:
        return next(part for part in self._parts if part is not None)

    def _for_samples(self, samples: Sequence[Hashable]) -> "SampleBasis":
        """This basis restricted to a fit's samples, in the fit's order."""
        places = {sample: place for place, sample in enumerate(self._samples)}
        if unknown := [sample for sample in samples if sample not in places]:
            raise ValueError(
                f"The basis has no sample {listed(unknown)}. It has {listed(self._samples)}."
            )
        chosen = [places[sample] for sample in samples]
        return self._of(samples, [self._parts[place] for place in chosen], self._n_sites[chosen])

    def vectors(self, coords: Any = None, *, devices: Any = None) -> np.ndarray:
        raise ValueError(
            f"Each sample has vectors of its own: call basis[{self._samples[0]!r}].vectors(coords)."
        )

    def _describe(self) -> str:
        counts = [part.n_vectors for part in self._parts if part is not None]
        each = counted(max(counts), "vector")
        each = each if min(counts) == max(counts) else f"{min(counts):,} to {each}"
        n_small = len(self._parts) - len(counts)
        small = f", and {n_small:,} too small for a field" if n_small else ""
        kernel = getattr(self.kernel, "__name__", self.kernel)
        samples = counted(len(counts), "sample")
        direction = self.anisotropy.describe()
        return f"{samples} of {each}{small}, {kernel} kernel{direction}"

    def _read(self, coords: object) -> Sites:
        return self._first._read(coords, known=self.knots)

    def _recipe(self, *, defer: bool) -> Vectors:
        return NO_VECTORS

    def _of_levels(self, count: int) -> Sequence[Basis | None]:
        return self._parts

    def _to_record(self) -> Record:
        return {
            "method": self.method,
            "samples": list(self._samples),
            "n_sites": self._n_sites,
            "has_field": np.array([part is not None for part in self._parts]),
            "parts": [part._to_record() for part in self._parts if part is not None],
        }


def read_basis(fields: Fields) -> Basis:
    if fields.get("method", str) != "samples":
        return read_single_basis(fields)
    samples = fields.labels("samples")
    has_field = fields.array("has_field", len(samples), kind="b")
    n_sites = fields.array("n_sites", len(samples), kind="i")
    bases = list(map(read_single_basis, fields.records("parts")))
    present = [part for part in bases if isinstance(part, KernelBasis)]
    require(len(bases) == len(present) == has_field.sum(), "the bases are not those of the samples")
    require(len({(part.lonlat, part.knots.shape[1]) for part in present}) == 1, "the maps differ")
    require(all((part.eigenvalues > 0).all() for part in present), "an eigenvalue is negative")
    require((n_sites > 0).all(), "a sample has no sites")
    remaining = iter(present)
    return SampleBasis._of(
        samples, [next(remaining) if is_present else None for is_present in has_field], n_sites
    )


def orthonormal(basis: KernelBasis, sites: Matrix, placement: Placement) -> KernelBasis:
    """The eigenpairs of the Nyström kernel E Λ E' at these sites, after centring.

    They are orthonormal there, as an exact basis is. A sample's Gram matrix is then diagonal,
    and a Gaussian fit without weights or gaps need not factorise it.
    """
    recipe = basis._recipe(defer=False)
    size = basis.n_vectors
    totals, gram = np.zeros(size), np.zeros((size, size))
    for block in row_blocks(len(sites), size):
        vectors = evaluate_vectors(recipe, sites[block], placement)
        totals += vectors.sum(axis=0)
        gram += vectors.T @ vectors
    means = totals / len(sites)
    roots = np.sqrt(basis.eigenvalues)[:, None]
    values, axes = np.linalg.eigh(roots * (gram - np.outer(totals, means)) * roots.T)
    kept = np.flatnonzero(values > RANK * values[-1])[::-1]
    values, axes = values[kept], axes[:, kept]
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(kept))])  # fix the signs
    knots, kernel_means, projection = map(np.asarray, basis._functions)
    shift = projection @ (means / np.sum(projection**2, axis=0))  # its columns are orthogonal
    rotated = projection @ (roots * axes / np.sqrt(values))
    functions = type(basis._functions)._make((knots, kernel_means + shift, rotated))
    return replace(basis, eigenvalues=values, _functions=functions)


def build_samples(
    build: Callable[..., KernelBasis],
    sites: Sites,
    keep: np.ndarray,
    levels: np.ndarray,
    samples: Sequence[Hashable],
    n_sites: int,
    placement: Placement,
) -> SampleBasis:
    """Build a basis for each sample, each by `build(keep, n_sites=...)`.

    The kept sites may be a random subset of all `n_sites`.
    """
    parts: list[KernelBasis | None] = [None] * len(samples)
    counts = np.ones(len(samples), np.int64)
    n_kept = np.count_nonzero(keep)
    for level, rows in rows_by_level(levels, keep):
        counts[level] = round(len(rows) * n_sites / n_kept)
        try:
            part = build(keep & (levels == level), n_sites=int(counts[level]))
        except NoPatternError:
            continue
        is_approximate = part.method == "nystrom" and n_kept == n_sites
        parts[level] = orthonormal(part, sites.values[rows], placement) if is_approximate else part
    return SampleBasis._of(samples, parts, counts)
