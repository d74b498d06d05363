"""Transforms that write a result whole or not at all. No row crosses a shuffle."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsIter
from apache_beam.transforms.window import GlobalWindows

from beamjoin.errors import LostDataError
from beamjoin.runtime import site, steps
from beamjoin.storage import locations
from beamjoin.write import folders
from beamjoin.write.commit import accept, commit, finish, write_text
from beamjoin.write.staging import Stager
from beamjoin.write.target import Target


class WriteTables(beam.PTransform):
    """Write ``(order, table)`` elements to a target, and give the number of rows written as a singleton.

    Args:
        target: Where to, and in which format. Tables appear in ascending order; if all orders are None, in any.
            For a mirror the elements are ``(order, table, file)``.
        ready: A singleton. The output does not appear before it exists.
        expected: The key under which ``ready`` holds the number of rows. Any other number fails the run.
    """

    def __init__(self, target: Target, ready: beam.PCollection, expected: str | None = None) -> None:
        super().__init__()
        self._target = target
        self._ready = ready
        self._expected = expected

    def display_data(self) -> dict[str, str]:
        return {"output": self._target.name, "format": self._target.encoding.format}

    def expand(self, tables: beam.PCollection) -> beam.PCollection:
        target, here = self._target, site.in_process(tables.pipeline)
        # Left to Beam, a NamedTuple would get a row coder, which knows no Arrow schema.
        parts = AsIter(tables | "Stage" >> steps.Step(_Stage(target, here)).with_output_types(Any))
        if here or not target.is_folder:
            return self._ready | "Commit" >> steps.Map(partial(_commit, target, self._expected), parts, gives=int)
        shards = (
            self._ready
            | "Plan" >> steps.FlatMap(partial(_plan, target, self._expected), parts)
            | "Spread" >> beam.Reshuffle()
            | "Assemble" >> steps.Map(partial(_assemble, target))
        )
        publishing = steps.Map(partial(_publish, target), AsIter(shards), gives=int)
        return tables.pipeline | beam.Impulse() | "Commit" >> publishing


class WriteText(beam.PTransform):
    """Write a singleton string as a UTF-8 file, and give the file's name as a singleton."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = path

    def display_data(self) -> dict[str, str]:
        return {"output": self._path}

    def expand(self, text: beam.PCollection) -> beam.PCollection:
        return text | "Write" >> beam.Map(_write_text, self._path, locations.resolve(self._path))


class _Stage(steps.SitedFn):
    def __init__(self, target: Target, alone: bool) -> None:
        self._target, self._alone = target, alone

    def start_bundle(self) -> None:
        super().start_bundle()
        self._stager = Stager(self._target, self._alone)

    def process(self, element: Any) -> Iterator[Any]:
        order, table, *file = element
        yield from self._stager.add((file[0].name, order) if file else order, table)

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(GlobalWindows.windowed_value, self._stager.finish())
        yield from super().finish_bundle()


def _commit(target: Target, expected: str | None, ready: Any, parts: Iterable[Any]) -> int:
    return commit(target, parts, None if expected is None else ready[expected])


@dataclass(frozen=True)
class _Totals:
    """Travels with a folder's shards, so that the commit can tell that it has them all."""

    shards: int
    rows: int
    guarded: int


def _plan(target: Target, expected: str | None, ready: Any, parts: Iterable[Any]) -> list[Any]:
    accepted = accept(target, parts, None if expected is None else ready[expected])
    shards = folders.plan(target, accepted)
    return [_Totals(len(shards), sum(part.rows for part in accepted), sum(part.guarded for part in accepted)), *shards]


def _assemble(target: Target, planned: Any) -> Any:
    return planned if isinstance(planned, _Totals) else folders.assemble(target, planned)


def _publish(target: Target, _impulse: Any, assembled: Iterable[Any]) -> int:
    arrived = list(assembled)
    totals = [each for each in arrived if isinstance(each, _Totals)]
    shards = [each for each in arrived if not isinstance(each, _Totals)]
    if len(totals) != 1 or not len({shard.rank for shard in shards}) == len(shards) == totals[0].shards:
        raise LostDataError(f"the shards of {target.name} that were written are not those that were planned")
    folders.publish(target, shards)
    return finish(target, totals[0].rows, totals[0].guarded)


def _write_text(text: str, name: str, location: str) -> str:
    write_text(name, location, text)
    return name
