"""The order in which dedup's rows get to stay: by their ranks, with blanks last, and then as they came."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import RIGHT, Block, arrow_of, take_ids
from beamjoin.core.columns import Columns
from beamjoin.errors import LOG, InputError
from beamjoin.exchange.blocks import BlockRef
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, check_counts
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.messages import Hold, Inbox
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.exchange.store import Ref
from beamjoin.metrics.folds import cardinalities
from beamjoin.values import arrow

_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)$"
_LONG_INTEGER = r"^[-+]?\d{16,24}$"
_LIKE_A_NUMBER = r"^[-+]?[\d.,]*\d$"


@dataclass(frozen=True)
class Keep:
    """Dedup's rule for which rows stay.

    Attributes:
        rule: The order in which rows get to stay: first, longest, max or min.
        column: The column of max and min.
        only_against: New rows are dropped only for old ones, and never for each other.
    """

    rule: str = "first"
    column: str | None = None
    only_against: bool = False

    @staticmethod
    def of(text: str, only_against: bool = False, dashes: str = "") -> Keep:
        """From a user's options. ``dashes`` is put before their names in messages: two of them on the command line."""
        rule, _, column = text.partition(":") if isinstance(text, str) else ("", "", "")
        if text not in ("first", "longest") and (rule not in ("max", "min") or not column):
            raise InputError(f"keep must be one of first, longest, max:COLUMN, min:COLUMN; got {text!r}")
        if only_against and rule != "first":
            option = "--only-against" if dashes else "only_against"
            raise InputError(f"with {option} rows do not drop each other, so {dashes}keep would decide nothing")
        return Keep(rule, column or None, bool(only_against))

    def ranks_of(self, block: Block) -> pa.Array | None:
        """The ranks that a block holds itself."""
        if self.rule != "longest":
            return None
        if block.lengths is not None:
            return arrow_of(block.lengths.astype(np.int64))
        if block.points.kind == "vector":
            raise InputError("keep='longest' needs text, sets, fingerprints or curves: all vectors are equally long")
        lengths = cardinalities(block.points) if block.points.kind == "bits" else block.points.lengths()
        return arrow_of(lengths.astype(np.int64))

    def order(self, ranks: pa.Array | None, rows: np.ndarray) -> np.ndarray:
        """The positions of some rows, from the first to stay to the last."""
        by_row = np.argsort(rows, kind="stable")
        if ranks is None:
            return by_row
        import pyarrow.compute as pc

        by_rank = pc.array_sort_indices(take_ids(ranks, by_row), "ascending" if self.rule == "min" else "descending")
        return by_row[arrow.to_numpy(by_rank)]


class RankedRef(NamedTuple):
    """A new block, with the ``rank`` of each row under max or min."""

    block: BlockRef
    ranks: Ref[Columns]


def ranked(graph: Graph, keep: Keep, blocks: beam.PCollection, column: beam.PCollection) -> beam.PCollection:
    """From BlockRefs and (block id, table of one column) to a RankedRef for each new block, and the old BlockRefs.

    The ranks are numbers if every cell of the whole column is one, and otherwise text.
    """
    held = graph.step("HoldBlocks", blocks, _hold).main
    read = graph.step("ReadRanks", column, partial(_read_ranks, keep), outputs=["totals"], parallel=True)
    totals, reads = graph.total("Ranks", read["totals"]), ["unranked blocks", "ranks"]
    return exchange(graph, "Rank", [held, read.main], partial(_rank, keep), totals, reads=reads).main


def _hold(_context: ExecutionContext, ref: BlockRef) -> Iterator[Hold]:
    yield Hold("unranked blocks", ref.first_row, ref)


def _read_ranks(keep: Keep, context: ExecutionContext, keyed: tuple[int, pa.Table]) -> Iterator[Hold | Output]:
    cells = RankColumn.of(keyed[1].column(0), str(keep.column))
    yield Hold("ranks", keyed[0], context.store.put(Columns(text=cells.text, numbers=cells.numbers), once=True))
    totals = Counters.of(text=cells.numbers is None, filled=cells.filled, like_numbers=cells.like_numbers)
    yield Output("totals", totals)


