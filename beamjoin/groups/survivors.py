"""Decides which rows of some components stay: a row is dropped exactly when it is near an earlier row that stays.

Each round takes the first few undecided rows of every component, settles them among themselves, and lets their
survivors drop the later rows. A flood of near duplicates falls to its first row, so its pairs are never listed.

Rows in an order of their own, as along a track, are not thinned by those before them, and so make a crowded front. It
is cut into runs, again and again, and each run meets the survivors before it only when its turn has come.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.core.runs import run_starts
from beamjoin.exchange.status import Status
from beamjoin.kernels import trees
from beamjoin.lsh import bits, roles
from beamjoin.metrics.base import Metric
from beamjoin.tile.join import Found, TileJoin
from beamjoin.tile.tile_plan import choose_tile_plan

#: Rows are crowded if they have more pairs than so many for each, and a few more.
_PAIRS_FOR_A_ROW, _SPARE_PAIRS = 16, 1 << 14
_FEW, _RUNS = 4, 8
#: The shortest runs are so long that scoring all their pairs would take about so many cycles.
_RUN_COST = 1e8

#: The earlier points, the later points and the scores of some pairs.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]
_NO_PAIRS = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)


class _Crowded(Exception):
    """The signal that some rows have too many near pairs to list them."""


class GreedyPass:
    """The greedy pass over some components. Its comparisons are exact.

    The points are sorted by component, which are numbered from 0, and then in the order in which they get to stay. All
    arrays of points here ascend. The pass stops soon after the ``status`` has been cancelled.
    """

    def __init__(
        self,
        metric: Metric,
        points: Points,
        components: np.ndarray,
        seed: int,
        threads: int,
        status: Status | None = None,
    ) -> None:
        sample = points.take(seeds.generator(seed, "walk").choice(len(points), min(len(points), 1024), replace=False))
        pairs = float(np.square(np.bincount(components).astype(float)).sum()) / 8
        family = metric.family(sample, seed)
        self._tile_plan = choose_tile_plan(metric, family, sample, pairs, len(points), seed, 0, "cheapest")
        self._join = TileJoin(self._tile_plan, points, threads)
        self._metric, self._points, self._components, self._threads = metric, points, components, threads
        self._run = int(math.sqrt(2 * _RUN_COST / self._tile_plan.check_cost)) + _RUNS
        self._dropped = np.zeros(len(points), np.uint8)
        self._is_crowded = False
        self._check = (status or Status()).check
        self.decided: list[Pairs] = [_NO_PAIRS]

    def removals(self, old: np.ndarray, only_against: bool = False) -> Pairs:
        """Each dropped point with the earliest survivor near it.

        ``old`` points come first in their components, and always stay. With ``only_against``, no others drop any.
        """
        everyone = np.arange(len(old), dtype=np.int32)
        undecided, front_size = self.drop_for(everyone[old], everyone[~old]), _FEW
        while len(undecided) and not only_against:
            in_front = _positions(self._components[undecided])[0] < front_size
            undecided = self.drop_for(self.settle(undecided[in_front]), undecided[~in_front])
            front_size *= 4
        return _stacked(self.decided)

    def settle(self, rows: np.ndarray) -> np.ndarray:
        """The survivors among rows that no survivor before them is near."""
        if not self._is_crowded:
            try:
                self._drop(self._listed(rows, self._components[rows], roles.SELF_ACTIVE))
                return self._left_of(rows)
            except _Crowded:
                self._is_crowded = True
        positions, sizes = _positions(self._components[rows])
        if sizes.max(initial=0) <= self._run:
            return self._one_by_one(rows)
        runs, survivors = positions // max(-(-sizes.max() // _RUNS), self._run), rows[:0]
        for run in range(runs.max() + 1):
            found = self.settle(self.drop_for(survivors, rows[runs == run]))
            survivors = np.sort(np.concatenate([survivors, found]), kind="stable")
        return survivors

    def drop_for(self, survivors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Drops the rows that are near one of these survivors before them, and gives the others."""
        if len(survivors) and len(rows):
            try:
                self._drop(self._across(survivors, rows))
            except _Crowded:
                early = _positions(self._components[survivors])[0] < _FEW
                self._drop(self._across(survivors[early], rows, crowds=False))
                self._drop(self._by_halving(survivors[~early], self._left_of(rows)))
        return self._left_of(rows)

    def _one_by_one(self, rows: np.ndarray) -> np.ndarray:
        """Scores the first undecided row of each component against the rest of it, until none is left."""
        undecided = rows
        while len(undecided):
            self._check()
            own = self._components[undecided]
            if own[0] == own[-1]:
                earlier, later = np.full(len(own) - 1, undecided[0]), undecided[1:]
            else:
                positions = _positions(own)[0]
                earlier, later = undecided[np.arange(len(own)) - positions][positions > 0], undecided[positions > 0]
            if not len(later):
                break
            scores = np.asarray(self._metric.scores(self._points, earlier, later), np.float64)
            near = self._metric.accepts(scores)
            self._dropped[later[near]] = 1
            self.decided.append((earlier[near], later[near], scores[near]))
            undecided = later[~near]
        survivors = self._left_of(rows)
        self._is_crowded = _PAIRS_FOR_A_ROW * len(survivors) <= len(rows) or (
            self._is_crowded and len(rows) < self._run // 2
        )
        return survivors

    def _by_halving(self, survivors: np.ndarray, rows: np.ndarray) -> Pairs:
        """A few pairs for each row, with its earliest near survivor among them, however many it is near.

        Each row keeps to a span of the survivors. Links tell, without listing pairs, whether the first half will do.
        """
        if not len(survivors) or not len(rows):
            return _NO_PAIRS
        count, members = len(survivors), np.concatenate([survivors, rows])
        starts, stops = (
            np.searchsorted(self._components[survivors], self._components[members], side) for side in ("left", "right")
        )
        points, own = self._points.take(members), np.arange(len(members), dtype=np.int32)
        sides = np.where(own < count, roles.LEFT_ACTIVE, roles.RIGHT_ACTIVE)
        while (stops - starts).max(initial=0) > _FEW:
            middles = (starts + stops + 1) // 2
            first_half = own < middles
            asked = (first_half | (own >= count)) & (stops > starts)
            entries = np.sort(bits.entries_of(starts[asked], sides[asked], own[asked]))
            for found in TileJoin(self._tile_plan, points, self._threads, linking=True).pairs(entries):
                self._check()
                first_half[found.right] = True
            starts, stops = np.where(first_half, starts, middles), np.where(first_half, middles, stops)
        asked = stops > starts
        return self._listed(members[asked], starts[asked], sides[asked], crowds=False)

    def _across(self, survivors: np.ndarray, rows: np.ndarray, crowds: bool = True) -> Pairs:
        members = np.concatenate([survivors, rows])
        sides = np.repeat([roles.LEFT_ACTIVE, roles.RIGHT_ACTIVE], [len(survivors), len(rows)])
        return self._listed(members, self._components[members], sides, crowds)

    def _listed(self, members: np.ndarray, buckets: np.ndarray, sides: np.ndarray | int, crowds: bool = True) -> Pairs:
        """The near pairs that meet in these buckets. Within a bucket the members ascend."""
        # Some of a join's work is on all its points, so a few get a join of their own.
        apart = _RUNS * len(members) < len(self._points)
        join = TileJoin(self._tile_plan, self._points.take(members), self._threads) if apart else self._join
        entries = np.sort(bits.entries_of(buckets, sides, np.arange(len(members)) if apart else members))
        most = _SPARE_PAIRS + _PAIRS_FOR_A_ROW * len(members) if crowds else math.inf
        earlier, later, scores = _stacked(list(self._at_most(join.pairs(entries), most)))
        return (members[earlier], members[later], scores) if apart else (earlier, later, scores)

    def _at_most(self, chunks: Iterator[Found], most: float) -> Iterator[Pairs]:
        for chunk in chunks:
            self._check()
            if (most := most - len(chunk.left)) < 0:
                raise _Crowded
            yield chunk[:3]

    def _drop(self, pairs: Pairs) -> None:
        earlier, later, scores = pairs
        order = np.argsort(later.astype(np.int64) << 32 | earlier)
        decisive = order[trees.drop_in_order(self._dropped, earlier[order], later[order])]
        self.decided.append((earlier[decisive], later[decisive], scores[decisive]))

    def _left_of(self, rows: np.ndarray) -> np.ndarray:
        return rows[self._dropped[rows] == 0]


def _positions(components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position in its component, and the components' sizes."""
    starts = run_starts(components)
    sizes = np.diff(starts, append=len(components))
    return np.arange(len(components)) - np.repeat(starts, sizes), sizes


def _stacked(chunks: list[Pairs]) -> Pairs:
    earlier, later, scores = map(np.concatenate, zip(_NO_PAIRS, *chunks, strict=True))
    return earlier, later, scores
