"""The kernels of each instruction set: against the oracle, at ragged sizes, and with the same bits on all."""

import numpy as np
import oracle
import pytest

from beamjoin.core.points import offsets_of
from beamjoin.errors import InputError
from beamjoin.kernels import Stage, checks, hashing, isa

WIDTHS = (1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 33, 63, 64, 65, 131)
DTYPES = (np.uint8, np.float32, np.float64)


@pytest.fixture
def everywhere(monkeypatch):
    """Calls a function on every instruction set of this CPU, and gives its result if all agree in every bit."""

    def call(function, *arguments):
        results = {}
        for kernel in isa.available():
            monkeypatch.setenv("BEAMJOIN_KERNEL", kernel)
            assert isa.chosen() == kernel
            result = function(*arguments)
            results[kernel] = [part.tobytes() for part in (result if isinstance(result, tuple) else [result])]
            assert results[kernel] == results["scalar"], f"{kernel} differs from scalar"
        return result

    return call


def vectors(count, width, dtype):
    random = np.random.default_rng(width)
    if dtype == np.uint8:
        return random.integers(1, 256, (count, width), dtype)
    return random.standard_normal((count, width)).astype(dtype)


def every_pair(count):
    return [np.ascontiguousarray(side.ravel(), np.int32) for side in np.indices((count, count))]


def test_the_fastest_instruction_set_is_the_default_and_an_unknown_one_is_refused(monkeypatch):
    monkeypatch.delenv("BEAMJOIN_KERNEL", raising=False)
    assert (isa.available()[0], isa.available()[-1]) == ("scalar", isa.chosen())
    monkeypatch.setenv("BEAMJOIN_KERNEL", "mmx")
    with pytest.raises(InputError, match="BEAMJOIN_KERNEL is 'mmx'"):
        isa.chosen()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("measure", ["cosine", "l2", "l1"])
def test_vector_scores(everywhere, measure, dtype):
    for width in WIDTHS:
        values = vectors(5, width, dtype)
        found = everywhere(checks.vector_scores, values, measure, *every_pair(5)).reshape(5, 5)
        np.testing.assert_allclose(found, oracle.scores(measure, values, values), 1e-12, 1e-15)
        assert (found.diagonal() == (measure == "cosine")).all()


def test_long_vectors_of_bytes_overflow_no_sum(everywhere):
    values = np.zeros((3, 200_003), np.uint8)
    values[0], values[1, ::2], values[2, 0] = 255, 255, 1
    for measure in ("cosine", "l2", "l1"):
        found = everywhere(checks.vector_scores, values, measure, *every_pair(3))
        np.testing.assert_allclose(found, oracle.scores(measure, values, values).ravel(), 1e-14)


def test_bit_overlaps(everywhere):
    for width in WIDTHS:
        values = vectors(5, width, np.uint8)
        bits = np.unpackbits(values, axis=1).astype(int)
        assert np.array_equal(everywhere(checks.bit_overlaps, values, *every_pair(5)), (bits @ bits.T).ravel())


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_standardize(everywhere, dtype, unit):
    for width in WIDTHS:
        values, center = vectors(7, width, dtype), np.linspace(-1, 1, width)
        rows, lengths = everywhere(hashing.standardize, values, unit, center, 0.003)
        plain = values.astype(float)
        expected = (plain / (np.linalg.norm(plain, axis=1, keepdims=True) if unit else 1) - center) * 0.003
        np.testing.assert_allclose(rows, expected, 1e-7, 1e-15)
        np.testing.assert_allclose(lengths, np.linalg.norm(expected, axis=1), 2e-7, 1e-15)


def test_standardize_keeps_extreme_vectors_finite(everywhere):
    values = np.array([[3e300, -4e300], [3e-310, -4e-310], [0, 0]])
    rows, _ = everywhere(hashing.standardize, values, True, np.zeros(2), 1)
    np.testing.assert_allclose(rows, [[0.6, -0.8], [0.6, -0.8], [0, 0]], 1e-6)
    rows, lengths = everywhere(hashing.standardize, values, False, np.zeros(2), 1e10)
    assert np.abs(rows).max() <= 1 and np.isfinite(lengths).all()


@pytest.mark.parametrize("far", [0, 40, 1e6, -1e15])
def test_folding_widens_no_gap_and_keeps_the_small_ones(everywhere, far):
    values, center = far + np.arange(-200, 200)[:, None] / 4, np.array([0.3])
    folded = hashing.fold(values, center, 7.1)
    gaps = np.abs(np.diff(folded[:, 0]))
    assert np.abs(folded).max() <= 7.1 and gaps.max() <= 0.25 + 1e-12 and np.mean(gaps > 0.25 - 1e-12) > 0.95
    np.testing.assert_allclose(
        everywhere(hashing.standardize, values, False, center, 1 / 8)[0], hashing.fold(values, center, 8) / 8, 1e-6
    )


