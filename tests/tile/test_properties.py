"""Every metric and every method of a tile against the oracle, on data of many shapes and magnitudes."""

import contextlib
import functools

import numpy as np
import oracle
import pytest
from joining import ROUNDING, check, join, rows_of
from samples import CURVES, METRICS, VECTORS, clumps

from beamjoin.errors import InputError
from beamjoin.kernels import isa
from beamjoin.metrics import L2, Frechet
from beamjoin.settings import TILE_METHODS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

#: Hashing is on, and yet the chance that any pair of these tests is missed is negligible.
ALL_BUT_SURE = 1 - 1e-9
#: The exact scan behind its prefilter, hashing in the tile, and hashing in routing.
WAYS = (
    {"recall": 1, "tile_method": "scan"},
    {"recall": ALL_BUT_SURE, "tile_method": "hash"},
    {"recall": ALL_BUT_SURE, "partitions": 4, "strategy": "single-level"},
)


@functools.cache
def example(name, width=None):
    sizes = [7, 6, 5, 3, 2, *[1] * 40] if name in CURVES else [70, 30, 9, 5, 2, 2, *[1] * 45]
    rows = clumps(name, sizes, 1, width)
    return rows, scores_of(METRICS[name], rows)


def scores_of(metric, rows):
    return oracle.scores(metric.name, rows, rows, 2 * metric.bound)


def rounding_of(name):
    return ROUNDING if name in VECTORS + CURVES else 0


def check_every_way(metric, rows, scores, rounding=ROUNDING):
    assert np.triu(oracle.near(metric, scores), 1).any()
    for way in WAYS:
        check(join(metric, rows, **way), metric, scores, rounding=rounding)


@pytest.mark.parametrize("method", TILE_METHODS)
@pytest.mark.parametrize("name", METRICS)
def test_each_method_finds_every_pair_once(name, method):
    metric, (rows, scores) = METRICS[name], example(name)
    settings = {"tile_method": method, "recall": ALL_BUT_SURE if method == "hash" else 1}
    assert 10 < np.triu(oracle.near(metric, scores), 1).sum() < np.isfinite(scores).sum() / 2
    check(join(metric, rows, **settings), metric, scores, rounding=rounding_of(name))
    across = join(metric, rows[:25], rows[25:], block_size=17, partitions=3, strategy="all-pairs", **settings)
    check(across, metric, scores[:25, 25:], self_join=False, rounding=rounding_of(name))


@pytest.mark.parametrize("name", METRICS)
def test_every_instruction_set_gives_the_same_pairs_and_scores(name, monkeypatch):
    metric, (rows, scores), answers = METRICS[name], example(name), []
    for kernel in isa.available():
        monkeypatch.setenv("BEAMJOIN_KERNEL", kernel)
        answers.append(join(metric, rows, recall=0.8, tile_method="hash"))
    check(answers[0], metric, scores, recall=0.1)
    assert all(answer == answers[0] for answer in answers)


@pytest.mark.parametrize(
    ("name", "width"),
    [
        *((name, width) for name in VECTORS for width in (1, 3, 17, 65, 150)),
        *((name, width) for name in ("hamming", "jaccard-bits") for width in (8, 72, 1048)),
        *((name, width) for name in ("jaccard", "braun-blanquet") for width in (2, 150)),
        *((name, width) for name in CURVES for width in (1, 3, 9)),
    ],
)
def test_any_width(name, width):
    check_every_way(METRICS[name], *example(name, width), rounding_of(name))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
@pytest.mark.parametrize(("name", "bound"), [("cosine", 1), ("cosine", 0.5), ("l2", 0), ("l2", 255), ("l1", 255)])
def test_whole_numbers_give_exact_answers_and_bytes_do_not_wrap(name, bound, dtype):
    rows = np.random.default_rng(2).choice([0, 51, 255], (120, 4), p=[0.5, 0.1, 0.4]).astype(dtype)
    metric = type(METRICS[name])(bound)
    check_every_way(metric, rows, scores_of(metric, rows), rounding=0)


@pytest.mark.parametrize("name", VECTORS)
def test_two_tables_may_differ_in_number_type(name):
    rows = np.random.default_rng(3).integers(3, size=(150, 5))
    metric = METRICS[name]
    for way in WAYS:
        pairs = join(metric, rows[:60].astype(np.uint8), rows[60:].astype(np.float32), **way)
        check(pairs, metric, scores_of(metric, rows)[:60, 60:], self_join=False)


@pytest.mark.parametrize("exponent", [-1000, -520, -140, 110, 520, 1000])
@pytest.mark.parametrize("name", VECTORS + CURVES)
def test_any_magnitude(name, exponent):
    (rows, scores), scale = example(name), 2.0**exponent
    rows = rows * scale if name in VECTORS else [curve * scale for curve in rows]
    unit = 1 if name == "cosine" else scale
    check_every_way(type(METRICS[name])(METRICS[name].bound * unit), rows, scores * unit)


