"""The summary of a fit: one layout, as text or as HTML."""

from html import escape
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jesf.inputs.messages import counted
from jesf.results.diagnostics import SUMMARY_NEIGHBOURS, Glimpse
from jesf.results.model import Model
from jesf.results.status import MEANINGS, SUCCESSES, Status

WIDTH = 88
NOTABLE_Z = 2.33  # one-sided 1%
CRITERIA = {"adj_r2": "adjusted R2", "aic": "AIC", "bic": "BIC"}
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


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:#.4g}".rstrip(".")


def p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _title(model: Model, subject: str) -> str:
    options = model.options
    if model.is_random:
        return f"RE-ESF ({options['method'].upper()}) of {subject}"
    how = {
        "all": "all vectors",
        "correlation": f"vectors with correlation above {options.get('min_correlation')}",
        "stepwise": f"stepwise by {CRITERIA.get(options.get('criterion', ''))}",
        "lasso": f"LASSO by {CRITERIA.get(options.get('criterion', ''))}",
    }
    return f"ESF ({how[options['select']]}) of {subject}"


def _setting(model: Model, n_obs: pd.Series) -> str:
    low, high = n_obs.min(), n_obs.max()
    rows = counted(high, "row") if low == high else f"{low:,} to {high:,} rows"
    return f"{rows}; {model.basis._describe()}"


def _statistics(row: Any) -> list[str | Table]:
    spread = {"sigma": "sigma", "sigma_gamma": "sigma_gamma", "alpha": "alpha", "edf": "edf"}
    shares = {"adj_r2": "adj. R2", "spatial_share": "spatial share"}
    cells = {label: number(row[name]) for name, label in spread.items() if name in row}
    cells |= {label: f"{row[name]:.3f}" for name, label in shares.items() if name in row}
    if "spatial_p" in row:
        cells["spatial p"] = p_value(row["spatial_p"])
    line = f"Log-likelihood {row['loglik']:,.2f}, AIC {row['aic']:,.1f}, BIC {row['bic']:,.1f}."
    return [[list(cells), list(cells.values())], line]


def of_one(model: Model, tidy: pd.DataFrame, glance: pd.DataFrame, notes: list[Any]) -> Summary:
    row = glance.iloc[0]
    table = [["", "estimate", "std. error", "t", "p", "[2.5%", "97.5%]"]]
    for _, term, estimate, se, statistic, p, low, high in tidy.itertuples(index=False):
        t = "-" if np.isnan(statistic) else f"{statistic:.2f}"
        table.append(
            [str(term), number(estimate), number(se), t, p_value(p), number(low), number(high)]
        )
    parts: list[str | Table] = [_setting(model, glance["n_obs"]), table]
    if np.isfinite(row["loglik"]):
        parts += _statistics(row)
    if Status(row["status"]) in MEANINGS:
        parts.append(f"Status: {row['status']}; {MEANINGS[Status(row['status'])]}.")
    return Summary(_title(model, str(row["response"])), parts + notes)


def of_residuals(model: Model, test: Glimpse | None, n_obs: int) -> list[str]:
    if test is None or np.isnan(test.z):
        return []
    sample = f", on {test.n_rows:,} rows" if test.n_rows < n_obs else ""
    line = (
        f"Residual Moran coefficient {test.statistic:.3f} ({SUMMARY_NEIGHBOURS} nearest "
        f"neighbours{sample}; z = {test.z:.1f})."
    )
    if test.z > NOTABLE_Z:
        line += " Dependence finer than the basis remains, so the standard errors may be too small."
    return [line]


def of_many(model: Model, tidy: pd.DataFrame, glance: pd.DataFrame) -> Summary:
    counts = ", ".join(f"{n:,} {kind}" for kind, n in glance["status"].value_counts().items())
    parts: list[str | Table] = [_setting(model, glance["n_obs"]), f"Status: {counts}."]
    fitted = glance["status"].isin(SUCCESSES).to_numpy()
    if fitted.any():
        table = [["across responses", "5%", "median", "95%", "p < 0.05"]]

        def add(label: Any, values: Any, share: str = "") -> None:
            quantiles = np.quantile(np.asarray(values)[fitted], [0.05, 0.5, 0.95])
            table.append([str(label), *map(number, quantiles), share])

        shape = len(glance), len(model.terms)
        estimates, ps = (tidy[name].to_numpy().reshape(shape).T for name in ("estimate", "p_value"))
        for term, estimate, p in zip(model.terms, estimates, ps, strict=True):
            add(term, estimate, f"{np.mean(p[fitted] < 0.05):.0%}")
        for name in ("sigma", "sigma_gamma", "alpha", "edf", "adj_r2", "spatial_share"):
            if name in glance:
                add(name, glance[name])
        parts.append(table)
    if "spatial_q" in glance:
        found = counted(int((glance["spatial_q"] < 0.05).sum()), "response")
        parts.append(f"Spatial at a false discovery rate of 5%: {found}.")
    parts.append("See tidy() and glance() for every response, and fit[name] for one.")
    return Summary(_title(model, counted(len(glance), "response")), parts)
