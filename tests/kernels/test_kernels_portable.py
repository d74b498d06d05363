"""The kernels that are built only once, against plain Python."""

import itertools
from collections import Counter

import numpy as np
import oracle
import pytest
from samples import points_of

from beamjoin.kernels import Stage, buckets, checks, hashing, trees
from beamjoin.lsh import roles
from beamjoin.lsh.bits import entries_of


def ints(values):
    return np.ascontiguousarray(values, np.int32)


def pairs_among(count):
    return map(ints, np.triu_indices(count))


def pairs_in(pair_ranges):
    return [(x, y) for a0, a1, b0, b1 in pair_ranges for x in range(a0, a1) for y in range(b0, b1) if x < y]


def some_sets(seed):
    random = np.random.default_rng(seed)
    return [set(random.integers(40, size=size).tolist()) for size in (0, *random.integers(1, 60, 30), 0)]


@pytest.mark.parametrize(("of_sum", "of_larger"), [(0, 0), (0.25, 0), (0, 0.5), (0.3, 0.6), (0.5, 1)])
def test_set_overlaps_are_exact_where_they_radius_the_shares(of_sum, of_larger):
    sets = some_sets(0)
    points, (left, right) = points_of(sets), pairs_among(len(sets))
    found = checks.set_overlaps(points.values, points.offsets, left, right, of_sum, of_larger)
    for x, y, shared in zip((sets[i] for i in left), (sets[j] for j in right), found, strict=True):
        needed = max(of_sum * (len(x) + len(y)), of_larger * max(len(x), len(y)))
        assert shared == len(x & y) if len(x & y) >= needed else shared <= needed


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_frechet(width, continuous):
    random = np.random.default_rng(width)
    curves = [random.uniform(0, 3, (length, width)) for length in (1, 1, 2, 2, 3, 4, 5, 6, 8)]
    curves += [np.repeat(curves[5], 2, axis=0), curves[6][[0, 2, 1, 3, 4]], curves[8][[0, 1, 2, 1, 2, 3, 7]]]
    points, (left, right) = points_of(curves), pairs_among(len(curves))
    expected = oracle.scores("frechet" if continuous else "discrete-frechet", curves, curves)[left, right]
    for radius in (0.9, 1.7, 2.4, 100):
        found = checks.frechet(points.values, points.offsets, left, right, radius, continuous)
        np.testing.assert_allclose(found, np.where(expected <= radius, expected, np.inf), 1e-6, 1e-7)


def test_frechet_sees_a_curve_turn_back():
    points = points_of([np.array([[0], [10]]), np.array([[0], [7], [3], [10]])])
    assert checks.frechet(points.values, points.offsets, ints([0]), ints([1]), 2, True) == 2
    assert checks.frechet(points.values, points.offsets, ints([0]), ints([1]), 1.999, True) == np.inf


@pytest.mark.parametrize("length", [200, 205, 341, 342, 900])
def test_frechet_of_curves_about_as_long_as_its_buffer(length):
    for width in (1, 2):
        line = np.arange(length)[:, None] * np.eye(1, width)
        points = points_of([line, line + 0.25 * np.eye(1, width, width - 1)])
        for continuous in (True, False):
            assert checks.frechet(points.values, points.offsets, ints([0]), ints([1]), 1, continuous) == 0.25


def test_curve_features():
    random = np.random.default_rng(0)
    curves = [random.standard_normal((length, 3)) for length in (1, 2, 9)]
    points, directions, parts = points_of(curves), random.standard_normal((7, 3)), np.arange(7, dtype=np.uint8) % 3
    along = [curve @ directions.T for curve in curves]
    expected = [np.choose(parts, [own[0], own[-1], own.max(axis=0)]) for own in along]
    np.testing.assert_allclose(hashing.curve_features(points.values, points.offsets, directions, parts), expected)


@pytest.mark.parametrize("width", [1, 3, 8, 9, 33])
def test_bit_tokens_and_sampled_bits_stand_for_the_bits(width):
    values = np.random.default_rng(width).integers(256, size=(6, width), dtype=np.uint8)
    bits = np.unpackbits(values, axis=1, bitorder="little").astype(int)
    assert np.array_equal(hashing.sample_bits(values, ints(np.arange(8 * width)[::-1])), bits[:, ::-1])
    tokens = [set(own) for own in np.split(hashing.bit_tokens(values, bits.sum()), bits.sum(axis=1).cumsum()[:-1])]
    assert np.array_equal([[len(x & y) for y in tokens] for x in tokens], bits @ bits.T)


