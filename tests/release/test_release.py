"""The two promises: a release's programs keep working, and its files keep opening."""

import hashlib
import json
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import jesf
from tests import vecchia
from tests.release import interface, saved
from tests.release.cases import RELEASES
from tests.release.cases_0_1 import CLOSED_FORM, FLOAT32, LOCAL, SEARCHED, TABLE, basis
from tests.release.cases_0_2 import NEAR_OPTIMUM
from tests.release.observing import DATA, UV, plain

pytestmark = pytest.mark.filterwarnings("ignore::jesf.JesfWarning")


@cache
def record(release, part):
    return json.loads((DATA / f"release-{release}" / f"{part}.json").read_text())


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
    NEAR_OPTIMUM: Tolerance(0.05, 0.3, 0.03),
}
TESTS_IN_FLOAT32 = 1e-6  # the releases summed them so, and their records hold that rounding
FROM_A_FILE = Tolerance(1e-9, 1e-9, 1e-9)
MOVED_DEFAULTS = {  # which docs/upgrading.md explains
    ("jesf.resf", "variance"): "None",
    ("jesf.resf", "spatial_test"): "None",
    ("jesf.esf", "spatial_test"): "None",
    ("jesf.Fit.predict", "interval"): "None",
}
SLOW_CASES = {  # of the first release
    "resf with two groups",
    "resf with a slope and a group",
    "resf with a local error",
    "the core",
}
# The releases stopped short on a ridge of these likelihoods, with standard errors up to 3.6% low.
STOPPED_SHORT = {
    "resf with a local error": {"gamma", "tidy.std_error", "glance.edf", "vcov"},
    "resf with a local error and a group": {"gamma", "tidy.std_error", "glance.edf", "vcov"},
    "resf with few neighbours": {"gamma"},
    "resf with a smoother local error": {
        "gamma",
        "glance.edf",
        "vcov",
        "moran.statistic",
        "moran.z",
    },
}
WIDENED_TOO_LITTLE = "se, widen=True"  # the knots reached beyond the sites
FROZEN = {
    1: "11ee9ee3d251452ace39e45edbea9403d18a9eccff2237431d64fee7cc56e43c",
    2: "8de22e58ca71d0f059ef33b4d77b5eecabed6a44fed7ace0f2db9ca2f445bcd3",
}


def allowed(name, expected, tolerance):
    if name.endswith("loglik"):
        return tolerance.loglik
    if name.endswith(("aic", "bic")):
        return 2 * tolerance.loglik
    is_variance = any(word in name for word in ("alpha", "sigma_", "sigma[", "local_range"))
    size = np.abs(expected).max(initial=0, where=np.isfinite(expected))
    size = 1 if name.endswith(("p_value", "spatial_p", "spatial_q")) else size
    is_test = name.endswith(("spatial_z", "spatial_p", "spatial_q"))
    is_test |= name.startswith("correlations.")  # its traces are float32 sums, in BLAS's order
    rest = max(tolerance.rest, TESTS_IN_FLOAT32) if is_test else tolerance.rest
    return size * (tolerance.variances if is_variance else rest)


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


def with_wider_gaps(recorded, found):
    """The releases did not widen RE-ESF in a response's own hole, where it covered too little."""
    expected = np.array(recorded["predict.se"])
    if expected.ndim == 1 or "holed" not in recorded["responses"]:
        return recorded
    column = recorded["responses"].index("holed")
    expected[:, column] = np.maximum(expected[:, column], found["predict.se"][:, column])
    return recorded | {"predict.se": expected.tolist()}


def with_marks(release, name):
    """Most cases of the second release compile programs that few other tests share."""
    is_quick = release == "0.1.0" and name not in SLOW_CASES
    return pytest.param(release, name, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize(
    ("release", "name"),
    [with_marks(release, name) for release in RELEASES for name in record(release, "results")],
)
def test_results_are_those_of_the_release(release, name):
    accuracy, run = RELEASES[release][name]
    found, recorded = run(), record(release, "results")[name]
    corrected = STOPPED_SHORT.get(name, set())
    if WIDENED_TOO_LITTLE in recorded:
        recorded = dict(recorded)
        assert (
            found[WIDENED_TOO_LITTLE] > 0.999 * np.array(recorded.pop(WIDENED_TOO_LITTLE))
        ).all()
    if "predict.se" in recorded and "glance.sigma_gamma" in recorded:
        recorded = with_wider_gaps(recorded, found)
    unchanged = {key: values for key, values in recorded.items() if key not in corrected}
    assert_as_recorded(found, unchanged, TOLERANCES[accuracy])
    if corrected:
        assert np.sum(plain(found)["glance.loglik"]) > np.sum(recorded["glance.loglik"])


@pytest.mark.slow
def test_a_corrected_local_fit_is_the_optimum_and_its_record_is_not():
    recorded = record("0.2.0", "results")["resf with a local error"]["tidy.std_error"]
    found = plain(RELEASES["0.2.0"]["resf with a local error"][1]())["tidy.std_error"]
    y, x, sites = (TABLE[names].to_numpy() for names in ("rough", ["a", "b"], UV))
    expected = vecchia.optimum(y, x, sites, basis()).se
    assert np.abs(found / expected - 1).max() < 0.005
    assert np.abs(recorded / expected - 1).max() > 0.02


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_stay(release):
    names = interface.public_names()
    for name, released in record(release, "interface")["names"].items():
        parameters = [
            [argument, place, MOVED_DEFAULTS.get((name, argument), default)]
            for argument, place, default in released
        ]
        assert [p for p in parameters if p not in names[name]] == [], name
        required = [p for p in names[name] if p[2] is None and p not in parameters]
        assert required == [], name


@pytest.mark.parametrize("release", RELEASES)
def test_flags_stay(release):
    for command, flags in record(release, "interface")["flags"].items():
        assert set(flags) <= set(interface.flags(command)), command


@pytest.mark.parametrize("version", FROZEN)
def test_the_files_of_a_released_format_never_change(version):
    digest = hashlib.sha256()
    for file in sorted((DATA / f"version-{version}").rglob("*.jesf"), key=lambda f: f.parts):
        digest.update(file.read_bytes())
    assert digest.hexdigest() == FROZEN[version]


@pytest.mark.parametrize(
    "file",
    sorted(DATA.glob("version-*/*/*.jesf")),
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
