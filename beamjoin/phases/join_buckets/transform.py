"""Phase 4: heavy keys are split into grids of tiles, light ones are packed, and each tile is joined."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.pvalue import AsSingleton, TaggedOutput

from beamjoin.core import mail, parcels, progress, seeds
from beamjoin.core.columns import Columns
from beamjoin.core.runs import run_starts
from beamjoin.core.tally import Tally, check_counts
from beamjoin.lsh import tiling
from beamjoin.phases.estimate_levels.plan import Plan
from beamjoin.phases.filter_active_keys.filter import KeptBuckets
from beamjoin.phases.join_buckets import audit, shipping, stats
from beamjoin.phases.join_buckets.assembly import Tile
from beamjoin.phases.join_buckets.routing_table import routing_tables
from beamjoin.phases.join_buckets.tile_run import TileRun
from beamjoin.runtime import steps
from beamjoin.runtime.common import Phase, summed
from beamjoin.settings import check_choice

MODES = ("pairs", "count", "links", "routes")


class JoinBuckets(Phase):
    """From the three earlier phases' outputs, merged, to {"pairs": PairBlocks, "stats": one dict}.

    Each pair comes once. The stats appear only after every shuffle's counts have been checked. ``mode`` is "pairs";
    "count", which emits none; "links", which emits only enough to connect the same rows, and may repeat some; or
    "routes", which counts the tiles' loads and moves no payload.

    With ``top``, each tile emits only so many best partners of each left row, and in a self-join every row is one.
    Then "audited" has the best true partners of the audited rows in each block.
    """

    def __init__(self, threads: int | None = None, mode: str = "pairs", top: int | None = None) -> None:
        super().__init__(threads)
        check_choice("mode", mode, MODES)
        self._mode, self._top = mode, top

    def expand(self, earlier: Any) -> Any:
        plan, shards = AsSingleton(earlier["plan"]), summed(earlier["shard_tallies"], "SumShards")
        mode, top, threads = self._mode, self._top, self.threads_for(earlier["plan"].pipeline)

        routing_table = earlier["kept"] | "SplitHeavyKeys" >> steps.Send(_routing_tables, plan, shards, threads=threads)
        routing = steps.Send(_route, plan, mode, top, threads=threads, also=("tally", "audited"))
        routed = (earlier["keyed"], routing_table) | "BackToBlocks" >> beam.CoGroupByKey() | "Route" >> routing
        blocks = summed(routed["tally"], "SumBlocks")
        joining = steps.Step(_JoinTile(mode, top, threads or 1), plan).with_output_types(Any)
        joined = (
            routed["lots"] | "ByTile" >> beam.GroupByKey() | "JoinTiles" >> joining.with_outputs("tally", main="pairs")
        )

        finish = beam.Map(_figures, shards, blocks, summed(joined["tally"], "SumTiles"))
        found = {"pairs": joined["pairs"], "stats": earlier["plan"] | "CheckCounts" >> finish}
        return found if top is None else found | {"audited": routed["audited"]}


def _figures(plan: Plan, shards: list[Tally], blocks: list[Tally], tiles: list[Tally]) -> dict[str, Any]:
    return stats.of_run(plan, Tally.total([*shards, *blocks, *tiles]))


def _routing_tables(kept: KeptBuckets, plan: Plan, shards: list[Tally]) -> Iterator[mail.Mail]:
    parcels.release(kept)
    sums = Tally.total(shards).sums
    side = tiling.tile_side(sums["candidates"], sums["keys_kept"], plan.points, plan.settings.partitions or 1)
    for routing_table, homes in routing_tables(kept, side, plan.settings.tile_cap):
        yield mail.Mail(routing_table, homes, kept.shard, plan.shards, plan.blocks)


def _route(group: Any, plan: Plan, mode: str, top: int | None) -> Iterator[Any]:
    home, (waiting, lots) = group
    check_counts("blocks", 1, len(waiting))
    keyed, emitted = waiting[0]
    tally = Tally.total([emitted])
    if home == 0 and mode == "pairs" and top is None and plan.flood:
        progress.warn(
            f"this join is about to write some {plan.flood / 1e9:,.1f} billion pairs. "
            "--count only counts them, and dedup removes near-duplicates without listing every pair"
        )
    if plan.audited is not None and top is not None:
        yield TaggedOutput("audited", audit.best_pairs(keyed.block, plan, top))
    elif plan.audited is not None:
        tally.vectors["audit_true"] = audit.true_pairs(keyed.block, plan)
    if lots:
        routing_table = mail.opened(lots)
        keys = shipping.routed_keys(keyed, routing_table, plan.levels, plan.self_join)
        tally.sums.update(_received(routing_table), keys_routed=len(keys))
        for shipment in shipping.ship(
            keyed, keys, routing_table, plan.levels, seeds.derive(plan.settings.seed, "stripes")
        ):
            tally.sums.update(copies_shipped=len(shipment.tiles))
            yield _addressed(shipment, plan, with_payload=mode != "routes")
    progress.expect("joining", tally.sums["copies_shipped"])
    progress.advance("routing", len(keyed.block), plan.rows)
    yield TaggedOutput("tally", tally)


def _received(routing_table: Columns) -> dict[str, int]:
    size = sum(routing_table[name].nbytes for name in ("keys", "tiles", "signatures"))
    if routing_table.get("heads") is None:
        return {"key_bytes": size}
    heavy = int(routing_table["stripes"].any(axis=1).sum())
    each = sum(routing_table[name][:1].nbytes for name in ("stripes", "spans", "heads"))
    return {"key_bytes": size + heavy * each, "heavy_keys": int(routing_table["heads"].sum())}


def _addressed(shipment: shipping.Shipment, plan: Plan, with_payload: bool) -> mail.Mail:
    assert plan.forecast is not None
    rows, tiles = shipment.copies.changed(sizes=shipment.sizes.astype(np.uint32)), shipment.tiles
    if not with_payload:
        starts = run_starts(tiles)
        rows = Columns(counts=np.diff(starts, append=len(tiles)), sizes=np.add.reduceat(shipment.sizes, starts))
        tiles = tiles[starts]
    return mail.Mail(rows, tiles, int(shipment.copies["rows"].min()), plan.blocks, round(plan.forecast.tiles))


class _JoinTile(steps.SitedFn):
    def __init__(self, mode: str, top: int | None, threads: int) -> None:
        self._mode, self._top, self._threads = mode, top, threads
        self._counters = {
            name: Metrics.counter("beamjoin", name) for name in ("tiles", "copies_joined", "verified", "pairs")
        }

    def process(self, group: Any, plan: Plan) -> Iterator[Any]:
        number, copies = group[0], mail.opened(group[1], self._threads)
        count = int(copies["counts"].sum()) if self._mode == "routes" else len(copies)
        tally = Tally.of_tile(number, count, int(copies["sizes"].sum()))
        if self._mode != "routes":
            run = TileRun(Tile(copies, plan), plan, self._mode, self._top, self._threads)
            del copies
            yield from run.pairs()
            tally = Tally.total([tally, run.tally])
        for name, counter in self._counters.items():
            counter.inc(tally.sums[name])
        yield TaggedOutput("tally", tally)
