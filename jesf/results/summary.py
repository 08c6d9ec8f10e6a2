"""The summary of a fit: one layout, as text or as HTML."""

from html import escape
from textwrap import fill
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jesf.engine.latent import LatentFactors
from jesf.engine.status import MEANINGS, SUCCESSES, Status
from jesf.errors import Local
from jesf.families import PARAMETERS
from jesf.messages import counted, listed, number, p_value
from jesf.results.diagnostics import SUMMARY_NEIGHBOURS, ResidualTest, has_residual_moments
from jesf.results.model import FittedModel
from jesf.terms.factor import count_levels

WIDTH = 88
NOTABLE_Z = 2.33  # one-sided 1%
NOTABLE_EDF = 0.05  # as a share of the rows
OVERVIEW = ("power", "rho", *PARAMETERS, "adj_r2", "spatial_share", "factor_share")
CRITERIA = {"adj_r2": "adjusted R2", "aic": "AIC", "bic": "BIC"}
TITLES = {
    "resf": "RE-ESF",
    "quantile_resf": "Quantile RE-ESF",
    "spatial_error": "Low-rank spatial error model",
    "spatial_lag": "Low-rank spatial lag model",
}
Table = list[list[str]]  # a header, then rows that start with a label


class Summary(NamedTuple):
    title: str
    parts: list[str | Table]

    def text(self) -> str:
        parts = [
            fill(part, WIDTH) if isinstance(part, str) else _align(part) for part in self.parts
        ]
        return f"{self.title}\n" + "\n\n".join(parts)

    def html(self) -> str:
        parts = [f"<p>{escape(p)}</p>" if isinstance(p, str) else _tabulate(p) for p in self.parts]
        # The classes keep MathJax from reading dollar signs in labels as TeX.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p><strong>{escape(self.title)}</strong></p>{''.join(parts)}</div>"


def _align(table: Table) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in table
    )


