"""``join``, ``cluster`` and ``dedup`` as functions: paths or data in memory in, a ``pyarrow.Table`` out.

They run the same pipeline as the commands, in this process. All three take the same further keywords:

* ``threshold``, ``radius``, ``tokens``, ``ignore_accents`` and ``keep_punctuation``, where ``metric`` is a name or is
  left to the data;
* ``column`` (one name or several), ``id_column`` and ``block_on``, each also with ``right_``, and ``row_ids``,
  ``curve_by``, ``kind``, ``format``, ``encoding``, ``delimiter``, ``decimal``, ``no_header`` and ``no_quotes``, for
  reading;
* ``bad_rows``, ``stats`` and ``report``, which name files to write;
* the fields of :class:`beamjoin.settings.Settings`, such as ``recall``, ``seed`` and ``audit``.

The run's figures are in the result's schema metadata, as JSON under the key ``beamjoin``.
"""

from __future__ import annotations

import difflib
import json
import os
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from beamjoin import launch, runner
from beamjoin.errors import InputError
from beamjoin.inputs import RIGHT_KEYWORDS, MetricSpec, for_right, is_path, open_inputs
from beamjoin.jobs import Job, Outputs
from beamjoin.matching.options import Matching
from beamjoin.metrics import Metric
from beamjoin.read.options import names_of
from beamjoin.read.source import ReadOptions
from beamjoin.runtime.handover import Handover
from beamjoin.settings import Settings
from beamjoin.values.arrow import from_numpy

_FILES = ("bad_rows", "stats", "report")
_EVERY_PAIR = Matching()
_SETTINGS = tuple(setting.name for setting in fields(Settings))
_KEYWORDS = (*MetricSpec.KEYWORDS, *ReadOptions.KEYWORDS, *RIGHT_KEYWORDS, *_FILES, *_SETTINGS)


def join(
    left: Any,
    right: Any = None,
    *,
    metric: Metric | str | None = None,
    top: int | None = None,
    one_to_one: bool = False,
    keep_unmatched: bool = False,
    carry: str | Sequence[str] | None = None,
    **options: Any,
) -> pa.Table:
    """The near pairs within ``left``, or between ``left`` and ``right``.

    Args:
        left: A path, a list, a dict from id to value, a NumPy array, a SciPy sparse matrix, or a table such as pandas'.
        right: A second input of the same sort.
        metric: Such as ``beamjoin.Cosine(0.9)``, or a name to go with ``threshold`` or ``radius``.
        top: Keep only each left row's so many best partners. In a self-join every row is a left row.
        one_to_one: Walk the pairs from the best down, and keep one if neither of its rows has a partner yet.
        keep_unmatched: A left row that is in no pair comes once, with nulls on the right.
        carry: Columns, or patterns such as ``"*"``, to add as ``left_C`` and ``right_C``.
        **options: See the module's documentation.

    Returns:
        ``left_id``, ``right_id`` and ``similarity`` or ``distance``, in the order of the left rows. A row's partners
        are in the order of their rows; with any of the four options above, the best comes first.
    """
    matching = Matching(top, one_to_one, keep_unmatched, names_of(carry))
    blocks: Handover[list[Any]] = Handover([])
    job, stats = _run("join", left, right, metric, options, blocks, matching=matching)
    if matching.is_on:
        return _table(_in_order(blocks), job.result_schema(), stats)
    pairs = _table([block.table(job.metric.score_name) for block in blocks.value], job.result_schema(), stats)
    if len(pairs) < 2:
        return pairs
    left_rows = np.concatenate([block.left_rows for block in blocks.value])
    right_rows = np.concatenate([block.right_rows for block in blocks.value])
    return pairs.take(from_numpy(np.lexsort((right_rows, left_rows))))


