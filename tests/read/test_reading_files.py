"""Finding files, and the formats that are not cut as text: Parquet, .npy and documents."""

import gzip
import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem
from reading import CURVES, SETS, VECTORS, read, sets_of, shrink, write

from beamjoin.errors import InputError
from beamjoin.read import npy, splits
from beamjoin.read.options import ReadOptions
from beamjoin.read.source import open_source
from beamjoin.storage import listing
from beamjoin.values import limits

GIS_CUP = Path(__file__).parents[3] / "shared" / "data" / "giscup2017-sample" / "files"
MATRIX = np.arange(600, dtype=np.float32).reshape(100, 6)


class BucketFileSystem(LocalFileSystem):
    """Local files under readtest:///, listed as an object store lists them: there are no folders."""

    @classmethod
    def scheme(cls):
        return "readtest"

    def has_dirs(self):
        return False

    def exists(self, path):
        return os.path.isfile(path.removeprefix("readtest://"))

    def metadata(self, path):
        return FileMetadata(path, os.path.getsize(path.removeprefix("readtest://")))

    def _list(self, prefix):
        files = Path(os.path.dirname(prefix.removeprefix("readtest://"))).rglob("*")
        return [self.metadata(f"readtest://{file}") for file in files if file.is_file()]

    def open(self, path, *arguments):
        return super().open(path.removeprefix("readtest://"), *arguments)


@pytest.fixture(params=["", "readtest://"])
def scheme(request):
    return request.param


