"""The cost model: routing is played through on the sample, and the result is scaled to the whole input.

Costs are in CPU cycles. The weights are constants, so that every run on any machine makes the same plan.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beamjoin.core import seeds
from beamjoin.lsh import roles, tiling
from beamjoin.lsh.bits import bucket_ids
from beamjoin.lsh.levels import Levels
from beamjoin.phases.estimate_levels import partners
from beamjoin.phases.estimate_levels.profile import Sample, Totals
from beamjoin.tile.tile_plan import TilePlan

#: A shuffle moves about 130 MB a second on one core.
BYTE_COST = 20.0
#: What a key takes on its way to the filter, and what it takes on the way back if it is kept.
KEY_BYTES, ROUTE_BYTES = 24, 24
#: Cycles to sort a key, on both sides of those shuffles.
KEY_COST = 400.0
#: Cycles to route a copy, and to gather and sort it in its tile.
COPY_COST = 1000.0
#: The share of copies that a tile hashes again, because they are in a pair that passes the prefilter.
_REHASHED = 0.25
#: A few hashes make most of the big buckets, so a simulation tries up to so many repetitions, within so many keys.
_MOST_TRIALS, _TRIAL_KEYS = 48, 1 << 22


@dataclass(frozen=True)
class Forecast:
    """What a set of open levels is expected to do."""

    points_per_level: dict[int, int]
    keys: float
    candidates: float
    copies: float
    tiles: float
    tile_points: float  # in a large tile
    shuffle_bytes: float
    cost: float


def level_zero(tile_plan: TilePlan, totals: list[Totals], partitions: int, tile_bytes: int) -> Forecast:
    """The forecast for level 0 alone, which needs no sample."""
    counts = np.zeros((1, roles.ROLES), np.int64)
    counts[0, _first_roles(len(totals))] = [side.points for side in totals]
    level = _LevelForecast(counts, np.ones(1), float(roles.pairs_in(counts)[0]), 0, int(counts.sum()), 0)
    return _summarise(Levels(), [level], tile_plan, totals, partitions, tile_bytes)


def _first_roles(sides: int) -> list[int]:
    return [roles.SELF_ACTIVE] if sides == 1 else [roles.LEFT_ACTIVE, roles.RIGHT_ACTIVE]


@dataclass(frozen=True)
class _LevelForecast:
    """What one open level is expected to hold."""

    counts: np.ndarray  # (buckets, roles) in the whole input, for the buckets with partners in the sample
    weights: np.ndarray  # the buckets that each of those stands for
    candidates: float
    scattered: float  # kept keys in buckets too small for the sample to see
    active: int
    keys: float


class _Tiling(NamedTuple):
    """How the kept keys are expected to be dealt to tiles."""

    kept_keys: float
    copies: float
    tiles: float
    tile_points: float


class RoutingSimulation:
    """Routing played through on the sample: its buckets at every level, under the estimate's hashes."""

    def __init__(
        self, levels: Levels, tile_plan: TilePlan, samples: list[Sample], totals: list[Totals], seed: int
    ) -> None:
        self._levels, self._tile_plan, self._totals = levels, tile_plan, totals
        sizes = [len(side) for side in samples]
        trials = min(_TRIAL_KEYS // (sum(sizes) * (len(levels) - 1)), _MOST_TRIALS)
        self._trial = partners.sampled_levels(levels, max(trials, partners.SAMPLED_REPETITIONS))
        buckets = [
            bucket_ids(self._trial.hashes(tile_plan.family, side.points, seed), side.blocking_keys) for side in samples
        ]
        self._roles = np.repeat(_first_roles(len(samples)), sizes)
        self._scales = np.repeat([side.points / size for side, size in zip(totals, sizes, strict=True)], sizes)
        self._role_scales = np.ones(roles.ROLES)
        self._role_scales[self._roles] = self._role_scales[self._roles + 1] = self._scales
        # For each (point, column): its bucket, numbered from 0.
        self._buckets = np.unique(np.concatenate(buckets), return_inverse=True)[1].reshape(sum(sizes), -1)

        found = self._partners(np.ones(sum(sizes), bool))
        partner_scales = np.repeat(self._scales[[-1, 0]][: len(sizes)], sizes)[:, None]
        self._mean_partners = partners.mean_partners(found, self._trial) * partner_scales
        self._lone = found == 0
        quarter = seeds.scramble(np.arange(len(found)), seed) % 4 == 0
        self._survival = self._extrapolate(self._partners(quarter) == 0, float(partner_scales.mean()))

    def _partners(self, among: np.ndarray) -> np.ndarray:
        """For each (point, column) of the sample: its partners among these points."""
        found = np.empty(self._buckets.shape, np.int64)
        for role in np.unique(self._roles):
            ours = self._roles == role
            theirs = among & (ours if role == roles.SELF_ACTIVE else ~ours)
            counts = np.bincount(self._buckets[theirs].ravel(), minlength=self._buckets.size)
            found[ours] = counts[self._buckets[ours]] - theirs[ours, None]
        return found

    def _extrapolate(self, lone_in_quarter: np.ndarray, scale: float) -> np.ndarray:
        """For each level: the chance that a key without a partner in the sample has one in the whole input.

        The odds of having a partner grow about as a power of the number of points. A quarter of the sample
        gives the power.
        """
        lone, fewer = (
            (partners.mean_partners(keys.sum(axis=0, keepdims=True), self._trial)[0] + 0.1) / (len(keys) + 0.2)
            for keys in (self._lone, lone_in_quarter)
        )
        odds = (1 - lone) / lone
        power = np.clip(np.log(odds * fewer / (1 - fewer)) / math.log(4), 0.3, 1)
        return 1 - 1 / (1 + odds * scale**power) / lone

    def forecast(self, indexes: tuple[int, ...], partitions: int, tile_bytes: int) -> Forecast:
        """What happens when just the levels with these indexes are open."""
        levels = self._levels.only(indexes)
        chosen = np.array(indexes)[partners.best_level_indexes(self._mean_partners[:, indexes], levels)]
        forecasts = [self._level(index, chosen) for index in indexes]
        return _summarise(levels, forecasts, self._tile_plan, self._totals, partitions, tile_bytes)

    def _level(self, index: int, chosen: np.ndarray) -> _LevelForecast:
        alive, active = chosen >= index, chosen == index
        weight = self._levels.repetitions[index] / self._trial.repetitions[index]
        seen = self._seen_buckets(index, alive, active)
        keys = float(self._scales[alive].sum()) * self._levels.repetitions[index] * bool(self._levels.numbers[index])
        return _LevelForecast(
            counts=np.rint(seen * self._role_scales).astype(np.int64),
            weights=np.full(len(seen), weight),
            candidates=float(roles.pairs_in(seen).sum()) * self._scales[0] * self._scales[-1] * weight,
            scattered=self._scattered_keys(index, alive, active) * weight,
            active=round(float(self._scales[active].sum())),
            keys=keys,
        )

    def _seen_buckets(self, index: int, alive: np.ndarray, active: np.ndarray) -> np.ndarray:
        """(buckets, roles) of sampled points, for the buckets that the filter would keep of the sample alone."""
        columns = self._trial.level_indexes == index
        point, column = np.nonzero(~self._lone[:, columns] & alive[:, None])
        buckets, bucket = np.unique(self._buckets[:, columns][point, column], return_inverse=True)
        cell = bucket * roles.ROLES + (self._roles + ~active)[point]
        seen = np.bincount(cell, minlength=len(buckets) * roles.ROLES).reshape(-1, roles.ROLES)
        seen *= roles.with_partners(seen)
        return seen[seen.any(axis=1)]

    def _scattered_keys(self, index: int, alive: np.ndarray, active: np.ndarray) -> float:
        """The keys that are alone in the sample but not in the input. A passive one needs an active partner."""
        kept = self._survival[index] * np.where(active, 1, alive * active.sum() / max(alive.sum(), 1))
        return float(self._lone[:, self._trial.level_indexes == index].sum(axis=1) @ (kept * self._scales))


def _summarise(
    levels: Levels, forecasts: list[_LevelForecast], tile_plan: TilePlan, totals: list[Totals], *limits: int
) -> Forecast:
    points = max(sum(side.points for side in totals), 1)
    point_bytes = sum(side.point_bytes for side in totals) / points
    keys, candidates = sum(level.keys for level in forecasts), sum(level.candidates for level in forecasts)
    kept, copies, tiles, tile_points = _tile(forecasts, points, _copy_bytes(totals), *limits)

    shuffle_bytes = keys * KEY_BYTES + min(kept, keys) * ROUTE_BYTES + copies * (point_bytes + tiling.POINT_OVERHEAD)
    routing = shuffle_bytes * BYTE_COST + keys * KEY_COST + _hashes(levels, points, copies) * tile_plan.family.cost
    in_tiles = tile_plan.tile_cost(candidates, copies, point_bytes, _met(levels, tile_plan, totals))
    cost = routing + copies * COPY_COST + in_tiles
    per_level = {depth: level.active for depth, level in zip(levels.numbers, forecasts, strict=True)}
    return Forecast(per_level, keys, candidates, copies, tiles, tile_points, shuffle_bytes, cost)


def _met(levels: Levels, tile_plan: TilePlan, totals: list[Totals]) -> float:
    """All pairs, times the repetitions in which a close one collides."""
    pairs = totals[0].points ** 2 / 2 if len(totals) == 1 else totals[0].points * totals[1].points
    return pairs * levels.repetitions[0] * tile_plan.family.p1 ** levels.numbers[0]


def _copy_bytes(totals: list[Totals]) -> np.ndarray:
    """The mean size of a copy, for each role."""
    means = [side.point_bytes / max(side.points, 1) + tiling.POINT_OVERHEAD for side in totals]
    return np.repeat([means[0], means[0], means[-1]], 2)


def _hashes(levels: Levels, points: int, copies: float) -> float:
    """For routing, for the estimate, and in the tiles, for the copies whose pairs may have collided earlier."""
    routing, estimate = max(levels.repetitions), partners.SAMPLED_REPETITIONS * (len(levels) > 1)
    return levels.numbers[-1] * (points * (routing + estimate) + _REHASHED * copies * routing)


def _tile(
    forecasts: list[_LevelForecast], points: int, copy_bytes: np.ndarray, partitions: int, tile_bytes: int
) -> _Tiling:
    """Splits the heavy buckets and packs the light ones, as JoinBuckets will."""
    counts, weights = (np.concatenate([getattr(level, name) for level in forecasts]) for name in ("counts", "weights"))
    scattered = sum(level.scattered for level in forecasts)
    kept = float(counts.sum(axis=1) @ weights) + scattered
    side = tiling.tile_side(sum(level.candidates for level in forecasts), kept, points, partitions)
    stripes = tiling.stripes_of(counts, counts * copy_bytes, side, tile_bytes)
    tile_points = min(2 * side, tile_bytes / float(copy_bytes.mean()), points)

    is_light = ~stripes.any(axis=1)
    light = float(counts[is_light].sum(axis=1) @ weights[is_light]) + scattered
    light_tiles = math.ceil(light / max(min(tiling.LIGHT_FILL * side, tile_points), 1))
    copies = _packed_copies(light, light_tiles, points) + float(tiling.grid_copies(counts, stripes) @ weights)
    return _Tiling(kept, copies, light_tiles + float(tiling.grid_starts(stripes)[:, -1] @ weights), tile_points)


def _packed_copies(keys: float, tiles: int, points: int) -> float:
    """A point travels once to a tile, however many of its buckets are packed there."""
    each = max(keys / points, 1)
    return keys * min(tiles * (1 - (1 - 1 / tiles) ** each) / each, 1) if tiles else 0
