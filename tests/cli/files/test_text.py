import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jesf import JesfWarning


def with_column(cells, name="site", separator=","):
    rows = [f"y{separator}{name}", *(f"{row}{separator}{cell}" for row, cell in enumerate(cells))]
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("mac_roman", ["forêt", "prairie fauchée"]),
        ("mac_roman", ["Zürich", "Genève"]),
        ("cp1252", ["Köln", "Gießen"]),
        ("cp1250", ["Łódź", "Gdańsk"]),
        ("cp1251", ["чернозём", "песок"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
        ("cp850", ["Cataluña", "Andalucía"]),
    ],
)
def test_an_encoding_that_can_be_told(read, encoding, labels):
    assert list(read(with_column(labels).encode(encoding), "y ~ site")["site"]) == labels


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("cp1250", "Plzeň"), ("cp1254", "Muğla"), ("mac_roman", "España"), ("koi8_r", "песок")],
)
def test_an_uncertain_encoding_is_named_with_its_reading(read, encoding, label):
    content = with_column([label, "other"]).encode(encoding)
    with pytest.warns(JesfWarning, match=rf"--encoding.* {encoding} \('{label}'\)"):
        read(content, "y ~ site")
    assert read(content, "y ~ site", "--encoding", encoding)["site"].iloc[0] == label


@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
@pytest.mark.parametrize("label", ["Genève", "µg/m³", "NordØst", "¿qué?", "d’été – 5 €", "«Île»"])
def test_western_windows_text_is_never_taken_for_another(read, label):
    assert read(with_column([label, "b"]).encode("cp1252"), "y ~ site")["site"].iloc[0] == label


def test_a_name_in_the_formula_settles_the_encoding(read):
    table = read(with_column(["Plzeň", "Brno"], "město").encode("cp1250"), "y ~ město")
    assert list(table["město"]) == ["Plzeň", "Brno"]


def test_rows_added_in_another_encoding(read):
    content = with_column(["forêt", "pré"]).encode() + "2,forêt\n".encode("cp1252")
    assert list(read(content, "y ~ site")["site"]) == ["forêt", "pré", "forêt"]


@pytest.mark.parametrize(
    "variant",
    [
        "pré\u00a0sec-1",
        "pré\u202fsec-1",
        "pré\u3000sec-1",
        "pre\u0301 sec-1",
        "\u200bpré sec-1\u200e",
        "pré s\u00adec\u200d-1",
        "pré  sec-1",
        "pré sec–１",
        "pré sec-1 \0\0",
    ],
    ids=ascii,
)
def test_labels_that_read_the_same_are_one_level(read, variant):
    table = read(with_column([variant, "pré sec-1", "pré sec-1", "bois"]), "y ~ site")
    assert list(table["site"]) == ["pré sec-1"] * 3 + ["bois"]


def test_labels_that_differ_stay_as_they_are(read):
    labels = ["Aa", "aa", "m2", "m²", "砂（粗）", "می\u200cرود", "میرود", "a–b"]
    assert list(read(with_column(labels), "y ~ site")["site"]) == labels


@pytest.mark.parametrize("name", ["soil\u00a0type", "soil\u200b type", "ｓｏｉｌ type"], ids=ascii)
def test_names_that_read_the_same(read, name):
    assert list(read(with_column([3, 4], name), "y ~ `soil type`")["soil type"]) == [3, 4]


def test_numbers_in_other_characters(read):
    cells = ["１２．５", "－３", "１，２００．５", "4\u200b", "\u200e−0.5", "１ｅ２", "#REF!"]
    assert_array_equal(
        read(with_column(cells), "y ~ site")["site"], [12.5, -3, 1200.5, 4, -0.5, 100, np.nan]
    )


def test_a_superscript_is_no_digit(read):
    with pytest.raises(ValueError, match="Line 4: '10²'"):
        read(with_column([1, 2, "10²"]), "y ~ site")


