"""Opening a command's inputs and choosing its metric, each of which depends on the other."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from beamjoin.errors import LOG, InputError
from beamjoin.metrics import Metric
from beamjoin.metrics.metric_spec import MetricSpec
from beamjoin.read.columns import fold, listed
from beamjoin.read.description import described
from beamjoin.read.options import ReadOptions, names_of
from beamjoin.read.source import Source, open_source
from beamjoin.read.warnings import warnings_of

#: The released name of MetricSpec, which copies of the Beam YAML provider import from here.
Nearness = MetricSpec
#: What users may say about the second input alone.
RIGHT_KEYWORDS = ("right_column", "right_id_column", "right_block_on")

_PATHS_SEEN = 20
_SEVERAL_FILES = "to read several files pass their folder, or a pattern such as 'data/*.jsonl'"


def for_right(said: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of :func:`open_inputs` for the second input, from a user's keywords."""
    return {
        "right_columns": names_of(said.get("right_column")),
        "right_id_column": said.get("right_id_column"),
        "right_block_on": names_of(said.get("right_block_on")),
    }


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def open_inputs(
    inputs: Sequence[Any],
    metric_spec: MetricSpec,
    options: ReadOptions,
    right_columns: Sequence[str] = (),
    right_id_column: str | None = None,
    right_block_on: Sequence[str] = (),
) -> tuple[list[Source], Metric]:
    """Open one or two paths, or data in memory, settle the metric, and warn of what looks like a misreading."""
    if len(inputs) == 1 and (right_columns or right_id_column or right_block_on):
        raise InputError("a column was named for the second input, but there is only one input")
    if right_block_on and len(right_block_on) != len(options.block_on):
        raise InputError("give --right-block-on once for each --block-on, in the same order")
    metric = metric_spec.named_metric()
    if metric_spec.tokens is not None or (metric is not None and metric.tokens != Metric.tokens):
        options = replace(options, means_text=True)
    left = _Input(inputs[0], options)
    sources = [left.open(metric)]
    if len(inputs) == 1:
        metric = metric or metric_spec.default_metric(sources[0].kind)
    else:
        if metric is None and not sources[0].shows_no_value:
            metric = metric_spec.default_metric(sources[0].kind)
        whole_rows = options.whole_rows and not is_path(inputs[1])
        right = _Input(
            inputs[1], replace(options, whole_rows=whole_rows, block_on=tuple(right_block_on) or options.block_on)
        )
        sources.append(right.open_like_first(right_columns, right_id_column, metric))
        if metric is None:
            metric = metric_spec.default_metric(sources[1].kind)
            sources[0] = left.open(metric)
        sources = _alike([left, right], sources, metric, is_named=bool(right_columns))
    if sources[0].kind not in metric.kinds:
        sources[0] = left.open(metric)

    layouts = [source.layout for source in sources]
    LOG.info("comparing %s", described(layouts, metric)["compared"])
    warnings = [warning for layout in layouts for warning in layout.warnings]
    for warning in dict.fromkeys(warnings or warnings_of(layouts, metric)):
        LOG.warning(warning)
    return sources, metric


class _Input:
    """A path or data, which may be opened several times before its reading is settled."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        if not is_path(data):
            from beamjoin.read.in_memory import held

            _check_not_paths(data)
            data = held(data, options)
        self._data, self._options = data, options

    def open(self, metric: Metric | None, **changes: Any) -> Source:
        """Changes to the options last, if they work."""
        options, kinds = replace(self._options, **changes), None if metric is None else metric.kinds
        if is_path(self._data):
            source = open_source(os.fsdecode(self._data), options, kinds)
        else:
            from beamjoin.read.in_memory import open_memory

            source = open_memory(self._data, options, kinds)
        self._options = options
        return source

    def open_like_first(self, columns: Sequence[str], id_column: str | None, metric: Metric | None) -> Source:
        """Where no column is named for the second input, it uses the first's if it has them, and else its defaults."""
        left = self._options
        column_choices = [tuple(columns)] if columns else dict.fromkeys([tuple(left.columns), ()])
        id_choices = [id_column] if id_column else dict.fromkeys([left.id_column, None])
        row_ids, refusals = left.row_ids and not id_column, []
        for chosen in column_choices:
            for chosen_id in id_choices:
                try:
                    source = self.open(metric, columns=chosen, id_column=chosen_id, row_ids=row_ids)
                except InputError as error:
                    refusals.append(error)
                    continue
                if left.columns and not chosen:
                    LOG.warning(
                        f"the second input lacks {' or '.join(left.columns)}; comparing its one column that fits"
                    )
                if left.id_column and not chosen_id:
                    LOG.warning(
                        f"the second input lacks {left.id_column}; its ids are its id column or its row numbers"
                    )
                return source
        raise refusals[0]


def _check_not_paths(data: Any) -> None:
    if not isinstance(data, list | tuple) or not data or not all(map(is_path, data[:_PATHS_SEEN])):
        return
    if not isinstance(data[0], str):
        raise InputError(f"the data is a list of paths; {_SEVERAL_FILES}")
    if all(map(os.path.isfile, data[:_PATHS_SEEN])):
        LOG.warning(f"the data is a list of the names of files, and the names are compared; {_SEVERAL_FILES}")


def _alike(inputs: Sequence[_Input], sources: list[Source], metric: Metric, is_named: bool) -> list[Source]:
    """Two inputs, read so that their points can be compared. Each was first judged on its own."""
    left, right = (source.layout for source in sources)
    if left.shows_no_value or right.shows_no_value:
        return sources
    if right.patterns and len(left.columns) > 1 and len(right.columns) > 1 and left.columns != right.columns:
        spelt = {fold(name): name for name in right.columns}
        are_numbered = any(all(map(str.isdigit, layout.columns)) for layout in (left, right))
        if spelt.keys() == set(map(fold, left.columns)):
            sources[1] = inputs[1].open(metric, columns=tuple(spelt[fold(name)] for name in left.columns))
        elif not is_named and not are_numbered:
            raise InputError(
                f"the pattern chooses {listed(left.columns)} in the first input, but {listed(right.columns)} in the "
                "second; pair them in order with --column and --right-column"
            )
    for side, (one, other) in enumerate([(left, right), (right, left)]):
        if (one.kind, other.kind) == ("sparse", "vector"):
            sources[side] = inputs[side].open(metric, kind="vector")
        elif other.kind == "bits" and one.notation in ("digits", "flags") and one.width != other.width:
            as_bytes = inputs[side].open(metric, keeps_bytes=True)
            sources[side] = as_bytes if as_bytes.layout.width == other.width else sources[side]
    if left.kind == right.kind == "sparse" and left.width and right.width and left.width != right.width:
        raise InputError(
            f"cannot compare sparse vectors of {left.width:,} numbers with those of {right.width:,}: "
            "both inputs need the same columns, as from one vectoriser"
        )
    return sources
