"""Warnings for readings whose first rows give an answer that nobody is likely to have asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from beamjoin.core.points import Points
from beamjoin.metrics import Metric
from beamjoin.read.description import quoted
from beamjoin.read.layout import Layout
from beamjoin.values import to_points

_FEWEST_ROWS = 10
_MOST_ROWS = 48
_MOST_BYTES = 1 << 20
_MOST_CYCLES = 2e7
_HANDFUL = 5

_CAUSES = {
    "text": "the column may hold boilerplate or a label, and not what tells rows apart: see --column",
    "set": "the lists may be vectors, counts or bits, and not sets: see --metric and --kind",
    "vector": "the bound may be too loose, or one large number such as an id or a time may outweigh the others",
}


def warnings_of(layouts: Sequence[Layout], metric: Metric) -> Iterator[str]:
    """From a few rows of the previews, and so before any work."""
    sides = [_sample(layout, metric) for layout in layouts]
    layout, left, right = layouts[0], sides[0], sides[-1]
    if left is None or right is None or (left.kind, left.width) != (right.kind, right.width) or layout.block_on:
        return
    name, cause = quoted(layout.columns), _CAUSES.get(layout.kind, "the bound may be too loose")
    if left.kind == "set" and (tokens := len(np.unique(np.concatenate([left.values, right.values])))) <= _HANDFUL:
        yield f"the first rows of {name} have only {tokens} different token{'s' * (tokens > 1)} among them; {cause}"
    elif _nearly_all_match(left, right, metric):
        yield f"nearly all pairs among the first rows of {name} match; {cause}"


def _sample(layout: Layout, metric: Metric) -> Points | None:
    """Rows from all over the preview, as neighbours in a sorted input are rightly alike."""
    if layout.sample is None or len(layout.sample) < _FEWEST_ROWS or layout.options.curve_by:
        return None
    values = layout.sample
    if isinstance(values, np.ndarray) and values.dtype == object:
        size = sum(len(value) for value in values if isinstance(value, str))
    else:
        size = values.nbytes
    count = min(len(values), _MOST_ROWS, _MOST_BYTES * len(values) // max(size, 1))
    index = np.linspace(0, len(values) - 1, count).astype(np.int64)
    if count < _FEWEST_ROWS:
        return None
    # Unlike `take`, this does not import Arrow's kernels.
    values = (
        values[index] if isinstance(values, np.ndarray) else pa.concat_arrays([values[at : at + 1] for at in index])
    )
    converted = to_points(values, layout.kind, metric, layout.width)
    points = converted.points.take(np.flatnonzero(~converted.empty))
    return points if len(points) >= _FEWEST_ROWS else None


def _nearly_all_match(left: Points, right: Points, metric: Metric) -> bool:
    # Other metrics score only what their pipeline has prepared, or are a user's, whose faults belong to the run.
    if type(metric).__module__.rpartition(".")[0] != Metric.__module__.rpartition(".")[0] or metric.weighting():
        return False
    points = Points.concatenate([left, right])
    count = min(len(left), int(_MOST_CYCLES / metric.check_cost(points)))
    if count < _FEWEST_ROWS:
        return False
    ones = np.arange(count, dtype=np.int32)
    others = (len(left) + (ones + len(right) // 2) % len(right)).astype(np.int32)
    return bool(metric.accepts(metric.scores(points, ones, others)).mean() >= 0.9)