@pytest.mark.parametrize("words", [1, 2, 16])
def test_each_token_flips_one_bit_of_a_sketch(words):
    points = points_of(some_sets(1))
    singles = hashing.toggle_sketches(points.values, np.arange(len(points.values) + 1), words)
    assert (np.bitwise_count(singles).sum(axis=1) == 1).all()
    expected = [np.bitwise_xor.reduce(singles[start:stop]) for start, stop in itertools.pairwise(points.offsets)]
    assert np.array_equal(hashing.toggle_sketches(points.values, points.offsets, words), expected)


def test_keys_are_equal_exactly_when_their_hashes_are():
    hashes = np.random.default_rng(0).choice(np.array([0, 1, 2**32 - 1], np.uint32), (40, 4, 3))
    levels, repetitions = [0, 1, 3], [1, 2, 4]
    keys = hashing.concatenate(hashes.reshape(40, 12), ints(levels), ints(repetitions))
    columns = [(level, k) for level, count in zip(levels, repetitions, strict=True) for k in range(count)]
    for key, (level, repetition) in zip(keys.T, columns, strict=True):
        used = hashes[:, repetition, :level]
        assert np.array_equal(key[:, None] == key, (used[:, None] == used).all(axis=2))


def some_entries(random, count, sides):
    member_roles = random.choice([roles.SELF_ACTIVE, roles.SELF_PASSIVE] if sides == 1 else range(2, 6), count)
    return np.sort(entries_of(random.choice([0, 1, 2, 3, 4, 2**29 - 1], count), member_roles, np.arange(count)))


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("count", [0, 1, 2, 3, 7, 20, 61])
def test_pair_ranges_hold_each_pair_whose_roles_meet_once(count, sides):
    random = np.random.default_rng(count)
    entries = np.array([some_entries(random, count, sides) for _ in range(9)])
    flat = entries.ravel().tolist()
    expected = [
        (x, y)
        for row in range(9)
        for x, y in itertools.combinations(range(row * count, (row + 1) * count), 2)
        if flat[x] >> 35 == flat[y] >> 35 and (flat[x] >> 32 & 7, flat[y] >> 32 & 7) in roles.MEETINGS
    ]
    assert sorted(pairs_in(buckets.pair_ranges_of(entries))) == expected


@pytest.mark.parametrize("sides", [1, 2])
def test_add_partners(sides):
    entries = some_entries(np.random.default_rng(0), 17, sides)
    bucket, side, partners = entries >> 35, entries >> 33 & 3, np.ones(17, np.float32)
    buckets.add_partners(entries, partners)
    meet = (bucket[:, None] == bucket) & (side[:, None] != side if sides == 2 else ~np.eye(17, dtype=bool))
    assert np.array_equal(partners[ints(entries)], 1 + meet.sum(axis=1))


@pytest.mark.parametrize("bits", [1, 8])
def test_keys_from_a_pool_and_their_first_repetition(bits):
    random = np.random.default_rng(bits)
    hashes, picks = random.integers(2, size=(30, 128), dtype=np.uint8), ints(random.permutation(128)[:15].reshape(5, 3))
    pool = np.packbits(hashes, axis=1, bitorder="little") if bits == 1 else hashes * 255
    points, member_roles = ints(random.permutation(30)), random.integers(6, size=30, dtype=np.uint8)
    entries = buckets.pool_entries(pool, bits, picks, points, member_roles)
    agree = (hashes[points, None] == hashes[points])[:, :, picks].all(axis=3)
    assert np.array_equal((entries.T >> 35)[:, None] == entries.T >> 35, agree)
    assert (ints(entries) == points).all() and (entries >> 32 & 7 == member_roles).all()

    picked = np.array([np.isin(np.arange(128), own) for own in picks])
    masks = np.packbits(np.repeat(picked, bits, axis=1), axis=1, bitorder="little").view(np.uint64)
    x, y, repetition = np.indices(agree.shape).reshape(3, -1)
    first = buckets.first_in_pool(pool.view(np.uint64), masks, ints(repetition), points[x], points[y])
    assert np.array_equal(first, (agree & (agree.cumsum(axis=2) == 1)).ravel())


def test_only_earlier_repetitions_of_the_same_level_take_a_pair_away():
    keys = np.array([[0, 1, 5, 7, 8, 9], [0, 2, 5, 7, 8, 9]], np.uint32)
    level_starts, columns = ints([0, 1, 1, 1, 4, 4]), ints([0, 2, 3, 4, 5])
    first = buckets.first_in_keys(keys, level_starts, columns, ints([0] * 5), ints([1] * 5))
    assert first.tolist() == [True, True, False, True, False]


