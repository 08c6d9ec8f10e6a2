"""`Local`, the model of the errors behind `local=True`: fitting, prediction and saving."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jesf.basis.record import Basis, GraphBasis
from jesf.core.vecchia import LOCAL_KERNELS
from jesf.engine.estimates import Estimates
from jesf.engine.laplace.batches import outcome_of
from jesf.engine.laplace.solver import Fits, Solver
from jesf.engine.outcome import Outcome
from jesf.engine.posterior import Posterior
from jesf.engine.problem import Problem, Rounds
from jesf.engine.records import Choice, put, take
from jesf.engine.status import Status
from jesf.errors.base import ErrorDraws, Errors
from jesf.errors.local.draws import KrigingErrors
from jesf.errors.local.kriging import Kriging
from jesf.errors.local.lattice import Lattice
from jesf.errors.local.neighbours import Process, make_patches, whitener
from jesf.errors.local.ranges import RangeSearch
from jesf.errors.local.rounds import N_PARAMETERS, LocalRounds
from jesf.errors.local.tiles import Tiles
from jesf.errors.local.whitening import Neighbourhoods
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.messages import check_choice, number, warn, which
from jesf.passes.designs import by_design
from jesf.passes.pilot import less_offset
from jesf.passes.sources import without
from jesf.runtime.progress import tracking
from jesf.storage.fields import Fields, Record
from jesf.terms.layout import Layout

MAX_LEVELS = 1000  # whitening mixes the levels, so each is a dense column


@dataclass(frozen=True)
class Local(Errors):
    n_neighbors: int
    kernel: str
    anchors: Rows | None = None  # the training rows, from which it predicts

    kind = "local"
    n_parameters = N_PARAMETERS
    whitens = True

    @property
    def n_anchors(self) -> int:
        return 0 if self.anchors is None else len(self.anchors.keep)

    def check(
        self,
        basis: Basis | None,
        precision: str,
        n_levels: int,
        on_dask: bool = False,
    ) -> None:
        obstacles = {
            "a graph basis": isinstance(basis, GraphBasis),
            "precision='float32' (on a TPU, pass devices='cpu')": precision == "float32",
            "Dask input": on_dask,
            f"groups of over {MAX_LEVELS:,} levels in all": n_levels > MAX_LEVELS,
        }
        for obstacle in (name for name, is_present in obstacles.items() if is_present):
            raise ValueError(f"local=True is not supported together with {obstacle}.")

    def is_iterative(self, problem: Problem) -> bool:
        return True

    def batches(self, problem: Problem, responses: np.ndarray, blank: Choice) -> Iterator[Rounds]:
        rows, lacking = problem.source.sample
        pilot = problem.sums.pilot
        for positions in by_design(problem.sums.designs[responses]).values():
            alike = responses[positions]
            kept = np.flatnonzero(without(rows.keep, lacking[problem.source.gap_pattern[alike[0]]]))
            shared = Neighbourhoods(problem, rows.take(kept), alike[0])
            lattice = Lattice(shared)
            x = problem.layout.setting.standard.apply(on_host(shared.rows.x))
            each = 8 * (3 * (self.n_neighbors + 2) * len(kept) + 6 * problem.layout.n_dense**2)
            size = max(problem.placement.algebra.budget // each, 1)
            for batch in np.split(alike, range(size, len(alike), size)):
                y = on_host(less_offset(rows)[np.ix_(kept, batch)]).T
                y = (y - pilot.coef[batch] @ x.T) / pilot.scale[batch, None]
                if problem.prior_means is not None:
                    y = shared.residuals(y, problem.prior_means[batch] / pilot.scale[batch, None])
                yield LocalRounds(problem, batch, lattice, y)

    def refine(self, solver: Solver, fits: Fits, outcome: Outcome) -> None:
        assert outcome.of_family is not None
        problem = solver.problem
        rows, lacking = solver.problem.source.sample
        patterns = np.where(fits.has_converged, problem.source.gap_pattern[fits.columns], -1)
        for pattern in np.unique(patterns[patterns >= 0]):
            alike = np.flatnonzero(patterns == pattern)
            is_used = without(rows.keep, lacking[pattern])
            tiles = Tiles(problem, np.flatnonzero(is_used))
            for local_fits in RangeSearch(solver, tiles, take(fits, alike)).run():
                places = alike[local_fits.places]
                separations = outcome.of_family.separations[places]
                refined = outcome_of(problem, local_fits.fits, separations, N_PARAMETERS)
                put(outcome, places, refined)
                outcome.error_parameters[places] = local_fits.parameters
                outcome.status[places[local_fits.is_on_bound]] = Status.ON_A_BOUND
                for place, working in zip(places, local_fits.working, strict=True):
                    outcome.of_family.working[place] = np.full((3, rows.keep.sum()), np.nan)
                    outcome.of_family.working[place][:, is_used[rows.keep]] = working

    @staticmethod
    def _with_residuals(problem: Problem, estimates: Estimates) -> Estimates:
        rows = problem.source.sample.rows
        if estimates.working is None:
            mean = estimates.posterior(problem.layout, problem.placement).mean(rows)
            return replace(estimates, error_residuals=(on_host(rows.y) - mean)[rows.keep].T)
        blank = np.full((3, rows.keep.sum()), np.nan)
        residuals, weights, skews = np.stack(
            [blank if working is None else working for working in estimates.working], 1
        )
        return replace(
            estimates, error_residuals=residuals, error_weights=weights, error_skews=skews
        )

    def finish(self, problem: Problem, estimates: Estimates) -> tuple[Self, Estimates]:
        rows, estimates = problem.source.sample.rows, self._with_residuals(problem, estimates)
        kept = rows.take(np.flatnonzero(rows.keep))
        anchors = replace(
            kept, x=on_host(kept.x), sites=on_host(kept.sites), offset=None, index=None
        )
        ratio, reach = np.exp(estimates.error_parameters.T)
        reported = {
            "local_range": reach,
            "sigma_local": estimates.sigma * np.sqrt(np.nan_to_num(ratio)),
        }
        estimates = replace(estimates, reported={**estimates.reported, **reported})
        # A short process may lose its nugget by chance, which says nothing against the kernel.
        is_long = reach > problem.layout.basis.kernel_range
        seems_smooth = (estimates.status == Status.ON_A_BOUND) & is_long
        if seems_smooth.any() and self._smoother and problem.spec.family.is_linear:
            subject = which(problem.layout.setting.labels.responses, seems_smooth)
            warn(f"The local error ends on a bound for {subject}. {self._advice}")
        return replace(self, anchors=anchors), estimates

    @property
    def _smoother(self) -> list[str]:
        names = list(LOCAL_KERNELS)
        return names[names.index(self.kernel) + 1 :]

    @property
    def _advice(self) -> str:
        kernels = " or ".join(map(repr, self._smoother))
        return f"The field may be smoother than this kernel: try local_kernel={kernels}."

    def describe(self, reported: Mapping[str, float], status: str, lonlat: bool) -> list[str]:
        if not reported["sigma_local"]:
            return ["No local dependence: this is the plain fit."]
        spread, reach = number(reported["sigma_local"]), number(reported["local_range"])
        kind = "" if self.kernel == "exponential" else f" ({self.kernel})"
        unit = " km" if lonlat else ""
        # A family's bound is that on its variance, and only a Gaussian model reports a sigma.
        is_too_rough = status == Status.ON_A_BOUND and "sigma" in reported and self._smoother
        advice = f" {self._advice}" if is_too_rough else ""
        return [f"Local error{kind}: standard deviation {spread}, range {reach}{unit}.{advice}"]

    def _krigings(
        self, posterior: Posterior, estimates: Estimates
    ) -> Iterator[tuple[int, Kriging]]:
        """Yield the position and the `Kriging` of each response that has a local process."""
        assert self.anchors is not None and estimates.error_residuals is not None
        for response in np.flatnonzero(~np.isnan(estimates.error_parameters[:, 0])).tolist():
            anchors = self.anchors
            weights = estimates.error_weights
            anchors = anchors if weights is None else replace(anchors, weights=weights[response])
            fitted = estimates.error_residuals[response], estimates.error_parameters[response]
            of_response = posterior.take(slice(response, response + 1))
            yield response, Kriging(of_response, anchors, *fitted, self.kernel)

    def adjust(
        self,
        posterior: Posterior,
        estimates: Estimates,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray | None,
    ) -> np.ndarray:
        of_process = np.zeros_like(mean)
        n_local = np.count_nonzero(~np.isnan(estimates.error_parameters[:, 0]))
        total = int(n_local * rows.keep.sum())
        with tracking(total, "rows", posterior.placement.progress) as progress:
            for response, kriging in self._krigings(posterior, estimates):
                count = 2 * self.n_neighbors
                with_variance = variance is not None
                for kriged in kriging.at(rows, count, with_variance=with_variance):
                    mean[kriged.rows, response] += kriged.shift
                    of_process[kriged.rows, response] = kriged.of_process
                    if variance is not None:
                        variance[kriged.rows, response] = kriged.of_effects + kriged.of_process
                    progress.finished(len(kriged.rows))
        if variance is not None:
            posterior.blank_unknown(rows, variance)
        return of_process

    def error_draws(
        self, posterior: Posterior, estimates: Estimates, rows: Rows
    ) -> ErrorDraws | None:
        for _, kriging in self._krigings(posterior, estimates):
            return KrigingErrors(kriging, rows, 2 * self.n_neighbors, posterior.placement)
        return None

    def left_out(self, posterior: Posterior, estimates: Estimates, rows: Rows) -> np.ndarray:
        assert estimates.error_residuals is not None
        kept = np.flatnonzero(rows.keep)
        mean = posterior.mean(rows)
        predictors = np.full_like(mean, np.nan)
        for response, kriging in self._krigings(posterior, estimates):
            values = mean[kept, response] + estimates.error_residuals[response]
            for anchors, residuals in kriging.left_out(2 * self.n_neighbors):
                predictors[kept[anchors], response] = values[anchors] - residuals
        return predictors

    def whiten(
        self, posterior: Posterior, estimates: Estimates, rows: Rows, residuals: np.ndarray
    ) -> np.ndarray:
        params = estimates.error_parameters[0]
        if np.isnan(params).any():
            return super().whiten(posterior, estimates, rows, residuals)
        process = Process.of(rows, posterior.layout.basis, self.kernel)
        white = np.empty_like(residuals)
        for patch in make_patches(process.points, self.n_neighbors):
            given = process.condition(params, patch, posterior.placement)
            white[patch.rows] = whitener(patch, given) @ residuals[patch.needed]
        return white

    def to_record(self) -> Record:
        assert self.anchors is not None
        names = "x", "sites", "weights", "groups", "time", "named"
        of_rows = {name: getattr(self.anchors, name) for name in names}
        return {"n_neighbors": self.n_neighbors, "kernel": self.kernel, **of_rows}

    @classmethod
    def from_fields(cls, fields: Fields, layout: Layout) -> Self:
        labels = layout.setting.labels
        if layout.basis.knots is None:
            raise ValueError("a local error needs sites")
        sites = fields.array("sites", None, layout.basis.knots.shape[1])
        n_rows, n_groups, n_named = len(sites), len(labels.groups), len(labels.named)
        anchors = Rows(
            x=fields.array("x", n_rows, len(labels.covariates.labels)),
            sites=sites,
            keep=np.ones(n_rows, bool),
            weights=fields.optional_array("weights", n_rows),
            groups=fields.array("groups", n_rows, n_groups, kind="i") if n_groups else None,
            time=fields.array("time", n_rows) if labels.time else None,
            named=fields.array("named", n_rows, n_named) if n_named else None,
        )
        check_choice("kernel", fields.value("kernel"), LOCAL_KERNELS)
        return cls(fields.count("n_neighbors", least=1), fields.value("kernel"), anchors)
