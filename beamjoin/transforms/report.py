"""The steps that sample a run's pairs, read their rows' values again, and render the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, PairBlock
from beamjoin.core.points import Kind
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Stats
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.step import Output
from beamjoin.metrics import Metric
from beamjoin.read.second_pass import Selection
from beamjoin.report.differences import shown_value
from beamjoin.report.page import render
from beamjoin.report.sample import PairSample, Scale
from beamjoin.transforms.fetch import fetch
from beamjoin.transforms.read import Inputs
from beamjoin.values import arrow


def sampled(
    graph: Graph, command: str, metric: Metric, inputs: Inputs, pairs: Sequence[beam.PCollection], are_chosen: bool
) -> Callable[[beam.PCollection], beam.PCollection]:
    """Add the steps that gather what the report shows. The result adds the step from the stats to the page.

    ``are_chosen`` says that the PairBlocks have each row's best pairs, so that the strongest of them are shown too.
    """
    scale, values = Scale.of(metric), []
    sampling = partial(_sample, scale, are_chosen)
    parts = [
        graph.step(f"Sample{k}", own, sampling, outputs=["sample"], counts=False)["sample"]
        for k, own in enumerate(pairs)
    ]
    sample = Broadcast.of(partial(_merged, scale), graph.total("Samples", *parts))
    for side, source in enumerate(inputs.sources):
        selections = graph.plain_step(f"Select{side}", None, partial(_select, side), sample)
        fetched = fetch(inputs, graph.scope(f"Fetch{side}"), selections, side, view="value")
        shown = graph.plain_step(f"Show{side}", fetched, partial(_show, side, source.kind, metric))
        values.append(Broadcast(dict, (shown,)))
    return lambda stats: graph.plain_step("Render", stats, partial(_render, command, metric), sample, *values)


def _sample(scale: Scale, with_strongest: bool, _context: ExecutionContext, pairs: PairBlock) -> Iterator[Output]:
    yield Output("sample", Counters(summaries={"pairs": PairSample.of(pairs, scale, with_strongest)}))


def _merged(scale: Scale, counters: Counters) -> PairSample:
    return counters.summaries.get("pairs") or PairSample.empty(scale)


def _select(side: int, context: ExecutionContext, _impulse: bytes, sample: PairSample) -> Iterator[Selection]:
    rows = (row % RIGHT for row in sorted(sample.rows()) if row // RIGHT == side)
    return (Selection.put(context.store, row, np.zeros(1, np.int64)) for row in rows)


def _show(side: int, kind: Kind, metric: Metric, _context: ExecutionContext, read: tuple[int, pa.Table]) -> list[Any]:
    return [(side * RIGHT + read[0], shown_value(arrow.plain(read[1]["value"]), kind, metric))]


def _render(
    command: str, metric: Metric, _context: ExecutionContext, stats: Stats, sample: PairSample, *values: dict[int, Any]
) -> list[str]:
    return [render(command, metric, stats, sample, {row: shown for side in values for row, shown in side.items()})]
