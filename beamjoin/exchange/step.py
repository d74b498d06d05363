"""How a step runs on a worker: the one DoFn behind all of beamjoin's steps.

A step is a function of the context, an element and the values of its broadcasts. It gives an iterable of:

* ``Send`` and ``Hold``, which become messages in the output that is named after their channel, or else in the main one;
* ``Counters``, which are added up for the last check;
* ``Output``, for a named output;
* anything else, for the main output.
"""

from __future__ import annotations

import copy
import itertools
import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints.decorators import IOTypeHints

from beamjoin.errors import InputError
from beamjoin.exchange import messages
from beamjoin.exchange.context import FEW_TASKS, ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.flink import QueueGuard
from beamjoin.exchange.messages import Hold, Outbox, Send

MAIN, COUNTERS = "main", "counters"
Results = Iterable[Any]
StepFunction = Callable[..., Results]
#: For each of some broadcasts, the function that makes its value, and how many side inputs that takes.
Makers = Sequence[tuple[Callable[..., Any], int]]

#: Work that takes less processor time than this is mostly Python, and threads would only fight over the GIL.
_WORTH_A_THREAD = 0.0015
_MERGED_AT_ONCE = 64


class Output(NamedTuple):
    """A value for one of a step's named outputs. Counters are added up first, so that a bundle gives only one."""

    name: str
    value: Any


class BundleStep:
    """A base for a step that keeps state between elements. Each bundle gets a deep copy, and calls it on one thread."""

    def __call__(self, context: ExecutionContext, element: Any, *values: Any) -> Results:
        raise NotImplementedError

    def finish(self, context: ExecutionContext) -> Results:
        """What is left to give after the bundle's last element."""
        return ()

    def close(self) -> None:
        """Stop any threads. This is called whether or not the bundle has failed."""


@dataclass(frozen=True)
class StepSpec:
    """All that a worker needs to run a step.

    Attributes:
        scope: The name under which its counters are kept.
        outputs: Its named outputs.
        threads: How many elements may be under way at once. With several, all of an element's results are held at once.
    """

    function: StepFunction
    context: ExecutionContext
    scope: str
    outputs: tuple[str, ...]
    threads: int
    broadcasts: Makers


class StepFn(beam.DoFn):
    """The DoFn of a step. It makes the broadcasts' values once, and leaves the rest to a ``_Bundle``."""

    def __init__(self, spec: StepSpec) -> None:
        self._spec = spec
        self._bundle: _Bundle | None = None
        self._values: list[Any] | None = None

    # Beam inspects a DoFn for state, timers and types about eight times over. These two leave it little to look at.
    def __dir__(self) -> list[str]:
        return ["process"]

    def default_type_hints(self) -> IOTypeHints:
        return IOTypeHints.empty()

    def start_bundle(self) -> None:
        self._bundle = _Bundle(self._spec)

    # Beam 2.77 rejects any annotation on *sides.
    def process(self, element: Any, *sides) -> Iterator[Any]:  # type: ignore[no-untyped-def]
        assert self._bundle is not None
        if self._values is None:
            self._values = made(self._spec.broadcasts, sides)
        return self._bundle.process(element, self._values)

    def finish_bundle(self) -> Iterator[Any]:
        assert self._bundle is not None
        for name, value in self._bundle.finish():
            yield _tagged(name, GlobalWindows.windowed_value(value))
        self.teardown()

    def teardown(self) -> None:
        """Beam calls this after a bundle has failed too, when it does not call ``finish_bundle``."""
        bundle, self._bundle = self._bundle, None
        if bundle is not None:
            bundle.close()


def made(makers: Makers, sides: Iterable[Iterable[Any]]) -> list[Any]:
    rest = iter(sides)
    return [make(*itertools.islice(rest, count)) for make, count in makers]


def _tagged(name: str, value: Any) -> Any:
    return value if name == MAIN else TaggedOutput(name, value)


