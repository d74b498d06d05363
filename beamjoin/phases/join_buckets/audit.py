"""The audit: some sampled rows are joined exactly, and their true pairs are held against those that the join found."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin.core.block import Block, PairBlock
from beamjoin.core.points import Points
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.tile.best import Best
from beamjoin.tile.join import TileJoin
from beamjoin.tile.workspace import Product

_Z = 1.96


def true_pairs(block: Block, plan: Plan) -> np.ndarray:
    """For each audited row, how many rows of the block are near it."""
    assert plan.audited is not None
    counts = np.zeros(len(plan.audited), np.int64)
    for audited, _, _ in _near(block, plan):
        counts += np.bincount(audited, minlength=len(counts))
    return counts


def best_pairs(block: Block, plan: Plan, top: int) -> PairBlock:
    """Each audited row with its best partners in the block, and no ids."""
    assert plan.audited is not None
    size = len(plan.audited)
    best = Best(size + len(block), top, plan.metric, both_ways=False)
    for audited, partners, scores in _near(block, plan):
        best.add(audited, (size + partners).astype(np.int32), scores)
    left, right, scores = best.pairs()
    return PairBlock(
        plan.audited.rows[left], block.rows[right - size], pa.nulls(len(left)), pa.nulls(len(left)), scores
    )


def _near(block: Block, plan: Plan) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Chunks of true pairs: positions among the audited rows, positions in the block, and scores."""
    audited, live = plan.audited, np.flatnonzero(~block.empty)
    assert audited is not None and plan.exact_tile_plan is not None
    if not len(live) or not (plan.self_join or block.is_right):
        return
    points = Points.gather([(audited.points, np.arange(len(audited))), (block.points, live)])
    product = Product(*np.split(np.arange(len(points), dtype=np.int32), [len(audited)]))
    for found in TileJoin(plan.exact_tile_plan, points, 1).pairs_in(product):
        partners = live[found.right - len(audited)]
        true = audited.rows[found.left] != block.first_row + partners
        if audited.blocking_keys is not None and block.blocking_keys is not None:
            true &= audited.blocking_keys[found.left] == block.blocking_keys[partners]
        yield found.left[true], partners[true], found.scores[true]


def positions_among(rows: np.ndarray, audited: np.ndarray) -> np.ndarray:
    """For each of some ascending rows, its position among the audited ones, or -1."""
    positions = np.full(len(rows), -1)
    at = np.minimum(np.searchsorted(rows, audited), len(rows) - 1)
    present = rows[at] == audited
    positions[at[present]] = np.flatnonzero(present)
    return positions


def summary(found: np.ndarray, true: np.ndarray) -> dict[str, Any]:
    """The recall with a 95% Wilson interval, from each audited row's found and true pairs.

    A row's pairs tend to be found or missed together, so the interval counts only as many pairs as their spread
    between rows is worth.
    """
    pairs = int(true.sum())
    result = {"audit_rows": len(true), "audit_pairs": pairs, "audit_recall": None, "audit_interval": [0.0, 1.0]}
    if not pairs:
        return result
    recall = min(int(found.sum()) / pairs, 1.0)
    variance = float(np.square(found - recall * true).sum()) / pairs**2
    as_rows = pairs**2 / float(np.square(true.astype(float)).sum())
    worth = min(pairs, recall * (1 - recall) / variance) if variance > 1e-18 and recall < 1 else as_rows
    middle = (recall + _Z**2 / (2 * worth)) / (1 + _Z**2 / worth)
    half = _Z * math.sqrt(recall * (1 - recall) / worth + _Z**2 / (4 * worth**2)) / (1 + _Z**2 / worth)
    interval = [max(min(middle - half, recall), 0.0), min(max(middle + half, recall), 1.0)]
    return {**result, "audit_recall": recall, "audit_interval": interval}
