"""A file that was edited, and has valid checksums, is refused as it is opened or else works."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jesf
from tests.release.observing import DATA
from tests.storage.editing import FILES, REMOVED, Edit, Editor, crashes, edits_of

PLOTS = DATA / "version-2" / "plots"
N_SAMPLED = 4  # of each file's edits


def edited(name, place, change, folder):
    """`change` is the new value, or a function of the old one."""
    editor = Editor(PLOTS / f"{name}.jesf")
    keys = tuple(int(key) if key.isdigit() else key for key in place.split("."))
    value = editor.content
    for key in keys:
        value = value[key]
    editor.write(Edit(keys, "", change(value) if callable(change) else change), folder / "fit.jesf")
    return folder / "fit.jesf"


@pytest.mark.parametrize(
    ("name", "place", "change", "problem"),
    [
        ("box-cox", "fit.estimates.reported.power", REMOVED, "lack 'power'"),
        ("counts-mixed", "fit.estimates.reported.sigma[crew]", REMOVED, "lack 'sigma"),
        ("matern", "fit.estimates.reported.local_range", REMOVED, "lack 'local_range'"),
        ("spatial-lag", "fit.estimates.drift", None, "lack 'drift'"),
        ("binomial", "fit.spec.family", "negative_binomial", "lack 'size'"),
        ("gaps", "fit.spec.model", "quantile_resf", "lack 'quantile'"),
        ("gaps", "fit.spec.model", "spatial_lag", "first term"),
        ("gaps", "fit.spec.local", True, "errors are not those"),
        ("gaps", "fit.precision", "float16", "precision must"),
        ("gaps", "fit.labels.flat", True, "not one response"),
        ("gaps", "fit.estimates.design", lambda old: old - 1, "points outside"),
        ("gaps", "fit.estimates.se", lambda old: old.astype(np.float16), "holds float16"),
        ("gaps", "fit.estimates.correlation", np.zeros_like, "correlation matrix"),
        ("gaps", "fit.standard.to_terms", np.ones_like, "singular"),
        ("gaps", "fit.labels.formula.terms.1", REMOVED, "in no term"),
        ("gaps", "basis.kernel_range", 0.0, "range is not positive"),
        ("gaps", "basis.scaled_knots", lambda old: old * np.nan, "not finite"),
        ("crs", "basis.crs", "nowhere", "nowhere"),
        ("counts-mixed", "fit.absorbed", 1, "no factor"),
        ("counts-mixed", "fit.terms.1.position", True, "type int"),
        ("counts-mixed", "fit.labels.groups.0.levels.1", 0, "is repeated"),
        ("local-mixed", "fit.errors.groups", lambda old: old + 100, "group is unknown"),
        ("local-mixed", "fit.estimates.error_residuals", lambda old: old * np.nan, "no residuals"),
        ("smooth", "fit.terms.1.knots", np.flip, "do not increase"),
        ("spatial-lag", "fit.terms.0.lagged", lambda old: old[1:], "not of these vectors"),
        ("visits", "fit.terms.1.sites", lambda old: old[:, :1], "not those of the basis"),
    ],
)
def test_parts_that_do_not_belong_together_are_named(name, place, change, problem, tmp_path):
    with pytest.raises(ValueError, match=f"damaged.*{problem}"):
        jesf.load(edited(name, place, change, tmp_path))


def test_arrays_of_the_other_byte_order_are_read(tmp_path):
    def swapped(array):
        return array.astype(array.dtype.newbyteorder())

    fit = jesf.load(edited("gaps", "fit.estimates.coef", swapped, tmp_path))
    assert_array_equal(fit.coef, jesf.load(PLOTS / "gaps.jesf").coef, strict=True)


def test_an_array_in_float32_is_widened(tmp_path):
    def narrowed(array):
        return array.astype(np.float32)

    fit = jesf.load(edited("gaps", "fit.estimates.coef", narrowed, tmp_path))
    expected = narrowed(jesf.load(PLOTS / "gaps.jesf").coef).astype(np.float64)
    assert_array_equal(fit.coef, expected, strict=True)


@pytest.mark.slow
def test_a_sample_of_all_edits(tmp_path):
    rng, found = np.random.default_rng(0), []
    for path in FILES:
        edits = list(edits_of(Editor(path).content))
        chosen = rng.choice(len(edits), N_SAMPLED, replace=False)
        found += crashes(path, [edits[number] for number in chosen], tmp_path)
    assert not found
