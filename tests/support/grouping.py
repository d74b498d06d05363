"""Runs cluster and dedup on blocks, as a small input and as a large one does."""

import dataclasses

import numpy as np
import pyarrow as pa
from joining import given, pairs_by_id, run
from samples import blocks_of

from beamjoin.groups.cluster import cluster
from beamjoin.groups.dedup import Dedup
from beamjoin.groups.keep import Keep
from beamjoin.phases.join import Join
from beamjoin.settings import Settings

#: This gives shards of 128 rows.
SHRINK = 1 << 13


def clustered(metric, settings, source=None):
    """The steps of cluster, for `build` and `run`."""

    def add(graph, blocks):
        found = cluster(graph, source or Join(settings), metric, blocks, settings)
        return {"clusters": found.tables, "pairs": found.pairs[0], "duplicates": found.pairs[1]}

    return add


def deduplicated(metric, settings, keep=None, column=None, source=None):
    """The steps of dedup, for `build` and `run`. `column` has (first row, table) for each new block."""

    def add(graph, blocks):
        cells = column and given(graph, "Column", column)
        found = Dedup(metric, settings, keep or Keep()).add_to(graph, source or Join(settings), blocks, cells)
        kept = graph.step("Kept", found.kept, lambda context, own: own.first_row + own.positions(context.store)).main
        return {"kept": kept, "removed": found.removed, "pairs": found.pairs}

    return add


def in_order(placed):
    return [value for _, value in sorted(placed, key=lambda part: part[0])]


def blocks_in(metric, rows, size, blocking_keys=None):
    blocks = blocks_of(metric, rows, size)
    if blocking_keys is None:
        return blocks
    return [dataclasses.replace(b, blocking_keys=np.asarray(blocking_keys, np.uint64)[b.rows]) for b in blocks]


def clusters(metric, rows, size=100, large=False, blocking_keys=None, **settings):
    """Each row's cluster, and all outputs."""
    blocks = blocks_in(metric, rows, size, blocking_keys)
    found = run(clustered(metric, Settings(**settings)), blocks, shrink=SHRINK * large)
    found["pairs"] += pairs_by_id(found["duplicates"])
    table = pa.concat_tables(in_order(found["clusters"])).to_pydict()
    assert table["id"] == list(range(len(rows)))
    return table["cluster"], found


def dedup(metric, *sides, keep="first", column=None, only_against=False, size=100, large=False, **settings):
    """{dropped row: (kept row, score)}, and the stats. `blocking_keys` has a list for each side."""
    blocking_keys = settings.pop("blocking_keys", [None] * len(sides))
    inputs = [blocks_in(metric, rows, size, own) for rows, own in zip(sides, blocking_keys, strict=True)]
    if column is not None:
        column = [(start, pa.table({"c": column[start : start + size]})) for start in range(0, len(column), size)]
    keep = dataclasses.replace(Keep.of(keep), only_against=only_against)
    found = run(deduplicated(metric, Settings(**settings), keep, column), *inputs, shrink=SHRINK * large)
    stats, (dropped, kept_ids, scores) = (
        found["stats"],
        pa.concat_tables(in_order(found["removed"])).to_pydict().values(),
    )
    assert sorted([*found["kept"], *dropped]) == list(range(len(sides[0])))
    assert (stats["kept"], stats["removed"]) == (len(sides[0]) - len(dropped), len(dropped))
    assert found["pairs"] == sorted(zip(kept_ids, dropped, scores, strict=True))
    return dict(zip(dropped, zip(kept_ids, scores, strict=True), strict=True)), stats
