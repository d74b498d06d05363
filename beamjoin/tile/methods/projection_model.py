"""What the planner fits for the projection filter: cells that order the points, their angles, and some designs.

All of it comes from whole-number products, so every CPU fits the same. It steers the work, and no bound rests on it.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beamjoin.core.points import Points
from beamjoin.kernels import hashing, projection
from beamjoin.metrics.features import Ball
from beamjoin.tile.methods import projection_bounds as bounds

#: Points whose lengths are within this share of each other lie together, so that a run's rule suits all its pairs.
BAND = 1 / 16
_DIRECTIONS = (128, 256, 512, 1024)
_CUTOFFS = (0.0, 0.4, 0.8, 1.2)
_CELLS = 64
#: The share of the misses that cones may spend, where there are any.
_CONE_SHARE = 0.4
_TRIAL_POINTS = 512
#: Beyond this width, rounding moves a projection by more than ``projection_bounds`` allows for.
WIDEST = 1 << 14


class Design(NamedTuple):
    """One choice of parameters for the projection filter, with its cycles for each point and for each pair.

    Attributes:
        directions: Those that rows pick from. With none, all pairs meet the codes, and none is missed.
        cones: The share of all cones at which a column stands. At 1 there are no cones.
        passing: The share of all pairs whose codes are expected to be compared one by one.
        close_cost: The part of ``pair_cost`` that close pairs cause: their codes and their exact scores.
        fewest: The pairs for each point below which a cone has too few rows to fill runs of like lengths.
    """

    directions: int
    cutoff: float
    cones: float
    point_cost: float
    pair_cost: float
    passing: float
    close_cost: float
    fewest: float

    def cost(self, pairs: float, points: float) -> float:
        return pairs * self.pair_cost + points * self.point_cost


@dataclass(frozen=True, eq=False)
class ProjectionModel:
    """What the planner has fitted for the projection filter.

    Attributes:
        centres: The cells' directions from the ball's centre, as panels.
        angles: Of the pairs whose lengths allow them to be near, the share in each angle bin.
        widest: The share of all pairs that would be near up to each angle bin. The rest differ too much in length.
    """

    ball: Ball
    centres: np.ndarray
    angles: np.ndarray
    widest: np.ndarray
    designs: tuple[Design, ...]

    @staticmethod
    def fit(ball: Ball, sample: Points, pairs: float, points: float, miss: float, check_cost: float) -> ProjectionModel:
        rows, lengths, radius = ball.apply(sample)
        whole, width, count = hashing.quantize(rows, lengths), sample.width, min(len(sample), _TRIAL_POINTS)
        code_width = projection.code_width(width)
        terms = np.empty((count, 3), np.float32)
        projection.encode(rows[:count], radius[:count], np.empty((count, code_width), np.int8), terms)

        one, other = np.triu_indices(count, 1)
        cosines = hashing.project(whole[:count], hashing.panels_of(whole[:count].T))[one, other] / hashing.QUANTUM**2
        lengths, radius, coded = (column[:count].astype(float) for column in (lengths, radius, terms[:, 2]))
        gaps, scales = (lengths[one] - lengths[other]) ** 2, 2 * lengths[one] * lengths[other] + 1e-60
        slack = ((radius[one] + radius[other]) ** 2 - gaps) / scales * (1 + BAND)
        true_bins, rule_bins = len(bounds.COSINES), projection.ANGLE_BINS + 1
        binned = _angle_bins(1 - cosines, true_bins) * rule_bins + _angle_bins(slack, rule_bins)
        shares = np.bincount(binned[slack >= 0], minlength=true_bins * rule_bins) / max(len(one), 1)
        shares = shares.reshape(len(bounds.COSINES), -1)
        angles, widest = shares.sum(axis=1) / (shares.sum() + 1e-30), shares.sum(axis=0)
        checked = gaps + scales * (1 - cosines) <= (coded[one] + coded[other]) ** 2
        checks = check_cost * (int(checked.sum()) + 0.1) / (len(one) + 1)

        shortest, longest = np.sort(lengths)[[count // 20, count * 19 // 20]] + 1e-30
        fewest = 1.5 * bounds.CONE_DIRECTIONS * projection.RUN * (2 + math.log(longest / shortest) / BAND)

        def design(directions: int, cutoff: float, cones: float, lost: np.ndarray | None) -> Design:
            rules, passing = bounds.without_top_directions(code_width), 0.0
            if lost is not None:
                rules = bounds.rules_for(lost, directions, _rules_miss(miss, cones), angles, code_width, cones)
                passing = bounds.passing_share(lost, rules.table, shares)
            close_cost = passing * bounds.code_cost(code_width) + checks
            pair_cost = float((rules.costs * widest).sum()) + close_cost
            projecting = 1.5 + width * bounds.PRODUCT_COST
            point_cost = 1000 + 4 * width + (directions + _CELLS) * projecting
            if cones < 1:
                point_cost += bounds.CONE_DIRECTIONS * (15 + projecting + 2 * cones * (70 + directions / 6))
            return Design(directions, cutoff, cones, point_cost, pair_cost, passing, close_cost, fewest * (cones < 1))

        def cost(own: Design) -> float:
            return own.cost(pairs, points)

        designs = [design(0, 0, 1, None)]
        # Clusters crowd some cones, so that more pairs meet there than the share says.
        coned = 1.15 * bounds.open_share(cone_cutoffs(miss)[widest_angle_bins(lengths, radius)])
        for directions in _DIRECTIONS if miss > 0 else ():
            least = min(map(cost, designs))
            losses = {cutoff: bounds.losses(directions, cutoff, rough=True) for cutoff in _CUTOFFS}
            for cones in (1, coned) if coned < 0.7 and pairs >= fewest * points else (1,):
                designs.append(min((design(directions, at, cones, losses[at]) for at in _CUTOFFS), key=cost))
            if min(map(cost, designs)) == least:
                break  # a tile has no more pairs for each point than the whole join
        return ProjectionModel(ball, _centres(whole), angles, widest, tuple(designs))

    def design_for(self, pairs: float, points: float) -> Design:
        return min(self.designs, key=lambda design: (pairs < design.fewest * points, design.cost(pairs, points)))

    def rules(self, design: Design, miss: float) -> np.ndarray:
        code_width = projection.code_width(len(self.ball.frame.center))
        if not design.directions:
            return bounds.without_top_directions(code_width).table
        lost, cones = bounds.losses(design.directions, design.cutoff), design.cones
        miss = _rules_miss(miss, cones)
        rules_for = functools.partial(bounds.rules_for, lost, design.directions, miss, self.angles, code_width, cones)
        # Rules that few pairs need may not make every point list more top directions.
        usual = np.cumsum(self.widest) - self.widest <= 0.98 * self.widest.sum()
        return rules_for(max(int(rules_for().table[usual, 0].max()), 16)).table


def _rules_miss(miss: float, cones: float) -> float:
    return miss if cones == 1 else (1 - _CONE_SHARE) * miss


def cone_cutoffs(miss: float) -> np.ndarray:
    return bounds.cone_cutoffs(_CONE_SHARE * miss)


def widest_angle_bins(lengths: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The angle bin of the widest angle between each point and any that is near it: that of a tangent to its ball."""
    sines = np.minimum(2.01 * radius.astype(float) / np.maximum(lengths, 1e-30), 1)
    return np.ceil(projection.ANGLE_BINS * sines / np.sqrt(1 + np.sqrt(1 - sines**2))).astype(np.intp)


def _angle_bins(slack: np.ndarray, angle_bins: int) -> np.ndarray:
    """The angle bins of some angles, from one minus their cosines."""
    return np.ceil(projection.ANGLE_BINS * np.sqrt(slack.clip(0, 4))).clip(0, angle_bins - 1).astype(np.intp)


def _centres(whole: np.ndarray) -> np.ndarray:
    """A few rounds of k-means on directions."""
    centres = whole[:_CELLS]
    for _ in range(2):
        cells = hashing.project(whole, hashing.panels_of(centres.T))[:, : len(centres)].argmax(axis=1)
        order = np.argsort(cells, kind="stable")
        sums = np.add.reduceat(whole[order], np.unique(cells[order], return_index=True)[1], dtype=np.int32)
        centres = hashing.quantize(*hashing.standardize(sums.astype(float), True, np.zeros(whole.shape[1]), 1))
    return hashing.panels_of(centres.T)
