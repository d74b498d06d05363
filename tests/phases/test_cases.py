"""Inputs on which other similarity joins have given wrong answers."""

import json

import numpy as np
import pyarrow as pa
import pytest
from grouping import clustered
from joining import both_sides, carry_out, join, plan_for, rows_of, run, tiles_of
from samples import blocks_of

import beamjoin
from beamjoin import L2, Cosine, DiscreteFrechet, Frechet, Jaccard
from beamjoin.kernels.buckets import pair_ranges_of
from beamjoin.metrics.tokens import tokenize
from beamjoin.settings import TILE_METHODS, Settings
from beamjoin.tile.tile_plan import pairs_of

CHAIN = [set(range(start, start + 10)) for start in range(21)]
CORNER = np.array([[0.0, 0], [3, 4]])
FAR_OUT = np.array([[10_000, 10_000], [10_000, 10_001]], np.float32)
LINES = [np.array([[0, 0], [2, 0]]), np.array([[0, 0], [1, 0], [2, 0]])]
MEETING = "今天上午市政府召开会议讨论新的城市交通规划方案"


def texts(spec, *rows):
    return tokenize(pa.array(rows), spec)[0]


CASES = {
    "the bound is inclusive": (Jaccard(0.7), [set(range(7)), set(range(10))], [(0, 1, 0.7)]),
    "threshold 1 for sets": (Jaccard(1), texts("split", "1 2", "2 1", "3"), [(0, 1, 1)]),
    "threshold 1 for cosine": (Cosine(1), np.array([[1.0, 1, 1]] * 2 + [[1, 1, 0]] * 2), [(0, 1, 1), (2, 3, 1)]),
    "radius 0": (L2(0), np.array([[0.1, -0.0], [0.1, 0.0], [0.1, 1e-300]]), [(0, 1, 0)]),
    "threshold 0": (Jaccard(0), [{1}, {2}, {3}], [(0, 1, 0), (0, 2, 0), (1, 2, 0)]),
    "repeated tokens": (Jaccard(0.5), texts("split", "x x y", "x x"), [(0, 1, 0.5)]),
    "a radius is not squared": (L2(4.9), CORNER, []),
    "a radius is inclusive": (L2(5), CORNER, [(0, 1, 5)]),
    "no cancellation": (L2(0.5), FAR_OUT, []),
    "no cancellation on the bound": (L2(1), FAR_OUT, [(0, 1, 1)]),
    "short and empty text": (Jaccard(0.8), texts("words:5", "red", "blue", "red", "", "?!", None), [(0, 2, 1)]),
    "zero vectors have no cosine": (Cosine(-1), np.array([[0.0, 0], [0, 0], [1, 0], [-1, 0]]), [(2, 3, -1)]),
    "no spaces": (Jaccard(0.7), texts("chars:3", MEETING, MEETING.replace("上", "下")), [(0, 1, 0.75)]),
    "no near pairs": (L2(1), CORNER, []),
    "one row": (L2(1), CORNER[:1], []),
    "continuous Fréchet": (Frechet(1), LINES, [(0, 1, 0)]),
    "discrete Fréchet": (DiscreteFrechet(1), LINES, [(0, 1, 1)]),
    "a chain": (Jaccard(0.8), CHAIN, [(row, row + 1, 9 / 11) for row in range(20)]),
    "many copies": (Jaccard(0.8), [{1, 2}] * 10, [(i, j, 1) for i in range(10) for j in range(i + 1, 10)]),
}


def stats_of(table):
    return json.loads(table.schema.metadata[b"beamjoin"])


@pytest.mark.parametrize("case", CASES)
def test_small_cases(case):
    metric, rows, expected = CASES[case]
    for method in TILE_METHODS:
        assert join(metric, rows, recall=1, tile_method=method) == expected
    assert join(metric, rows, block_size=2, recall=1 - 1e-9, partitions=16, strategy="single-level") == expected
    assert join(metric, rows, recall=1 - 1e-9, tile_method="hash") == expected


