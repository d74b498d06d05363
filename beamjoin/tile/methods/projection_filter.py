"""The projection filter: each row rules out 256 columns at once, on the few directions along which it lies furthest.

What is left meets byte codes, whose bound is exact. Every pair of a bucket is looked at once, so a close pair costs no
more than its checks. Points lie in the order of their lengths and cells, which keeps those checks in the cache.

Where near pairs make narrow angles, cones spare most of the sweep. Each row goes through one cone, and meets only the
columns that stand at it, which are those that lie far enough along its direction.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from beamjoin.core import parallel, seeds
from beamjoin.kernels import Side, hashing, projection
from beamjoin.metrics.features import GAUSSIAN_SPREAD, gaussian_panels
from beamjoin.tile.methods import projection_bounds as bounds
from beamjoin.tile.methods.base import Prepared, TileMethod
from beamjoin.tile.methods.projection_model import BAND, Design, cone_cutoffs, widest_angle_bins
from beamjoin.tile.workspace import Product, Task, Workspace

#: A task takes so many runs of columns, and so many of rows at a time. Their codes and values fit the last cache.
_COLUMN_RUNS, _ROW_RUNS = 48, 16
#: Candidates are handed on once there are so many, or after so many calls of the kernel.
_CHUNK_PAIRS, _CHUNK_CALLS = 1 << 14, 256
#: Cycles to order a point and to lay it out, for each product that it is in.
_MEMBER_COST = 300.0
#: Cycles to work out the rules, and for the Python round a product.
_TILE_COST, _PRODUCT_COST = 3e7, 1e6


class ProjectionFilter(TileMethod):
    """The method for cosine and L2. It projects all of a tile's points once, when the first bucket needs them."""

    name, flags, uses_prefilter = "projection", ("projection", "sift"), False

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._is_projected = False
        #: How many pairs had their codes compared one by one, for each call of the kernel.
        self.coded: list[int] = []

    def least_cost(self, product: Product) -> float:
        return np.inf if self.work.plan.projection_model is None else 0

    def prepare(self, product: Product) -> Prepared:
        work, projecting = self.work, 0.0
        assert work.plan.projection_model is not None
        if not self._is_projected:
            self._model, self._pairs = work.plan.projection_model, work.large_pairs
            self.design: Design = self._model.design_for(self._pairs, len(work.points))
            projecting = self.design.cost(0, len(work.points)) + _TILE_COST
        share = (self.design.cost(self._pairs, 0) + projecting) * product.pairs / self._pairs
        return Prepared(share + len(product.members) * _MEMBER_COST + _PRODUCT_COST, lambda: self._tasks(product))

    def _project(self) -> None:
        points, plan, model, (directions, cutoff, *_) = self.work.points, self.work.plan, self._model, self.design
        self._rules = model.rules(self.design, plan.miss)
        most, count = int(self._rules[:, 0].max()), len(points)
        self._codes = projection.aligned((count, projection.code_width(points.width)), np.int8)
        self._terms, self._shorts = (
            np.empty((count, 3), np.float32),
            projection.aligned((count, directions // 32), np.uint64),
        )
        self._top_directions = np.empty((count, most), np.uint16)
        self._sizes = np.empty((count, 2), np.float32)  # length and radius
        # Without cones, all points stand at the first.
        self._cones, self._stands = (np.zeros(count, np.uint8), np.ones((count, bounds.CONE_DIRECTIONS // 4), np.uint8))
        self._sort_keys = np.empty(count, np.uint64)
        unit, floor = hashing.QUANTUM * GAUSSIAN_SPREAD, bounds.floor_for(directions, most) if most else 0
        panels = gaussian_panels(seeds.derive(plan.seed, "sift"), points.width, directions)
        cone_panels = gaussian_panels(seeds.derive(plan.seed, "gates"), points.width, bounds.CONE_DIRECTIONS)
        cutoffs = np.floor(cone_cutoffs(plan.miss) * unit).clip(-(2**31)).astype(np.int32)
        stride = int(np.clip((1 << 18) // max(points.width, directions), 48, 2048)) // 48 * 48

        def fill(start: int) -> None:
            own = slice(start, min(start + stride, count))
            rows, lengths, radius = model.ball.apply(points.slice(own.start, own.stop))
            self._sizes[own, 0], self._sizes[own, 1] = lengths, radius
            projection.encode(rows, radius, self._codes[own], self._terms[own])
            whole = hashing.quantize(rows, lengths)
            self._sort_keys[own] = _sort_keys(lengths, hashing.project(whole, model.centres))
            if self.design.cones < 1:
                own_cutoffs = cutoffs[widest_angle_bins(lengths, radius)]
                self._cones[own], self._stands[own] = _cones_of(hashing.project(whole, cone_panels), own_cutoffs)
            if most:
                along, top = hashing.project(whole, panels), self._top_directions[own]
                projection.find_top_directions(along, cutoff * unit, floor * unit, self._shorts[own], top)

        parallel.each(fill, range(0, count, stride), self.work.threads)
        self._is_projected = True

    def _ordered(self, members: np.ndarray) -> np.ndarray:
        return np.sort(self._sort_keys[members] << 32 | members.astype(np.uint64)).astype(np.int32)

    def _tasks(self, product: Product) -> Iterator[Task]:
        if not self._is_projected:
            self._project()
        if product.right is None:
            rows = columns = self._ordered(product.left)
        else:
            columns, rows = map(self._ordered, sorted([product.left, product.right], key=len, reverse=True))
        terms, sizes = self._terms.take(columns, axis=0), self._sizes.take(columns, axis=0)
        stands = np.ascontiguousarray(self._stands.take(columns, axis=0).T)

        def task(cone: int, ours: Side, row_directions: np.ndarray, ranks: np.ndarray, span: slice) -> Task:
            positions = span.start + np.flatnonzero(stands[cone // 8, span] & 1 << cone % 8 != 0)
            if not len(positions):
                return
            theirs = _side(columns.take(positions), terms.take(positions, axis=0), sizes.take(positions, axis=0))
            planes = projection.planes_of(self._shorts, theirs.points)
            # Among the points of one side, the earlier of a pair is its row.
            before, through = np.searchsorted(ranks, [span.start, positions[-1]]).tolist()
            firsts = np.repeat(np.array([0, len(positions)], np.int32), [through, len(ranks) - through])
            firsts[before:through] = np.searchsorted(positions, ranks[before:through], "right")
            runs = range(-(-through // projection.RUN))
            for first in runs[::_ROW_RUNS]:
                sides = self._codes, ours, theirs, row_directions, planes, self._rules, firsts
                own = runs[first : first + _ROW_RUNS]
                for left, right, coded in projection.find_candidates(*sides, own, self.work.parents):
                    self.coded.append(coded)
                    yield left, right

        column_runs = np.clip(len(columns) // (16 * projection.RUN), 4, _COLUMN_RUNS)
        stride = int(column_runs / self.design.cones) * projection.RUN
        cones, groups = self._cones[rows], []
        for cone in np.flatnonzero(np.bincount(cones)).tolist():
            ranks = np.flatnonzero(cones == cone)
            points = rows[ranks]
            ours = _side(points, self._terms.take(points, axis=0), self._sizes.take(points, axis=0))
            row_directions = np.ascontiguousarray(self._top_directions.take(points, axis=0).view(np.uint64).T)
            groups.append((cone, ours, row_directions, ranks if rows is columns else np.full(len(ranks), -1)))
        for start in reversed(range(0, len(columns), stride)):
            yield from (_in_chunks(task(*group, slice(start, start + stride))) for group in groups)


def _in_chunks(task: Task) -> Task:
    """Most calls of the kernel find a few pairs, and every chunk costs Python and a change of threads."""
    held, size = [], 0
    for chunk in task:
        held.append(chunk)
        if (size := size + len(chunk[0])) >= _CHUNK_PAIRS or len(held) == _CHUNK_CALLS:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def _joined(chunks: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    left, right = map(np.concatenate, zip(*chunks, strict=True))
    return left, right


def _side(points: np.ndarray, terms: np.ndarray, sizes: np.ndarray) -> Side:
    starts = np.arange(0, len(points), projection.RUN)
    lengths, radius = sizes.T
    ends = np.minimum.reduceat(lengths, starts), np.maximum.reduceat(lengths, starts)
    return Side(points, terms, np.column_stack([*ends, np.maximum.reduceat(radius, starts)]))


def _cones_of(along: np.ndarray, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cone as a row, and a bit for each cone at which it stands as a column."""
    along = np.hstack([along, -along])
    return along.argmax(axis=1), np.packbits(along > cutoffs[:, None], axis=1, bitorder="little")


def _sort_keys(lengths: np.ndarray, closeness: np.ndarray) -> np.ndarray:
    """Sort keys: the band of each point's length, its nearest cell and its next nearest.

    The order decides which point of a pair is the row, so it must not depend on the projection filter's directions.
    """
    bands = lengths.view(np.uint32) // int(BAND * 2**23)  # a float's bits are about its logarithm
    nearest = closeness.argmax(axis=1)
    closeness[np.arange(len(nearest)), nearest] = -(2**31)
    return (bands.astype(np.int64) * 256 + nearest) * 256 + closeness.argmax(axis=1)
