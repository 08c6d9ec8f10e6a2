import geopandas
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from jesf import JesfWarning


@pytest.fixture(params=["parquet", "gpkg"])
def save(request):
    def save(column):
        name, rows = f"table.{request.param}", np.arange(len(column))
        table = pd.DataFrame({"y": rows, "x": column})
        if request.param == "parquet":
            table.to_parquet(name)
        else:
            points = geopandas.points_from_xy(rows, rows)
            geopandas.GeoDataFrame(table, geometry=points, crs=2834).to_file(name)
        return name

    return save


@pytest.mark.parametrize("codes", [["007", "012"], ["2.1", "2.10"], ["1", "2", "3a"]], ids=str)
def test_codes_stay_text(read, save, codes):
    file = save(codes * 2)
    assert list(read(file, "y ~ x")["x"].cat.categories) == codes
    assert list(read(file, "y ~ C(x)")["x"]) == codes * 2
    assert list(read(file, "y ~ 1", "--groups", "x")["x"]) == codes * 2


def test_a_few_plain_numerals_are_a_factor_with_a_warning(read, save):
    file = save(["1", "2"] * 2)
    with pytest.warns(JesfWarning, match=r"taken as a factor.*C\(x\).*I\(x\)"):
        assert list(read(file, "y ~ x")["x"].cat.categories) == ["1", "2"]
    assert list(read(file, "y ~ I(x)")["x"]) == [1, 2, 1, 2]
    assert list(read(file, "y ~ x + log(x)")["x"]) == [1, 2, 1, 2]


def test_measurements_stored_as_text(read, save):
    file, expected = save(["1.5", "2.25", "NA", None, "4"]), [1.5, 2.25, np.nan, np.nan, 4]
    with pytest.warns(JesfWarning, match="stored as text, but is taken as numbers"):
        assert_array_equal(read(file, "y ~ x")["x"], expected)
    for arguments in ("x ~ y",), ("y ~ log(x)",), ("y ~ 1", "--weights", "x"):
        assert_array_equal(read(file, *arguments)["x"], expected)


def test_a_label_that_text_files_use_for_missing(read, save):
    file = save(["EU", "NA", None])
    with pytest.warns(JesfWarning, match="'NA' is taken as a label"):
        assert list(read(file, "y ~ x")["x"].isna()) == [False, False, True]
    assert list(read(file, "y ~ x", "--na", "NA")["x"].isna()) == [False, True, True]


def test_labels_that_read_the_same_are_one_level(read, save):
    assert list(read(save(["a b", "a\u00a0b", "c "]), "y ~ x")["x"]) == ["a b", "a b", "c"]


def test_categories_keep_their_order(read):
    levels = ["low", "very high", "very\u00a0high", "high"]
    pd.DataFrame({"y": range(4), "x": pd.Categorical(levels, levels)}).to_parquet("table.parquet")
    column = read("table.parquet", "y ~ x")["x"]
    assert list(column.cat.categories) == ["low", "very high", "high"]
    assert list(column.cat.codes) == [0, 1, 1, 2]


def test_numbers_and_truths_keep_their_types(read):
    table = pd.DataFrame({"y": [1.5, 2.5], "id": [2**53, 2**53 + 1], "wet": [True, False]})
    table.to_parquet("table.parquet")
    pd.testing.assert_frame_equal(read("table.parquet", "y ~ wet + C(id)"), table, check_like=True)


def test_long_identifiers_beside_a_null_stay_apart(read):
    ids = [2**60, 2**60 + 1, None]
    pyarrow.parquet.write_table(pyarrow.table({"y": [1, 2, 3], "x": ids}), "ids.parquet")
    assert read("ids.parquet", "y ~ C(x)")["x"].dropna().tolist() == ids[:2]


def test_long_identifiers_as_floats_draw_a_warning(read, save):
    with pytest.warns(JesfWarning, match="'x' is read as floats.*merged"):
        read(save([2.0**60, 2.0**61]), "y ~ 1", "--groups", "x")
