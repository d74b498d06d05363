"""One tile's join, from its entries to blocks of pairs and its counters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from beamjoin.core.block import PairBlock
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.status import Status
from beamjoin.kernels import isa
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.join_buckets import audit
from beamjoin.phases.join_buckets.assembly import Tile
from beamjoin.tile.best import Best
from beamjoin.tile.join import Found, TileJoin

#: Pairs leave a tile in blocks of at most about so many bytes.
PAIR_BLOCK_BYTES = 4 << 20
_MOST_HELD = 256

#: The left points, the right points and the scores of some pairs.
_Chunk = tuple[np.ndarray, np.ndarray, np.ndarray]


class TileRun:
    """The join of one tile under JoinBuckets' ``mode`` and ``top``. ``counters`` is whole once ``pairs`` has ended."""

    def __init__(self, tile: Tile, plan: Plan, mode: str, top: int | None, threads: int, status: Status) -> None:
        self._tile, self._plan, self._mode, self._top, self._threads = tile, plan, mode, top, threads
        self._audited = None if plan.audited is None or top else audit.positions_among(tile.rows, plan.audited.rows)
        self._block_pairs = max(PAIR_BLOCK_BYTES // (24 + tile.id_bytes), 1)
        self._status, self.counters = status, Counters()
        self.counters.peaks[f"kernel:{isa.chosen()}"] = 1

    def pairs(self) -> Iterator[PairBlock]:
        chunks: Iterator[_Chunk] = (found[:3] for found in self._found())
        held, size = [], 0
        for chunk in chunks if self._top is None else self._best_of(chunks, self._top):
            short = self._plan.metric.short_pairs(self._tile.points, chunk[0], chunk[1])
            self.counters.sums.update(pairs=len(chunk[0]), short_pairs=short)
            if self._mode != "count" and len(chunk[0]):
                held.append(chunk)
                if (size := size + len(chunk[0])) >= self._block_pairs or len(held) > _MOST_HELD:
                    yield from self._blocks(held)
                    held, size = [], 0
        yield from self._blocks(held)

    def _found(self) -> Iterator[Found]:
        tile, tile_plan, linking, reported = self._tile, self._plan.tile_plan, self._mode == "links", 0
        assert tile_plan is not None
        watched = None if self._audited is None else self._audited >= 0
        counting = self._mode == "count" and self._top is None
        # Those who ask for links have collapsed their equals.
        join = TileJoin(tile_plan, tile.points, self._threads, linking, watched, counting, tile.blocking_keys, linking)
        # A link that comes twice does no harm, and scoring it again costs less than hashing its points.
        for found in join.pairs(tile.entries, tile.owns(once=not linking or watched is not None)):
            done = max(min(int(found.done * len(tile.rows)), len(tile.rows)), reported)
            self._status.advance("joining", done - reported)
            reported = done
            self._count(found)
            yield found
        self._status.advance("joining", len(tile.rows) - reported)
        self.counters.sums.update({f"method:{name}": pairs for name, pairs in join.methods.pairs.items()})

    def _count(self, found: Found) -> None:
        self.counters.sums.update(verified=found.verified, pairs=found.unlisted)
        if self._audited is not None and self._plan.audited is not None:
            seen = self._audited[np.concatenate([found.left, found.right])]
            counts = np.bincount(seen[seen >= 0], minlength=len(self._plan.audited))
            self.counters.vectors["audit_found"] = self.counters.vectors.get("audit_found", 0) + counts

    def _best_of(self, chunks: Iterator[_Chunk], top: int) -> Iterator[_Chunk]:
        best = Best(len(self._tile.rows), top, self._plan.metric, both_ways=self._plan.self_join)
        for chunk in chunks:
            best.add(*chunk)
        yield best.pairs()

    def _blocks(self, chunks: list[_Chunk]) -> Iterator[PairBlock]:
        if chunks:
            tile, columns = self._tile, [np.concatenate(column) for column in zip(*chunks, strict=True)]
            parts = (np.array_split(column, -(-len(column) // self._block_pairs)) for column in columns)
            for left, right, scores in zip(*parts, strict=True):
                yield PairBlock(tile.rows.take(left), tile.rows.take(right), *tile.ids_of(left, right), scores)
