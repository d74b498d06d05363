"""Arrow, Hugging Face's folders, .npz, one file for each item, containers in memory, and what cannot be read."""

import sys
import types

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
from opening import opened
from reading import shrink, write

from beamjoin.errors import InputError
from beamjoin.read import columns

TABLE = pa.table({"id": range(50), "text": [f"text {number}" for number in range(50)]}, metadata={"by": "us"})
MATRIX = np.random.default_rng(0).normal(size=(6, 5)).astype(np.float32)


def stream(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)
    return path


@pytest.mark.parametrize("batch", [100, 1 << 20])
def test_arrow_files_and_streams(tmp_path, monkeypatch, batch):
    shrink(monkeypatch, batch)
    pyarrow.feather.write_feather(TABLE, tmp_path / "a.feather")
    pyarrow.feather.write_feather(TABLE, tmp_path / "no extension", compression="uncompressed")
    for path in (tmp_path / "a.feather", tmp_path / "no extension", stream(tmp_path / "a.arrow", TABLE)):
        result = opened(path, whole_rows=True)
        assert (result.rows, result.source.schema.metadata) == (TABLE.to_pylist(), {b"by": b"us"})
    with pytest.raises(InputError, match="as Arrow"):
        opened(write(path, path.read_bytes()[:-40]))


def test_a_folder_that_hugging_face_saved(tmp_path):
    for split, rows in (("test", TABLE[:10]), ("train", TABLE[10:])):
        for name in ("data-00000-of-00001.arrow", "cache-1a2b.arrow"):
            stream(tmp_path / split / name, rows)
        for name in ("state.json", "dataset_info.json"):
            write(tmp_path / split / name, "{\n}")
    write(tmp_path / "dataset_dict.json", '{"splits": ["train", "test"]}')
    assert (opened(tmp_path / "test").ids, opened(tmp_path).ids) == (list(range(10)), list(range(50)))


def test_a_dataset_gives_the_rows_that_it_shows(monkeypatch):
    class Dataset:
        data = TABLE

        def with_format(self, name):
            return {"arrow": TABLE.take([3, 1])}[name]

    class DatasetDict(dict):
        pass

    monkeypatch.setitem(sys.modules, "datasets", types.SimpleNamespace(Dataset=Dataset, DatasetDict=DatasetDict))
    assert opened(Dataset()).ids == [3, 1]
    with pytest.raises(InputError, match=r"data\['train'\]"):
        opened(DatasetDict(train=Dataset()))


def test_anything_with_arrows_stream_interface_is_read_once():
    class Relation:
        reader = TABLE.to_reader(7)

        def __arrow_c_stream__(self, requested_schema=None):
            return self.reader.__arrow_c_stream__(requested_schema)

    result = opened(TABLE.rename_columns(["id", "name"]), Relation(), column="name")
    assert result.sides[1].ids == list(range(50))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, monkeypatch, save):
    shrink(monkeypatch, batch=50)
    path = tmp_path / "a.npz"
    save(path, np.asfortranarray(MATRIX))
    assert opened(path).points == MATRIX.tolist()
    save(path, id=list("abcdef"), vectors=MATRIX, pickled=np.array([{}]))
    assert (opened(path).ids, opened(path).points) == (list("abcdef"), MATRIX.tolist())
    with pytest.raises(InputError, match="never loaded"):
        opened(path, column="pickled")
    save(path, train=MATRIX, test=MATRIX[:2])
    with pytest.raises(InputError, match="'train', 'test'; choose one with --column"):
        opened(path)
    assert opened(path, column="test").points == MATRIX[:2].tolist()
    with pytest.raises(InputError, match=r"as \.npz"):
        opened(write(path, path.read_bytes()[:-30]))


def saved(folder, arrays):
    folder.mkdir()
    for number, array in enumerate(arrays):
        np.save(folder / f"{number}.npy", array)
    return folder


def test_one_file_for_each_item(tmp_path):
    folder = saved(tmp_path / "vectors", MATRIX)
    for metric_spec in ({}, {"metric": "l2", "radius": 1}):
        result = opened(folder, whole_rows=True, **metric_spec)
        assert (result.ids[:2], result.points) == (["0.npy", "1.npy"], MATRIX.tolist())
        assert [row["value"] for row in result.rows] == MATRIX.tolist()
    curves = [MATRIX[:3, :2], MATRIX[3:5, :2]]
    assert opened(saved(tmp_path / "curves", curves), metric="frechet", radius=1).points == [
        each.tolist() for each in curves
    ]
    with pytest.raises(InputError, match=r"6\.npy: the vector has 2 numbers"):
        opened(saved(tmp_path / "ragged", [*MATRIX, MATRIX[0, :2]]))


