"""What an input holds outside its cells: columns in its folders' names, and a Parquet file's footer."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading import VECTORS, read, shrink, write

import beamjoin
from beamjoin import cli
from beamjoin.errors import InputError

WRITERS = {
    "csv": lambda path, text: write(path, f"text\n{text}\n"),
    "jsonl": lambda path, text: write(path, json.dumps({"text": text})),
    "json": lambda path, text: write(path, json.dumps([{"text": text}], indent=1)),
    "txt": write,
    "parquet": lambda path, text: pq.write_table(pa.table({"text": [text]}), write(path, "")),
}
FOLDERS = {
    "lang=de/year=2024": {"lang": "de", "year": 2024},
    "lang=en%2FGB/year=__HIVE_DEFAULT_PARTITION__": {"lang": "en/GB", "year": None},
    "other": {"lang": None, "year": None},
}


@pytest.mark.parametrize("extension", WRITERS)
def test_folder_columns_stay_and_can_be_named(tmp_path, extension):
    for folder in FOLDERS:
        WRITERS[extension](tmp_path / folder / f"a.{extension}", "same")
    result = read(tmp_path, whole_rows=True)
    assert result.values == ["same"] * 3
    assert result.rows == [{"text": "same"} | cells for cells in FOLDERS.values()]
    format = "lines" if extension == "txt" else None
    assert read(tmp_path, columns=["text", "Lang"], format=format).values == ["same de", "same en/GB", "same"]
    assert read(f"{tmp_path}/lang=*/*/*", id_column="lang", format=format).ids == ["de", "en/GB"]


def test_folder_columns_join_vectors_and_documents(tmp_path):
    np.save(write(tmp_path / "a/zip=007/a.npy", ""), np.ones((1, 2)))
    assert read(tmp_path / "a", VECTORS, whole_rows=True).rows == [{"value": [1, 1], "zip": "007"}]
    write(tmp_path / "b/lang=en/a.md", "a")
    result = read(tmp_path / "b", format="documents", whole_rows=True, block_on=["lang"])
    assert result.rows == [{"id": "lang=en/a.md", "text": "a", "lang": "en"}]


def test_json_keeps_its_own_text_and_its_own_values(tmp_path):
    lines = ['{"text":"a", "n":1.50} ', "oops", "{ }", '{"text":"b","lang":"fr"}', '{"text":"c","in":{"lang":1}}']
    write(tmp_path / "lang=en/a.jsonl", "\n".join(lines))
    result = read(tmp_path, columns=["text"], whole_rows=True, skip_bad=True)
    assert result.raw == [
        b'{"text":"a", "n":1.50, "lang": "en"}',
        b'{ "lang": "en"}',
        b'{"text":"b","lang":"fr"}',
        b'{"text":"c","in":{"lang":1}, "lang": "en"}',
    ]
    assert [row["lang"] for row in result.rows] == ["en", "en", "fr", "en"]


def test_a_folder_column_alone_is_nothing_to_compare(tmp_path):
    write(tmp_path / "lang=en/a.csv", "text\na\n")
    with pytest.raises(InputError, match="compare a column of the files"):
        read(tmp_path, columns=["lang"])


def test_dedup_keeps_folder_columns_and_metadata_unless_it_keeps_the_folders(tmp_path):
    table = pa.table({"text": ["a", "b", "a"]}).replace_schema_metadata({"licence": "MIT"})
    for lang in ("de", "en"):
        pq.write_table(table, write(tmp_path / f"in/lang={lang}/a.parquet", ""))
    command = ["dedup", str(tmp_path / "in"), "--threshold=1", "--block-on=lang", "-o"]
    assert cli.main([*command, str(tmp_path / "out.parquet")]) == 0
    kept = pq.read_table(tmp_path / "out.parquet")
    assert kept.to_pydict() == {"text": ["a", "b"] * 2, "lang": ["de", "de", "en", "en"]}
    assert kept.schema.metadata[b"licence"] == b"MIT"
    assert beamjoin.dedup(tmp_path / "in", threshold=1).schema.metadata[b"licence"] == b"MIT"

    assert cli.main([*command, f"{tmp_path}/out/", "--keep-layout"]) == 0
    assert pq.ParquetFile(tmp_path / "out/lang=en/a.parquet").read().equals(table[:2], check_metadata=True)


def test_parquet_is_cut_by_its_row_groups_counts(tmp_path, monkeypatch):
    shrink(monkeypatch, batch=100, split=600)
    texts = [f"row {n}" for n in range(50)]
    pq.write_table(pa.table({"text": texts}), path := tmp_path / "a.parquet", row_group_size=7)
    # In the footer the count, 50 as a zigzag number, stands just before the list of the eight row groups.
    write(path, path.read_bytes().replace(b"\x16\x64\x19\x8c", b"\x16\x00\x19\x8c"))
    assert pq.read_metadata(path).num_rows == 0
    result = read(path)
    assert result.values == texts and len(result.source.splits()) > 1


@pytest.mark.parametrize("output", ["out.jsonl", "out.csv"])
def test_dedup_keeps_every_point_of_a_curve(tmp_path, monkeypatch, output):
    shrink(monkeypatch, batch=60)
    points = [{"track": track, "x": x + (track == "c")} for track in "abc" for x in range(5)]
    write(tmp_path / "in/day=1/a.jsonl", "\n".join(map(json.dumps, points[:7])))
    write(tmp_path / "in/day=1/b.jsonl", "\n".join(map(json.dumps, points[7:])))
    flags = ["--curve-by=track", "--column=x", "--metric=frechet", "--radius=0.5", "-o", str(tmp_path / output)]
    assert cli.main(["dedup", str(tmp_path / "in"), *flags]) == 0
    rows = read(tmp_path / output, columns=["track", "x", "day"], kind="text").values
    assert rows == [f"{point['track']} {point['x']} 1" for point in points if point["track"] != "b"]


def test_a_folder_column_is_carried_with_no_column_of_the_file(tmp_path):
    for lang in ("de", "en"):
        pq.write_table(pa.table({"text": ["a", lang]}), write(tmp_path / f"lang={lang}/a.parquet", ""))
    pairs = beamjoin.join(tmp_path, threshold=1, carry="lang").select(["right_id", "left_lang", "right_lang"])
    assert pairs.to_pylist() == [{"right_id": 2, "left_lang": "de", "right_lang": "en"}]