@pytest.mark.parametrize("strategy", ["adaptive", "paper"])
def test_one_hot_token(strategy):
    metric, rows = Jaccard(0.8), [{0, 2 * i + 1, 2 * i + 2} for i in range(50_000)]
    blocks = both_sides(metric, rows + rows[:10])
    plan = plan_for(metric, blocks, partitions=64, strategy=strategy)
    assert carry_out(plan, blocks) == [(row, 50_000 + row, 1) for row in range(10)]
    work = [pairs_of(pair_ranges_of(tile.entries[None])).sum() for tile in tiles_of(plan, blocks)]
    assert max(work) < sum(work) / 16


@pytest.mark.parametrize("threads", [1, 2])
def test_equal_points(threads):
    pairs = join(L2(1), np.zeros((16, 8), np.float32), np.zeros((20_000, 8), np.float32), threads=threads)
    assert len(pairs) == len(set(pairs)) == 320_000


@pytest.mark.parametrize("method", TILE_METHODS)
def test_a_small_set_inside_a_large_one_is_not_near_it(method):
    rows = [set(range(5 * pair, 5 * pair + size)) for pair in range(1000) for size in (2, 5)]
    assert join(Jaccard(0.5), rows, tile_method=method) == []


@pytest.mark.parametrize("metric", [Frechet(4), DiscreteFrechet(4), Frechet(50)])
def test_long_curves(metric):
    line = np.column_stack([np.arange(5000), np.zeros(5000)])
    assert join(metric, [line, line + np.array([0, 4])]) == [(0, 1, 4)]


def test_dedup_counts_empty_rows_and_keeps_them():
    kept = beamjoin.dedup(pa.table({"text": ["red", "blue", "red", "", "?!", None]}), metric=Jaccard(0.8))
    assert kept["text"].to_pylist() == ["red", "blue", "", "?!", None]
    assert stats_of(kept)["empty_rows"] == 3


def test_an_empty_shard_is_no_obstacle(tmp_path):
    (tmp_path / "a.jsonl").write_text("")
    (tmp_path / "b.jsonl").write_text('{"text": "one row"}\n')
    pairs = beamjoin.join(tmp_path / "*.jsonl", metric=Jaccard(0.8))
    assert (len(pairs), pairs.column_names) == (0, ["left_id", "right_id", "similarity"])


def test_both_tables_use_the_same_ids():
    left = pa.table({"id": [1, 2, 3], "vector": [[0.0], [10.0], [20.0]]})
    right = pa.table({"id": [1, 2, 3], "vector": [[50.0], [50.0], [10.5]]})
    assert beamjoin.join(left, right, metric=L2(1)).to_pylist() == [{"left_id": 2, "right_id": 3, "distance": 0.5}]


def test_a_chain_loses_only_every_other_row():
    kept = beamjoin.dedup(pa.table({"id": range(21), "set": map(list, CHAIN)}), metric=Jaccard(0.8), recall=1)
    assert kept["id"].to_pylist() == list(range(0, 21, 2))
    assert stats_of(kept)["clusters"] == 1


def test_of_many_copies_one_stays():
    table = pa.table({"id": list("abcdefghij"), "text": ["the very same text once again"] * 10})
    kept, removed = beamjoin.dedup(table, metric=Jaccard(0.8), return_removed=True)
    assert kept["id"].to_pylist() == ["a"]
    assert removed.to_pylist() == [{"id": name, "kept_id": "a", "similarity": 1} for name in "bcdefghij"]


def test_a_long_path_is_one_cluster():
    rows = np.random.default_rng(0).permutation(100_000).astype(float)[:, None]
    found = run(clustered(L2(1), Settings(recall=1, partitions=4)), blocks_of(L2(1), rows, 30_000))
    assert pa.concat_tables(table for _, table in found["clusters"])["cluster"].to_pylist() == [0] * 100_000
    assert len(set(rows_of(found["pairs"]))) == 99_999
