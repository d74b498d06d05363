"""What a run compares, in words and as stats."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from beamjoin.read.layout import Layout

if TYPE_CHECKING:
    from beamjoin.metrics import Metric


def described(layouts: Sequence[Layout], metric: Metric) -> dict[str, Any]:
    """The stats that say what is compared. ``compared`` reads: column "fp", as 1,024 bits, by jaccard."""
    left, right = layouts[0], layouts[-1]
    telling = right if left.shows_no_value else left
    what = _columns(left.columns) + ("" if right.columns == left.columns else f" with {_columns(right.columns)}")
    kinds = " and ".join(dict.fromkeys(_kind(each) for each in layouts if not each.shows_no_value)) or _kind(telling)
    words = f"{what}, as {kinds}, by {metric.name}"
    if left.block_on:
        words += f", within each {quoted([each.name for each in left.block_on])}"
    stats: dict[str, Any] = {"compared": words, "columns": list(left.columns), "kind": telling.kind}
    if len(layouts) > 1:
        stats["right_columns"] = list(right.columns)
    for key, layout in zip(("header", "right_header"), layouts, strict=False):
        if layout.header:
            stats[key] = list(layout.header)
    return stats


def quoted(names: Sequence[str]) -> str:
    shown = [json.dumps(name if len(name) <= 60 else f"{name[:57]}...", ensure_ascii=False) for name in names]
    if len(shown) > 5:
        return f"{shown[0]}, {shown[1]} and {len(shown) - 2:,} more"
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _columns(names: Sequence[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {quoted(names)}"


def _kind(layout: Layout) -> str:
    nouns = {"set": "sets", "vector": "vectors", "sparse": "sparse vectors", "curve": "curves"}
    noun, width = nouns.get(layout.kind, layout.kind), layout.width
    if not width:
        return noun
    if layout.kind == "bits":
        return f"{layout.bit_count or 8 * width:,} bits"
    unit = "in {:,} dimension" if layout.kind == "curve" else "of {:,} number"
    return f"{noun} {unit.format(width)}{'s' * (width > 1)}"
