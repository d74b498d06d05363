import json

import pyarrow as pa
import pytest
from reading import BITS, CURVES, VECTORS, read, sets_of, shrink, write

from beamjoin.errors import InputError
from beamjoin.read.json import reader as json_files
from beamjoin.values import limits

ROWS = [{"id": 1, "text": 'a "b" \\ [c], {d}'}, {"id": 2, "text": None}, {"id": 3}, {"text": "é 😀", "id": 4}]


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


@pytest.mark.parametrize("extension", ["json", "jsonl", "data"])
@pytest.mark.parametrize(
    "content",
    [
        lines(ROWS),
        lines(ROWS).replace("\n", " \n\n\t\n  "),
        lines(ROWS).replace('"text"', '"Text "'),
        json.dumps(ROWS),
        json.dumps(ROWS, indent=2) + "\n",
    ],
)
def test_lines_and_arrays_read_the_same(tmp_path, monkeypatch, extension, content):
    path = write(tmp_path / f"a.{extension}", content)
    for batch in (1 << 20, 3):
        shrink(monkeypatch, batch)
        result = read(path, whole_rows=True)
        assert (result.ids, result.values) == ([1, 2, 3, 4], [row.get("text") for row in ROWS])
        assert [json.loads(raw)["id"] for raw in result.raw] == result.ids
        assert not any(b"\n" in raw for raw in result.raw)


@pytest.mark.parametrize(
    ("written", "ids", "kind"),
    [
        (["-1", "9007199254740993"], [-1, 9007199254740993], pa.int64()),
        (["1", "18446744073709551615"], [1, (1 << 64) - 1], pa.uint64()),
        (["-1", "18446744073709551615"], ["-1", "18446744073709551615"], pa.string()),
        (["1", str(10**30)], ["1", str(10**30)], pa.string()),
        (["1", '"007"', "1e5", "1.10"], ["1", "007", "1e5", "1.10"], pa.string()),
        (['"2020-01-01"'], ["2020-01-01"], pa.string()),
        (["1"] * 5000 + ['"a"'], ["1"] * 5000 + ["a"], pa.string()),
    ],
)
def test_ids_come_back_as_they_went_in(tmp_path, written, ids, kind):
    result = read(write(tmp_path / "a.jsonl", "".join(f'{{"id": {each}, "text": "a"}}\n' for each in written)))
    assert (result.ids, result.source.id_type) == (ids, kind)


def test_first_rows_without_ids_do_not_make_those_of_whole_rows_text(tmp_path):
    path = write(tmp_path / "a.jsonl", lines([{"id": None, "text": "w" * 4000}] * 50 + [{"id": 1, "text": "a"}]))
    assert read(path, whole_rows=True, skip_bad=True).ids == [1]


def test_a_late_string_among_the_integer_ids_of_a_large_file_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(json_files, "_SCANNED_BYTES", 100)
    path = write(tmp_path / "a.jsonl", lines([{"id": 1, "text": "a"}] * 5000 + [{"id": "b", "text": "a"}]))
    with pytest.raises(InputError, match=r"line 5001: the id 'b' is not a 64-bit integer.*in quotes"):
        read(path)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("null", "the row is null"),
        ("[1]", "the row is [1]"),
        ('{"id": 9, "text": "cut', "not valid JSON: unterminated string"),
        ('{"id": 8, "text": "a"}{"id": 9, "text": "b"}', "not valid JSON: extra data"),
        ('{"id": 9, "text": "\\ud800"}', "not valid Unicode"),
        ('{"id": 9, "text": {"a": 1}}', "is not text"),
        ('{"text": "a"}', "no id"),
        ('{"id": 9, "text": "a", "more": ' + "[" * 5000 + "]" * 5000 + "}", "nested deeper than the limit"),
        ('{"id": 9, "text": "a", "more": ' + "[" * 5000 + "}", "nested deeper than the limit"),
    ],
    ids=lambda value: value[:30],
)
@pytest.mark.parametrize("row", [0, 2])
def test_a_bad_line_is_named_or_set_aside(tmp_path, line, cause, row):
    content = lines(ROWS).splitlines()
    content.insert(row, line)
    path = write(tmp_path / "a.jsonl", "\n".join(content))
    with pytest.raises(InputError, match=rf"a\.jsonl, line {row + 1}: "):
        read(path)
    result = read(path, skip_bad=True, whole_rows=True, columns=["text"])
    assert result.ids == [row["id"] for row in result.rows] == [1, 2, 3, 4]
    assert [(bad["line"], bad["text"]) for bad in result.bad] == [(row + 1, line)]
    assert cause in result.bad[0]["reason"]