def test_quantize(everywhere):
    for width in WIDTHS:
        scales = np.array([[1], [1e-20], [1e-3], [0]])
        rows, lengths = hashing.standardize(vectors(4, width, float) * scales, False, np.zeros(width), 1)
        found = everywhere(hashing.quantize, rows, lengths)
        assert found.shape == (4, width + width % 2)
        expected = rows[:3].astype(float) / lengths[:3, None] * hashing.QUANTUM
        assert np.abs(found[:3, :width] - expected).max() <= 0.51
        assert not found[3].any() and not found[:, width:].any()


@pytest.mark.parametrize("count", [0, 1, 2, 5, 13, 47, 49, 203])
def test_project(everywhere, count):
    random = np.random.default_rng(count)
    for width, columns in zip(WIDTHS, reversed(WIDTHS), strict=True):
        rows, directions = random.standard_normal((count, width)), random.standard_normal((width, columns))
        found = everywhere(hashing.project, rows, hashing.panels_of(directions))
        np.testing.assert_allclose(found[:, :columns], rows @ directions, atol=1e-12)
        assert not found[:, columns:].any()

        whole = hashing.quantize(*hashing.standardize(rows, True, np.zeros(width), 1))
        weights = (directions * 4000).astype(np.int16)
        found = everywhere(hashing.project, whole, hashing.panels_of(weights))
        assert np.array_equal(found[:, :columns], whole[:, :width].astype(int) @ weights.astype(int))


@pytest.mark.parametrize("count", [1, 3, 8, 17, 64, 101])
def test_a_sets_minhash_is_the_least_of_its_tokens(everywhere, count):
    random = np.random.default_rng(count)
    offsets = offsets_of(np.array([1, 2, 7, 33, 100]))
    tokens = random.integers(1 << 64, size=offsets[-1], dtype=np.uint64)
    seeds = random.integers(1 << 32, size=(2, count), dtype=np.uint32)
    singles = everywhere(hashing.minhash, tokens, np.arange(len(tokens) + 1), seeds)
    assert np.array_equal(
        everywhere(hashing.minhash, tokens, offsets, seeds), np.minimum.reduceat(singles, offsets[:-1])
    )
    assert len(np.unique(singles)) >= singles.size - 1


def stage_of(norm, width, count, seed=0):
    """A stage of whole numbers, so that no sum is rounded and many pairs lie on the bound; and the pairs that pass."""
    random = np.random.default_rng(seed)
    if norm == "bits":
        bits = random.random((count, 64 * width)) < 0.5
        bits[-1] = ~bits[0]
        rows, plain = np.packbits(bits, axis=1).view(np.uint64), bits.astype(np.float32)
        gaps = plain @ (1 - plain).T + (1 - plain) @ plain.T
    else:
        rows = (random.integers(-9, 10, (count, width)) * (np.arange(width) % 7 < 2)).astype(np.float32)
        rows = rows.astype(np.int16) if norm == "short-l2" else rows
        order = {"l1": 1, "max": np.inf}.get(norm, 2)
        gaps = np.array([np.linalg.norm((rows - row).astype(float), order, axis=1) for row in rows])
    radius = (np.floor(np.quantile(gaps[0], 0.3)) / 2 + random.integers(2, size=count)).astype(np.float32)
    return Stage(norm, rows, radius), gaps <= radius[:, None] + radius


def scanned(head, rest, entries, pair_ranges, parents=None):
    chunks = [np.empty((2, 0), np.int32), *checks.scan(head, rest, entries, np.array(pair_ranges, np.int32), parents)]
    left, right = np.hstack(chunks).astype(int)
    return np.sort(left * len(entries) + right)


def expected_scan(passing, points, pair_ranges):
    wanted = np.zeros((len(points), len(points)), bool)
    for a0, a1, b0, b1 in pair_ranges:
        wanted[a0:a1, b0:b1] = True
    return np.flatnonzero(np.triu(wanted, 1) & passing[np.ix_(points, points)])


def entries_for(count):
    points = np.random.default_rng(count).permutation(count)
    return points, points.astype(np.uint64) | np.uint64(0xABC << 32)


STAGES = [
    *(("bits", words) for words in (1, 2, 3, 4, 8)),
    *((norm, width) for norm in ("l2", "l1", "max") for width in (1, 5, 16, 33, 64, 70)),
    *(("short-l2", width) for width in (2, 6, 16, 34, 128, 140)),
]


