import subprocess
import sys
from array import array
from collections import deque

import anndata
import pytest
from numpy.testing import assert_array_equal

import jesf


class Endless:
    """Like an AnnData, each item is another of its kind."""

    def __len__(self):
        return 300

    def __getitem__(self, key):
        raise AssertionError("It was taken apart.")


@pytest.mark.parametrize(
    "argument", ["y", "X", "data", "coords", "weights", "offset", "groups", "time", "basis"]
)
def test_a_model_refuses_an_unknown_object_by_its_type(case, argument):
    with pytest.raises(TypeError, match=f"{argument} must.*got Endless"):
        jesf.resf(**{"y": case.x[:, 0], **case.given, argument: Endless()})


@pytest.mark.parametrize(
    "call",
    [
        lambda case, odd: jesf.moran_basis(odd),
        lambda case, odd: jesf.moran_basis(case.xy, knots=odd),
        lambda case, odd: case.given["basis"].vectors(odd),
        lambda case, odd: jesf.graph_basis(odd),
        lambda case, odd: jesf.simulate(odd),
        lambda case, odd: jesf.moran_test(odd, case.xy),
        lambda case, odd: jesf.moran_test(case.x, odd),
        lambda case, odd: jesf.resf([odd, odd], coords=case.xy),
        lambda case, odd: jesf.quantile_resf(case.x, quantiles=odd, **case.given),
        lambda case, odd: jesf.resf(case.x, **case.given).predict(coords=odd),
        lambda case, odd: jesf.resf(case.x, **case.given).predict(data=odd),
        lambda case, odd: jesf.resf(case.x, **case.given).varying_coef(odd),
    ],
)
def test_so_does_every_other_function(case, call):
    with pytest.raises(TypeError, match="Endless"):
        call(case, Endless())


def test_an_anndata_is_refused_where_it_has_no_meaning(case):
    adata = anndata.AnnData(case.x)
    with pytest.raises(TypeError, match=r"X must.*got AnnData"):
        jesf.resf(case.x, adata, **case.given)
    with pytest.raises(TypeError, match="got list of AnnData"):
        jesf.resf([adata, adata], **case.given)


@pytest.mark.parametrize("kind", [list, tuple, deque, lambda values: array("d", values)])
def test_plain_sequences_are_known(case, kind):
    y = case.x[:, 0]
    assert_array_equal(jesf.resf(kind(y), **case.given).coef, jesf.resf(y, **case.given).coef)


@pytest.mark.slow
def test_neither_library_is_imported_for_other_input():
    program = (
        "import sys, jesf; jesf.moran_test([1, 2, 4, 3, 6], [1, 2, 3, 4, 5], weights='knn', "
        "n_neighbors=1); assert not {'anndata', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