def saved(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_rows_are_numbered_across_files_in_name_order(tmp_path, scheme):
    files = {"b/2.txt": "d\n", "a.txt.gz": gzip.compress(b"a\nb\n"), "b/1.txt": "c", "c.txt": ""}
    for name, content in (files | {"_SUCCESS": "", "_temporary/x.txt": "no", ".hidden.txt": "no"}).items():
        write(tmp_path / name, content)
    for folder in (tmp_path, f"{tmp_path}/"):
        result = read(f"{scheme}{folder}")
        assert (result.ids, result.values) == ([0, 1, 2, 3], ["a", "b", "c", "d"])
        assert result.source.paths == [f"{scheme}{tmp_path}/{name}" for name in sorted(files)]
    assert read(f"{scheme}{tmp_path}/b/*.txt").values == ["c", "d"]


def test_a_large_file_is_split_on_any_file_system(tmp_path, monkeypatch, scheme):
    shrink(monkeypatch, batch=50, split=200)
    write(tmp_path / "a.jsonl", '{"text": "a"}\n' * 99 + "oops\n")
    result = read(f"{scheme}{tmp_path}/a.jsonl", skip_bad=True)
    assert (len(result.source.splits()), len(result.ids), result.bad_lines) == (7, 99, [100])


def test_brackets_in_a_real_name_are_no_pattern(tmp_path, monkeypatch):
    write(tmp_path / "[old]" / "a [1].TXT", "a\n")
    monkeypatch.chdir(tmp_path / "[old]")
    assert read("a [1].TXT").values == read("*.TXT").values == ["a"]


@pytest.mark.parametrize(
    ("files", "path", "message"),
    [
        ({}, "a.csv", "a.csv does not exist"),
        ({}, "*.csv", r"no file matches \*\.csv"),
        ({}, ".", "there are no files"),
        ({}, "nowhere://bucket/a.csv", "no file system"),
        ({}, "-", "pipe"),
        ({"a.csv": "a", "b.npy": "b"}, ".", "mixes formats"),
        ({"a.md": "a", "b.md": "b"}, ".", "--format documents"),
        ({"a.bin": "a"}, "a.bin", "pass --format"),
        ({"a.pkl": "a"}, "a.pkl", "never loaded"),
        ({"a.parquet": "a,b\n1,2\n3,4\n"}, "a.parquet", "cannot read a.parquet as Parquet"),
        ({"a.npy": "a,b\n1,2\n"}, "a.npy", "not a .npy file"),
        ({"a.csv": saved(MATRIX)}, "a.csv", "not text"),
    ],
)
def test_an_input_that_cannot_be_opened_says_why(tmp_path, monkeypatch, files, path, message):
    monkeypatch.chdir(tmp_path)
    for name, content in files.items():
        write(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_huge_folder_stays_out_of_the_job_graph(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "SHIPPED_FILES", 10)
    monkeypatch.setattr(splits, "SPLIT_BYTES", 30 * splits.BYTES_PER_OPEN)
    names = [f"{number:03}.md" for number in range(300)]
    for name in names:
        write(tmp_path / name, "a")
    source = open_source(str(tmp_path), ReadOptions(format="documents"), None)
    assert len(source.splits()) == 10
    assert b".md" not in pickle.dumps(source)

    listing._listed.cache_clear()
    batches = [batch for split in source.splits() for batch in split.batches()]
    assert [name for batch in batches for name in batch.parse(SETS).ids.to_pylist()] == names
    listing._listed.cache_clear()
    write(tmp_path / "new.md", "a")
    with pytest.raises(InputError, match="changed after the job had started"):
        list(source.splits()[0].batches())


@pytest.mark.parametrize("is_mapped", [True, False])
@pytest.mark.parametrize(
    "content",
    [
        saved(MATRIX),
        saved(np.asfortranarray(MATRIX)),
        saved(MATRIX.astype(">f8")),
        saved(np.asfortranarray(MATRIX.reshape(100, 2, 3))),
        gzip.compress(saved(MATRIX)),
        gzip.compress(saved(np.asfortranarray(MATRIX))),
    ],
    ids=range(6),
)
def test_npy_in_any_order_and_byte_order(tmp_path, monkeypatch, scheme, content, is_mapped):
    shrink(monkeypatch, batch=100, split=700)
    monkeypatch.setattr(npy, "_MAPPED_BYTES", is_mapped << 30)
    assert read(f"{scheme}{write(tmp_path / 'a.npy', content)}", VECTORS).points == MATRIX.tolist()


def test_npy_shards_name_the_file_and_row_of_a_fault(tmp_path, monkeypatch):
    shrink(monkeypatch, batch=100, split=700)
    write(tmp_path / "a.npy", saved(MATRIX[:0]))
    write(tmp_path / "b.npy", saved(MATRIX))
    write(tmp_path / "c.npy", saved(np.where(MATRIX == 500, np.nan, MATRIX)))
    with pytest.raises(InputError, match=r"c\.npy, row 83 \(counting from 0\): a number is NaN"):
        read(tmp_path, VECTORS)
    result = read(tmp_path, VECTORS, skip_bad=True, whole_rows=True)
    assert result.ids == [row for row in range(200) if row != 183]
    assert [row["value"] for row in result.rows] == result.points


def test_npy_of_strings_and_of_curves(tmp_path):
    assert read(write(tmp_path / "a.npy", saved(np.array(["a b", "é"]))), None).points == sets_of("a b", "é")
    curves = MATRIX.reshape(100, 3, 2)
    assert read(write(tmp_path / "b.npy", saved(curves)), CURVES).points == curves.tolist()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_npy_is_never_unpickled(tmp_path):
    path = write(tmp_path / "a.npy", saved(np.array([Trap(str(tmp_path / "sprung"))])))
    with pytest.raises(InputError, match="pickled"):
        read(path, None)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(MATRIX)[:-1], "cut short"),
        (gzip.compress(saved(MATRIX).replace(b"(100, 6), }" + b" " * 9, b"(100000000000, 6), }")), "cut short"),
        (saved(MATRIX).replace(b"(100, 6), }" + b" " * 9, b"(100, 6000000000), }"), "larger than the limit"),
        (saved(MATRIX).replace(b"(100", b"(-10"), "damaged"),
        (saved(MATRIX.astype(complex)), "complex128"),
        (saved(np.float32(1)), "shape"),
    ],
    ids=range(6),
)
def test_npy_that_cannot_be_used_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "a.npy", content), VECTORS)


def test_parquet_is_split_between_row_groups(tmp_path, monkeypatch, scheme):
    shrink(monkeypatch, batch=200, split=2000)
    vectors = [None if row == 5 else [1.0] if row == 90 else MATRIX[row].tolist() for row in range(100)]
    columns = {"ID": pa.array(range(100), pa.int16()), "label": ["a"] * 100, "v": pa.array(vectors)}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", row_group_size=7)
    result = read(f"{scheme}{tmp_path}/a.parquet", VECTORS, skip_bad=True, whole_rows=True)
    assert len(result.source.splits()) > 2
    assert (result.source.id_type, result.ids) == (pa.int16(), [row for row in range(100) if row != 90])
    assert result.rows == pa.table(columns).take(result.ids).to_pylist()
    assert (result.bad_lines, result.bad[0]["text"]) == ([90], '{"ID": 90, "label": "a", "v": [1.0]}')


