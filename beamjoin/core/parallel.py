"""Threads for kernels that release the GIL."""

from __future__ import annotations

import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_DONE = object()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each(function: Callable[[T], R], items: Iterable[T], threads: int) -> list[R]:
    """``[function(item) for item in items]``, on threads."""
    items = list(items)

    def task(position: int) -> Iterator[tuple[int, R]]:
        yield position, function(items[position])

    results = dict(stream(map(task, range(len(items))), min(threads, len(items))))
    return [results[position] for position in range(len(items))]


def in_order(function: Callable[[T], R], items: Iterable[T], threads: int) -> Generator[R]:
    """Like ``Executor.map``, but it takes only a few items ahead."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def stream(tasks: Iterable[Iterator[T]], threads: int) -> Iterator[T]:
    """All that these generators yield, in no fixed order. Few results wait at a time. Closing it stops them."""
    if threads <= 1:
        for task in tasks:
            yield from task
        return

    pending, taking, stop = iter(tasks), threading.Lock(), threading.Event()
    results: queue.Queue[Any] = queue.Queue(2 * threads)
    failures: list[BaseException] = []

    def work() -> None:
        try:
            while not stop.is_set():
                with taking:
                    task = next(pending, None)
                if task is None:
                    break
                for result in task:
                    if stop.is_set():
                        break
                    results.put(result)
        except BaseException as failure:
            failures.append(failure)
            stop.set()
        finally:
            results.put(_DONE)

    for _ in range(threads):
        threading.Thread(target=work, daemon=True).start()
    running = threads
    try:
        while running:
            result = results.get()
            if result is _DONE:
                running -= 1
            else:
                yield result
    finally:
        stop.set()
        while running:
            running -= results.get() is _DONE
    if failures:
        raise failures[0]
