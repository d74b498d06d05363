"""Joins the buckets of a tile: candidates from the cheapest method, then ownership, then the exact score."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from beamjoin.core import parallel, seeds
from beamjoin.core.points import Points
from beamjoin.kernels import buckets, trees
from beamjoin.lsh import bits, roles
from beamjoin.tile.duplicates import Duplicates
from beamjoin.tile.methods.choice import MethodChoice
from beamjoin.tile.methods.scan import Scan
from beamjoin.tile.tile_plan import TilePlan, pairs_of
from beamjoin.tile.workspace import TASK_COST, Product, Task, Workspace, points_at

#: Buckets whose scan takes fewer cycles than this are scanned together, with no Python for each.
_LARGE_BUCKET = 4e6
#: Equal points are looked for once scoring all pairs would take so many cycles, beyond a score for each point.
_WORTH_COLLAPSING = 1e7
#: ``owns`` may hash its points again, so scores that take fewer cycles than this go first.
_CHEAPER_THAN_OWNING = 400
#: While linking, every so many candidates go first: what they connect need not be checked.
_LINKING_STRIDES = (61, 7, 1)


class Found(NamedTuple):
    """A bounded chunk of near pairs, with left < right."""

    left: np.ndarray
    right: np.ndarray
    scores: np.ndarray
    verified: int  # the exact scores that it took
    done: float  # the share of the tile's work that had been handed out by then
    unlisted: int = 0  # further near pairs, which were only counted

    def only(self, index: np.ndarray | slice) -> Found:
        if isinstance(index, np.ndarray) and index.dtype == bool:
            index = slice(None) if index.all() else np.flatnonzero(index)
        return self._replace(left=self.left[index], right=self.right[index], scores=self.scores[index])


#: Given the positions of pairs' entries and the pairs' points: whether their bucket is the one to report them.
Owns = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class TileJoin:
    """The join inside a tile: of the points whose entries share a bucket and whose roles meet.

    With ``linking``, it skips the pairs that those found already connect. With ``counting``, it may count the pairs of
    equal points without listing them. Either way it lists all pairs of the ``watched`` points. Points count as equal
    only if their uint64 ``labels`` are, so these must tell apart whatever ``owns`` does beside values and buckets.
    Among points that are said to be ``distinct`` it looks for none.
    """

    def __init__(
        self,
        plan: TilePlan,
        points: Points,
        threads: int,
        linking: bool = False,
        watched: np.ndarray | None = None,
        counting: bool = False,
        labels: np.ndarray | None = None,
        distinct: bool = False,
    ) -> None:
        self._work = Workspace(plan, points, threads, np.arange(len(points), dtype=np.int32) if linking else None)
        self._watched = np.zeros(len(points), bool) if watched is None else watched
        self._counting, self._labels, self._distinct = counting, labels, distinct
        self._duplicates: Duplicates | None = None
        #: While linking: the firsts whose duplicates are linked to them.
        self._joined = np.zeros(len(points), bool)
        self._done = 0.0
        self.methods = MethodChoice(self._work)

    def pairs(self, entries: np.ndarray, owns: Owns | None = None) -> Iterator[Found]:
        plan, work = self._work.plan, self._work
        pair_ranges = buckets.pair_ranges_of(entries[None])
        self._duplicates, self._joined[:] = None, False
        worth = _WORTH_COLLAPSING + len(work.points) * plan.check_cost if plan.method == "cheapest" else 0
        if not self._distinct and pairs_of(pair_ranges).sum() * plan.check_cost > worth:
            self._duplicates = Duplicates.among(work.points, entries, self._own_labels(), work.threads)
        if self._duplicates is not None:
            counts = self._duplicates.counts[bits.point_of_entry(entries)]
            kept = np.flatnonzero(counts)
            entries, owns = entries[kept], owns and _through(kept, owns)
            alone = (counts[kept] == 1) | (bits.role_of_entry(entries) != roles.SELF_ACTIVE)
            yield from self._among_duplicates(entries, np.flatnonzero(~alone), owns)
            pair_ranges = buckets.pair_ranges_of(entries[None])
        if not len(pair_ranges):
            return
        costs = pairs_of(pair_ranges) * plan.pair_cost
        large = costs > (_LARGE_BUCKET if plan.method == "cheapest" else -1)
        work.large_pairs = float(pairs_of(pair_ranges[large]).sum())
        if not large.all():
            self.methods.pairs[Scan.name] += int(pairs_of(pair_ranges[~large]).sum())
            _ = work.stages  # built here, on all threads

        def small_task(batch: np.ndarray) -> Iterator[Found]:
            for x, y in work.scan(entries, batch):
                yield from self._check(x, points_at(entries, x), points_at(entries, y), owns)

        def large_task(task: Task, position: int) -> Iterator[Found]:
            for left, right in task:
                yield from self._check(np.full(len(left), position), left, right, owns)

        def tasks() -> Iterator[Iterator[Found]]:
            total = float(costs.sum())
            for pair_range, cost in zip(pair_ranges[large], costs[large], strict=True):
                for product in _products(entries, pair_range):
                    own = list(self.methods.tasks(product))
                    for task in own:
                        self._done += cost / total * product.pairs / pairs_of(pair_range[None])[0] / len(own)
                        yield large_task(task, pair_range[0])
            if not large.all():
                yield from map(small_task, work.batches(pair_ranges[~large]))

        yield from parallel.stream(tasks(), work.threads if costs.sum() > TASK_COST / 4 else 1)

    def pairs_in(self, product: Product) -> Iterator[Found]:
        """The near pairs of one bucket."""
        return self.pairs(np.sort(bits.entries_of(0, product.active_roles, product.members)))

    def _own_labels(self) -> np.ndarray:
        """A watched point is no equal of any other."""
        labels = np.zeros(len(self._watched), np.uint64) if self._labels is None else self._labels.copy()
        labels[self._watched] += seeds.scramble(np.flatnonzero(self._watched), 2)
        return labels

    def _among_duplicates(self, entries: np.ndarray, positions: np.ndarray, owns: Owns | None) -> Iterator[Found]:
        """The pairs within each group of duplicates whose first has one of these entries. One score serves them all."""
        assert self._duplicates is not None
        firsts = points_at(entries, positions)
        if owns is not None:
            firsts = firsts[owns(positions, firsts, self._duplicates.seconds(firsts))]
        for found in verify(self._work, firsts, self._duplicates.seconds(firsts)):
            yield from self._reported(found._replace(right=found.left))

    def _check(self, positions: np.ndarray, left: np.ndarray, right: np.ndarray, owns: Owns | None) -> Iterator[Found]:
        left, right = np.minimum(left, right), np.maximum(left, right)
        plan, parents = self._work.plan, self._work.parents
        if owns is not None and parents is None and plan.check_cost < _CHEAPER_THAN_OWNING and len(left):
            scores = np.asarray(plan.metric.scores(self._work.points, left, right), np.float64)
            near = plan.metric.accepts(scores)
            found = Found(left, right, scores, len(left), self._done).only(near)
            yield from self._reported(found.only(owns(positions[near], found.left, found.right)))
            return
        if owns is not None:
            own = owns(positions, left, right)
            left, right = left[own], right[own]
        if parents is None:
            yield from self._verify(left, right)
            return
        for stride in _LINKING_STRIDES if len(left) > 1000 else (1,):
            now = np.zeros(len(left), bool)
            now[::stride] = True
            yield from self._verify(left[now], right[now])
            later = ~now & ~trees.connected(parents, left, right)
            left, right = left[later], right[later]

    def _verify(self, left: np.ndarray, right: np.ndarray) -> Iterator[Found]:
        for found in verify(self._work, left, right):
            yield from self._reported(found._replace(done=self._done))

    def _reported(self, found: Found) -> Iterator[Found]:
        """What the caller gets for these pairs of firsts."""
        duplicates, parents = self._duplicates, self._work.parents
        if parents is None and duplicates is None:
            yield found
            return
        is_plain = parents is None and not self._counting
        marked = duplicates.are_several if duplicates is not None and is_plain else self._watched
        listed = marked.take(found.left) | marked.take(found.right)
        if parents is not None:
            yield self._links(found.only(~listed), parents)
        elif duplicates is not None and self._counting:
            unlisted = int(duplicates.pairs_for(found.left, found.right)[~listed].sum())
            yield found.only(slice(0))._replace(unlisted=unlisted)
        else:
            yield found.only(~listed)
        if not listed.any():
            return
        found = found.only(listed)._replace(verified=0)
        if duplicates is None:
            yield found
            return
        for left, right, source in duplicates.multiplied(found.left, found.right):
            yield found._replace(left=left, right=right, scores=found.scores[source])

    def _links(self, found: Found, parents: np.ndarray) -> Found:
        """Those of these pairs that connect anything new. A first's duplicates follow it to its first partner."""
        if self._duplicates is not None:
            parts = [found[:3]]
            for ours, theirs in ((found.left, found.right), (found.right, found.left)):
                new = np.flatnonzero((self._duplicates.counts[ours] > 1) & ~self._joined[ours])
                new = new[np.unique(ours[new], return_index=True)[1]]
                self._joined[ours[new]] = True
                others, source = self._duplicates.others(ours[new])
                parts.append((others, theirs[new[source]], found.scores[new[source]]))
            left, right, scores = map(np.concatenate, zip(*parts, strict=True))
            found = found._replace(left=np.minimum(left, right), right=np.maximum(left, right), scores=scores)
        return found.only(trees.link(parents, found.left, found.right))


def _through(kept: np.ndarray, owns: Owns) -> Owns:
    """``owns`` for the entries that were kept."""
    return lambda positions, left, right: owns(kept[positions], left, right)


def verify(work: Workspace, left: np.ndarray, right: np.ndarray) -> Iterator[Found]:
    """The candidates that meet the bound. Yields at least once, and often enough for Ctrl-C to be noticed."""
    metric, stride = work.plan.metric, int(TASK_COST / work.plan.check_cost) + 1
    for start in range(0, max(len(left), 1), stride):
        ours, theirs = left[start : start + stride], right[start : start + stride]
        scores = np.asarray(metric.scores(work.points, ours, theirs), np.float64) if len(ours) else np.empty(0)
        yield Found(ours, theirs, scores, len(ours), 0.0).only(metric.accepts(scores))


def _products(entries: np.ndarray, pair_range: np.ndarray) -> list[Product]:
    a0, a1, b0, b1 = pair_range
    rows, others = entries[a0:a1].astype(np.int32), entries[max(a1, b0) : b1].astype(np.int32)
    products = [Product(rows), Product(rows, others)] if a0 == b0 else [Product(rows, others)]
    return [product for product in products if product.pairs]
