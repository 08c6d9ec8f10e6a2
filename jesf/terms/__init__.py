"""Private: the random parts of the linear predictor, one kind a file, and their layout."""

from jesf.terms.autoregressive import AutoregressiveTerm, Lag
from jesf.terms.base import Term
from jesf.terms.group import Group
from jesf.terms.levels import ReplicateField, Replicates, Samples
from jesf.terms.site import Site
from jesf.terms.smooth import Smooth
from jesf.terms.spatial import Spatial
from jesf.terms.time import SpaceTime, Time
from jesf.terms.varying import Varying

__all__ = ["KINDS", "OPTIONAL", "Spatial", "Term"]

# Each is asked for by the argument of resf that its `option` names.
OPTIONAL: tuple[type[Term], ...] = (
    *(Varying, Smooth, Time, SpaceTime, ReplicateField),
    *(Group, Site, Samples, Replicates),
)
SPATIAL: tuple[type[Term], ...] = (Spatial, AutoregressiveTerm, Lag)  # a model has one, first
KINDS = {kind.option: kind for kind in SPATIAL + OPTIONAL}
