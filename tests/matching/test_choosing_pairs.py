"""The plain functions under the matching options, against their definitions. Scores tie all the time."""

import functools

import numpy as np
import pyarrow as pa
import pytest
from choosing import by_left_row, greedy, random_pairs, top_of

from beamjoin import L2, InputError, Jaccard
from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.columns import Columns
from beamjoin.exchange.blocks import BlockIndex
from beamjoin.matching import greedy as greedy_pass
from beamjoin.matching import matches, ranges, rounds
from beamjoin.matching.names import Naming
from beamjoin.matching.options import Matching
from beamjoin.matching.ranges import LeftRowSample

each_direction = pytest.mark.parametrize("metric", [Jaccard(0), L2(1)], ids=repr)


def block_of(pairs, self_join=True):
    left, right, scores = (np.array(column) for column in zip(*pairs, strict=True))
    return PairBlock(left, right | (0 if self_join else RIGHT), pa.array(left), pa.array(right), scores)


def listed(blocks):
    columns = ((b.left_ids.to_pylist(), b.right_ids.to_pylist(), b.scores.tolist()) for b in blocks)
    return [pair for block in columns for pair in zip(*block, strict=True)]


class Counted(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


@each_direction
@pytest.mark.parametrize("top", [None, 1, 3, 40, 1 << 60])
def test_pairs_come_by_left_row_and_the_best_first(metric, top):
    pairs = [(left + 1000, right, score) for left, right, score in random_pairs(1, 90, 0.5, False)]
    chosen = matches.best_first(matches.columns_of(block_of(pairs, False)), metric, top)
    assert listed([matches.pairs_of(chosen)]) == top_of(pairs, metric, top or 90, False)


@each_direction
@pytest.mark.parametrize("self_join", [False, True])
@pytest.mark.parametrize("held", [3, 100, 1 << 20])
@pytest.mark.parametrize(("share", "scores"), [(0.02, 3), (0.5, 1), (0.5, 5), (0.3, 10**6)])
def test_the_walk_is_greedy_however_few_pairs_it_holds(metric, self_join, held, share, scores, monkeypatch):
    monkeypatch.setattr(greedy_pass, "HELD_PAIRS", held)
    pairs = random_pairs(held, 50, share, self_join, scores)
    blocks = [block_of(pairs[start : start + 150], self_join) for start in range(0, len(pairs), 150)]
    kept = listed(greedy_pass.one_to_one(blocks, metric, 50 if self_join else 100))
    assert by_left_row(kept, metric) == greedy(pairs, metric, self_join)


@each_direction
@pytest.mark.parametrize(("self_join", "top"), [(False, None), (True, None), (True, 3)])
@pytest.mark.parametrize("scores", [1, 3, 10**6])
def test_rounds_keep_what_the_walk_would(metric, self_join, top, scores):
    def in_shards(step, rows_of, offers, *more):
        shard = rows_of(offers) % 3
        return [step(offers.take(np.flatnonzero(shard == own)), *more) for own in np.unique(shard)]

    pairs = random_pairs(scores, 40, 0.2, self_join, scores)
    pairs = top_of(pairs, metric, top, True) if top else pairs
    kept, still_open = [], pairs
    while still_open:
        offers = Columns.concatenate(rounds.offers_of(block_of(still_open, self_join), self_join))
        offers = Columns.concatenate(in_shards(rounds.propose, rounds.makers, offers, metric))
        offers = Columns.concatenate(in_shards(rounds.accept, rounds.takers, offers, metric))
        settled, still_open = (
            listed(filter(None, own)) for own in zip(*in_shards(rounds.settle, rounds.makers, offers), strict=True)
        )
        assert settled
        kept += settled
    assert by_left_row(kept, metric) == greedy(pairs, metric, self_join)


def test_a_chain_of_ever_better_pairs_takes_one_pass():
    pairs = [(row, row + 1, row / 5000) for row in range(4999)]
    blocks = Counted([block_of(pairs)])
    assert listed(greedy_pass.one_to_one(blocks, Jaccard(0), 5000)) == pairs[::2]
    assert blocks.passes == 1


def test_a_flood_takes_far_fewer_passes_than_it_has_loads(monkeypatch):
    monkeypatch.setattr(greedy_pass, "HELD_PAIRS", 1000)
    pairs = random_pairs(0, 200, 1, False, 10**6)
    blocks = Counted(block_of(pairs[start : start + 500], False) for start in range(0, len(pairs), 500))
    assert len(listed(greedy_pass.one_to_one(blocks, L2(1), 400))) == 200
    assert blocks.passes <= 4


def test_the_audit_counts_true_best_pairs_and_not_their_stand_ins():
    true = block_of([(2, 5, 0.9), (2, 6, 0.8), (4, 5, 0.7), (9, 1, 0.6)], False)
    found = block_of([(1, 5, 0.9), (2, 6, 0.8), (2, 7, 0.5), (4, 5, 0.7)], False)
    counts = matches.audited_counts(matches.columns_of(found), matches.columns_of(true))
    assert counts.tolist() == [[1, 2], [1, 1], [0, 1]]


def test_ranges_follow_the_pairs_and_their_sample_stays_small(monkeypatch):
    monkeypatch.setattr(ranges, "MOST_SAMPLED", 200)
    rng = np.random.default_rng(0)
    left = rng.permutation(np.concatenate([rng.integers(0, 10**6, 10**5), rng.integers(7000, 7500, 4 * 10**5)]))
    index = BlockIndex(np.array([0, 600_000]), np.array([600_000, 400_000]), {})
    parts = [LeftRowSample.of(PairBlock(rows, rows, None, None, rows)) for rows in np.array_split(left, 50)]
    sample = functools.reduce(lambda *two: LeftRowSample.merge(two), parts)
    starts = ranges.range_starts(index, sample, (), 48 * 20_000)
    assert len(sample.rows) <= 200 and sample.weights.sum() == pytest.approx(len(left), 0.05)
    assert {0, 600_000} <= set(starts) and len(starts) < 30
    assert np.unique(ranges.range_of(starts, left), return_counts=True)[1].max() < 2 * 20_000
    assert len(ranges.range_starts(index, sample, [480 * 10**6, 0], 48 * 20_000)) > 150


def test_carried_columns_stand_beside_their_namesakes_and_take_no_name_twice():
    naming = Naming(("left_", "right_"), ("id", "ref"), ("title",))
    columns = naming.columns(["left_id", "right_id"], [["id", "City", "title"], ["ref", "city", "ID", "title"]])
    names = ["left_title", "right_title", "right_ID_", "left_City", "right_city", "right_ref"]
    assert [name for name, _, _ in columns] == names
    assert Naming(("",), (None,)).columns(["id", "cluster"], [["cluster"]]) == [("cluster_", 0, 0)]


@pytest.mark.parametrize("wrong", [{"top": 0}, {"top": 1.5}, {"top": True}, {"one_to_one": "no"}])
def test_wrong_options_are_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Matching(**wrong)
