"""The option `library_size`, and the warning for a fit that needs it."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from jesf.inputs.containers.library_size import with_covariate
from jesf.inputs.reading.training import Inputs
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import on_host, row_totals, sample_rows
from jesf.messages import check_choice, warn

LEAST_GENES = 20  # the total of fewer genes follows their individual patterns
LEAST_ROWS = 20  # to tell whether the totals vary over the map
LEAST_ZEROS = 0.02  # a share of y; with fewer it is not counts, nor their logs
SAMPLE_ROWS = 20_000
PROBED_VALUES = 2**18
PROXY_CORRELATION = 0.7  # a covariate with this rank correlation can stand in for the totals
NOTABLE_SPREAD = 0.05  # of the log total's spatial part
NOTABLE_SPREAD_OF_LOGS = 0.02  # normalising hides most of it, but not its effect on the tests
NOTABLE_Z = 4.0


def with_library_size(arguments: Arguments) -> Arguments:
    """Check `library_size` in unpacked arguments, and for Gaussian y add it as a covariate.

    A family's offset is left to `read_inputs`, which sees each partition.
    """
    check_choice("library_size", arguments.library_size, (None, True, False))
    family = arguments.family
    if not arguments.library_size:
        return arguments
    if family.weights_are_trials:
        raise ValueError(
            f"library_size is for counts and their logs, not for family={family.name!r}. Give the "
            "log of the totals as a covariate."
        )
    if not family.is_linear and arguments.offset is not None:
        raise ValueError("library_size=True makes the offset, so leave one of the two out.")
    if not family.is_linear:
        return arguments
    if arguments.origin is None:
        raise ValueError(
            "For Gaussian values library_size=True needs an AnnData that also holds their counts. "
            "Give the log of the totals as a covariate; or for raw counts, choose a family."
        )
    return with_covariate(arguments, arguments.origin.adata)


def warn_of_few_genes(n_genes: int) -> None:
    """Warn if a library size that the user did not ask for is the total of few genes."""
    if n_genes < LEAST_GENES:
        warn(
            f"The library size is the total of only {n_genes} genes, so one gene's pattern makes "
            "the others seem spatial. Pass offset= with the log of the totals of all genes, or "
            "choose library_size=True or False."
        )


def _looks_sequenced(y: Matrix, keep: np.ndarray) -> bool:
    """Whether y looks like counts or their logs: many responses, some zeros, nothing negative."""
    probe = y[sample_rows(keep, max(PROBED_VALUES // y.shape[1], 1))]
    values = probe.toarray() if sparse.issparse(probe) else np.asarray(probe)
    has_zeros = np.mean(values == 0) > LEAST_ZEROS
    return bool(y.shape[1] >= LEAST_GENES and has_zeros and not (values < 0).any())


def _spatial_spread(values: np.ndarray, sites: np.ndarray) -> float:
    """The root of the values' covariance between nearest neighbours, or zero if within chance."""
    nearest = KDTree(sites).query(sites, 2)[1]
    centred = values - values.mean()
    covariance = np.mean(centred[nearest[:, 0]] * centred[nearest[:, 1]])
    by_chance = np.var(centred) * np.sqrt(2 / len(values))  # many pairs come twice
    return float(np.sqrt(covariance)) if covariance > NOTABLE_Z * by_chance else 0.0


def warn_of_library_size(arguments: Arguments, inputs: Inputs) -> None:
    """Warn if an AnnData's totals vary over the tissue, and the model does not allow for them."""
    rows = inputs.rows
    is_undecided = arguments.library_size is None and rows.offset is None
    if arguments.origin is None or not is_undecided or not _looks_sequenced(rows.y, rows.keep):
        return
    totals = row_totals(rows.y)
    sample = sample_rows(rows.keep & (totals > 0), SAMPLE_ROWS)
    if len(sample) < LEAST_ROWS:
        return
    log_totals = np.log(totals[sample])
    spread = _spatial_spread(log_totals, on_host(rows.sites[sample]))
    if spread < (NOTABLE_SPREAD_OF_LOGS if arguments.family.is_linear else NOTABLE_SPREAD):
        return
    ranks = pd.DataFrame(np.column_stack([log_totals, on_host(rows.x[sample])])).rank()
    if (ranks.corr().iloc[0, 1:].abs() > PROXY_CORRELATION).any():
        return
    remedy = "Pass library_size=True, or False to keep it in."
    if arguments.family.weights_are_trials:
        remedy = "Give its log as a covariate, or pass library_size=False."
    warn(
        f"The library size varies over the tissue, by about {spread:.0%} in the rows' totals, so "
        f"that flat genes will seem spatial, also after normalising. {remedy}"
    )