def _tabulate(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        label = f'<th style="text-align:left">{escape(cells[0])}</th>'
        return f"<tr>{label}{''.join(f'<{tag}>{escape(c)}</{tag}>' for c in cells[1:])}</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _title(model: FittedModel, subject: str) -> str:
    spec = model.spec
    subject += "" if spec.family.is_linear else f", {spec.family.name} family"
    subject += f", {spec.transform.title} transformed" if spec.transform else ""
    if spec.is_random:
        method = spec.method.upper() + (", local error" if spec.local else "")
        return f"{TITLES[spec.model]} ({method}) of {subject}"
    how = {
        "all": "all vectors",
        "correlation": f"vectors with correlation above {float(spec.min_correlation)}",
        "stepwise": f"stepwise by {CRITERIA[spec.criterion]}",
        "lasso": f"LASSO by {CRITERIA[spec.criterion]}",
    }
    return f"ESF ({how[spec.select]}) of {subject}"


def _setting(model: FittedModel, n_obs: pd.Series) -> str:
    low, high = n_obs.min(), n_obs.max()
    rows = counted(high, "row") if low == high else f"{low:,} to {high:,} rows"
    robust = "; robust standard errors" if model.spec.cov_type == "robust" else ""
    bootstrap = "; bootstrap standard errors" if model.spec.model == "quantile_resf" else ""
    return f"{rows}; {model.basis._describe()}{robust}{bootstrap}"


def _statistics(row: pd.Series) -> list[str | Table]:
    spread = (
        "power",
        "rho",
        "rho_se",
        "sigma",
        *PARAMETERS,
        "sigma_gamma",
        "alpha",
        "edf",
    )
    shares = {"adj_r2": "adj. R2", "spatial_share": "spatial share", "factor_share": "by factors"}
    cells = {name: number(row[name]) for name in spread if name in row}
    cells |= {label: f"{row[name]:.3f}" for name, label in shares.items() if name in row}
    if "spatial_p" in row:
        cells["spatial p"] = p_value(row["spatial_p"])
    line = f"Log-likelihood {row['loglik']:,.2f}, AIC {row['aic']:,.1f}, BIC {row['bic']:,.1f}."
    return [[list(cells), list(cells.values())], *[line] * int(np.isfinite(row["loglik"]))]


def _components(model: FittedModel, row: pd.Series) -> list[str | Table]:
    reported = row.to_dict()
    tables = dict[tuple[str, ...], Table]()
    for cells in filter(None, (term.describe(reported) for term in model.layout.terms)):
        tables.setdefault(tuple(cells), [list(cells)]).append(list(cells.values()))
    parts: list[str | Table] = [*tables.values()]
    parts += model.errors.describe(reported, row["status"], model.basis.lonlat)
    return parts


def _cautions(model: FittedModel, glance: pd.DataFrame) -> list[str]:
    """Notes for the cases in which the method itself makes the intervals too narrow."""
    spec = model.spec
    if spec.select != "all":
        return [
            "The intervals take the selection as given, and may cover far less often than they "
            "say. For inference on the coefficients use resf, which selects nothing."
        ]
    shares = (glance["edf"] / glance["n_obs"])[glance["status"].isin(SUCCESSES)]
    notable = shares[shares > NOTABLE_EDF]
    if notable.empty or not spec.has_paper_variance:
        return []
    size = f"{notable.max():.0%}"
    if len(glance) > 1:
        size = f"up to {size} in {counted(len(notable), 'response')}"
    return [
        f"The noise variance is that of Eq. 23, which is low by about edf / n: here {size}. "
        "variance='reml' corrects it, and the standard errors with it."
    ]


def of_one(
    model: FittedModel, tidy: pd.DataFrame, glance: pd.DataFrame, notes: list[str]
) -> Summary:
    row = glance.iloc[0]
    statistic_name = "t" if model.spec.family.has_dispersion or model.layout.factors else "z"
    table = [["", "estimate", "std. error", statistic_name, "p", "[2.5%", "97.5%]"]]
    for _, term, estimate, se, statistic, p, low, high, *_ in tidy.itertuples(index=False):
        t = "-" if np.isnan(statistic) else f"{statistic:.2f}"
        table.append(
            [str(term), number(estimate), number(se), t, p_value(p), number(low), number(high)]
        )
    parts: list[str | Table] = [_setting(model, glance["n_obs"]), table]
    separated = tidy["term"][np.isinf(tidy["estimate"])]
    if np.isfinite(row["loglik"]) or row["status"] in SUCCESSES or len(separated):
        parts += _statistics(row) + _components(model, row)
    if model.layout.has_lag:
        parts.append("An estimate is not its covariate's whole effect: see impacts().")
    if Status(row["status"]) in MEANINGS:
        parts.append(f"Status: {row['status']}; {MEANINGS[Status(row['status'])]}.")
    if len(separated):
        parts.append(
            f"Separated: {listed(separated)}. The other terms are estimated from the other rows."
        )
    aliased = tidy["term"][tidy["estimate"].isna()]
    if len(aliased) and row["status"] in SUCCESSES:
        parts.append(f"Not estimable from the rows that this response has: {listed(aliased)}.")
    parent = model.labels.parent
    subject = str(row["response"]) if parent is None else f"{parent} at {row['response']}"
    return Summary(_title(model, subject), [*parts, *_cautions(model, glance), *notes])


def _takes_local_error(model: FittedModel) -> bool:
    if model.labels.blocks:
        return False
    try:
        local = Local(model.spec.n_neighbors, model.spec.local_kernel)
        local.check(model.basis, model.precision, count_levels(model.layout.terms))
    except ValueError:
        return False
    return True


def of_dispersion(model: FittedModel, is_overdispersed: np.ndarray | None) -> list[str]:
    if is_overdispersed is None or not is_overdispersed.any():
        return []
    family = model.spec.family
    which = f" in {counted(is_overdispersed.sum(), 'response')}" * (len(is_overdispersed) > 1)
    return [
        f"The values vary more than the {family.name} family allows{which}, so the standard "
        f"errors are too small; {family.for_excess} allows for that."
    ]


def of_factors(latent: LatentFactors | None) -> list[str]:
    if latent is None:
        return []
    shares = [f"{share:.1%}" for share in latent.shares if share]
    if not shares:
        return ["The data support no factor, so each response has its own field alone."]
    return [
        f"The data support {len(shares)} of {counted(len(latent.shares), 'factor')}, with "
        f"{', '.join(shares)} of the fields' variance. See loadings and factor_scores()."
    ]


def of_residuals(model: FittedModel, test: ResidualTest | None, n_obs: int) -> list[str]:
    if test is None or np.isnan(test.z):
        return []
    sample = f", on {test.n_rows:,} rows" if test.n_rows < n_obs else ""
    on_graph = model.basis.method == "graph"
    near = "the graph's neighbours" if on_graph else f"{SUMMARY_NEIGHBOURS} nearest neighbours"
    sentences = []
    # Without those moments z is biased low. It is not shown, but a high one still means dependence.
    if has_residual_moments(model):
        sentences.append(
            f"Residual Moran coefficient {test.statistic:.3f} ({near}{sample}; z = {test.z:.1f})."
        )
    if test.z > NOTABLE_Z:
        sentences.append(
            "Dependence finer than the basis remains, so the standard errors may be too small."
        )
        if not model.spec.local and _takes_local_error(model):
            sentences.append("resf(..., local=True) models it.")
        elif not model.spec.local:
            sentences.append("A basis with more vectors may model it.")
    return [" ".join(sentences)] if sentences else []


def _statuses(glance: pd.DataFrame) -> str:
    counts = ", ".join(f"{n:,} {kind}" for kind, n in glance["status"].value_counts().items())
    return f"Status: {counts}."


def of_quantiles(model: FittedModel, tidy: pd.DataFrame, glance: pd.DataFrame) -> Summary:
    """The summary of a quantile regression, with a row for each quantile."""
    shape = len(glance), len(model.names)
    coef, se = (tidy[name].to_numpy().reshape(shape) for name in ("estimate", "std_error"))
    is_single = glance["quantile"].is_unique
    table = [["quantile", "value", *map(str, model.names)]]
    for level, rows in glance.groupby("quantile", sort=False):
        medians = pd.DataFrame(coef[rows.index]).median()
        table.append([f"{level:g}", number(rows["value"].median()), *map(number, medians)])
        if is_single:
            table.append(["", "", *(f"({number(value)})" for value in se[rows.index[0]])])
    legend = "Estimates, over their standard errors." if is_single else "Medians across responses."
    named = (name[0] for name in glance["response"] if isinstance(name, tuple))
    parents = list(dict.fromkeys(named)) or [model.labels.parent]
    subject = str(parents[0]) if len(parents) == 1 else counted(len(parents), "response")
    parts: list[str | Table] = [_setting(model, glance["n_obs"]), _statuses(glance), table]
    return Summary(_title(model, subject), [*parts, f"{legend} See tidy() and glance()."])


def of_many(
    model: FittedModel, tidy: pd.DataFrame, glance: pd.DataFrame, notes: list[str]
) -> Summary:
    parts: list[str | Table] = [_setting(model, glance["n_obs"]), _statuses(glance)]
    fitted = glance["status"].isin(SUCCESSES).to_numpy()
    if fitted.any():
        table = [["across responses", "5%", "median", "95%", "p < 0.05"]]

        def add(label: object, values: ArrayLike, share: str = "") -> None:
            quantiles = pd.Series(np.asarray(values)[fitted]).quantile([0.05, 0.5, 0.95])
            table.append([str(label), *map(number, quantiles), share])

        shape = len(glance), len(model.names)
        estimates, ps = (tidy[name].to_numpy().reshape(shape).T for name in ("estimate", "p_value"))
        for term, estimate, p in zip(model.names, estimates, ps, strict=True):
            known = p[fitted & ~np.isnan(p)]
            add(term, estimate, f"{np.mean(known < 0.05):.0%}" if known.size else "-")
        for name in glance:
            if name.startswith(("sigma", "alpha", "edf")) or name in OVERVIEW:
                add(name, glance[name])
        parts.append(table)
    if "spatial_q" in glance:
        discoveries = counted(int((glance["spatial_q"] < 0.05).sum()), "response")
        parts.append(f"Spatial at a false discovery rate of 5%: {discoveries}.")
    for name in glance.filter(regex=r"^spatial_q\["):
        discoveries = counted(int((glance[name] < 0.05).sum()), "response")
        term = name.removeprefix("spatial_q[")[:-1]
        subject = "the map changes with time" if term == "space-time" else f"{term} varies"
        parts.append(f"At that rate {subject} in {discoveries}.")
    parts += [*_cautions(model, glance), *notes]
    parts.append("See tidy() and glance() for every response, and fit[name] for one.")
    return Summary(_title(model, counted(len(glance), "response")), parts)
