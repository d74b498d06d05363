"""What the written files hold, judged by readers that share no code with the writers."""

import csv
import datetime
import decimal
import gzip
import io
import json
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from writing import commit, stage

from beamjoin.errors import InputError
from beamjoin.write.target import Target

PAIRS = pa.table({"left_id": ["007", "NA"], "right_id": [3, 4], "similarity": [0.7, 1 / 3]})


def write(path, *tables, schema=None, **options):
    target = Target(str(path), tables[0].schema if schema is None else schema, **options)
    commit(target, [stage(target, order, table) for order, table in enumerate(tables)])
    return path


def write_own_text(path, texts, source_format):
    target = Target(str(path), pa.schema({"text": pa.string()}), source_format=source_format)
    raw = pa.table({"raw": pa.array(texts, pa.large_binary())})
    table = raw if target.encoding.verbatim else pa.table({"text": ["parsed"] * len(texts)})
    commit(target, [stage(target, 0, table)])
    return path.read_bytes()


def read_csv(path, delimiter=","):
    return list(csv.reader(io.StringIO(path.read_bytes().decode(), newline=""), delimiter=delimiter, strict=True))


def read_jsonl(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def awkward_texts(count):
    choose = random.Random(5)
    alphabet = 'ab ,;\t"\\\r\n\x00\x01\x1f\x7f\u2028é日😀'
    return ["".join(choose.choices(alphabet, k=choose.randrange(6))) for _ in range(count)]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "left_id,right_id,similarity\n007,3,0.7\nNA,4,0.3333333333333333\n"),
        ("A.TSV", "left_id\tright_id\tsimilarity\n007\t3\t0.7\nNA\t4\t0.3333333333333333\n"),
        (
            "a.jsonl",
            '{"left_id":"007","right_id":3,"similarity":0.7}\n'
            '{"left_id":"NA","right_id":4,"similarity":0.3333333333333333}\n',
        ),
    ],
)
def test_plain_cells_are_written_plainly(tmp_path, name, content):
    assert write(tmp_path / name, PAIRS).read_text() == content


def test_only_the_cells_that_need_quotes_get_them(tmp_path):
    table = pa.table({"a,b": ["x", 'say "y"', None], "c": ["1,5", "", "two\nlines"]})
    assert write(tmp_path / "a.csv", table).read_text() == '"a,b",c\nx,"1,5"\n"say ""y""",\n,"two\nlines"\n'


def test_an_empty_cell_alone_is_not_a_blank_line(tmp_path):
    assert read_csv(write(tmp_path / "a.csv", pa.table({"a": ["", None, "x"]}))) == [["a"], [""], [""], ["x"]]


@pytest.mark.parametrize(("name", "delimiter"), [("a.csv", ","), ("a.tsv", "\t")])
def test_any_text_comes_back_from_csv(tmp_path, name, delimiter):
    texts = awkward_texts(2000)
    table = pa.table({"a": texts, "b": texts[::-1]}).slice(7)
    rows = read_csv(write(tmp_path / name, table), delimiter)
    assert rows[1:] == [list(row.values()) for row in table.to_pylist()]


def test_any_text_comes_back_from_json(tmp_path):
    table = pa.table({'a"\n': awkward_texts(2000)})
    assert read_jsonl(write(tmp_path / "a.jsonl", table)) == table.to_pylist()


def test_scores_come_back_to_the_last_bit(tmp_path):
    generator = np.random.default_rng(1)
    scores = generator.random(5000) * 10.0 ** generator.integers(-300, 300, 5000)
    table = pa.table({"distance": scores})
    assert [float(row[0]) for row in read_csv(write(tmp_path / "a.csv", table))[1:]] == scores.tolist()
    assert read_jsonl(write(tmp_path / "a.jsonl", table)) == table.to_pylist()


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (pa.array([[1, None], None, [], [2]]), None),
        (pa.array([[["a\n"], None], [[]]], pa.large_list(pa.list_(pa.string()))), None),
        (pa.array([[0.1, 2.5], None, [3, 4]], pa.list_(pa.float32(), 2)), [[0.1, 2.5], None, [3, 4]]),
        (pa.array([{"x": 1, "y": [True]}, None, {"x": None, "y": None}]), None),
        (pa.array([{}, None]), None),
        (
            pa.array([[("k", 1), ('"', 2)], None, []], pa.map_(pa.string(), pa.int8())),
            [{"k": 1, '"': 2}, None, {}],
        ),
    ],
)
def test_nested_values_are_json_also_in_csv(tmp_path, column, values):
    values = values or column.to_pylist()
    table = pa.table({"n": range(2 * len(column)), "v": pa.concat_arrays([column, column])}).slice(len(column))
    assert [row["v"] for row in read_jsonl(write(tmp_path / "a.jsonl", table))] == values
    assert [json.loads(row[1] or "null") for row in read_csv(write(tmp_path / "a.csv", table))[1:]] == values


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [
        (pa.array([True]), "true", True),
        (pa.array([None]), "", None),
        (pa.array([2**64 - 1], pa.uint64()), "18446744073709551615", 2**64 - 1),
        (pa.array(np.array([0.5], np.float16)), "0.5", 0.5),
        (pa.array([float("nan")]), "nan", None),
        (pa.array([decimal.Decimal("1.50")]), "1.50", 1.5),
        (pa.array([datetime.date(2020, 1, 2)]), "2020-01-02", "2020-01-02"),
        (pa.array([b"\x00\xff"]), "00ff", "00ff"),
        (pa.array([b"\xab"], pa.binary(1)), "ab", "ab"),
        (pa.array(["x"]).dictionary_encode(), "x", "x"),
        (pa.array(["x"], pa.string_view()), "x", "x"),
    ],
)
def test_the_other_types_of_parquet(tmp_path, column, cell, value):
    table = pa.table({"n": [0], "v": column})
    assert read_csv(write(tmp_path / "a.csv", table))[1] == ["0", cell]
    assert read_jsonl(write(tmp_path / "a.jsonl", table)) == [{"n": 0, "v": value}]


