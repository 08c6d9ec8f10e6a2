"""The command is held to the API: each option has a flag, with the same choices, that arrives."""

import ast
import inspect
import re

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import jesf
from jesf.cli.commands import main
from jesf.cli.options import make_parser

FUNCTIONS = {
    "resf": jesf.resf,
    "esf": jesf.esf,
    "quantile_resf": jesf.quantile_resf,
    "spatial_error": jesf.spatial_error,
    "spatial_lag": jesf.spatial_lag,
    "moran_basis": jesf.moran_basis,
    "predict": jesf.Fit.predict,
    "spatial_test": jesf.spatial_test,
}
WITHOUT_A_FLAG = {
    "self": "MODEL is the fit",
    "y": "FORMULA names the responses",
    "X": "FORMULA names the covariates",
    "data": "FILE is the table",
    "layer": "FILE is no AnnData",
}
RENAMED = {("moran_basis", "method"): "basis_method"}  # --method is that of resf
# For flags that have no choices: what is typed, and what the API must get. No value is a default.
EXAMPLES = {
    "coords": (["u", "v"], ["u", "v"]),
    "weights": (["w"], "w"),
    "offset": (["w"], "w"),
    "groups": (["block"], ["block"]),
    "samples": (["block"], "block"),
    "replicates": (["block"], "block"),
    "by": (["block"], "block"),
    "varying": (["a"], ["a"]),
    "smooth": (["a"], ["a"]),
    "time": (["w"], "w"),
    "devices": (["cpu"], "cpu"),
    "n_neighbors": (["7"], 7),
    "factors": (["2"], 2),
    "n_vectors": (["9"], 9),
    "quantiles": (["0.25", "0.5"], [0.25, 0.5]),
    "n_boot": (["50"], 50),
    "anisotropy": (["3", "30"], (3.0, 30.0)),
    "level": (["0.9"], 0.9),
    "seed": (["3"], 3),
    "kernel_range": (["0.5"], 0.5),
    "min_correlation": (["0.25"], 0.25),
    "max_vif": (["2.5"], 2.5),
}
FILES = {"basis": "basis.jesf", "knots": "knots.csv", "neighbors": "chain.npz"}
AREAL = ("spatial_error", "spatial_lag")
CHAIN = sparse.eye_array(40, k=1, format="csr")
OPTIONS = [
    (function, option)
    for function, callable_ in FUNCTIONS.items()
    for option in inspect.signature(callable_).parameters
    if option not in WITHOUT_A_FLAG
]


def flags(command):
    [commands] = [action for action in make_parser()._actions if action.dest == "command"]
    return {action.dest: action for action in commands.choices[command]._actions}


def flag_of(function, option):
    """None if there is none."""
    command = {"predict": "predict", "spatial_test": "test"}.get(function, "fit")
    return flags(command).get(RENAMED.get((function, option), option))


