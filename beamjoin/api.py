"""``join``, ``cluster`` and ``dedup`` as functions: paths or data in memory in, a ``pyarrow.Table`` out.

They run the same pipeline as the commands, in this process. A keyword means what the flag of that name does, and None
stands for its default. The run's stats are in the result's schema metadata, as JSON under the key ``beamjoin``.
"""

from __future__ import annotations

import difflib
import json
import os
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from beamjoin import launch, runner
from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.exchange.counters import Stats
from beamjoin.exchange.local import LocalRef
from beamjoin.groups.keep import Keep
from beamjoin.inputs import RIGHT_KEYWORDS, MetricSpec, for_right, is_path, open_inputs
from beamjoin.jobs.commands import COMMANDS, Command
from beamjoin.jobs.job import Job
from beamjoin.jobs.outputs import Outputs
from beamjoin.matching.options import Matching
from beamjoin.metrics import Metric
from beamjoin.read.options import ReadOptions, names_of
from beamjoin.settings import Settings
from beamjoin.values.arrow import from_numpy

ColumnNames: TypeAlias = str | int | Sequence[str] | None
Path: TypeAlias = str | os.PathLike[str]


def join(
    left: Any, right: Any = None, *, metric: Metric | str | None = None,
    top: int | None = None, one_to_one: bool = False, keep_unmatched: bool = False, carry: ColumnNames = None,
    threshold: float | None = None, radius: float | None = None,
    tokens: str | None = None, ignore_accents: bool = False, keep_punctuation: bool = False,
    column: ColumnNames = None, id_column: str | None = None, block_on: ColumnNames = None, row_ids: bool = False,
    right_column: ColumnNames = None, right_id_column: str | None = None, right_block_on: ColumnNames = None,
    curve_by: str | None = None, kind: Kind | None = None, format: str | None = None, encoding: str | None = None,
    delimiter: str | None = None, decimal: str | None = None, no_header: bool = False, no_quotes: bool = False,
    bad_rows: Path | None = None, stats: Path | None = None, report: Path | None = None,
    recall: float = 0.99, seed: int = 0, audit: int = 0, threads: int | None = None, partitions: int | None = None,
    strategy: str = "adaptive", estimator: str = "sampled", tile_bytes: int | None = None,
    tile_method: str = "cheapest", **options: None,
) -> pa.Table:  # fmt: skip
    """The near pairs within ``left``, or between ``left`` and ``right``.

    Args:
        left: A path, a list, a dict from id to value, a NumPy array, a SciPy sparse matrix, or a table such as pandas'.
        right: A second input of the same sort.
        metric: Such as ``beamjoin.Cosine(0.9)``, or a name to go with ``threshold`` or ``radius``.
        top: Keep only each left row's so many best partners. In a self-join every row is a left row.
        one_to_one: Take the pairs from the best down, and keep one if neither of its rows has a partner yet.
        keep_unmatched: A left row that is in no pair comes once, with nulls on the right.
        carry: Columns, or patterns such as ``"*"``, to add as ``left_C`` and ``right_C``.
        **options: Only there so that a misspelt keyword gets a suggestion.

    Returns:
        ``left_id``, ``right_id`` and ``similarity`` or ``distance``, in the order of the left rows. A row's partners
        are in the order of their rows; with any of the four options above, the best comes first.
    """
    run = _run("join", left, right, locals(), Matching(top, one_to_one, keep_unmatched, names_of(carry)))
    if run.command.matching.is_on:
        return run.table(_in_order(run.result), run.command.schema())
    pairs = run.table([block.table(run.command.metric.score_name) for block in run.result], run.command.schema())
    if len(pairs) < 2:
        return pairs
    left_rows = np.concatenate([block.left_rows for block in run.result])
    right_rows = np.concatenate([block.right_rows for block in run.result])
    return pairs.take(from_numpy(np.lexsort((right_rows, left_rows))))


def cluster(
    data: Any, *, metric: Metric | str | None = None, carry: ColumnNames = None,
    threshold: float | None = None, radius: float | None = None,
    tokens: str | None = None, ignore_accents: bool = False, keep_punctuation: bool = False,
    column: ColumnNames = None, id_column: str | None = None, block_on: ColumnNames = None, row_ids: bool = False,
    curve_by: str | None = None, kind: Kind | None = None, format: str | None = None, encoding: str | None = None,
    delimiter: str | None = None, decimal: str | None = None, no_header: bool = False, no_quotes: bool = False,
    bad_rows: Path | None = None, stats: Path | None = None, report: Path | None = None,
    recall: float = 0.99, seed: int = 0, audit: int = 0, threads: int | None = None, partitions: int | None = None,
    strategy: str = "adaptive", estimator: str = "sampled", tile_bytes: int | None = None,
    tile_method: str = "cheapest", **options: None,
) -> pa.Table:  # fmt: skip
    """``id`` and ``cluster`` for every row, in input order. A cluster is named after its first row.

    Clusters are the connected components of the near pairs. The arguments are those of :func:`join`, and a carried
    column keeps its name.
    """
    run = _run("cluster", data, None, locals(), Matching(carry=names_of(carry)))
    return run.table(_in_order(run.result), run.command.schema())


