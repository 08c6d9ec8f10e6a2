"""The search's fast case: one spatial term, and responses that share the spectra of a design."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jesf.core.climbing import NEGLIGIBLE_GAIN, Peak
from jesf.core.likelihood import System
from jesf.core.moments import Moments
from jesf.core.priors import ALPHAS, OFF
from jesf.core.search import N_STARTS, polish, search
from jesf.core.spectra import STRENGTHS, Spectra, shared_spectra
from jesf.engine.records import Choice, Systems, take
from jesf.engine.steps import Algebra
from jesf.passes.designs import Design, by_design, stand_ins
from jesf.runtime.compilation import compiled
from jesf.runtime.mapping import Cost, Job, map_jobs
from jesf.runtime.threads import blas_for


class _Margin(NamedTuple):
    """How far below the best a peak may seem, in log-likelihood, and still prove the highest."""

    floor: float
    share: float  # of the best gain
    ceiling: float

    def at(self, best: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(self.floor + self.share * np.maximum(best, 0), self.ceiling))


IF_SETTLED = _Margin(2e-4, 1e-3, 0.05)
IF_UNSETTLED = _Margin(0.01, 0.1, 20.0)
IF_ROWS_DIFFER = _Margin(5.0, 0.2, 50.0)


class _Peaks(NamedTuple):
    """Local maxima in θ, each field (R, N_STARTS). A gain of -inf marks an empty place."""

    shape: np.ndarray
    strength: np.ndarray
    gain: np.ndarray
    settled: np.ndarray


def _search_one(shared: tuple[Moments, Spectra], sums: tuple[Array, Array]) -> Peak:
    moments, spectra = shared
    cross, squares = sums
    return search(moments._replace(cross=cross, squares=squares), spectra)


def _polish(system: System, spectrum: Array, start: Peak, *, reml: bool) -> Peak:
    moments = Moments(system.n_rows, system.gram.dense, system.cross, system.squares)
    return polish(moments, spectrum, start, reml)


def without_response(algebra: Algebra, design: Design) -> Moments:
    n_rows, gram = algebra.padded(design)
    return Moments._make((n_rows, gram.dense, np.zeros(len(gram.dense)), np.float64(1)))


def _candidates(algebra: Algebra, systems: Systems) -> _Peaks:
    """The local maxima on the spectra of each design, or of its stand-in."""
    shape = len(systems.squares), N_STARTS
    spectrum = algebra.structure.spectrum
    peaks = _Peaks(*(np.full(shape, value) for value in (0.0, 0.0, -np.inf, True)))
    cost = Cost(32 * len(ALPHAS) * (len(spectrum) + len(STRENGTHS)), (1, 64), factorises=False)
    decompose = compiled(shared_spectra, quick=len(spectrum) < 300, reml=algebra.reml)
    for design, responses in by_design(stand_ins(systems.designs)).items():
        shared = algebra.placement.algebra.share((without_response(algebra, design), spectrum))
        batch = algebra.padded_columns(systems.cross[responses]), systems.squares[responses]
        with blas_for(len(spectrum)):
            job = Job((shared[0], decompose(*shared)), batch)
            design_peaks = map_jobs(_search_one, [job], algebra.placement, cost)
        for whole, part in zip(peaks, design_peaks, strict=True):
            whole[responses] = part
    return peaks


def _needs_exact_likelihood(peaks: _Peaks, rows_differ: np.ndarray) -> np.ndarray:
    """Which peaks need the exact likelihood to be placed or ranked."""
    best = peaks.gain.max(axis=1, keepdims=True)
    settled = peaks.settled & ~rows_differ[:, None]
    margin = np.where(settled, IF_SETTLED.at(best), IF_UNSETTLED.at(best))
    margin = np.where(rows_differ[:, None], IF_ROWS_DIFFER.at(best), margin)
    contends = (peaks.gain > best - margin) & (~settled | (peaks.gain > IF_SETTLED.floor))
    return np.asarray(contends & (~settled | (contends.sum(axis=1, keepdims=True) > 1)))


def search_on_shared_spectra(algebra: Algebra, systems: Systems) -> Choice:
    """Maximise over θ on the spectra, and on the exact likelihood where they cannot decide.

    The height of the result is the gain in log-likelihood over X alone.
    """
    peaks = _candidates(algebra, systems)
    spectrum = algebra.structure.spectrum
    rows_differ = np.array([design.stand_in is not None for design in systems.designs])
    uncertain = np.nonzero(_needs_exact_likelihood(peaks, rows_differ))
    if uncertain[0].size:
        starts = Peak._make(field[uncertain] for field in peaks)
        to_polish = take(systems, uncertain[0])
        cost = algebra.cost(8)
        polished = algebra.on_systems(_polish, to_polish, spectrum, starts, cost, reml=algebra.reml)
        for whole, part in zip(peaks, polished, strict=True):
            whole[uncertain] = part
    winner = np.nan_to_num(peaks.gain, nan=-np.inf).argmax(axis=1)
    top = _Peaks._make(field[np.arange(len(winner)), winner] for field in peaks)
    spatial = top.gain > NEGLIGIBLE_GAIN
    return Choice.none(algebra.layout, len(winner))._replace(
        strengths=np.where(spatial, top.strength, OFF)[:, None],
        shapes=np.where(spatial, top.shape, 0)[:, None],
        height=np.where(spatial, top.gain, 0),
        converged=top.settled & np.isfinite(top.gain),
    )