class _Bundle:
    """One step's work on one bundle: its threads, its outbox and its counters. The elements keep their order."""

    def __init__(self, spec: StepSpec) -> None:
        self._spec, self._function, self._context = spec, spec.function, spec.context
        context, self._resources = spec.context, ExitStack()
        self._status = context.status
        self._resources.enter_context(self._status.bundle())
        if isinstance(self._function, BundleStep):
            self._function = self._resources.enter_context(closing(copy.deepcopy(self._function)))
        self._pool = ThreadPoolExecutor(spec.threads)
        self._resources.callback(self._pool.shutdown, cancel_futures=True)
        self._outbox = Outbox(context.store, context.is_large, context.scaled(messages.BUFFER_BYTES))
        self._guard = QueueGuard(context.queue_bytes, not context.is_inline) if context.queue_bytes else None
        self._counters: dict[str, list[Counters]] = {}
        self._running: deque[Future[list[Output]]] = deque()
        self._current: Generator[Output] | None = None
        self._last_seconds = math.inf

    def process(self, element: Any, values: list[Any]) -> Iterator[Any]:
        self._current = self._outputs(self._function, element, *values)
        if self._spec.threads == 1:
            outputs: Iterable[Output] = self._current
        elif self._last_seconds < _WORTH_A_THREAD:
            outputs = [*self._finished(0), *self._timed(self._current)]
        else:
            self._running.append(self._pool.submit(self._timed, self._current))
            self._current, outputs = None, self._finished(2 * self._spec.threads)
        return itertools.starmap(_tagged, self._leaving(outputs))

    def finish(self) -> Iterator[Output]:
        yield from self._leaving(self._finished(0))
        if isinstance(self._function, BundleStep):
            self._current = self._outputs(self._function.finish)
            yield from self._leaving(self._current)
        yield from self._leaving(map(self._addressed, self._outbox.flush()))
        own = Counters.merge([*self._counters.pop(COUNTERS, ()), Counters(sent=self._outbox.sent)])
        if own != Counters():
            assert COUNTERS in self._spec.outputs, "a step that sends or counts must give its counters"
            self._counters[COUNTERS] = [Counters(summaries={self._spec.scope: own})]
        for name, parts in self._counters.items():
            # A large job adds counters up under these keys first. Which key a bundle takes changes no sum.
            yield Output(name, (secrets.randbelow(FEW_TASKS), Counters.merge(parts)))

    def close(self) -> None:
        # If a later step has failed, this one is suspended in the middle of an element, with its threads waiting.
        if self._current is not None:
            self._current.close()
        self._resources.close()

    def _outputs(self, function: StepFunction, *arguments: Any) -> Generator[Output]:
        """Call the function, and store the rows that it sends. This may run on any thread."""
        try:
            self._status.check()
            for result in function(self._context, *arguments):
                self._status.check()
                if isinstance(result, Send | Hold):
                    yield from map(self._addressed, self._outbox.add(result))
                elif isinstance(result, Output):
                    yield result
                else:
                    yield Output(COUNTERS if isinstance(result, Counters) else MAIN, result)
        except InputError as error:
            self._status.fail(error)
            raise

    def _addressed(self, keyed: tuple[int, messages.Message]) -> Output:
        return Output(keyed[1].channel if keyed[1].channel in self._spec.outputs else MAIN, keyed)

    def _timed(self, outputs: Iterator[Output]) -> list[Output]:
        start = time.thread_time()
        listed = list(outputs)
        self._last_seconds = time.thread_time() - start
        return listed

    def _finished(self, most_left: int) -> Iterator[Output]:
        while len(self._running) > most_left:
            yield from self._running.popleft().result()

    def _leaving(self, outputs: Iterable[Output]) -> Iterator[Output]:
        """All but the counters, which are held to the end of the bundle."""
        for output in outputs:
            if isinstance(output.value, Counters):
                held = self._counters.setdefault(output.name, [])
                held.append(output.value)
                if len(held) >= _MERGED_AT_ONCE:
                    held[:] = [Counters.merge(held)]
                continue
            if self._guard is not None:
                self._guard.count(output.value)
            yield output
