"""Reading and the second pass, with splits so small that a few rows take every path of a large input."""

import dataclasses
import functools
import gzip
import json
import os
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from joining import new_graph, outputs
from reading import SETS, listed, sets_of, write

from beamjoin import runner
from beamjoin.core.block import RIGHT
from beamjoin.errors import InputError
from beamjoin.read import splits
from beamjoin.read.in_memory import open_memory
from beamjoin.read.options import ReadOptions
from beamjoin.read.second_pass import Selection
from beamjoin.read.source import open_source
from beamjoin.transforms import read as reading
from beamjoin.transforms.fetch import fetch
from beamjoin.write.target import Target

ROWS = [{"text": f"w{n} v{n}", "n": n} for n in range(300)]
WAYS = ["in process", "on a cluster", "in split groups"]


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr("beamjoin.storage.access.BATCH_BYTES", 150)
    monkeypatch.setattr("beamjoin.transforms.rows.BLOCK_BYTES", 400)
    monkeypatch.setattr(splits, "SPLIT_BYTES", 400)
    monkeypatch.setattr(splits, "BYTES_PER_OPEN", 0)


def as_lines(rows):
    return "".join((row if isinstance(row, str) else json.dumps(row)) + "\n" for row in rows)


def opened(path, **options):
    return open_source(str(path), ReadOptions(columns=("text",), **options), SETS.kinds)


def _two_in_three(context, ref):
    if ref.first_row < RIGHT:
        yield Selection.put(context.store, ref.first_row, (ref.first_row + np.arange(ref.size)) % 3 > 0)


def _blocks(side, context, ref):
    if ref.first_row // RIGHT == side:
        yield dataclasses.replace(ref.get(context.store), first_row=ref.first_row % RIGHT)


def run(sources, way, monkeypatch, build, folder=None):
    """All the elements of each PCollection that ``build`` names."""
    monkeypatch.setattr(reading, "FEW_SUBSPLITS", 0 if way == "in split groups" else 4096)
    graph = new_graph(shrink=int(way != "in process"), scratch=folder)
    found = build(graph, reading.read(graph.scope("Read"), sources, SETS))
    graph.finish()
    return SimpleNamespace(**outputs(found, runner.run))


def sides(graph, inputs):
    steps = {name: functools.partial(_blocks, side) for side, name in enumerate(("left", "right"))}
    return {name: graph.step(name, inputs.blocks.refs, step).main for name, step in steps.items()}


def kept(graph, inputs, view="rows"):
    masks = graph.step("Masks", inputs.blocks.refs, _two_in_three).main
    return fetch(inputs, graph.scope("Kept"), masks, 0, view=view)


def selected(graph, label, *selections):
    return graph.step(label, None, lambda context, _: [Selection.put(context.store, *each) for each in selections]).main


def rows_of(tables):
    return [row for _, table, *_ in sorted(tables, key=lambda each: each[0]) for row in table.to_pylist()]


@pytest.mark.parametrize("way", WAYS)
def test_rows_are_numbered_and_found_again_around_bad_ones(tmp_path, monkeypatch, way):
    bad = {0, 5, 6, 99, 100, 140, 141, 260, 299, *range(20, 50)}
    lines = ["oops" + " " * 30 if n in bad else row for n, row in enumerate(ROWS)]
    write(tmp_path / "in/a.jsonl", as_lines(lines[:100]).replace("\n", "\r\n"))
    write(tmp_path / "in/b.jsonl.gz", gzip.compress(as_lines(lines[100:250]).encode(), 0))
    write(tmp_path / "in/c.jsonl", "")
    for n in range(250, 300, 5):
        write(tmp_path / f"in/d{n}.jsonl", as_lines(lines[n : n + 5]))
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "right.parquet", row_group_size=70)

    def last_and_first(context, block):
        yield Selection.put(context.store, block.first_row, np.array([len(block) - 1, 0, 0]), len(block))

    def build(graph, inputs):
        named = sides(graph, inputs) | {"bad": inputs.bad, "counts": inputs.counts}
        asked = graph.step("Ask", named["right"], last_and_first).main
        return named | {"kept": kept(graph, inputs), "carried": fetch(inputs, graph, asked, 1, ["N", "missing"])}

    sources = [opened(tmp_path / "in", skip_bad=True), opened(tmp_path / "right.parquet")]
    found = run(sources, way, monkeypatch, build, None if way == "in process" else tmp_path / "scratch")

    good = [row for row in ROWS if row["n"] not in bad]
    for blocks, rows in ((found.left, good), (found.right, ROWS)):
        blocks.sort(key=lambda block: block.first_row)
        assert np.concatenate([block.rows for block in blocks]).tolist() == list(range(len(rows)))
        assert [n for block in blocks for n in block.ids.to_pylist()] == [row["n"] for row in rows]
        assert [point for block in blocks for point in listed(block.points)] == sets_of(*(row["text"] for row in rows))
    starts = [0, 100, *range(250, 300, 5)]
    assert [row["line"] for row in rows_of(found.bad)] == [
        n + 1 - max(s for s in starts if s <= n) for n in sorted(bad)
    ]
    assert rows_of(found.kept) == [row for number, row in enumerate(good) if number % 3]
    assert len(found.carried) == len(found.right)
    for first_row, table, count in found.carried:
        assert table.to_pydict() == {"n": [first_row + count - 1, first_row, first_row]}
    if way == "in process":
        assert [order for order, _ in found.kept] == sorted(order for order, _ in found.kept)
    if way == "in split groups":
        assert len(found.counts) < 25


