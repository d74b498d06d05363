"""The guarantee where it is hardest to keep: thousands of unrelated pairs on the bound, with hashing forced."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from joining import both_sides, carry_out, plan_for, rows_of
from samples import METRICS, planted

from beamjoin.tile.join import TileJoin
from beamjoin.tile.methods import hashing
from beamjoin.tile.workspace import Product

PAIRS = 1000
#: Each seed has data of its own, and a strategy that hashes in routing whatever that costs.
TRIALS = ((1, "single-level"), (2, "paper"), (3, "single-level"))
NAMES = [name for name in METRICS if name != "braun-blanquet-bits"]


@functools.cache
def blocks_for(name, seed):
    return both_sides(METRICS[name], planted(name, PAIRS, seed))


def planted_among(pairs):
    assert len(set(pairs)) == len(pairs)
    return {left for left, right in pairs if right == left + PAIRS}


def hashed_in_a_tile(plan, blocks):
    tile_plan = dataclasses.replace(plan.tile_plan, method="hash")
    assert hashing.repetitions_by_level(tile_plan), "the tile would fall back on a scan"
    chunks = TileJoin(tile_plan, blocks[0].points, 1).pairs_in(Product(np.arange(2 * PAIRS, dtype=np.int32)))
    return planted_among([pair for found in chunks for pair in zip(found.left, found.right, strict=True)])


def routed(plan, blocks):
    level_indexes = plan.sampled_level_indexes(blocks[0])
    assert np.array(plan.levels.numbers)[level_indexes].all(), "some points are not hashed"
    return planted_among(rows_of(carry_out(plan, blocks)))


def found_by_both(plan, blocks):
    """Routing gives each of these pairs a bucket of its own. To see a tile's misses too, they are hashed as one."""
    return routed(plan, blocks) & hashed_in_a_tile(plan, blocks)


def assert_recall(name, recall, finder, **settings):
    found, trials = 0, PAIRS * len(TRIALS)
    for seed, strategy in TRIALS:
        blocks = blocks_for(name, seed)
        plan = plan_for(METRICS[name], blocks, recall=recall, seed=seed, strategy=strategy, **settings)
        found += len(finder(plan, blocks))
    # The pairs are unrelated, so the count is about binomial. Three deviations allow for the sampling error.
    least = trials * recall - 3 * math.sqrt(trials * recall * (1 - recall))
    assert found >= least, f"recall is too low: {found / trials}"


@pytest.mark.parametrize("recall", [0.9, 0.99])
@pytest.mark.parametrize("name", NAMES)
def test_at_one_partition(name, recall):
    assert_recall(name, recall, hashed_in_a_tile, tile_method="hash")


@pytest.mark.parametrize("recall", [0.9, 0.99])
@pytest.mark.parametrize("name", NAMES)
def test_at_256_partitions(name, recall):
    assert_recall(name, recall, found_by_both, partitions=256)


@pytest.mark.parametrize("recall", [0.9, 0.99])
@pytest.mark.parametrize("name", ["cosine", "hamming"])
def test_when_every_routed_bucket_is_hashed_again(name, recall):
    def finder(plan, blocks):
        return planted_among(rows_of(carry_out(plan, blocks)))

    assert_recall(name, recall, finder, partitions=4, tile_method="hash")


@pytest.mark.parametrize("name", ["cosine", "l2", "l1", "jaccard", "braun-blanquet", "hamming", "frechet"])
def test_half_the_repetitions_of_routing_fall_short(name):
    def finder(plan, blocks):
        halved = tuple(max(count // 2, 1) for count in plan.levels.repetitions)
        return routed(dataclasses.replace(plan, levels=dataclasses.replace(plan.levels, repetitions=halved)), blocks)

    with pytest.raises(AssertionError, match="recall is too low"):
        assert_recall(name, 0.99, finder, partitions=16)


@pytest.mark.parametrize("name", ["cosine", "l2", "l1", "jaccard", "braun-blanquet", "hamming", "frechet"])
def test_half_the_repetitions_in_a_tile_fall_short(name, monkeypatch):
    full = hashing.repetitions_by_level
    monkeypatch.setattr(
        hashing, "repetitions_by_level", lambda tile_plan: {k: max(t // 2, 1) for k, t in full(tile_plan).items()}
    )
    with pytest.raises(AssertionError, match="recall is too low"):
        assert_recall(name, 0.99, hashed_in_a_tile, tile_method="hash")


@pytest.mark.parametrize("recall", [0.5, 0.99, 0.9999])
@pytest.mark.parametrize("name", ["cosine", "jaccard"])
def test_routing_and_tiles_share_one_budget_of_misses(name, recall):
    plan = plan_for(METRICS[name], blocks_for(name, 1), recall=recall, partitions=256, strategy="paper")
    p1, levels = plan.tile_plan.family.p1, plan.levels
    routing = max((1 - p1**level) ** count for level, count in zip(levels.numbers, levels.repetitions, strict=True))
    assert routing > 0
    assert routing + plan.tile_plan.prefilter_miss + plan.tile_plan.hashing_miss <= (1 - recall) * (1 + 1e-9)
