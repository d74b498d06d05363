"""The same numbers give the same reading, whatever holds them."""

import csv
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from opening import opened, parquet
from reading import sets_of, write

from beamjoin.errors import InputError

RANDOM = np.random.default_rng(3)
BITS = (RANDOM.random((12, 64)) < 0.3).astype(np.int64)
PACKED = np.packbits(BITS, axis=1)
HASHES = PACKED.view(">u8").ravel().astype(np.uint64)
COUNTS = RANDOM.poisson(2, (12, 32))
EMBEDDINGS = RANDOM.integers(-128, 128, (12, 48))
FLOATS = (RANDOM.integers(-99, 99, (12, 40)) / 64).astype(np.float32)
TOKENS = np.array([RANDOM.choice(50_000, 16, replace=False) for _ in range(12)])


def in_csv(folder, cells):
    with (folder / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "v"), *enumerate(cells)])
    return folder / "a.csv"


def in_jsonl(folder, values):
    return write(folder / "a.jsonl", "".join(json.dumps({"v": value}) + "\n" for value in values))


def in_npy(folder, matrix):
    np.save(folder / "a.npy", matrix)
    return folder / "a.npy"


def in_columns(folder, matrix):
    pd.DataFrame(matrix).to_csv(folder / "a.csv")
    return folder / "a.csv"


def spelt(form):
    return lambda folder, rows: in_csv(folder, [form(row) for row in rows])


LISTS = {
    "lists": lambda folder, rows: rows.tolist(),
    "lists and a null": lambda folder, rows: [*rows.tolist(), None],
    "json": lambda folder, rows: in_jsonl(folder, rows.tolist()),
    "json and a null": lambda folder, rows: in_jsonl(folder, [*rows.tolist(), None]),
    "parquet": lambda folder, rows: parquet(folder / "a.parquet", v=[*rows.tolist(), None]),
    "python": spelt(lambda row: row.tolist()),
    "numpy": spelt(str),
    "numpy's repr": spelt(repr),
    "numpy's scalars": spelt(list),
    "postgres": spelt(lambda row: "{" + ",".join(map(str, row)) + "}"),
    "tuples": spelt(lambda row: tuple(row.tolist())),
    "pytorch": spelt(lambda row: f"tensor({row.tolist()}, device='cuda:0', grad_fn=<DivBackward0>)"),
    "pytorch's scalars": spelt(lambda row: "[" + ", ".join(f"tensor({each})" for each in row) + "]"),
    "r": spelt(lambda row: "c(" + ", ".join(map(str, row)) + ")"),
    "spark": spelt(lambda row: f"DenseVector({row.tolist()})"),
}
MATRICES = {
    "matrix": lambda folder, rows: rows,
    "arrays": lambda folder, rows: list(rows),
    "arrays and a null": lambda folder, rows: [*rows, None],
    "npy": in_npy,
    "frame": lambda folder, rows: pd.DataFrame(rows),
    "columns": in_columns,
}
LINES = {"lines": lambda folder, rows: write(folder / "a.txt", "".join(" ".join(map(str, row)) + "\n" for row in rows))}
ALL = LISTS | MATRICES | LINES


@pytest.mark.parametrize("container", ALL)
def test_zeros_and_ones_are_bits(tmp_path, container):
    data = ALL[container](tmp_path, BITS)
    for metric_spec in ({"metric": "jaccard"}, {"metric": "hamming", "radius": 3}):
        result = opened(data, **metric_spec)
        assert (result.points[:12], result.warnings) == (PACKED.tolist(), "")
        assert "as 64 bits" in result.compared


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
@pytest.mark.parametrize("container", ["lists", "json", "numpy", "numpy's scalars", "arrays and a null", "columns"])
def test_bits_of_any_type(tmp_path, container, dtype):
    assert opened(ALL[container](tmp_path, BITS.astype(dtype)), metric="jaccard").points[:12] == PACKED.tolist()


