"""Each hash family collides as often as it says, and each prefilter loses no more than it may."""

import math

import numpy as np
import pytest
from samples import METRICS, VECTORS, planted, points_of

from beamjoin.core import probability
from beamjoin.kernels import checks

HASHES = 20_000
#: An honest count strays further than this many standard deviations about once in two million tries.
DEVIATIONS = 5


def family_of(name):
    return METRICS[name].family(points_of(planted(name, 100, 0)), 0)


def collisions(family, rows):
    """Whether each of many hashes is equal for two rows. The hashes are independent, so their sum is binomial."""
    first, second = np.asarray(family.hashes(points_of(rows), 7, HASHES)).astype(np.uint32)
    return first == second


def tolerance(trials, chance):
    return DEVIATIONS * math.sqrt(trials * chance * (1 - chance))


@pytest.mark.parametrize(
    ("name", "score"),
    [
        *(("cosine", similarity) for similarity in (-0.7, 0, 0.5, 0.99, 1)),
        *((name, similarity) for name in ("jaccard", "jaccard-bits") for similarity in (0, 0.2, 0.5, 0.9, 1)),
        *((name, distance) for name in ("l2", "l1") for distance in (0, 0.3, 2, 10, 80)),
        *(("hamming", distance) for distance in (0, 1, 60, 200, 256)),
        *(("frechet", distance) for distance in (0, 0.2, 1.5, 500)),
    ],
)
def test_the_collision_rate_is_the_formulas(name, score):
    family = family_of(name)
    chance = family.collision_probability(score)
    hits = collisions(family, planted(name, 1, 1, score)).sum()
    assert abs(hits - HASHES * chance) <= tolerance(HASHES, chance)


@pytest.mark.parametrize("name", METRICS)
def test_p1_is_the_rate_of_the_worst_pair_on_the_bound(name):
    family = family_of(name)
    hits = collisions(family, planted(name, 1, 2))
    assert abs(hits.sum() - HASHES * family.p1) <= tolerance(HASHES, family.p1)
    # Keys of several hashes rest on their independence.
    keys = hits.reshape(-1, 4).all(axis=1)
    assert abs(keys.sum() - len(keys) * family.p1**4) <= tolerance(len(keys), family.p1**4)


def test_braun_blanquet_of_unequal_sizes_collides_more_often_than_p1():
    family = family_of("braun-blanquet")
    assert collisions(family, [set(range(15)), set(range(20))]).mean() > family.p1


@pytest.mark.parametrize("seed", range(4))
def test_curves_in_the_plane_collide_at_least_as_often_as_p1(seed):
    random = np.random.default_rng(seed)
    curve, turns = random.uniform(-9, 9, (6, 2)), random.uniform(0, 2 * np.pi, 6)
    moved = curve + np.column_stack([np.cos(turns), np.sin(turns)])
    refined = np.insert(moved, 3, moved[2:4].mean(axis=0), axis=0)
    family = METRICS["frechet"].family(points_of([curve, refined, 5 * curve]), seed)
    assert collisions(family, [curve, refined]).sum() >= HASHES * family.p1 - tolerance(HASHES, family.p1)


@pytest.mark.parametrize("name", METRICS)
def test_hashes_come_from_the_seed_and_the_point_alone(name):
    family, points = family_of(name), points_of(planted(name, 30, 3))
    hashes = family.hashes(points, 1, 37)
    assert np.array_equal(family.hashes(points.slice(13, 20), 1, 37), hashes[13:20])
    assert not np.array_equal(family.hashes(points, 2, 37), hashes)


@pytest.mark.parametrize("name", METRICS)
def test_prefilters_pass_pairs_on_the_bound_and_stop_far_ones(name):
    count, miss = 4000, 0.02
    points = points_of(planted(name, count, 4))
    first = np.arange(count, dtype=np.int32)
    prefilters, far = METRICS[name].prefilters(points.slice(0, 300), 0), []
    for prefilter in prefilters:
        stages = prefilter.stages(points, 1, miss)
        lost = ~np.all([checks.passes(stage, first, first + count) for stage in stages], axis=0)
        assert lost.sum() <= (0 if prefilter.exact else count * miss + tolerance(count, miss))
        far.append(np.all([checks.passes(stage, first, first + 1) for stage in stages], axis=0).mean())
    assert min(far) < 0.01


@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize("offset", [0, 1e3, 1e7])
def test_exact_prefilters_allow_for_float32_where_their_bound_is_tight(name, offset):
    random, metric, count = np.random.default_rng(5), METRICS[name], 500
    rows = np.zeros((2 * count, 40))
    if name == "cosine":
        angles = random.uniform(0, 6, count) / (1 + offset)
        angles = np.concatenate([angles, angles + math.acos(metric.bound)])
        rows[:, :2] = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        starts = random.uniform(0, 9, count) + offset * (np.arange(count) % 3 == 0)
        rows[:, 0] = np.concatenate([starts, starts + metric.bound])
    points, first = points_of(rows), np.arange(count, dtype=np.int32)
    for prefilter in metric.prefilters(points, 0):
        for stage in prefilter.stages(points, 1, 0) if prefilter.exact else ():
            assert checks.passes(stage, first, first + count).all()


@pytest.mark.parametrize(("collision", "miss"), [(0.5, 0.01), (0.03, 0.1), (0.999, 1e-9)])
def test_repetitions_are_the_fewest_that_suffice(collision, miss):
    count = probability.repetitions(collision, miss)
    assert (1 - collision) ** count <= miss < (1 - collision) ** (count - 1)


@pytest.mark.parametrize(("pool", "level", "p1"), [(64, 3, 0.6), (64, 9, 0.8), (128, 12, 0.85)])
def test_repetitions_from_a_pool_allow_for_their_dependence(pool, level, p1):
    def missed(repetitions):
        return sum(
            math.comb(pool, agreeing)
            * p1**agreeing
            * (1 - p1) ** (pool - agreeing)
            * (1 - math.comb(agreeing, level) / math.comb(pool, level)) ** repetitions
            for agreeing in range(pool + 1)
        )

    count = probability.pool_repetitions(pool, level, p1, 0.01, 10_000)
    assert missed(count) <= 0.01 < missed(count - 1)
    assert count > probability.repetitions(p1**level, 0.01)


def test_a_sketch_allows_the_fewest_disagreements_that_suffice():
    def beyond(most):
        return sum(math.comb(256, d) * 0.2**d * 0.8 ** (256 - d) for d in range(most + 1, 257))

    most = probability.most_disagreements(256, 0.8, 0.002)
    assert beyond(most) <= 0.002 < beyond(most - 1)
