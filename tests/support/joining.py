"""Two ways to run the core, and the check of its answer against the oracle's.

`join` chains the plain functions under the four phases, which takes milliseconds. `run` builds a Beam pipeline.
"""

import dataclasses

import apache_beam as beam
import numpy as np
import oracle
from samples import blocks_of

from beamjoin import runner
from beamjoin.core import seeds
from beamjoin.core.block import RIGHT
from beamjoin.core.columns import Columns
from beamjoin.exchange.blocks import Blocks, stored
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.graph import Graph
from beamjoin.exchange.local import LocalRef
from beamjoin.exchange.messages import Inbox, Outbox, Send
from beamjoin.exchange.store import MemoryStore
from beamjoin.lsh import tiling
from beamjoin.lsh.roles import pairs_in
from beamjoin.phases.emit_keys import keys
from beamjoin.phases.estimate_levels.planner import make_plan, sample_size
from beamjoin.phases.estimate_levels.profile import Profile
from beamjoin.phases.filter_active_keys.filter import keep_active
from beamjoin.phases.join import Join
from beamjoin.phases.join_buckets import assembly, shipping
from beamjoin.phases.join_buckets.routing_table import routing_tables
from beamjoin.settings import Settings
from beamjoin.tile.join import TileJoin

#: A score of floats may differ from the oracle's by this share, and only a pair so close may fall on either side.
ROUNDING = 1e-6


def both_sides(metric, left, right=None, size=1 << 16):
    second = [] if right is None else blocks_of(metric, right, size)
    return blocks_of(metric, left, size) + [dataclasses.replace(b, first_row=b.first_row | RIGHT) for b in second]


def plan_for(metric, blocks, **settings):
    settings = Settings(**{"partitions": 1, "threads": 1, **settings})
    profile = Profile(sample_size(settings.partitions), settings.audit, settings.seed)
    for block in blocks:
        profile.add(block)
    return make_plan(profile, metric, settings, not any(block.is_right for block in blocks))


def tiles_of(plan, blocks):
    levels, self_join = plan.levels, plan.self_join
    keyed = {
        b.first_row: keys.KeyedBlock(b, plan.sampled_level_indexes(b), plan.hashes(b, levels, "routing"))
        for b in blocks
    }
    counted = {first: keys.count_keys(own, levels, self_join) for first, own in keyed.items()}
    counted = [rows.changed(sender=np.full(len(rows), first)) for first, rows in counted.items()]
    kept, counts = keep_active(0, Columns.concatenate(counted))
    side = tiling.tile_side(pairs_in(counts).sum(), counts.sum(), plan.points, plan.settings.partitions)
    shipments, seed = [], seeds.derive(plan.settings.seed, "stripes")
    for block_id, routing_table in delivered(routing_tables(kept, side, plan.settings.tile_cap)).items():
        own = shipping.routed_keys(keyed[block_id], routing_table, levels, self_join)
        shipments += [shipment[:2] for shipment in shipping.ship(keyed[block_id], own, routing_table, levels, seed)]
    return [assembly.Tile(copies, plan) for copies in delivered(shipments).values()]


def delivered(addressed):
    """From (rows, their receivers) to each receiver's rows."""
    store, messages = MemoryStore(False, (1 << 40, 1 << 40)), {}
    for sender, (rows, to) in enumerate(addressed):
        for receiver, message in Outbox(store, False, 0).add(Send("rows", rows, to, sender)):
            messages.setdefault(receiver, []).append(message)
    return {receiver: Inbox(store, receiver, own).rows("rows") for receiver, own in messages.items()}


def carry_out(plan, blocks):
    pairs = []
    for tile in tiles_of(plan, blocks):
        for found in TileJoin(plan.tile_plan, tile.points, plan.settings.threads).pairs(tile.entries, tile.owns()):
            left, right = tile.rows[found.left], tile.rows[found.right] % RIGHT
            pairs += zip(left.tolist(), right.tolist(), found.scores.tolist(), strict=True)
    return sorted(pairs)


def join(metric, left, right=None, block_size=1 << 16, **settings):
    """Sorted (left row, right row, score), in which a repeated pair shows."""
    blocks = both_sides(metric, left, right, block_size)
    return carry_out(plan_for(metric, blocks, **settings), blocks)


def rows_of(pairs):
    return [(left, right) for left, right, _ in pairs]


def check(pairs, metric, scores, self_join=True, recall=1.0, rounding=ROUNDING):
    """No pair is false or comes twice, each has the oracle's score, and this share of the true ones is there."""
    assert len(set(rows_of(pairs))) == len(pairs), "a pair came twice"
    left, right = np.array(rows_of(pairs), int).reshape(-1, 2).T
    assert not self_join or (left < right).all(), "a pair is out of order"
    assert oracle.near(metric, scores[left, right], rounding).all(), "a pair is false"
    np.testing.assert_allclose(
        [pair[2] for pair in pairs], scores[left, right], rounding, 1e-9 * rounding * metric.bound
    )
    true = oracle.near(metric, scores, -rounding)
    true = np.triu(true, 1) if self_join else true
    assert true[left, right].sum() >= recall * true.sum(), f"found {true[left, right].sum()} of {true.sum()} pairs"


def _collect(element, into):
    into.get().append(element)


def outputs(collections, execute=None):
    """Runs the pipeline of these named PCollections in this process, and gives each one's elements."""
    collected = {name: [] for name in collections}
    for name, collection in collections.items():
        collection | f"Collect {name}" >> beam.Map(_collect, LocalRef.to(collected[name], collection.pipeline))
    (execute or (lambda pipeline: pipeline.run()))(collection.pipeline)
    return collected


def new_graph(shrink=0, scratch=None, listener=None):
    """For a small job in this process, or with `shrink` for a large one on a cluster."""
    pipeline = runner.new_pipeline([f"--experiments=beamjoin_shrink={shrink}"] * bool(shrink))
    context = ExecutionContext.of(pipeline, 2, 0).with_scratch(pipeline, scratch and str(scratch), frees=True)
    return Graph(pipeline, context.watched(pipeline, listener))


def given(graph, label, elements):
    """A PCollection of these very objects."""
    shared = LocalRef.to(elements, graph.pipeline)
    return graph.step(label, None, lambda _context, _impulse: shared.get()).main


def build(add, *sides, **how):
    """The stats and the named outputs of `add(graph, blocks)`, on one or two lists of blocks."""
    graph = new_graph(**how)
    sides = [[dataclasses.replace(block, input_rows=sum(map(len, side))) for block in side] for side in sides]
    inputs = [stored(graph, given(graph, f"Side{k}", side), k) for k, side in enumerate(sides)]
    return (add(graph, Blocks.of(graph, inputs)) or {}) | {"stats": graph.finish()}


def run(add, *sides, **how):
    """Runs it as the commands do. "stats" is the one dict, and "pairs" is as `join` gives them, but by id."""
    found = outputs(build(add, *sides, **how), runner.run)
    (found["stats"],) = found["stats"]
    return found | {"pairs": pairs_by_id(found.get("pairs", []))}


def joined(metric, settings, mode="pairs"):
    """The steps of a join, for `build` and `run`."""
    return lambda graph, blocks: {"pairs": Join(settings).pairs(graph, metric, blocks, mode).blocks}


def pairs_by_id(pair_blocks):
    columns = ((b.left_ids.to_pylist(), b.right_ids.to_pylist(), b.scores.tolist()) for b in pair_blocks)
    return sorted(pair for block in columns for pair in zip(*block, strict=True))
