"""A random intercept for each distinct site, for data with repeated visits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jesf.basis.knots import distinct
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host
from jesf.messages import check_choice
from jesf.passes.sources import Partition, Source
from jesf.runtime.placement import Placement
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting
from jesf.terms.factor import Factor


def _as_index(sites: np.ndarray) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(list(sites.T + 0.0))  # adding zero merges -0.0 with 0.0


def _sites_of(partition: Partition, placement: Placement) -> np.ndarray:
    return distinct(on_host(partition.rows.sites)[partition.rows.keep])[0]


def _united(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return distinct(np.vstack([first, second]))[0]


@dataclass(frozen=True, eq=False)
class Site(Factor):
    sites: np.ndarray  # (levels, D)

    option = "site_effects"

    @classmethod
    def asked_in(cls, options: Mapping[str, object]) -> object:
        check_choice(cls.option, options[cls.option], (True, False))
        return options[cls.option] or None

    @classmethod
    def survey(cls, asked: Any, source: Source, placement: Placement) -> np.ndarray:
        return source.total(_sites_of, placement, _united)

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        if any(grouping.name == "site" for grouping in setting.labels.groups):
            raise ValueError(
                "site_effects=True adds a grouping named 'site', and groups has one of that name. "
                "Keep one of them, or rename the column."
            )
        return [cls(setting, "site", asked)]

    @property
    def n_levels(self) -> int:
        return len(self.sites)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        return tuple(map(tuple, self.sites.tolist()))

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return _as_index(self.sites)

    def levels(self, rows: Rows) -> np.ndarray:
        return np.asarray(self._index.get_indexer(_as_index(on_host(rows.sites))))

    def to_record(self) -> Record:
        return {"sites": self.sites}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "site", fields.array("sites", None, None))
