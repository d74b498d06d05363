"""Chooses the levels to open, and shares the allowed misses between routing and the tiles."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from beamjoin.core import seeds
from beamjoin.core.points import Points
from beamjoin.errors import InputError
from beamjoin.lsh import tiling
from beamjoin.lsh.bits import bucket_ids
from beamjoin.lsh.levels import Levels, full_levels, mean_collision
from beamjoin.metrics.base import Metric
from beamjoin.phases.estimate_levels.cost_model import Forecast, RoutingSimulation, level_zero
from beamjoin.phases.estimate_levels.partners import BucketSizes, sampled_levels
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.estimate_levels.profile import Profile, Sample
from beamjoin.settings import Settings
from beamjoin.tile.tile_plan import TilePlan, choose_tile_plan

LARGEST_SAMPLE = 32768
FLOOD_OF_PAIRS = 1e9
_ROUTING_SHARE = 0.5
#: One more level has to save this share of the cost, or it may be the sample's noise.
_WORTHWHILE = 0.05
#: Forecasts are off by about this share, so costs that close are a tie, and the fewest copies win it.
_TIE = 0.15


def sample_size(partitions: int) -> int:
    """Enough to see the buckets that matter for routing, which hold about one partition's share of the points."""
    return min(max(8 * partitions, 2048), LARGEST_SAMPLE)


def make_plan(profile: Profile, metric: Metric, settings: Settings, self_join: bool) -> Plan:
    sides = 1 if self_join else 2
    profile.fit(profile.totals)
    samples = [sample for sampler in profile.samplers[:sides] if (sample := sampler.result()) is not None]
    plan = Plan(
        metric,
        settings,
        profile.totals[:sides],
        samples,
        sample_bytes=sum(s.points.nbytes + 16 * len(s) for s in samples),
    )
    if not plan.all_pairs:
        return plan
    plan = dataclasses.replace(
        plan,
        sample_scales=tuple(side.points / len(sample) for side, sample in zip(plan.totals, samples, strict=True)),
        ceiling=samples[0].ceiling,
        has_blocking_keys=samples[0].blocking_keys is not None,
    )

    seed, miss = settings.seed, 1 - settings.recall
    mixed = _mixed(samples)
    family = metric.family(mixed, seeds.derive(seed, "family"))
    if not 0 <= family.p1 <= 1:
        raise InputError(f"{type(family).__name__}.p1 must be a probability, got {family.p1!r}")
    partitions = _partitions_for_kappa(plan)
    tile_plan_for = functools.partial(
        choose_tile_plan,
        metric,
        family,
        mixed,
        plan.all_pairs * _share_that_meets(samples),
        plan.points,
        seeds.derive(seed, "tile"),
    )
    tile_plan = tile_plan_for(miss, settings.tile_method)

    p2 = mean_collision(family, [side.points for side in samples], seeds.derive(seed, "p2")) if partitions > 1 else None
    full = full_levels(family.p1, p2, partitions, _ROUTING_SHARE * miss) if p2 else Levels()
    levels, forecast = _open_levels(plan, full, tile_plan)
    audited = profile.audited.result()
    plan = dataclasses.replace(
        plan,
        kappa=full.numbers[-1],
        p2=p2,
        levels=levels,
        tile_plan=dataclasses.replace(tile_plan, miss=miss - levels.worst_miss(family.p1)),
        forecast=forecast,
        audited=audited,
        exact_tile_plan=None if audited is None else tile_plan_for(0, "cheapest"),
    )
    plan = dataclasses.replace(plan, flood=_flood(plan))
    if len(levels) == 1 or settings.estimator != "sampled":
        return plan
    trial = sampled_levels(levels)
    buckets = [bucket_ids(plan.hashes_of(side.points, trial, "estimate"), side.blocking_keys) for side in samples]
    return dataclasses.replace(plan, sample_sizes=[BucketSizes.of(side) for side in buckets])


def _share_that_meets(samples: list[Sample]) -> float:
    """The share of all pairs whose rows have the same blocking key."""
    ours, theirs = samples[0].all_blocking_keys(), np.sort(samples[-1].all_blocking_keys())
    within = int((np.searchsorted(theirs, ours, "right") - np.searchsorted(theirs, ours)).sum())
    selves = len(ours) if len(samples) == 1 else 0
    return (within - selves + 1) / (len(ours) * len(theirs) - selves + 1)


def _flood(plan: Plan) -> float:
    if plan.all_pairs <= FLOOD_OF_PAIRS:
        return 0
    pairs, scale = plan.sampled_pairs(512)
    if pairs < 50:
        pairs, scale = plan.sampled_pairs(4096) if scale > FLOOD_OF_PAIRS / 50 else (0, 0)
    return pairs * scale if pairs >= 3 and pairs * scale > FLOOD_OF_PAIRS else 0


def _mixed(samples: list[Sample]) -> Points:
    """The first points of all samples, in the order of their priorities."""
    parts = [side.points.slice(0, min(len(side), 1024)) for side in samples]
    if len(parts) == 1:
        return parts[0]
    priorities = np.concatenate([side.priorities[: len(part)] for side, part in zip(samples, parts, strict=True)])
    return Points.concatenate(parts).take(np.argsort(priorities))


def _partitions_for_kappa(plan: Plan) -> int:
    """Data that outgrows a tile makes a grid at level 0 as if there were more workers, so deeper levels may pay."""
    size = sum(side.point_bytes for side in plan.totals) + plan.points * tiling.POINT_OVERHEAD
    return max(plan.settings.partitions or 1, math.ceil(size / plan.settings.tile_cap) ** 2)


def _open_levels(plan: Plan, full: Levels, tile_plan: TilePlan) -> tuple[Levels, Forecast]:
    settings = plan.settings
    limits = settings.partitions or 1, settings.tile_cap
    if len(full) == 1 or settings.strategy == "all-pairs":
        return Levels(), level_zero(tile_plan, plan.totals, *limits)

    simulation = RoutingSimulation(full, tile_plan, plan.samples, plan.totals, seeds.derive(settings.seed, "rehearsal"))
    forecast = functools.cache(lambda indexes: simulation.forecast(indexes, *limits))
    every = tuple(range(len(full)))

    def grown(indexes: tuple[int, ...]) -> tuple[int, ...]:
        trials = [tuple(sorted((*indexes, index))) for index in every if index not in indexes]
        best = min(trials, key=lambda trial: forecast(trial).cost, default=indexes)
        return grown(best) if forecast(best).cost < (1 - _WORTHWHILE) * forecast(indexes).cost else indexes

    if settings.strategy == "adaptive":
        singles = [(index,) for index in every]
        starts = sorted({min(singles, key=lambda indexes: forecast(indexes).cost), singles[0], singles[-1]})
        costs = {
            indexes: forecast(indexes).cost * (1 + _WORTHWHILE) ** len(indexes)
            for indexes in (*singles, *map(grown, starts))
        }
        tied = [indexes for indexes, cost in costs.items() if cost <= (1 + _TIE) * min(costs.values())]
        indexes = min(tied, key=lambda indexes: (forecast(indexes).copies, costs[indexes]))
    else:
        indexes = every if settings.strategy == "paper" else every[-1:]
    return full.only(indexes), forecast(indexes)