@pytest.mark.parametrize("exponent", [-135, 120])
@pytest.mark.parametrize("name", VECTORS)
def test_float32_near_its_limits(name, exponent):
    rows = (example(name)[0] * 2.0**exponent).astype(np.float32)
    metric = type(METRICS[name])(METRICS[name].bound * (1 if name == "cosine" else 2.0**exponent))
    check_every_way(metric, rows, scores_of(metric, rows))


@pytest.mark.parametrize("distance", [1e4, 1e9, 1e14, 1e60])
@pytest.mark.parametrize("name", VECTORS)
def test_some_rows_lie_far_from_the_others(name, distance):
    rows = example(name)[0].copy()
    rows[::3, 5] += distance
    check_every_way(METRICS[name], rows, scores_of(METRICS[name], rows))


@pytest.mark.parametrize("name", VECTORS)
def test_most_rows_are_equal(name):
    rows = example(name)[0].copy()
    rows[60:] = rows[0]
    check_every_way(METRICS[name], rows, scores_of(METRICS[name], rows))


@pytest.mark.parametrize("name", CURVES)
def test_curves_far_from_the_origin(name):
    rows = [curve + 2.0**30 for curve in example(name)[0]]
    check_every_way(METRICS[name], rows, scores_of(METRICS[name], [curve - 2.0**30 for curve in rows]))


@pytest.mark.parametrize("scale", [1, 2.0**101, 2.0**600])
def test_a_vertex_inside_a_segment_changes_nothing(scale):
    ends, middle = np.array([[3.0, -1], [-1, 3]]), np.array([[3.0, -1], [1, 1], [-1, 3]])
    rows = [ends * scale, middle * scale, *(np.full((3, 2), -k / 8) * scale for k in range(4))]
    assert join(Frechet(scale / 64), rows, recall=1, tile_method="scan") == [(0, 1, 0)]


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("far", [1e9, 3e38, 1e300])
def test_a_far_vertex_that_curves_share_does_not_hide_their_gap(name, far):
    rows = [np.array([[0, gap], [1, gap], [2, 0], [far, 0]]) for gap in (0, 0.5, 5)]
    # Where float64 cannot hold both squares, a refusal is as good as the answer.
    with contextlib.suppress(*[InputError] * (far > 1e40)):
        assert join(METRICS[name], rows, recall=1) == [(0, 1, 0.5)]


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("radius", [0, 1, 2])
def test_curves_of_small_whole_numbers_on_the_bound(name, radius):
    random = np.random.default_rng(radius)
    rows = [random.integers(4, size=(random.integers(1, 6), 1)) for _ in range(30)]
    # On a line such distances are multiples of a half.
    scores = np.round(2 * oracle.scores(name, rows, rows, radius)) / 2
    check_every_way(type(METRICS[name])(radius), rows, scores, rounding=0)


@pytest.mark.parametrize("threshold", [0, 0.0005, 0.1, 1 / 3, 0.5, 0.7, 0.9, 1])
@pytest.mark.parametrize("name", ["jaccard", "braun-blanquet"])
def test_small_sets_at_any_threshold(name, threshold):
    random = np.random.default_rng(4)
    rows = [set(random.integers(11, size=random.integers(25)).tolist()) for _ in range(110)]
    metric = type(METRICS[name])(threshold)
    check_every_way(metric, rows, scores_of(metric, rows), rounding=0)
    check(join(metric, rows, recall=1, tile_method="prefix"), metric, scores_of(metric, rows), rounding=0)


@pytest.mark.parametrize(
    ("name", "bound"),
    [("cosine", -1), ("cosine", -0.2), ("cosine", 0), ("hamming", 0), ("hamming", 5.9), ("hamming", 1e300)]
    + [(name, bound) for name in ("l2", "l1") for bound in (0, 5e-324, 1.7e308)],
)
def test_bounds_at_the_ends_of_their_range(name, bound):
    metric, (rows, scores) = type(METRICS[name])(bound), example(name)
    for way in WAYS:
        assert rows_of(join(metric, rows, **way)) == [
            tuple(p) for p in np.argwhere(np.triu(oracle.near(metric, scores), 1))
        ]


@pytest.mark.parametrize(
    "wrong",
    [
        [(0, 1, 1.0), (0, 1, 1.0)],
        [(0, 1, 1.0), (1, 2, 8.0)],
        [(0, 1, 1.001)],
        [(1, 0, 1.0)],
        [(0, 0, 0.0), (0, 1, 1.0)],
        [],
    ],
)
def test_the_check_itself_refuses_wrong_answers(wrong):
    metric = L2(2)
    scores = scores_of(metric, np.array([[0.0], [1], [9]]))
    check([(0, 1, 1.0)], metric, scores)
    with pytest.raises(AssertionError):
        check(wrong, metric, scores)
