"""Every public function describes its arguments and its result, and has an example that holds."""

import doctest
import inspect
from contextlib import nullcontext
from typing import get_args

import pytest
from matplotlib import pyplot

import jesf
from jesf import annotations
from jesf.core.kernels import KERNELS
from jesf.core.vecchia import LOCAL_KERNELS
from jesf.docstrings import described_arguments
from jesf.families import FAMILIES, PARAMETERS
from jesf.families.transforms import TRANSFORMS
from jesf.runtime.compilation import float64

MODULES = jesf, jesf.core, jesf.datasets, jesf.plot
ESTIMATORS = {name: getattr(jesf.sklearn, name) for name in jesf.sklearn.__all__}
PUBLIC = ESTIMATORS | {
    f"{holder.__name__}.{name}": value
    for holder in (*MODULES, jesf.Fit, jesf.Basis)
    for name in getattr(holder, "__all__", dir(holder))
    if name[0] != "_" and inspect.isfunction(value := getattr(holder, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_the_result_are_described(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    assert set(described_arguments(PUBLIC[name])) == set(signature.parameters) - {"self"}
    assert signature.return_annotation is None or "\nReturns:" in text
    assert ">>>" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"jesf": jesf}, name, "", 0)
    with float64() if name.startswith("jesf.core") else nullcontext():
        assert doctest.DocTestRunner().run(example).failed == 0
    pyplot.close("all")


def test_the_types_name_every_choice():
    assert set(get_args(annotations.FamilyName)) == set(FAMILIES)
    assert set(get_args(annotations.TransformName)) == set(TRANSFORMS)
    assert set(get_args(annotations.KernelName)) == set(KERNELS)
    assert set(get_args(annotations.LocalKernelName)) == set(LOCAL_KERNELS)
    assert set(PARAMETERS) <= set(jesf.Fit.__annotations__)
    options = set(inspect.signature(jesf.Fit.predict).parameters) - {"self", "X", "se", "level"}
    assert set(annotations.PredictOptions.__annotations__) == options