def test_a_row_with_too_many_values_is_refused_unparsed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "JSON_VALUES", 100)
    path = write(tmp_path / "a.jsonl", lines([{"text": "," * 1000}, {"text": "a", "more": [0] * 200}]))
    result = read(path, skip_bad=True)
    assert (result.ids, result.bad_lines) == ([0], [2])
    assert "more JSON values than the limit" in result.bad[0]["reason"]


def test_nesting_up_to_the_limit_is_read(tmp_path):
    deep = "[" * (limits.JSON_DEPTH - 1) + "]" * (limits.JSON_DEPTH - 1)
    path = write(tmp_path / "a.jsonl", f'{{"text": "{"[" * 1000}", "more": {deep}}}')
    assert read(path, columns=["text"], whole_rows=True).ids == [0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[\n{"text": "a"},\n{"text": "b"', "line 3: the file ends inside its JSON array"),
        ('[\n{"text": "a"}\n]\n[{"text": "b"}]', "line 3: the JSON array ends here"),
        ('[\n{"text": "a"},\n{"text": "b},\n{"text": "c"}]', "line 3: a string is not closed"),
        ('[\n{"text": "a"},\n\n{"text": b}]', "line 4: not valid JSON"),
        ("[" * 100_000, "nested deeper than the limit"),
        ('{\n  "text": "a"\n}\n', "spreads an object over lines"),
        ("id,text\n1,a\n", "line 1: not valid JSON"),
    ],
    ids=lambda value: value[:30],
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "a.json", content))


@pytest.mark.parametrize(
    ("values", "metric", "points"),
    [
        ([[1, 2], [0.5, 3]], None, [[1, 2], [0.5, 3]]),
        ([[1, 2], ["0.5", 3], "[4, 5]"], VECTORS, [[1, 2], [0.5, 3], [4, 5]]),
        ([[1, 2], ["2", "a"], []], None, sets_of("1 2", "2 a", "")),
        ([[[0, 1], [2, 3]], [[4, 5]]], CURVES, [[[0, 1], [2, 3]], [[4, 5]]]),
        (["ff00", "0001"], BITS, [[255, 0], [0, 1]]),
        ([(1 << 64) - 1, 1], BITS, [[255] * 8, [0] * 7 + [1]]),
        (["a b", "c", 1984], None, sets_of("a b", "c", "1984")),
    ],
)
def test_values_of_every_kind_with_and_without_objects(tmp_path, values, metric, points):
    assert read(write(tmp_path / "a.jsonl", lines({"v": value} for value in values)), metric).points == points
    if not isinstance(values[0], int):
        assert read(write(tmp_path / "b.jsonl", lines(values)), metric).points == points
        assert read(write(tmp_path / "c.json", json.dumps(values)), metric).points == points


def test_the_width_of_most_rows_holds_for_every_batch(tmp_path, monkeypatch):
    shrink(monkeypatch, batch=5)
    path = write(
        tmp_path / "a.jsonl", lines({"v": v} for v in ([1], [1, 2], None, [float("nan"), 1], [3, 4], [1, 2, 3]))
    )
    result = read(path, VECTORS, skip_bad=True)
    assert (result.ids, result.points, result.bad_lines) == ([1, 2, 4], [[1, 2], [0, 0], [3, 4]], [1, 4, 6])


def test_a_key_may_be_missing_from_the_first_rows(tmp_path):
    path = write(tmp_path / "a.jsonl", lines([{"other": "x" * 100}] * 2000 + [{"tags": ["a"]}]))
    assert read(path, columns=["tags"]).points[-2:] == sets_of("", "a")


def test_whole_rows_keep_every_key_and_value(tmp_path):
    first = {"text": "a", "when": "2020-01-01", "n": 1, "big": 0.5, "mixed": 1, "meta": {"tags": []}}
    last = first | {"n": 2.5, "big": 9007199254740993, "mixed": [1], "meta": {"tags": ["t"]}, "late": True}
    path = write(tmp_path / "a.jsonl", lines([first] * 2000 + [last]))
    result = read(path, columns=["text"], whole_rows=True)
    assert result.rows[0] == first | {"big": "0.5", "mixed": "1", "late": None}
    assert result.rows[-1] == last | {"big": "9007199254740993", "mixed": "[1]"}
    assert read(path, columns=["text"], whole_rows=True, raw_only=True).raw == path.read_bytes().splitlines()


@pytest.mark.parametrize(("late", "kind"), [(-1, pa.int64()), (1 << 63, pa.uint64()), (0.5, pa.float64())])
def test_a_number_column_is_as_wide_as_its_last_batch_needs(tmp_path, monkeypatch, late, kind):
    shrink(monkeypatch, batch=4000)
    result = read(
        write(tmp_path / "a.jsonl", lines({"text": "a", "n": n} for n in [1] * 500 + [late])), whole_rows=True
    )
    assert (result.source.schema.field("n").type, result.rows[-1]["n"]) == (kind, late)
