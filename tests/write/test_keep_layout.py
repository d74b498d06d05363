"""``dedup --keep-layout``: the output folder looks like the input, with fewer rows."""

import bz2
import gzip
import json
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamjoin.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def dedup(*options, source="in", output="out/"):
    return main(["dedup", source, "--threshold=0.99", "--recall=1", "--keep-layout", "-o", output, "-q", *options])


@pytest.mark.parametrize("in_process", [True, False])
def test_json_keeps_names_compression_and_text(in_process):
    a, b, c, d = (b'{"text":  "%s", "n": 1e5}' % word for word in (b"a", b"b", b"c", b"d"))
    put(
        {
            "in/1.jsonl": b"\n".join([a, b, a]),
            "in/lang=en/2[x].jsonl.gz": gzip.compress(b"\n".join([b, c])),
            "in/lang=fr/3.jsonl.bz2": bz2.compress(c),
            "in/z.json": b"[" + a + b"," + d + b"]",
        }
    )
    assert dedup(*["--experiments=beamjoin_shrink=1"] * (not in_process), "--column=text") == 0
    written = tree("out")
    assert written.keys() == tree("in").keys()
    assert written["1.jsonl"] == a + b"\n" + b + b"\n"
    assert gzip.decompress(written["lang=en/2[x].jsonl.gz"]) == c + b"\n"
    assert bz2.decompress(written["lang=fr/3.jsonl.bz2"]) == b""
    assert json.loads(written["z.json"]) == [json.loads(d)]
    assert sorted(os.listdir()) == ["in", "out"]


def test_each_table_keeps_its_own_columns_and_delimiter():
    put({"in/a.csv": b"text;n\nx;1,5\ny;2\n", "in/b.csv": b"more,text\n007,z\n8,x\n", "in/c.csv": b"text,k\ny,1\n"})
    put({"out/notes.txt": b"mine", "out/a.csv": b"earlier"})
    assert dedup("--column=text") == 0
    assert tree("out") == {
        "a.csv": b"text;n\nx;1,5\ny;2\n",
        "b.csv": b"more,text\n007,z\n",
        "c.csv": b"text,k\n",
        "notes.txt": b"mine",
    }


def test_parquet_keeps_each_files_schema_and_leaves_folder_columns_in_the_folders():
    tables = {
        "lang=en": pa.table({"text": ["x", "y", "x"]}, metadata={"k": "v"}),
        "lang=fr": pa.table({"n": [1], "text": ["y"]}),
    }
    for folder, table in tables.items():
        os.makedirs(f"in/{folder}")
        pq.write_table(table, f"in/{folder}/0.parquet")
    assert dedup("--column=text") == 0
    english, french = (pq.ParquetFile(f"out/{folder}/0.parquet").read() for folder in tables)
    assert (english.to_pydict(), english.schema.metadata) == ({"text": ["x", "y"]}, {b"k": b"v"})
    assert french.to_pydict() == {"n": [], "text": []}


def test_a_saved_dataset_keeps_its_streams_and_its_descriptions():
    described = {"dataset_dict.json": b'{"splits": ["train"]}', "train/dataset_info.json": b"{}"}
    described["train/state.json"] = b'{"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}'
    put({f"in/{name}": content for name, content in described.items()})
    table = pa.table({"text": ["x", "y", "x"]}, metadata={"huggingface": "{}"})
    with pa.ipc.new_stream("in/train/data-00000-of-00001.arrow", table.schema) as writer:
        writer.write_table(table)
    assert dedup() == 0
    written = tree("out")
    rows = pa.ipc.open_stream(written.pop("train/data-00000-of-00001.arrow")).read_all()
    assert rows.equals(table.slice(0, 2), check_metadata=True)
    assert written == described


def test_a_matrix_stays_a_matrix():
    np.save("in.npy", np.eye(3, dtype=np.float32)[[0, 1, 0, 2]] / 2)
    assert dedup("--metric=cosine", source="in.npy") == 0
    assert np.load("out/in.npy").tobytes() == (np.eye(3, dtype=np.float32) / 2).tobytes()


def test_documents_are_copied_and_an_earlier_copy_of_a_dropped_one_goes():
    files = {"a.md": b"caf\xe9 one\r\n", "b/c.md": b"CAF\xc9 ONE", "b/d.md.gz": gzip.compress(b"two")}
    put({f"in/{name}": content for name, content in files.items()} | {"out/b/c.md": b"earlier", "out/mine": b""})
    assert dedup("--format=documents") == 0
    assert tree("out") == {"a.md": files["a.md"], "b/d.md.gz": files["b/d.md.gz"], "mine": b""}


@pytest.mark.parametrize(
    ("source", "output", "message"),
    [
        ("in/a.txt", "in/", "would overwrite the input"),
        ("in", "-", "needs a folder"),
        ("in", "a.txt", "needs a folder"),
    ],
)
def test_an_output_that_cannot_mirror_the_input_is_refused(capsys, source, output, message):
    put({"in/a.txt": b"x\nx\n"})
    assert dedup(source=source, output=output) == 2
    assert message in capsys.readouterr().err
    assert tree(".") == {"in/a.txt": b"x\nx\n"}