def test_workers_find_the_keys_and_types_that_the_launcher_did_not_see(tmp_path, monkeypatch):
    monkeypatch.setattr("beamjoin.read.json.reader._SAMPLED_FILES", 1)
    write(tmp_path / "a.jsonl", as_lines(ROWS))
    write(tmp_path / "b.jsonl", as_lines([{"text": "a", "n": "LS1"}, {"z": [1], "text": "b"}, {"text": "c", "a": 0.5}]))
    source = opened(tmp_path, whole_rows=True)
    assert source.schema == pa.schema({"text": pa.string(), "n": pa.int64()})
    found = run([source], "on a cluster", monkeypatch, lambda *both: {"kept": kept(*both)})
    assert {tuple(table.schema.names) for _, table in found.kept} == {("text", "n", "z", "a")}
    assert rows_of(found.kept)[-3:] == [
        {"text": "w299 v299", "n": "299", "z": None, "a": None},
        {"text": "b", "n": None, "z": [1], "a": None},
        {"text": "c", "n": None, "z": None, "a": 0.5},
    ]


@pytest.mark.parametrize(
    ("way", "first", "late", "kind"),
    [
        *((way, 0, "a", pa.string()) for way in WAYS),
        ("in process", 0, 2.5, pa.string()),
        ("in process", 0, -1, pa.int64()),
        ("in process", 0, 1 << 63, pa.uint64()),
        ("in process", -1, 1 << 63, pa.string()),
    ],
)
def test_workers_widen_the_ids_that_the_launcher_did_not_see(tmp_path, monkeypatch, way, first, late, kind):
    monkeypatch.setattr("beamjoin.read.json.reader._SAMPLED_FILES", 1)
    ids = [first, *range(1, 50), *[late] * 15, *range(50, 100)]
    write(tmp_path / "in/a.jsonl", as_lines({"id": each, "text": "a"} for each in ids[:30]))
    write(tmp_path / "in/b.jsonl", as_lines({"id": each, "text": "a"} for each in ids[30:]))
    other = write(tmp_path / "other.jsonl", as_lines([{"id": 7, "text": "a"}]))
    # Small files are scanned for the type of their ids even if no whole rows are wanted.
    sources = [opened(tmp_path / "in", whole_rows=way != "on a cluster"), opened(other)]
    assert sources[0].id_type == pa.int64()
    found = run(sources, way, monkeypatch, sides)
    found.left.sort(key=lambda block: block.first_row)
    expected = pa.array(map(str, ids) if kind == pa.string() else ids, kind)
    assert pa.concat_arrays([block.ids for block in found.left]) == expected
    assert [block.ids for block in found.right] == [pa.array([7])]


def test_the_launcher_opens_a_bounded_number_of_files(tmp_path, monkeypatch):
    for n in range(100):
        write(tmp_path / f"{n:02}.csv", f"text\nw{n}\n" if n != 98 else "late,text\nx,w98\n")
    source = opened(tmp_path, whole_rows=True)
    assert source.schema.names == ["text"]
    found = run([source], "in process", monkeypatch, lambda *both: {"kept": kept(*both)})
    assert rows_of(found.kept) == [{"text": f"w{n}", "late": "x" if n == 98 else None} for n in range(100) if n % 3]


def test_data_in_memory_is_found_again(monkeypatch):
    source = open_memory(pa.Table.from_pylist(ROWS), ReadOptions(columns=("text",), whole_rows=True), SETS.kinds)

    def build(graph, inputs):
        asked = selected(graph, "Ask", (7, np.array([0])), (200, np.array([0])))
        return {"kept": kept(graph, inputs), "values": fetch(inputs, graph, asked, 0, view="value")}

    found = run([source], "in process", monkeypatch, build)
    assert rows_of(found.kept) == [row for row in ROWS if row["n"] % 3]
    assert rows_of(found.values) == [{"value": "w7 v7"}, {"value": "w200 v200"}]


def test_a_file_that_changed_meanwhile_is_refused(tmp_path, monkeypatch):
    path = write(tmp_path / "a.jsonl", as_lines(ROWS))
    source = opened(path)
    write(path, as_lines(ROWS).replace("w", "x"))
    os.utime(path, (1, 1))
    with pytest.raises(InputError, match=r"a\.jsonl changed while the job ran"):
        run([source], "in process", monkeypatch, lambda *both: {"kept": kept(*both, view="lines")})


def test_nested_fields_are_fetched_as_columns(tmp_path, monkeypatch):
    rows = [{"text": "a", "meta": {"url": "u", "n": 1}, "turns": [{"role": "r"}]}, {"text": "b"}]
    sources = [
        opened(write(tmp_path / "a.jsonl", as_lines(rows))),
        open_memory(pa.Table.from_pylist(rows), ReadOptions(columns=("text",), whole_rows=True), SETS.kinds),
    ]
    names = ["Meta.URL", "turns.role", "meta.missing", "text.missing", "tex*"]

    def build(graph, inputs):
        asked = [selected(graph, f"Ask{side}", (0, np.array([1, 0]))) for side in (0, 1)]
        return {f"side{k}": fetch(inputs, graph.scope(f"Fetch{k}"), own, k, names) for k, own in enumerate(asked)}

    for source, [(_, table)] in zip(
        sources, vars(run(sources, "in process", monkeypatch, build)).values(), strict=True
    ):
        assert table.to_pydict() == {"meta.url": [None, "u"], "turns.role": [None, ["r"]], "text": ["b", "a"]}
        assert table.schema == source.schema_of(names)


def test_a_late_column_is_not_dropped_from_plain_lines(tmp_path):
    target = Target(str(tmp_path / "a.txt"), pa.schema({"text": pa.string()}), source_format="jsonl")
    with pytest.raises(InputError, match="plain lines hold one column of text, but the result has text, late"):
        target.encoding.encode(pa.table({"text": ["a"], "late": ["b"]}))
