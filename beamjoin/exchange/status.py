"""A run's progress and warnings on their way to the launcher, and the token that cancels the run.

Workers in other processes report through small files in a shared folder. A report that is late, is lost or counts a
retry twice changes no result.
"""

from __future__ import annotations

import functools
import json
import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from beamjoin.errors import LOG, Cancelled
from beamjoin.storage import locations

#: Hears a phase's name, how much of it is done, and its total, which is 0 if it is not known.
Listener = Callable[[str, int, int], None]

_WRITE_SECONDS = 1.0


class Status:
    """The progress of one run in one process. Every report raises ``Cancelled`` once the run has been cancelled."""

    def __init__(self, listener: Listener | None = None) -> None:
        self._listener, self._is_cancelled = listener, False
        self._lock, self._done, self._expected = threading.Lock(), Counter[str](), Counter[str]()

    def cancel(self) -> None:
        self._is_cancelled = True

    def check(self) -> None:
        if self._is_cancelled:
            raise Cancelled("the run was interrupted")

    def advance(self, phase: str, amount: int = 0, total: int = 0) -> None:
        """Say that so much more of a phase is done. The total is that of all workers, or else what was expected."""
        self.check()
        with self._lock:
            self._done[phase] += amount
        if self._listener is not None:
            self._listener(phase, self._done[phase], total or self._expected[phase])

    def expect(self, phase: str, amount: int) -> None:
        """Add to the total of a phase that is yet to come."""
        with self._lock:
            self._expected[phase] += amount

    def fail(self, error: Exception) -> None:
        """Tell the launcher of an error that a retry would only meet again."""

    @contextmanager
    def bundle(self) -> Iterator[None]:
        """Wraps the work of one step on one bundle."""
        yield


class StatusFile(Status):
    """The status of a worker in another process than the launcher's, which it writes to a file of its own."""

    def __init__(self, folder: str) -> None:
        super().__init__(self._note)
        self._folder, self._path = folder, f"{folder}/{locations.new_token()}"
        self._phases: dict[str, tuple[int, int, float]] = {}
        self._warnings: list[str] = []
        self._failure, self._written, self._has_news = "", 0.0, False

    @staticmethod
    @functools.lru_cache(4)
    def of(folder: str) -> StatusFile:
        """One for each run and process, so that the launcher has few files to read."""
        return StatusFile(folder)

    def fail(self, error: Exception) -> None:
        self._failure = f"{type(error).__module__}.{type(error).__name__}: {error}"
        self._write()

    @contextmanager
    def bundle(self) -> Iterator[None]:
        with forwarding_warnings(self._warn):
            yield
        if self._has_news:
            self._write()

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
            self._write()

    def _note(self, phase: str, done: int, total: int) -> None:
        is_new = phase not in self._phases
        self._phases[phase], self._has_news = (done, total, time.time()), True
        if is_new or time.monotonic() - self._written >= _WRITE_SECONDS:
            self._write()

    def _write(self) -> None:
        with self._lock, suppress(OSError):
            self._written, self._has_news = time.monotonic(), False
            # Once the launcher has removed the folder, a worker that is slow to stop must not bring it back.
            if not locations.is_local(self._folder) or os.path.isdir(self._folder):
                state = self._phases.copy(), self._expected, self._warnings, self._failure
                with locations.create(self._path) as file:
                    file.write(json.dumps(state).encode())


class StatusReader:
    """The launcher's reader of the workers' status files. ``failure`` is the text of a worker's error, if any."""

    def __init__(self, folder: str, listener: Listener | None) -> None:
        locations.make_private(folder)
        self.failure, self._folder, self._listener = "", folder, listener
        self._latest: dict[str, list] = {}
        self._warned: set[str] = set()

    def read(self) -> None:
        """Log the new warnings, and tell the listener of the phase that was reported last."""
        with suppress(OSError):
            for name in locations.names_in(self._folder):
                with suppress(ValueError):  # it is being written
                    self._latest[name] = json.loads(locations.read(f"{self._folder}/{name}"))
        done, expected, newest = Counter[str](), Counter[str](), (0.0, "", 0)
        for phases, own_share, warnings, failure in self._latest.values():
            expected.update(own_share)
            self.failure = self.failure or failure
            for phase, (own, total, when) in phases.items():
                done[phase] += own
                newest = max(newest, (when, phase, total))
            for text in warnings:
                if text not in self._warned:
                    self._warned.add(text)
                    LOG.warning(text)
        if newest[1] and self._listener is not None:
            self._listener(newest[1], done[newest[1]], expected[newest[1]] or newest[2])


class _Forwarder(logging.Handler):
    """A log handler that passes the text of each warning to a function."""

    def __init__(self, hear: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._hear = hear

    def emit(self, record: logging.LogRecord) -> None:
        self._hear(record.getMessage())


@contextmanager
def forwarding_warnings(hear: Callable[[str], None]) -> Iterator[None]:
    LOG.addHandler(handler := _Forwarder(hear))
    try:
        yield
    finally:
        LOG.removeHandler(handler)
