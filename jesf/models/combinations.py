"""Which options cannot go together."""

from typing import Any

from jesf.basis.record import Basis, GraphBasis
from jesf.core.families import FAMILIES
from jesf.inputs.messages import check_choice
from jesf.inputs.partitions import is_partitioned
from jesf.inputs.rows import Arguments
from jesf.passes.placement import Placement

REFUSED = {
    "family": ("groups", "varying", "local", "select", "float32", "dask"),
    "local": ("groups", "varying", "weights", "graph", "float32", "dask"),
    "dask": ("groups", "graph"),
}


def check_combination(
    arguments: Arguments, basis: Basis | None, placement: Placement, options: dict[str, Any]
) -> None:
    family, select = options["family"], options.get("select", "all")
    check_choice("family", family, ("gaussian", *FAMILIES))
    in_use = {
        "family": family != "gaussian" and f"family={family!r}",
        "select": select != "all" and f"select={select!r}",
        "local": options.get("local") and "local=True",
        "varying": options.get("varying") is not None and "varying=",
        "groups": arguments.groups is not None and "groups=",
        "weights": arguments.weights is not None and "weights=",
        "graph": isinstance(basis, GraphBasis) and "a graph basis",
        "dask": is_partitioned(arguments) and "Dask input",
        "float32": placement.precision == "float32"
        and "precision='float32' (on a TPU, pass devices='cpu')",
    }
    for first, others in REFUSED.items():
        for second in others:
            if in_use[first] and in_use[second]:
                raise ValueError(
                    f"{in_use[first]} is not supported together with {in_use[second]}."
                )
    if options["model"] == "resf" and isinstance(basis, Basis) and basis.eigenvalues[-1] <= 0:
        raise ValueError(
            "resf takes its prior variances from the eigenvalues, and this basis has negative "
            "ones. Use esf, or a graph basis with sign='positive'."
        )
