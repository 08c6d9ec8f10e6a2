"""What each command does, and how failures reach the terminal."""

import fnmatch
import io
import json
import os
import platform
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jesf
from jesf.cli.options import BASIS, BOTH, OF_MODEL, make_parser
from jesf.cli.writing import check_table_path, to_records, write_table
from jesf.inputs import formulas
from jesf.inputs.files.sheets import Dialect, read_sheet
from jesf.inputs.messages import listed
from jesf.inputs.sites import find_coords
from jesf.passes.placement import place

SAVED_FIT = "fit.jesf"


def _given(options: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _dialect(options: Namespace) -> Dialect:
    return Dialect(options.encoding, options.decimal, tuple(options.na), options.sheet)


def _matching(patterns: list[str], columns: list[str]) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        own = [
            c for c in columns if c == pattern or fnmatch.fnmatchcase(c.lower(), pattern.lower())
        ]
        if not own:
            raise ValueError(f"--responses {pattern!r} matches none of {listed(columns)}.")
        found += own
    return list(dict.fromkeys(found))


def _read_for_fit(options: Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the responses that the patterns pick."""
    if "~" not in options.formula:
        raise ValueError(f"FORMULA needs a '~', as in 'y ~ a + b'; got {options.formula!r}.")
    if bool(options.responses) == bool(options.formula.partition("~")[0].strip()):
        raise ValueError("Name the responses either before the formula's '~' or by --responses.")
    named = [*(options.coords or ()), *(options.groups or ())]
    named += _given(options, ("weights", "offset")).values()
    sheet = read_sheet(options.file, named + formulas.mentioned(options.formula), _dialect(options))
    sides = formulas.parse(options.formula, sheet.table, True, named)
    used = named + [name for side in sides if side for name in side.columns]
    responses = _matching(options.responses or [], [c for c in sheet.table if c not in used])
    factors = formulas.declared_factors(sides[1]) | set(options.groups or ())
    return sheet.typed(used + responses, factors), responses


def _fit(options: Namespace) -> None:
    other = "esf" if options.model == "resf" else "resf"
    for name in _given(options, OF_MODEL[other]):
        raise ValueError(f"--{name.replace('_', '-')} needs --model {other}.")
    folder = options.out and Path(options.out)
    if folder and folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must name a folder, but {folder} is a file.")
    table, responses = _read_for_fit(options)
    if options.coords is None and not hasattr(table, "crs"):
        raise ValueError(f"{options.file} has no geometry, so name its columns: --coords X Y.")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    arguments = _given(options, (*BOTH, *OF_MODEL[options.model], "lonlat"))
    if _given(options, BASIS):
        sites = find_coords(options.coords, table)
        arguments["basis"] = jesf.moran_basis(sites, **_given(options, (*BASIS, "lonlat")))
    formula = (responses, options.formula) if responses else (options.formula,)
    fit = getattr(jesf, options.model)(*formula, data=table, coords=options.coords, **arguments)

    tables = {"tidy": fit.tidy(), "glance": fit.glance()}
    if options.groups:
        tables["group_effects"] = fit.group_effects
    print(json.dumps({n: to_records(t) for n, t in tables.items()}) if options.json else fit)
    if folder:
        for name, values in tables.items():
            write_table(values, folder / f"{name}.csv")
        fit.save(folder / SAVED_FIT)


def _predict(options: Namespace) -> None:
    path, out = Path(options.model), options.out and Path(options.out)
    if out:
        check_table_path(out)
    fit = jesf.load(path / SAVED_FIT if path.is_dir() else path)
    if not isinstance(fit, jesf.Fit):
        raise ValueError(f"{path} holds a basis, not a fit.")
    labels = fit._model.labels
    side, groups = labels.covariates.formula, [grouping.name for grouping in labels.groups]
    used = [*(side.columns if side else labels.covariates.labels), *groups]
    used += [labels.offset] * isinstance(labels.offset, str)
    sheet = read_sheet(
        options.file, [*used, *(options.coords or labels.coords or ())], _dialect(options)
    )
    used += options.coords or [name for name in labels.coords or () if name in sheet.table]

    # A column of codes is text if it was text in the fit, even where these rows look numeric.
    known = dict(labels.groups) | formulas.levels_by_column(side)
    text = {name for name, levels in known.items() if isinstance(levels[0], str)}
    found = fit.predict(
        data=sheet.typed(used, set(known), text), coords=options.coords, se=options.se
    )
    new: dict[str, Any] = {}
    for prefix, values in zip(("predicted", "se"), found if options.se else [found], strict=False):
        columns = np.reshape(values, (len(sheet.table), len(fit))).T
        new |= {
            f"{prefix}_{name}": column for name, column in zip(fit.responses, columns, strict=True)
        }
    if clashes := [name for name in new if name in sheet.table]:
        raise ValueError(f"{options.file} already has the columns {listed(clashes)}.")
    write_table(pd.concat([sheet.plain(), pd.DataFrame(new, sheet.table.index)], axis=1), out)


def _info(options: Namespace) -> None:
    placement = place()
    packages = ("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "scikit-learn", "formulaic")
    print(f"jesf {jesf.__version__} on Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    print("devices:", ", ".join(f"{device} ({device.device_kind})" for device in jax.devices()))
    print(f"rows: {placement.precision} on {placement.rows.mesh.devices[0]}")
    print(f"algebra: float64 on {placement.algebra.mesh.devices[0]}")


def _say(message: Any, label: str = "") -> None:
    print(f"jesf: {label}{' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jesf.JesfWarning)
            warnings.showwarning = lambda message, *_, **__: _say(message, "warning: ")
            {"fit": _fit, "predict": _predict, "info": _info}[options.command](options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
        return 141
    except Exception as error:
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        _say(error, "" if expected else f"{type(error).__name__}: ")
        return 1
    return 0