def cluster(
    data: Any, *, metric: Metric | str | None = None, carry: str | Sequence[str] | None = None, **options: Any
) -> pa.Table:
    """``id`` and ``cluster`` for every row, in input order. A cluster is named after its first row.

    Clusters are the connected components of the near pairs. The arguments are those of :func:`join`, and a carried
    column keeps its name.
    """
    parts: Handover[list[Any]] = Handover([])
    job, stats = _run("cluster", data, None, metric, options, parts, matching=Matching(carry=names_of(carry)))
    return _table(_in_order(parts), job.result_schema(), stats)


def dedup(
    data: Any,
    *,
    metric: Metric | str | None = None,
    against: Any = None,
    keep: str = "first",
    return_removed: bool = False,
    only_against: bool = False,
    **options: Any,
) -> pa.Table | tuple[pa.Table, pa.Table]:
    """The rows that stay when each row near an earlier survivor is dropped: whole, unchanged and in input order.

    Args:
        data: As for :func:`join`.
        metric: As for :func:`join`.
        against: Also drop the rows that are near a row of this input.
        keep: The order in which rows get to stay: ``first``, ``longest``, or ``max:C`` or ``min:C`` of the column C.
        return_removed: Return a second table too, with ``id``, ``kept_id`` and the score of each dropped row.
        only_against: Drop only the rows that are near a row of ``against``.
        **options: See the module's documentation.
    """
    kept: Handover[list[Any]] = Handover([])
    removed: Handover[list[Any]] | None = Handover([]) if return_removed else None
    job, stats = _run("dedup", data, against, metric, options, kept, removed, keep=keep, only_against=only_against)
    table = _table(_in_order(kept), job.result_schema(), stats)
    return table if removed is None else (table, _table(_in_order(removed), job.removed_schema(), stats))


def _run(
    command: str,
    left: Any,
    right: Any,
    metric: Metric | str | None,
    options: dict[str, Any],
    result: Handover,
    removed: Handover | None = None,
    matching: Matching = _EVERY_PAIR,
    **choices: Any,
) -> tuple[Job, dict[str, Any] | None]:
    def given(names: Sequence[str]) -> dict[str, Any]:
        return {name: options[name] for name in names if options.get(name) is not None}

    _check_keywords(command, options)
    if isinstance(right, Metric):
        raise InputError(f"give the metric by name, as in {command}(data, metric={type(right).__name__}(...))")
    settings = Settings(**given(_SETTINGS))
    files: dict[str, Any] = {name: os.fsdecode(path) for name, path in given(_FILES).items()}
    reading = ReadOptions.of(
        options,
        skip_bad="bad_rows" in files,
        whole_rows=command == "dedup" or bool(matching.carry),
    )
    inputs = [left] if right is None else [left, right]
    sources, chosen = open_inputs(inputs, MetricSpec.of(options | {"metric": metric}), reading, **for_right(options))
    outputs = Outputs(result, removed, **files)
    typed = [os.fsdecode(data) for data in inputs if is_path(data)]
    outputs.check([*typed, *(path for source in sources for path in source.paths)])
    job = Job(command, sources, chosen, settings, outputs, matching=matching, **choices)
    return job, launch.run(job, runner.new_pipeline())


def _check_keywords(command: str, options: dict[str, Any]) -> None:
    for name in options:
        if name in ("output", "keep_layout"):
            raise TypeError(f"{command}() gives a table and has no keyword {name!r}; the command writes files")
        if name not in _KEYWORDS:
            close = difflib.get_close_matches(name, _KEYWORDS, n=1)
            raise TypeError(f"{command}() has no keyword {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))


def _in_order(parts: Handover[list[tuple[int, pa.Table]]]) -> list[pa.Table]:
    return [table for _, table in sorted(parts.value, key=lambda part: part[0])]


def _table(parts: list[pa.Table], schema: pa.Schema, stats: dict[str, Any] | None) -> pa.Table:
    parts = [part for part in parts if len(part)] or [schema.empty_table()]
    table = pa.concat_tables(parts, promote_options="permissive")
    return table.replace_schema_metadata({**(table.schema.metadata or {}), b"beamjoin": json.dumps(stats)})