def test_a_missing_code_in_any_notation(read):
    table = read(with_column(["-999", "-999.00", "7.5"]), "y ~ site", "--na", "-999")
    assert_array_equal(table["site"], [np.nan, np.nan, 7.5])


def test_a_spreadsheet_error_is_no_label(read):
    table = read("site,y,z\na,1,1\nb,2,2\n#VALUE!,3,3\n", "y ~ site")
    assert list(table["site"].isna()) == [False, False, True]


@pytest.mark.parametrize("between", [", ", ",\n", ", 0 0, 1 1,\n"], ids=ascii)
def test_a_field_beyond_the_limit_of_csv(read, between):
    limit = csv.field_size_limit()
    polygon = "POLYGON ((" + between.join(["1234.5 6789.5"] * (limit // 12)) + "))"
    table = read(f'y,shape,x\n1,"{polygon}",5\n2,"{polygon}",6\n', "y ~ x")
    assert list(table["x"]) == [5, 6]
    assert csv.field_size_limit() == limit


def test_an_open_quotation_mark_is_still_found(read):
    limit = csv.field_size_limit()
    with pytest.raises(ValueError, match="line 3: a quotation mark is never closed"):
        read('y,x,note\n1,2,a\n3,4,"b\n' + "5,6,c\n" * (limit // 5), "y ~ x")
    assert csv.field_size_limit() == limit


def test_a_row_of_units(read):
    with pytest.warns(JesfWarning, match="Left out line 2.*'kg', 'mm'"):
        assert list(read("y,x,site\nkg,mm,\n1,2,a\n3,4,b\n", "y ~ x")["x"]) == [2, 4]


def test_labels_that_start_like_comments(read):
    with pytest.warns(JesfWarning, match="notes or totals on lines 4:"):
        table = read("plot,y,x\n#1,1,2\n#2,3,4\n# checked, twice, by Ann\n", "y ~ plot")
    assert list(table["plot"]) == ["#1", "#2"]


@pytest.mark.parametrize("arguments", [("y ~ C(site)",), ("y ~ 1", "--groups", "site")])
def test_codes_that_numbers_would_merge(read, arguments):
    codes = ["1.1", "1.10", "2.1"] * 2
    with pytest.warns(JesfWarning, match="'1.1' and '1.10' are taken as two levels"):
        assert list(read(with_column(codes), *arguments)["site"]) == codes
    identifiers = [str(2**53), str(2**53 + 1)]
    assert list(read(with_column(identifiers), *arguments)["site"]) == identifiers
    assert list(read(with_column(["2", "2.0", "10"]), *arguments)["site"]) == [2, 2, 10]


def test_undeclared_codes_are_numbers_with_a_warning(read):
    with pytest.warns(JesfWarning, match=r"one number.*C\(site\)"):
        assert list(read(with_column(["1.1", "1.10"] * 2), "y ~ site")["site"]) == [1.1] * 4


def test_a_column_that_is_compared_with_text_stays_text(read):
    assert list(read(with_column(["01", "02"]), "y ~ I(site == '01')")["site"]) == ["01", "02"]


@pytest.mark.parametrize(
    "arguments",
    [
        ("y ~ x + depth",),
        ("y ~ log(depth)",),
        ("depth ~ x",),
        ("~ x", "--responses", "d*"),
        ("y ~ 1", "--coords", "x", "depth"),
        ("y ~ x", "--weights", "depth"),
        ("y ~ x", "--groups", "depth"),
    ],
)
def test_an_empty_column_is_named(read, arguments):
    with pytest.raises(ValueError, match="no values in 'depth':"):
        read("y,x,depth\n1,2,\n3,4,NA\n", *arguments)


def test_an_empty_response_among_others_is_left_to_the_fit(read):
    assert read("y,x,depth\n1,2,\n3,4,\n", "y + depth ~ x")["depth"].isna().all()


def test_a_binary_file_gets_no_guess_at_its_encoding(read):
    with pytest.raises(ValueError, match="is not text"):
        read(b"PK\x03\x04\x14\0\x08\x08" + bytes(range(128, 256)), "y ~ x")
