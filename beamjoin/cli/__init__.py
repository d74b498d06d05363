"""The command line. Nothing slow is imported until the arguments have been found sound."""

from __future__ import annotations

import atexit
import contextlib
import os
import re
import sys
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from beamjoin.cli import shortcuts
from beamjoin.cli.arguments import parse
from beamjoin.cli.display import Display
from beamjoin.errors import InputError, LostDataError
from beamjoin.startup import importing

if TYPE_CHECKING:
    import apache_beam as beam


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns the exit status: 0 for success, 2 for a wrong call or bad input, and 1 otherwise."""
    display, verbose = Display(sys.stderr), False
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        verbose = args.verbose
        display = Display(sys.stderr, quiet=args.quiet, redraw=False if verbose else None)
        with importing():
            from beamjoin.cli import commands
        commands.run(args, display)
        return 0
    except SystemExit as stop:
        # argparse leaves with 0 after --help and with 2 after a bad value for an option of Beam's.
        if stop.code in (0, 2):
            return stop.code
        message, status = "stopped by a signal", 1
    except KeyboardInterrupt:
        message, status = "interrupted", 1
    except Exception as error:
        if verbose:
            traceback.print_exc()
        message, status = f"error: {_explain(error, verbose)}", 2 if isinstance(error, InputError) else 1
    display.stop()
    display.say(f"beamjoin: {message}")
    return status


def console() -> NoReturn:
    """The ``beamjoin`` program: :func:`main`, with the short cuts that only the owner of a process may take."""
    shortcuts.tune_process()
    status = main()
    # Exit handlers stop Beam's job server. The rest of the interpreter's teardown only frees memory, slowly.
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, AttributeError):
            stream.flush()
    os._exit(status)


def build(pipeline: beam.Pipeline, argv: Sequence[str]) -> None:
    """Add a whole command to a pipeline without running it: reading, joining and every output that it names."""
    from beamjoin.cli import commands

    commands.build(pipeline, parse(argv))


def _explain(error: Exception, verbose: bool) -> str:
    if isinstance(error, InputError | LostDataError):
        return str(error)
    if isinstance(error, OSError):
        return error.strerror if error.strerror and not error.filename else str(error)
    if isinstance(error, MemoryError):
        return "out of memory; try a smaller --tile-bytes or fewer --threads"
    # A runner's message holds whole tracebacks, in which the last exception is the one that a step raised.
    raised = re.findall(r"^[\w.]+(?:Error|Exception): .*", f"{type(error).__name__}: {error}", re.MULTILINE)
    return (raised[-1] if raised else repr(error)) + ("" if verbose else " (--verbose shows the details)")
