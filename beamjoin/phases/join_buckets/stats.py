"""A run's figures and a plan's, as JSON-ready dictionaries. docs/output.md describes the keys."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from beamjoin.core import scratch
from beamjoin.core.tally import Tally, check_counts
from beamjoin.kernels import isa
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.estimate_levels.planner import LARGEST_SAMPLE
from beamjoin.phases.join_buckets import audit

_SHOWN_LOADS = 512
#: Python, Beam and Arrow before any data.
_BASE_MEMORY = 260 << 20
#: With fewer pairs than this in the sample, only an upper bound is given.
_FEW_PAIRS = 5


def _described(plan: Plan) -> dict[str, Any]:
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
        "levels": {
            str(level): count for level, count in zip(plan.levels.numbers, plan.levels.repetitions, strict=True)
        },
    }


def of_run(plan: Plan, tally: Tally) -> dict[str, Any]:
    """Raises LostDataError if a shuffle lost or repeated anything."""
    sums, loads = tally.sums, np.sort(tally.loads[:, 1])
    figures = _described(plan)
    check_counts("rows", figures["rows"], sums["rows"])
    check_counts("keys", sums["keys_emitted"], sums["keys_filtered"])
    check_counts("kept keys", sums["keys_kept"], sums["keys_routed"])
    check_counts("copies of points", sums["copies_shipped"], sums["copies_joined"])

    per_level = tally.vectors.get("points_per_level", np.zeros(len(plan.levels), np.int64)).tolist()
    shown = np.linspace(0, len(loads) - 1, min(len(loads), _SHOWN_LOADS)).round().astype(int)
    figures |= {
        "points_per_level": {
            str(level): count for level, count in zip(plan.levels.numbers, per_level, strict=True) if count
        },
        **{
            name: sums[name]
            for name in ("pairs", "short_pairs", "keys_emitted", "keys_kept", "heavy_keys", "candidates", "verified")
        },
        "tile_methods": {name[7:]: sums[name] for name in sorted(sums) if name.startswith("method:")},
        "tiles": sums["tiles"],
        "largest_tile": tally.peaks["tile_points"],
        "largest_tile_bytes": tally.peaks["tile_bytes"],
        "largest_shard_bytes": tally.peaks["shard_bytes"],
        "tile_loads": loads[shown].tolist(),
        "copies_shuffled": sums["copies_joined"],
        "estimate_bytes": plan.sample_bytes
        + sum(side.nbytes for side in plan.sample_sizes or [])
        + sums["estimate_bytes"],
        "key_bytes": sums["key_bytes"],
        "payload_bytes": sums["payload_bytes"],
        "kernel": "+".join(name[7:] for name in sorted(tally.peaks) if name.startswith("kernel:")) or isa.chosen(),
    }
    if plan.settings.audit:
        nothing = np.zeros(0 if plan.audited is None else len(plan.audited), np.int64)
        figures |= audit.summary(tally.vectors.get("audit_found", nothing), tally.vectors.get("audit_true", nothing))
    return figures


def of_plan(plan: Plan) -> dict[str, Any]:
    size = 1024
    pairs, scale = plan.sampled_pairs(size)
    while pairs < 20_000 and scale > 1 and size < LARGEST_SAMPLE:
        size = LARGEST_SAMPLE if pairs < 500 else 2 * size
        pairs, scale = plan.sampled_pairs(size)
    figures: dict[str, Any] = _described(plan) | {
        "expected_pairs": round(pairs * scale) if pairs >= _FEW_PAIRS or scale <= 1 else None,
        "pairs_at_most": min(round((pairs + 3 + 2 * math.sqrt(pairs)) * scale), plan.all_pairs),
    }
    forecast = plan.forecast
    if forecast is None:
        return figures | {
            "points_per_level": {},
            "copies": 0,
            "tiles": 0,
            "shuffle_bytes": 0,
            "memory_bytes": _BASE_MEMORY,
        }
    # In one process: the blocks, keys and routes up to their budgets, and one tile with its prefilter and entries.
    blocks = min(figures["point_bytes"] + 20 * plan.points + 4 * forecast.keys, scratch.MEMORY_BUDGET)
    parked = blocks + min(56 * forecast.keys + 14 * forecast.copies, scratch.BRIEF_BUDGET)
    tile = forecast.tile_points * (1.2 * figures["point_bytes"] / plan.points + 150)
    return figures | {
        "points_per_level": {str(level): count for level, count in forecast.points_per_level.items() if count},
        "copies": round(forecast.copies),
        "tiles": max(round(forecast.tiles), 1),
        "shuffle_bytes": round(forecast.shuffle_bytes),
        "memory_bytes": round(_BASE_MEMORY + parked + tile),
    }
