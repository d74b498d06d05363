"""The whole join against the oracle, on data with dense and sparse regions."""

import functools

import apache_beam as beam
import numpy as np
import oracle
import pytest
from joining import both_sides, carry_out, check, join, joined, outputs, pairs_by_id, plan_for, run
from samples import METRICS, blocks_of, clumps

import beamjoin
from beamjoin.phases.join import forecast
from beamjoin.settings import STRATEGIES, Settings

SIZES = (200, 40, 20, *[3] * 40, *[1] * 320)
SPLIT = 300
#: The pairs of a clump are missed together, so the tests ask for far more recall than they then insist on.
ASKED, INSISTED = 0.999, 0.99


@functools.cache
def example(name):
    rows = clumps(name, SIZES, 1)
    return METRICS[name], rows, oracle.scores(METRICS[name].name, rows, rows)


def tables(name, count):
    metric, rows, scores = example(name)
    return (metric, [rows], scores) if count == 1 else (metric, [rows[:SPLIT], rows[SPLIT:]], scores[:SPLIT, SPLIT:])


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("name", "partitions"), [("l2", 1), ("hamming", 16), ("cosine", 16), ("jaccard", 1024)])
def test_every_strategy(name, partitions, strategy, count):
    metric, sides, scores = tables(name, count)
    pairs = join(metric, *sides, block_size=400, partitions=partitions, strategy=strategy, recall=ASKED)
    check(pairs, metric, scores, count == 1, INSISTED)


@pytest.mark.parametrize(
    ("name", "count", "partitions", "strategy", "estimator"),
    [
        ("cosine", 1, 1, "adaptive", "sampled"),
        ("jaccard", 2, 1, "paper", "counted"),
        ("l1", 1, 16, "single-level", "sampled"),
        ("hamming", 2, 16, "all-pairs", "sampled"),
        ("cosine", 1, 1024, "adaptive", "counted"),
        ("jaccard", 1, 1024, "paper", "counted"),
        ("jaccard", 2, 1024, "paper", "sampled"),
        ("l2", 2, 1024, "paper", "counted"),
    ],
)
def test_the_pipeline(name, count, partitions, strategy, estimator):
    metric, sides, scores = tables(name, count)
    settings = Settings(ASKED, partitions, strategy, estimator, threads=2 if partitions < 1024 else 1)
    found = run(joined(metric, settings), *(blocks_of(metric, side, 400) for side in sides))
    check(found["pairs"], metric, scores, count == 1, INSISTED)

    stats = found["stats"]
    assert (stats["rows"], stats["pairs"], stats["partitions"]) == (sum(SIZES), len(found["pairs"]), partitions)
    assert sum(stats["points_per_level"].values()) == stats["rows"] - stats["empty_rows"]
    assert 0 < stats["verified"] <= stats["candidates"]
    assert stats["largest_tile"] <= stats["copies_shuffled"] <= stats["largest_tile"] * stats["tiles"]
    if partitions == 1:
        assert (stats["tiles"], stats["copies_shuffled"]) == (1, stats["rows"] - stats["empty_rows"])
    if strategy in ("single-level", "all-pairs"):
        assert list(stats["points_per_level"]) == [str(stats["kappa"]) if strategy == "single-level" else "0"]
    if (strategy, partitions) == ("paper", 1024):
        assert len(stats["points_per_level"]) > 1
        assert stats["keys_kept"] < stats["keys_emitted"]
        assert stats["heavy_keys"] > 0


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("cosine", {"tile_method": "hash"}),
        ("jaccard", {"partitions": 64, "strategy": "paper"}),
        ("l2", {"partitions": 16, "strategy": "single-level"}),
    ],
)
def test_threads_block_cuts_and_block_order_change_no_pair(name, settings):
    # More rows than the planner samples, and a recall so low that any change in the hashes would show.
    metric, rows = METRICS[name], clumps(name, [150, *[4] * 200, *[1] * 1500], 2)

    def answer(size=10_000, order=1, **more):
        blocks = both_sides(metric, rows, size=size)[::order]
        return carry_out(plan_for(metric, blocks, recall=0.5, **settings, **more), blocks)

    first = answer()
    assert answer(threads=3) == first
    assert answer(size=301, order=-1) == first
    assert answer(seed=1) != first


@pytest.mark.parametrize("name", ["cosine", "jaccard", "l2", "hamming"])
def test_a_tile_that_is_big_enough_for_threads(name):
    metric, rows = METRICS[name], clumps(name, [*[8] * 500, *[1] * 4000], 3)
    exact = join(metric, rows, recall=1, tile_method="scan")
    assert join(metric, rows, recall=1, threads=3) == exact
    alone = join(metric, rows)
    assert join(metric, rows, threads=3) == alone
    assert len(set(alone) & set(exact)) == len(alone) >= 0.99 * len(exact) > 1000


def test_a_bucket_that_opens_several_levels_inside_its_tile():
    metric = METRICS["cosine"]
    rows = clumps("cosine", [900, *[4] * 500, *[1] * 9000], 4, width=40)
    exact, hashed = join(metric, rows, recall=1), join(metric, rows, recall=ASKED, tile_method="hash")
    assert len(set(hashed) & set(exact)) == len(hashed) >= INSISTED * len(exact)


def test_the_four_phases_in_a_pipeline_of_ones_own_give_the_pairs_of_the_plain_functions(pipeline):
    metric, rows, _ = example("jaccard")
    settings = {"recall": 0.6, "partitions": 32, "strategy": "paper"}
    blocks = pipeline | beam.Create(blocks_of(metric, rows, 123)[::-1], reshuffle=False)
    levels = blocks | beamjoin.EstimateLevels(metric, **settings, threads=3)
    keys = levels | beamjoin.EmitKeys()
    found = outputs(levels | keys | (keys | beamjoin.FilterActiveKeys()) | beamjoin.JoinBuckets())
    assert pairs_by_id(found["pairs"]) == join(metric, rows, **settings)


def test_a_plan_foretells_the_count():
    metric, rows = METRICS["hamming"], clumps("hamming", SIZES * 5, 5)
    settings, blocks = Settings(partitions=64), blocks_of(metric, rows, 1000)
    counted = run(joined(metric, settings, "count"), blocks)
    stats, plan = counted["stats"], run(lambda graph, own: forecast(graph, metric, own, settings), blocks)["stats"]
    assert counted["pairs"] == []
    assert stats["pairs"] == len(join(metric, rows, partitions=64))
    ratios = np.array([plan["expected_pairs"] / stats["pairs"], plan["copies"] / stats["copies_shuffled"]])
    assert ((ratios > 0.5) & (ratios < 2)).all()
