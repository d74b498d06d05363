"""CSV, TSV and workbooks."""

import csv
import datetime
import io
import sys
import zipfile

import openpyxl
import pytest
from reading import BITS, CURVES, VECTORS, read, sets_of, shrink, write

from beamjoin.errors import InputError
from beamjoin.values import limits

IDS, TEXTS = ["007", "NA", "1e5"], ["a, b", 'say "hi"', "two\nlines; here"]
BODY = '007,"a, b"\nNA,"say ""hi"""\n1e5,"two\nlines; here"\n'


def table(delimiter, **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **options).writerows([("id", "text"), *zip(IDS, TEXTS, strict=True)])
    return text.getvalue()


LAYOUTS = {
    **{repr(delimiter): table(delimiter) for delimiter in ",;\t|"},
    "all quoted": table(";", quoting=csv.QUOTE_ALL),
    "excel's hint": "sep=;\n" + table(";"),
    "title": "Products\n\nid,text\n" + BODY,
    "padded title": "Products,\n,\nid,text\n" + BODY,
    "title with a comma": "Products, 2024\n" + table(";"),
    "comments": "# Exported: today\n# Source: us, mostly, here\nid,text\n" + BODY,
    "names": " ID ,Text \n" + BODY,
    "blank rows": "\nid,text\n\n  \n" + BODY + ",\n,\n\n",
    "spaces": 'id, text\n007, "a, b"\nNA, "say ""hi"""\n1e5, "two\nlines; here"\n',
    "trailing delimiter": table(",").replace("\r\n", ",\n"),
    "trailing delimiter in rows": 'id,text\n007,"a, b",\nNA,"say ""hi""",\n1e5,"two\nlines; here",\n',
    "bare quotes": 'id,text\n007,"a, b" \nNA,say "hi"\n1e5,"two\nlines; here"\n',
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("columns", [(), ("text",)])
def test_however_a_table_is_laid_out_it_reads_the_same(tmp_path, monkeypatch, layout, columns):
    path = write(tmp_path / "a.csv", LAYOUTS[layout])
    for batch in (1 << 20, 5):
        shrink(monkeypatch, batch)
        result = read(path, columns=columns)
        assert (result.ids, result.values) == (IDS, TEXTS)


def test_kept_rows_are_never_retyped(tmp_path):
    path = write(tmp_path / "a.csv", "id,text,price,when\n007,a,1.50,2020-01-01\nNA,b,,null\n")
    assert read(path, columns=["text"], whole_rows=True).rows == [
        {"id": "007", "text": "a", "price": "1.50", "when": "2020-01-01"},
        {"id": "NA", "text": "b", "price": "", "when": "null"},
    ]


@pytest.mark.parametrize("extension", ["csv", "tsv"])
def test_one_column_may_hold_bare_commas(tmp_path, extension):
    names = ["Smith, John", "Doe, Jane", "Roe, Richard"]
    assert read(write(tmp_path / f"a.{extension}", "\n".join(["name", *names]))).values == names


def test_one_quoted_column(tmp_path):
    assert read(write(tmp_path / "a.csv", 'name\n"a, b"\n""\nc;d\n')).values == ["a, b", "", "c;d"]


def test_quotes_between_tabs_may_be_plain_characters(tmp_path):
    texts = ['"Hello" she said', '"unclosed', "a nail"]
    path = write(tmp_path / "a.tsv", "text\tn\n" + "".join(f"{text}\t1\n" for text in texts))
    assert read(path).values == texts


@pytest.mark.parametrize("batch", [8, 1 << 20])
def test_bad_rows_are_set_aside_with_their_lines(tmp_path, monkeypatch, batch):
    shrink(monkeypatch, batch)
    path = write(tmp_path / "a.csv", 'id,text\n1,"a\nb"\n\n2\n3,"open\n4,"c"\n5,d,e\n6,f\n7,"cut')
    with pytest.raises(InputError, match=r"a\.csv, line 5: the row has 1 cell, but the header has 2"):
        read(path)
    result = read(path, skip_bad=True, whole_rows=True)
    assert result.ids == [row["id"] for row in result.rows] == ["1", "4", "6"]
    assert [(row["line"], row["text"]) for row in result.bad] == [
        (5, "2"),
        (6, '3,"open'),
        (8, "5,d,e"),
        (10, '7,"cut'),
    ]


def test_a_quote_that_never_closes_does_not_hold_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROW_BYTES", 1000)
    shrink(monkeypatch, batch=100)
    result = read(write(tmp_path / "a.csv", 'id,text\n1,"open\n' + "2,b\n" * 1000), skip_bad=True)
    assert (result.bad_lines, len(result.ids)) == ([2], 1000)
    assert max(parsed_batch.rows_read for parsed_batch in result.parsed_batches) < 30


def test_a_book_in_the_first_row_does_not_hide_the_header(tmp_path):
    book = "Once, long ago; far, away\n\n" * 20_000
    assert read(write(tmp_path / "a.csv", f'id,text\n1,"{book}"\n2,b\n')).values == [book, "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "several columns that could be compared: 'name', 'city'; choose with --column"),
        ({"columns": ["title"]}, "no column 'title'; its columns are 'id', 'name', 'city', 'year'"),
        ({"columns": ["oslo"]}, "no column 'oslo'"),
        ({"columns": ["name"], "id_column": "key"}, "no column 'key'"),
        ({"columns": ["name"], "kind": "vector"}, "--kind cannot be vector"),
    ],
)
def test_messages_name_the_columns(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "a.csv", "id,name,city,year\n1,Ann,Oslo,1999\n"), **options)


