"""The two promises: a release's programs keep working, and its files keep opening."""

import json
from typing import NamedTuple

import numpy as np
import pytest

import jesf
from tests.release import interface, saved
from tests.release.cases import CASES, CLOSED_FORM, FLOAT32, LOCAL, SEARCHED
from tests.release.observing import DATA, RECORD, plain

pytestmark = pytest.mark.filterwarnings("ignore::jesf.JesfWarning")
RESULTS = json.loads((RECORD / "results.json").read_text())
INTERFACE = json.loads((RECORD / "interface.json").read_text())


class Tolerance(NamedTuple):
    loglik: float
    variances: float  # of the largest value, as is the next
    rest: float


# A search that stops d below the maximum is sqrt(2 d) standard errors from it, and on 300 rows
# the log of a variance parameter has a standard error near one. The rest moves a tenth as much.
TOLERANCES = {
    CLOSED_FORM: Tolerance(1e-7, 1e-7, 1e-7),
    SEARCHED: Tolerance(5e-5, 1e-2, 1e-3),
    FLOAT32: Tolerance(1e-3, 1e-2, 1e-3),
    LOCAL: Tolerance(0.02, 0.2, 0.02),
}
FROM_A_FILE = Tolerance(1e-9, 1e-9, 1e-9)
MOVED_DEFAULTS = {("jesf.resf", "variance"): "None"}  # which docs/upgrading.md explains


def allowed(name, expected, tolerance):
    if name.endswith("loglik"):
        return tolerance.loglik
    if name.endswith(("aic", "bic")):
        return 2 * tolerance.loglik
    is_variance = any(word in name for word in ("alpha", "sigma_", "sigma[", "local_range"))
    size = np.abs(expected).max(initial=0, where=np.isfinite(expected))
    size = 1 if name.endswith(("p_value", "spatial_p", "spatial_q")) else size
    return size * (tolerance.variances if is_variance else tolerance.rest)


def assert_as_recorded(found, recorded, tolerance):
    found = plain(found)
    for name, values in recorded.items():
        expected = np.asarray(values)
        if expected.dtype.kind != "f":
            assert found[name] == values, name
            continue
        assert np.shape(found[name]) == expected.shape, name
        limit = allowed(name, expected, tolerance)
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=limit, err_msg=name)


@pytest.mark.parametrize("name", RESULTS)
def test_results_are_those_of_the_release(name):
    accuracy, run = CASES[name]
    assert_as_recorded(run(), RESULTS[name], TOLERANCES[accuracy])


def test_names_and_arguments_stay():
    names = interface.public_names()
    for name, released in INTERFACE["names"].items():
        parameters = [
            [argument, place, MOVED_DEFAULTS.get((name, argument), default)]
            for argument, place, default in released
        ]
        assert [p for p in parameters if p not in names[name]] == [], name
        required = [p for p in names[name] if p[2] is None and p not in parameters]
        assert required == [], name


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags_stay(command):
    assert set(INTERFACE["flags"][command]) <= set(interface.flags(command))


@pytest.mark.parametrize(
    "file",
    sorted(DATA.glob("version-*/plots/*.jesf")),
    ids=lambda file: f"{file.parents[1].name}-{file.stem}",
)
def test_saved_files_open_whole(file):
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    item = jesf.load(file, functions=saved.FUNCTIONS)
    assert_as_recorded(saved.observe(item), expected, FROM_A_FILE)


@pytest.mark.parametrize("file", sorted(DATA.glob("version-1/plots/*.jesf")), ids=lambda f: f.stem)
def test_an_old_file_saved_again_stays_the_same(file, tmp_path):
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    jesf.load(file, functions=saved.FUNCTIONS).save(tmp_path / "again.jesf")
    item = jesf.load(tmp_path / "again.jesf", functions=saved.FUNCTIONS)
    assert_as_recorded(saved.observe(item), expected, FROM_A_FILE)
