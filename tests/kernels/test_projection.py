"""The projection filter's kernels against plain NumPy, on every instruction set."""

import numpy as np
import pytest

from beamjoin.kernels import Side, isa, projection

RUN = projection.RUN


@pytest.fixture(params=isa.available(), autouse=True)
def kernel(request, monkeypatch):
    monkeypatch.setenv("BEAMJOIN_KERNEL", request.param)


def encoded(rows, radius):
    codes = np.empty((len(rows), projection.code_width(rows.shape[1])), np.int8)
    terms = np.empty((len(rows), 3), np.float32)
    projection.encode(rows, np.full(len(rows), radius, np.float32), codes, terms)
    return codes, terms


def row_directions(along, cutoff, floor, most):
    shorts, top_directions = (
        np.empty((len(along), along.shape[1] // 32), np.uint64),
        np.empty((len(along), most), np.uint16),
    )
    projection.find_top_directions(along, cutoff, floor, shorts, top_directions)
    return shorts, top_directions


def bits_of(words):
    return np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little").astype(bool)


def projections(count, directions):
    return np.random.default_rng(count).integers(-(2**17), 2**17, (count, directions), np.int32) << 13


def side_of(points, terms, length=1.0, radius=0.1):
    bounds = np.tile(np.float32([length, length, radius]), (-(-len(points) // RUN), 1))
    return Side(points.astype(np.int32), terms[points], bounds)


@pytest.mark.parametrize("width", [1, 15, 32, 77])
def test_a_code_s_radius_covers_its_rounding(width, monkeypatch):
    rows = np.random.default_rng(width).standard_normal((5, width), np.float32) * np.float32([[1, 1e-9, 1e-30, 0, 9]]).T
    codes, terms = encoded(rows, 0)
    decoded = codes[:, :width] * terms[:, :1].astype(float)
    lengths = np.linalg.norm(rows.astype(float), axis=1)
    assert not codes[:, width:].any() and np.abs(codes[0]).max() == 127
    np.testing.assert_allclose(terms[:, 1], np.square(decoded).sum(axis=1), 1e-5)
    assert (np.linalg.norm(decoded - rows, axis=1) <= terms[:, 2] + 3e-7 * lengths).all()
    assert (terms[:2, 2] < 0.02 * lengths[:2]).all()
    monkeypatch.setenv("BEAMJOIN_KERNEL", "scalar")
    assert all(map(np.array_equal, (codes, terms), encoded(rows, 0)))


@pytest.mark.parametrize("floor", [0, 2**29, 2**31])
@pytest.mark.parametrize(("directions", "most"), [(64, 4), (64, 64), (320, 24)])
def test_top_directions_are_the_furthest_planes_whatever_the_floor(directions, most, floor):
    along = projections(9, directions)
    shorts, top_directions = row_directions(along, 2**28, floor, most)
    planes = np.hstack([along, -along])
    assert np.array_equal(bits_of(shorts), planes <= 2**28)
    assert all(len(set(row)) == most for row in top_directions.tolist())
    assert np.array_equal(np.take_along_axis(planes, top_directions // (RUN // 64), 1), -np.sort(-planes)[:, :most])


@pytest.mark.parametrize("count", [1, 256, 300])
def test_planes_hold_each_point_s_bits(count):
    shorts, _ = row_directions(projections(400, 128), 0, 0, 4)
    points = np.random.default_rng(1).permutation(400)[:count].astype(np.int32)
    columns = bits_of(projection.planes_of(shorts, points)).transpose(0, 2, 1).reshape(-1, 256)
    assert np.array_equal(columns[:count], bits_of(shorts)[points])


@pytest.mark.parametrize("among", [True, False])
@pytest.mark.parametrize("rule", [(0, 0), (4, 0), (8, 0), (12, 0), (12, 1), (8, 2), (24, 9), (64, 31)])
def test_the_projection_filter_gives_the_pairs_that_pass_their_rule_and_their_codes(rule, among):
    random = np.random.default_rng(2)
    codes, terms = encoded(random.integers(-1, 2, (600, 40)).astype(np.float32), 3.6)
    shorts, top_directions = row_directions(projections(600, 64), -(2**29) * (rule[1] < 2), 0, 64)
    order = random.permutation(600)
    rows = side_of(order[:530] if among else order[:290], terms)
    columns = rows if among else side_of(order[290:], terms)

    whole = codes.astype(float) / 127
    squares = np.square(whole).sum(axis=1)
    near = (
        squares[rows.points, None] + squares[columns.points] - 2 * whole[rows.points] @ whole[columns.points].T
    ) < 51.5
    shortfalls = bits_of(shorts)[columns.points][:, top_directions[rows.points, : rule[0]] // (RUN // 64)].sum(axis=2).T
    passing = near & (shortfalls <= rule[1])
    x, y = np.nonzero(np.triu(passing, 1) if among else passing)

    words = np.ascontiguousarray(top_directions[rows.points].view(np.uint64).T)
    rules = np.tile(np.int32(rule), (projection.ANGLE_BINS + 1, 1))
    runs = (np.arange(len(rows.points), dtype=np.int32) + 1) * among, range(len(rows.bounds))
    chunks = list(
        projection.find_candidates(
            codes, rows, columns, words, projection.planes_of(shorts, columns.points), rules, *runs
        )
    )
    found = np.concatenate([600 * left + right for left, right, _ in chunks])
    assert len(x) > 100 and np.array_equal(np.sort(found), np.sort(600 * rows.points[x] + columns.points[y]))


def test_runs_too_unequal_in_length_and_connected_pairs_are_skipped():
    codes, terms = encoded(np.ones((512, 8), np.float32), 1)
    nothing = (
        np.empty((0, 256), np.uint64),
        np.empty((1, 0, 4), np.uint64),
        np.zeros((projection.ANGLE_BINS + 1, 2), np.int32),
    )

    def pairs(length, parents=None):
        sides = side_of(np.arange(256), terms), side_of(np.arange(256, 512), terms, length)
        return sum(
            len(left)
            for left, _, _ in projection.find_candidates(
                codes, *sides, *nothing, np.zeros(256, np.int32), range(1), parents
            )
        )

    assert (pairs(1.19), pairs(1.21)) == (256 * 256, 0)
    assert pairs(1, np.where(np.arange(512) < 500, 0, np.arange(512)).astype(np.int32)) == 256 * 12
