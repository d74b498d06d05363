"""Adding steps to a pipeline, and the last step, which checks all their counts and gives the stats."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import AsIter, DoOutputsTuple

from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters, Stats, check_counts
from beamjoin.exchange.step import COUNTERS, MAIN, Makers, StepFn, StepFunction, StepSpec, made

#: The element type that tells a shuffle that its keys are integers, which every runner can group.
KEYED = beam.typehints.Tuple[int, Any]


class Broadcast(NamedTuple):
    """A value that every worker of a step gets: ``make`` of the elements of each source, called once on each worker."""

    make: Callable[..., Any]
    sources: tuple[beam.PCollection, ...]

    @staticmethod
    def of_one(source: beam.PCollection) -> Broadcast:
        """The one element of a PCollection."""
        return Broadcast(_only, (source,))

    @staticmethod
    def of(function: Callable[..., Any], *parts: Broadcast) -> Broadcast:
        """What the function makes of the values of other broadcasts."""
        makers = [(each.make, len(each.sources)) for each in parts]
        return Broadcast(partial(_combined, function, makers), tuple(own for each in parts for own in each.sources))


def _combined(function: Callable[..., Any], makers: Makers, *sides: Iterable[Any]) -> Any:
    return function(*made(makers, sides))


def _only(elements: Iterable[Any]) -> Any:
    listed = list(elements)
    check_counts("single values", 1, len(listed))
    return listed[0]


class _Report(NamedTuple):
    """A function that adds to the stats, from the counters of one scope and the values of so many broadcasts."""

    scope: str
    function: Callable[..., Stats]
    inputs: int


class Graph:
    """The steps of one job or one public transform, as they are added to a pipeline. They share a context.

    Add steps with ``step`` and with the functions of ``shuffle``, and then call ``finish`` once.
    """

    def __init__(self, pipeline: beam.Pipeline, context: ExecutionContext) -> None:
        self.pipeline, self.context = pipeline, context
        self._scope = self._prefix = ""
        self._counters: list[beam.PCollection] = []
        self._reports, self._reported = list[_Report](), list[Broadcast]()

    def scope(self, name: str) -> Graph:
        """A view of this graph whose steps have the name before their labels, and counters of their own."""
        view = copy.copy(self)
        view._scope, view._prefix = f"{self._scope}{name}/", f"{self._prefix}{name}/"
        return view

    def inside_transform(self) -> Graph:
        """A view for use in a PTransform's ``expand``, where Beam puts the transform's label before the steps'."""
        view = copy.copy(self)
        view._prefix = ""
        return view

    def apply(self, label: str, inputs: Any, transform: beam.PTransform) -> Any:
        return inputs | f"{self._prefix}{label}" >> transform

    def step(
        self,
        label: str,
        elements: beam.PCollection | None,
        function: StepFunction,
        *broadcasts: Broadcast,
        outputs: Sequence[str] = (),
        parallel: bool = False,
        counts: bool = True,
    ) -> DoOutputsTuple:
        """Add a step, as the module ``step`` describes it. The result has ``main``, and each of ``outputs`` by name.

        Args:
            elements: With None, the function is called once, with an element that means nothing.
            parallel: Work on several elements at once, on the context's threads.
            counts: Whether the last step is to get its counters, and so wait for it. That is needless, and costs paths,
                for a step that neither sends nor counts, unless it is the last to use the store.
        """
        if elements is None:
            elements = self.apply(f"Start{label}", self.pipeline, beam.Impulse())
        makers = [(each.make, len(each.sources)) for each in broadcasts]
        threads, tags = self.context.threads if parallel else 1, (*outputs, *[COUNTERS] * counts)
        spec = StepSpec(function, self.context, self._scope, tags, threads, makers)
        sides = [AsIter(source) for each in broadcasts for source in each.sources]
        transform = beam.ParDo(StepFn(spec), *sides).with_output_types(Any).with_outputs(*tags, main=MAIN)
        given = self.apply(label, elements, transform)
        if counts:
            self._counters.append(given[COUNTERS])
        for name in (MAIN, *outputs):
            given[name].element_type = beam.typehints.Any
        return given

    def plain_step(
        self, label: str, elements: beam.PCollection | None, function: StepFunction, *broadcasts: Broadcast, **how: Any
    ) -> beam.PCollection:
        """Add a step without ``counts``, and give its main output."""
        return self.step(label, elements, function, *broadcasts, counts=False, **how).main

    def flatten(self, label: str, streams: Sequence[beam.PCollection], element_type: Any = KEYED) -> beam.PCollection:
        """The elements of all these streams, each of which must have no other reader.

        Beam's local runner holds a Flatten back until every reader of its producers' inputs has run. So a step that
        waits for a broadcast from beyond the Flatten needs a main input of its own.
        """
        for stream in streams:
            stream.element_type = element_type
        together = streams[0] if len(streams) == 1 else self.apply(label, tuple(streams), beam.Flatten())
        together.element_type = element_type
        return together

    def total(self, label: str, *counters: beam.PCollection) -> Broadcast:
        """The sum of the Counters in these outputs of steps. A large job adds most of them up in a shuffle first."""
        parts = self.flatten(f"All{label}", counters)
        if self.context.is_large:
            sent = self.flatten(label, [self.step(f"Send{label}", parts, _send_counters).main])
            parts = self.step(f"Receive{label}", self._summed(label, sent), _receive_counters).main
        return Broadcast(_total, (parts,))

    def _summed(self, label: str, parts: beam.PCollection) -> beam.PCollection:
        return self.apply(f"Sum{label}", parts, beam.CombinePerKey(_merged).with_output_types(KEYED))

    def report(self, function: Callable[..., Stats], *broadcasts: Broadcast) -> None:
        """Have the last step call ``function(stats so far, this scope's counters, *values)`` for the new stats."""
        self._reports.append(_Report(self._scope, function, len(broadcasts)))
        self._reported += broadcasts

    def finish(self, unchecked: Sequence[str] = ()) -> beam.PCollection:
        """Add the last step, whose one element is the stats. It runs when all the steps so far have ended.

        It fails if a channel, other than those ``unchecked``, has lost or gained a row. Then it empties the store, so
        steps that are added later must not use references.
        """
        parts = self.flatten("AllCounters", self._counters)
        total = Broadcast(_total, (self._summed("Counters", parts) if self.context.is_large else parts,))
        return self.plain_step("CheckCounts", None, partial(_finish, self._reports, unchecked), total, *self._reported)


