"""Map, FlatMap and Send, for the global window. Use these wherever a step gives parcels or reports progress.

Unlike Beam's own, they park parcels in the pipeline's depot, and can keep a worker's cores busy.

Two runners are particular about a Flatten, and so about CoGroupByKey. Flink refuses one whose input also feeds another
step. The local runner never runs one if a stage that feeds it shares its main input with a stage that follows it.
A Map of its own, early enough, gets round both.

Before it starts a job, Flink walks every path through its graph. Each side input or Flatten that joins two branches
multiplies their number, so use few of them in a row.
"""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from beamjoin.core import mail, parallel, parcels
from beamjoin.errors import InputError
from beamjoin.runtime import bulletins
from beamjoin.runtime.depots import BundleDepot, park_together
from beamjoin.runtime.site import Site, site_of
from beamjoin.storage import locations

#: Tells the next shuffle that its keys are integers, which every runner can group.
KEYED = tuple[int, Any]
#: Work that takes less processor time than this is mostly Python, and threads would only fight over the GIL.
_WORTH_A_THREAD = 0.0015

_bundle = threading.local()


class SitedFn(beam.DoFn):
    """A base for DoFns that are applied with :class:`Step`. Their ``finish_bundle`` must end by calling this one."""

    site = Site()

    def start_bundle(self) -> None:
        # Beam starts all the fused steps before it gives them an element, and they share the depot of the last.
        site, _bundle.open = self.site, getattr(_bundle, "open", set()) | {id(self)}
        parcels.use(BundleDepot(site.folder, site.most_bytes) if site.folder or site.most_bytes else None)
        if site.watched and site.folder:
            bulletins.post_to(site.folder)

    def finish_bundle(self) -> Iterator[Any]:
        _bundle.open.discard(id(self))
        if not _bundle.open:
            parcels.use(None)
            bulletins.flush()
        yield from ()


class Step(beam.ParDo):
    """``beam.ParDo`` for a :class:`SitedFn`."""

    def expand(self, elements: beam.PCollection) -> Any:
        self.fn.site = site_of(elements.pipeline)
        return super().expand(elements)


class _OnThreads(SitedFn):
    def __init__(self, function: Callable[..., Any], threads: int, flat: bool = False) -> None:
        self._function, self._threads, self._flat = function, threads, flat

    def start_bundle(self) -> None:
        super().start_bundle()
        self._pool = ThreadPoolExecutor(self._threads)
        self._running: deque[Future[list[Any]]] = deque()
        self._last_seconds = math.inf

    # Beam 2.77 rejects any annotation on *sides.
    def process(self, element: Any, *sides) -> Iterator[Any]:  # type: ignore[no-untyped-def]
        parallel.check_cancelled()
        if self._threads == 1:
            yield from self._results(element, *sides)
        elif self._last_seconds < _WORTH_A_THREAD:
            while self._running:
                yield from self._running.popleft().result()
            yield from self._timed(element, *sides)
        else:
            self._running.append(self._pool.submit(self._timed, element, *sides))
            while len(self._running) > 2 * self._threads:
                yield from self._running.popleft().result()

    def finish_bundle(self) -> Iterator[Any]:
        while self._running:
            yield from map(_windowed, self._running.popleft().result())
        self._pool.shutdown()
        yield from super().finish_bundle()

    def _results(self, *arguments: Any) -> Iterable[Any]:
        try:
            result = self._function(*arguments)
            yield from result if self._flat else [result]
        except InputError as error:
            if self.site.watched:
                bulletins.post_failure(error)
            raise

    def _timed(self, *arguments: Any) -> list[Any]:
        start = time.thread_time()
        results = list(self._results(*arguments))
        self._last_seconds = time.thread_time() - start
        return results


def _windowed(result: Any) -> Any:
    if isinstance(result, TaggedOutput):
        return TaggedOutput(result.tag, GlobalWindows.windowed_value(result.value))
    return GlobalWindows.windowed_value(result)


def Map(function: Callable[..., Any], *sides: Any, threads: int | None = 1, gives: Any = Any) -> beam.ParDo:
    """With several threads, several elements are under way at once. Their order is kept."""
    return Step(_OnThreads(function, threads or 1), *sides).with_output_types(gives)


def FlatMap(function: Callable[..., Any], *sides: Any, threads: int | None = 1, gives: Any = Any) -> beam.ParDo:
    """With several threads, all the results of one element are held at once."""
    return Step(_OnThreads(function, threads or 1, flat=True), *sides).with_output_types(gives)


class Send(beam.PTransform):
    """Like FlatMap, for a function that gives ``core.mail.Mail``. The result is (receiver, Lot).

    Group it with GroupByKey or CoGroupByKey, and read a receiver's lots with ``mail.opened``. The function may
    ``also`` give TaggedOutputs with these tags. The result is then a dict of them and of "lots".
    A (receiver, value) that it gives goes along with the lots.
    """

    def __init__(
        self, function: Callable[..., Iterable[Any]], *sides: Any, threads: int | None = 1, also: tuple[str, ...] = ()
    ) -> None:
        super().__init__()
        self._function, self._sides, self._threads, self._also = function, sides, threads, also

    def expand(self, elements: Any) -> Any:
        site, tags = site_of(elements.pipeline), self._also
        cut = FlatMap(partial(_lots, self._function, site), *self._sides, threads=self._threads, gives=KEYED)
        sent = elements | "Cut" >> (cut.with_outputs(*tags, main="lots") if tags else cut)
        for tag in tags:
            sent[tag].element_type = beam.typehints.Any
        lots = sent["lots"] if tags else sent
        lots.element_type = beam.typehints.Tuple[int, Any]
        if site.relays:
            # Direct lots pass through here too, unopened. A way round would take a Flatten, and double the paths.
            lots = lots | "ByRelay" >> beam.GroupByKey() | "Relay" >> FlatMap(partial(_relay, site), gives=KEYED)
        return {"lots": lots} | {tag: sent[tag] for tag in tags} if tags else lots


def _lots(function: Callable[..., Iterable[Any]], site: Site, *arguments: Any) -> Iterator[Any]:
    pointing = locations.is_local(site.folder) if site.folder else parcels.in_session()
    for each in function(*arguments):
        is_mail = isinstance(each, mail.Mail)
        yield from _parked(list(mail.lots_of(each, site.relays, pointing)), site) if is_mail else [each]


def _relay(site: Site, group: Any) -> Iterator[Any]:
    key, lots = group
    if key >= 0:
        return ((key, lot) for lot in lots)
    return (each for part in mail.relayed(lots) for each in _parked(part, site))


def _parked(keyed: list[tuple[int, mail.Lot]], site: Site) -> list[tuple[int, mail.Lot]]:
    if site.folder is not None:
        park_together(site.folder, (lot for _, lot in keyed))
    return keyed
