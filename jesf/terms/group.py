"""A random intercept for each level of a grouping that the user gives."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jesf.inputs.rows import Rows
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting
from jesf.terms.factor import RandomIntercepts


@dataclass(frozen=True)
class Group(RandomIntercepts):
    position: int  # among the fit's groupings

    option = "groups"

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [
            cls(setting, grouping.name, k) for k, grouping in enumerate(setting.labels.plain_groups)
        ]

    @property
    def labels(self) -> tuple[Hashable, ...]:
        return self.setting.labels.groups[self.position].levels

    def levels(self, rows: Rows) -> np.ndarray:
        assert rows.groups is not None
        return rows.groups[:, self.position]

    def identities(self, rows: Rows) -> np.ndarray:
        assert rows.new_levels is not None
        return rows.new_levels[:, [self.position]]

    def to_record(self) -> Record:
        return {"position": self.position}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        position = fields.index("position", len(setting.labels.plain_groups))
        return cls(setting, setting.labels.groups[position].name, position)
