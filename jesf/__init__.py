"""Fast eigenvector spatial filtering (ESF) and random-effects ESF, in JAX."""

from jesf import core, datasets
from jesf.basis.build import moran_basis
from jesf.basis.record import Basis
from jesf.dependence.moran import MoranTest, moran_test
from jesf.inputs.messages import JesfWarning
from jesf.models.esf import esf
from jesf.models.resf import resf
from jesf.results.fit import Fit
from jesf.simulation import Simulation, simulate

__version__ = "0.1.0"
__all__ = [
    "Basis",
    "Fit",
    "JesfWarning",
    "MoranTest",
    "Simulation",
    "core",
    "datasets",
    "esf",
    "moran_basis",
    "moran_test",
    "resf",
    "simulate",
]
