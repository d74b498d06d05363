"""Parts are few, and are joined without being encoded again."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os
import pickle
import pty
import random
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from writing import commit, stage, stage_all

from beamjoin.errors import LostDataError
from beamjoin.storage import locations
from beamjoin.write import assembly, cells, staging, thrift
from beamjoin.write.target import Target

SCHEMA = pa.schema({"n": pa.int64()})
READERS = {
    "csv": lambda data: list(map(int, data.split()[1:])),
    "csv.gz": lambda data: list(map(int, gzip.decompress(data).split()[1:])),
    "csv.bz2": lambda data: list(map(int, bz2.decompress(data).split()[1:])),
    "json.xz": lambda data: [row["n"] for row in json.loads(lzma.decompress(data))],
    "json": lambda data: [row["n"] for row in json.loads(data)],
    "parquet": lambda data: pl.read_parquet(data)["n"].to_list(),
    "npy": lambda data: np.load(io.BytesIO(data)).tolist(),
    "arrow": lambda data: pl.read_ipc(data)["n"].to_list(),
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(count, rows=3):
    return [(start, pa.table({"n": range(start, start + rows)})) for start in range(0, count * rows, rows)]


def shuffled_bundles(target, elements, bundles=3):
    random.Random(1).shuffle(elements)
    return [part for k in range(bundles) for part in stage_all(target, elements[k::bundles])]


@pytest.mark.parametrize("extension", READERS)
def test_blocks_in_any_order_give_one_part_for_each_bundle(extension):
    target = Target(f"out.{extension}", SCHEMA, threads=2)
    parts = shuffled_bundles(target, blocks(40))
    assert len(parts) == 3
    assert commit(target, parts, 120) == 120
    assert READERS[extension](Path(target.name).read_bytes()) == list(range(120))
    assert os.listdir() == [target.name]


@pytest.mark.parametrize("extension", ["csv", "json", "parquet", "npy"])
def test_shards_keep_the_order_and_are_fewer_than_the_blocks(monkeypatch, extension):
    target = Target(f"out.{extension}/", SCHEMA)
    parts = shuffled_bundles(target, blocks(60, rows=20))
    monkeypatch.setattr(staging, "PART_BYTES", sum(part.size for part in parts) // 4)
    commit(target, parts)
    shards = [READERS[extension](path.read_bytes()) for path in sorted(Path(target.name).iterdir())]
    assert 3 <= len(shards) <= 5
    assert [n for shard in shards for n in shard] == list(range(1200))


def test_what_the_commit_is_told_does_not_grow_with_the_blocks():
    target = Target("out.parquet", SCHEMA)
    few, many = (len(pickle.dumps(shuffled_bundles(target, blocks(count)))) for count in (12, 192))
    assert many < 1.1 * few


@pytest.mark.parametrize("extension", ["csv", "json.xz", "parquet"])
def test_a_lone_bundle_in_order_writes_the_output_itself(monkeypatch, extension):
    monkeypatch.setattr(staging, "PART_BYTES", 1)
    target = Target(f"out.{extension}", SCHEMA, threads=2)
    (part,) = stage_all(target, blocks(20), alone=True)
    inode = os.stat(part.path).st_ino
    commit(target, [part])
    assert os.stat(target.name).st_ino == inode
    assert READERS[extension](Path(target.name).read_bytes()) == list(range(60))
    assert commit(target, [part]) == 60


def test_a_large_table_stays_in_order(monkeypatch):
    monkeypatch.setattr("beamjoin.write.format.Encoding.segment_bytes", 40)
    monkeypatch.setattr(staging, "PART_BYTES", 1)
    target = Target("out.csv", SCHEMA, threads=3)
    commit(target, stage_all(target, blocks(3, rows=200)[::-1]))
    assert READERS["csv"](Path("out.csv").read_bytes()) == list(range(600))


@pytest.mark.parametrize("in_kernel", [True, False])
@pytest.mark.parametrize("allowed", [0, 7, 13, 25])
def test_parts_go_as_they_are_copied_and_the_commit_resumes(monkeypatch, allowed, in_kernel):
    if not in_kernel:
        monkeypatch.delattr(os, "copy_file_range", raising=False)
    target = Target("out.json", SCHEMA, threads=1)
    parts, copy, copied = shuffled_bundles(target, blocks(30)), assembly._copy, []

    def die_later(*arguments):
        if len(copied) == allowed:
            raise SystemExit
        copied.append(copy(*arguments))
        return copied[-1]

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(assembly, "_copy", die_later)
        commit(target, parts)
    assert sum(os.path.exists(part.path) for part in parts) == 3 - allowed // 10
    assert not os.path.exists("out.json")
    commit(target, parts)
    assert READERS["json"](Path("out.json").read_bytes()) == list(range(90))


def test_a_lost_unfinished_does_not_become_an_output_with_holes(monkeypatch):
    target = Target("out.csv", SCHEMA)
    parts = shuffled_bundles(target, blocks(9))
    with monkeypatch.context() as patch:
        patch.setattr(locations, "replace", lambda unfinished, location: os.remove(unfinished))
        patch.setattr("beamjoin.write.commit.discard", lambda target: None)
        commit(target, parts)
    with pytest.raises(LostDataError):
        commit(target, parts)
    assert not os.path.exists("out.csv")


def test_joined_parquet_keeps_its_types_statistics_and_metadata():
    rows = 2000
    table = pa.table(
        {
            "n": range(rows),
            "few": ["ab"[n % 2] for n in range(rows)],
            "coded": pa.array([str(n // 700) for n in range(rows)]).dictionary_encode(),
            "score": np.random.default_rng(0).random(rows),
            "nested": [None if n % 7 == 0 else [{"x": n, "y": [True, None]}] for n in range(rows)],
            "when": pa.array(range(rows), pa.timestamp("ns", "Europe/Paris")),
        },
        metadata={"made by": "someone"},
    )
    target = Target("out.parquet", table.schema)
    commit(target, shuffled_bundles(target, [(start, table.slice(start, 100)) for start in range(0, rows, 100)]))
    written = pq.read_table("out.parquet")
    assert written.schema.equals(table.schema) and written.schema.metadata == table.schema.metadata
    assert written.to_pylist() == table.to_pylist()
    assert pl.read_parquet("out.parquet")["nested"].to_list() == table["nested"].to_pylist()
    assert pq.read_table("out.parquet", filters=[("n", "=", 1234)])["n"].to_pylist() == [1234]
    assert pq.read_metadata("out.parquet").row_group(12).column(0).statistics.min == 1200

    data = Path("out.parquet").read_bytes()
    footer = data[-8 - int.from_bytes(data[-8:-4], "little") : -8]
    assert thrift.dumps(thrift.loads(footer)) == footer


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.csv/"])
def test_encoded_cells_survive_a_column_that_appears_late(name):
    texts = ["\ufeffa", "", 'say "x"', "two\r\nlines", "NA", "=1", "007"]
    target = Target(name, pa.schema({"a": pa.string()}), guard_formulas=True)
    commit(target, [stage(target, 0, pa.table({"a": texts})), stage(target, 1, pa.table({"b": [1], "a": ["z"]}))])
    (path,) = Path(name).iterdir() if name.endswith("/") else [Path(name)]
    rows = list(csv.reader(io.StringIO(pa.input_stream(path).read().decode(), newline="")))
    assert rows == [["a", "b"], *([text.replace("=", "'="), ""] for text in texts), ["z", "1"]]


def test_the_tables_types_replace_the_targets():
    target = Target("out.parquet", SCHEMA)
    commit(target, [stage(target, 0, pa.table({"n": ["x"], "m": [1]}))])
    assert pq.read_table("out.parquet").to_pylist() == [{"n": "x", "m": 1}]


def test_numbers_are_printed_as_arrow_prints_them():
    generator = np.random.default_rng(3)
    powers = np.concatenate([2.0 ** np.arange(-19, 34), 10.0 ** np.arange(-5, 10)])
    reals = np.concatenate(
        [
            10 ** generator.uniform(-6, 10, 60_000) * generator.choice([-1, 1], 60_000),
            generator.random(20_000).astype(np.float32).clip(1e-5),
            generator.integers(1, 500, 20_000) / generator.integers(1, 500, 20_000),
            generator.integers(1, 1 << 52, 20_000).clip(1 << 40) / 2.0**20,
            *(np.round(generator.random(2000) * 100, places) for places in range(15)),
            powers,
            np.nextafter(powers, 0),
            np.nextafter(powers, np.inf),
            [0.0, -0.0, 1e-6, np.nextafter(1e10, 0)],
        ]
    )
    tens = 10 ** np.arange(19)
    integers = np.concatenate([tens, tens - 1, -tens, [-(2**63), 2**63 - 1]])
    for column in (pa.array(reals), pa.array(integers)):
        assert cells._number_field(b"", column) is not None
        assert cells.csv_lines([column], ",")[0].tobytes().decode().split() == column.cast(pa.string()).to_pylist()


def test_a_row_without_a_partner_has_empty_cells_and_headers_are_guarded():
    table = pa.table({"left_id": [1, 2], "right_id": [7, None], "similarity": [0.5, None], "=c": ["@x", None]})
    for name in ("out.csv", "out.jsonl", "out.parquet"):
        target = Target(name, table.schema, guard_formulas=True)
        commit(target, [stage(target, 0, table)])
    assert Path("out.csv").read_text() == "left_id,right_id,similarity,'=c\n1,7,0.5,'@x\n2,,,\n"
    assert list(map(json.loads, Path("out.jsonl").read_text().splitlines())) == table.to_pylist()
    assert pq.read_table("out.parquet") == table


def test_whole_lines_are_written_as_they_are():
    table = pa.table({"lines": pa.array([b"no\n", b'{"n": 1e5}\n', b'{"n":  2}\n'], pa.large_binary())}).slice(1)
    for name in ("out.jsonl", "out.json"):
        target = Target(name, SCHEMA, source_format="jsonl")
        commit(target, [stage(target, 0, table)])
    assert Path("out.jsonl").read_text() == '{"n": 1e5}\n{"n":  2}\n'
    assert Path("out.json").read_text() == '[\n{"n": 1e5},\n{"n":  2}\n]\n'


def test_a_terminal_gets_no_control_characters():
    table = pa.table({"id": ["\x1b[2Jé\x9b\x07", "a\rb"], "n": [1, 2]})
    screen, terminal = pty.openpty()
    target = Target(f"/dev/fd/{terminal}", table.schema)
    commit(target, [stage(target, 0, table)])
    os.close(terminal)
    shown = b""
    while shown.count(b"\n") < 3:
        shown += os.read(screen, 1000)
    os.close(screen)
    assert shown.decode().split() == ["id,n", r"\u001b[2Jé\u009b\u0007,1", r'"a\u000db",2']
