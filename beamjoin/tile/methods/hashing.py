"""The paper's rule a second time, inside a bucket (Ahle, Aumüller and Pagh, SODA 2017, in batch form).

Keys are random subsets of a pool of hashes that each point gets once. A second, independent pool estimates the levels.
Each point is active at its own level and passive at the open levels above it; level 0 is the scan.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beamjoin.core import parallel, probability, seeds
from beamjoin.core.points import Points, in_slices
from beamjoin.kernels import buckets, checks, hashing
from beamjoin.lsh import roles
from beamjoin.lsh.bits import entries_of
from beamjoin.metrics.base import HashFamily
from beamjoin.tile.methods import scan
from beamjoin.tile.methods.base import Prepared, TileMethod
from beamjoin.tile.tile_plan import ENTRY_COST, TilePlan
from beamjoin.tile.workspace import Product, Task, Workspace, points_at

_MOST_REPETITIONS = 600
_ESTIMATE_REPETITIONS = 3
_ESTIMATE_POINTS = 8192
_CLOSE_PAIRS = 1 << 15
#: Cycles to fetch a pair that passes the head from anywhere in the tile, and to see which repetition owns it.
_CLOSE_COST = 80.0
_ENTRIES_PER_TASK = 1 << 19


@dataclass(frozen=True)
class Pool:
    """The shape of a pool: ``size`` hashes of ``bits`` bits, each the concatenation of ``stride`` of the family's."""

    family: HashFamily
    size: int
    bits: int
    stride: int

    @staticmethod
    def of(family: HashFamily, estimating: bool = False) -> Pool:
        if family.bits == 1:
            return Pool(family, 64 if estimating else 512, 1, 1)
        # Hashes that nearly always collide are joined until they are worth a position in the pool.
        stride = int(np.clip(math.log(0.75) / math.log(min(max(family.p1, 1e-9), 0.999)), 1, 24))
        return Pool(family, 24 if estimating else 64, 8, stride)

    @property
    def cost(self) -> float:
        return self.size * self.stride * (self.family.cost + 2)

    def fill(self, points: Points, seed: int, threads: int, index: np.ndarray | None = None) -> np.ndarray:
        """Each point's hashes, packed into bytes. Cutting a hash short only adds collisions."""

        def packed(part: Points) -> np.ndarray:
            hashes = self.family.checked_hashes(part, seed, self.size * self.stride)
            if self.bits == 1:
                return np.packbits(hashes, axis=1, bitorder="little")
            shape = np.array([[self.stride], [self.size]], np.int32)
            return hashing.concatenate(np.ascontiguousarray(hashes, np.uint32), shape[0], shape[1]).astype(np.uint8)

        return np.concatenate(in_slices(packed, points, threads, (1 << 19) // (self.size * self.stride), index))


def repetitions_by_level(plan: TilePlan) -> dict[int, int]:
    """The repetitions of each level that a bucket may open."""
    pool, p1 = Pool.of(plan.family), plan.family.p1
    return _repetitions_by_level(pool.size, 28 if pool.bits == 1 else 20, p1**pool.stride, plan.hashing_miss)


@functools.lru_cache(16)
def _repetitions_by_level(size: int, deepest: int, p1: float, miss: float) -> dict[int, int]:
    if miss <= 0:
        return {}
    needed = {k: probability.pool_repetitions(size, k, p1, miss, _MOST_REPETITIONS) for k in range(1, deepest + 1)}
    return probability.spaced({level: count for level, count in needed.items() if count}, 1.25)


@functools.lru_cache(256)
def _subsets(seed: int, size: int, level: int, repetitions: int) -> np.ndarray:
    """Subsets dealt from shuffled copies of the pool.

    They miss a pair no more often than independent subsets do, and no seed leans on a few hashes in all repetitions.
    """
    hands = size // max(level, 1)
    shuffled = seeds.generator(seed, "picks", level).random((-(-repetitions // hands), size)).argsort(axis=1)
    dealt = shuffled[:, : hands * level].reshape(len(shuffled) * hands, level)
    return np.ascontiguousarray(dealt[:repetitions], np.int32)


class Hashing(TileMethod):
    """The method that proposes the pairs which share a key cut from a pool of hashes."""

    name, flags = "hash", ("hash",)

    def least_cost(self, product: Product) -> float:
        repetitions = min(repetitions_by_level(self.work.plan).values(), default=np.inf)
        keying = len(product.members) * (_pool_cost(self.work.plan) + repetitions * ENTRY_COST)
        return self.work.stages_share(product) / 2 + keying

    def prepare(self, product: Product) -> Prepared:
        levels = BucketLevels(self.work, product)
        # Its forecast is the least sure, and it misses more than the scan, so hashing has to win clearly.
        return Prepared(self.work.stages_share(product) + 1.3 * levels.cost, levels.tasks)


def _pool_cost(plan: TilePlan) -> float:
    return 0 if plan.prefilter is not None and plan.prefilter.is_pool else Pool.of(plan.family).cost


class BucketLevels:
    """The levels that one bucket opens, chosen from a sample of it, and what they will cost."""

    def __init__(self, work: Workspace, product: Product) -> None:
        self._work, self._product, plan = work, product, work.plan
        self._repetitions = ({} if plan.method == "hash" else {0: 1}) | repetitions_by_level(plan)
        sample = product.thinned(_ESTIMATE_POINTS, plan.seed)
        levels, hashes = list(self._repetitions), self._estimating_hashes(sample)
        partners = self._partners(sample, hashes, levels)
        # Small buckets are scanned more slowly for each pair than long runs are.
        pair_costs = np.full(len(levels), 1.3 * plan.head_cost or plan.check_cost)
        close, checked = self._close_pairs(sample, hashes, levels)
        colliding = partners.sum(axis=1) / 2 / sample.pairs
        pair_costs += np.minimum(close / (colliding + 1e-30), 1) * (_CLOSE_COST + plan.rest_cost)
        self._pair_costs = dict(zip(levels, pair_costs.tolist(), strict=True))

        weights = np.full(len(sample.members), len(product.left) / len(sample.left))
        if product.right is not None and sample.right is not None:
            weights[len(sample.left) :] = len(product.right) / len(sample.right)
        partners *= product.pairs / sample.pairs / weights
        self.open, cost = self._cheapest_levels(partners, weights)
        index = levels.index(self.open[0])
        #: How often pairs that pass the prefilter's head are expected to collide, if the first level is the only one.
        self.close_collisions = float(close[index]) * self._repetitions[self.open[0]] * product.pairs
        cost += float(checked[index]) * product.pairs * plan.check_cost + len(product.members) * _pool_cost(plan)
        self.cost = cost if self.open != [0] else np.inf

    def _estimating_hashes(self, product: Product) -> np.ndarray:
        work, members = self._work, product.members
        pool, seed = Pool.of(work.plan.family, estimating=True), seeds.derive(work.plan.seed, "estimate")
        return pool.fill(work.points, seed, work.threads if len(members) > 2000 else 1, members)

    def _partners(self, product: Product, hashes: np.ndarray, levels: list[int]) -> np.ndarray:
        """(levels, members): each member's mean number of partners in a bucket."""
        plan, members, active = self._work.plan, product.renumbered.members, product.active_roles
        pool, seed = Pool.of(plan.family, estimating=True), seeds.derive(plan.seed, "estimate")

        def at(level: int) -> np.ndarray:
            subsets = _subsets(seed, pool.size, level, _ESTIMATE_REPETITIONS)
            if level:
                entries = buckets.pool_entries(hashes, pool.bits, subsets, members, active)
            else:
                entries = np.tile(entries_of(0, active, members), (len(subsets), 1))
            entries.sort()
            partners = np.zeros(len(members), np.float32)
            for repetition in entries:
                buckets.add_partners(repetition, partners)
            return partners / _ESTIMATE_REPETITIONS

        return np.array(parallel.each(at, levels, self._work.threads if len(members) > 2000 else 1))

    def _close_pairs(self, sample: Product, hashes: np.ndarray, levels: list[int]) -> np.ndarray:
        """Two shares of all pairs, for each level.

        The first pass the prefilter's head and collide in one repetition: they cost their second stage again in each.
        The second pass both stages and collide in any repetition: they cost one exact score.
        """
        plan, shares = self._work.plan, np.zeros((2, len(levels)))
        if not plan.head_cost:
            return shares
        most = int(np.clip(math.sqrt(_CLOSE_PAIRS / plan.passing), 256, 2048))
        positions = sample.renumbered.thinned(most, plan.seed)
        members = sample.members
        few = Product(members[positions.left], None if positions.right is None else members[positions.right])
        (head, rest, _), count, total = self._work.of(few).stages, len(few.left), len(few.members)
        pair_range = np.array([[0, count, 0 if few.right is None else count, total]], np.int32)
        passing = checks.scan(head, None, np.arange(total, dtype=np.uint64), pair_range)
        left, right = map(np.concatenate, zip(*passing, strict=True))
        stride = len(left) // _CLOSE_PAIRS + 1
        left, right, own = left[::stride].copy(), right[::stride].copy(), hashes[positions.members]
        pool, apart = Pool.of(plan.family, estimating=True), own[left] ^ own[right]
        agreeing = pool.size - (np.bitwise_count(apart) if pool.bits == 1 else apart > 0).sum(axis=1, dtype=np.int64)
        # A key is a random subset of the hashes, and collides if a pair agrees in all of it.
        chances = np.array([[math.comb(n, k) / math.comb(pool.size, k) for n in range(pool.size + 1)] for k in levels])
        ever = 1 - (1 - chances) ** np.array([[self._repetitions[level]] for level in levels])
        for row, chance, pairs in ((0, chances, agreeing), (1, ever, agreeing[checks.passes(rest, left, right)])):
            shares[row] = (chance * np.bincount(pairs, minlength=pool.size + 1)).sum(axis=1) * stride / few.pairs
        return shares

    def _own_costs(self, partners: np.ndarray, levels: list[int]) -> np.ndarray:
        repetitions = np.array([[self._repetitions[level]] for level in levels], np.float32)
        pair_costs = np.array([[self._pair_costs[level]] for level in levels], np.float32)
        return repetitions * (ENTRY_COST + partners * pair_costs / 2)

    def _cheapest_levels(self, partners: np.ndarray, weights: np.ndarray) -> tuple[list[int], float]:
        """Starts from the best single level, and opens more while that pays for their passive points."""
        levels = list(self._repetitions)
        own, entry_costs = self._own_costs(partners, levels), ENTRY_COST * np.array(list(self._repetitions.values()))

        def cost(indexes: list[int]) -> float:
            chosen, total = own[indexes].argmin(axis=0), 0.0
            for position, index in enumerate(indexes):
                active, passive = weights * (chosen == position), float(weights @ (chosen > position))
                # Among active points a pair's cost is shared; with a passive partner it is not.
                total += float(own[index] @ active) * (1 + passive / (passive + active.sum() + 1e-9))
                total += passive * entry_costs[index]
            return total

        best = [int((own @ weights).argmin())]
        least = cost(best)
        while len(best) < len(levels) and least > 1e8:
            trials = [sorted([*best, index]) for index in range(len(levels)) if index not in best]
            lower, indexes = min((cost(indexes), indexes) for indexes in trials)
            if lower > 0.9 * least:
                break
            best, least = indexes, lower
        return [levels[index] for index in best], least

    def tasks(self) -> Iterator[Task]:
        members, active_roles = self._product.members, self._product.active_roles
        chosen = np.zeros(len(members), np.int64)
        if len(self.open) > 1:
            partners = self._partners(self._product, self._estimating_hashes(self._product), self.open)
            chosen = self._own_costs(partners, self.open).argmin(axis=0)
        for position, level in enumerate(self.open):
            alive = chosen >= position
            if np.any(chosen == position):
                yield from self._level_tasks(level, members[alive], active_roles[alive] + (chosen[alive] > position))

    def _level_tasks(self, level: int, members: np.ndarray, member_roles: np.ndarray) -> Iterator[Task]:
        work = self._work
        if level == 0:
            for one, other in roles.MEETINGS:
                right = None if one == other else members[member_roles == other]
                product = Product(members[member_roles == one], right)
                if product.pairs:
                    yield from scan.tasks(work, product)
            return

        pool, hashes = Pool.of(work.plan.family), _pool_hashes(work)
        subsets = _subsets(seeds.derive(work.plan.seed, "keys"), pool.size, level, self._repetitions[level])
        in_subset = np.zeros((len(subsets), pool.size), bool)
        np.put_along_axis(in_subset, subsets, True, axis=1)
        masks = np.packbits(np.repeat(in_subset, pool.bits, axis=1), axis=1, bitorder="little").view(np.uint64)
        at_once = max(_ENTRIES_PER_TASK // len(members), 1)

        def repetitions_from(first: int) -> Task:
            entries = buckets.pool_entries(hashes, pool.bits, subsets[first : first + at_once], members, member_roles)
            entries.sort()
            for x, y in work.scan(entries, buckets.pair_ranges_of(entries)):
                left, right = points_at(entries, x), points_at(entries, y)
                own = buckets.first_in_pool(hashes.view(np.uint64), masks, first + x // len(members), left, right)
                yield left[own], right[own]

        yield from map(repetitions_from, range(0, len(subsets), at_once))


def _pool_hashes(work: Workspace) -> np.ndarray:
    plan = work.plan
    if plan.prefilter is not None and plan.prefilter.is_pool and work.stages.rest is not None:
        return work.stages.rest.rows.view(np.uint8)
    if work.pool is None:
        work.pool = Pool.of(plan.family).fill(work.points, seeds.derive(plan.seed, "pool"), work.threads)
    return work.pool
