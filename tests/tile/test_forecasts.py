"""What the tile's cost model expects, against the work that is then counted."""

import dataclasses

import numpy as np
import pytest
from samples import METRICS, clumps, points_of

from beamjoin.kernels import buckets
from beamjoin.tile.methods import hashing, prefixes
from beamjoin.tile.tile_plan import choose_tile_plan
from beamjoin.tile.workspace import Product, Workspace


@pytest.mark.parametrize("name", ["cosine", "hamming", "jaccard"])
def test_hashing_foresees_how_often_close_pairs_collide(name, monkeypatch):
    metric, points = METRICS[name], points_of(clumps(name, [40] * 20 + [1] * 2200, 1))
    sample, collisions, first_in_pool = points.slice(0, 1024), [], buckets.first_in_pool
    tile_plan = choose_tile_plan(metric, metric.family(sample, 1), sample, 1e9, 1e5, 1, 0.01, "hash")
    work = Workspace(tile_plan, points, 1)
    levels = hashing.BucketLevels(work, Product(np.arange(len(points), dtype=np.int32)))
    work.stages = work.stages._replace(rest=None if not tile_plan.prefilter.is_pool else _passing_all(work.stages.rest))
    monkeypatch.setattr(buckets, "first_in_pool", lambda *a: collisions.append(len(a[-1])) or first_in_pool(*a))
    candidates = sum(len(left) for task in levels.tasks() for left, _ in task)
    assert sum(collisions) > 1.2 * candidates and 0.6 < sum(collisions) / levels.close_collisions < 1.6


@pytest.mark.parametrize("sizes", [[40] * 20 + [1] * 2200, [2] * 1500])
def test_the_prefix_filter_foresees_its_exact_scores(sizes):
    metric, points = METRICS["jaccard"], points_of(clumps("jaccard", sizes, 1))
    sample = points.slice(0, 1024)
    tile_plan = choose_tile_plan(metric, metric.family(sample, 1), sample, 1e9, 1e5, 1, 0.01, "prefix")
    work = Workspace(dataclasses.replace(tile_plan, check_cost=1e9), points, 1)
    index = prefixes.PrefixIndex(work, Product(np.arange(len(points), dtype=np.int32)))
    candidates = sum(len(left) for task in index.tasks() for left, _ in task)
    assert candidates > 500 and 0.7 < index.cost / 1e9 / candidates < 1.4


def _passing_all(stage):
    return stage._replace(radius=np.float32([1e9]))