@pytest.mark.parametrize(("norm", "width"), STAGES)
def test_a_stage_passes_the_same_pairs_alone_and_in_a_scan(everywhere, norm, width):
    stage, passing = stage_of(norm, width, 300)
    assert 0.05 < passing.mean() < 0.95
    assert np.array_equal(everywhere(checks.passes, stage, *every_pair(300)), passing.ravel())
    points, entries = entries_for(300)
    for pair_ranges in (
        [(0, 300, 0, 300)],
        [(0, 1, 1, 300), (1, 6, 1, 7), (7, 30, 100, 229), (30, 55, 30, 97), (55, 99, 259, 300), (298, 300, 298, 300)],
        [(0, 257, 299, 300), (257, 290, 257, 299)],
    ):
        expected = expected_scan(passing, points, pair_ranges)
        assert np.array_equal(everywhere(scanned, stage, None, entries, pair_ranges), expected)
        assert np.array_equal(everywhere(scanned, None, stage, entries, pair_ranges), expected)


@pytest.mark.parametrize("radius", [1e4, 2.3e4, 4e4, 1e30])
def test_short_features_lose_no_near_pair_where_sums_wrap_round(everywhere, radius):
    rows = np.random.default_rng(0).choice(np.array([-16383, 0, 16383], np.int16), (200, 18), p=[0.15, 0.7, 0.15])
    rows[1::2, 2:] = rows[::2, 2:]
    near = np.linalg.norm(rows[:, None] - rows.astype(float), axis=2) <= 2 * radius
    pair_ranges, stage = [(0, 200, 0, 200)], Stage("short-l2", rows, np.full(200, radius, np.float32))
    expected = expected_scan(near, np.arange(200), pair_ranges)
    assert len(expected) > 10

    def found(*stages):
        return np.isin(expected, scanned(*stages, np.arange(200, dtype=np.uint64), pair_ranges))

    assert everywhere(found, stage, None).all()
    assert everywhere(found, None, stage).all()


@pytest.mark.parametrize("radius", [0, 63.5, 127.5, 128, 1e30])
def test_sketches_with_one_radius_for_all_up_to_every_bit(everywhere, radius):
    rows = stage_of("bits", 4, 200)[0].rows
    passing = np.bitwise_count(rows[:, None] ^ rows).sum(axis=2) <= 2 * radius
    pair_ranges, stage = [(0, 200, 0, 200)], Stage("bits", rows, np.array([radius], np.float32))
    found = everywhere(scanned, stage, None, np.arange(200, dtype=np.uint64), pair_ranges)
    assert np.array_equal(found, expected_scan(passing, np.arange(200), pair_ranges))


@pytest.mark.parametrize(("norm", "width"), [("bits", 2), ("l2", 3), (None, 0)])
def test_a_scan_of_many_patches_and_chunks(everywhere, norm, width):
    count, pair_ranges = 1301, [(0, 1301, 0, 1301)]
    head, past_head = stage_of(norm, width, count) if norm else (None, True)
    rest, past_rest = stage_of("bits", 1, count, seed=1)
    points, entries = entries_for(count)
    expected = expected_scan(past_head & past_rest, points, pair_ranges)
    assert np.array_equal(everywhere(scanned, head, rest, entries, pair_ranges), expected)


@pytest.mark.parametrize("share", [0, 0.5, 0.9, 1])
def test_a_scan_skips_connected_pairs(everywhere, share):
    stage, passing = stage_of("bits", 1, 400)
    roots = np.where(np.random.default_rng(1).random(400) < share, 0, np.arange(400) // 2 * 2).astype(np.int32)
    roots[1::2] = roots[::2]
    (points, entries), pair_ranges = entries_for(400), [(0, 400, 0, 400)]
    expected = expected_scan(passing & (roots[:, None] != roots), points, pair_ranges)
    assert np.array_equal(everywhere(scanned, stage, None, entries, pair_ranges, roots), expected)


def test_no_pairs_give_no_scores(everywhere):
    none, values = np.empty(0, np.int32), vectors(2, 3, np.uint8)
    assert len(everywhere(checks.vector_scores, values, "l2", none, none)) == 0
    assert len(everywhere(checks.bit_overlaps, values, none, none)) == 0
    assert len(everywhere(checks.passes, None, none, none)) == 0


@pytest.mark.parametrize("values", [np.zeros((2, 4), np.int32), np.zeros((2, 8))[:, ::2], np.zeros((2, 4), ">f4")])
def test_a_matrix_that_a_kernel_would_misread_is_refused(values):
    with pytest.raises((TypeError, ValueError, KeyError)):
        checks.vector_scores(values, "l2", *every_pair(2))