@pytest.mark.parametrize("form", ["{}", "0b{}", "B'{}'", " {} "])
@pytest.mark.parametrize("metric_spec", [{}, {"metric": "jaccard"}, {"radius": 2}])
def test_strings_of_zeros_and_ones_are_bits(tmp_path, form, metric_spec):
    cells = [form.format("".join(map(str, row))) for row in BITS]
    for data in ([*cells, None], in_csv(tmp_path, [*cells, ""])):
        result = opened(data, **metric_spec)
        assert (result.points[:12], result.empty[12]) == (PACKED.tolist(), True)
    assert opened(cells, tokens="chars:8").said["kind"] == "text"


@pytest.mark.parametrize("container", LISTS | LINES)
def test_lists_that_may_be_vectors_are_asked_about(tmp_path, container):
    for rows in (EMBEDDINGS, COUNTS, BITS):
        data = ALL[container](tmp_path, rows)
        with pytest.raises(InputError, match="--metric cosine"):
            opened(data)
        assert opened(data, metric="cosine").points[:12] == rows.tolist()
    assert opened(data, kind="set").points[0] == sets_of("0 1")[0]


@pytest.mark.parametrize("container", ALL)
def test_counts_are_not_taken_for_sets(tmp_path, container):
    with pytest.raises(InputError, match=r"counts.*--metric cosine.*--kind"):
        opened(ALL[container](tmp_path, COUNTS.astype(np.uint32)), metric="jaccard")


def test_small_counts_are_not_taken_for_packed_bits():
    with pytest.raises(InputError, match="--kind bits"):
        opened(COUNTS.astype(np.uint8), metric="jaccard")
    assert opened(COUNTS.astype(np.uint8), kind="bits").points == COUNTS.tolist()
    assert "--metric l1" in opened(COUNTS, metric="hamming", radius=1).warnings


@pytest.mark.parametrize("container", [*LISTS, "matrix", "arrays and a null", "npy"])
def test_tokens_stay_sets(tmp_path, container):
    result = opened(ALL[container](tmp_path, TOKENS), metric="jaccard")
    assert (result.points[:12], result.warnings) == (sets_of(*(" ".join(map(str, row)) for row in TOKENS)), "")


def test_what_was_a_set_before_stays_one():
    padded = np.pad(TOKENS, ((0, 0), (0, 20))).tolist()
    hashed = (TOKENS * 10**9 - 10**13).tolist()
    for rows in (padded, hashed, [[1, 1, 2], [3, -4], [5]], [[0, 1], [1, 0]], TOKENS.tolist()):
        assert opened(rows).said["kind"] == "set"
    assert "--kind set" in opened(EMBEDDINGS.tolist(), metric="jaccard").warnings


@pytest.mark.parametrize("container", ALL)
def test_floats_are_vectors(tmp_path, container):
    result = opened(ALL[container](tmp_path, FLOATS))
    assert (result.points[:12], result.warnings) == (FLOATS.tolist(), "")
    assert "as vectors of 40 numbers, by cosine" in result.compared


@pytest.mark.parametrize(
    "cell",
    [str(np.arange(2000) / 7), repr(np.arange(2000)), "tensor([0.1, ..., 0.9])", "[0.12, -0.34, 0.5...", "[1, 2, …]"],
)
@pytest.mark.parametrize("metric", [None, "cosine", "jaccard"])
def test_vectors_that_were_cut_short_are_refused(tmp_path, cell, metric):
    with pytest.raises(InputError, match="numbers, which are gone"):
        opened(in_csv(tmp_path, [cell] * 2), metric=metric)


@pytest.mark.parametrize(
    "text",
    [
        "[1] see ... later",
        "(2019)",
        "List(s) of things",
        "c(ontra)",
        "12 High St",
        "[...]",
        "1 2 go",
        "10.0.0.1",
        "01.02.2024",
        "(555) 123",
    ],
)
def test_prose_stays_prose(text):
    result = opened([text, text])
    assert (result.said["kind"], result.warnings) == ("text", "")


@pytest.mark.parametrize(
    "cell", ["['a', 'b c']", "['a' 'b c']", "{'a', 'b c'}", '["b c","a"]', "array(['a', 'b c'], dtype=object)"]
)
def test_printed_lists_of_strings_are_sets(tmp_path, cell):
    assert opened(in_csv(tmp_path, [cell]), metric="jaccard").points == opened([["a", "b c"]]).points


