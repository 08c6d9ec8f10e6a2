"""`jesf report`: the correctness and speed of each model on the user's devices, to share."""

import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

import jesf
from jesf.annotations import Precision
from jesf.runtime.placement import Devices, Placement, cpu_devices

MODELS = (
    "resf",
    "esf",
    "lasso",
    "gaps",
    "groups",
    "varying",
    "poisson",
    "negative_binomial",
    "binomial",
    "local",
)
PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "scikit-learn", "formulaic")
# Tolerances, in standard errors. A search may stop elsewhere on another device; a formula cannot.
FROM_FORMULA = 0.01
FROM_CPU = 0.05
WARM_CALLS = 3
NOTES = f"""\
Times are in seconds. A first call includes compiling whatever no model above it has compiled; a
warm one is the fastest of {WARM_CALLS}. Differences are the largest in any coefficient or its
standard error, in standard errors. They pass up to {FROM_FORMULA} from a dense NumPy formula at the
fitted variances, and up to {FROM_CPU} from the same call in float64 on one CPU device. A dash means
that there is no such formula, or that this is that CPU."""


def describe(placement: Placement) -> list[str]:
    """Lines of text that give the versions, devices and precision."""

    def named(devices: Devices) -> str:
        return ", ".join(map(str, devices.mesh.devices))

    return [
        f"jesf {jesf.__version__} on Python {platform.python_version()}",
        ", ".join(f"{name} {version(name)}" for name in PACKAGES),
        "devices: " + ", ".join(f"{device} ({device.device_kind})" for device in jax.devices()),
        f"rows: {placement.precision} on {named(placement.rows)}",
        f"algebra: float64 on {named(placement.algebra)}",
    ]


class Call(NamedTuple):
    function: str  # "resf" or "esf"
    y: np.ndarray
    options: Mapping[str, Any]
    has_formula: bool = False


class CoefficientTable(NamedTuple):
    """Coefficients and their standard errors, (R, K)."""

    coef: np.ndarray
    se: np.ndarray

    def distance(self, fit: jesf.Fit) -> float:
        """The largest difference from `fit`, in standard errors. NaN if either holds a NaN."""
        return float(np.max(np.abs([fit.coef - self.coef, fit.se - self.se]) / self.se))


@dataclass(frozen=True)
class Trial:
    """Simulated data, the same on every machine, and a call of each model on it."""

    sites: np.ndarray
    x: np.ndarray
    basis: jesf.Basis
    vectors: np.ndarray
    calls: Mapping[str, Call]

    @staticmethod
    def simulate(n_rows: int, n_responses: int, n_vectors: int) -> "Trial":
        rng = np.random.default_rng(0)
        sites = rng.uniform(size=(n_rows, 2))
        x = rng.normal(size=(n_rows, 2))
        cpu = cpu_devices()[:1] or None
        basis = jesf.moran_basis(sites, n_vectors=n_vectors, method="nystrom", devices=cpu)
        vectors = basis.vectors(sites, devices=cpu)
        gammas = rng.normal(size=(n_responses, basis.n_vectors)) * np.sqrt(basis.eigenvalues)
        field = vectors @ gammas.T
        eta = (0.5 + x @ [0.4, -0.2])[:, None] + 0.5 * field / field.std(axis=0)
        y = eta + rng.normal(size=eta.shape)
        groups = np.arange(n_rows) % 10
        group_effects = rng.normal(size=(10, n_responses))[groups]
        gappy = np.where(rng.random(y.shape) < 0.3, np.nan, y)
        overdispersed = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, eta.shape))
        calls = {
            "resf": Call("resf", y, {}, has_formula=True),
            "esf": Call("esf", y, {}, has_formula=True),
            "lasso": Call("esf", y, {"select": "lasso"}, has_formula=True),
            "gaps": Call("resf", gappy, {}, has_formula=True),
            "groups": Call("resf", y + group_effects, {"groups": groups}),
            "varying": Call("resf", y + x[:, :1] * np.sin(6 * sites[:, :1]), {"varying": "x0"}),
            "poisson": Call("resf", rng.poisson(np.exp(eta)), {"family": "poisson"}),
            "negative_binomial": Call("resf", overdispersed, {"family": "negative_binomial"}),
            "binomial": Call("resf", rng.binomial(1, special.expit(eta)), {"family": "binomial"}),
            "local": Call("resf", y + np.sin(90 * sites).prod(axis=1)[:, None], {"local": True}),
        }
        return Trial(sites, x, basis, vectors, calls)

    def fit(self, call: Call, devices: object, precision: Precision | None) -> jesf.Fit:
        given = {"coords": self.sites, "basis": self.basis, "progress": False, **call.options}
        function = jesf.resf if call.function == "resf" else jesf.esf
        return function(call.y, self.x, devices=devices, precision=precision, **given)

    def by_formula(self, call: Call, fits: jesf.Fit) -> CoefficientTable:
        """Eqs. 22 to 24 for each response. ESF is least squares on the vectors that it chose."""
        eigenvalues = self.basis.eigenvalues
        table = CoefficientTable(np.empty_like(fits.coef), np.empty_like(fits.se))
        for response, (y, fit) in enumerate(zip(call.y.T, fits, strict=True)):
            used = ~np.isnan(y)
            vectors = self.vectors[used] - self.vectors[used].mean(axis=0)
            if call.function == "esf":
                random, penalty = vectors[:, fit.selected], 0
            else:
                shape = (eigenvalues / eigenvalues[0]) ** fit.alpha
                spread = np.sqrt(shape * eigenvalues.sum() / shape.sum())
                random, penalty = vectors * spread * fit.sigma_gamma / fit.sigma, 1
            z = np.column_stack([np.ones(len(random)), self.x[used], random])
            n_terms = len(fit.terms)
            is_random = np.arange(z.shape[1]) >= n_terms
            inverse = np.linalg.inv(z.T @ z + np.diag(penalty * is_random))
            effects = inverse @ (z.T @ y[used])
            n_free = len(z) - (n_terms if penalty else z.shape[1])
            variance = np.sum((y[used] - z @ effects) ** 2) / n_free
            table.coef[response] = effects[:n_terms]
            table.se[response] = np.sqrt(variance * np.diag(inverse)[:n_terms])
        return table