def test_the_one_column_that_fits_is_chosen(tmp_path):
    path = write(tmp_path / "a.csv", ',year,name,hash,vector\n0,1999,Ann,12345678,"[0.5, 1]"\n')
    assert read(path).values == ["Ann"]
    assert read(path, VECTORS).points == [[0.5, 1]]
    assert read(path, CURVES).points == [[[0.5], [1]]]
    assert read(path, BITS).points == [[0x12, 0x34, 0x56, 0x78]]


def test_text_columns_are_joined_with_a_space(tmp_path):
    path = write(tmp_path / "a.csv", "First Name,last,n\nAnn,Lee,1\n,Roe,2\n")
    assert read(path, None, columns=["first_name", "last", "n"]).points == sets_of("Ann Lee 1", "Roe 2")


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("id,x,y\na,1.5,2\nb,-3,1234.25\n", ["x", "y"]),
        ("id;x;y\na;1,5;2\nb;-3;1234,25\n", ["x", "y"]),
        ("id;x;y\na;1,5;2\nb;-3;1.234,25\n", ["*"]),
        ('id,x,y\na,"1,5",2\nb,-3,"1234,25"\n', ["x", "y"]),
        ("v0,v1,label\n1.5,2,7\n-3,1234.25,8\n", ["v*"]),
        (",0,1\n0,1.5,2\n1,-3,1234.25\n", []),
        ("0,1\n1.5,2\n-3,1234.25\n", ["0", "1"]),
        ("1.5,2\n-3,1234.25\n", []),
        ("1,5;2\n-3;1234,25\n", []),
        ("7,1.5,2\n8,-3,1234.25\n", ["1", "2"]),
    ],
)
@pytest.mark.parametrize("metric", [None, VECTORS])
def test_number_columns_make_a_vector(tmp_path, content, columns, metric):
    assert read(write(tmp_path / "a.csv", content), metric, columns=columns).points == [[1.5, 2], [-3, 1234.25]]


def test_a_first_row_of_data_is_not_taken_for_a_header(tmp_path):
    assert read(write(tmp_path / "a.csv", '7,"[0.5, 1]"\n8,"[2, 3]"\n'), VECTORS).points == [[0.5, 1], [2, 3]]
    assert read(write(tmp_path / "b.csv", "0,1\n2,3\n"), VECTORS).points == [[0, 1], [2, 3]]
    assert read(write(tmp_path / "c.csv", "a,0.5,1.5\n"), VECTORS, id_column="0").ids == ["a"]
    assert read(write(tmp_path / "d.csv", "0\na b\n")).values == ["a b"]


