"""A random intercept for each distinct site, for data with repeated visits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from jesf.basis.knots import distinct
from jesf.basis.ties import FLOAT64_ROUNDING, find_near, merge_near
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.messages import check_choice
from jesf.passes.sources import Partition, Source
from jesf.runtime.placement import Placement
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting
from jesf.terms.factor import RandomIntercepts

SAME_SITE = 1e-9  # of the map's width: a millimetre in a thousand kilometres


def _tolerance(sites: np.ndarray) -> float:
    """The distance within which two sites differ only by rounding."""
    return float(SAME_SITE * np.ptp(sites, axis=0).max() + FLOAT64_ROUNDING * np.abs(sites).max())


def _sites_of(partition: Partition, placement: Placement) -> np.ndarray:
    return distinct(on_host(partition.rows.sites)[partition.rows.keep])[0]


def _united(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return distinct(np.vstack([first, second]))[0]


@dataclass(frozen=True, eq=False)
class Site(RandomIntercepts):
    sites: np.ndarray  # (levels, D)

    option = "site_effects"
    if_no_repeats = (
        " If the visits to a site differ a little in their coords, pass groups= with a label for "
        "each site, or give them the same coords."
    )

    @classmethod
    def asked_in(cls, options: Mapping[str, object]) -> object:
        check_choice(cls.option, options[cls.option], (True, False))
        return options[cls.option] or None

    @classmethod
    def survey(cls, asked: Any, source: Source, placement: Placement) -> np.ndarray:
        sites = source.total(_sites_of, placement, _united)
        return merge_near(sites, _tolerance(sites))

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        if setting.labels.blocks == "samples":
            raise ValueError(
                "site_effects=True is not supported together with samples, whose coords do not "
                "name a site. Pass groups='sample:site', with a column that labels the sites."
            )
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
    def _tree(self) -> KDTree:
        return KDTree(self.sites)

    def levels(self, rows: Rows) -> np.ndarray:
        return find_near(self._tree, on_host(rows.sites), _tolerance(self.sites))

    def identities(self, rows: Rows) -> np.ndarray:
        return on_host(rows.sites)

    def to_record(self) -> Record:
        return {"sites": self.sites}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "site", fields.array("sites", None, None))
