"""The walk against the oracle, and the work that it takes on rows in an order of their own."""

import numpy as np
import oracle
import pytest
from samples import METRICS, clumps, points_of

from beamjoin import L2
from beamjoin.groups import survivors
from beamjoin.tile.join import TileJoin


@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize("name", METRICS)
def test_the_greedy_pass_for_every_metric(name, crowded, monkeypatch):
    if crowded:
        for constant in ("_PAIRS_FOR_A_ROW", "_SPARE_PAIRS", "_RUN_COST"):
            monkeypatch.setattr(survivors, constant, 0)
    metric, sizes = METRICS[name], (12, 5, 1) if "frechet" in name else (150, 20, 5, 1)
    parts = [clumps(name, [size], seed) for seed, size in enumerate(sizes)]
    rows = np.vstack(parts) if isinstance(parts[0], np.ndarray) else [row for part in parts for row in part]
    rows = [row or {-1} for row in rows] if isinstance(rows[0], set) else rows
    components = np.repeat(np.arange(len(sizes)), sizes)
    near = oracle.near(metric, oracle.scores(metric.name, rows, rows, metric.bound))
    near &= components[:, None] == components
    for olds, only_against in ((0, False), (1, False), (7, False), (70, True)):
        old = np.concatenate([np.arange(size) < olds for size in sizes])
        earlier, later, _ = survivors.GreedyPass(metric, points_of(rows), components, 0, 1).removals(old, only_against)
        counted = near & old[:, None] if only_against else near
        expected = oracle.removals(counted, np.flatnonzero(~old), np.flatnonzero(old))
        assert sorted(zip(later, earlier, strict=True)) == sorted(expected.items())


def test_the_greedy_pass_along_a_long_path():
    count = 100_000
    points, one = points_of(np.arange(count, dtype=float)[:, None]), np.zeros(count, np.int64)
    earlier, later, _ = survivors.GreedyPass(L2(1), points, one, 0, 1).removals(one > 0)
    assert np.array_equal(np.sort(later), np.arange(1, count, 2))
    assert np.array_equal(earlier, later - 1)


@pytest.fixture
def work(monkeypatch):
    """Counts the points that enter a join, and the exact scores."""
    counted, pairs, scores = {"points": 0, "scores": 0}, TileJoin.pairs, L2.scores

    def counting_pairs(self, entries, *rest):
        counted["points"] += len(entries)
        return pairs(self, entries, *rest)

    def counting_scores(self, points, left, right):
        counted["scores"] += len(left)
        return scores(self, points, left, right)

    monkeypatch.setattr(TileJoin, "pairs", counting_pairs)
    monkeypatch.setattr(L2, "scores", counting_scores)
    return counted


@pytest.mark.parametrize("radius", [40, 1500])
@pytest.mark.parametrize("tracks", [1, 5])
def test_tracks_in_order_take_little_work_for_each_row(radius, tracks, work):
    each = 100_000 // tracks
    along, components = np.tile(np.arange(each), tracks), np.repeat(np.arange(tracks), each)
    points = points_of(np.column_stack([along, 1e4 * components]))
    earlier, later, _ = survivors.GreedyPass(L2(radius), points, components, 0, 1).removals(along < 0)
    assert np.array_equal(np.sort(later), np.flatnonzero(along % (radius + 1)))
    assert np.array_equal(earlier, later - along[later] % (radius + 1))
    assert work["points"] < 12 * len(along)
    assert work["scores"] < 25 * len(along)


def test_a_track_against_an_old_track_lists_few_of_their_pairs(work):
    count, radius = 20_000, 1500
    points = points_of(np.concatenate([np.arange(count), np.arange(count) + 0.5])[:, None])
    old = np.arange(2 * count) < count
    earlier, later, _ = survivors.GreedyPass(L2(radius), points, np.zeros(2 * count, int), 0, 1).removals(old)
    assert np.array_equal(earlier[np.argsort(later)], np.maximum(np.arange(count) - radius + 1, 0))
    assert work["scores"] < 200 * count
