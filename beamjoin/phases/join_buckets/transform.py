"""Phase 4: heavy buckets are split into grids of tiles, light ones are packed, and each tile is joined."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics

from beamjoin.core import seeds
from beamjoin.core.block import PairBlock
from beamjoin.core.columns import Columns
from beamjoin.core.runs import run_starts
from beamjoin.errors import LOG
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Broadcast
from beamjoin.exchange.messages import Inbox, Send
from beamjoin.exchange.shuffle import exchange
from beamjoin.exchange.step import Output
from beamjoin.lsh import tiling
from beamjoin.phases.emit_keys.transform import KEYED_BLOCKS, KeyedRef
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.filter_active_keys.transform import KeptRef
from beamjoin.phases.join_buckets import audit, shipping, stats
from beamjoin.phases.join_buckets.assembly import Tile
from beamjoin.phases.join_buckets.routing_table import routing_tables
from beamjoin.phases.join_buckets.tile_run import TileRun
from beamjoin.phases.phase import EarlierOutputs, PairsOutput, Phase
from beamjoin.settings import check_choice

MODES = ("pairs", "count", "links", "routes")
_ROUTES, _COPIES = "routes", "copies of points"


class JoinBuckets(Phase):
    """Phase 4, from the three earlier phases' outputs, merged, to {"pairs": PairBlocks, "stats": one dict}.

    Each pair comes once. The stats appear only after every shuffle's counts have been checked.

    Args:
        mode: "pairs"; "count", which emits none; "links", which emits only enough to connect the same rows, and may
            repeat some; or "routes", which counts the tiles' loads and moves no points.
        top: Each tile emits only so many best partners of each left row, and in a self-join every row is one. The
            output "audited" then has the audited rows' best true partners in each block.
    """

    def __init__(self, threads: int | None = None, mode: str = "pairs", top: int | None = None) -> None:
        super().__init__(threads)
        check_choice("mode", mode, MODES)
        self._mode, self._top = mode, top

    @beam.typehints.no_annotations
    def expand(self, earlier: EarlierOutputs) -> PairsOutput:
        graph, plan = self._graph(earlier["plan"].pipeline), Broadcast.of_one(earlier["plan"])
        shards = graph.total("Shards", earlier["shard_tallies"])
        routes = graph.step("SplitHeavyKeys", earlier["kept"], _routes, plan, shards, parallel=True).main
        route, join = (partial(function, self._mode, self._top) for function in (_route, _join_tile))
        streams, reads = [earlier["keyed"], routes], [KEYED_BLOCKS, _ROUTES]
        routed = exchange(graph, "Route", streams, route, plan, reads=reads, outputs=["audited"])
        # A tile keeps all the threads busy by itself, and its pairs leave as they are found.
        joined = exchange(graph, "JoinTiles", [routed.main], join, plan, reads=[_COPIES], parallel=False)
        graph.report(stats.with_run, plan)

        found: PairsOutput = {"pairs": joined.main}
        if self._top is not None:
            found["audited"] = routed["audited"]
        if self._outer is None:
            found["stats"] = graph.finish(unchecked=[KEYED_BLOCKS])  # another graph sent those; the stats count them
        return found


def _routes(context: ExecutionContext, ref: KeptRef, plan: Plan, shards: Counters) -> Iterator[Send | Counters]:
    sums, settings = shards.sums, plan.settings
    side = tiling.tile_side(sums["candidates"], sums["keys_kept"], plan.points, settings.partitions or 1)
    for table, block_ids in routing_tables(ref.get(context.store), side, settings.tile_cap):
        yield Send(_ROUTES, table, block_ids, ref.shard)
    yield ref.counters


def _route(
    mode: str, top: int | None, context: ExecutionContext, inbox: Inbox, plan: Plan
) -> Iterator[Send | Output | Counters]:
    ref: KeyedRef = inbox.value(KEYED_BLOCKS)
    keyed, counters = ref.get(context.store), Counters.merge([ref.counters])
    if inbox.key == 0 and mode == "pairs" and top is None and plan.flood:
        LOG.warning(
            f"this join is about to write some {plan.flood / 1e9:,.1f} billion pairs. "
            "--count only counts them, and dedup removes near-duplicates without listing every pair"
        )
    if plan.audited is not None and top is not None:
        yield Output("audited", audit.best_pairs(keyed.block, plan, top))
    elif plan.audited is not None:
        counters.vectors["audit_true"] = audit.true_pairs(keyed.block, plan)
    if (table := inbox.rows(_ROUTES)) is not None:
        keys = shipping.routed_keys(keyed, table, plan.levels, plan.self_join)
        counters.sums.update(_counts_of(table), keys_routed=len(keys))
        for shipment in shipping.ship(keyed, keys, table, plan.levels, seeds.derive(plan.settings.seed, "stripes")):
            counters.sums.update(copies_shipped=len(shipment.tiles))
            if mode == "routes":
                yield _loads_of(shipment)
            else:
                copies = shipment.copies.changed(sizes=shipment.sizes.astype(np.uint32))
                yield Send(_COPIES, copies, shipment.tiles, int(copies["rows"].min()), source=ref.block.stored)
    context.status.expect("joining", counters.sums["copies_shipped"])
    context.status.advance("routing", len(keyed.block), plan.rows)
    yield counters


def _counts_of(table: Columns) -> dict[str, int]:
    """The bytes and the heavy keys of a routing table. Light keys have only its first three columns."""
    size = sum(table[name].nbytes for name in ("keys", "tiles", "signatures"))
    if table.get("heads") is None:
        return {"key_bytes": size}
    heavy = int(table["stripes"].any(axis=1).sum())
    each = sum(table[name][:1].nbytes for name in ("stripes", "spans", "heads"))
    return {"key_bytes": size + heavy * each, "heavy_keys": int(table["heads"].sum())}


def _loads_of(shipment: shipping.Shipment) -> Send:
    """For each tile, only how many copies it would get and their bytes."""
    starts = run_starts(shipment.tiles)
    loads = Columns(counts=np.diff(starts, append=len(shipment.tiles)), sizes=np.add.reduceat(shipment.sizes, starts))
    return Send(_COPIES, loads, shipment.tiles[starts])


def _join_tile(
    mode: str, top: int | None, context: ExecutionContext, inbox: Inbox, plan: Plan
) -> Iterator[PairBlock | Counters]:
    copies = inbox.rows(_COPIES, context.threads)
    assert copies is not None
    count = int(copies["counts"].sum()) if mode == "routes" else len(copies)
    counters = stats.of_tile(inbox.key, count, int(copies["sizes"].sum()))
    if mode != "routes":
        run = TileRun(Tile(copies, plan), plan, mode, top, context.threads, context.status)
        del copies
        yield from run.pairs()
        counters = Counters.merge([counters, run.counters])
    for name in ("tiles", "copies_joined", "verified", "pairs"):  # only for the runner's own display
        Metrics.counter("beamjoin", name).inc(counters.sums[name])
    yield counters