def _total(parts: Iterable[tuple[int, Counters]]) -> Counters:
    return Counters.merge(part for _, part in parts)


def _merged(parts: Any) -> Any:
    return Counters.merge(parts)


def _send_counters(_context: ExecutionContext, keyed: tuple[int, Counters]) -> tuple[Any, Counters]:
    one = Counters(sent=Counter(counters=1))
    return (keyed[0], Counters.merge([keyed[1], one])), one


def _receive_counters(_context: ExecutionContext, keyed: tuple[int, Counters]) -> tuple[Any, Counters]:
    return keyed, Counters(received=keyed[1].sent)


def _finish(
    reports: list[_Report], unchecked: Sequence[str], context: ExecutionContext, _: bytes, total: Counters, *values: Any
) -> Iterator[Stats]:
    flows = Counters.merge(Counters(sent=own.sent, received=own.received) for own in total.summaries.values())
    for channel in sorted({*flows.sent, *flows.received} - {*unchecked}):
        check_counts(channel, flows.sent[channel], flows.received[channel])
    stats: Stats = {}
    for scope, function, count in reports:
        stats, values = function(stats, total.summaries.get(scope, Counters()), *values[:count]), values[count:]
    # This is done inside the pipeline, because the launcher of a template has long gone by now.
    context.store.clear()
    yield stats
