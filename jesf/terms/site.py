"""A random intercept for each distinct site, for data with repeated visits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from jesf.basis.knots import distinct
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host
from jesf.messages import check_choice
from jesf.passes.sources import Partition, Source
from jesf.runtime.placement import Placement
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting
from jesf.terms.factor import Factor


def _keys(sites: np.ndarray) -> np.ndarray:
    """(n,) each site's bytes. Dask's threads can share these, but not a pandas index."""
    values = np.ascontiguousarray(sites, np.float64) + 0.0  # adding zero merges -0.0 with 0.0
    return values.view(f"V{values.itemsize * values.shape[1]}")[:, 0]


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
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys in order, and the level of each."""
        keys = _keys(self.sites)
        order = np.argsort(keys)
        return keys[order], order

    def levels(self, rows: Rows) -> np.ndarray:
        known, levels = self._sorted
        keys = _keys(on_host(rows.sites))
        places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[places] == keys, levels[places], -1)

    def to_record(self) -> Record:
        return {"sites": self.sites}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "site", fields.array("sites", None, None))
