"""What all responses of a fit share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jesf.basis.record import Basis
from jesf.core.families import FAMILIES, Family
from jesf.inputs.covariates import Standard
from jesf.inputs.rows import Labels
from jesf.passes.features import Features
from jesf.passes.gathering import Designs
from jesf.passes.levels import Levels


class Anchors(NamedTuple):
    """The training rows from which a local error is kriged."""

    x: np.ndarray
    sites: np.ndarray
    residuals: np.ndarray  # (n, R) from Xβ + Eγ; NaN where a response has no value


@dataclass(frozen=True)
class Model:
    options: dict[str, Any]  # "model" is "resf" or "esf"; the rest are its arguments
    terms: tuple[Hashable, ...]
    labels: Labels
    standard: Standard
    basis: Basis
    designs: Designs
    varying: tuple[int, ...] = ()  # positions among the terms
    levels: Levels | None = None
    anchors: Anchors | None = None

    @property
    def is_random(self) -> bool:
        return bool(self.options["model"] == "resf")

    @property
    def family(self) -> Family | None:
        """None if Gaussian."""
        return FAMILIES.get(self.options["family"])

    def features(self, precision: str, *, defer: bool = True) -> Features:
        multipliers, _ = self.standard.columns(self.varying)
        return self.basis._features(precision, defer=defer).vary(multipliers, precision)
