"""Progress and warnings from workers in other processes, through small files in the job's scratch folder.

A bulletin that is late, lost or counts a retry twice changes no result.
"""

from __future__ import annotations

import json
import os
import threading
import time
from collections import Counter
from contextlib import suppress

from beamjoin.core import progress
from beamjoin.runtime.depots import make_private
from beamjoin.storage import locations

_POST_SECONDS = 1.0


class _Poster:
    """A worker's listener."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._path = f"{folder}/bulletins/{locations.new_token()}"
        self._phases: dict[str, tuple[int, int, float]] = {}
        self._warnings: list[str] = []
        self._failure = ""
        self._posted, self.has_news = 0.0, False
        self._lock = threading.Lock()

    def report(self, phase: str, done: int = 0, total: int = 0) -> None:
        is_new = phase not in self._phases
        self._phases[phase], self.has_news = (done, total, time.time()), True
        if is_new or time.monotonic() - self._posted >= _POST_SECONDS:
            self.post()

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
            self.post()

    def fail(self, error: Exception) -> None:
        self._failure = f"{type(error).__module__}.{type(error).__name__}: {error}"
        self.post()

    def post(self) -> None:
        with self._lock, suppress(OSError):
            self._posted, self.has_news = time.monotonic(), False
            # Once the launcher has removed the folder, a worker that is slow to stop must not bring it back.
            if locations.is_local(self.folder) and not os.path.isdir(self.folder):
                return
            with locations.create(self._path) as file:
                file.write(
                    json.dumps([self._phases.copy(), dict(progress.expected), self._warnings, self._failure]).encode()
                )


_poster: _Poster | None = None


def post_to(folder: str) -> None:
    """Send this process's progress to the folder from now on."""
    global _poster
    if _poster is None or _poster.folder != folder:
        progress.listen_in_background(_poster := _Poster(folder))


def flush() -> None:
    if _poster is not None and _poster.has_news:
        _poster.post()


def post_failure(error: Exception) -> None:
    """Tell the launcher of an error that a retry would only meet again."""
    if _poster is not None:
        _poster.fail(error)


class Reader:
    """Passes the workers' bulletins on to this process's listener. ``failure`` is the text of a worker's error."""

    def __init__(self, folder: str) -> None:
        make_private(folder)
        self.failure = ""
        self._folder = f"{folder}/bulletins"
        self._latest: dict[str, list] = {}

    def read(self) -> None:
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
                progress.warn(text)
        if newest[1]:
            progress.report(newest[1], done[newest[1]], expected[newest[1]] or newest[2])