def test_shards_of_single_numbers_stay_rows(tmp_path):
    hashes = np.arange(8, dtype=np.uint64).reshape(2, 4)
    assert len(opened(saved(tmp_path / "hashes", hashes), metric="hamming", radius=1).ids) == 8
    assert len(opened(saved(tmp_path / "times", [*MATRIX, MATRIX[0, :2]]), metric="l2", radius=1).ids) == 32
    assert len(opened(saved(tmp_path / "even", MATRIX), column="value", metric="l2", radius=1).ids) == 30


@pytest.mark.parametrize(
    "values", [["one", "two"], [{1, 2}, {3}], [["a"], ["b", "c"]], list(MATRIX[:2]), MATRIX[:2].tolist(), [b"a", None]]
)
@pytest.mark.parametrize("keys", [["p", "q"], [0, 1]])
def test_a_dict_from_id_to_value(keys, values):
    result = opened(dict(zip(keys, values, strict=True)))
    assert (result.ids, result.points) == (keys, opened(values).points)


def test_a_dict_of_columns_or_of_records():
    assert opened({"name": ["a", "b"], "year": [1, 2]}).values == ["a", "b"]
    assert opened({"name": iter("ab"), "year": range(2)}).values == ["a", "b"]
    assert opened([{"type": "a b", "values": 3}]).values == ["a b"]
    assert opened({"x": [1, 2], "y": [3, 4]}, column=["x", "y"]).points == [[1, 3], [2, 4]]
    assert "column=" in opened({"x": [1.0, 2.0], "y": [3.0, 4.0]}).warnings
    result = opened({"p": {"text": "a", "n": 1}, "q": {"text": "b"}})
    assert (result.ids, result.values) == (["p", "q"], ["a", "b"])


def test_a_list_of_tensors():
    class Tensor:
        def __init__(self, row):
            self.row = row

        def __array__(self, dtype=None, copy=None):
            return self.row

    assert opened([Tensor(row) for row in MATRIX]).points == MATRIX.tolist()


def test_a_frames_index_is_kept_and_can_be_named():
    frame = pd.DataFrame({"sku": ["p", "q"], "shop": [1, 2], "text": ["a", "b"]})
    result = opened(frame.set_index(["sku", "shop"]), whole_rows=True)
    assert (result.rows, result.values) == (frame.to_dict("records"), ["a", "b"])
    assert opened(frame.set_index("sku"), id_column="sku").ids == ["p", "q"]
    assert opened(frame[["text"]].set_axis(["p", "q"]), whole_rows=True).rows[0] == {"index": "p", "text": "a"}
    assert opened(frame[["text"]][1:], whole_rows=True).rows == [{"text": "b"}]
    assert opened(TABLE, whole_rows=True).source.schema.metadata == {b"by": b"us"}


def test_the_work_for_a_wide_frame_grows_with_its_width(monkeypatch):
    folded, fold = [], columns.fold
    monkeypatch.setattr(columns, "fold", lambda name: folded.append(name) or fold(name))
    matrix = np.arange(2 * 300.0).reshape(2, 300)
    assert opened(pd.DataFrame(matrix)).points == matrix.tolist()
    assert len(folded) < 30 * 300


def test_a_list_of_paths_is_not_compared_in_silence(tmp_path):
    paths = [write(tmp_path / name, "{}") for name in ("a.jsonl", "b.jsonl")]
    assert "data/*.jsonl" in opened(list(map(str, paths))).warnings
    with pytest.raises(InputError, match="pass their folder"):
        opened(paths)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.h5", b"x", "an HDF5 file; use numpy.save"),
        ("a.bin", b"\x89HDF\r\n", "an HDF5 file"),
        ("data", b"SQLite format 3\0", "a database; export"),
        ("a.orc", b"ORC", "read_orc"),
        ("a.pt", b"PK\x03\x04", "torch.load"),
        ("a.feather", b"FEA1\0\0\0\0", "version 1"),
    ],
)
def test_an_unsupported_input_is_named_with_the_way_to_convert_it(tmp_path, name, content, message):
    for path in (write(tmp_path / name, content), tmp_path):
        with pytest.raises(InputError, match=message):
            opened(path, column="text")
