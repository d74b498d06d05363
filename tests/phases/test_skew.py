"""Skew cannot hurt: tiles are capped and even, and a flood of pairs is announced before it is written."""

import numpy as np
import pytest
from joining import both_sides, build, carry_out, join, joined, outputs, plan_for, run, tiles_of
from samples import METRICS, blocks_of, clumps

from beamjoin import L2, Jaccard
from beamjoin.exchange.status import forwarding_warnings
from beamjoin.kernels.buckets import pair_ranges_of
from beamjoin.phases.join_buckets import tile_run
from beamjoin.settings import STRATEGIES, Settings
from beamjoin.tile.tile_plan import pairs_of


@pytest.mark.parametrize("tables", [1, 2])
@pytest.mark.parametrize("partitions", [16, 100])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_bucket_that_holds_every_point_is_spread_over_about_p_tiles(strategy, partitions, tables):
    sides = [np.ones((2000, 1))] * tables
    blocks = both_sides(L2(1), *sides)
    plan = plan_for(L2(1), blocks, partitions=partitions, strategy=strategy)
    tiles = tiles_of(plan, blocks)
    assert partitions / 2 <= len(tiles) <= 3 * partitions
    loads, work = (
        [len(tile.rows) for tile in tiles],
        [pairs_of(pair_ranges_of(tile.entries[None])).sum() for tile in tiles],
    )
    assert max(loads) <= 3 * np.mean(loads)
    assert max(work) <= 3 * np.mean(work)


@pytest.mark.parametrize("strategy", ["adaptive", "paper", "all-pairs"])
@pytest.mark.parametrize(("name", "cap"), [("l2", 1 << 16), ("l2", 1 << 14), ("jaccard", 1 << 15)])
def test_tile_bytes_caps_every_tile_and_loses_no_pair(name, cap, strategy):
    metric, rows = METRICS[name], clumps(name, [250, *[2] * 100, *[1] * 300], 1)
    blocks = both_sides(metric, rows, size=500)
    plan = plan_for(metric, blocks, tile_bytes=cap, strategy=strategy, recall=1 - 1e-9)
    assert cap / 4 < max(tile.points.nbytes for tile in tiles_of(plan, blocks)) <= cap
    assert carry_out(plan, blocks) == join(metric, rows, recall=1)


def test_tile_bytes_caps_tiles_whose_points_differ_greatly_in_size():
    metric, cap = Jaccard(0.5), 1 << 18
    blocks = both_sides(metric, [set(range(4000 if row % 10 == 0 else 5)) for row in range(600)], size=200)
    tiles = tiles_of(plan_for(metric, blocks, tile_bytes=cap, recall=1), blocks)
    assert max(tile.points.nbytes for tile in tiles) <= cap


def test_pairs_leave_a_tile_in_blocks_of_bounded_size(monkeypatch):
    monkeypatch.setattr(tile_run, "PAIR_BLOCK_BYTES", 1 << 16)
    found = outputs(build(joined(L2(1), Settings()), blocks_of(L2(1), np.zeros((500, 2)))))
    assert sum(map(len, found["pairs"])) == 500 * 499 // 2
    assert max(block.table("distance").nbytes for block in found["pairs"]) <= 1 << 16


def stop(text):
    raise OSError(text)


def stop_once_joining(phase, done, _total):
    if phase == "joining" and done:
        stop("no warning came")


def test_billions_of_pairs_are_announced_before_any_is_written():
    blocks = blocks_of(L2(1), np.zeros((100_000, 1), np.uint8))
    with forwarding_warnings(stop), pytest.raises(OSError, match=r"5\.0 billion pairs.*--count.*dedup"):
        run(joined(L2(1), Settings()), blocks, listener=stop_once_joining)
