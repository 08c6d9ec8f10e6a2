"""What a model's arguments ask for, taken together."""

from collections.abc import Mapping

from jesf.spec import ModelSpec
from jesf.terms import OPTIONAL, Term

Asked = Mapping[type[Term], object]  # the user's argument for each kind of term


def asked_terms(options: Mapping[str, object]) -> Asked:
    """What each kind of term takes from a model's arguments, if they ask for it."""
    asked = {kind: kind.asked_in(options) for kind in OPTIONAL}
    return {kind: value for kind, value in asked.items() if value is not None}


def idle_of_terms(options: Mapping[str, object]) -> dict[str, bool]:
    is_constant = options["varying"] is None
    return {
        f"{name} has no effect without varying": bool(options[name]) and is_constant
        for name in ("center_varying", "varying_select")
    }


def default_variance(asked: Asked, is_extended: bool) -> str:
    """The default estimate of σ²: Eq. 23 for the paper's own model, and otherwise REML's.

    Eq. 23 is low by edf / n, which is small only in that model.
    """
    return "reml" if asked or is_extended else "paper"


def idle_variance(spec: ModelSpec, variance: str | None) -> dict[str, bool]:
    is_idle = variance is not None and not spec.family.is_linear
    return {f"variance has no effect with family={spec.family_name!r}": is_idle}


def idle_in(spec: ModelSpec, asked: Asked) -> dict[str, bool]:
    """For each reason why an argument not at its default may be ignored, whether it holds."""
    default = ModelSpec(spec.model)
    is_plain = spec.family.is_linear and spec.select == "all" and not (asked or spec.local)
    return {
        "spatial_test='gaussian' has no test for this model": (
            spec.spatial_test == "gaussian" and not is_plain
        ),
        "n_neighbors has no effect without local=True": (
            spec.n_neighbors != default.n_neighbors and not spec.local
        ),
        "local_kernel has no effect without local=True": (
            spec.local_kernel != default.local_kernel and not spec.local
        ),
        f"criterion has no effect with select={spec.select!r}": (
            spec.criterion != default.criterion and spec.select in ("all", "correlation")
        ),
        f"min_correlation has no effect with select={spec.select!r}": (
            spec.min_correlation != default.min_correlation and spec.select != "correlation"
        ),
    }
