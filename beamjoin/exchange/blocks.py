"""Blocks as they pass between steps: by reference, and with an index that says which block holds a row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, Block
from beamjoin.core.columns import Column, Columns
from beamjoin.errors import LostDataError
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import BlobStore, Ref


class BlockRef(NamedTuple):
    """A stored block. Its ids lie apart, so that a step can read or replace them and leave the points where they are.

    Attributes:
        first_row: The block id: the number of its first row, with the bit ``RIGHT`` in the second input.
        size, id_type: Its rows and the type of its ids, for steps that need no more.
        input_rows: As in ``Block``.
        stored: The block without its ids.
        columns: The ``ids``, and any other column that replaces the stored block's.
    """

    first_row: int
    size: int
    id_type: pa.DataType
    input_rows: int
    stored: Ref[Block]
    columns: Ref[Columns]

    @staticmethod
    def put(store: BlobStore, block: Block) -> BlockRef:
        parts: list[Any] = [replace(block, ids=pa.nulls(len(block))), Columns(ids=block.ids)]
        return BlockRef(block.first_row, len(block), block.ids.type, block.input_rows, *store.put_all(parts))

    def get(self, store: BlobStore) -> Block:
        columns = dict(store.get(self.columns).items())
        return replace(store.get(self.stored), first_row=self.first_row, input_rows=self.input_rows, **columns)

    def ids(self, store: BlobStore) -> pa.Array:
        return store.get(self.columns)["ids"]

    def changed(self, store: BlobStore, ids: pa.Array, **columns: Column) -> BlockRef:
        return self._replace(id_type=ids.type, columns=store.put(Columns(ids=ids, **columns)))

    def without_points(self) -> BlockRef:
        """For steps that need only the ids, so that inline points travel no further."""
        return self._replace(stored=Ref())


class Blocks(NamedTuple):
    """The BlockRefs of a join's inputs in one PCollection, and how many inputs there are: 1 for a self-join, or 2."""

    refs: beam.PCollection
    inputs: int

    @staticmethod
    def of(graph: Graph, inputs: Sequence[beam.PCollection]) -> Blocks:
        return Blocks(graph.flatten("AllBlocks", inputs, beam.typehints.Any), len(inputs))


def stored(graph: Graph, blocks: beam.PCollection, side: int) -> beam.PCollection:
    """From the Blocks of the input with this number, whose rows count from 0, to their BlockRefs."""
    return graph.plain_step(f"StoreBlocks{side}", blocks, partial(_store, side))


def _store(side: int, context: ExecutionContext, block: Block) -> Iterator[BlockRef]:
    yield BlockRef.put(context.store, block)._replace(first_row=side * RIGHT | block.first_row)


@dataclass(frozen=True, eq=False)
class BlockIndex:
    """A summary of all blocks, which tells a step where to send what it has learnt about a row.

    Attributes:
        starts, sizes: Each block's id, ascending, and its rows.
        id_types: Of each input that has rows, by its number from 0.
    """

    starts: np.ndarray
    sizes: np.ndarray
    id_types: dict[int, pa.DataType]

    @staticmethod
    def of(ref: BlockRef) -> Counters:
        own = BlockIndex(np.array([ref.first_row]), np.array([ref.size]), {ref.first_row // RIGHT: ref.id_type})
        return Counters(summaries={"blocks": own})

    @staticmethod
    def merge(parts: Sequence[BlockIndex]) -> BlockIndex:
        none = np.empty(0, np.int64)
        starts = np.concatenate([none, *(part.starts for part in parts)])
        sizes, order = np.concatenate([none, *(part.sizes for part in parts)]), np.argsort(starts)
        return BlockIndex(starts[order], sizes[order], {k: own for part in parts for k, own in part.id_types.items()})

    @staticmethod
    def in_counters(counters: Counters) -> BlockIndex:
        return counters.summaries.get("blocks") or BlockIndex.merge([])

    @property
    def rows(self) -> tuple[int, int]:
        """Of the first input and of the second."""
        return int(self.sizes[self.starts < RIGHT].sum()), int(self.sizes[self.starts >= RIGHT].sum())

    def block_of(self, rows: np.ndarray) -> np.ndarray:
        at = np.searchsorted(self.starts, rows, side="right") - 1
        if (at < 0).any() or (rows - self.starts[at] >= self.sizes[at]).any():
            raise LostDataError("a pair has a row that is in no block: data was lost, so there is no result")
        return self.starts[at]


def index_of(graph: Graph, blocks: Blocks) -> Broadcast:
    """The BlockIndex, for later steps."""
    indexed = graph.step("IndexBlocks", blocks.refs, _index, outputs=["index"], counts=False)
    return Broadcast.of(BlockIndex.in_counters, graph.total("Blocks", indexed["index"]))


def _index(_context: ExecutionContext, ref: BlockRef) -> Iterator[Output]:
    yield Output("index", BlockIndex.of(ref))
