"""Fast eigenvector spatial filtering (ESF) and random-effects ESF, in JAX."""

from importlib import import_module as _import_module
from types import ModuleType as _Module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jesf import core, datasets
from jesf._version import __version__ as __version__
from jesf.basis.build import moran_basis
from jesf.basis.graph import graph_basis
from jesf.basis.record import Basis
from jesf.dependence.moran import MoranTest, moran_test
from jesf.messages import JesfWarning
from jesf.models.areal import spatial_error, spatial_lag
from jesf.models.esf import esf
from jesf.models.quantile import quantile_resf
from jesf.models.resf import resf
from jesf.models.screening import spatial_test
from jesf.results.comparison import compare
from jesf.results.fit import Fit
from jesf.results.loading import load
from jesf.simulation import Simulation, simulate

if _TYPE_CHECKING:
    from jesf import plot as plot
    from jesf import sklearn as sklearn

__all__ = [
    "Basis",
    "Fit",
    "JesfWarning",
    "MoranTest",
    "Simulation",
    "compare",
    "core",
    "datasets",
    "esf",
    "graph_basis",
    "load",
    "moran_basis",
    "moran_test",
    "quantile_resf",
    "resf",
    "simulate",
    "spatial_error",
    "spatial_lag",
    "spatial_test",
]


def __getattr__(name: str) -> _Module:
    if name in ("plot", "sklearn"):  # slow to import, and matplotlib is optional
        return _import_module(f"jesf.{name}")
    raise AttributeError(f"module 'jesf' has no attribute {name!r}")
