"""Nested fields, chats, sparse vectors and the labels of blocks."""

import datetime
import decimal
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from opening import opened, parquet
from reading import sets_of, write

from beamjoin.errors import InputError

CHATS = [
    {
        "system": "You are helpful.",
        "meta": {"key": 10 + number, "lang": "en", "vector": [0.5, number]},
        "messages": [{"role": "user", "content": question}, {"role": "assistant", "content": answer}],
    }
    for number, (question, answer) in enumerate([("Why is the sky blue?", "Scattering."), ("Name a fruit", None)])
]
MATRIX = np.array([[0, 1.5, 0, 2], [0, 0, 0, 0], [3, 0, 0, 0]])
SPARK = [
    {"type": 0, "size": 4, "indices": [3, 1], "values": [2.0, 1.5]},
    {"type": 0, "size": 4, "indices": [], "values": []},
    {"type": 1, "size": None, "indices": None, "values": [3.0, 0.0, 0.0, 0.0]},
]


@pytest.fixture(params=["jsonl", "parquet", "arrow", "records", "pandas", "polars"])
def holding(request, tmp_path):
    def hold(rows):
        if request.param == "jsonl":
            return write(tmp_path / "a.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
        if request.param == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
            return tmp_path / "a.parquet"
        return {"arrow": pa.Table.from_pylist, "records": list, "pandas": pd.DataFrame, "polars": pl.DataFrame}[
            request.param
        ](rows)

    return hold


@pytest.mark.parametrize(
    ("column", "texts"),
    [
        ("messages.content", ["Why is the sky blue? Scattering.", "Name a fruit"]),
        ("Messages.Role", ["user assistant"] * 2),
        ("messages", ["user Why is the sky blue? assistant Scattering.", "user Name a fruit assistant"]),
        ("meta", ["en", "en"]),
        (["meta.lang", "messages.role"], ["en user assistant"] * 2),
    ],
)
def test_a_nested_value_is_its_strings_in_order(holding, column, texts):
    result = opened(holding(CHATS), column=column)
    assert (result.values, result.said["kind"]) == (texts, "text")


def test_nested_vectors_ids_and_blocks(holding):
    result = opened(holding(CHATS), column="meta.vector", id_column="meta.key", block_on="meta.lang")
    assert (result.ids, result.points) == ([10, 11], [[0.5, 0], [0.5, 1]])
    assert result.compared == 'column "meta.vector", as vectors of 2 numbers, by cosine, within each "meta.lang"'
    assert opened(holding(CHATS), column="messages.role", kind="set").points == sets_of(*["user assistant"] * 2)


def test_a_side_column_is_not_chosen_in_silence(holding):
    with pytest.raises(InputError, match=r"--column messages\.content or --column messages, or --column system"):
        opened(holding(CHATS))
    result = opened(holding([{"text": row["system"], "messages": row["messages"]} for row in CHATS]))
    assert (result.said["columns"], "messages.content" in result.warnings) == (["text"], True)
    assert opened(holding([{"n": 1, "messages": row["messages"]} for row in CHATS])).said["columns"] == ["messages"]


def test_a_missing_field_is_named_with_those_that_exist(holding):
    with pytest.raises(InputError, match=r"no column 'messages.text'.*'messages.role', 'messages.content'"):
        opened(holding(CHATS), column="messages.text")


def test_a_column_with_a_dot_in_its_name_wins(holding):
    assert opened(holding([{"a": {"b": "inner"}, "a.b": "outer"}]), column="a.b").values == ["outer"]


def test_irregular_chats(tmp_path):
    parts = [{"type": "text", "text": "a picture"}, {"width": 1.5}]
    rows = [{"m": [{"content": "plain"}]}, {"m": [{"content": parts}, {"tool": 1}]}, {"m": []}, {}]
    path = write(tmp_path / "a.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
    for data in (path, rows):
        result = opened(data, column="m.content")
        assert (result.values[:2], result.empty) == (["plain", "text a picture"], [False, False, True, True])


def test_a_shard_without_the_field_is_named(tmp_path):
    parquet(tmp_path / "a.parquet", m=[{"text": "a"}])
    parquet(tmp_path / "b.parquet", m=[{"body": "a"}])
    with pytest.raises(InputError, match=r"b\.parquet has no field 'm.text'"):
        opened(tmp_path, column="m.text")


def test_a_map_has_fields_too():
    column = pa.array([[("en", "hello"), ("de", "hallo")]], pa.map_(pa.string(), pa.string()))
    assert opened(pa.table({"t": column}), column="t.de").values == ["hallo"]


def entries(result):
    return [[(column, np.uint64(bits).view(float)) for column, bits in row] for row in result.points]


def check_sparse(data):
    result = opened(data)
    assert (entries(result), result.empty) == ([[(1, 1.5), (3, 2)], [], [(0, 3)]], [False, True, False])
    assert "as sparse vectors of 4 numbers, by cosine" in result.compared
    assert opened(data, metric="l2", radius=1).points == MATRIX.tolist()
    assert opened(data, metric="jaccard").points == sets_of("1 3", "", "0")
    assert opened(data, metric="hamming", radius=1).points == [[0b01010000], [0], [0b10000000]]
    assert [side.points for side in opened(data, MATRIX).sides] == [MATRIX.tolist()] * 2


def test_the_vectors_of_spark(holding):
    check_sparse(holding([{"label": 1, "features": vector} for vector in SPARK]))
    assert opened(holding([{"features": SPARK[2]}])).points == MATRIX[2:].tolist()


def test_the_vectors_of_spark_as_it_prints_them(tmp_path):
    check_sparse(write(tmp_path / "a.csv", 'id,v\n0,"(4,[1,3],[1.5,2.0])"\n1,"(4,[],[])"\n2,"(4,[0],[3.0])"\n'))


@pytest.mark.parametrize("make", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array])
def test_scipy_matrices_and_their_files(tmp_path, make):
    scipy.sparse.save_npz(tmp_path / "a.npz", make(MATRIX))
    for data in (make(MATRIX), tmp_path / "a.npz"):
        check_sparse(data)
        assert opened(data, whole_rows=True).rows[0] == {"indices": [1, 3], "values": [1.5, 2]}


def test_a_sparse_matrix_of_any_width_stays_sparse():
    matrix = scipy.sparse.csr_array(([2, 1, 0, 1, -1], [10**8, 4, 5, 7, 7], [0, 3, 5]), shape=(2, 10**9))
    assert entries(opened(matrix)) == [[(4, 1), (10**8, 2)], []]
    with pytest.raises(InputError, match="same columns"):
        opened(matrix, scipy.sparse.csr_array(MATRIX))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [1, 4]}, "outside"),
        ({"indices": [1]}, "differ in number"),
        ({"size": 5}, "has 5 numbers"),
        ({"values": [1.0, None]}, "missing"),
    ],
)
def test_a_sparse_vector_that_does_not_fit_is_a_bad_row(holding, change, cause):
    result = opened(holding([{"v": each} for each in (*SPARK, SPARK[0] | change)]), skip_bad=True)
    assert (len(result.points), cause in result.bad[0]["reason"]) == (3, True)