@pytest.mark.parametrize(
    "cells",
    [
        HASHES.tolist(),
        HASHES.view(np.int64).tolist(),
        [hex(each) for each in HASHES.tolist()],
        [bin(each) for each in HASHES.tolist()],
        [f"{each:016x}" for each in HASHES.tolist()],
        [f"\\x{each:016x}" for each in HASHES.tolist()],
        [row.tobytes() for row in PACKED],
        PACKED.tolist(),
        PACKED.view(np.int8).tolist(),
    ],
    ids=["unsigned", "signed", "hex()", "bin()", "hex", "bytea", "bytes", "lists", "signed lists"],
)
def test_hashes_as_libraries_print_them(tmp_path, cells):
    for data in (in_csv(tmp_path, [*cells, ""]), [*cells, None]):
        result = opened(data, metric="hamming", radius=3)
        assert (result.points[:12], result.empty[12], result.warnings) == (PACKED.tolist(), True, "")


def test_hashes_in_other_types(tmp_path):
    decimals = pa.array(HASHES.tolist(), pa.decimal128(20))
    words = PACKED.view(">i4").astype(np.int32)
    for data in (PACKED.view(np.int8), words, decimals, in_jsonl(tmp_path, HASHES.view(np.int64).tolist())):
        assert opened(data, metric="hamming", radius=3).points == PACKED.tolist()
    table = {"name": ["a"] * 12, "year": [1999] * 12, "simhash": HASHES.view(np.int64)}
    assert opened(table, metric="hamming", radius=3).said["columns"] == ["simhash"]


def test_hex_without_letters_stays_hex_and_says_so():
    result = opened(["12345678"], metric="hamming", radius=1)
    assert (result.points, "read as hex" in result.warnings) == ([[0x12, 0x34, 0x56, 0x78]], True)
    assert "--kind bits" in opened([f"{each:016x}" for each in HASHES.tolist()]).warnings


def test_a_hash_that_lost_its_digits_is_a_bad_row(tmp_path):
    with pytest.raises(InputError, match=r"line 14: '1.2E\+18' is not a 64-bit integer"):
        opened(in_csv(tmp_path, [*HASHES.tolist(), "1.2E+18"]), metric="hamming", radius=1)


def test_two_inputs_agree_on_their_bits():
    assert [side.points for side in opened(BITS.tolist(), PACKED, metric="jaccard").sides] == [PACKED.tolist()] * 2
    result = opened(np.array([[0, 1]], np.uint8), np.array([[255, 1]], np.uint8), metric="hamming", radius=1)
    assert [side.points for side in result.sides] == [[[0, 1]], [[255, 1]]]


@pytest.mark.parametrize(
    "container", ["lists", "json", "parquet", "python", "matrix", "npy", "frame", "columns", "lines"]
)
def test_integers_that_float64_would_round_are_refused(tmp_path, container):
    rows = np.array([[1_700_000_000_000_000_000, 5], [1_700_000_000_000_000_100, 5]])
    data = ALL[container](tmp_path, rows)
    with pytest.raises(InputError, match="1700000000000000100 has more digits"):
        opened(data, metric="l2", radius=10)
    for metric_spec in ({"metric": "l2", "radius": 1e9}, {"metric": "cosine"}):
        assert len(opened(data, **metric_spec).points) >= 2
    assert opened(ALL[container](tmp_path, rows.astype(float)), metric="l2", radius=10).points[0] == [1.7e18, 5]


@pytest.mark.parametrize(
    ("data", "metric_spec", "warning"),
    [
        (["yes", "no"] * 10, {}, "only 2 different tokens"),
        (
            [
                f"{'one two three four five six seven ' * 2}{'abcdefghijklmnopqrstuvwxyz'.replace('', ' ')}{n}"
                for n in range(20)
            ],
            {},
            "nearly all",
        ),
        (np.column_stack([np.full(12, 1e9), FLOATS]), {}, "nearly all pairs"),
        (FLOATS, {"metric": "l2", "radius": 1}, ""),
    ],
)
def test_a_result_that_looks_like_a_misreading_is_warned_of(data, metric_spec, warning):
    warnings = opened(data, **metric_spec).warnings
    assert warning in warnings if warning else not warnings
