"""The steps that write a result whole or not at all: it is staged, and later committed. No row crosses a shuffle."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam

from beamjoin.errors import LostDataError
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Stats
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.step import BundleStep
from beamjoin.storage import locations
from beamjoin.write import commit, folders
from beamjoin.write.folders import Shard
from beamjoin.write.parts import Part
from beamjoin.write.staging import Stager
from beamjoin.write.target import Target


def staged(graph: Graph, target: Target, tables: beam.PCollection) -> beam.PCollection:
    """From (order, table) to Parts. Tables will appear in ascending order; if all orders are None, in any.

    For a mirror the elements are (order, table, file).
    """
    return graph.plain_step("Stage", tables, _StageBundle(target))


def committed(
    graph: Graph, target: Target, parts: beam.PCollection, stats: beam.PCollection, expected: str | None
) -> beam.PCollection:
    """Make the parts the output once the stats exist, and then give the stats again.

    ``expected`` is the key of the stats that holds the number of rows. Any other number fails the run.
    """
    every_part = Broadcast(list, (parts,))
    if not graph.context.is_distributed or not target.is_folder:
        return graph.plain_step("Commit", stats, partial(_commit, target, expected), every_part)
    planned = graph.plain_step("Plan", stats, partial(_plan, target, expected), every_part)
    shards = graph.plain_step("Assemble", graph.apply("Spread", planned, beam.Reshuffle()), partial(_assemble, target))
    return graph.plain_step("Commit", None, partial(_publish, target), Broadcast(list, (shards,)))


def write_text(graph: Graph, label: str, path: str, text: beam.PCollection) -> None:
    """Write the one string of a PCollection as a UTF-8 file."""
    graph.plain_step(label, text, partial(_write_text, path, locations.resolve(path)))


class _StageBundle(BundleStep):
    """The step that encodes one bundle's tables into parts."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._stager: Stager | None = None

    def __call__(self, context: ExecutionContext, element: tuple[Any, ...]) -> Iterator[Part]:
        order, table, *file = element
        self._stager = self._stager or Stager(self._target, alone=not context.is_distributed)
        return self._stager.add((file[0].name, order) if file else order, table)

    def finish(self, context: ExecutionContext) -> Iterator[Part]:
        yield from self._stager.finish() if self._stager else ()

    def close(self) -> None:
        if self._stager is not None:
            self._stager.close()


def _commit(target: Target, key: str | None, context: ExecutionContext, stats: Stats, parts: list[Part]) -> list[Stats]:
    commit.commit(target, parts, context.status, stats[key] if key else None)
    return [stats]


class _FolderTotals(NamedTuple):
    """What was planned for a folder. It travels with the shards, so that the commit can tell that it has them all."""

    shards: int
    guarded: int
    stats: Stats


def _plan(target: Target, key: str | None, _context: ExecutionContext, stats: Stats, parts: list[Part]) -> list[Any]:
    parts = commit.accept(target, parts, stats[key] if key else None)
    shards = folders.plan(target, parts)
    return [_FolderTotals(len(shards), sum(part.guarded for part in parts), stats), *shards]


def _assemble(target: Target, context: ExecutionContext, planned: Shard | _FolderTotals) -> list[Any]:
    return [folders.assemble(target, context.status, planned) if isinstance(planned, Shard) else planned]


def _publish(target: Target, _context: ExecutionContext, _impulse: bytes, arrived: list[Any]) -> list[Stats]:
    totals = [each for each in arrived if isinstance(each, _FolderTotals)]
    shards = [each for each in arrived if isinstance(each, Shard)]
    if len(totals) != 1 or not len({shard.rank for shard in shards}) == len(shards) == totals[0].shards:
        raise LostDataError(f"the shards of {target.name} that were written are not those that were planned")
    folders.publish(target, shards)
    commit.finish(target, totals[0].guarded)
    return [totals[0].stats]


def _write_text(name: str, location: str, _context: ExecutionContext, text: str) -> tuple[()]:
    commit.write_text(name, location, text)
    return ()
