"""Each phase alone, on twelve houses whose keys and statuses can be read.

A house is a number, its hundreds are its town, and every hash is the town. The city's eight houses are cheapest at
level 0, where all share one bucket. The hamlet's two and the two farms are cheaper at level 1, among their own.
"""

import dataclasses
from collections import Counter

import apache_beam as beam
import numpy as np
import pytest
from joining import outputs, pairs_by_id, plan_for
from samples import blocks_of

import beamjoin
from beamjoin.core.columns import Columns
from beamjoin.exchange.blocks import BlockRef
from beamjoin.exchange.messages import Message
from beamjoin.exchange.store import InlineStore
from beamjoin.lsh import roles
from beamjoin.lsh.levels import Levels
from beamjoin.phases.emit_keys.transform import ACTIVE, PASSIVE
from beamjoin.phases.estimate_levels.partners import DEAD
from beamjoin.phases.estimate_levels.plan import LeveledBlock

CITY, HAMLET, FARMS = [110, 111, 120, 130, 140, 150, 160, 199], [200, 201], [350, 450]
HOUSES = np.array([*CITY, *HAMLET, *FARMS], float)[:, None]
LEVELS = Levels(numbers=(0, 1, 2), repetitions=(1, 2, 3))
STORE = InlineStore()


class Towns(beamjoin.HashFamily):
    p1 = 0.9

    def hashes(self, points, seed, count):
        return np.tile(points.values.astype(int) // 100, count)


class Doors(beamjoin.Metric):
    def scores(self, points, left, right):
        return np.abs(points.values[left, 0] - points.values[right, 0])

    def family(self, sample, seed):
        return Towns()


def create(pipeline, **elements):
    return {name: pipeline | name >> beam.Create(own, reshuffle=False) for name, own in elements.items()}


def leveled(pipeline, level_indexes, partitions=1):
    """What the first phase would give, had it chosen these levels."""
    blocks = blocks_of(Doors(1), HOUSES, 5)
    plan = dataclasses.replace(plan_for(Doors(1), blocks, partitions=partitions), levels=LEVELS)
    blocks[-1].empty[-1] = level_indexes[-1] == DEAD
    indexes = np.array(level_indexes, np.int8)
    parts = [LeveledBlock(BlockRef.put(STORE, block), block, indexes[block.rows], plan) for block in blocks]
    return create(pipeline, plan=[plan], leveled=parts)


@pytest.mark.parametrize("estimator", ["sampled", "counted"])
def test_each_point_gets_the_level_where_it_has_least_to_do(pipeline, estimator):
    blocks = blocks_of(Doors(1), np.vstack([HOUSES, [[100]]]), 5)
    blocks[-1].empty[-1] = True
    settings = {"partitions": 4, "strategy": "paper", "estimator": estimator}
    found = outputs(create(pipeline, blocks=blocks)["blocks"] | beamjoin.EstimateLevels(Doors(1), **settings))

    (plan,) = found["plan"]
    assert plan.levels.numbers[:3] == (0, 1, 2)
    # Level 0 costs 12. Level 1 costs its repetitions times 8 in the city, 2 in the hamlet and 1 on a farm.
    assert 2 <= plan.levels.repetitions[1] <= 5
    level_indexes = [
        level_index
        for own in sorted(found["leveled"], key=lambda own: own.block.first_row)
        for level_index in own.level_indexes
    ]
    assert level_indexes == [0] * 8 + [1] * 4 + [DEAD]


def test_a_point_is_passive_before_its_level_active_at_it_and_dead_after_it(pipeline):
    found = outputs(leveled(pipeline, [0] * 8 + [1, 2] + [1, DEAD]) | beamjoin.EmitKeys())

    def buckets(status, role):
        """For each column, the sizes of its buckets."""
        points = Counter()
        for part in (STORE.get(message.rows) for _, message in found[status]):
            points.update(part["keys"].repeat(part["counts"]).tolist())
        assert {key & 7 for key in points} == {role}
        return [[size for key, size in points.items() if key >> 52 == column] for column in range(6)]

    # The columns are level 0, the two repetitions of level 1 and the three of level 2.
    assert buckets("active", roles.SELF_ACTIVE) == [[8], [1, 1], [1, 1], [1], [1], [1]]
    assert buckets("passive", roles.SELF_PASSIVE) == [[3], [1], [1], [], [], []]


def test_the_filter_keeps_only_keys_with_an_active_point_and_a_partner(pipeline):
    def counts(block_id, *keys):
        bucket, role, points = np.array(keys).T
        rows = Columns(keys=(8 * bucket + role).astype("u8"), counts=points, sizes=points, marks=points.astype("u8"))
        channel = PASSIVE if roles.is_passive(role).all() else ACTIVE
        return 0, Message(channel, STORE.put(rows), sender=block_id, with_sender=True)

    active, passive = roles.SELF_ACTIVE, roles.SELF_PASSIVE
    left, left_passive, right, right_passive = range(roles.LEFT_ACTIVE, roles.ROLES)
    keys = create(
        pipeline,
        active=[
            counts(0, (1, active, 1), (2, active, 2), (3, active, 1), (4, active, 1), (6, left, 5), (7, left, 1)),
            counts(50, (3, active, 1), (9, left, 1), (9, right, 1)),
        ],
        passive=[
            counts(0, (4, passive, 3), (5, passive, 9), (6, left_passive, 2), (7, left_passive, 2)),
            counts(50, (5, passive, 1), (7, right_passive, 4), (8, left_passive, 1), (8, right_passive, 1)),
        ],
    )
    (kept,) = outputs(keys | beamjoin.FilterActiveKeys())["kept"]
    keys, block_ids = (kept.get(STORE).counted[name] for name in ("keys", "sender"))
    assert sorted(zip(keys >> 3, keys & 7, block_ids, strict=True)) == [
        (2, active, 0),  # two active points of one block; bucket 1 has one alone
        (3, active, 0),
        (3, active, 50),
        (4, active, 0),
        (4, passive, 0),  # bucket 5 is all passive, and bucket 6 all on one side
        (7, left, 0),
        (7, right_passive, 50),  # the passive points on the left meet no one, as in bucket 8
        (9, left, 50),
        (9, right, 50),
    ]


@pytest.mark.parametrize("partitions", [1, 12])
def test_buckets_are_joined_and_each_pair_comes_from_one_of_them(pipeline, partitions):
    levels = leveled(pipeline, [0] * 8 + [1] * 4, partitions)
    keys = levels | beamjoin.EmitKeys()
    found = outputs({**levels, **keys, **(keys | beamjoin.FilterActiveKeys())} | beamjoin.JoinBuckets())

    # Two neighbours in the city; its last house and the hamlet's first, which is passive at level 0; and the hamlet's
    # two, which meet in both repetitions of level 1.
    assert pairs_by_id(found["pairs"]) == [(0, 1, 1), (7, 8, 1), (8, 9, 1)]
    (stats,) = found["stats"]
    assert stats["points_per_level"] == {"0": 8, "1": 4}
    assert (stats["keys_emitted"], stats["keys_kept"]) == (12 + 2 * 4, 12 + 2 * 2)
    assert (stats["candidates"], stats["verified"]) == (8 * 7 // 2 + 8 * 4 + 2, 8 * 7 // 2 + 8 * 4 + 1)
    if partitions == 1:
        assert (stats["heavy_keys"], stats["tiles"], stats["copies_shuffled"]) == (0, 1, 12)
    else:
        assert stats["heavy_keys"] == 1
        assert stats["largest_tile"] < 12 < stats["copies_shuffled"]
