"""Inputs that could take quadratic time or lose pairs, held to counts of work."""

import itertools

import numpy as np
import pytest
from joining import plan_for
from samples import METRICS, blocks_of, clumps, planted, points_of

from beamjoin.kernels import Stage, trees
from beamjoin.lsh import bits, roles
from beamjoin.metrics import L1, L2
from beamjoin.tile.join import TileJoin
from beamjoin.tile.workspace import Product


def joined(metric, rows, split=None, options=None, **settings):
    points = points_of(rows)
    tile_plan = plan_for(metric, blocks_of(metric, points), **settings).tile_plan
    product = Product(*np.split(np.arange(len(points), dtype=np.int32), [split] if split else []))
    return list(TileJoin(tile_plan, points, 1, **(options or {})).pairs_in(product))


def listed(chunks):
    return sorted(pair for found in chunks for pair in zip(*(column.tolist() for column in found[:3]), strict=True))


def verified(chunks):
    return sum(found.verified for found in chunks)


def marked(rows, kind):
    rows, random = rows.copy(), np.random.default_rng(1)
    if kind == "a quarter":
        rows[::4, 5] = 999999
    elif kind == "half":
        rows[::2, 5] = -1e17
    elif kind == "anywhere":
        rows[random.random(rows.shape) < 0.05] = -9999
    else:
        rows[::3] += 1e9
    return rows


@pytest.mark.parametrize("method", ["cheapest", "scan", "sift"])
@pytest.mark.parametrize("kind", ["a quarter", "half", "anywhere", "a far group"])
@pytest.mark.parametrize("metric", [L2(1), L1(4)], ids=str)
def test_far_values_cost_few_exact_checks(metric, kind, method):
    rows = marked(np.random.default_rng(0).standard_normal((3000, 64)), kind)
    rows = np.vstack([rows, rows[:100] + 0.01])
    chunks = joined(metric, rows, tile_method=method, recall=1 - 1e-6)
    assert [pair[:2] for pair in listed(chunks)] == [(row, 3000 + row) for row in range(100)]
    assert verified(chunks) < 300


@pytest.mark.parametrize("name", ["l2", "l1"])
def test_hashing_keeps_its_recall_far_from_the_middle(name):
    rows = np.hstack([planted(name, 2500, 1), np.zeros((5000, 1))])
    rows[::5, -1] = 1e17
    pairs = listed(joined(METRICS[name], rows, tile_method="hash"))
    assert sum(left % 5 == 0 and right == left + 2500 for left, right, _ in pairs) >= 488


@pytest.mark.parametrize("order", ["ascending", "then a zero", "descending", "up and down", "equal", "a saw"])
def test_no_order_makes_a_tree_slow_to_build(order):
    up = np.arange(20_000, dtype=np.float32)
    values = {
        "ascending": up,
        "then a zero": np.append(up[1:] + 1, np.float32(0)),
        "descending": -up,
        "up and down": np.minimum(up, up[::-1]),
        "equal": 0 * up,
        "a saw": up % 100,
    }[order]
    tree = trees.BoxTree(Stage("l2", values[:, None].copy(), 0 * up), up.astype(np.int32), 512)
    assert len(up) <= tree.visits < 5 * len(up) * np.log2(tree.leaves)


def flooded(name, copies):
    """Distinct rows, some of them near each other, and an order in which the first three come very often."""
    distinct = points_of(clumps(name, [6, 3, 2, 1, 1], 5))
    order = np.concatenate([np.arange(len(distinct)), np.arange(copies) % 3])
    return distinct.take(np.random.default_rng(5).permutation(order))


def plainly(metric, points, split=None):
    left, right = (side.astype(np.int32) for side in np.triu_indices(len(points), 1))
    scores = metric.scores(points, left, right)
    near = metric.accepts(scores) & (split is None or (left < split) & (right >= split))
    return list(zip(left[near].tolist(), right[near].tolist(), scores[near].tolist(), strict=True))


def roots(pairs, count):
    parents = np.arange(count, dtype=np.int32)
    trees.link(parents, *(np.array([pair[side] for pair in pairs], np.int32) for side in (0, 1)))
    trees.flatten(parents)
    return parents.tolist()


@pytest.mark.parametrize("split", [None, 70])
@pytest.mark.parametrize("name", ["cosine", "l1", "jaccard", "hamming", "frechet"])
def test_copies_are_listed_counted_and_linked_as_any_pairs_are(name, split):
    metric, points = METRICS[name], flooded(name, 150)
    expected, watched = plainly(metric, points, split), np.arange(len(points)) % 50 == 0
    of_watched = [pair for pair in expected if watched[pair[0]] or watched[pair[1]]]

    def run(**options):
        chunks = joined(metric, points, split, options, recall=1, tile_method="scan")
        assert verified(chunks) < 300 < len(expected)
        return chunks

    assert listed(run()) == listed(run(watched=watched)) == expected
    counted = run(counting=True, watched=watched)
    assert set(of_watched) <= set(listed(counted)) <= set(expected)
    assert len(listed(counted)) + sum(found.unlisted for found in counted) == len(expected)
    links = listed(run(linking=True, watched=watched))
    assert set(of_watched) <= set(links) <= set(expected) and len(links) < len(of_watched) + len(points)
    assert roots(links, len(points)) == roots(expected, len(points))


@pytest.mark.parametrize("name", ["l2", "jaccard"])
def test_a_flood_of_copies_is_counted_with_one_score(name):
    chunks = joined(METRICS[name], flooded(name, 0).take(np.zeros(15_000, int)), options={"counting": True})
    assert sum(found.unlisted + len(found.left) for found in chunks) == 15_000 * 14_999 // 2 and verified(chunks) == 1


def test_copies_keep_their_buckets_roles_labels_and_owners():
    metric, points = L2(1), points_of(np.zeros((12, 3)))
    tile_plan = plan_for(metric, blocks_of(metric, points), tile_method="scan").tile_plan
    everyone, labels = np.arange(12), (np.arange(12) % 2).astype(np.uint64)
    first = bits.entries_of(0, np.where(everyone < 4, roles.SELF_ACTIVE, roles.SELF_PASSIVE), everyone)
    entries = np.sort(np.concatenate([first, bits.entries_of(1, roles.SELF_ACTIVE, everyone[:8])]))

    def owns(positions, left, right):
        return (labels[left] == labels[right]) & ((positions < 12) == (np.minimum(left, right) < 4))

    pairs = listed(TileJoin(tile_plan, points, 1, labels=labels).pairs(entries, owns))
    assert pairs == [(a, b, 0) for a, b in itertools.combinations(range(12), 2) if a % 2 == b % 2 and (a < 4 or b < 8)]
