import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


def outcomes(when_imported):
    finished = subprocess.run(
        [sys.executable, "-m", "tests.runtime.forking", when_imported],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
        timeout=200,
    )
    return dict(map(json.loads, finished.stdout.splitlines()))


def is_refusal(outcome):
    return all(word in outcome for word in ("RuntimeError", "spawn", "forkserver", "loky"))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_is_refused_only_what_needs_its_parents_backend():
    found = outcomes("before")
    working = {name for name, outcome in found.items() if outcome == "works"}
    refused = {name for name, outcome in found.items() if is_refusal(outcome)}
    assert working == {"before JAX started", "saved tables", "forking again"}, found
    assert refused == {
        *("resf", "esf", "moran_basis", "moran_test", "simulate"),
        *("vectors", "predict", "varying_coef", "grandchild"),
    }, found


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of a past fork")
@pytest.mark.slow
def test_a_child_that_is_the_first_to_import_jesf():
    found = outcomes("after")
    assert found["own backend"] == "works"
    assert is_refusal(found["parent's backend"])
