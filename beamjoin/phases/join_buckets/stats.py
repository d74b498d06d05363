"""The stats of a join and of a plan, as JSON-ready dictionaries. docs/output.md describes the keys."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from beamjoin.core import seeds
from beamjoin.exchange.counters import Counters, Least, Stats, check_counts
from beamjoin.kernels import isa
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.estimate_levels.planner import LARGEST_SAMPLE
from beamjoin.phases.join_buckets import audit
from beamjoin.settings import MEMORY_BYTES, READ_ONCE_BYTES

#: The loads of so many tiles are sampled, and so many of their quantiles are shown.
_SAMPLED_LOADS, _SHOWN_LOADS = 4096, 512
#: The stats that add up when a job has two joins.
_WORK = ("pairs", "short_pairs", "keys_emitted", "keys_kept", "heavy_keys", "candidates", "verified", "tiles")
_TRAFFIC = ("copies_shuffled", "key_bytes", "payload_bytes")
#: Python, Beam and Arrow before any data.
_BASE_MEMORY = 260 << 20
#: With fewer pairs than this in the sample, only an upper bound is given.
_FEW_PAIRS = 5


def _described(plan: Plan) -> Stats:
    rows, settings = sum(side.rows for side in plan.totals), plan.settings
    return {
        "metric": plan.metric.name,
        "bound": plan.metric.bound,
        "recall": settings.recall,
        "strategy": settings.strategy,
        "estimator": settings.estimator,
        "seed": int(settings.seed),
        "rows": rows,
        "empty_rows": rows - plan.points,
        "short_rows": sum(side.short_rows for side in plan.totals),
        "point_bytes": sum(side.point_bytes for side in plan.totals),
        "partitions": int(settings.partitions or 1),
        "kappa": plan.kappa,
        "p1": None if plan.tile_plan is None else float(plan.tile_plan.family.p1),
        "p2": plan.p2,
        "levels": dict(zip(map(str, plan.levels.numbers), plan.levels.repetitions, strict=True)),
    }


def of_tile(number: int, points: int, size: int) -> Counters:
    counters = Counters.of(tiles=1, copies_joined=points, payload_bytes=size)
    counters.peaks.update(tile_points=points, tile_bytes=size)
    counters.summaries["loads"] = Least(_SAMPLED_LOADS, [(int(seeds.scramble(np.array([number]), 0)[0]), points)])
    return counters


def with_run(earlier: Stats, counters: Counters, plan: Plan) -> Stats:
    """The stats with a join's. After an earlier join, they describe the later one and count the work of both."""
    own = _of_run(plan, counters)
    if "tiles" in earlier:
        own |= {name: earlier[name] + own[name] for name in (*_WORK, *_TRAFFIC)}
        own["tile_methods"] = dict(Counter(earlier["tile_methods"]) + Counter(own["tile_methods"]))
    return earlier | own


def _of_run(plan: Plan, counters: Counters) -> Stats:
    """Raises LostDataError if the phases disagree about what passed between them."""
    sums, loads = counters.sums, np.sort([points for _, points in counters.least("loads")])
    stats = _described(plan)
    check_counts("rows", stats["rows"], sums["rows"])
    check_counts("keys", sums["keys_emitted"], sums["keys_filtered"])
    check_counts("kept keys", sums["keys_kept"], sums["keys_routed"])
    check_counts("copies of points", sums["copies_shipped"], sums["copies_joined"])

    per_level = counters.vectors.get("points_per_level", np.zeros(len(plan.levels), np.int64)).tolist()
    sample_bytes = plan.sample_bytes + sum(side.nbytes for side in plan.sample_sizes or [])
    shown = np.linspace(0, len(loads) - 1, min(len(loads), _SHOWN_LOADS)).round().astype(int)
    stats |= {
        "points_per_level": {str(level): n for level, n in zip(plan.levels.numbers, per_level, strict=True) if n},
        **{name: sums[name] for name in _WORK},
        "tile_methods": {name[7:]: sums[name] for name in sorted(sums) if name.startswith("method:")},
        "largest_tile": counters.peaks["tile_points"],
        "largest_tile_bytes": counters.peaks["tile_bytes"],
        "largest_shard_bytes": counters.peaks["shard_bytes"],
        "tile_loads": loads[shown].tolist(),
        "copies_shuffled": sums["copies_joined"],
        "estimate_bytes": sample_bytes + sums["estimate_bytes"],
        "key_bytes": sums["key_bytes"],
        "payload_bytes": sums["payload_bytes"],
        "kernel": "+".join(name[7:] for name in sorted(counters.peaks) if name.startswith("kernel:")) or isa.chosen(),
    }
    if plan.settings.audit:
        nothing = np.zeros(0 if plan.audited is None else len(plan.audited), np.int64)
        stats |= audit.summary(*(counters.vectors.get(name, nothing) for name in ("audit_found", "audit_true")))
    return stats


def of_plan(plan: Plan) -> Stats:
    size = 1024
    pairs, scale = plan.sampled_pairs(size)
    while pairs < 20_000 and scale > 1 and size < LARGEST_SAMPLE:
        size = LARGEST_SAMPLE if pairs < 500 else 2 * size
        pairs, scale = plan.sampled_pairs(size)
    stats: Stats = _described(plan) | {
        "expected_pairs": round(pairs * scale) if pairs >= _FEW_PAIRS or scale <= 1 else None,
        "pairs_at_most": min(round((pairs + 3 + 2 * math.sqrt(pairs)) * scale), plan.all_pairs),
    }
    forecast = plan.forecast
    if forecast is None:
        return stats | dict(points_per_level={}, copies=0, tiles=0, shuffle_bytes=0, memory_bytes=_BASE_MEMORY)
    # In one process: the blocks, keys and routes up to their budgets, and one tile with its prefilter and entries.
    blocks = min(stats["point_bytes"] + 20 * plan.points + 4 * forecast.keys, MEMORY_BYTES)
    stored = blocks + min(56 * forecast.keys + 14 * forecast.copies, READ_ONCE_BYTES)
    tile = forecast.tile_points * (1.2 * stats["point_bytes"] / plan.points + 150)
    return stats | {
        "points_per_level": {str(level): count for level, count in forecast.points_per_level.items() if count},
        "copies": round(forecast.copies),
        "tiles": max(round(forecast.tiles), 1),
        "shuffle_bytes": round(forecast.shuffle_bytes),
        "memory_bytes": round(_BASE_MEMORY + stored + tile),
    }
