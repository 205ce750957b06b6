"""Tables read the same however they were saved."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust._inputs.files import parse_numbers, read_table, read_text

TEXT = "site,dose,note\nZürich,1.5,x\nOslo,-20,y\nLund,,z\n"
SAVED_AS = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-le without bom": TEXT.encode("utf-16-le"),
    "utf-16-be without bom": TEXT.encode("utf-16-be"),
    "decomposed accents": TEXT.replace("ü", "u\N{COMBINING DIAERESIS}").encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "semicolons": TEXT.replace(",", ";").replace(".", ",").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "blank rows": ("\n" + TEXT.replace("x\n", "x\n\n,,\n \n") + ",,\n").encode(),
    "title": ('Doses, "final\n\n' + TEXT).encode(),
    "header case": TEXT.replace("site,dose", "SITE, Dose ").encode(),
    "padded": TEXT.replace(",", " , ").encode(),
    "trailing separators": TEXT.replace("\n", ",,\n").encode(),
    "quoted line break": TEXT.replace("x", '"one,\ntwo"').encode(),
    "NA for a gap": TEXT.replace(",,", ",NA,").encode(),
    "minus sign": TEXT.replace("-", "\N{MINUS SIGN}").encode(),
}


def read(tmp_path, content):
    path = tmp_path / "doses.csv"
    path.write_bytes(content)
    table = read_table(path, [("site", "dose")], optional=("absent",))
    return table.assign(dose=parse_numbers(table, ["dose"], path)["dose"])


def assert_is_the_sample(table):
    assert list(table) == ["site", "dose"]
    assert table["site"].tolist() == ["Zürich", "Oslo", "Lund"]
    np.testing.assert_array_equal(table["dose"], [1.5, -20, np.nan])


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_of_saving_does_not_matter(tmp_path, form):
    assert_is_the_sample(read(tmp_path, SAVED_AS[form]))


def test_a_code_page_warns_only_where_the_guess_matters(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_is_the_sample(read(tmp_path, TEXT.encode("cp1252")))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_text(tmp_path / "doses.csv") == TEXT
    assert read(tmp_path, "site,dose,note\nOslo,1,é\n".encode("cp1252"))["dose"].tolist() == [1]


def test_rows_are_indexed_by_their_first_line(tmp_path):
    content = b'Title\nsite,dose,note\na,1,"two\nlines"\n\nb,2,\n'
    assert read(tmp_path, content).index.tolist() == [3, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "lacks the columns 'site', 'dose'"),
        (b"site,amount\na,1\n", "lacks the columns 'dose'"),
        (b"site,dose,Dose\na,1,2\n", "several columns named 'dose'"),
        (b"site,dose\na,1\nb\n", "Line 3 .* 1 fields"),
        (b"site,dose\na,1,5\n", "Line 2 .* 3 fields"),
        (b'site,dose\n"a,1\n' + b"b,2\n" * 40_000, "Line 2 .* close its quotes"),
        (b'site,dose,note\na,1,"open\nb,2,x\n', "Line 2 .* close its quotes"),
        (b"site,dose\na,1\nb,2 mg\n", "row 3 has '2 mg' in column 'dose'"),
        (b"site;dose\na;1,500\n", "row 2 has '1,500' .* decimals or thousands"),
        (b"site;dose\na;1.5\nb;2,5\n", "row 3 has '2,5' .* decimals or thousands"),
        (SAVED_AS["gzip"][:-12], "damaged gzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_workbook_is_told_from_a_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "doses.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "")
    with pytest.raises(ValueError, match="save it as CSV"):
        read_table(tmp_path / "doses.xlsx", [("site",)])


def test_numbers_that_are_not_text_keep_their_value():
    table = pd.DataFrame({"a": [0.1 + 0.2, np.nan, -np.inf], "b": [1, None, " 2 "]})
    expected = [[0.1 + 0.2, 1], [np.nan, np.nan], [-np.inf, 2]]
    np.testing.assert_array_equal(parse_numbers(table, ["a", "b"], "the table"), expected)