READERS = {
    "a.csv": lambda path: [int(row[0]) for row in read_csv(path)[1:]],
    "a.csv.gz": lambda path: [int(line) for line in gzip.decompress(path.read_bytes()).split()[1:]],
    "a.jsonl.zst": lambda path: [json.loads(line)["n"] for line in pa.input_stream(path).read().splitlines()],
    "a.json": lambda path: [row["n"] for row in json.loads(path.read_text())],
    "a.parquet": lambda path: pq.read_table(path)["n"].to_pylist(),
    "a.npy": lambda path: np.load(path).tolist(),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("rows", [0, 1, 5000])
def test_order_is_kept_across_parts_and_threads(tmp_path, monkeypatch, name, rows):
    monkeypatch.setattr("beamjoin.write.text._SLICE_BYTES", 1000)
    table = pa.table({"n": np.arange(rows)})
    target = Target(str(tmp_path / name), table.schema, threads=3)
    parts = [stage(target, start, table.slice(start, 900)) for start in range(0, rows, 900)]
    assert commit(target, reversed(parts)) == rows
    assert READERS[name](tmp_path / name) == list(range(rows))


def test_no_rows_still_give_a_header_or_a_schema(tmp_path):
    assert write(tmp_path / "a.csv", schema=PAIRS.schema).read_text() == "left_id,right_id,similarity\n"
    assert pq.read_table(write(tmp_path / "a.parquet", schema=PAIRS.schema)).schema == PAIRS.schema
    assert pq.read_table(write(f"{tmp_path}/b.parquet/", schema=PAIRS.schema)).schema == PAIRS.schema


def test_rows_of_json_and_lines_keep_their_own_text(tmp_path):
    rows = [b'{"n": 1e5,  "id": "\\u00e9"}', b'{\n  "n": 1.50\r\n}']
    assert write_own_text(tmp_path / "a.json", rows, "json") == b"[\n" + b",\n".join(rows) + b"\n]\n"
    assert write_own_text(tmp_path / "a.jsonl", rows, "json") == rows[0] + b'\n{ "n": 1.50 }\n'
    assert write_own_text(tmp_path / "a.dat", [b' 1 "2" ', b"", b"=3"], "lines") == b' 1 "2" \n\n=3\n'
    assert write_own_text(tmp_path / "a.csv", rows, "jsonl") == b"text\nparsed\nparsed\n"


def test_columns_that_appear_late_are_kept(tmp_path):
    early, late = pa.table({"a": [1]}), pa.table({"b": ["x"], "a": [2.5]})
    assert write(tmp_path / "a.csv", early, late).read_text() == "a,b\n1,\n2.5,x\n"
    rows = pq.read_table(write(tmp_path / "a.parquet", early, late)).to_pylist()
    assert rows == [{"a": 1, "b": None}, {"a": 2.5, "b": "x"}]
    with pytest.raises(InputError, match="one type for each column"):
        write(tmp_path / "a.parquet", early, pa.table({"a": ["x"]}))


def test_columns_may_share_a_name(tmp_path):
    assert write(tmp_path / "a.csv", pa.table([["x"], ["y"]], ["a", "a"])).read_text() == "a,a\nx,y\n"


@pytest.mark.parametrize("dtype", [np.uint8, np.float16, np.float32, np.bool_])
def test_a_matrix_keeps_its_number_type(tmp_path, dtype):
    matrix = (np.arange(15).reshape(5, 3) % 4).astype(dtype)
    table = pa.table({"vector": pa.FixedSizeListArray.from_arrays(matrix.ravel(), 3)})
    written = np.load(write(tmp_path / "a.npy", table.slice(0, 2), table.slice(2)))
    assert written.dtype == dtype
    assert np.array_equal(written, matrix)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.xyz", "cannot tell the format"),
        ("a", "cannot tell the format"),
        ("a.parquet.gz", "only text formats"),
        ("a.txt", "one column of text"),
        ("a.npy", "equally long vectors"),
    ],
)
def test_a_name_that_does_not_fit_is_refused_at_once(name, message):
    with pytest.raises(InputError, match=message):
        Target(name, PAIRS.schema)


def test_a_line_break_cannot_pass_for_two_rows(tmp_path):
    with pytest.raises(InputError, match="line break"):
        write(tmp_path / "a.txt", pa.table({"text": ["one\ntwo"]}))


def test_formulas_are_guarded_with_one_warning(tmp_path, caplog):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1,B1)", "\t=1", "\r=1", "-5\n=1"]
    harmless = ["-5", "+1.5", "-.5e-3", "a=b", "", "007"]
    table = pa.table({"id": formulas + harmless, "n": [-1] * 13})
    rows = read_csv(write(tmp_path / "a.csv", table, table, guard_formulas=True))[1:14]
    assert rows == [[f"'{cell}", "-1"] for cell in formulas] + [[cell, "-1"] for cell in harmless]
    assert [row[0] for row in read_csv(write(tmp_path / "b.csv", table))[1:]] == formulas + harmless
    assert read_jsonl(write(tmp_path / "a.jsonl", table, guard_formulas=True)) == table.to_pylist()
    assert len(caplog.messages) == 1
    assert caplog.messages[0].startswith("14 of the cells")
