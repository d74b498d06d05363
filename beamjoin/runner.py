"""Choosing a runner, running a pipeline on it, and telling why it failed."""

from __future__ import annotations

import argparse
import errno
import logging
import re
import shutil
import signal
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import apache_beam as beam
from apache_beam.internal import cloudpickle_pickler
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.runner import create_runner

from beamjoin.errors import InputError, LostDataError
from beamjoin.exchange import flink
from beamjoin.exchange.context import in_process
from beamjoin.exchange.status import Status, StatusReader
from beamjoin.forks import taken_by_forks

# Left to itself, Beam answers these names by downloading Prism, with no timeout.
_LOCAL_NAMES = ("", "direct", "directrunner", "switchingdirect", "switchingdirectrunner")
_STEP = re.compile(r" \[while running '.*", re.DOTALL)
_DECODING = "Error decoding input stream"
_GRACE_SECONDS, _WATCH_SECONDS = 3.0, 0.5

if hasattr(cloudpickle_pickler, "_pickle_lock"):  # Beam holds it for a good part of a small job
    taken_by_forks(cloudpickle_pickler._pickle_lock)


@cache
def known_flags() -> dict[str, bool]:
    """The names of Beam's own options, and whether each takes a value."""
    parsers: list[argparse.ArgumentParser] = []
    PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    return flink.FLAGS | {name: action.nargs != 0 for action in parsers[0]._actions for name in action.option_strings}


class _Options(PipelineOptions):
    """Pipeline options that keep their views. Beam asks for some at every transform, and builds a parser for each."""

    def view_as(self, cls: type) -> Any:
        views = self.__dict__.setdefault("_views", {})
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]


def new_pipeline(flags: Sequence[str] = ()) -> beam.Pipeline:
    """An empty pipeline with these options of Beam's. No runner and DirectRunner both mean the in-process one."""
    options = _Options(list(flags))
    if added := flink.default_flags(options, flags):
        options = _Options([*flags, *added])
    standard = options.view_as(StandardOptions)
    if (standard.runner or "").lower() in _LOCAL_NAMES:
        standard.runner = "FnApiRunner"
    try:
        pipeline = beam.Pipeline(create_runner(standard.runner), options)
    except (ValueError, ImportError) as error:
        raise InputError(str(error)) from error
    # Beam removes this folder only at the end of a run, and never in a notebook.
    weakref.finalize(pipeline, shutil.rmtree, pipeline.local_tempdir, ignore_errors=True)
    return pipeline


def detached(pipeline: beam.Pipeline) -> bool:
    """Whether the job is only to be submitted, and not waited for."""
    return not in_process(pipeline) and pipeline.options.view_as(StandardOptions).no_wait_until_finish


def run(pipeline: beam.Pipeline, status: Status | StatusReader | None = None) -> None:
    """Run a pipeline to its end. ``status`` is that of its steps, or reads that of steps in other processes.

    An InputError, LostDataError or OSError from any step is raised as it was, without Beam's wrapping. Ctrl-C
    cancels the job, and so does SIGTERM, which becomes SystemExit unless the program handles it itself.
    """
    try:
        with _exit_on_signals():
            if in_process(pipeline):
                _run_here(pipeline, status if isinstance(status, Status) else Status())
            else:
                _run_elsewhere(pipeline, status if isinstance(status, StatusReader) else None)
    except Exception as error:
        cause = _own_cause(error)
        if cause is None:
            raise
        raise cause from None


def _run_here(pipeline: beam.Pipeline, status: Status) -> None:
    """Run on a thread, so that this one stays free to take a signal while a kernel is busy."""
    failures: list[BaseException] = []
    finished = threading.Event()

    def work() -> None:
        try:
            with _no_logged_tracebacks():
                pipeline.run().wait_until_finish()
        except BaseException as error:
            failures.append(error)
        finally:
            finished.set()

    try:
        threading.Thread(target=work, name="beamjoin", daemon=True).start()
        while not finished.wait(0.2):
            pass
    except BaseException:
        status.cancel()
        finished.wait(_GRACE_SECONDS)
        raise
    if failures:
        raise failures.pop()


def _run_elsewhere(pipeline: beam.Pipeline, reader: StatusReader | None) -> None:
    result = pipeline.run()
    if detached(pipeline):
        return
    try:
        with nullcontext() if reader is None else _watching(reader, result):
            result.wait_until_finish()
    except (KeyboardInterrupt, SystemExit):
        # The job may have ended meanwhile, and the interrupt is what must be reported.
        with suppress(Exception):
            result.cancel()
        raise
    except Exception:
        if reader is None or not reader.failure:
            raise
    if reader is not None and reader.failure:
        raise RuntimeError(reader.failure)


@contextmanager
def _watching(reader: StatusReader, result: Any) -> Iterator[None]:
    """Pass the workers' progress on. Bad input cancels the job, which the runner would otherwise try again."""
    stopped = threading.Event()

    def watch() -> None:
        while not stopped.wait(_WATCH_SECONDS):
            reader.read()
            if reader.failure:
                with suppress(Exception):
                    result.cancel()
                return

    watcher = threading.Thread(target=watch, name="beamjoin-watch", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stopped.set()
        watcher.join()
        reader.read()


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    """Make the signals that would kill the process unwind it instead, so that its files get removed."""

    def leave(number: int, _frame: object) -> None:
        raise SystemExit(128 + number)

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
                if signal.getsignal(number) == signal.SIG_DFL:
                    restore.callback(signal.signal, number, signal.signal(number, leave))
        yield


@contextmanager
def _no_logged_tracebacks() -> Iterator[None]:
    """Beam logs each exception before raising it, which would bury a one-line message under a traceback."""
    logger, own = logging.getLogger("apache_beam.runners.common"), threading.get_ident()

    def is_of_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != own

    logger.addFilter(is_of_another_thread)
    try:
        yield
    finally:
        logger.removeFilter(is_of_another_thread)


def _own_cause(error: BaseException) -> Exception | None:
    """The error that a step raised, if it is one whose message is meant for the user."""
    link: BaseException | None = error
    while link is not None:
        # Beam raises a copy with the step's name appended, and the original is its context.
        if isinstance(link, InputError | LostDataError | OSError | MemoryError) and not _STEP.search(str(link)):
            return link
        link = link.__context__ if _STEP.search(str(link)) or str(link).startswith(_DECODING) else None
    # From another process only the text of the traceback arrives.
    kinds: list[type[Exception]] = [InputError, *InputError.__subclasses__(), LostDataError]
    for kind in kinds:
        if found := re.findall(rf"{kind.__module__}\.{kind.__name__}: (.*)", str(error)):
            return kind(_STEP.sub("", found[-1]))
    if found := re.findall(rf"OSError: \[Errno {errno.ENOSPC}\] (.*)", str(error)):
        return OSError(errno.ENOSPC, _STEP.sub("", found[-1]))
    return None
