"""The table of correlations between the responses' fields."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jesf.engine.estimates import Estimates
from jesf.engine.records import take
from jesf.engine.steps import Algebra
from jesf.inference.broad_patterns import broad_patterns
from jesf.inference.correlations import MAX_RESPONSES, FittedFields, correlate
from jesf.inference.discoveries import false_discovery_rates
from jesf.inference.significance import Tests
from jesf.results.model import FittedModel
from jesf.results.tables import as_labels
from jesf.runtime.placement import Placement

# A response counts as having a field only if it is below both. They are strict, since responses
# that pass by chance would be selected for their shared noise.
EVIDENCE = {"spatial_p": 0.01, "spatial_q": 0.05}


def check_pairs(n_responses: int, is_random: bool) -> None:
    if not is_random:
        raise ValueError("correlations needs the random fields of resf; those of esf are fixed.")
    if n_responses < 2:
        raise ValueError("correlations needs at least two responses, and this fit has only one.")
    if n_responses > MAX_RESPONSES:
        n_pairs, most = (count * (count - 1) // 2 for count in (n_responses, MAX_RESPONSES))
        raise ValueError(
            f"{n_responses:,} responses make {n_pairs:,} pairs, and correlations takes at most "
            f"{most:,}. Pick a subset of up to {MAX_RESPONSES:,}, such as those with the highest "
            "spatial_z: fits[names].correlations()."
        )


def _fitted_alone(
    model: FittedModel, estimates: Estimates, placement: Placement
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors' coefficients (R, L) and all variances (R, N + Q), without any latent factors."""
    layout = model.layout
    variances = estimates.variances.copy()
    if estimates.fields_alone is None:
        deviations = estimates.posterior(layout, placement).deviations()
        return deviations[:, layout.effects_of(0)], variances
    variances[:, layout.variances_of(0)] = estimates.fields_alone[:, 1]
    return estimates.fields_alone[:, 0], variances


def correlations(
    model: FittedModel,
    estimates: Estimates,
    responses: Sequence[Hashable],
    spatial_tests: Tests,
    noise_covariances: np.ndarray,
    placement: Placement,
) -> pd.DataFrame:
    gammas, variances = _fitted_alone(model, estimates, placement)
    has_field = np.isfinite(gammas).all(axis=1) & gammas.any(axis=1)
    has_field &= variances[:, model.layout.variances_of(0)].any(axis=1)
    for name in EVIDENCE.keys() & spatial_tests.keys():
        has_field &= ~(spatial_tests[name] >= EVIDENCE[name])
    estimated, statistics = np.full((2, *noise_covariances.shape), np.nan)
    if has_field.sum() > 1:
        algebra = Algebra(model.layout, placement.quiet)
        among = np.ix_(has_field, has_field)
        fields = FittedFields(estimates.designs, gammas / estimates.divisor[:, None], variances)
        maps = broad_patterns(model.basis, model.extent, placement.quiet)
        matrices = correlate(algebra, take(fields, has_field), maps, noise_covariances[among])
        estimated[among], statistics[among] = matrices
    pairs = np.triu_indices(len(responses), 1)
    labels = pd.Series(as_labels(responses))
    labels = labels.infer_objects().array
    p = 2 * special.ndtr(-np.abs(statistics[pairs]))
    columns = {
        "first": labels[pairs[0]],
        "second": labels[pairs[1]],
        "correlation": estimated[pairs],
        "statistic": statistics[pairs],
        "p_value": p,
        "q_value": false_discovery_rates(p),
    }
    return pd.DataFrame(columns)
