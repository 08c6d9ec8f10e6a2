"""A saved formula computes columns, and can do nothing else."""

import json
import os
import sys
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jesf
from jesf.inputs import formulas
from jesf.inputs.formulas.side import FormulaFactor, Side
from jesf.inputs.formulas.vetting import vet
from jesf.storage.version1_formulas import read_side

FIXTURE = Path(__file__).parents[1] / "data" / "version-1" / "formula.jesf"
TABLE = pd.DataFrame({"a": [1.0, 2, 4], "open": [1, 2, 3], "a b": [0.5, 1, 2], "kind": list("pqp")})


def edited(source, target, old, new):
    with zipfile.ZipFile(source) as original, zipfile.ZipFile(target, "w") as archive:
        assert old in original.read("jesf.json").decode()
        for name in original.namelist():
            content = original.read(name)
            archive.writestr(
                name, content.decode().replace(old, new) if name == "jesf.json" else content
            )
    return target


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    """The same fit in today's format."""
    path = tmp_path_factory.mktemp("current") / "fit.jesf"
    jesf.load(FIXTURE).save(path)
    return path


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "`open`('{}', 'w')",
        "I(`open`('{}', 'w'))",
        "Q('open')('{}', 'w')",
        "ｏｐｅｎ('{}', 'w')",
        "__import__('pathlib').Path('{}').touch()",
        "np.save('{}', CRIM)",
        "np.`save`('{}', CRIM)",
        "CRIM.to_csv('{}')",
        "[open('{}', 'w') for _ in CRIM]",
        "np.sqrt.__class__",
        "I('`', open('{}', 'w'), '`')",
    ],
)
def test_a_formula_in_a_file_cannot_run_code(tmp_path, current, code):
    expression = json.dumps(code.format((tmp_path / "marker").as_posix()))
    for source, old in ((FIXTURE, '"np.sqrt(CRIM)"'), (current, "\"np.sqrt(Q('CRIM'))\"")):
        with pytest.raises(ValueError, match=r"more than a saved fit may run|not a Python"):
            jesf.load(edited(source, tmp_path / "fit.jesf", old, expression))
    assert os.listdir(tmp_path) == ["fit.jesf"]


def test_a_file_cannot_import_a_module(tmp_path):
    scope = '"scope": {"dict": [["np", {"Module": {"name": "this"}}]]}'
    with pytest.raises(ValueError, match="more than a saved fit may run"):
        jesf.load(edited(FIXTURE, tmp_path / "fit.jesf", '"scope": {"dict": []}', scope))


def test_even_unchecked_code_has_no_builtins(tmp_path):
    side = Side(
        (("f",),), {"f": FormulaFactor(f"open({str(tmp_path / 'marker')!r}, 'w')")}, {}, ("f",)
    )
    with pytest.raises(ValueError, match="'open' is not defined"):
        formulas.apply(side, TABLE)
    assert os.listdir(tmp_path) == []


@contextmanager
def watching():
    """The builtins that code of a formula gets to call, itself or through a hook."""
    called = []

    def note(frame, event, function):
        ours = frame.f_code.co_filename == "<formula>" or frame.f_code.co_name == "_call"
        if event == "c_call" and ours and function.__module__ in ("builtins", "io", "_io"):
            called.append(function.__name__)

    sys.setprofile(note)
    try:
        yield called
    finally:
        sys.setprofile(None)


HARMLESS = {"abs", "getattr", "isinstance"}  # the last two are the hook's own
WORDS = st.sampled_from(
    [
        *("a", "open", "`open`", "`id`", "`a`", "`print`", "id", "print", "eval", "dir", "ｉｄ"),
        *("np", "contr", "I", "Q", "C", "scale", "abs", "str", "__builtins__", "__import__"),
        *("1", "'open'", "'a'", "'`'", '"\'"', "'1+1'"),
    ]
)
ATTRIBUTES = st.sampled_from(["log", "astype", "max", "__class__", "`load`", "eval", "pipe"])


def combined(inner):
    return st.one_of(
        st.builds("{}({})".format, inner, inner),
        st.builds("{}({}, {})".format, WORDS, inner, inner),
        st.builds("{}.{}".format, inner, ATTRIBUTES),
        st.builds("{}{}{}".format, inner, st.sampled_from("+*%&`'\"#\n\\,[]()"), inner),
    )


@settings(max_examples=600)
@given(st.recursive(WORDS, combined, max_leaves=6), st.booleans())
@example("`id`(a)", True)
@example("I(`print`('a'))", True)
def test_fuzzed_code_is_refused_or_calls_no_builtin(code, as_version_1):
    fields = {"terms": [[(code, "python")]], "columns": (*TABLE, "id", "print"), "scope": {}}
    fields |= {"transforms": {}, "levels": {}, "names": ("f",), "pooled": ()}
    with watching() as called, suppress(ValueError, TypeError):
        side = (
            read_side(fields)
            if as_version_1
            else Side((("f",),), {"f": FormulaFactor(code)}, {}, ("f",))
        )
        vet(side)
        formulas.apply(side, TABLE)
    assert set(called) <= HARMLESS


def test_the_watch_sees_a_builtin():
    side = Side((("f",),), {"f": FormulaFactor("peek(Q('a')) * Q('a')")}, {"peek": id}, ("f",))
    with watching() as called:
        formulas.apply(side, TABLE)
    assert "id" in called


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I((a > 1) + (a > 3))", [0, 1, 1]),
        ("np.add(a > 1, a > 3)", [0, 1, 1]),
        ("I(np.minimum(a > 1, a < 3) + I(a < 3))", [1, 1, 0]),
        ("I(-(a > 1))", [1, 0, 0]),
        ("I(open.astype(str) == '2.0')", [0, 1, 0]),
        ("exp10(exp10(a) / a ** 9)", np.array([1.0, 2, 4]) ** 10),
    ],
)
def test_code_of_format_1_keeps_the_meaning_it_was_fitted_with(written, meant):
    fields = {"terms": [[(written, "python")]], "columns": tuple(TABLE), "scope": {}}
    side = read_side(fields | {"transforms": {}, "levels": {}, "names": ("f",), "pooled": ()})
    assert_allclose(formulas.apply(side, TABLE)[:, 0], meant)


def test_awkward_text_and_names_are_saved(case, tmp_path):
    kind = np.where(case.table["b"] > 0, "o'clock \\ `", 'a "b")')
    table = case.table.assign(kind=kind).rename(columns={"a": "it's"})
    formula = """y ~ center(Q("it's")) + C(kind, Treatment('a "b")'))"""
    fit = jesf.esf(formula, data=table, coords=["u", "v"], basis=case.basis)
    fit.save(tmp_path / "fit.jesf")
    assert_allclose(jesf.load(tmp_path / "fit.jesf").predict(data=table[:9]), fit.fitted[:9])
