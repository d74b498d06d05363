"""Two ways to run the core, and the check of its answer against the oracle's.

`join` chains the plain functions under the four phases, which takes milliseconds. `run` builds a Beam pipeline.
"""

import dataclasses

import numpy as np
import oracle
from samples import blocks_of

from beamjoin.core import mail, seeds
from beamjoin.core.block import RIGHT
from beamjoin.lsh import tiling
from beamjoin.lsh.roles import pairs_in
from beamjoin.phases.emit_keys import keys
from beamjoin.phases.estimate_levels.planner import make_plan, sample_size
from beamjoin.phases.estimate_levels.profile import Profile
from beamjoin.phases.filter_active_keys.filter import keep_active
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
    counted = [mail.Lot(home, keys.count_keys(own, levels, self_join), True) for home, own in keyed.items()]
    kept, counts = keep_active(0, mail.opened(counted))
    side = tiling.tile_side(pairs_in(counts).sum(), counts.sum(), plan.points, plan.settings.partitions)
    shipments, seed = [], seeds.derive(plan.settings.seed, "stripes")
    for home, routing_table in delivered(routing_tables(kept, side, plan.settings.tile_cap)).items():
        own = shipping.routed_keys(keyed[home], routing_table, levels, self_join)
        shipments += [shipment[:2] for shipment in shipping.ship(keyed[home], own, routing_table, levels, seed)]
    return [assembly.Tile(copies, plan) for copies in delivered(shipments).values()]


def delivered(addressed):
    """From (rows, their receivers) to each receiver's rows."""
    lots = {}
    for sender, (rows, to) in enumerate(addressed):
        for receiver, lot in mail.lots_of(mail.Mail(rows, to, sender, 1, 1), relays=False, pointing=True):
            lots.setdefault(receiver, []).append(lot)
    return {receiver: mail.opened(own) for receiver, own in lots.items()}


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


# The runner is in this process, so blocks go in and results come out through these.
_given, _collected = {}, {}


def _give(_, side):
    return _given[side]


def _collect(element, name):
    _collected[name].append(element)


def outputs(collections, execute=None):
    """Runs the pipeline of these named PCollections, and gives each one's elements."""
    import apache_beam as beam

    _collected.clear()
    for name, collection in collections.items():
        _collected[name] = []
        collection | f"Collect {name}" >> beam.Map(_collect, name)
    (execute or (lambda pipeline: pipeline.run()))(collection.pipeline)
    return dict(_collected)


def build(transform, *sides):
    """The transform's named outputs on one or two lists of blocks, in a new pipeline on the in-process runner."""
    import apache_beam as beam

    from beamjoin import runner

    pipeline = runner.new_pipeline(["--runner=FnApiRunner"])
    _given.update(enumerate(sides))
    start = pipeline | beam.Impulse()
    inputs = [start | f"Side {k}" >> beam.FlatMap(_give, k) for k in range(len(sides))]
    return (inputs[0] if len(inputs) == 1 else tuple(inputs)) | transform


def run(transform, *sides):
    """Runs it as the commands do. "stats" is the one dict, and "pairs" is as `join` gives them, but by id."""
    from beamjoin import runner

    found = outputs(build(transform, *sides), runner.run)
    (found["stats"],) = found["stats"]
    return found | {"pairs": pairs_by_id(found.get("pairs", []))}


def pairs_by_id(pair_blocks):
    columns = ((b.left_ids.to_pylist(), b.right_ids.to_pylist(), b.scores.tolist()) for b in pair_blocks)
    return sorted(pair for block in columns for pair in zip(*block, strict=True))