def _rank(keep: Keep, context: ExecutionContext, inbox: Inbox, totals: Counters) -> Iterator[RankedRef | BlockRef]:
    ref, sums = inbox.value("unranked blocks"), totals.sums
    if inbox.key >= RIGHT:
        yield ref
        return
    cells = context.store.get(inbox.value("ranks"))
    check_counts("ranks", ref.size, len(cells))
    if inbox.key == 0 and sums["text"] and 2 * sums["like_numbers"] > sums["filled"]:
        LOG.warning(
            f"not all values of {keep.column!r} are plain numbers such as 1234.5, so keep orders them as text, "
            "where 9 is more than 10"
        )
    yield RankedRef(ref, context.store.put(Columns(rank=cells["text" if sums["text"] else "numbers"]), once=True))


@dataclass(frozen=True, eq=False)
class RankColumn:
    """A block's part of the column of max or min, as ranks of either sort. Blanks are null.

    Attributes:
        numbers: None if some cell is no number.
        filled, like_numbers: How many cells are not blank, and how many of those look like numbers.
    """

    text: pa.Array
    numbers: pa.Array | None
    filled: int
    like_numbers: int

    @staticmethod
    def of(column: pa.ChunkedArray, name: str) -> RankColumn:
        import pyarrow.compute as pc

        cells = arrow.stored(column)
        if pa.types.is_nested(cells.type):
            raise InputError(f"keep needs a column of numbers, times or text, but {name!r} holds {cells.type}")
        if pa.types.is_temporal(cells.type):
            cells = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
        elif pa.types.is_boolean(cells.type) or pa.types.is_floating(cells.type):
            cells = cells.cast(pa.float64())
        text = cells.cast(pa.large_binary() if arrow.is_binary(cells.type) else pa.large_string())
        tidy = pc.ascii_trim_whitespace(arrow.as_strings(text))
        filled = arrow.present(tidy) & (np.diff(arrow.byte_parts(tidy)[0]) > 0)
        text, tidy = (arrow.binaries(*arrow.byte_parts(own), filled) for own in (text, tidy))
        if (_matches(tidy, _NUMBER) == filled).all():
            return RankColumn(text, _sortable(tidy.view(pa.large_string())), int(filled.sum()), int(filled.sum()))
        return RankColumn(text, None, int(filled.sum()), int(_matches(tidy, _LIKE_A_NUMBER).sum()))


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    import pyarrow.compute as pc

    return arrow.to_numpy(pc.match_substring_regex(cells, pattern)) & arrow.present(cells)


def _sortable(cells: pa.Array) -> pa.Array:
    """Bytes that sort as these numbers do: the nearest float64, then what it lacks of a long integer."""
    filled = arrow.present(cells)
    nearest = np.where(filled, arrow.to_numpy(cells.cast(pa.float64())), 0) + 0.0  # no minus zero
    long, lack = np.flatnonzero(_matches(cells, _LONG_INTEGER)), np.zeros(len(cells))
    if len(long):
        exact = take_ids(cells, long).cast(pa.decimal128(38, 0))
        low, high = np.frombuffer(exact.buffers()[1], np.int64, 2 * len(long)).reshape(-1, 2).T
        upper = high << 32 | low >> 32 & 0xFFFFFFFF
        lack[long] = upper * 2.0**32 - nearest[long] + (low & 0xFFFFFFFF)
    bits = np.column_stack([nearest, lack]).view(np.int64)
    ascending = (bits ^ (bits >> 63 | np.iinfo(np.int64).min)).astype(">i8")
    return arrow.binaries(16 * np.arange(len(cells) + 1), ascending.view(np.uint8).ravel(), filled & ~np.isnan(nearest))
