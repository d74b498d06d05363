"""What is true of one file or row is not assumed of another, and the options that settle a table's layout."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from opening import opened, parquet
from reading import shrink, write

from beamjoin.errors import InputError

L2 = {"metric": "l2", "radius": 1}
FRECHET = {"metric": "frechet", "radius": 1}
POINTS = [("a", 0, 0), ("a", 1, 0), ("a", 2, 1), ("b", 5, 5), ("c", 7, 7), ("c", 8, 8), ("a", 9, 9)]
CURVES = [[[0, 0], [1, 0], [2, 1]], [[5, 5]], [[7, 7], [8, 8]], [[9, 9]]]


def folder_of(folder, *contents, extension="csv"):
    for number, content in enumerate(contents):
        write(folder / f"{number}.{extension}", content)
    return folder


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("other", ["id,x,y\nb,1.250,2.500\n", "id;y;x\nb;2.500;1.250\n", "id\tx\ty\nb\t1.25\t2.5\n"])
def test_each_file_has_its_own_decimal_mark(tmp_path, order, other):
    folder = folder_of(tmp_path, *["id;x;y\na;1,25;2,5\n", other][::order])
    assert opened(folder, column=["x", "y"], **L2).points == [[1.25, 2.5]] * 2


def test_only_a_file_that_cannot_be_read_alone_takes_the_comma_of_the_first(tmp_path):
    result = opened(folder_of(tmp_path, "x;y\n1,25;2,5\n", "x;y\n1,250;2,500\n"), column="*", **L2)
    assert (result.points, "comma marks decimals" in result.warnings) == ([[1.25, 2.5]] * 2, True)
    with pytest.raises(InputError, match="--decimal"):
        opened(folder_of(tmp_path, "x,y\n1.25,2.5\n", "x;y\n1,250;2,500\n"), column="*", **L2)


def test_a_sheets_numbers_are_not_read_with_the_mark_of_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], ["1,5", "2,5"], [1.234, 2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert opened(tmp_path / "a.xlsx", column="*", **L2).points == [[1.5, 2.5], [1.234, 2]]


def test_a_pattern_pairs_columns_by_name(tmp_path):
    folder = folder_of(tmp_path, "id,x,y\n1,1,2\n", "id,Y,x\n2,2,1\n")
    assert opened(folder, column="*", **L2).points == [[1, 2]] * 2
    for right in (folder / "1.csv", pd.DataFrame({"y": [2], "x": [1]}), np.array([[1, 2]])):
        assert opened(folder / "0.csv", right, column="*", **L2).sides[1].points == [[1, 2]]
    with pytest.raises(InputError, match="--right-column"):
        opened(folder / "0.csv", {"lon": [1], "lat": [2]}, column="*", **L2)
    assert opened(folder / "0.csv", {"lon": [1], "lat": [2]}, column="*", right_column="l*", **L2).sides[1].points == [
        [1, 2]
    ]


def test_files_whose_columns_differ_are_refused(tmp_path):
    parquet(tmp_path / "p" / "0.parquet", x=[1], y=[2])
    parquet(tmp_path / "p" / "1.parquet", x=[1], y=[2], z=[3])
    lines = ('{"x":1,"y":2}\n', '{"x":1,"y":2,"z":3}\n')
    for folder in (
        folder_of(tmp_path / "c", "x,y\n1,2\n", "x,y,z\n1,2,3\n"),
        folder_of(tmp_path / "j", *lines, extension="jsonl"),
        tmp_path / "p",
    ):
        with pytest.raises(InputError, match="also has the column 'z'"):
            opened(folder, column="*", **L2)
    with pytest.raises(InputError, match="also has the column '2'"):
        opened(folder_of(tmp_path / "n", "1.5,2\n", "1.5,2,3\n"), **L2)


def test_the_header_that_was_taken_is_named(tmp_path):
    path = write(tmp_path / "a.csv", "Acme Hardware\nAcme Hardware\nBlue Door\n")
    result = opened(path)
    assert (result.said["header"], "--no-header" in result.warnings) == (["Acme Hardware"], True)
    result = opened(path, no_header=True)
    assert (len(result.ids), result.said["columns"], "header" in result.said) == (3, ["0"], False)
    assert opened(write(path, "x;Acme\ny;Blue\n"), no_header=True, column=1, id_column=0).ids == ["x", "y"]
    assert "header" not in opened(write(path, "id,name\n1,a\n"), column="name").said


@pytest.mark.parametrize("cell", ["8f3a00c1d2e4b5a6", "0.5 0.25 1 2", "[np.float32(0.5)]"])
def test_a_hash_or_a_vector_is_no_header(tmp_path, cell):
    assert len(opened(write(tmp_path / "a.csv", f"{cell}\n{cell}\n")).ids) == 2


@pytest.mark.parametrize("mark", "\t,;")
def test_a_stray_quote_is_warned_of(tmp_path, mark):
    rows = ["id name", '1 "Acme', "2 Blue", "3 Blue", '4 TV_32"', "5 Other"]
    path = write(tmp_path / "a.csv", "\n".join(rows).replace(" ", mark))
    assert "line 2: a quoted cell holds what look like whole rows" in opened(path).warnings
    result = opened(path, no_quotes=True)
    assert (result.values, result.warnings) == (['"Acme', "Blue", "Blue", 'TV_32"', "Other"], "")


def test_an_address_on_two_lines_is_no_stray_quote(tmp_path):
    assert not opened(write(tmp_path / "a.csv", 'id,address\n1,"12 High St\nLeeds, UK"\n2,b\n')).warnings


@pytest.mark.parametrize("end", ["", ","])
def test_a_cell_too_many_is_warned_of(tmp_path, end):
    rows = "".join(f"{row}{end}\n" for row in ("0,Blue,York,", "1,Acme, Inc,Leeds,", "2,Red,Hull,x"))
    warnings = opened(write(tmp_path / "a.csv", "id,name,city,note\n" + rows), column="name").warnings
    assert "a.csv, line 3: the row has a cell too many" in warnings


@pytest.mark.parametrize("above", ["Report,Sales\nDate,2024-01-01\n", "Report,Sales,2024\n\nBy,Ann\n"])
def test_lines_above_the_header_are_skipped(tmp_path, above):
    result = opened(write(tmp_path / "a.csv", above + "id,name\n1,Acme\n2,Blue\n"), column="name")
    assert (result.ids, "skipped 2 rows" in result.warnings) == (["1", "2"], True)


def test_row_ids_pass_over_the_id_column(tmp_path):
    write(tmp_path / "docs" / "a.md", "text")
    for data in (write(tmp_path / "a.csv", "id,name\nx,Acme\n"), {"id": [[1]], "name": ["Acme"]}):
        assert (opened(data, row_ids=True).ids, opened(data, row_ids=True).values) == ([0], ["Acme"])
    assert opened(tmp_path / "docs", format="documents", row_ids=True).ids == [0]
    with pytest.raises(InputError, match="give one of them"):
        opened(data, row_ids=True, id_column="name")


@pytest.mark.parametrize("batch", [12, 40, 1 << 20])
def test_rows_that_are_points_make_curves_across_batches_and_files(tmp_path, monkeypatch, batch):
    shrink(monkeypatch, batch)
    frame = pd.DataFrame(POINTS, columns=["trip", "x", "y"])
    shards = folder_of(tmp_path / "shards", frame[:2].to_csv(index=False), frame[2:].to_csv(index=False, sep=";"))
    lines = write(tmp_path / "a.jsonl", "".join(json.dumps({"trip": trip, "at": at}) + "\n" for trip, *at in POINTS))
    for data in (frame, shards, lines, parquet(tmp_path / "a.parquet", **frame)):
        result = opened(data, curve_by="trip", radius=1)
        assert (result.ids, result.points) == (list("abca"), CURVES)
        assert "as curves in 2 dimensions, by frechet" in result.compared


def test_a_bad_point_spoils_its_curve(tmp_path):
    path = write(tmp_path / "a.csv", "trip,x,y\na,0,0\na,1,oops\nb,1,1\n,2,2\nc,,\n")
    result = opened(path, curve_by="trip", skip_bad=True, **FRECHET)
    assert (result.ids[0], result.bad[0]["line"], result.bad[0]["text"]) == ("b", 3, "a,0,0\na,1,oops")
    assert result.bad[-1]["reason"] == "a point is missing"


def test_points_are_not_taken_for_curves(tmp_path):
    frame = pd.DataFrame(POINTS, columns=["trip", "x", "y"])
    path = write(tmp_path / "a.csv", frame.to_csv(index=False))
    for data in (frame, path):
        for column in (["x", "y"], "x", None):
            with pytest.raises(InputError, match="--curve-by"):
                opened(data, column=column, **FRECHET)
    assert "--curve-by" in opened(frame[["x", "y"]].to_numpy(), **FRECHET).warnings
    assert opened(frame, column=["x", "y"], kind="curve", **FRECHET).points[1] == [[1], [0]]
    with pytest.raises(InputError, match="name the coordinates"):
        opened(frame.assign(time=1), curve_by="trip", **FRECHET)
