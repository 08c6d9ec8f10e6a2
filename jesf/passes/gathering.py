"""Summing the moments of every response over a source, at the prior weights."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np

from jesf.core.posterior import Gram
from jesf.inputs.rows import Rows
from jesf.passes.designs import Design
from jesf.passes.features import Features
from jesf.passes.levels import BlockGrams, level_links, level_totals, nested_levels
from jesf.passes.pilot import Pilot, fit_pilot, less_offset
from jesf.passes.sources import NO_ROWS, InMemory, Partition, Source, without
from jesf.passes.subsets import subset_sums
from jesf.passes.sums import sum_rows
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking

FEW_GAPS = 0.05  # of the rows
MAX_KEPT_BYTES = 2**30  # of the folds' sums; those of further folds are made twice


@dataclass(frozen=True)
class MomentSums:
    """The moments of R responses, each taken as r = (y - X pilot) / scale."""

    complete: Design  # of every kept row; unweighted if the responses have their own weights
    designs: np.ndarray  # (R,)
    x_means: np.ndarray  # (R, K)
    total_weight: np.ndarray
    log_weights: np.ndarray  # the sum of the weights' logarithms
    cross: np.ndarray  # (R, P + Q)
    squares: np.ndarray
    totals: np.ndarray  # the weighted sum of r
    pilot: Pilot


class _Totals(NamedTuple):
    """One partition's sums, for D gap patterns and R responses."""

    n_rows: np.ndarray  # (D,)
    log_weights: np.ndarray  # (D,)
    grams: np.ndarray  # (D, W, W)
    links: np.ndarray  # (D, Q, W)
    blocks: np.ndarray  # (D, J, M, M)
    cross: np.ndarray  # (R, W)
    level_totals: np.ndarray  # (R, Q)
    squares: np.ndarray  # (R,)


def _add_up(
    features: Features, pilot: Pilot, with_offset: bool, partition: Partition, placement: Placement
) -> _Totals:
    if features.nested:
        return _add_up_by_level(features, pilot, with_offset, partition, placement)
    rows, lacking = partition
    rows = replace(rows, y=less_offset(rows)) if with_offset else rows
    n_kept = np.count_nonzero(rows.keep)
    # Subtracting is cheap for a few rows, and would cancel digits for most of them.
    has_few_gaps = [2 * len(missing) < n_kept for missing in lacking]
    subsets = [
        missing if few else np.flatnonzero(without(rows.keep, missing))
        for missing, few in zip(lacking, has_few_gaps, strict=True)
    ]
    with tracking(len(rows.keep) + sum(map(len, subsets)), "rows", placement.progress) as progress:
        sums = sum_rows(rows, features, pilot, placement, progress)
        all_links = level_links(rows, features, placement)
        grams, links = subset_sums(rows, subsets, features, placement, progress)
    for pattern in np.flatnonzero(has_few_gaps):
        grams[pattern] = sums.gram - grams[pattern]
        links[pattern] = all_links - links[pattern]
    counts = np.array([n_kept - len(missing) for missing in lacking])
    log_weights = np.zeros(len(lacking))
    if rows.weights is not None:
        total = np.log(rows.weights[rows.keep]).sum()
        log_weights[:] = [total - np.log(rows.weights[missing]).sum() for missing in lacking]
    of_levels = level_totals(rows, features, pilot)
    of_designs = counts, log_weights, grams, links, links[..., -1:, None]
    return _Totals(*of_designs, sums.cross, of_levels, sums.squares)


def _add_up_by_level(
    features: Features, pilot: Pilot, with_offset: bool, partition: Partition, placement: Placement
) -> _Totals:
    """A partition's totals with nested terms: a pass over each level's rows and columns."""
    count = len(pilot.scale)
    n_patterns = len(partition.lacking)
    grams = BlockGrams(features, n_patterns)
    squares = np.zeros(count)
    n_rows = np.zeros(n_patterns, int)
    log_weights = np.zeros(n_patterns)
    cross = np.zeros((count, features.n_evaluated))
    of_blocks = np.zeros((count, grams.links.shape[1]))
    with tracking(len(partition.rows.keep), "rows", placement.progress) as progress:
        for number, level, positions in nested_levels(partition.rows, features):
            sums = _add_up(
                level.features, pilot, with_offset, partition.take(positions), placement.quiet
            )
            grams.add(number, level, sums.grams)
            with_dense, of_blocks[:, level.span(number)] = level.split(sums.cross)
            cross += with_dense
            squares += sums.squares
            n_rows += sums.n_rows
            log_weights += sums.log_weights
            progress.finished(len(positions))
    of_designs = n_rows, log_weights, grams.dense, grams.links, grams.blocks
    return _Totals(*of_designs, cross, of_blocks, squares)