class ReportLine(NamedTuple):
    model: str
    verdict: str
    first: float | None = None
    warm: float | None = None
    from_formula: float | None = None
    from_cpu: float | None = None

    @property
    def failed(self) -> bool:
        return self.verdict.startswith("FAILED")

    def line(self) -> str:
        numbers = self.first, self.warm, self.from_formula, self.from_cpu
        cells = ["-" if number is None else f"{number:.3g}" for number in numbers]
        return f"| {' | '.join([self.model, *cells, self.verdict])} |"


def _examine(model: str, trial: Trial, placement: Placement) -> ReportLine:
    call = trial.calls[model]
    devices = {
        "rows": list(placement.rows.mesh.devices),
        "algebra": list(placement.algebra.mesh.devices),
    }
    seconds = []
    for _ in range(1 + WARM_CALLS):
        start = time.perf_counter()
        fit = trial.fit(call, devices, placement.precision)  # whose results are on the host
        seconds.append(time.perf_counter() - start)

    cpu = cpu_devices()[:1]
    from_formula = trial.by_formula(call, fit).distance(fit) if call.has_formula else None
    from_cpu = None
    is_reference = placement.precision == "float64" and all(s == cpu for s in devices.values())
    if cpu and not is_reference:
        reference = trial.fit(call, cpu, "float64")
        from_cpu = CoefficientTable(reference.coef, reference.se).distance(fit)

    checks = (from_formula, FROM_FORMULA), (from_cpu, FROM_CPU)
    passes = [distance <= limit for distance, limit in checks if distance is not None]
    verdict = "passed" if passes else "converged; not compared"
    if not np.all(fit.converged):
        verdict = "FAILED: did not converge"
    elif not all(passes):
        verdict = "FAILED: differs"
    return ReportLine(model, verdict, seconds[0], min(seconds[1:]), from_formula, from_cpu)


def examine(models: Sequence[str], trial: Trial, placement: Placement) -> Iterator[ReportLine]:
    for model in models:
        if model == "local" and placement.precision != "float64":
            yield ReportLine(model, "not run: needs float64")
            continue
        try:
            yield _examine(model, trial, placement)
        except Exception as error:  # what a device cannot do belongs in the report
            reason = " ".join(str(error).replace("|", "/").split())
            yield ReportLine(model, f"FAILED: {type(error).__name__}: {reason[:300]}")


def heading(trial: Trial, placement: Placement) -> list[str]:
    """The report's lines of Markdown that come before the rows of its table."""
    n_rows, n_responses = trial.calls["resf"].y.shape
    return [
        "# jesf on this machine",
        "",
        *(f"- {line}" for line in describe(placement)),
        f"- system: {platform.platform()}",
        f"- budget of a step: {placement.rows.budget / 2**20:,.0f} MiB",
        f"- data: {n_rows:,} rows, {n_responses:,} responses, {trial.basis.n_vectors} vectors",
        "",
        NOTES,
        "",
        "| model | first call | warm | from NumPy | from the CPU | verdict |",
        "|---|---|---|---|---|---|",
    ]
