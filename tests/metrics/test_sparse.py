"""The cosine of sparse rows against scikit-learn: the check, the family and the inverted index."""

import math

import numpy as np
import pytest
import scipy.sparse
from joining import check, join
from sklearn.metrics.pairwise import cosine_similarity

from beamjoin.core.points import sparse_points
from beamjoin.metrics import inverted
from beamjoin.metrics.sparse import SparseCosine


def points_of(matrix, stride=1):
    matrix = scipy.sparse.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return sparse_points(matrix.indices.astype(np.uint64) * np.uint64(stride), matrix.data, matrix.indptr)


def clumps(count, entries, signed, seed):
    """Shuffled rows with skewed columns and weights. Each comes four times, with more and more of it changed."""
    random = np.random.default_rng(seed)

    def rows():
        columns = (random.zipf(1.3, (count, entries)) % 3000).ravel()
        numbers = random.lognormal(size=len(columns)) * random.choice([1, 1, 0, -1 if signed else 1], len(columns))
        return scipy.sparse.csr_array((numbers, (np.repeat(np.arange(count), entries), columns)), (count, 3000))

    base = rows()
    return scipy.sparse.vstack([base + noise * rows() for noise in (0, 0, 0.2, 1)])[random.permutation(4 * count)]


def cosines(matrix):
    filled = abs(matrix).sum(axis=1) > 0
    return np.where(np.outer(filled, filled), cosine_similarity(matrix), np.nan)


@pytest.mark.parametrize("exponent", [0, -1060, -400, 400, 1000])
def test_scores_at_any_magnitude(exponent):
    matrix = np.rint(4 * clumps(10, 30, True, 1).toarray())
    left, right = np.indices((40, 40), np.int32).reshape(2, -1)
    scaled = np.ldexp(matrix, exponent * (np.arange(40)[:, None] % 2))
    scores = SparseCosine(0.5).scores(points_of(scaled, 1 << 50), left, right).reshape(40, 40)
    np.testing.assert_allclose(scores, cosine_similarity(matrix), 1e-12, 1e-14)
    assert (scores == scores.T).all()
    assert (scores.diagonal() == 1).all()


@pytest.mark.parametrize("similarity", [-0.5, 0, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("entries", [1, 20])
def test_collisions_match_the_formula(similarity, entries):
    """With one entry a row, only true Gaussians give the formula."""
    one, other = np.eye(2).repeat(entries, axis=1)
    points, count = points_of(np.array([one, similarity * one + math.sqrt(1 - similarity**2) * other])), 1 << 19
    family = SparseCosine(similarity).family(points, 0)
    hashes, expected = family.hashes(points, 7, count), family.collision_probability(similarity)
    assert expected - 1e-5 < family.p1 <= expected
    assert abs((hashes[0] == hashes[1]).mean() - expected) < 4 * math.sqrt(expected * (1 - expected) / count)
    assert abs((hashes[0, 1:] == hashes[0, :-1]).mean() - 0.5) < 4 * math.sqrt(0.25 / count)


def test_hashes_do_not_depend_on_the_other_points():
    points = points_of(clumps(200, 30, True, 2))
    family = SparseCosine(0.5).family(points, 0)
    np.testing.assert_array_equal(
        family.hashes(points, 1, 100)[::-7], family.hashes(points.take(np.arange(800)[::-7]), 1, 100)
    )


@pytest.mark.parametrize("cutoff", inverted._CUTOFFS)
@pytest.mark.parametrize(("threshold", "entries", "signed"), [(0.95, 8, False), (0.7, 25, True), (0.2, 400, False)])
def test_any_cutoff_finds_each_pair_once(cutoff, threshold, entries, signed, monkeypatch):
    monkeypatch.setattr(inverted, "_CUTOFFS", (cutoff,))
    monkeypatch.setattr(inverted, "_TASK_COST", 1e5)
    metric, matrix = SparseCosine(threshold), clumps(50, entries, signed, 3)
    scores, settings = cosines(matrix), {"recall": 1, "tile_method": "prefix", "threads": 2}
    check(join(metric, points_of(matrix, 10**9), **settings), metric, scores)
    cut = 60 if signed else 140
    across = join(metric, points_of(matrix[:cut]), points_of(matrix[cut:]), **settings)
    check(across, metric, scores[:cut, cut:], self_join=False)


@pytest.mark.parametrize("cutoff", [1, 0.6])
@pytest.mark.parametrize(("shared", "own"), [(1, 1), (3, 1), (4, 12), (30, 10), (1500, 500)])
def test_pairs_on_the_bound_are_found(cutoff, shared, own, monkeypatch):
    """The shared columns are the commonest, so they come last, and Cauchy and Schwarz's bound is tight."""
    monkeypatch.setattr(inverted, "_CUTOFFS", (cutoff,))
    matrix = np.hstack([np.ones((24, shared)), np.eye(12).repeat(own, axis=1).repeat(2, axis=0)])
    found = join(SparseCosine(shared / (shared + own)), points_of(matrix), recall=1, tile_method="prefix")
    assert len(found) == math.comb(24, 2)
    inside = np.vstack([matrix, np.arange(matrix.shape[1]) < shared])
    bound = math.sqrt(shared / (shared + own)) * (1 - 1e-12)
    assert len(join(SparseCosine(bound), points_of(inside), recall=1, tile_method="prefix")) == 12 + 24


@pytest.mark.parametrize("threshold", [-0.1, 0, 0.6, 1])
def test_every_way_finds_every_pair(threshold):
    metric, matrix = SparseCosine(threshold), clumps(30, 5, True, 4)
    for way in (
        {"recall": 1},
        {"recall": 1, "tile_method": "prefix", "partitions": 4},
        {"recall": 1 - 1e-9, "tile_method": "hash"},
        {"recall": 1 - 1e-9, "partitions": 4, "strategy": "single-level"},
    ):
        check(join(metric, points_of(matrix), **way), metric, cosines(matrix))


def candidates(metric, points):
    index = metric.index(points, np.arange(len(points), dtype=np.int32), None, 1)
    return [len(left) for task in index.tasks() for left, _ in task]


def test_a_flood_of_equal_rows_comes_in_bounded_chunks():
    chunks = candidates(SparseCosine(0.9), points_of(np.ones((1000, 3))))
    assert sum(chunks) == math.comb(1000, 2)
    assert max(chunks) < 70_000


@pytest.mark.parametrize("threshold", [0.3, 0.8])
def test_few_candidates_are_far(threshold):
    random = np.random.default_rng(6)
    matrix = scipy.sparse.random_array((4000, 1000), density=0.03, rng=random)
    near = int((np.triu(cosine_similarity(matrix), 1) >= threshold).sum())
    assert sum(candidates(SparseCosine(threshold), points_of(matrix))) < near + math.comb(4000, 2) / 50