def dedup(
    data: Any, *, metric: Metric | str | None = None,
    against: Any = None, keep: str = "first", return_removed: bool = False, only_against: bool = False,
    threshold: float | None = None, radius: float | None = None,
    tokens: str | None = None, ignore_accents: bool = False, keep_punctuation: bool = False,
    column: ColumnNames = None, id_column: str | None = None, block_on: ColumnNames = None, row_ids: bool = False,
    right_column: ColumnNames = None, right_id_column: str | None = None, right_block_on: ColumnNames = None,
    curve_by: str | None = None, kind: Kind | None = None, format: str | None = None, encoding: str | None = None,
    delimiter: str | None = None, decimal: str | None = None, no_header: bool = False, no_quotes: bool = False,
    bad_rows: Path | None = None, stats: Path | None = None, report: Path | None = None,
    recall: float = 0.99, seed: int = 0, audit: int = 0, threads: int | None = None, partitions: int | None = None,
    strategy: str = "adaptive", estimator: str = "sampled", tile_bytes: int | None = None,
    tile_method: str = "cheapest", **options: None,
) -> pa.Table | tuple[pa.Table, pa.Table]:  # fmt: skip
    """The rows that stay when each row near an earlier survivor is dropped: whole, unchanged and in input order.

    The arguments are those of :func:`join`, and these:

    Args:
        against: Also drop the rows that are near a row of this input.
        keep: The order in which rows get to stay: ``first``, ``longest``, or ``max:C`` or ``min:C`` of the column C.
        return_removed: Return a second table too, with ``id``, ``kept_id`` and the score of each dropped row.
        only_against: Drop only the rows that are near a row of ``against``.
    """
    run = _run("dedup", data, against, locals(), Matching())
    kept = run.table(_in_order(run.result), run.command.schema())
    return (kept, run.table(_in_order(run.removed), run.command.removed_schema())) if return_removed else kept


class _Finished(NamedTuple):
    """A command that has run, and the elements that reached its sinks."""

    command: Command
    stats: Stats | None
    result: list[Any]
    removed: list[Any]

    def table(self, parts: list[pa.Table], schema: pa.Schema) -> pa.Table:
        parts = [part for part in parts if len(part)] or [schema.empty_table()]
        table = pa.concat_tables(parts, promote_options="permissive")
        return table.replace_schema_metadata({**(table.schema.metadata or {}), b"beamjoin": json.dumps(self.stats)})


def _run(name: str, left: Any, right: Any, arguments: dict[str, Any], matching: Matching) -> _Finished:
    _check_keywords(name, arguments)
    said = {key: value for key, value in (arguments | arguments["options"]).items() if value is not None}
    if isinstance(right, Metric):
        raise InputError(f"give the metric by name, as in {name}(data, metric={type(right).__name__}(...))")
    settings = Settings(**{each.name: said[each.name] for each in fields(Settings) if each.name in said})
    keep = Keep.of(arguments.get("keep", "first"), said.get("only_against", False))
    files: dict[str, Any] = {key: os.fsdecode(said[key]) for key in ("bad_rows", "stats", "report") if key in said}
    reading = ReadOptions.of(said, skip_bad="bad_rows" in files, whole_rows=name == "dedup" or bool(matching.carry))
    inputs = [left] if right is None else [left, right]
    sources, metric = open_inputs(inputs, MetricSpec.of(said), reading, **for_right(said))

    pipeline, result, removed = runner.new_pipeline(), list[Any](), list[Any]()
    removals = LocalRef.to(removed, pipeline) if said.get("return_removed") else None
    outputs = Outputs(LocalRef.to(result, pipeline), removals, **files)
    typed = [os.fsdecode(data) for data in inputs if is_path(data)]
    outputs.check([*typed, *(path for source in sources for path in source.paths)])
    command = COMMANDS[name](sources, metric, settings, matching, keep)
    return _Finished(command, launch.run(Job(command, outputs), pipeline), result, removed)


def _check_keywords(command: str, arguments: dict[str, Any]) -> None:
    for name in arguments["options"]:
        if name in ("output", "keep_layout"):
            raise TypeError(f"{command}() gives a table and has no keyword {name!r}; the command writes files")
        if name not in RIGHT_KEYWORDS:  # cluster() takes these too, if they are None
            close = difflib.get_close_matches(name, arguments.keys() - {"options"}, n=1)
            raise TypeError(f"{command}() has no keyword {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))


def _in_order(parts: list[tuple[int, pa.Table]]) -> list[pa.Table]:
    return [table for _, table in sorted(parts, key=lambda part: part[0])]