def test_token_counts_stop_at_their_limit():
    tokens = np.array([5 << 56] * 70_000 + [5 << 56 | 1, 9 << 56, 9 << 56 | 3, 255 << 56], np.uint64)
    counts = buckets.count_tokens(tokens, np.array([0, 70_000, 70_003, 70_004]), ints([1, 0]), 8)
    assert {at: counts[at] for at in np.flatnonzero(counts)} == {5: 65_535, 9: 2}


@pytest.mark.parametrize("bits", [2, 8, 20])
@pytest.mark.parametrize("threshold", [0.2, 0.5, 0.75])
def test_prefixes_propose_every_near_pair_once(threshold, bits):
    sets = some_sets(2)[1:-1]
    points, members = points_of(sets), ints(range(len(sets)))
    counts = buckets.count_tokens(points.values, points.offsets, members, bits)
    shares, active = (2 * threshold / (1 + threshold), threshold), np.zeros(len(sets), np.uint8)
    entries, ranks, lengths = buckets.prefix_entries(points.values, points.offsets, members, active, counts, *shares)
    entries.sort()
    x, y = map(ints, zip(*pairs_in(buckets.pair_ranges_of(entries[None])), strict=True))
    first = buckets.first_in_prefixes(ranks, np.cumsum(lengths) - lengths, entries, x, y)
    proposed = Counter(map(frozenset, zip(ints(entries[x[first]]), ints(entries[y[first]]), strict=True)))
    assert set(proposed.values()) == {1}
    near = np.argwhere(np.triu(oracle.scores("jaccard", sets, sets) >= threshold, 1))
    assert set(map(frozenset, near)) <= set(proposed)


def test_pack_and_copy_runs():
    assert buckets.pack(np.array([3, 0.5, 0.5, 0.25, 0.875, 0.125])).tolist() == [0, 1, 1, 2, 3, 3]
    out = np.zeros(5, np.uint64)
    buckets.copy_runs(np.arange(9, dtype=np.uint64), np.array([6, 9, 0]), np.array([3, 0, 2]), out)
    assert out.tolist() == [6, 7, 8, 0, 1]


@pytest.mark.parametrize(("count", "leaf_size"), [(1, 2), (2, 2), (5, 2), (33, 4), (131, 3), (333, 70)])
@pytest.mark.parametrize(("norm", "order", "width"), [("l2", 2, 3), ("l1", 1, 40), ("max", np.inf, 1)])
def test_boxes_rule_out_only_pairs_that_are_out_of_radius(norm, order, width, count, leaf_size):
    random = np.random.default_rng(count)
    rows = (random.integers(40, size=(count + 9, width)) // np.arange(1, width + 1) ** 3).astype(np.float32)
    stage = Stage(norm, rows, random.integers(3, size=len(rows)).astype(np.float32))
    near = np.linalg.norm(rows[:, None] - rows, order, axis=2) <= stage.radius[:, None] + stage.radius
    ours, theirs = trees.BoxTree(stage, ints(range(count)), leaf_size), trees.BoxTree(stage, count + ints(range(9)), 2)
    members = np.concatenate([ours.points, theirs.points]).tolist()
    for other, wanted in ((ours, near[:count, :count]), (theirs, near[:count] & (np.arange(len(rows)) >= count))):
        pair_ranges = [
            pair_range for leaf in range(ours.leaves) for pair_range in ours.pair_ranges(other, leaf, leaf + 1)
        ]
        proposed = [tuple(sorted((members[x], members[y]))) for x, y in pairs_in(pair_ranges)]
        assert len(set(proposed)) == len(proposed)
        assert {(i, j) for i, j in np.argwhere(wanted) if i < j} <= set(proposed)
        assert count < 100 or other is theirs or len(proposed) < 0.9 * count * (count - 1) / 2


@pytest.mark.parametrize("links", [0, 10, 40, 200])
def test_the_forest_gives_each_point_its_components_first(links):
    left, right = ints(np.random.default_rng(links).integers(60, size=(2, links)))
    parents, first = ints(range(60)), np.array(oracle.components(60, list(zip(left, right, strict=True))))
    assert trees.link(parents, left, right).sum() == 60 - len(set(first))
    x, y = pairs_among(60)
    assert np.array_equal(trees.connected(parents, x, y), first[x] == first[y])
    trees.flatten(parents)
    assert np.array_equal(parents, first)


def test_a_dropped_point_drops_no_other():
    dropped = np.zeros(4, np.uint8)
    assert trees.drop_in_order(dropped, ints([0, 1, 0, 2]), ints([1, 2, 3, 3])).tolist() == [True, False, True, False]
    assert dropped.tolist() == [0, 1, 0, 1]
