"""Sums of the mean over rows, with intervals from joint draws that are never kept."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.containers.regions import Regions
from jesf.inputs.tables.values import row_blocks
from jesf.messages import warn, which
from jesf.results.model import FittedModel
from jesf.results.prediction import on_scale_of_y
from jesf.results.sampling import OneResponse, Sampling
from jesf.results.tables import as_labels
from jesf.runtime.randomness import BalancedNormals

N_PAIRS = 500  # antithetic pairs of draws, on opposite sides of the posterior mean
N_NOISE_NODES = 5
# The share of the distance from the data that counts in a sum. The widening at one site is made
# for the worst places, and a sum averages over all. `python -m benchmarks.totals calibration`
# measures the result.
WIDENING_OF_TOTALS = 0.3
COLUMNS = "estimate", "std_error", "conf_low", "conf_high"


def _mean(model: FittedModel, response: OneResponse, eta: np.ndarray) -> np.ndarray:
    """The mean of y at η. Under a transform that takes quadrature over the noise."""
    inverse = partial(on_scale_of_y, model, response.estimates)
    if model.spec.transform is None:
        return inverse(eta)
    nodes = model.spec.family.link.quadrature(eta, response.estimates.sigma**2, N_NOISE_NODES)
    return np.asarray(sum(weight * inverse(node) for weight, node in nodes))


def _draws(model: FittedModel, response: OneResponse, areas: sparse.csc_array) -> np.ndarray:
    """Draws (regions, draws) of one response's totals, given its rows' areas (regions, rows)."""
    parts = list[np.ndarray]()
    centre = response.sampler.centre[:, None]
    for deviations in response.sampler.deviations(BalancedNormals(response.rng, N_PAIRS)):
        totals = np.zeros((2, areas.shape[0], deviations.shape[1]))
        for block in row_blocks(len(centre), 16 * deviations.shape[1]):  # to stay in cache
            for total, side in zip(totals, (np.add, np.subtract), strict=True):
                eta = side(centre[block], deviations[block])
                total += areas[:, block] @ _mean(model, response, eta)
        parts.extend(totals)
    return np.hstack(parts)


def _warn_of_infinite(sampling: Sampling, flagged: np.ndarray) -> None:
    cause = "The linear predictor is too uncertain at some rows."
    if sampling.model.spec.transform is not None:
        cause = "Under a negative power y has no mean; the model of log y has one."
    if flagged.any():
        warn(f"The total is infinite for {which(sampling.responses, flagged)}. {cause}")


def total(sampling: Sampling, regions: Regions, level: float, seed: int) -> pd.DataFrame:
    n_regions, n_responses = len(regions.labels), len(sampling.responses)
    summaries = np.full((n_responses, n_regions, len(COLUMNS)), np.nan)
    areas = regions.as_matrix()
    for response in replace(sampling, widening=WIDENING_OF_TOTALS * sampling.widening).each(
        seed, "total"
    ):
        with np.errstate(over="ignore", invalid="ignore"):
            draws = _draws(sampling.model, response, areas[:, response.chosen])
            limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
            summaries[response.position] = np.transpose(
                [draws.mean(axis=1), draws.std(axis=1), *limits]
            )
    _warn_of_infinite(sampling, np.isinf(summaries[..., 0]).any(axis=1))
    summaries[:, areas @ ~sampling.rows.keep > 0] = np.nan
    summaries[:, areas.sum(axis=1) == 0] = 0
    table = regions.labels.iloc[np.tile(np.arange(n_regions), n_responses)].reset_index(drop=True)
    table.insert(0, "response", np.repeat(as_labels(sampling.responses), n_regions))
    table[list(COLUMNS)] = summaries.reshape(-1, len(COLUMNS))
    return table.infer_objects()
