import gzip
import math

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
from numpy.testing import assert_equal

from rapids_tron._files import cells, tables
from rapids_tron._files.streams import Reader

CLEAN = "größe,price,label\n1.5,1200.25,ja\n-2,0.5,nein\n3e2,7,ja\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FEATURES = {"größe": [1.5, -2, 300], "price": [1200.25, 0.5, 7]}


def read(tmp_path, content, decimal=None, header=None):
    path = tmp_path / "table"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    with Reader(path) as reader:
        table = tables.read_table(reader, header=header)
    *features, label = (name for name in table.columns.schema.names if name not in table.hidden)
    X, y, _ = cells.convert(table, dict.fromkeys(features), label, cells.class_labels, decimal)
    return X.to_pydict(), y.tolist()


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "stated separator": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200").replace("-", "\u2212"),
    "quoted thousands": CLEAN.replace("1200.25", ' "1,200.25"'),
    "title": "Sales 2024,,\n,,\nexported today\n" + CLEAN,
    "comments": "# made by hand, in haste\n" + CLEAN + "# the end\n",
    "empty rows": CLEAN.replace("\n", "\r\n,,\r\n \r\n\r\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == (FEATURES, ["ja", "nein", "ja"])


def test_a_guessed_encoding_is_announced(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.encode("cp1252"))[0] == FEATURES


@pytest.mark.parametrize("gap", ["", "NA", "?", "#N/A", "null"])
def test_gaps_among_numbers(tmp_path, gap):
    assert_equal(read(tmp_path, CLEAN + f"1,{gap},ja\n")[0]["price"], [1200.25, 0.5, 7, math.nan])


def test_no_header(tmp_path):
    for content in ("1;TRUE;0\n2,5;false;1\n", "0,1,2\n1,1,0\n2.5,0,1\n"):
        assert read(tmp_path, content) == ({"0": [1, 2.5], "1": [1, 0]}, [0, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\n1,abc,ja\n", "line 6: 'abc' in column 'price'"),
        (CLEAN + "1,inf,ja\n", "line 5: 'inf' in column 'price'"),
        (CLEAN + "1,2,\n", "line 5: column 'label' is empty"),
        (CLEAN + "1,2\n", "line 5: 2 cells, where others have 3"),
        (CLEAN + "1,2,JA\n", "line 5: the labels 'ja' and 'JA'"),
        (CLEAN + "1,2,ja.\n", "line 5: the labels 'ja' and 'ja.'"),
        (CLEAN + "1,2,ｊａ\n", "line 5: the labels 'ja' and .* Unicode form"),
        (CLEAN + "1,2,n\xe9\n1,3,ne\u0301\n", "line 6: the labels .* Unicode form"),
        (CLEAN + "299.5,1207.75,Total\n", "line 5: .* totals"),
        (SEMICOLONS + "1.5;2;ja\n", "line 5: '1.5' in column"),
        ("a;label\n1,234;0\n5;1\n", "line 2: '1,234' .* give --decimal"),
        ("1,x,0\n1,2,1\n3,4,0\n", "line 1: .* --header or --no-header"),
        ("a,a,label\n1,2,0\n", "two columns are named 'a'"),
        ("a,label\n", "no rows"),
        (b"PK\x03\x04 a workbook", "save the sheet as CSV"),
        (b"PAR1 cut short", "Parquet file is damaged"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_unclear(tmp_path):
    assert read(tmp_path, "a;label\n1,234;0\n", decimal=",")[0] == {"a": [1.234]}
    assert read(tmp_path, "a;label\n1,234;0\n", decimal=".")[0] == {"a": [1234]}
    assert read(tmp_path, "2024,x,7\n1,2,1\n", header=True)[0] == {"2024": [1], "x": [2]}


def test_parquet_and_arrow(tmp_path):
    frame = pd.DataFrame(
        FEATURES | {"label": pd.Categorical(["ja", "nein", "ja"])}, index=[7, 3, 9]
    )
    frame.to_parquet(tmp_path / "table")
    assert read(tmp_path, None) == (FEATURES, ["ja", "nein", "ja"])
    pyarrow.feather.write_feather(
        pa.table({"a": [1, 2], "label": [True, None]}), tmp_path / "table"
    )
    with pytest.raises(ValueError, match="row 2: column 'label' is empty"):
        read(tmp_path, None)
