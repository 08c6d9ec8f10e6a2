"""What all responses of a fit share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from jesf.basis.record import Basis
from jesf.inputs.covariates import Standard
from jesf.inputs.rows import Labels
from jesf.passes.gathering import Designs


@dataclass(frozen=True)
class Model:
    options: dict[str, Any]  # "model" is "resf" or "esf"; the rest are its arguments
    terms: tuple[Hashable, ...]
    labels: Labels
    standard: Standard
    basis: Basis
    designs: Designs

    @property
    def is_random(self) -> bool:
        return bool(self.options["model"] == "resf")