def test_parquet_shards_may_be_empty_or_differ_in_type(tmp_path):
    pq.write_table(pa.table({"id": pa.nulls(0), "text": pa.nulls(0)}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"id": ["007"], "text": pa.array(["a"]).dictionary_encode()}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"text": ["b"], "id": pa.array(["x"], pa.large_string())}), tmp_path / "2.parquet")
    result = read(tmp_path, whole_rows=True)
    assert (result.ids, result.rows) == (["007", "x"], [{"id": "007", "text": "a"}, {"id": "x", "text": "b"}])
    assert read(tmp_path / "0.parquet").ids == []


def test_parquet_batches_are_small_although_a_dictionary_hides_their_size(tmp_path, monkeypatch):
    shrink(monkeypatch, batch=10_000)
    pq.write_table(pa.table({"text": ["a" * 1000] * 200}), tmp_path / "a.parquet")
    assert max(parsed_batch.rows_read for parsed_batch in read(tmp_path / "a.parquet").parsed_batches) <= 10


def test_documents_are_named_by_their_relative_paths(tmp_path, monkeypatch, scheme):
    monkeypatch.setattr(limits, "ROW_BYTES", 1000)
    texts = {"__init__.py": "", "a/é.md": "café\nau lait", "b.txt": "café", "c.txt": "café", "d.gz": "packed"}
    encoded = [b"", texts["a/é.md"].encode(), "café".encode("utf-16"), b"caf\xe9", gzip.compress(b"packed")]
    for name, content in zip(texts, encoded, strict=True):
        write(tmp_path / name, content)
    for name, content in {".git/x": "no", "e.npy": saved(MATRIX[:1]), "f.gz": gzip.compress(b"a" * 2000)}.items():
        write(tmp_path / name, content)
    with pytest.raises(InputError, match=r"e\.npy: the file is not text"):
        read(f"{scheme}{tmp_path}", format="documents")
    result = read(f"{scheme}{tmp_path}", None, format="documents", skip_bad=True, whole_rows=True)
    assert result.rows == [{"id": name, "text": text} for name, text in texts.items()]
    assert result.ids == list(texts)
    assert "larger than the limit" in result.bad[1]["reason"]


def test_a_document_may_be_a_curve(tmp_path):
    write(tmp_path / "a", "x y k\n0 1 9\n2  3 9\n")
    write(tmp_path / "b", "Y;X\r\n1;0\r\n3,5;2\r\n")
    write(tmp_path / "c", "[[4, 5]]")
    write(tmp_path / "d", "x y\n1 2\n3 oops\n")
    result = read(tmp_path, CURVES, format="documents", columns=["x", "y"], skip_bad=True)
    assert result.points == [[[0, 1], [2, 3]], [[0, 1], [2, 3.5]], [[4, 5]]]
    assert result.bad[0]["reason"] == "on line 3, 'oops' is not a number"
    with pytest.raises(InputError, match="name the coordinates with --column"):
        read(tmp_path, CURVES, format="documents")


@pytest.mark.skipif(not GIS_CUP.exists(), reason="needs ../shared")
def test_the_gis_cup_sample_is_read():
    result = read(GIS_CUP / "file-*.dat", CURVES, format="documents", columns=["x", "y"])
    assert result.ids == [f"file-{number:06}.dat" for number in range(10)]
    assert result.points[0][0] == [-13632575.57, 4543280.813]


def test_reading_clean_files_imports_neither_pandas_nor_beam(tmp_path):
    write(tmp_path / "a.jsonl", '{"id": 1, "text": "é"}\n')
    write(tmp_path / "a.csv", "id,text\n1,é\n")
    write(tmp_path / "a.txt", "é\n")
    write(tmp_path / "a.npy", saved(MATRIX))
    pq.write_table(pa.table({"id": [1], "v": [[0.5]]}), tmp_path / "a.parquet")
    script = """if True:
        import sys
        from beamjoin.read.options import ReadOptions
        from beamjoin.read.source import open_source
        from beamjoin.metrics import L2, Jaccard
        for path in sys.argv[1:]:
            source = open_source(path, ReadOptions(), None)
            next(source.splits()[0].batches()).parse(Jaccard(1) if source.kind == "text" else L2(1))
        print(sorted({"pandas", "apache_beam"} & set(sys.modules)))
    """
    command = [sys.executable, "-c", script, *map(str, tmp_path.iterdir())]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"
