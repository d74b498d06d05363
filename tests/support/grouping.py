"""Runs cluster and dedup on blocks, as a small input and as a large one does."""

import dataclasses

import apache_beam as beam
import numpy as np
import pyarrow as pa
from joining import run
from samples import blocks_of

from beamjoin.groups.cluster import ClusterBlocks
from beamjoin.groups.dedup import DeduplicateBlocks
from beamjoin.runtime import site
from beamjoin.settings import Settings


class Sited(beam.PTransform):
    """Another transform on a site. With `column`, its last input is that of `keep`."""

    def __init__(self, inner, column=False, **fields):
        super().__init__()
        self._inner, self._column, self._fields = inner, column, fields

    def expand(self, inputs):
        pipeline = (inputs[0] if isinstance(inputs, tuple) else inputs).pipeline
        if self._column:
            inputs = dict(zip(("new", "old"), inputs[:-1], strict=False), column=inputs[-1])
        with site.sited(pipeline, **self._fields):
            return inputs | self._inner


def in_order(placed):
    return [value for _, value in sorted(placed, key=lambda part: part[0])]


def blocks_in(metric, rows, size, blocking_keys=None):
    blocks = blocks_of(metric, rows, size)
    if blocking_keys is None:
        return blocks
    return [dataclasses.replace(b, blocking_keys=np.asarray(blocking_keys, np.uint64)[b.rows]) for b in blocks]


def clusters(metric, rows, size=100, large=False, blocking_keys=None, **settings):
    """Each row's cluster, and all outputs."""
    transform = Sited(ClusterBlocks(metric, Settings(**settings)), relays=large)
    found = run(transform, blocks_in(metric, rows, size, blocking_keys))
    table = pa.concat_tables(in_order(found["clusters"])).to_pydict()
    assert table["id"] == list(range(len(rows)))
    return table["cluster"], found


def dedup(metric, *sides, keep="first", column=None, only_against=False, size=100, large=False, **settings):
    """{dropped row: (kept row, score)}, and the figures. `blocking_keys` has a list for each side."""
    blocking_keys = settings.pop("blocking_keys", [None] * len(sides))
    inputs = [blocks_in(metric, rows, size, own) for rows, own in zip(sides, blocking_keys, strict=True)]
    if column is not None:
        inputs.append([(start, pa.table({"c": column[start : start + size]})) for start in range(0, len(column), size)])
    transform = DeduplicateBlocks(metric, Settings(**settings), keep, only_against)
    found = run(Sited(transform, column is not None, relays=large), *inputs)
    verdicts, stats = in_order(found["verdicts"]), found["stats"]
    dropped, kept_ids, scores = pa.concat_tables(verdict.removed for verdict in verdicts).to_pydict().values()
    assert np.flatnonzero(~np.concatenate([verdict.kept for verdict in verdicts])).tolist() == dropped
    assert (stats["kept"], stats["removed"]) == (len(sides[0]) - len(dropped), len(dropped))
    assert found["pairs"] == sorted(zip(kept_ids, dropped, scores, strict=True))
    return dict(zip(dropped, zip(kept_ids, scores, strict=True), strict=True)), stats