def test_a_doubtful_comma_needs_the_flag(tmp_path):
    path = write(tmp_path / "a.csv", "x;y\n1,234;2\n")
    with pytest.raises(InputError, match=r"line 2: in column 'x', .*--decimal"):
        read(path, VECTORS, columns=["x", "y"])
    assert read(path, VECTORS, columns=["x", "y"], decimal=",").points == [[1.234, 2]]


def test_a_vector_with_some_cells_blank_is_bad_and_with_all_blank_is_empty(tmp_path):
    path = write(tmp_path / "a.csv", "id,x,y\na,1,2\nb,,\nc,1,\nd,n/a,1\ne,inf,1\nf,3,4\n")
    result = read(path, VECTORS, columns=["x", "y"], skip_bad=True)
    assert (result.ids, result.empty) == (["a", "b", "f"], [False, True, False])
    assert [row["reason"] for row in result.bad] == [
        "the number in column 'y' is missing",
        "in column 'x', 'n/a' is not a number",
        "a number is NaN or infinite",
    ]


def test_shards_may_differ_in_dialect_and_columns(tmp_path):
    write(tmp_path / "0.csv", "id,text\n")
    write(tmp_path / "1.csv", "id,text\n1,a\n")
    write(tmp_path / "2.csv", "")
    write(tmp_path / "3.tsv", "Text\tnote\tID\nb\tnew\t2\n")
    assert read(tmp_path, whole_rows=True).rows == [
        {"id": "1", "text": "a", "note": None},
        {"id": "2", "text": "b", "note": "new"},
    ]
    write(tmp_path / "4.csv", "id,body\n3,c\n")
    with pytest.raises(InputError, match=r"4\.csv has no column 'text'"):
        read(tmp_path)


def test_a_txt_file_with_named_columns_is_a_table(tmp_path):
    assert read(write(tmp_path / "a.txt", "id\tname\n1\ta\n".encode("utf-16")), columns=["name"]).values == ["a"]


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    day = datetime.date(2020, 1, 2)
    for row in ([None, "Products"], [], [None, "ID", "Name", "n"], [None, 7, "a b", 1.5], [], [None, "NA", day, 2.0]):
        sheet.append(row)
    sheet["B4"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


@pytest.mark.parametrize("columns", [(), ("name",)])
def test_a_workbook_is_read_as_it_is_shown(workbook, columns):
    result = read(workbook, columns=columns, whole_rows=True)
    assert (result.ids, result.values) == (["007", "NA"], ["a b", "2020-01-02"])
    assert [row["n"] for row in result.rows] == ["1.5", "2"]


def test_a_bad_row_of_a_workbook_has_the_number_that_excel_shows(workbook):
    with pytest.raises(InputError, match=r"a\.xlsx, row 4: "):
        read(workbook, BITS, columns=["name"])


def test_a_cell_beside_a_workbooks_table_is_not_dropped_from_kept_rows(workbook):
    book = openpyxl.load_workbook(workbook)
    book["data"]["H100"] = "a note"
    book.save(workbook)
    with pytest.raises(InputError, match="row 100: a cell lies outside the table"):
        read(workbook, whole_rows=True)


def test_a_damaged_or_inflated_workbook_is_refused(workbook, tmp_path):
    with pytest.raises(InputError, match="as a workbook"):
        read(write(tmp_path / "cut.xlsx", workbook.read_bytes()[:-100]))
    with zipfile.ZipFile(workbook, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(65 << 20))
    with pytest.raises(InputError, match="past the limit"):
        read(workbook)


def test_a_workbook_names_the_extra_that_it_needs(workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"beamjoin\[xlsx\]"):
        read(workbook)