def _add_up_by_pattern(
    features: Features,
    pilot: Pilot,
    with_offset: bool,
    pattern: np.ndarray,
    partition: Partition,
    placement: Placement,
) -> _Totals:
    """A partition's totals where responses have their own weights: a pass for each pattern."""
    rows, lacking = partition

    def alone(weighted: Rows, columns: np.ndarray, missing: np.ndarray) -> _Totals:
        keep = without(rows.keep, missing)
        of_pattern = replace(weighted.of_design(columns), y=rows.y[:, columns], keep=keep)
        part = Partition(of_pattern, [NO_ROWS])
        return _add_up(features, pilot.take(columns), with_offset, part, placement.quiet)

    # Pattern zero has no response, but a pass needs one. Its sums are left out below.
    parts = [alone(rows.unweighted, np.zeros(1, int), NO_ROWS)]
    with tracking(len(pattern), "responses", placement.progress) as progress:
        for number in range(1, len(lacking)):
            columns = np.flatnonzero(pattern == number)
            parts.append(alone(rows, columns, lacking[number]))
            progress.finished(len(columns))
    joined = _Totals._make(map(np.concatenate, zip(*parts, strict=True)))
    places = 1 + np.argsort(np.argsort(pattern, kind="stable"))
    return joined._replace(
        cross=joined.cross[places],
        level_totals=joined.level_totals[places],
        squares=joined.squares[places],
    )


def _with_stand_in(design: Design, complete: Design) -> Design:
    sizes, whole = (np.array([d.n_rows, np.trace(d.gram)]) for d in (design, complete))
    is_alike = design is not complete and (np.abs(sizes - whole) <= FEW_GAPS * whole).all()
    return replace(design, stand_in=complete) if is_alike else design


def _adder(
    source: Source, features: Features, pilot: Pilot, with_offset: bool
) -> Callable[[Partition, Placement], _Totals]:
    if source.sample.rows.has_weights_by_response:
        return partial(_add_up_by_pattern, features, pilot, with_offset, source.gap_pattern)
    return partial(_add_up, features, pilot, with_offset)


def gather(
    source: Source, features: Features, placement: Placement, *, with_offset: bool
) -> MomentSums:
    pilot = fit_pilot(source, features.standard, with_offset)
    totals = source.total(_adder(source, features, pilot, with_offset), placement)
    return _moment_sums(source, features, pilot, totals)


def gather_leaving_out_folds(
    source: InMemory, folds: Sequence[np.ndarray], features: Features, placement: Placement
) -> Iterator[MomentSums]:
    """Yield a linear model's moments without each fold in turn. The folds cover all kept rows."""
    pilot = fit_pilot(source, features.standard, with_offset=True)
    add_up = _adder(source, features, pilot, with_offset=True)
    known = dict[int, _Totals]()

    def of_fold(number: int) -> _Totals:
        totals = known.get(number) or add_up(source.sample.take(folds[number]), placement)
        if (number + 1) * sum(part.nbytes for part in totals) < MAX_KEPT_BYTES:
            known[number] = totals
        return totals

    whole = reduce(partial(jax.tree.map, np.add), map(of_fold, range(len(folds))))
    for number in range(len(folds)):
        rest = jax.tree.map(np.subtract, whole, of_fold(number))
        yield _moment_sums(source, features, pilot, rest)


def _moment_sums(source: Source, features: Features, pilot: Pilot, totals: _Totals) -> MomentSums:
    """Convert totals to the model's moments, with the vectors centred on each response's rows."""
    pattern = source.gap_pattern
    shares_weights = not source.sample.rows.has_weights_by_response
    total_weight = totals.grams[:, -1, -1].copy()
    divisor = np.where(totals.n_rows > 0, total_weight, np.inf)[:, None]
    means = features.rotate(totals.grams[:, -1]) / divisor
    centres = means[:, : len(features.vectors.eigenvalues)]
    grams = map(Gram._make, zip(totals.grams, totals.links, totals.blocks, strict=True))
    parts = zip(totals.n_rows.tolist(), centres, grams, strict=True)
    designs = [Design.of(features, *part) for part in parts]
    if shares_weights:  # other weights may give the same trace, but not the same spectra
        designs = [_with_stand_in(design, designs[0]) for design in designs]
    return MomentSums(
        complete=designs[0],
        designs=np.array(designs, object)[pattern],
        x_means=means[pattern, features.n_random : -1],
        total_weight=total_weight[pattern],
        log_weights=totals.log_weights[pattern],
        cross=np.hstack([features.to_model(totals.cross, centres[pattern]), totals.level_totals]),
        squares=totals.squares,
        totals=totals.cross[:, -1].copy(),
        pilot=pilot,
    )
