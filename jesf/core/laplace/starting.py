"""Where the rounds begin: at the mean of y, with no variance in any term."""

import jax.numpy as jnp
from jax import Array

from jesf.core.laplace.hyperparameters import first_trust
from jesf.core.laplace.records import (
    FixedInputs,
    Iterate,
    LaplaceOptions,
    Point,
    Response,
    Shared,
    Survey,
)
from jesf.core.priors import OFF, Theta
from jesf.families import Family

FEW_EVENTS = 30


def _is_rare(family: Family, shared: Shared, survey: Survey) -> Array:
    """Whether a discrete response has too few events to estimate its overdispersion.

    With so few, a dispersion or a size has two solutions, or none.
    """
    is_overdispersed = shared.has_dispersion | any(
        parameter.plain for parameter in family.parameters
    )
    has_few = (survey.off_bounds.min() < FEW_EVENTS) & (survey.fractions == 0)
    return has_few & is_overdispersed & family.is_discrete


def start(model: LaplaceOptions, shared: Shared, given: FixedInputs, survey: Survey) -> Response:
    family = model.family
    n_random = len(given.selected)
    n_priors = len(model.priors)
    of_offset = family.link.predictor(survey.exposure / survey.weight)
    level = family.link.predictor(survey.mean) - jnp.where(jnp.isfinite(of_offset), of_offset, 0)
    n_variances = len(shared.structure.owners)
    effects = jnp.pad(level * shared.ones, (n_random, n_variances - n_random))
    is_plain = _is_rare(family, shared, survey)
    working = [
        parameter.to_working(
            jnp.where(is_plain, parameter.plain or parameter.start, parameter.start), survey.mean
        )
        for parameter in family.parameters
    ]
    theta = Theta(jnp.full(n_priors, OFF, level.dtype), jnp.zeros(n_priors))
    point = Point(theta, jnp.array(working, level.dtype))
    zero = jnp.zeros((), int)
    at = Iterate(
        effects=effects,
        step=jnp.zeros_like(effects),
        weight_change=jnp.zeros_like(level),
        point=point,
        lengths=jnp.ones(n_variances),
        ceiling=jnp.zeros(n_priors),
        trust=first_trust(point),
        dispersion=jnp.ones_like(level),
        is_plain=is_plain,
        n_revivals=zero,
        n_rounds=zero,
        accuracy=shared.accuracy,
        ending=zero,
    )
    return Response(given, survey, at)
