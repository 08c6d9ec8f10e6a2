"""What all responses of a fit share."""

from collections.abc import Hashable
from dataclasses import dataclass

from jesf.basis.record import Basis
from jesf.errors import Errors
from jesf.inference.extent import Distances, Extent
from jesf.inputs.rows import Labels, Rows
from jesf.spec import ModelSpec
from jesf.terms.layout import Layout


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: ModelSpec
    layout: Layout
    errors: Errors
    precision: str  # of the pass over the rows that fitted it
    extent: Extent = ()

    @property
    def basis(self) -> Basis:
        return self.layout.basis

    @property
    def labels(self) -> Labels:
        return self.layout.setting.labels

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names of X's columns, with the intercept."""
        return self.layout.setting.names

    def distances(self, rows: Rows) -> Distances:
        return Distances(self.basis, self.extent, rows)
