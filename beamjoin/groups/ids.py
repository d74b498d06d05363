"""Finds repeated and blank ids, which make a result ambiguous."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, take_ids
from beamjoin.core.classes import classes_of, one_of
from beamjoin.core.columns import Columns
from beamjoin.core.runs import shards_of
from beamjoin.errors import LOG, InputError
from beamjoin.exchange.blocks import BlockRef
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Least, Stats
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.messages import Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.groups.duplicates import SHARD_ROWS
from beamjoin.kernels import buckets
from beamjoin.values import arrow

_ADVICE = "pass --row-ids to use row numbers, or name a column of distinct values with --id-column"
#: Each input has a channel of its own, as their ids may differ in type.
_CHANNELS = ("ids of the first input", "ids of the second input")


class ClusterIds(NamedTuple):
    """A block, with a mask of the rows whose ids name a cluster."""

    block: BlockRef
    naming: np.ndarray


def check_ids(graph: Graph, blocks: beam.PCollection, sides: Sequence[int]) -> None:
    """Add the steps that warn of repeated and blank ids in these inputs, numbered from 0.

    ``blocks`` has BlockRefs that know their ``input_rows``, or ClusterIds. The job then fails with an InputError if two
    clusters would share a name.
    """
    dealt = graph.step("Deal", blocks, partial(_deal, sides), parallel=True).main
    exchange(graph, "Compare", [dealt], _compare, reads=_CHANNELS)
    graph.report(partial(_warn, sides))


def _keys(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """128 bits for each id, and which ids are blank. Those all have one key."""
    filled = arrow.present(ids)
    if pa.types.is_integer(ids.type):
        keys = np.column_stack([arrow.to_numpy(ids).astype(np.uint64), np.ones(len(ids), np.uint64)])
    else:
        ids = arrow.stored(ids)
        if pa.types.is_nested(ids.type):
            ids = arrow.strings([*map(repr, ids.to_pylist())])
        is_bytes = arrow.is_text(ids.type) or arrow.is_binary(ids.type)
        edges, data = arrow.byte_parts(ids if is_bytes else ids.cast(pa.large_string()))
        keys, filled = buckets.fingerprints(data, edges), filled & (np.diff(edges) > 0)
    keys[~filled] = 0
    return keys, ~filled


def _deal(sides: Sequence[int], context: ExecutionContext, given: BlockRef | ClusterIds) -> Iterator[Send | Counters]:
    ref, naming = given if isinstance(given, ClusterIds) else (given, None)
    if (side := ref.first_row // RIGHT) not in sides:
        return
    keys, blank = _keys(ids := ref.ids(context.store))
    classes, count = classes_of(keys)
    # Each id leaves a block once, so that a column of one value cannot flood a shard.
    chosen = one_of(classes, count)
    rows = Columns(
        id=take_ids(ids, chosen),
        is_repeated=np.bincount(classes) > 1,
        clusters=None if naming is None else np.bincount(classes[naming], minlength=count).clip(0, 2).astype("u1"),
    )
    yield Send(_CHANNELS[side], rows, shards_of(keys[chosen, 0], ref.input_rows // context.scaled(SHARD_ROWS) + 1))
    yield Counters.of(**{f"rows {side}": len(keys), f"blank {side}": blank.sum()})


def _compare(_context: ExecutionContext, inbox: Inbox) -> Iterator[Counters]:
    for side, rows in enumerate(map(inbox.rows, _CHANNELS)):
        if rows is None:
            continue
        keys, blank = _keys(rows["id"])
        classes, count = classes_of(keys)
        if rows.get("clusters") is not None:
            for at in np.flatnonzero(np.bincount(classes, rows["clusters"])[classes] > 1)[:1].tolist():
                name = "a blank id" if blank[at] else f"the id {rows['id'][at].as_py()!r}"
                raise InputError(f"different clusters would share a name, as their first rows have {name}; {_ADVICE}")
        yield Counters.of(**{f"distinct {side}": count - blank.any()})
        repeated = np.flatnonzero(((np.bincount(classes)[classes] > 1) | rows["is_repeated"]) & ~blank)
        if len(repeated):
            at = int(repeated[keys[repeated, 0].argmin()])
            yield Counters(summaries={f"example {side}": Least(1, [(int(keys[at, 0]), repr(rows["id"][at].as_py()))])})


def _warn(sides: Sequence[int], stats: Stats, counters: Counters) -> Stats:
    for side in sides:
        (rows, blank, distinct), faults = (
            (counters.sums[f"{name} {side}"] for name in ("rows", "blank", "distinct")),
            [],
        )
        if repeats := rows - blank - distinct:
            ((_, example),) = counters.least(f"example {side}")
            faults.append(f"{_rows(repeats)} the id of an earlier row, such as {example}")
        if blank:
            faults.append(f"{_rows(blank)} a blank id")
        if faults:
            where = f"in the {('first', 'second')[side]} input, " if sides != [0] else ""
            LOG.warning(f"{where}{', and '.join(faults)}, so ids do not tell the rows apart; {_ADVICE}")
    return stats


def _rows(count: int) -> str:
    return "1 row has" if count == 1 else f"{count:,} rows have"
