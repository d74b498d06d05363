"""What lets a process fork while another of its threads is in a call.

The child has only the thread that forked, so a lock that any other held stays locked in it for ever.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def taken_by_forks(lock: threading.RLock) -> threading.RLock:
    """The same lock, for which every fork now waits."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


#: Hold this around brief work that takes locks of its own: imports, and OpenBLAS's products of matrices.
NO_FORK = taken_by_forks(threading.RLock())


class cached_property(Generic[T]):
    """A property that is computed once. That of ``functools`` holds one lock for all instances in Python 3.11."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
