"""From parsed arguments to a finished job."""

from __future__ import annotations

import argparse
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields

import apache_beam as beam

from beamjoin import launch, runner
from beamjoin.cli.display import Display
from beamjoin.cli.elsewhere import out_of_reach, run_elsewhere
from beamjoin.cli.summary import describe_plan, summarize
from beamjoin.errors import InputError
from beamjoin.exchange.context import in_process
from beamjoin.exchange.status import forwarding_warnings
from beamjoin.groups.keep import Keep
from beamjoin.inputs import MetricSpec, for_right, open_inputs
from beamjoin.jobs.commands import COMMANDS
from beamjoin.jobs.job import Job
from beamjoin.jobs.outputs import Outputs, takes_json_as_it_is
from beamjoin.matching.options import Matching
from beamjoin.read.options import BadRowError, ReadOptions
from beamjoin.settings import Settings

_STANDARD_OUTPUT = "-"
_TICK_SECONDS = 0.5


def run(args: argparse.Namespace, display: Display) -> None:
    """Run a command, and print what it has to say."""
    with _beam_log(args.verbose), forwarding_warnings(display.warn), _ticking(display):
        # The pipeline comes first, as its options set up the file systems.
        pipeline = runner.new_pipeline(args.beam_flags)
        if runner.detached(pipeline):
            build(pipeline, args)
            return runner.run(pipeline)
        try:
            job = _job(args)
            if not args.quiet and args.command != "plan":
                job.announce = lambda compared: display.say(f"Comparing {compared}")
            here = in_process(pipeline)
            stats = launch.run(job, pipeline, display.report) if here else run_elsewhere(job, pipeline, display)
        except BadRowError as error:
            hint = "" if args.bad_rows else " (--bad-rows FILE would set such rows aside and go on)"
            raise InputError(f"{error}{hint}") from error
    display.stop()
    if stats is None:
        if _prints_stats(args):
            raise out_of_reach("the stats")
        return None if args.quiet else display.say(f"Done in {display.seconds:.1f} s; --stats would give the stats")
    if _prints_stats(args):
        with suppress(BrokenPipeError):
            print(stats["pairs"] if args.count else describe_plan(stats), flush=True)
    summary = summarize(args.command, stats, display.seconds, job.command.metric, args.bad_rows)
    if summary and not args.quiet:
        display.say(summary)


def build(pipeline: beam.Pipeline, args: argparse.Namespace) -> None:
    """Add a command to a pipeline that nobody will wait for."""
    if _prints_stats(args) and not args.stats:
        raise InputError("nobody waits for this job to print its stats; name a file for them with --stats")
    launch.add(_job(args), pipeline)


def _prints_stats(args: argparse.Namespace) -> bool:
    return args.count or args.command == "plan"


def _job(args: argparse.Namespace) -> Job:
    if args.count and args.output is not None:
        raise InputError("--count prints only the number of pairs, so it cannot go with -o")
    matching = Matching.of(vars(args))
    for flag, given in (("--keep-unmatched", matching.keep_unmatched), ("--carry", matching.carry)):
        if args.count and given:
            raise InputError(f"--count prints only the number of pairs, so it cannot go with {flag}")
    settings = Settings(**{setting.name: getattr(args, setting.name) for setting in fields(Settings)})
    keep = Keep.of(args.keep, args.only_against, dashes="--")
    inputs = args.inputs if args.against is None else [*args.inputs, args.against]
    options = ReadOptions.of(
        vars(args),
        skip_bad=args.bad_rows is not None,
        whole_rows=args.command == "dedup",
        raw_only=args.command == "dedup" and (args.keep_layout or takes_json_as_it_is(args.output)),
    )
    metric_spec = MetricSpec.of(vars(args), dashes="--")
    sources, metric = open_inputs(inputs, metric_spec, options, **for_right(vars(args)))
    result = _STANDARD_OUTPUT if args.output is None and not _prints_stats(args) else args.output
    outputs = Outputs(
        result, args.removed, args.bad_rows, args.stats, args.report, args.guard_formulas, args.keep_layout
    )
    outputs.check([*inputs, *(path for source in sources for path in source.paths)])
    return Job(COMMANDS[args.command](sources, metric, settings, matching, keep), outputs)


@contextmanager
def _beam_log(verbose: bool) -> Iterator[None]:
    """Show all of Beam's log or none of it. Whatever makes a job fail is raised as well as logged."""
    handler = logging.StreamHandler() if verbose else logging.NullHandler()
    handlers, level = logging.root.handlers, logging.root.level
    logging.root.handlers = [handler]
    logging.root.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        yield
    finally:
        logging.root.handlers = handlers
        logging.root.setLevel(level)


@contextmanager
def _ticking(display: Display) -> Iterator[None]:
    stopped = threading.Event()

    def tick() -> None:
        while not stopped.wait(_TICK_SECONDS):
            display.tick()

    threading.Thread(target=tick, name="beamjoin-display", daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
