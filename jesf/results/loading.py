"""Opening a saved fit or basis."""

import os
from collections.abc import Callable, Mapping

from jesf.basis.record import Basis
from jesf.basis.samples import read_basis
from jesf.results.fit import Fit
from jesf.results.responses import Notes
from jesf.results.saving import read_fit
from jesf.storage.fields import Fields
from jesf.storage.files import read_file


def _build(fields: Fields) -> Fit | Basis:
    basis = read_basis(fields.record("basis"))
    if not fields.has("fit"):
        return basis
    saved = read_fit(fields.record("fit"), basis)
    notes = Notes(
        dict(saved.spatial_tests),
        dict(saved.residual_tests),
        saved.checksums,
        saved.weight_checksums,
        noise=saved.noise_covariances,
    )
    return Fit._of(saved.model, saved.estimates, notes=notes)


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., object]] | None = None
) -> Fit | Basis:
    """Read a fit or a basis that `save` wrote, in this release or any earlier one.

    No code in the file is run.

    Args:
        path: The file.
        functions: Your own functions that the formula calls, by their names there, and under
            "kernel" your own kernel.

    Returns:
        The `Fit` or the `Basis`. A fit prints and predicts as it did, but holds no training rows.
        For a type checker, follow it with `assert isinstance(fit, jesf.Fit)`.

    Raises:
        ValueError: If the file is damaged, is of a later release, or needs a function that was not
            given.
        OSError: If it cannot be read.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> fit.save("boston.jesf")
        >>> jesf.load("boston.jesf").terms
        ['Intercept', 'RM', 'AGE']
    """
    return read_file(path, functions or {}, _build)
