"""Steps that exchange rows by mail, with every shuffle counted on both sides.

A step is a plain function of a :class:`Desk` and an element. After a shuffle the element is a shard or a block's home,
and what came for it lies on the desk.

Flink's optimiser walks every path through a job's graph. So after the join, what waits for a later step *rides* through
the shuffles between, and no step waits for the census of another before the last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, TaggedOutput

from beamjoin.core import mail, parallel
from beamjoin.groups.census import Census
from beamjoin.groups.desk import Addresses, Desk, mail_of, sorted_out
from beamjoin.runtime import steps
from beamjoin.runtime.common import combined
from beamjoin.runtime.site import in_process, is_local, site_of
from beamjoin.storage import locations

_CENSUS = "census"
_BLOCKS_IN_A_DISTRICT = 12


class Post:
    """Adds steps to a pipeline, and collects their censuses."""

    def __init__(self, pipeline: beam.Pipeline, threads: int | None) -> None:
        self._threads = threads or 1
        #: Whether the input may be too large for one worker to hear from every step.
        self.is_large = site_of(pipeline).relays
        folder = site_of(pipeline).folder
        are_handles = in_process(pipeline) or (folder is not None and locations.is_local(folder))
        self._together = (_BLOCKS_IN_A_DISTRICT if are_handles else 1) if self.is_large else 0
        self._censuses: list[beam.PCollection] = []

    def step(
        self,
        label: str,
        inputs: Any,
        function: Callable[..., None],
        *,
        knowing: Sequence[Any] = (),
        sends: Sequence[str] = (),
        rides: Sequence[str] = (),
        leaves: Sequence[str] = (),
        gives: Sequence[str] = (),
    ) -> dict[str, beam.PCollection]:
        """The step's outputs by name. The first of ``sends`` and all of ``rides`` are one, under the first name.

        Args:
            inputs: A PCollection, or a list of what earlier steps sent and left for this one alone.
            knowing: Results of :meth:`census` that the step waits for.
        """
        untagged, tags = (*sends[:1], *rides), (*sends[1:], *leaves, *gives, _CENSUS)
        work = _AtDesk(function, isinstance(inputs, list), untagged, self._together, self._threads)
        elements = _grouped(inputs, label) if isinstance(inputs, list) else inputs
        if sends:
            given = elements | label >> steps.Send(work, *knowing, threads=self._threads, also=tags)
        else:
            step = steps.FlatMap(work, *knowing, threads=self._threads, gives=steps.KEYED)
            given = elements | label >> step.with_outputs(*tags, main="lots")
        for name in tags:
            given[name].element_type = beam.typehints.Tuple[int, Any] if name in leaves else beam.typehints.Any
        self._censuses.append(given[_CENSUS])
        outputs = {name: given["lots"] for name in untagged[:1]} | {name: given[name] for name in (*leaves, *gives)}
        for name in sends[1:]:
            outputs[name] = given[name] | f"{label}{name.title()}" >> steps.Send(_alone, threads=self._threads)
        return outputs

    def census(self, label: str) -> list[Any]:
        """Side inputs with the censuses of the steps that were added since the last call."""
        parts, self._censuses = self._censuses, []
        if not self.is_large:
            return [*map(AsList, parts)]
        together = parts[0] if len(parts) == 1 else parts | f"All{label}" >> beam.Flatten()
        return [combined(together, label, _SumCensuses())]


def summed(sides: Iterable[Iterable[Census]]) -> Census:
    """The sum of what the side inputs of :meth:`Post.census` hold."""
    return Census.total(census for side in sides for census in side)


def _grouped(inputs: list[beam.PCollection], label: str) -> beam.PCollection:
    """CoGroupByKey would take longer to build than a small job takes to run."""
    if len(inputs) > 1 and not is_local(inputs[0].pipeline):
        # Flink refuses a Flatten unless each of its inputs is made for it alone.
        inputs = [own | f"{label}Input{k}" >> steps.Map(_same, gives=steps.KEYED) for k, own in enumerate(inputs)]
    together = inputs[0] if len(inputs) == 1 else inputs | f"AllFor{label}" >> beam.Flatten()
    together.element_type = beam.typehints.Tuple[int, Any]
    return together | f"For{label}" >> beam.GroupByKey()


@dataclass
class _AtDesk:
    """``together`` is the number of blocks in a district, or 0 for a small input."""

    function: Callable[..., None]
    is_grouped: bool
    untagged: tuple[str, ...]
    together: int
    threads: int
    known: Census | None = None

    def __call__(self, element: Any, *sides: Any) -> list[Any]:
        known = self.known = self.known or summed(sides)
        addresses = Addresses()
        if self.together:
            addresses = Addresses.of(known.sums["rows_to_come"], known.sums["blocks"], self.together)
        if self.is_grouped:
            arrived = sorted_out(element[0], element[1], self.threads)
            work = [(Desk(known, addresses, *arrived.pop(key)), key) for key in [*arrived]]
        else:
            work = [(Desk(known, addresses), element)]
        # A small input has one district, and a large one several under way at once.
        parallel.each(lambda own: self.function(*own), work, 1 if self.together else self.threads)

        desks = [desk for desk, _ in work]
        outputs = [output for desk in desks for output in desk.outputs]
        outputs += [*mail_of(desks, element[0] if self.is_grouped else None)]
        outputs.append((_CENSUS, Census.total(desk.census for desk in desks)))
        return [value if name in self.untagged else TaggedOutput(name, value) for name, value in outputs]


def _same(element: Any) -> Any:
    return element


def _alone(letter: mail.Mail) -> list[mail.Mail]:
    return [letter]


class _SumCensuses(beam.CombineFn):
    def create_accumulator(self) -> Census:
        return Census()

    def add_input(self, held: Census, census: Census) -> Census:
        return Census.total([held, census])

    def merge_accumulators(self, accumulators: Iterable[Census]) -> Census:
        return Census.total(accumulators)

    def extract_output(self, held: Census) -> Census:
        return held
