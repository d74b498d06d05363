"""What all tiles of a join share: the metric, its best prefilter, their costs, and the misses a tile may spend."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.kernels import Stage, checks
from beamjoin.kernels.trees import BoxTree
from beamjoin.metrics.base import HashFamily, Metric, Prefilter, Stages
from beamjoin.metrics.features import Euclidean
from beamjoin.tile.methods.projection_model import WIDEST, ProjectionModel

#: Cycles to key, sort and fetch one point for one repetition.
ENTRY_COST = 160.0
#: Cycles to count, rank and index one token.
TOKEN_COST = 40.0
#: Below so many cycles of exact checks, looking for a prefilter takes longer than it saves.
_WORTH_A_PREFILTER = 2e7
#: The same for the projection filter, in cycles of the scan.
_WORTH_A_PROJECTION_MODEL = 2e8
#: With fewer pairs than this for each point, buckets are too small for the projection filter.
_FILTERED_PAIRS = 1000
_TRIAL_POINTS = 512
_PREFILTER_SHARE = 0.3


@dataclass(frozen=True)
class TilePlan:
    """What the planner has decided for all the tiles of a join.

    Attributes:
        miss: The chance with which a bucket may lose one of its near pairs, prefilter and hashing together.
        method: One of ``settings.TILE_METHODS``.
        check_cost: Cycles for an exact score.
        head_cost: Cycles for a pair in the prefilter's head stage.
        passing: The share of all pairs that pass the head.
        passing_cost: Cycles for all that follows, for such a pair.
            rest_cost: The part of that which comes before the exact score.
            projection_model: What the projection filter needs, where it may pay. It takes the prefilter's place, and so
                may spend all of ``miss``.
            index_rates: Cycles for each point and for each pair in the metric's own index, if it has one.
    """

    metric: Metric
    family: HashFamily
    seed: int
    miss: float
    method: str
    check_cost: float
    prefilter: Prefilter | None = None
    head_cost: float = 0.0
    passing: float = 1.0
    passing_cost: float = 0.0
    rest_cost: float = 0.0
    projection_model: ProjectionModel | None = None
    index_rates: tuple[float, float] | None = None

    @property
    def pair_cost(self) -> float:
        return self.head_cost + self.passing * self.passing_cost

    @property
    def prefilter_miss(self) -> float:
        return 0.0 if self.prefilter is None or self.prefilter.exact else _PREFILTER_SHARE * self.miss

    @property
    def hashing_miss(self) -> float:
        return self.miss - self.prefilter_miss

    def tile_cost(self, candidates: float, copies: float, point_bytes: float, met: float = 0) -> float:
        """Cycles for all tiles, which hold so many copies of points of this mean size, and so many pairs in buckets.

        Routing thins out far pairs but repeats close ones. ``met`` is all pairs times the collisions of a close one.
        """
        scan = candidates * self.pair_cost
        if self.metric.prefix_shares() is not None:
            scan = min(scan, copies * TOKEN_COST * point_bytes / 8 + scan / 20)
        elif self.hashing_miss > 0:
            scan = min(scan, copies * 100 * ENTRY_COST + scan / 20)
        scan += copies * (self.prefilter.cost if self.prefilter else 0)
        if self.index_rates is not None:
            scan = min(scan, copies * self.index_rates[0] + candidates * self.index_rates[1])
        if self.projection_model is None or candidates < _FILTERED_PAIRS * copies:
            return scan
        design = self.projection_model.design_for(candidates, copies)
        repeats = max(met - candidates, 0) * design.close_cost
        return min(scan, design.cost(candidates, copies)) + repeats

    def stages(self, points: Points) -> Stages:
        if self.prefilter is None:
            return Stages()
        return self.prefilter.stages(points, seeds.derive(self.seed, "sieve"), self.prefilter_miss)


def choose_tile_plan(
    metric: Metric, family: HashFamily, sample: Points, pairs: float, points: float, seed: int, miss: float, method: str
) -> TilePlan:
    """The tile plan whose prefilter is cheapest for so many pairs among so many points like the sample."""
    check_cost = metric.check_cost(sample)
    best = TilePlan(metric, family, seed, miss, method, check_cost, passing_cost=check_cost)
    least = pairs * check_cost if method == "cheapest" else np.inf
    if least < _WORTH_A_PREFILTER:
        return best
    best = dataclasses.replace(best, index_rates=metric.index_rates(sample))
    trial = sample.slice(0, min(len(sample), _TRIAL_POINTS))
    for prefilter in metric.prefilters(sample, seeds.derive(seed, "sieves")):
        if prefilter.exact or miss > 0:
            plan, in_range = _try(dataclasses.replace(best, prefilter=prefilter), trial)
            cost = points * prefilter.cost + pairs * (plan.pair_cost - (1 - in_range) * plan.head_cost)
            if cost < least:
                best, least = plan, cost
    wanted = method in ("projection", "sift") or (method == "cheapest" and least > _WORTH_A_PROJECTION_MODEL)
    if wanted and isinstance(metric, Euclidean) and sample.kind == "vector" and sample.width <= WIDEST:
        model = ProjectionModel.fit(metric.ball(sample), sample, pairs, points, miss, check_cost)
        return dataclasses.replace(best, projection_model=model)
    return best


def _try(plan: TilePlan, trial: Points) -> tuple[TilePlan, float]:
    """Fills in the prefilter's costs, from other hashes than the join will use. Also gives ``share_in_range``."""
    head, rest, boxes = dataclasses.replace(plan, seed=seeds.derive(plan.seed, "trial")).stages(trial)
    count = len(trial)
    everyone = np.array([[0, count, 0, count]], np.int32)
    past_head = past_rest = 1
    for left, right in checks.scan(head, None, np.arange(count, dtype=np.uint64), everyone):
        past_head += len(left)
        past_rest += int(checks.passes(rest, left[::8].copy(), right[::8].copy()).sum()) * 8
    rest_cost = 15 + (0 if rest is None else 20 + rest.rows[0].nbytes / (1.5 if rest.norm == "short-l2" else 6))
    tried = dataclasses.replace(
        plan,
        rest_cost=rest_cost,
        head_cost=_head_cost(head),
        passing=past_head / (count * (count - 1) / 2 + 1),
        passing_cost=rest_cost + min(past_rest / past_head, 1) * plan.check_cost,
    )
    return tried, share_in_range(boxes, np.arange(count, dtype=np.int32), None, 4)


def _head_cost(head: Stage | None) -> float:
    return 0 if head is None else 0.05 + head.rows.shape[1] * {"bits": 0.5, "short-l2": 0.16}.get(head.norm, 0.13)


def share_in_range(boxes: Stage | None, left: np.ndarray, right: np.ndarray | None, leaf_size: int) -> float:
    """The share of these points' pairs that their boxes do not rule out."""
    if boxes is None:
        return 1.0
    ours = BoxTree(boxes, left, leaf_size)
    pair_ranges = ours.pair_ranges(ours if right is None else BoxTree(boxes, right, leaf_size), 0, ours.leaves)
    everyone = len(left) * ((len(left) - 1) / 2 if right is None else len(right))
    return float(pairs_of(pair_ranges).sum()) / max(everyone, 1)


def pairs_of(pair_ranges: np.ndarray) -> np.ndarray:
    """The number of pairs in each pair range."""
    a0, a1, b0, b1 = pair_ranges.T
    rows = (a1 - a0).astype(np.int64)
    return rows * (b1 - b0) - (a0 == b0) * (rows * (rows + 1) // 2)
