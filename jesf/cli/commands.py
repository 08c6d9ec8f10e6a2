"""What each command does, and how failures reach the terminal."""

import inspect
import io
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jesf
from jesf.basis.anisotropy import ESTIMATE
from jesf.basis.record import GraphBasis
from jesf.cli import report
from jesf.cli.options import BASIS, OF_MODELS, OF_TEST, PREDICTION, make_parser
from jesf.cli.reading import read_for_fit, read_for_prediction, read_knots, read_neighbors
from jesf.cli.writing import check_table_path, plain_name, to_records, with_plain_names, write_table
from jesf.inputs.roles.groups import read_factors
from jesf.inputs.roles.sites import find_coords
from jesf.messages import check_count, listed
from jesf.results.correlations import check_pairs
from jesf.runtime.placement import place
from jesf.spec import MODELS
from jesf.storage.atomic import check_writable, replacing

SAVED_FIT = "fit.jesf"
PARAMETERS = {model: inspect.signature(getattr(jesf, model)).parameters for model in MODELS}


def _given(options: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The options among `names` that are not None."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _new_basis(options: Namespace, table: pd.DataFrame) -> jesf.Basis | None:
    """The basis that the flags ask for, or None to let the model build one on the rows it uses."""
    arguments = _given(options, BASIS)
    if options.command == "fit" and options.anisotropy == ESTIMATE:  # the model estimates it
        del arguments["anisotropy"]
    if not arguments:
        return None
    if options.basis_method:
        arguments["method"] = arguments.pop("basis_method")
    if options.knots:
        arguments["knots"] = read_knots(options)
    if options.samples:
        arguments["samples"] = read_factors([options.samples], table)
    sites = find_coords(options.coords, table)
    return jesf.moran_basis(sites, **arguments, **_given(options, ["lonlat", "devices"]))


def _load(name: str) -> jesf.Fit | jesf.Basis:
    path = Path(name)
    return jesf.load(path / SAVED_FIT if path.is_dir() else path)


def _saved_basis(options: Namespace, also_taken: Collection[str] = ()) -> jesf.Basis:
    for name in _given(options, BASIS):
        if name not in also_taken:
            raise ValueError(f"{_flag(name)} is for a new basis, so it cannot go with --basis.")
    return _basis_of(_load(options.basis))


def _basis_of(saved: jesf.Fit | jesf.Basis) -> jesf.Basis:
    return saved.basis if isinstance(saved, jesf.Fit) else saved


def _check_flags(options: Namespace) -> None:
    def takers(name: str) -> list[str]:
        is_basis_flag = name in (*BASIS, "basis")
        return [
            model
            for model, accepted in PARAMETERS.items()
            if name in accepted or (is_basis_flag and "basis" in accepted)
        ]

    for name in _given(options, (*OF_MODELS, *BASIS, "basis")):
        if options.model not in takers(name):
            raise ValueError(f"{_flag(name)} needs --model {' or '.join(takers(name))}.")
    if options.model in takers("neighbors") and not options.neighbors:
        raise ValueError(f"--model {options.model} needs --neighbors FILE.")


def _read_neighbors(name: str) -> object:
    path = Path(name)
    if path.is_dir() or path.suffix == ".jesf":
        return _basis_of(_load(name))
    return read_neighbors(path)


def _check_sites(options: Namespace, table: pd.DataFrame, basis: jesf.Basis | None) -> None:
    if not (options.coords or hasattr(table, "crs") or isinstance(basis, GraphBasis)):
        raise ValueError(f"{options.file} has no geometry, so name its columns: --coords X Y.")


def _test(options: Namespace) -> None:
    out = options.out and Path(options.out)
    if out:
        check_table_path(out)
    basis = _saved_basis(options) if options.basis else None
    table, responses = read_for_fit(options, list(filter(None, [options.by, options.samples])))
    _check_sites(options, table, basis)
    basis = _new_basis(options, table) if basis is None else basis
    formula = (responses, options.formula) if responses else (options.formula,)
    tests = jesf.spatial_test(*formula, data=table, basis=basis, **_given(options, OF_TEST))
    if not options.family:
        _say(f"tested as {tests.attrs['family']}; --family chooses another.")
    write_table(tests, out)


def _tables(
    options: Namespace, fit: jesf.Fit, rows: pd.DataFrame, has_groups: bool
) -> dict[str, pd.DataFrame]:
    tables = {"tidy": fit.tidy(), "glance": fit.glance()}
    if has_groups:
        tables["group_effects"] = fit.group_effects
    if options.neighbors:
        tables["impacts"] = fit.impacts()
    if options.smooth:
        curves = {name: fit.smooth_effect(name) for name in options.smooth}
        tables["smooth_effects"] = pd.concat(curves, names=["term"]).reset_index("term")
    if options.correlations:
        tables["correlations"] = fit.correlations()
    if options.factors:
        tables["loadings"] = fit.loadings.reset_index()
        tables["factor_shares"] = fit.factor_shares.reset_index()
        places = rows.filter([*(options.coords or ()), options.samples]).reset_index(drop=True)
        scores = fit.factor_scores().reset_index(drop=True)
        tables["factor_scores"] = places.drop(columns=scores.columns, errors="ignore").join(scores)
    return {name: with_plain_names(table) for name, table in tables.items()}


def _fit(options: Namespace) -> None:
    _check_flags(options)
    folder = options.out and Path(options.out)
    if folder and folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must name a folder, but {folder} is a file.")
    arguments = _given(
        options, [name for name in (*OF_MODELS, *BASIS) if name in PARAMETERS[options.model]]
    )
    basis = _saved_basis(options, PARAMETERS[options.model]) if options.basis else None
    if options.neighbors:
        arguments["neighbors"] = _read_neighbors(options.neighbors)
    factors = list(filter(None, [*(options.groups or ()), options.samples, options.replicates]))
    table, responses = read_for_fit(options, factors, options.time)
    if not options.neighbors:
        _check_sites(options, table, basis)
    if options.correlations and responses:
        check_pairs(len(responses), is_random=options.model != "esf")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    if not options.neighbors:
        arguments["basis"] = _new_basis(options, table) if basis is None else basis
    formula = (responses, options.formula) if responses else (options.formula,)
    fit = getattr(jesf, options.model)(*formula, data=table, **arguments)

    tables = _tables(options, fit, table, has_groups=bool(factors or options.site_effects))
    print(json.dumps({n: to_records(t) for n, t in tables.items()}) if options.json else fit)
    if folder:
        for name, values in tables.items():
            write_table(values, folder / f"{name}.csv")
        fit.save(folder / SAVED_FIT)


def _predict(options: Namespace) -> None:
    out = options.out and Path(options.out)
    if out:
        check_table_path(out)
    fit = _load(options.model)
    if not isinstance(fit, jesf.Fit):
        raise ValueError(f"{options.model} holds a basis, not a fit.")
    sheet, table = read_for_prediction(options, fit._model.labels)
    arguments = _given(options, PREDICTION)
    if options.groups:  # as a table, since as many names as rows would be taken for labels
        arguments["groups"] = read_factors(options.groups, table)
    prediction = fit.predict(data=table, **arguments)
    added: dict[str, np.ndarray] = {}
    prefixes = ("predicted", "se") if options.se else ("predicted", "low", "high")
    results = prediction if isinstance(prediction, tuple) else [prediction]
    for prefix, values in zip(prefixes, results, strict=False):
        columns = np.reshape(values, (len(sheet.table), len(fit))).T
        added |= {
            f"{prefix}_{plain_name(name)}": column
            for name, column in zip(fit.responses, columns, strict=True)
        }
    if clashes := [name for name in added if name in sheet.table]:
        raise ValueError(f"{options.file} already has the columns {listed(clashes)}.")
    write_table(pd.concat([sheet.plain(), pd.DataFrame(added, sheet.table.index)], axis=1), out)


def _info(options: Namespace) -> None:
    print("\n".join(report.describe(place())))


def _report(options: Namespace) -> None:
    check_count("--n-rows", options.n_rows, least=2 * options.n_vectors + 100)
    check_count("--n-responses", options.n_responses)
    if options.out:
        check_writable(Path(options.out))
    placement = place(options.devices, options.precision)
    trial = report.Trial.simulate(options.n_rows, options.n_responses, options.n_vectors)
    lines = report.heading(trial, placement)
    print("\n".join(lines), flush=True)
    failed = []
    warnings.filterwarnings("ignore", "Dropped", jesf.JesfWarning)  # the gaps are meant
    for outcome in report.examine(options.models, trial, placement):
        lines.append(outcome.line())
        print(lines[-1], flush=True)
        if outcome.failed:
            failed.append(outcome.model)
    if options.out:
        with replacing(options.out) as file:
            file.write("\n".join([*lines, ""]).encode())
    if failed:
        raise ValueError(f"These models failed on this device: {listed(failed, len(failed))}.")


COMMANDS = {"fit": _fit, "test": _test, "predict": _predict, "info": _info, "report": _report}


def _say(message: object, label: str = "") -> None:
    print(f"jesf: {label}{' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jesf.JesfWarning)
            warnings.showwarning = lambda message, *_, **__: _say(message, "warning: ")
            COMMANDS[options.command](options)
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