def blocking_keys(data, **said):
    result = opened(data, column="text", **said)
    hashes = [each for parsed_batch in result.parsed_batches for each in parsed_batch.blocking_keys.tolist()]
    return [None if empty else each for each, empty in zip(hashes, result.empty, strict=True)]


def test_blocks_are_compared_as_text(tmp_path):
    expected = blocking_keys(write(tmp_path / "a.csv", "text,k\na,7\na,\na,8\n"), block_on="k")
    assert expected[0] != expected[2]
    assert expected[1] is None
    texts = ["a"] * 3
    for data in (
        parquet(tmp_path / "a.parquet", text=texts, k=[7, None, 8]),
        write(tmp_path / "a.jsonl", '{"text":"a","k":7}\n{"text":"a"}\n{"text":"a","k":8.0}\n'),
        pd.DataFrame({"text": texts, "k": [7, None, 8]}),
        pd.DataFrame({"text": texts, "k": pd.Categorical(["7", " ", "8"])}),
        {"text": texts, "k": ["7", float("nan"), 8]},
        pa.table({"text": texts, "k": [decimal.Decimal("7.00"), None, decimal.Decimal(8)]}),
    ):
        assert blocking_keys(data, block_on="k") == expected


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (True, "true"),
        (1.5, "1.5"),
        (datetime.date(2024, 1, 2), "2024-01-02"),
        (datetime.datetime(2024, 1, 2), "2024-01-02"),
    ],
)
def test_a_label_is_the_same_in_arrow_and_in_python(value, text):
    found = [
        blocking_keys(make({"text": ["a"], "k": [each]}), block_on="k")
        for each in (value, text)
        for make in (dict, pa.table)
    ]
    assert found == [found[0]] * 4


def test_several_blocks_and_bad_rows():
    table = {"text": ["a"] * 4, "x": ["p", "q", ["p"], "p"], "y": ["q", "p", "q", "q"]}
    first, second, third = blocking_keys(table, block_on=["x", "y"], skip_bad=True)
    assert first == third != second
    assert opened({"text": ["a"], "x": ["p"]}, block_on="x").said["columns"] == ["text"]


def test_the_second_input_may_name_its_own_blocks():
    left, right = {"text": ["a"], "k": [1]}, {"text": ["a"], "key": ["1"]}
    sides = opened(left, right, column="text", block_on="k", right_block_on="key").sides
    assert sides[0].parsed_batches[0].blocking_keys == sides[1].parsed_batches[0].blocking_keys
    with pytest.raises(InputError, match="no column 'k'"):
        opened(left, right, column="text", block_on="k")
    with pytest.raises(InputError, match="once for each --block-on"):
        opened(left, right, column="text", right_block_on="key")