class Reached(BaseException):
    """Carries the arguments out of the command, past its handling of errors."""


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 2, (40, 5)), columns=["y", "a", "u", "v", "w"])
    return table.assign(block=np.arange(40) % 4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("options")
    table.to_csv(folder / "table.csv", index=False)
    table[["v", "u"]].head(12).to_csv(folder / "knots.csv", index=False)
    fit = jesf.esf("y ~ a", data=table, coords=["u", "v"])
    fit.save(folder / "fit.jesf")
    grouped = jesf.resf("y ~ a", data=table, coords=["u", "v"], groups="block")
    grouped.save(folder / "grouped.jesf")
    sparse.save_npz(folder / "chain.npz", CHAIN)
    io.mmwrite(folder / "chain.mtx", CHAIN)
    links = "".join(f"{k} {int(k < 39)}\n{k + 1 if k < 39 else ''}\n" for k in range(40))
    (folder / "chain.gal").write_text(f"40\n{links}")
    fit.basis.save(folder / "basis.jesf")
    return folder


@pytest.fixture
def arriving(folder, monkeypatch):
    """The arguments that a function of the API gets from the command."""
    monkeypatch.chdir(folder)

    def arriving(function, *typed):
        def stop(*positional, **named):
            raise Reached(inspect.signature(FUNCTIONS[function]).bind(*positional, **named))

        monkeypatch.setattr(jesf.Fit if function == "predict" else jesf, function, stop)
        start = ["fit", "table.csv", "y ~ a", "--coords", "u", "v"]
        if function == "predict":
            start = ["predict", "grouped.jesf" if "--groups" in typed else "fit.jesf", "table.csv"]
        elif function == "spatial_test":
            start[0] = "test"
        elif function in AREAL:
            start[3:] = ["--model", function, "--neighbors", FILES["neighbors"]]
        elif function in ("esf", "quantile_resf"):
            start += ["--model", function]
        elif function == "moran_basis":
            start += ["--seed", "0"]
        with pytest.raises(Reached) as reached:
            main([*start, *typed])
        return reached.value.args[0].arguments

    return arriving


def trials(flag):
    """Ways to type a flag, each with the value that it stands for."""
    if flag.nargs == 0:
        return [([name], not name.startswith("--no-")) for name in flag.option_strings]
    [name] = flag.option_strings
    if flag.choices:
        return [([name, choice], choice) for choice in flag.choices]
    typed, value = EXAMPLES[flag.dest]
    return [([name, *typed], value)]


def test_every_option_has_a_flag():
    assert [pair for pair in OPTIONS if flag_of(*pair) is None] == []


@pytest.mark.parametrize(("function", "option"), [p for p in OPTIONS if p[1] not in FILES])
def test_a_flag_reaches_the_api(arriving, table, function, option):
    for typed, value in trials(flag_of(function, option)):
        found = arriving(function, *typed)[option]
        if isinstance(found, pd.DataFrame):  # the columns, in place of their names
            pd.testing.assert_frame_equal(
                found.reset_index(drop=True), pd.DataFrame(table[value]), check_dtype=False
            )
        else:
            assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_without_flags_the_defaults_are_those_of_the_api(arriving, function):
    parameters = inspect.signature(FUNCTIONS[function]).parameters
    given = arriving(function).items()
    required = *WITHOUT_A_FLAG, "coords", "neighbors"
    options = {name: value for name, value in given if name not in required}
    assert options == {name: parameters[name].default for name in options}


@pytest.mark.parametrize("function", ["resf", "esf"])
@pytest.mark.parametrize("file", [FILES["basis"], "fit.jesf", "."])
def test_a_saved_basis_reaches_the_api(arriving, function, file):
    found = arriving(function, "--basis", file)["basis"]
    np.testing.assert_array_equal(found.eigenvalues, jesf.load("basis.jesf").eigenvalues)


def test_knots_reach_the_api_in_the_order_of_coords(arriving, table):
    found = arriving("moran_basis", "--knots", FILES["knots"])["knots"]
    np.testing.assert_array_equal(found, table[["u", "v"]].head(12))


@pytest.mark.filterwarnings("ignore:.*not fully connected")
@pytest.mark.parametrize("file", ["chain.npz", "chain.mtx", "chain.gal"])
def test_neighbours_reach_the_api(arriving, file):
    found = arriving("spatial_lag", "--neighbors", file)["neighbors"]
    np.testing.assert_array_equal(found.toarray(), CHAIN.toarray())


def choices_in_the_api(function, option, table):
    """The words that it lists when it refuses another; none if it has no such list."""
    if function == "moran_basis":
        arguments = {"coords": table[["u", "v"]]}
    elif function in AREAL:
        arguments = {"y": "y ~ a", "data": table, "neighbors": CHAIN}
    else:
        arguments = {"y": "y ~ a", "data": table, "coords": ["u", "v"]}
    with pytest.raises((ValueError, TypeError)) as refusal:
        FUNCTIONS[function](**arguments | {option: "no such choice"})
    listed = re.match(rf"{option} must be one of (.*); got", str(refusal.value))
    choices = ast.literal_eval(f"[{listed[1]}]") if listed else []
    return {choice for choice in choices if isinstance(choice, str)}


@pytest.mark.parametrize(("function", "option"), [p for p in OPTIONS if p[0] != "predict"])
def test_the_choices_are_those_of_the_api(table, function, option):
    offered = flag_of(function, option).choices or ()
    assert set(offered) == choices_in_the_api(function, option, table)
